"""Rounding and exact operations on trees, with the gauges and truncation rules of chains.

Node n holds a core [child bonds …, site, parent bond], and ``children[n]`` lists its children.
Each branch is a run of nodes that ends with its top. The root is last, with a parent bond of 1.
A path is therefore a chain whose first core lacks its left bond.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from functools import reduce

import numpy as np

from qttnet.kernels import cores as exact
from qttnet.kernels import scales
from qttnet.kernels.cross import states
from qttnet.kernels.linalg import backend
from qttnet.kernels.linalg.backend import Array, Cores
from qttnet.kernels.linalg.gauges import Gauge, InterpolatingGauge, gauge_for
from qttnet.kernels.linalg.truncation import (
    LargestError,
    Pointwise,
    Truncation,
)
from qttnet.kernels.rounding.chains import (
    Split,
    floating_if_it_fits,
    keeps_everything,
    tightened_to_tol,
)
from qttnet.kernels.rounding.floating import allowance_for, feasible, round_floating
from qttnet.kernels.rounding.spectra import widest_seen, with_narrow_lines
from qttnet.kernels.topology import Children, tree

# The search for the largest value sees only pivots, so it may fall well short of it.
_SEARCH_SHORTFALL = 1.6


def with_leaf_bonds(cores: Cores) -> Cores:
    """The cores as a `Topology` wants them."""
    return [core[None] if core.ndim == 2 else core for core in cores]


def bare_leaves(cores: Cores, children: Children) -> Cores:
    return [core if below else core[0] for core, below in zip(cores, children)]


def rescaled(cores: Cores, children: Children) -> tuple[Cores, int]:
    """Cores and partial products of moderate size, and the power of two that was taken out."""
    cores, exponent = scales.rescaled(with_leaf_bonds(cores), tree(children))
    return bare_leaves(cores, children), exponent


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


def _truncated(cores: Cores, children: Children, gauge: Gauge) -> Cores:
    cores = list(cores)
    for _ in tour(cores, children, gauge.truncate, gauge.split):
        pass
    return cores


def norm(cores: Cores, children: Children) -> float:
    cores, exponent = canonical(cores, children, backend.qr)
    return backend.times_power_of_two(backend.norm(cores[-1]), exponent)


def find_peak(cores: Cores, children: Children) -> float:
    """A lower bound on the largest magnitude: among interpolating bases, a centre holds values."""
    split = InterpolatingGauge.split
    cores, exponent = canonical(cores, children, split)
    peak = max(
        backend.largest(cores[n]) for _ in range(2) for n in tour(cores, children, split, split)
    )
    return backend.times_power_of_two(peak, exponent)


def side_by_side(terms: Sequence[Cores]) -> Cores:
    """Several trees as one, whose root's open bond says which of them is meant."""
    stacked = []
    for group in zip(*terms):
        parts = backend.common_type(group)
        shapes = np.array([part.shape for part in parts])
        ends = shapes.cumsum(0)
        ends[:, -2] = shapes[:, -2]
        core = backend.zeros(ends[-1].tolist(), parts[0])
        for part, start, end in zip(parts, (ends - shapes).tolist(), ends.tolist()):
            core[tuple(map(slice, start, end))] = part
        stacked.append(core)
    return backend.common_type(stacked)


def _closed(cores: Cores) -> Cores:
    return [*cores[:-1], cores[-1].sum(-1)[..., None]]


def difference(a: Cores, b: Cores) -> Cores:
    return _closed(side_by_side([a, [-b[0], *b[1:]]]))


def zero_like(cores: Cores) -> Cores:
    return [backend.zeros((*[1] * (core.ndim - 2), core.shape[-2], 1), core) for core in cores]


def round_sum(terms: Sequence[Cores], children: Children, truncation: Truncation) -> Cores:
    cores = side_by_side(terms)
    if keeps_everything(cores, truncation):
        return _closed(cores)
    if isinstance(truncation, Pointwise) and truncation.transformed:
        rounded = _rounded_in_norm(cores, len(terms), children, truncation)
        if truncation.max_bond or math.prod(core.shape[-2] for core in cores) <= widest_seen(
            truncation
        ):
            return rounded
        return with_narrow_lines(
            rounded,
            find_peak(rounded, children),
            truncation,
            lambda other, allowed: round_sum([*terms, other], children, allowed),
            lambda parts, allowed: round_sum(parts, children, allowed),
        )
    return floating_if_it_fits(
        feasible(truncation, cores[0], [core.shape[-2] for core in cores]),
        lambda: bare_leaves(
            round_floating(
                with_leaf_bonds(_closed(cores)),
                tree(children),
                allowance_for(truncation, cores[0], max(exact.bonds(cores), default=1)),
            ),
            children,
        ),
        lambda: _rounded_in_norm(cores, len(terms), children, truncation),
    )


def _rounded_in_norm(cores: Cores, terms: int, children: Children, truncation: Truncation) -> Cores:
    gauge = gauge_for(truncation)
    cores, exponent = canonical(cores, children, gauge.split)
    if terms > 1:
        gauge.floor = (
            backend.epsilon(cores[0]) * (2 + math.sqrt(len(cores))) * gauge.size(cores[-1])
        )
    cores = _closed(cores)
    size = (
        gauge.size(cores[-1])
        if not isinstance(truncation, LargestError)
        else find_peak(cores, children)
    )
    if size <= 2 * gauge.floor:
        return zero_like(cores)
    if not isinstance(truncation, LargestError):
        result = _truncated(cores, children, gauge)
        truncation.report(gauge.lost)
    else:
        result = tightened_to_tol(
            cores,
            truncation,
            size,
            gauge.floor,
            lambda per_bond: _truncated(cores, children, per_bond),
            lambda trial: _SEARCH_SHORTFALL * find_peak(difference(cores, trial), children),
        )
    return exact.with_exponent(result, exponent, -1)


def evaluate(cores: Cores, children: Children, values: np.ndarray) -> Array:
    """The tree at site values of shape (site, point)."""
    return states.evaluate(with_leaf_bonds(cores), tree(children), values)


def real_part(cores: Cores) -> Cores:
    """Real cores, in which each bond also says whether it carries a real or an imaginary part."""
    result = []
    for n, core in enumerate(cores):
        factors = [[1, 1j]] * (core.ndim - 2) + [[1], [1, -1j][: 1 + (n < len(cores) - 1)]]
        phases = reduce(np.multiply.outer, map(np.array, factors))
        spread = core.reshape([x for size in core.shape for x in (size, 1)]) * backend.convert(
            phases.reshape([x for size in phases.shape for x in (1, size)]), core
        )
        result.append(spread.real.reshape([p * q for p, q in zip(core.shape, phases.shape)]))
    return result
