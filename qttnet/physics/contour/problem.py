"""A Dyson equation as formulas, with its scales and its equilibrium."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

import qttnet as qt
from qttnet import QTTError, Solution
from qttnet.physics.contour.drives import probed, summary
from qttnet.physics.contour.formulas import BEFORE, Formula, Times, Unknown
from qttnet.physics.contour.imaginary import ImaginaryBranch
from qttnet.physics.contour.levels import Level, hermitian, largest_energy
from qttnet.physics.contour.matrices import adjoint, along
from qttnet.physics.flat_states import as_floats, as_train

_MAX_ITERATIONS, _PLAIN_ITERATIONS = 300, 40
# The share of each new iterate, and the change at which Anderson mixing takes over.
_APPROACHES = (0.5, 1e-2), (0.15, 1e-4)
# The basis reaches so many times the largest energy, since Σ is wider than G.
_MARGIN = 4
# Drives are probed on so many numbers at once.
_CHUNK = 2**18


@dataclass(frozen=True, eq=False)
class Problem:
    """``self_energy`` is written in ``unknown``, if it depends on G."""

    level: Level
    unknown: Unknown
    self_energy: Formula
    mean_field: Callable[[Any, float], Any] | None

    @cached_property
    def is_linear(self) -> bool:
        return self.mean_field is None and self.unknown not in self.self_energy.parts()

    def field(self, density: np.ndarray, times: np.ndarray) -> np.ndarray | float:
        """The mean field for density matrices [*momenta, time, a, b]."""
        if self.mean_field is None:
            return 0.0
        space, found = self.level.space, np.empty_like(density)
        density = (density + adjoint(density)) / 2
        for n, t in enumerate(times):
            rho = density[..., n, :, :] if space.orbitals else density[..., n, 0, 0].real[()]
            value = np.asarray(self.mean_field(rho, t))
            if not space.orbitals:
                value = value[..., None, None]
            elif value.ndim == 0:
                value = value * np.eye(space.orbitals)
            shape = found[..., n, :, :].shape
            if value.dtype.kind not in "iufc" or value.shape not in (shape, shape[-2:]):
                raise QTTError(
                    f"mean_field must give a number or the shape of rho, {np.shape(rho)}"
                    + (", or one matrix for all momenta" if space.orbitals and space.zone else "")
                )
            found[..., n, :, :] = value
        return hermitian("mean_field", found, space)

    def _probe(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        h = self.level.h(times)
        density = np.broadcast_to(self.level.space.generic_density, h.shape)
        return h + self.field(density, times), probed(self.self_energy, times)

    @cached_property
    def energy(self) -> float:
        """A first idea of the largest energy in G."""
        h, sigma = self._probe(np.linspace(0, self.level.space.t.stop, 129, endpoint=False))
        if not np.isfinite(sigma).all():
            raise QTTError("self_energy has values that are not finite")
        found = largest_energy(h) + 2 * math.sqrt(largest_energy(sigma))
        return max(found, 1 / self.level.space.t.stop)

    def signal(self, times: np.ndarray) -> np.ndarray:
        """All that the equation holds of time, apart from G."""
        found = []
        for part in np.array_split(
            times, min(len(times), 1 + len(times) * self.level.space.width // _CHUNK)
        ):
            # A probe compares each time with the first.
            h, sigma = self._probe(np.append(times[0], part))
            found.append(np.concatenate([summary(h), summary(sigma) / self.energy], 1)[1:])
        return np.concatenate(found)

    def response(self) -> np.ndarray:
        """Σ of a made-up G at a few times. Unlike the signal, it tells fixed baths apart."""
        space, rng = self.level.space, np.random.default_rng(0)
        t, tau = (x.stop * np.sort(rng.uniform(size=7)) for x in (space.t, space.tau))
        shape, found = (2, *space.zone, 7, 7, space.dimension, space.dimension, 2), []
        for times in (Times("real", t, t), Times("mixed", t, tau)):
            times.known[self.unknown] = rng.uniform(-0.5, 0.5, shape).view(complex)[..., 0]
            found.append(summary(self.self_energy(times)) / self.energy)
        return np.concatenate(found)

    def _on_branch(
        self, branch: ImaginaryBranch, tau: np.ndarray
    ) -> Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]:
        """From G on the nodes to h with its mean field, and Σ at ``tau``."""
        before, sides = np.array([BEFORE]), [branch.at(x) for x in (tau, branch.beta - tau)]
        bare, end = self.level.h(before), branch.at(np.array([branch.beta]))

        def terms(green: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            times = Times.imaginary(tau)
            values = np.stack([along(x, green) for x in sides])
            times.known[self.unknown] = 1j * values[..., None, :, :, :]
            sigma = -1j * self.self_energy(times)[0, ..., 0, :, :, :]
            return bare + self.field(-along(end, green), before), sigma

        return terms

    def iterated(self, branch: ImaginaryBranch, start: np.ndarray, rtol: float) -> Solution:
        terms = self._on_branch(branch, branch.nodes)
        if self.is_linear:
            return Solution(branch.dyson(*terms(start)), 0.0, 1)

        def as_array(f: qt.QTT) -> np.ndarray:
            return as_floats(f).view(complex).reshape(start.shape)

        def step(f: qt.QTT) -> qt.QTT:
            return as_train(branch.dyson(*terms(as_array(f))))

        # At low frequencies the equation has roots of the wrong sign, on which Anderson mixing may
        # land. Plain mixing keeps the sign, so it goes first until the right root is near.
        near, count = start, 0
        for mixing, closeness in _APPROACHES:
            for _ in range(round(_PLAIN_ITERATIONS / mixing)):
                new, count = branch.dyson(*terms(near)), count + 1
                if not branch.distance(new, near) > closeness:
                    break
                near = near + mixing * (new - near)
            try:
                found = qt.fixed_point(step, as_train(near), rtol, _MAX_ITERATIONS, mixing=0.5)
            except qt.ConvergenceError as error:
                found = error.solution
            green, count = as_array(found.value), count + found.iterations
            if found.residual <= rtol and (branch.is_causal(green) or not branch.is_causal(near)):
                return Solution(green, found.residual, count)
        return Solution(near, max(branch.distance(new, near), found.residual, 2 * rtol), count)

    def equilibrium(
        self, guess: Callable[[np.ndarray], np.ndarray], rtol: float
    ) -> tuple[ImaginaryBranch, Solution, float]:
        """G^M, and the share of Σ that its basis misses. That is widened as long as it helps."""
        baths = (x.energy for x in self.self_energy.parts() if isinstance(x, Level))
        w_max = max([_MARGIN * max(self.energy, self.level.energy), *(1.1 * x for x in baths)])
        beta = self.level.space.tau.stop
        tried: list[tuple[ImaginaryBranch, Solution, float]] = []
        for _ in range(12):
            branch = ImaginaryBranch(beta, w_max)
            found = self.iterated(branch, guess(branch.nodes), rtol)
            if not found.residual <= rtol:
                return tried[0] if tried else (branch, found, 0.0)
            between = np.append(0, (branch.nodes[1:] + branch.nodes[:-1]) / 2)
            tau = np.concatenate([branch.nodes, between, [beta]])
            h, sigma = self._on_branch(branch, tau)(found.value)
            missed = abs(along(branch.at(tau), sigma[..., : len(branch.nodes), :, :]) - sigma).max()
            reach = largest_energy(h) + 2 * math.sqrt(largest_energy(sigma))
            if 2 * reach <= w_max:
                tried.append((branch, found, missed / (abs(sigma).max() or 1.0)))
                tried.sort(key=lambda x: x[2])
                stalled = len(tried) > 2 and tried[0][0] is not branch and tried[0][2] < 1e-3
                if tried[0][2] <= max(10 * rtol, 1e-8) or stalled:
                    return tried[0]
            w_max = max(3 * w_max, _MARGIN * reach)
        raise QTTError(
            "self_energy is no sum of exponentials in τ, as a function with a spectrum must be"
        )
