"""Keeping the partial products of a long tree within the range of a float."""

from __future__ import annotations

import math

import numpy as np

from qttnet.kernels import cores as exact
from qttnet.kernels import topology
from qttnet.kernels.cross import states
from qttnet.kernels.linalg import backend
from qttnet.kernels.linalg.backend import Array, Cores
from qttnet.kernels.rounding import trees as tree
from qttnet.kernels.topology import Children

# In octaves, and low enough that the square of a partial product is a float too.
_HARMLESS_DRIFT = 450
_OF_ZERO = -(2**24)
_ENTRIES_PER_BATCH = 2**22


def _times_powers(x: np.ndarray, powers: np.ndarray) -> np.ndarray:
    if x.dtype.kind == "c":
        return np.ldexp(x.real, powers) + 1j * np.ldexp(x.imag, powers)
    return np.ldexp(x, powers)


def _drift(cores: Cores) -> float:
    """By how many octaves the cores' own sizes could move a partial product."""
    sizes = [abs(core).reshape(-1, core.shape[-1]).max(0) for core in cores[:-1]]
    if not sizes:
        return 0.0
    joined = np.concatenate(sizes)
    octaves = abs(np.log2(joined, out=np.zeros_like(joined), where=joined > 0))
    return float(np.maximum.reduceat(octaves, np.cumsum([0, *map(len, sizes[:-1])])).sum())


def levelled(cores: Cores, children: Children) -> Cores:
    """The same tree, in which each value of each bond has a mean square near 1 over its branch.

    Powers of two do that exactly. One for each core would not do: the terms of a sum may keep
    their scales at opposite ends.
    """
    if not backend.is_numpy(cores[0]) or _drift(cores) < _HARMLESS_DRIFT:
        return cores
    result, exponents, overlaps = [], [], {}  # type: ignore[var-annotated]
    for n, (core, below) in enumerate(zip(cores, children)):
        powers = np.zeros((1, 1), np.int64)
        for leg, child in enumerate(below):
            powers = powers + exponents[child].reshape(-1, *[1] * (core.ndim - leg - 1))
        octaves = np.where(core != 0, np.frexp(abs(core))[1] + powers, _OF_ZERO)
        top = octaves.reshape(-1, core.shape[-1]).max(0)
        alive = top > _OF_ZERO // 2
        weighted = scaled = _times_powers(core * alive, powers - top)
        for leg, child in enumerate(below):
            weighted = tree.times_leg(weighted, leg, overlaps.pop(child))
        overlap = backend.dagger(scaled.reshape(-1, len(top))) @ weighted.reshape(-1, len(top))
        overlap /= core.shape[-2]
        rest = np.frexp(abs(overlap.diagonal()))[1] // 2
        overlaps[n] = _times_powers(overlap, -rest - rest[:, None])
        result.append(_times_powers(scaled, -rest))
        exponents.append(np.where(alive, top + rest, _OF_ZERO))
    return exact.with_exponent(result, int(exponents[-1][0]) if alive[0] else 0, -1)


def _with_exponents(cores: Cores, children: Children, values: np.ndarray) -> np.ndarray:
    """Each point keeps its own power of two apart."""
    vectors, exponents = {}, np.zeros(values.shape[1], np.int64)  # type: ignore[var-annotated]
    for n, (core, below) in enumerate(zip(cores, children)):
        block = np.moveaxis(core, -2, 0)[values[n]]
        for child in below:
            block = np.einsum("pa,pa...->p...", vectors.pop(child), block)
        block = block.reshape(len(block), -1)
        powers = np.frexp(abs(block).max(1))[1]
        vectors[n], exponents = _times_powers(block, -powers[:, None]), exponents + powers
    return _times_powers(vectors[len(cores) - 1][:, 0], exponents)


def evaluate(cores: Cores, children: Children, values: np.ndarray) -> Array:
    """The tree at site values of shape (site, point), even if partial products leave the range."""
    try:
        with np.errstate(over="raise", under="raise"):
            return states.evaluate(cores, topology.tree(children), values)
    except FloatingPointError:
        batch = max(_ENTRIES_PER_BATCH // max(math.prod(core.shape) for core in cores), 1)
        parts = np.array_split(values, -(-values.shape[1] // batch), axis=1)
        return np.concatenate([_with_exponents(cores, children, part) for part in parts])
