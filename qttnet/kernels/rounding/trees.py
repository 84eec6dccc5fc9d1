"""Exact operations on trees, and the moves of their centre.

Cores are as `Topology` has them: [child bonds …, site, parent bond], where a leaf has one child
bond of size 1 and the root, which is last, a parent bond of size 1. So a path is a chain.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from functools import reduce

import numpy as np

from qttnet.kernels import cores as exact
from qttnet.kernels.linalg import backend
from qttnet.kernels.linalg.backend import Array, Cores
from qttnet.kernels.linalg.gauges import InterpolatingGauge
from qttnet.kernels.topology import Children

# Writes a matrix as basis @ rest.
Split = Callable[[Array], tuple[Array, Array]]


def with_leaf_bonds(cores: Cores) -> Cores:
    """From the cores that users and files hold, whose leaves are [site, parent bond]."""
    return [core[None] if core.ndim == 2 else core for core in cores]


def bare_leaves(cores: Cores, children: Children) -> Cores:
    """The inverse of `with_leaf_bonds`."""
    return [core if below else core[0] for core, below in zip(cores, children)]


def times_leg(core: Array, leg: int, matrix: Array) -> Array:
    """Σ_j matrix[i, j] core[…, j, …]."""
    shape = tuple(core.shape)
    stack = core.reshape(math.prod(shape[:leg]), shape[leg], -1)
    product = matrix @ stack if stack.shape[2] > 1 else stack[:, :, 0] @ matrix.T
    return product.reshape(*shape[:leg], -1, *shape[leg + 1 :])


def _split_leg(core: Array, leg: int, split: Split) -> tuple[Array, Array]:
    """The core as a basis towards one of its legs, and the matrix that is left over."""
    order = [n for n in range(core.ndim) if n != leg] + [leg]
    moved = backend.permute(core, order)
    basis, rest = split(moved.reshape(-1, core.shape[leg]))
    return backend.permute(basis.reshape(*moved.shape[:-1], -1), np.argsort(order).tolist()), rest


def canonical(cores: Cores, children: Children, split: Split) -> tuple[Cores, int]:
    """Every core but the root as a basis, with the scale kept apart as a power of two."""
    cores, total = exact.balanced(cores)
    for n, below in enumerate(children):
        for leg, child in enumerate(below):
            cores[child], rest = _split_leg(cores[child], cores[child].ndim - 1, split)
            rest, exponent = backend.balance(rest)
            cores[n], total = times_leg(cores[n], leg, rest), total + exponent
    return cores, total


def tour(cores: Cores, children: Children, down: Split, up: Split) -> Iterator[int]:
    """Carry the centre from the root across every bond and back, and yield its node on the way."""
    trail = [(len(cores) - 1, 0)]
    while trail:
        n, leg = trail.pop()
        yield n
        if leg < len(children[n]):
            child = children[n][leg]
            cores[n], rest = _split_leg(cores[n], leg, down)
            cores[child] = times_leg(cores[child], cores[child].ndim - 1, rest)
            trail += [(n, leg + 1), (child, 0)]
        elif trail:
            parent, following = trail[-1]
            cores[n], rest = _split_leg(cores[n], cores[n].ndim - 1, up)
            cores[parent] = times_leg(cores[parent], following - 1, rest)


def find_peak(cores: Cores, children: Children) -> float:
    """A lower bound on the largest magnitude: among interpolating bases, a centre holds values."""
    split = InterpolatingGauge.split
    cores, exponent = canonical(cores, children, split)
    peak = max(
        backend.largest(cores[n]) for _ in range(2) for n in tour(cores, children, split, split)
    )
    return backend.times_power_of_two(peak, exponent)


def side_by_side(terms: Sequence[Cores], children: Children) -> Cores:
    """Several trees as one, whose root's open bond says which of them is meant."""
    stacked = []
    for below, group in zip(children, zip(*terms)):
        parts = backend.common_type(group)
        shapes = np.array([part.shape for part in parts])
        ends, shared = shapes.cumsum(0), [-2] if below else [0, -2]
        ends[:, shared] = shapes[:, shared]
        core = backend.zeros(ends[-1].tolist(), parts[0])
        for part, start, end in zip(parts, (ends - shapes).tolist(), ends.tolist()):
            core[tuple(map(slice, start, end))] = part
        stacked.append(core)
    return backend.common_type(stacked)


def summed(terms: Sequence[Cores], children: Children) -> Cores:
    """The exact sum, whose bonds are those of the terms together."""
    *body, root = side_by_side(terms, children)
    return [*body, root.sum(-1)[..., None]]


def difference(a: Cores, b: Cores, children: Children) -> Cores:
    """a − b, exactly."""
    return summed([a, [-b[0], *b[1:]]], children)


def real_part(cores: Cores, children: Children) -> Cores:
    """Real cores, in which each bond also says whether it carries a real or an imaginary part."""
    result = []
    for n, core in enumerate(cores):
        below = [[1, 1j]] * len(children[n]) or [[1]]
        factors = [*below, [1], [1, -1j][: 1 + (n < len(cores) - 1)]]
        phases = reduce(np.multiply.outer, map(np.array, factors))
        spread = core.reshape([x for size in core.shape for x in (size, 1)]) * backend.convert(
            phases.reshape([x for size in phases.shape for x in (1, size)]), core
        )
        result.append(spread.real.reshape([p * q for p, q in zip(core.shape, phases.shape)]))
    return result
