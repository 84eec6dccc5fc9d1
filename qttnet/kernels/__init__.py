"""Algorithms on bare cores of shape (left, site, right). No axes and no quimb classes."""
