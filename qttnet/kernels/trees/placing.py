"""A network on another tree, with or without an operator: threaded if that is small, else moved."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import replace

import networkx as nx
import numpy as np

from qttnet.kernels.chain import Chain
from qttnet.kernels.linalg import backend
from qttnet.kernels.linalg.backend import Cores
from qttnet.kernels.linalg.truncation import (
    POINTWISE,
    LargestError,
    Pointwise,
    Truncation,
    TwoNorm,
    keeps_every_digit,
)
from qttnet.kernels.products.contraction import Settings, contract
from qttnet.kernels.rounding.driver import keeps_everything, largest_bond, round_sum, within_the_cap
from qttnet.kernels.rounding.pointwise import feasible
from qttnet.kernels.rounding.spectra import round_spectrum
from qttnet.kernels.trees.bundles import interpolate_bundle
from qttnet.kernels.trees.moves import FloatingTree, GaugedTree, LooseTree, TooWideError
from qttnet.kernels.trees.shape import Shape, path_of
from qttnet.kernels.trees.threads import Threading
from qttnet.support.errors import warn_accuracy

# The largest threaded core: exactness is worth more where each value must keep its digits.
_THREADED_ENTRIES, _FLOATING_ENTRIES = 2**15, 2**20
# The most numbers that the cross sweep may hold for one point, and in all.
_WIDEST_BUNDLE, _BUNDLE_ENTRIES = 2**15, 2**28
# The noise of an earlier rounding is simple on the old tree only, so a new one stays above it.
_ABOVE_THE_NOISE = 1e-11
# The errors of a few hundred moves add up.
_MOVES = 100
# The largest node of an operator that is worth laying on the tree.
_SIMPLE_OPERATOR = 2**16
_LAST_RESORT = 1e-12
# A sum over the grid adds up all errors, which only the 2-norm bounds.
_BEFORE_A_TRANSFORM = TwoNorm(1e-28)


def _limit(truncation: Truncation) -> int:
    exact = isinstance(truncation, Pointwise) and not truncation.transformed
    return _FLOATING_ENTRIES if exact else _THREADED_ENTRIES


def _rounded(cores: Cores, shape: Shape, truncation: Truncation) -> Cores:
    def plus(allowed: Truncation, addends: list[Cores]) -> Cores:
        return round_sum([cores, *addends], allowed, shape.children)

    if isinstance(truncation, Pointwise) and truncation.transformed:
        return round_spectrum(plus, truncation, shape.children)
    return plus(truncation, [])


def _by_moves(
    op: Chain | None, cores: Cores, source: Shape, target: Shape, truncation: Truncation
) -> Cores:
    def moved(loose: LooseTree, last: Truncation) -> Cores:
        if op is not None:
            loose.apply(op, target.home if source.parents == target.parents else {})
        return _rounded(loose.rebuilt(target), target, last)

    if keeps_everything([*cores, *(op.cores if op else ())], truncation):
        return moved(FloatingTree(cores, source, truncation), truncation)
    if truncation.transformed and isinstance(truncation, Pointwise | LargestError):
        return moved(GaugedTree(cores, source, _BEFORE_A_TRANSFORM), truncation)
    allowed = feasible(truncation, cores[0], [*map(target.dim, range(len(target.sites)))])

    def gauged(last: Truncation) -> Cores:
        return moved(GaugedTree(cores, source, last.widened(4).tighter(_MOVES)), last)

    def attempt(last: Truncation) -> Cores:
        if not isinstance(last, Pointwise):
            return gauged(last)
        uncapped = last.widened(None)
        with suppress(TooWideError):
            return moved(FloatingTree(cores, source, uncapped), uncapped)
        result = gauged(LargestError(_LAST_RESORT))
        warn_accuracy(
            "the bonds on the way to this tree are too wide to keep the digits of small values, so "
            f"the error is {_LAST_RESORT:g} of the largest value. Give tol if that is enough",
            _LAST_RESORT,
        )
        return result

    return within_the_cap(
        allowed, attempt, largest_bond(cores) * largest_bond(op.cores if op else [])
    )


def _is_pointwise(truncation: Truncation, arrays: Cores, shape: Shape) -> bool:
    """Whether the cross sweep is to round the result."""
    dims = [*map(shape.dim, range(len(shape.sites)))]
    floating = (
        keeps_every_digit(feasible(truncation, arrays[0], dims)) and not truncation.transformed
    )
    return floating and not keeps_everything(arrays, truncation)


def _threaded(threading: Threading, truncation: Truncation, first_try: float = 0.0) -> Cores | None:
    """The rounded result, unless too many bonds share an edge."""
    shape, like = threading.shape, threading.tensors[0][0]
    if (
        _is_pointwise(truncation, [array for array, _ in threading.tensors], shape)
        and threading.largest_core > _THREADED_ENTRIES
        and threading.largest_bond <= _WIDEST_BUNDLE
        and (bundle := threading.bundle()).sweep_entries <= _BUNDLE_ENTRIES
    ):
        rng = np.random.default_rng(0)
        for precision in dict.fromkeys((first_try, 0.0)):
            cores, miss = interpolate_bundle(bundle, truncation, rng, precision=precision)
            if miss <= 1:
                return [backend.convert(core, like) for core in cores]
    if threading.largest_core <= _limit(truncation):
        return _rounded(threading.cores(), shape, truncation)
    return None


def placed(
    cores: Cores, source: Shape, target: Shape, truncation: Truncation, finest: bool = False
) -> Cores:
    """On a tree with the same digits or more. Exact and untruncated if no bond has to grow.

    ``finest`` spends bonds on leaving little noise, which keeps the way back cheap.
    """
    if (list(source.sites), list(source.parents)) == (list(target.sites), list(target.parents)):
        return cores
    threading = Threading(source.tensors(cores), source.places_in(target), target)
    largest = max(math.prod(core.shape) for core in cores)
    if threading.adds_no_bond and threading.largest_core <= max(64 * largest, _FLOATING_ENTRIES):
        return threading.cores()
    threaded = _threaded(threading, truncation, 0.0 if finest else _ABOVE_THE_NOISE)
    return threaded or _by_moves(None, cores, source, target, truncation)


def _unrolled(source: Shape, op: Chain) -> Shape | None:
    """A path through branch after branch that meets the operator's digits in order, if any does."""
    turn = {source.home[x]: n for n, site in enumerate(op.sites) for x in site if x in source.home}
    if not turn:
        return None
    root = max(turn, key=turn.__getitem__)
    branches = nx.dfs_tree(source.graph, root)
    runs: dict[int, list[int]] = {}
    for n in nx.dfs_postorder_nodes(branches, root):
        below = sorted(
            map(runs.pop, branches[n]), key=lambda run: max(turn.get(k, -1) for k in run)
        )
        runs[n] = [*(k for run in below for k in run), n]
    sites = [source.sites[n] for n in runs[root] if source.sites[n]]
    turns = [turn[n] for n in runs[root] if n in turn]
    return Shape(sites, range(1, len(sites)), source.radices) if turns == sorted(turns) else None


