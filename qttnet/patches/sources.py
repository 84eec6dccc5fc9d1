"""Attempts at one patch: of an array, of a function, or of other trains."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from qttnet.grids.layout import Layout
from qttnet.grids.probing import probe_points
from qttnet.kernels import cores as exact
from qttnet.kernels.cross.old import Cross, Search
from qttnet.kernels.cross.oracles import IndexOracle
from qttnet.kernels.linalg import backend
from qttnet.kernels.linalg.backend import Cores
from qttnet.kernels.linalg.truncation import DEFAULT_CAP, Truncation
from qttnet.patches import boxes
from qttnet.patches.adaptive import Outcome, Task
from qttnet.patches.patch import Patch, relative_to, rounded
from qttnet.trains.callbacks import OnIndices
from qttnet.trains.dense import decompose
from qttnet.trains.sampling import map_search, search_on, within_cap

_HINTS = 48


def _one_above_cap(truncation: Truncation) -> Truncation:
    """Reaching this cap shows that the true one is too low, with no more work than that takes."""
    return replace(
        truncation, max_bond=truncation.max_bond and truncation.max_bond + 1, promised=None
    )


def _if_it_fits(cores: Cores, truncation: Truncation) -> Outcome:
    return Outcome(
        cores if max(exact.bonds(cores), default=1) <= (truncation.max_bond or np.inf) else []
    )


def of_array(block: np.ndarray, local: Layout, truncation: Truncation, peak: float) -> Outcome:
    own_peak = backend.largest(backend.floating(block))
    if not own_peak or own_peak <= (truncation.tol or 0) * peak:
        return Outcome(
            [np.zeros((1, dim, 1), backend.floating(block[:0]).dtype) for dim in local.dims]
        )
    allowed = relative_to(_one_above_cap(truncation), peak / own_peak)
    return _if_it_fits(decompose(block, local, own_peak, allowed)._cores(), truncation)


def of_train(patch: Patch, truncation: Truncation, peak: float) -> Outcome:
    return _if_it_fits(rounded(patch._cores, _one_above_cap(truncation), peak), truncation)


def _interpolated(
    search: Search,
    local: Layout,
    truncation: Truncation,
    corner: np.ndarray,
    guides: Sequence[Cores] = (),
) -> Outcome:
    cross = Cross(search, guides)
    if (
        found := within_cap(cross, replace(truncation, max_bond=truncation.max_bond or DEFAULT_CAP))
    ).cores:
        return Outcome(found.cores, found.error, search.peak)
    landmarks = cross.near[:, :: cross.near.shape[1] // _HINTS + 1]
    hints = np.unique(np.hstack([search.seeds, cross.extra, landmarks]), axis=1)
    return Outcome([], peak=search.peak, hints=local._decode(hints) + corner)


def _corner(layout: Layout, task: Task) -> np.ndarray:
    return np.array([[span.start] for span in boxes.ranges(layout, task.box)])


def of_function(
    fn: Callable[..., Any], layout: Layout, task: Task, truncation: Truncation, seed: int
) -> Outcome:
    local, corner = boxes.local_layout(layout, task.box), _corner(layout, task)
    oracle = IndexOracle(OnIndices(fn, layout.axes, corner[:, 0].tolist()), local._site_offsets)
    search = search_on(
        oracle, local, task.hints - corner, task.seed(seed), task.peak if truncation.tol else 0.0
    )
    return _interpolated(search, local, truncation, corner)


def of_map(
    fn: Callable[..., Any], operands: Sequence[Patch], task: Task, truncation: Truncation, seed: int
) -> Outcome:
    corner, floor = _corner(operands[0]._layout, task), task.peak if truncation.tol else 0.0
    search, local, guides = map_search(
        fn, [x.train for x in operands], (task.hints - corner).T, task.seed(seed), floor
    )
    return _interpolated(search, local, truncation, corner, guides)


def survey(
    values: Callable[[np.ndarray], np.ndarray], layout: Layout, pivots: np.ndarray, seed: int
) -> tuple[np.ndarray, np.ndarray]:
    """A first look at a function: some of its values, and the pivots with its largest point."""
    points = np.hstack([pivots, probe_points(layout, np.random.default_rng(seed), 4000, pivots)])
    found = values(points)
    return found, np.hstack([pivots, points[:, [abs(found).argmax()]]])
