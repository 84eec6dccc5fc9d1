"""A network on another tree, with or without an operator: threaded if that is small, else moved."""

from __future__ import annotations

import math
from dataclasses import replace

from qttnet.kernels.chain import Chain
from qttnet.kernels.linalg import backend
from qttnet.kernels.linalg.backend import Cores
from qttnet.kernels.linalg.truncation import Truncation
from qttnet.kernels.rounding.trees import round_sum
from qttnet.kernels.trees.moves import LooseTree
from qttnet.kernels.trees.shape import Shape, path_of
from qttnet.kernels.trees.threads import Threading

# The largest threaded core: exactness is worth more where each value must keep its digits.
_THREADED_ENTRIES, _FLOATING_ENTRIES = 2**15, 2**20
# The errors of a few hundred moves add up.
_MOVES = 100
# On a larger grid the 2-norm does not see single points.
_SEEN_BY_THE_NORM = 2**20


def without_floating(truncation: Truncation, size: int) -> Truncation:
    """By default the 2-norm, or the largest error on a grid whose points the norm cannot see."""
    huge = truncation.is_floating and size > _SEEN_BY_THE_NORM
    return replace(truncation, floating=False, tol=1e-12 if huge else truncation.tol)


def _limit(truncation: Truncation) -> int:
    exact = truncation.floating and not truncation.spectral
    return _FLOATING_ENTRIES if exact else _THREADED_ENTRIES


def _by_moves(
    op: Chain | None, cores: Cores, source: Shape, target: Shape, truncation: Truncation
) -> Cores:
    if truncation.spectral and (truncation.floating or truncation.tol):
        # A sum over the grid adds up all errors, which only the 2-norm bounds.
        step = Truncation(1e-28)
    else:
        truncation = without_floating(
            truncation, math.prod(map(target.dim, range(len(target.sites))))
        )
        step = truncation.widened(4).tighter(_MOVES)
    loose = LooseTree(cores, source, step)
    if op is not None:
        loose.apply(op, target.home if source.parents == target.parents else {})
    return round_sum([loose.rebuilt(target)], target.children, truncation)


def placed(cores: Cores, source: Shape, target: Shape, truncation: Truncation) -> Cores:
    """On a tree with the same digits or more. Exact and untruncated if no bond has to grow."""
    if (list(source.sites), list(source.parents)) == (list(target.sites), list(target.parents)):
        return cores
    threading = Threading(source.tensors(cores), source.places_in(target), target)
    largest = max(math.prod(core.shape) for core in cores)
    if threading.adds_no_bond and threading.largest_core <= max(64 * largest, _FLOATING_ENTRIES):
        return threading.cores()
    if threading.largest_core <= _limit(truncation):
        return round_sum([threading.cores()], target.children, truncation)
    return _by_moves(None, cores, source, target, truncation)


def applied(op: Chain, cores: Cores, source: Shape, target: Shape, truncation: Truncation) -> Cores:
    """Sum over the digits that ``op`` shares with ``source``. The rest are those of ``target``."""
    flat = backend.common_type([*cores, *(backend.convert(core, cores[0]) for core in op.cores)])
    cores, op = flat[: len(cores)], op.with_cores(flat[len(cores) :])
    if source.parents == target.parents:
        (matrices, line), homes = path_of(op), source.home | target.home
        threading = Threading(
            [*source.tensors(cores), *line.tensors(matrices, "op")],
            [*range(len(cores)), *(homes[site[0]] for site in op.sites)],
            target,
        )
        if threading.largest_core <= _limit(truncation):
            return round_sum([threading.cores()], target.children, truncation)
    return _by_moves(op, cores, source, target, truncation)
