"""Green's functions of TRIQS: from its archives without it, and to and from its live objects."""
