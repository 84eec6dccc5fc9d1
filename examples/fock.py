"""Fermions in the full Fock space, for the examples that diagonalize small systems."""

from functools import reduce

import numpy as np


def annihilators(count):
    """Jordan-Wigner matrices, as an array (orbital, row, column)."""
    lower, parity = np.array([[0.0, 1], [0, 0]]), np.diag([1.0, -1])
    factors = ([parity] * n + [lower] + [np.eye(2)] * (count - n - 1) for n in range(count))
    return np.array([reduce(np.kron, row) for row in factors])


def one_body(matrix, c):
    """Σ matrix[a, b] c†_a c_b."""
    return sum(lower.T @ mixed for lower, mixed in zip(c, np.tensordot(matrix, c, 1)))
