"""Between trees and dense arrays.

One centre travels through the nodes and carries the bonds of the branches that are still open.
All else is a basis at that moment, so it can truncate as it goes.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

from qttnet.kernels import cores as exact
from qttnet.kernels.linalg import backend
from qttnet.kernels.linalg.backend import Array, Cores
from qttnet.kernels.linalg.gauges import OrthogonalGauge
from qttnet.kernels.linalg.truncation import (
    LargestError,
    Truncation,
    TwoNorm,
)
from qttnet.kernels.rounding import driver as rounding
from qttnet.kernels.rounding import trees as tree
from qttnet.kernels.rounding.ttsvd import split_wide
from qttnet.kernels.topology import Children
from qttnet.support.memory import require_memory
from qttnet.support.progress import progress

_ADVICE = "truncate more, or build the function on the layout that you need"


def _peel_node(
    centre: Array, bonds: list[int], below: int, dim: int, split: tree.Split
) -> tuple[Array, Array]:
    """From centre[open bonds, site, rest], take the last ``below`` bonds and the site as a core."""
    legs = [bonds.pop() for _ in range(below)][::-1]
    others, rows = math.prod(bonds), math.prod(legs) * dim
    require_memory(64 * math.prod(centre.shape), "building this tree", _ADVICE)
    basis, rest = split(
        backend.permute(centre.reshape(others, rows, -1), (1, 0, 2)).reshape(rows, -1)
    )
    bonds.append(basis.shape[1])
    return basis.reshape(*legs or [1], dim, -1), backend.permute(
        rest.reshape(bonds[-1], others, -1), (1, 0, 2)
    )


def from_dense(
    vector: Array, dims: Sequence[int], children: Children, peak: float, truncation: Truncation
) -> Cores:
    """The hierarchical SVD of values in the order of the nodes. ``peak`` is their largest."""
    exponent = math.frexp(peak)[1]
    if isinstance(truncation, LargestError):
        share = 0.1 * truncation.tol * math.ldexp(peak, -exponent) / math.sqrt(len(dims))
        gauge = OrthogonalGauge(TwoNorm(1e-30), share)
    else:
        gauge = OrthogonalGauge(truncation.by_a_norm())
    split: tree.Split = lambda matrix: split_wide(matrix, gauge)  # noqa: E731
    if rounding.keeps_everything([vector], truncation):
        split = exact.trivial_split
    centre, bonds, cores = backend.times_power_of_two(vector, -exponent), [], []  # type: ignore[var-annotated]
    for below, dim in zip(progress(children[:-1], "compressing"), dims):
        core, centre = _peel_node(centre, bonds, len(below), dim, split)
        cores.append(core)
    cores.append(centre.reshape(*bonds or [1], dims[-1], 1) * 1)
    if isinstance(truncation, LargestError):
        cores = rounding.round_cores(cores, truncation.tighter(1.12), children)
    else:
        truncation.report(gauge.lost)
    return exact.with_exponent(cores, exponent, -1)


def to_dense(cores: Cores, children: Children) -> Array:
    """All values in the order of the nodes."""
    blocks: dict[int, Array] = {}
    for n, (core, below) in enumerate(zip(cores, children)):
        for leg, child in enumerate(below):
            core = tree.times_leg(core, leg, blocks.pop(child))
        blocks[n] = core.reshape(-1, core.shape[-1])
    return blocks[len(cores) - 1].reshape(-1)
