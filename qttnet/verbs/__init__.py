"""The public functions that take any kind of function: they check, and hand on to its algebra."""