def _on_a_chain(
    op: Chain, cores: Cores, source: Shape, line: Shape, target: Shape, truncation: Truncation
) -> Cores:
    """For a transform, whose wide bond would enter and leave each branch on its way."""
    cores = placed(cores, source, line, _BEFORE_A_TRANSFORM)
    places = {label: (n, 0) for label, n in target.home.items()}
    chain = Chain(cores, line.sites, line.radices)
    chain = contract(chain, op, places, Settings(truncation.before_a_sum()))
    last = (
        replace(truncation, transformed=0) if isinstance(truncation, LargestError) else truncation
    )
    return _by_moves(None, *path_of(chain), target, last.tighter(1.25))


def _with_operator_on_the_tree(
    op: Chain, cores: Cores, source: Shape, target: Shape, truncation: Truncation
) -> Cores | None:
    """None unless the operator is simple on the tree.

    While it moves, its own open bond is no function of the grid, and would be rounded badly.
    """
    labels = set(op.labels)
    sites = [[x for x in (*a, *b) if x in labels] for a, b in zip(source.sites, target.sites)]
    shape = Shape([*map(tuple, sites)], source.parents, op.radices)
    try:
        matrices = FloatingTree(*path_of(op), POINTWISE, _SIMPLE_OPERATOR).rebuilt(shape)
    except TooWideError:
        return None
    matrices = round_sum([matrices], POINTWISE, shape.children)
    tensors = [*source.tensors(cores), *shape.tensors(matrices, "op")]
    return _threaded(Threading(tensors, 2 * [*range(len(cores))], target), truncation)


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
        if threaded := _threaded(threading, truncation):
            return threaded
        both_ways = any(sum(x not in homes for x in labels) > 2 for labels in threading.crossing)
        if truncation.transformed and both_ways and (path := _unrolled(source, op)):
            return _on_a_chain(op, cores, source, path, target, truncation)
        if _is_pointwise(truncation, [*cores, *op.cores], target) and (
            threaded := _with_operator_on_the_tree(op, cores, source, target, truncation)
        ):
            return threaded
    return _by_moves(op, cores, source, target, truncation)
