"""A function of the eigenvalues of second differences, learned over all their modes."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from qttnet.differential.modes import eigenvalues, mode_axis
from qttnet.grids.axis import Axis, Digit
from qttnet.support.errors import warn_accuracy
from qttnet.trains.terms import Stiff
from qttnet.verbs.sampling import from_function

# About so many modes are looked at outright, so many are compared, and so many become pivots.
_SURVEYED, _COMPARED, _PIVOTS = 200_000, 1000, 12
_ATTEMPTS = 4


def _surveyed(axis: Axis, boundary: str, count: int) -> np.ndarray:
    """All the slowest modes, and faster ones at even ratios."""
    spread = np.geomspace(1, axis.size, count).astype(np.int64) - 1
    k = np.r_[np.arange(min(count, axis.size)), spread].clip(0, axis.size - 1)
    return np.unique(np.r_[k, axis.size - k[k > 0]] if boundary == "periodic" else k)


class Multiplier:
    """``function`` is fn on the modes, to ``tol`` times its largest value.

    The slow modes are a few among very many, and a cross alone could miss them.
    """

    def __init__(self, fn: Callable[[Any], Any], stiff: Stiff, layout: Any, tol: float) -> None:
        walls = {name: (boundary, c) for (name, boundary), c in stiff.items()}
        if idle := [name for name in layout.names if name not in walls]:
            layout = layout.without(*idle)
        sites = [
            tuple(Digit(d.name, layout[d.name].bits + 1 - d.level) for d in site)
            for site in layout.sites
        ]
        modes = layout._with_parts(list(map(mode_axis, layout.axes)), sites)

        def values(*indices: Any) -> Any:
            parts = (
                walls[axis.name][1] * eigenvalues(axis, walls[axis.name][0], np.asarray(k, float))
                for axis, k in zip(layout.axes, indices)
            )
            return fn(sum(parts))

        count = min(int(_SURVEYED ** (1 / len(walls)) / 2) + 1, 2000)
        lines = [_surveyed(axis, walls[axis.name][0], count) for axis in layout.axes]
        points = np.array(np.meshgrid(*lines, indexing="ij")).reshape(len(lines), -1)
        survey = np.broadcast_to(values(*points), points.shape[1:])
        self._points, self._sizes = dict(zip(layout.names, points)), abs(survey)
        self.largest = float(self._sizes.max())
        ranked = np.argsort(-self._sizes, kind="stable")
        drawn = np.random.default_rng(0).integers(0, len(ranked), _COMPARED)
        compared, pivots = np.unique(np.r_[ranked[:_COMPARED], drawn]), ranked[:_PIVOTS]
        for _ in range(_ATTEMPTS):
            marked = list(map(tuple, points[:, pivots].T.tolist()))
            # A bound on the summed error would spend large bonds on the many negligible modes.
            learned = from_function(values, modes, tol=tol, pivots=marked, thorough=False)
            errors = abs(learned._evaluate(points[:, compared]) - survey[compared])
            scale = max(self.largest, (learned.error_estimate or 0.0) / tol)
            if errors.max() <= 3 * tol * scale:
                break
            pivots = np.r_[pivots, compared[np.argsort(-errors)[: 4 * _PIVOTS]]]
        else:
            error = errors.max() / scale
            warn_accuracy(f"a function of the laplacian was learned to {error:.1g} only", error)
        self.function = learned._on(layout)

    def damping(self, axis: Axis, order: int) -> float:
        """About max |fn| κ^order / max |fn|, where κ runs up to 1 over the modes of this axis."""
        if not self.largest:
            return 1.0
        kappa = np.minimum(2 * (self._points[axis.name] + 1) / axis.size, 1)
        return float((self._sizes * kappa**order).max() / self.largest)
