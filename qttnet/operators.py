"""Ready-made operators, for `qt.apply` and `qt.solve`."""

from qttnet.trains.linear import diagonal, from_kernel, from_matrix, from_mpo, identity
from qttnet.transforms.affine import affine_operator as affine
from qttnet.transforms.fourier import fourier_operator as fourier

__all__ = ["affine", "diagonal", "fourier", "from_kernel", "from_matrix", "from_mpo", "identity"]
