"""Equations for a function: linear ones, inverses point by point, and fixed points."""
