"""Functions that are stored as one small train per patch of the grid."""
