"""Single matrices: factorizations, the measures of error, and contraction plans."""
