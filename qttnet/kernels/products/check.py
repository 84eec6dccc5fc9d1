"""How far a train is from a product, without forming the product.

Both are projected on a few random functions of all sites. Those form a narrow train, because
plain products of random vectors miss a smooth or a local error by a factor exponential in the
number of sites.
"""

from __future__ import annotations

import math

import numpy as np

from qttnet.kernels import cores as exact
from qttnet.kernels.linalg import backend
from qttnet.kernels.linalg.backend import Array, Cores
from qttnet.kernels.products.pairs import Pair
from qttnet.kernels.products.sketch import ADVICE, cross_reduced, start
from qttnet.support.memory import require_memory
from qttnet.support.progress import progress

_NARROWEST = 8


class ProductCheck:
    """For NumPy operands whose sites all emit."""

    def __init__(self, pairs: list[Pair], rng: np.random.Generator) -> None:
        is_complex = backend.is_complex(pairs[0].like)
        # The logarithm of an estimated squared norm then has a variance of at most about 1.
        width = max(_NARROWEST, len(pairs) // 2 if is_complex else len(pairs))
        entries = width * max(pair.dim * math.prod(pair.right_bonds) for pair in pairs)
        require_memory(4 * entries * pairs[0].like.itemsize, "checking this product", ADVICE)
        self._reducers: list[Array] = []
        environment, self._exponent = start(pairs), 0
        for pair in progress(pairs, "sketching a product"):
            height = len(environment) * pair.dim
            real, imaginary = rng.standard_normal((2, height, min(width, height)))
            isometry = backend.qr(real + 1j * imaginary if is_complex else real)[0]
            self._reducers.append(isometry.T * math.sqrt(height / isometry.shape[1]))
            environment = cross_reduced(pair, self._reducers[-1], environment)
            environment, exponent = backend.balance(environment)
            self._exponent += exponent
        self._projection = environment.reshape(-1, 1)

    def weight_of_error(self, cores: Cores, exponent: int = 0, norm: float | None = None) -> float:
        """An estimate of ‖2^exponent · cores − product‖² / ‖product‖², or infinity.

        The ``norm`` of the cores, if known, stands for the product's and halves the variance.
        """
        projection, shift = np.ones((1, 1)), exponent - self._exponent
        total = shift
        for reducer, core in zip(self._reducers, cores):
            rows = exact.times_left(projection, core).reshape(-1, core.shape[2])
            projection, more = backend.balance(reducer @ rows)
            total += more
        if max(abs(total), 0 if norm is None else abs(shift)) > 200:
            return math.inf
        size = backend.norm(self._projection) if norm is None else math.ldexp(norm, shift)
        miss = backend.norm(projection * 2.0**total - self._projection)
        return (miss / size) * (miss / size) if size else math.inf
