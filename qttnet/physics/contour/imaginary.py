"""The imaginary branch, on the nodes of a discrete Lehmann representation."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from qttnet import Axis
from qttnet.physics.contour.matrices import adjoint, along, joined
from qttnet.physics.contour.panels import Panels

_TOL = 1e-11
_FREQUENCIES_PER_OCTAVE = 5


class ImaginaryBranch:
    """For functions whose spectra lie within ±``w_max``."""

    def __init__(self, beta: float, w_max: float) -> None:
        self.beta, self.w_max = beta, w_max
        self._basis = basis = Axis.dlr("nu", beta, max(w_max, 4 / beta), "fermion", _TOL).basis
        self.nodes, top = np.array(basis.times), 4 * max(beta * w_max, 16)
        # With more frequencies than nodes, the fit is well conditioned at any β.
        count = round(_FREQUENCIES_PER_OCTAVE * math.log2(top))
        odd = 2 * np.unique(np.geomspace(1, top, count).astype(np.int64)) - 1
        self.frequencies = np.pi / beta * np.append(-odd[::-1], odd)
        self.to_frequencies = basis.from_times(basis.in_frequency(self.frequencies, "fermion"))
        weights = abs(self.frequencies)
        self.to_times = np.linalg.pinv(weights[:, None] * self.to_frequencies, 1e-9) * weights
        self.mirror = self.at(beta - self.nodes)

    def at(self, tau: np.ndarray) -> np.ndarray:
        """[point, node], which interpolates."""
        return self._basis.from_times(self._basis.in_time(tau))

    @cached_property
    def panels(self) -> Panels:
        """They shrink towards both ends, where the fastest exponentials live."""
        levels = math.ceil(math.log2(max(self.beta * self.w_max / 4, 2)))
        half = np.append(0, 0.5 ** np.arange(levels, 0, -1))
        return Panels.uniform(self.beta * np.append(half, 1 - half[-2::-1]), 18)

    @cached_property
    def crossed_overlap(self) -> np.ndarray:
        """∫ F(τ) G(β − τ) dτ is F @ this @ G."""
        tau = self.panels.nodes
        return self.at(tau).T * self.panels.weights @ self.at(self.beta - tau)

    def dyson(self, h: np.ndarray, self_energy: np.ndarray) -> np.ndarray:
        """G(τ) for h […, 1, a, b] and Σ(τ)."""
        free = 1j * self.frequencies[:, None, None] * np.eye(h.shape[-1]) - h
        green = along(self.to_times, np.linalg.inv(free - along(self.to_frequencies, self_energy)))
        return (green + adjoint(green)) / 2

    def is_causal(self, green: np.ndarray) -> bool:
        """Whether Im G(iν) ≤ 0 for ν > 0, as for any function whose spectrum is positive."""
        values = along(self.to_frequencies[self.frequencies > 0], green)
        worst = np.linalg.eigvalsh((values - adjoint(values)) / 2j).max()
        return bool(worst <= 1e-3 / self.w_max)

    def distance(self, first: np.ndarray, second: np.ndarray) -> float:
        """The largest relative one at any frequency. In τ, the lowest count only as 1/β."""
        a, b = (along(self.to_frequencies, x) for x in (first, second))
        return float((abs(a - b).max((-1, -2)) / (abs(a).max((-1, -2)) + 1 / self.w_max)).max())

    def kernel(self, green: np.ndarray) -> np.ndarray:
        """∫ F(σ) G(σ − τ) dσ is F @ this. In frequencies it is F(iν) G(−iν)."""
        mirrored = adjoint(along(self.to_frequencies, green))[..., None, :, :, :]
        return joined(along(self.to_times, self.to_frequencies.T[:, :, None, None] * mirrored))
