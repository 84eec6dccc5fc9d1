"""Attempts at one patch: of an array, of a function, or of other trains."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from qttnet.functions.callbacks import OnIndices
from qttnet.grids.layout import Layout
from qttnet.grids.probing import probe_points
from qttnet.kernels import cores as exact
from qttnet.kernels.linalg import backend
from qttnet.kernels.linalg.backend import Cores
from qttnet.kernels.linalg.truncation import DEFAULT_CAP, LargestError, Truncation
from qttnet.kernels.sampling import problems
from qttnet.kernels.sampling.climbing import climbed
from qttnet.kernels.sampling.learner import Learner
from qttnet.kernels.sampling.problems import Start
from qttnet.kernels.sampling.weighted import weighted_points
from qttnet.patches import boxes
from qttnet.patches.adaptive import Outcome, Task
from qttnet.patches.patch import Patch, relative_to, rounded
from qttnet.trains.dense import decompose
from qttnet.trains.sampling import map_learner, within_cap

_HINTS = 48
_ANCHORS = 10
_TESTED_WHOLE = 2**12
# A true error may be so many times its estimate.
_STORED_ERROR = 30


def _one_above_cap(truncation: Truncation) -> Truncation:
    """Reaching this cap shows that the true one is too low, with no more work than that takes."""
    return replace(
        truncation, max_bond=truncation.max_bond and truncation.max_bond + 1, promised=None
    )


def _if_it_fits(cores: Cores, truncation: Truncation) -> Outcome:
    """An outcome with these cores, or with none if they exceed the cap."""
    return Outcome(
        cores if max(exact.bonds(cores), default=1) <= (truncation.max_bond or np.inf) else []
    )


def of_array(block: np.ndarray, local: Layout, truncation: Truncation, peak: float) -> Outcome:
    """A block of an array whose largest value is ``peak``. A negligible one becomes zero."""
    own_peak = backend.largest(backend.floating(block))
    if not own_peak or own_peak <= truncation.keywords.get("tol", 0) * peak:
        return Outcome(
            [np.zeros((1, dim, 1), backend.floating(block[:0]).dtype) for dim in local.dims]
        )
    allowed = relative_to(_one_above_cap(truncation), peak / own_peak)
    return _if_it_fits(decompose(block, local, own_peak, allowed)._cores(), truncation)


def of_train(patch: Patch, truncation: Truncation, peak: float) -> Outcome:
    """A patch that is a train already, rounded relative to ``peak``."""
    return _if_it_fits(rounded(patch._cores, _one_above_cap(truncation), peak), truncation)


def _interpolated(
    learner: Learner, local: Layout, truncation: Truncation, corner: np.ndarray
) -> Outcome:
    """The learned patch, or else hints on the whole grid for the patches that it splits into."""
    found = within_cap(learner, replace(truncation, max_bond=truncation.max_bond or DEFAULT_CAP))
    search = learner.search
    if found.cores:
        return Outcome(found.cores, found.error, search.peak, noise=found.noise)
    landmarks = learner.near[:, :: learner.near.shape[1] // _HINTS + 1]
    hints = np.unique(np.hstack([search.seeds, learner.failures[0], landmarks]), axis=1)
    return Outcome([], peak=search.peak, hints=hints + corner)


def _start(task: Task, corner: np.ndarray, truncation: Truncation, seed: int, mean: float) -> Start:
    """A patch's own seed and hints. Only tol is relative to the peak of all patches."""
    rng = np.random.default_rng(task.seed(seed))
    return Start(
        task.hints - corner,
        rng,
        peak=task.peak if isinstance(truncation, LargestError) else 0.0,
        mean=mean,
    )


def _corner(layout: Layout, task: Task) -> np.ndarray:
    """The indices (axis, 1) of a patch's first point."""
    return np.array([[span.start] for span in boxes.ranges(layout, task.box)])


def of_function(
    fn: Callable[..., Any],
    layout: Layout,
    task: Task,
    truncation: Truncation,
    seed: int,
    mean: float,
) -> Outcome:
    """A patch of a function of the coordinates. `Learner` explains ``mean``."""
    local, corner = boxes.local_layout(layout, task.box), _corner(layout, task)
    function = OnIndices(fn, layout.axes, corner[:, 0].tolist(), fitted=True)
    learner = problems.of_indices(function, local, _start(task, corner, truncation, seed, mean))
    return _interpolated(learner, local, truncation, corner)


def agrees_with(
    fn: Callable[..., Any], layout: Layout, truncation: Truncation, task: Task, stored: Outcome
) -> bool:
    """Whether a stored patch passes the search for errors that a new one would have to pass."""
    local, corner = boxes.local_layout(layout, task.box), _corner(layout, task)
    function = OnIndices(fn, layout.axes, corner[:, 0].tolist())

    def error(points: np.ndarray) -> np.ndarray:
        return abs(function(list(points)) - exact.evaluate(stored.cores, local._encode(points)))

    if local.size <= _TESTED_WHOLE:
        worst = error(np.indices(local.shape).reshape(len(local.axes), -1)).max()
    else:
        hints = task.hints - corner
        points = np.hstack(
            [hints, probe_points(local, np.random.default_rng(1), _TESTED_WHOLE, hints)]
        )
        worst = climbed(error, local.shape, points[:, [error(points).argmax()]])[0]
    allowed = max(truncation.amplitude, stored.error)
    return bool(worst <= _STORED_ERROR * allowed * max(task.peak, stored.peak))


def of_map(
    fn: Callable[..., Any],
    operands: Sequence[Patch],
    task: Task,
    truncation: Truncation,
    seed: int,
    mean: float,
) -> Outcome:
    """A patch of ``fn`` of operands that are cut to the same box."""
    corner, local = _corner(operands[0]._layout, task), operands[0]._local
    start = _start(task, corner, truncation, seed, mean)
    return _interpolated(
        map_learner(fn, [x._cores for x in operands], local, start), local, truncation, corner
    )


def half_the_mean(
    values: Callable[[np.ndarray], np.ndarray], layout: Layout, anchors: np.ndarray
) -> float:
    """Each patch may have the summed error of its own values, or of ones that are this large."""
    points, weights = weighted_points(
        layout.shape, anchors[:, -_ANCHORS:], 2000, np.random.default_rng(0)
    )
    return float(weights @ abs(values(points))) / 2


def survey(
    values: Callable[[np.ndarray], np.ndarray], layout: Layout, pivots: np.ndarray, seed: int
) -> tuple[np.ndarray, np.ndarray]:
    """A first look at a function: some of its values, and the pivots with its largest point."""
    points = np.hstack([pivots, probe_points(layout, np.random.default_rng(seed), 4000, pivots)])
    found = values(points)
    return found, np.hstack([pivots, points[:, [abs(found).argmax()]]])
