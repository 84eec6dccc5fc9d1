"""The imaginary branch, on the nodes of a discrete Lehmann representation."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from qttnet import Axis
from qttnet.physics.contour.matrices import adjoint, along, joined
from qttnet.physics.contour.panels import Panels

_TOL = 1e-11


class ImaginaryBranch:
    """For functions whose spectra lie within ±``w_max``."""

    def __init__(self, beta: float, w_max: float) -> None:
        self.beta, self.w_max = beta, w_max
        self._basis = basis = Axis.dlr("nu", beta, max(w_max, 4 / beta), "fermion", _TOL).basis
        self.nodes, self.frequencies = np.array(basis.times), basis.frequencies("fermion")
        self.to_frequencies = basis.from_times(basis.in_frequency(self.frequencies, "fermion"))
        self.to_times = basis.from_frequencies(basis.in_time(self.nodes), "fermion")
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

    def kernel(self, green: np.ndarray) -> np.ndarray:
        """∫ F(σ) G(σ − τ) dσ is F @ this. In frequencies it is F(iν) G(−iν)."""
        mirrored = adjoint(along(self.to_frequencies, green))[..., None, :, :, :]
        return joined(along(self.to_times, self.to_frequencies.T[:, :, None, None] * mirrored))
