"""Vertices, and the equations between them."""
