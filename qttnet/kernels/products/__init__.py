"""Products of two networks, with or without sums."""
