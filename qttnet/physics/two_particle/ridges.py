"""The two diagonal ridges of M, which pass between the nodes of a sparse grid.

Far from the kinks, Γ − bare is a(ν − ν′) + b(ν + ν′ + ω), made of the other channels' K₁. So there

    M ≈ (w a ∗ a + w̄ b ∗ b)(ν − ν′) + (w + w̄) (a ∗ b)(ν + ν′ + ω)

with the pair's weight w(ν, ω), and w̄ at the mirror image of ν. Only what M has beyond that is
interpolated, since its ridges fall much faster than 1/ν².
"""

from __future__ import annotations

from typing import Any

import numpy as np

from qttnet.physics.two_particle.sparse_grid import Curve, SparseGrid, doublings, summation
from qttnet.physics.two_particle.tables import (
    EXCHANGE,
    FAR,
    PAIR_FACTORS,
    PH,
    PH_TO_PH,
    PH_TO_PP,
    PP,
    PP_TO_PH,
    Tables,
    reducible,
)

# A ridge's profile is listed up to this distance, and interpolated beyond.
_LISTED = 2**14


class _Line(Curve):
    """A curve that looks up its low frequencies in a list."""

    def __init__(self, grid: SparseGrid, values: np.ndarray, fermionic: bool = False) -> None:
        super().__init__(grid, np.ascontiguousarray(values.T), fermionic)
        self._listed = super().__call__(np.arange(-_LISTED, _LISTED))

    def __call__(self, n: np.ndarray) -> np.ndarray:
        found = self._listed.take(n + _LISTED, 0, mode="clip")
        if (far := abs(n) >= _LISTED).any():
            found[far] = super().__call__(n[far])
        return found


class WithRidges:
    """Φ, as a `Lookup`. ``coupling`` is U T, and ``green`` is G on the nodes."""

    def __init__(
        self, coupling: float, green: np.ndarray, grid: SparseGrid, tables: Tables
    ) -> None:
        self._grid, self._green = grid, _Line(grid, green[None], fermionic=True)
        self._cast: Any = np.asarray if np.iscomplexobj(tables.boson) else np.real
        steps = doublings(grid.nodes[-1])

        def a_and_b(x: np.ndarray) -> np.ndarray:
            ph, pp = (reducible(grid.arrays, tables, kind, FAR, FAR, -x) for kind in (PH, PP))
            paired = ph @ PH_TO_PP
            return np.array([[ph @ PH_TO_PH, EXCHANGE * paired], [pp @ PP_TO_PH, paired]])

        profiles = []
        for k in grid.nodes:
            x, weights = summation(np.concatenate([steps, -steps, steps - k, -steps - k]), 4)
            (a, b), (later_a, later_b) = a_and_b(x), a_and_b(x + k)
            profiles.append(weights @ np.array([a * later_a, b * later_b, a * later_b]))
        # [kind, product, channel, node]
        products = (np.array(profiles) * coupling * PAIR_FACTORS / 2).transpose(2, 1, 3, 0)
        self._direct = [_Line(grid, x[:2].real.reshape(4, -1)) for x in products]
        self._mirrored = [_Line(grid, x[2]) for x in products]
        self._rest = tables._replace(multiple=tables.multiple.copy())
        for kind in PH, PP:
            for k, m in enumerate(grid.nodes):
                n, multiple = grid.rows(k), self._rest.at_node(grid.arrays, kind, k)[1]
                multiple -= self._ridges(kind, n[:, None, None], np.stack([n, -n - m - 1]), m)

    def _ridges(self, kind: int, n: Any, p: Any, m: Any) -> np.ndarray:
        pairs = (self._green(x) * self._green(x + m if kind == PH else -x - m - 1) for x in (n, p))
        weight = np.add(*map(self._cast, pairs))
        image, direct = weight.conj() if kind == PH else weight, self._direct[kind](n - p)
        found = weight * direct[..., :2] + image * direct[..., 2:]
        return found + (weight + image) * self._mirrored[kind](n + p + m + 1)

    def __call__(self, kind: int, n: Any, p: Any, m: Any) -> np.ndarray:
        n, p = np.atleast_1d(n, p)
        return reducible(self._grid.arrays, self._rest, kind, n, p, m) + self._ridges(kind, n, p, m)
