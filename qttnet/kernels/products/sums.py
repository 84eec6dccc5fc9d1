"""Largest-error truncation that also holds for sums.

An error of 1e-8 at each of 2^40 points may add up to anything. Giving a digit one more value,
which stands for its sum, makes all block sums entries of the train, and ``tol`` then covers them.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping
from functools import reduce

import numpy as np

from qttnet.kernels.chain import Chain, Label, Site
from qttnet.kernels.linalg import backend
from qttnet.kernels.linalg.backend import Array


def probe(
    site: Site, radices: Mapping[Label, int], summed: Collection[Label], like: Array
) -> Array | None:
    """The matrix that appends the sums to a site's values."""
    if not any(label in summed for label in site):
        return None
    factors: list[Array] = [np.eye(radices[label]) for label in site]
    factors = [
        np.vstack([factor, factor.sum(0)]) if label in summed else factor
        for label, factor in zip(site, factors)
    ]
    return backend.cast(reduce(np.kron, factors), like)


def without_sums(chain: Chain, summed: Collection[Label]) -> Chain:
    """Undo `probe` on the cores of a chain."""
    cores = []
    for core, site in zip(chain.cores, chain.sites):
        radices = [chain.radices[label] for label in site]
        padded = [radix + (label in summed) for label, radix in zip(site, radices)]
        values = core.reshape(core.shape[0], *padded, -1)[(slice(None), *map(slice, radices))]
        cores.append(values.reshape(core.shape[0], -1, core.shape[2]))
    return chain.with_cores(cores)
