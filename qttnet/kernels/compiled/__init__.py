"""Whole sweeps over small NumPy cores as single compiled calls. `kernels.small` is their face."""
