"""Differential operators, and functions of them that stay right on fine grids."""
