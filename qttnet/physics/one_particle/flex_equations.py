"""The equations of FLEX: from Σ and μ to G and χ₀, and from those to the next Σ."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit

import qttnet as qt
from qttnet import QTT, Axis, Layout, QTTError
from qttnet.physics.models.tight_binding import TightBinding
from qttnet.physics.one_particle.diagrams import Diagrams, split_axes
from qttnet.physics.one_particle.flex_state import working_layout
from qttnet.toolkit import MAX_BITS

_SMALLEST_STIFFNESS = 1e-3
_SAMPLE_BITS = 18


@dataclass(frozen=True)
class Iterate:
    """An input of the loop, and what follows from it before U enters. G is regular + 1/(iν).

    ``rest`` is the sampled factor of ``regular``, and a guess for the next one.
    """

    sigma: QTT
    mu: float
    rest: QTT
    regular: QTT
    in_time: QTT
    chi: QTT
    chi_peak: float
    mu_change: float
    mu_misfit: float


def _envelope(nu: Axis) -> QTT:
    """1/|ν| up to a factor of two. Constant on each octave, it has the bond 3 in place of 14."""
    # The states: still in the innermost octave of negative or of positive ν, or past it.
    core = np.zeros((3, 2, 3))
    core[0, 1, 0] = core[1, 0, 1] = 2
    core[0, 0, 2] = core[1, 1, 2] = core[2, :, 2] = 1
    cores = [np.eye(2, 3)[None] * (4 / (nu.step * nu.size)), *[core] * (nu.bits - 1)]
    return qt.from_cores([*cores[:-1], cores[-1].sum(2, keepdims=True)], nu)


class Problem:
    def __init__(
        self, model: TightBinding, layout: Layout, U: float, filling: float, tol: float
    ) -> None:
        self.momenta, given = split_axes("layout", layout)
        self.filling, self.tol = filling, tol
        self.beta = 2 * math.pi / given.step
        self.zone = math.prod(axis.size for axis in self.momenta)
        eps = model.dispersion(Layout.serial(*self.momenta))
        if not model._is_real:
            raise QTTError(f"model={model!r} must have one orbital and a real dispersion")
        self.centre = float(eps.sum()) / self.zone
        self.width = qt.max_abs(eps - self.centre) + abs(U) + given.step
        self.free_mu, compressibility = self._free_gas(model)
        # Few carriers, or a gap, magnify errors in the filling on their way into Σ and μ.
        self.carriers = min(4 * filling, 4 * (2 - filling), 1.0)
        stiffness = compressibility * self.width / self.carriers
        self.gapped = stiffness < _SMALLEST_STIFFNESS
        self.stiffness = min(max(stiffness, _SMALLEST_STIFFNESS), 1.0)
        self.share = self.carriers * self.stiffness
        # The error is of second order in the step of τ, whatever box the results are wanted on.
        bits = math.ceil(math.log2(self.beta * self.width / (2 * math.sqrt(tol * self.share))))
        self.nu = Axis.matsubara(
            given.name,
            min(max(bits, (given.size - 1).bit_length()), MAX_BITS),
            self.beta,
            "fermion",
        )
        self.working = working_layout(self.momenta, self.nu)
        self.eps = eps.relayout(self.working.without(given.name))
        self.frequency = qt.coordinate(self.nu)
        self.free, self.envelope = -1j / self.frequency, _envelope(self.nu)

    def _free_gas(self, model: TightBinding) -> tuple[float, float]:
        """μ and dn/dμ without interaction, from a bounded sample of the zone."""
        most = 2 ** (_SAMPLE_BITS // len(self.momenta))
        ks = (
            k.coordinate(np.linspace(0, k.size, min(most, k.size), False).astype(np.int64))
            for k in self.momenta
        )
        eps, reach = model(*np.meshgrid(*ks)), self.width + 750 / self.beta
        mu = brentq(
            lambda mu: 2 * expit(self.beta * (mu - eps)).mean() - self.filling,
            self.centre - reach,
            self.centre + reach,
        )
        occupied = expit(self.beta * (mu - eps))
        return mu, 2 * self.beta * float((occupied * (1 - occupied)).mean())

    def iterate(self, sigma: QTT, mu: float, accuracy: float, guess: QTT | None) -> Iterate:
        def beyond_tail(*values: np.ndarray) -> np.ndarray:
            sigma, eps, nu, envelope = values
            return (eps + sigma - mu) / (1j * nu + mu - eps - sigma) / (1j * nu * envelope)

        # Learned as about iν G − 1, G keeps its accuracy at high frequencies, whose errors add up.
        operands = sigma, self.eps, self.frequency, self.envelope
        diagrams, free = self.diagrams(accuracy), self.free
        rest = qt.map(beyond_tail, *operands, tol=8 * accuracy, guess=guess, thorough=False)
        regular = qt.multiply(rest, self.envelope, cutoff=diagrams.cutoff)
        in_time = diagrams.to_real_space(regular, tail=0.0, plus=-0.5)
        chi = diagrams.bubble(in_time)
        local = rest.sum(*(axis.name for axis in self.momenta)) / self.zone
        # T Σ 1/ν² over the frequencies beyond the box.
        beyond = self.beta / (math.pi**2 * self.nu.size)
        inside = float(qt.einsum("n, n ->", local, self.envelope).real) / self.beta
        lacking = self.filling - 1 - 2 * (inside + (mu - self.centre) * beyond)
        # dn/dμ = −2 (T/N) Σ G², where the 1/(iν) alone gives β/2.
        names, nu = " ".join(regular.layout.names), self.nu.name
        squares = qt.einsum(f"{names}, {names} ->", regular, regular)
        squares += 2 * qt.einsum(f"{names}, {nu} ->", regular, free)
        slope = self.beta / 2 - 2 * float(squares.real) / self.beta / self.zone
        step = lacking / max(slope, self.share / self.width)
        peak = qt.max_abs(chi.slice(**{self.nu.name: self.nu.size // 2}))
        step = min(max(step, -self.width / 8), self.width / 8)
        misfit = max(abs(lacking) / self.share, abs(step) / self.width * 8)
        return Iterate(sigma, mu, rest, regular, in_time, chi, peak, step, misfit)

    def _level_shift(self, sigma: QTT) -> float:
        return float(sigma.slice(**{self.nu.name: self.nu.size // 2}).sum().real) / self.zone

    def scaled(self, mu: float, sigma: QTT) -> float:
        """μ as a number near 1. Counted from the bands' mean shift, it hardly depends on Σ."""
        return 1 + (mu - self._level_shift(sigma) - self.free_mu) / self.width

    def mu_of(self, scaled: float, sigma: QTT) -> float:
        return self.free_mu + self._level_shift(sigma) + (scaled - 1) * self.width

    def diagrams(self, accuracy: float) -> Diagrams:
        return Diagrams(self.momenta, self.nu, accuracy**2, hermitian=True)

    def self_energy(
        self, x: Iterate, U: float, accuracy: float, guess: QTT | None
    ) -> tuple[QTT, QTT]:
        """Σ, and the interaction V that gave it."""

        def of_chi(chi: np.ndarray) -> np.ndarray:
            return U * U * (1.5 * chi / (1 - U * chi) + 0.5 * chi / (1 + U * chi) - chi)

        interaction = qt.map(of_chi, x.chi, tol=accuracy, guess=guess, thorough=False)
        return self.diagrams(accuracy).self_energy(x.in_time, interaction), interaction

    def taken_over(self, sigma: QTT) -> QTT:
        """Σ by Matsubara index, so that a warmer solution will do, and zero beyond its box."""
        *momenta, nu = sigma.layout.axes
        if momenta != self.momenta:
            raise QTTError(f"guess has the momenta {momenta}, but needs {self.momenta}")
        here = Axis.matsubara(self.nu.name, None, self.beta, "fermion", size=nu.size)
        sigma = sigma.with_axes({nu.name: here})
        return qt.substitute(
            sigma, {}, layout=self.working, cutoff=max(self.tol * self.share / 100, 1e-14) ** 2
        )
