"""Ready-made operators, for `qt.apply` and `qt.solve`."""

from qttnet.trains.linear import diagonal, from_matrix, from_mpo, identity

__all__ = ["diagonal", "from_matrix", "from_mpo", "identity"]
