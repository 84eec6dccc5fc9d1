"""Learning a function that is only known by its samples: where to look, and when to stop."""
