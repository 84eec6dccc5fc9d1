"""Functions of operators, expectation values, and evolution in time."""
