"""Between trees, chains in the order of their nodes, and dense arrays.

In each direction one centre travels through the nodes and carries the bonds of the branches
that are still open. All else is a basis at that moment, so it can truncate as it goes.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

from qttnet.kernels import cores as exact
from qttnet.kernels.linalg import backend
from qttnet.kernels.linalg.backend import Array, Cores
from qttnet.kernels.linalg.gauges import Gauge, InterpolatingGauge, OrthogonalGauge, gauge_for
from qttnet.kernels.linalg.truncation import Truncation
from qttnet.kernels.rounding import chains as rounding
from qttnet.kernels.rounding import trees as tree
from qttnet.kernels.rounding.ttsvd import split_wide
from qttnet.kernels.topology import Children
from qttnet.support.memory import require_memory
from qttnet.support.progress import progress

_ADVICE = "truncate more, or build the function on the layout that you need"


def _gauge(truncation: Truncation, steps: int, peak: float) -> Gauge:
    gauge = gauge_for(truncation.widened(None).tighter(10 * math.sqrt(steps)))
    if isinstance(gauge, InterpolatingGauge):
        gauge.peak = peak
    return gauge


def _peel_node(
    centre: Array, bonds: list[int], below: int, dim: int, split: rounding.Split
) -> tuple[Array, Array]:
    """From centre[open bonds, site, rest], take the last ``below`` bonds and the site as a core."""
    legs = [bonds.pop() for _ in range(below)][::-1]
    others, rows = math.prod(bonds), math.prod(legs) * dim
    require_memory(64 * math.prod(centre.shape), "building this tree", _ADVICE)
    basis, rest = split(
        backend.permute(centre.reshape(others, rows, -1), (1, 0, 2)).reshape(rows, -1)
    )
    bonds.append(basis.shape[1])
    return basis.reshape(*legs, dim, -1), backend.permute(
        rest.reshape(bonds[-1], others, -1), (1, 0, 2)
    )


def from_dense(
    vector: Array, dims: Sequence[int], children: Children, peak: float, truncation: Truncation
) -> Cores:
    """The hierarchical SVD of values in the order of the nodes. ``peak`` is their largest."""
    exponent = math.frexp(peak)[1]
    gauge = OrthogonalGauge(truncation)
    if truncation.tol is not None:
        share = 0.1 * truncation.tol * math.ldexp(peak, -exponent) / math.sqrt(len(dims))
        gauge = OrthogonalGauge(replace(truncation.widened(None), cutoff=1e-30, tol=None), share)
    split: rounding.Split = lambda matrix: split_wide(matrix, gauge)  # noqa: E731
    if rounding.keeps_everything([vector], truncation):
        split = exact.trivial_split
    centre, bonds, cores = backend.times_power_of_two(vector, -exponent), [], []  # type: ignore[var-annotated]
    for below, dim in zip(progress(children[:-1], "compressing"), dims):
        core, centre = _peel_node(centre, bonds, len(below), dim, split)
        cores.append(core)
    cores.append(centre.reshape(*bonds, dims[-1], 1) * 1)
    if truncation.tol is None:
        truncation.report(gauge.lost)
    else:
        cores = tree.round_sum([cores], children, truncation.tighter(1.12))
    return exact.with_exponent(cores, exponent, -1)


def to_dense(cores: Cores, children: Children) -> Array:
    """All values in the order of the nodes."""
    blocks: dict[int, Array] = {}
    for n, (core, below) in enumerate(zip(cores, children)):
        for leg, child in enumerate(below):
            core = tree.times_leg(core, leg, blocks.pop(child))
        blocks[n] = core.reshape(-1, core.shape[-1])
    return blocks[len(cores) - 1].reshape(-1)


def from_chain(
    chain: Cores, dims: Sequence[int], children: Children, truncation: Truncation
) -> Cores:
    """``chain`` has a core for each node whose dimension in ``dims`` is not 0."""
    gauge = _gauge(truncation, len(dims), 0.0)
    mirrored, exponent = rounding.canonical(exact.mirror(chain), gauge.split)
    gauge = _gauge(truncation, len(dims), rounding.find_peak(mirrored)[0])
    source, centre, bonds, cores = iter(exact.mirror(mirrored)), backend.eye(1, chain[0]), [], []  # type: ignore[var-annotated]
    for n, (below, dim) in enumerate(zip(children, dims)):
        if dim:
            following = next(source)
            centre = exact.times_right(centre, following.reshape(len(following), -1))
        if n == len(dims) - 1:
            cores.append(centre.reshape(*bonds, dim or 1, 1))
        else:
            core, centre = _peel_node(centre, bonds, len(below), dim or 1, gauge.truncate)
            cores.append(core)
    return exact.with_exponent(
        tree.round_sum([cores], children, truncation.tighter(1.15)), exponent, -1
    )


def to_chain(cores: Cores, children: Children, truncation: Truncation) -> Cores:
    """One core per node, within a small share of the truncation's error. The cap is not applied."""
    cores, exponent = tree.canonical(cores, children, gauge_for(truncation).split)
    gauge = _gauge(
        truncation, len(cores), tree.find_peak(cores, children) if truncation.tol else 0.0
    )
    centre, chain = backend.eye(1, cores[0]), []
    for core in progress(cores[::-1], "unrolling a tree"):
        (dim, top), bond = core.shape[-2:], len(centre)
        require_memory(
            64 * math.prod(centre.shape) * math.prod(core.shape) // top**2,
            "unrolling this tree",
            _ADVICE,
        )
        block = (centre.reshape(-1, top) @ core.reshape(-1, top).T).reshape(bond, -1, dim)
        basis, centre = gauge.truncate(backend.permute(block, (0, 2, 1)).reshape(bond * dim, -1))
        chain.append(basis.reshape(bond, dim, -1))
    chain[-1] = exact.times_right(chain[-1], centre)
    return exact.with_exponent(exact.mirror(chain), exponent)
