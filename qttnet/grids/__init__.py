"""Axes and layouts: which bit lives where. No tensors."""
