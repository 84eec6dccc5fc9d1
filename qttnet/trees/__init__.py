"""Functions that are stored as tree tensor networks."""
