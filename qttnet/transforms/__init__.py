"""Fourier and Matsubara transforms, and changes of argument."""
