"""The fluctuation-exchange approximation for the one-band Hubbard model (Bickers et al., 1989)."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit

from qttnet.grids.axis import MAX_BITS, Axis
from qttnet.grids.layout import Layout, as_layout
from qttnet.grids.probing import samples_of
from qttnet.kernels.linalg.truncation import Truncation
from qttnet.physics.diagrams import Diagrams, split_axes
from qttnet.physics.flex_state import FlexState, working_layout
from qttnet.physics.mixing import Anderson
from qttnet.physics.tight_binding import TightBinding
from qttnet.support.atomic import FilePath
from qttnet.support.checkpoint import Checkpoint, packed, unpacked
from qttnet.support.errors import (
    ConvergenceError,
    QTTError,
    check_integer,
    check_real,
    warn_accuracy,
)
from qttnet.support.progress import progress
from qttnet.trains.arithmetic import add, max_abs, multiply, norm
from qttnet.trains.constructors import constant
from qttnet.trains.einsum import einsum
from qttnet.trains.qtt import QTT
from qttnet.trains.sampling import from_function
from qttnet.trains.sampling import map as pointwise
from qttnet.trains.solution import Solution, check_rtol, converged
from qttnet.transforms.matsubara import inverse_frequency
from qttnet.transforms.substitute import substitute

_FIRST_GAP = 0.1
_SMALLEST_GAP = 1e-3
_SETTLED = 0.1
_SMALLEST_STIFFNESS = 1e-3
_SAMPLE_BITS = 18


@dataclass(frozen=True)
class _Iterate:
    """An input of the loop, and what follows from it before U enters."""

    sigma: QTT
    mu: float
    green: QTT
    in_time: QTT
    chi: QTT
    chi_peak: float
    mu_change: float
    mu_misfit: float


class _Problem:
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
        self.width = max_abs(eps - self.centre) + abs(U) + given.step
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
            given.name, min(max(bits, given.bits), MAX_BITS), self.beta, "fermion"
        )
        self.working = working_layout(self.momenta, self.nu)
        self.eps = eps.relayout(self.working.without(given.name))
        self.frequency = from_function(lambda nu: nu, self.nu, tol=1e-14)

    def _free_gas(self, model: TightBinding) -> tuple[float, float]:
        """μ and dn/dμ without interaction, from a bounded sample of the zone."""
        most = 2 ** (_SAMPLE_BITS // len(self.momenta))
        ks = (k.coordinate(np.arange(0, k.size, max(k.size // most, 1))) for k in self.momenta)
        eps, reach = model(*np.meshgrid(*ks)), self.width + 750 / self.beta
        mu = brentq(
            lambda mu: 2 * expit(self.beta * (mu - eps)).mean() - self.filling,
            self.centre - reach,
            self.centre + reach,
        )
        occupied = expit(self.beta * (mu - eps))
        return mu, 2 * self.beta * float((occupied * (1 - occupied)).mean())

    def iterate(self, sigma: QTT, mu: float, accuracy: float) -> _Iterate:
        def beyond_tail(sigma: np.ndarray, eps: np.ndarray, nu: np.ndarray) -> np.ndarray:
            return (eps + sigma - mu) / (1j * nu + mu - eps - sigma)

        # Learned as iν G − 1, G keeps its accuracy at high frequencies, whose errors add up.
        rest = pointwise(beyond_tail, sigma, self.eps, self.frequency, tol=3 * accuracy)
        free, diagrams = inverse_frequency(self.nu), self.diagrams(accuracy)
        green = multiply(rest + 1, free, cutoff=diagrams.cutoff)
        in_time = diagrams.to_real_space(green, tail=1.0)
        chi = diagrams.bubble(in_time)
        local = rest.sum(*(axis.name for axis in self.momenta)) / self.zone
        # T Σ 1/ν² over the frequencies beyond the box.
        beyond = self.beta / (math.pi**2 * self.nu.size)
        inside = einsum("n, n ->", local, free).real / self.beta
        lacking = self.filling - 1 - 2 * (inside + (mu - self.centre) * beyond)
        names = " ".join(green.layout.names)
        squares = einsum(f"{names}, {names} ->", green, green).real / self.beta / self.zone
        step = lacking / max(2 * (beyond - squares), self.share / self.width)
        peak = max_abs(chi.slice(**{self.nu.name: self.nu.size // 2}))
        step = min(max(step, -self.width / 8), self.width / 8)
        misfit = max(abs(lacking) / self.share, abs(step) / self.width * 8)
        return _Iterate(sigma, mu, green, in_time, chi, peak, step, misfit)

    def diagrams(self, accuracy: float) -> Diagrams:
        return Diagrams(self.momenta, self.nu, accuracy**2, hermitian=True)

    def self_energy(self, x: _Iterate, U: float, accuracy: float) -> QTT:
        def interaction(chi: np.ndarray) -> np.ndarray:
            return U * U * (1.5 * chi / (1 - U * chi) + 0.5 * chi / (1 + U * chi) - chi)

        return self.diagrams(accuracy).self_energy(
            x.in_time, pointwise(interaction, x.chi, tol=accuracy)
        )

    def taken_over(self, sigma: QTT) -> QTT:
        """Σ by Matsubara index, so that a warmer solution will do, and zero beyond its box."""
        *momenta, nu = sigma.layout.axes
        if momenta != self.momenta:
            raise QTTError(f"guess has the momenta {momenta}, but needs {self.momenta}")
        here = Axis.matsubara(self.nu.name, nu.bits, self.beta, "fermion")
        sigma = QTT._of(sigma._cores(), sigma.layout.replace({nu.name: here}))
        return substitute(
            sigma, {}, layout=self.working, cutoff=max(self.tol * self.share / 100, 1e-14) ** 2
        )


@dataclass(frozen=True)
class _Progress:
    """``gap`` is 1 − |U| max χ₀ at the interaction reached so far, ``strength`` = |U|."""

    sigma: QTT
    mu: float
    strength: float = 0.0
    gap: float = 2 * _FIRST_GAP
    residual: float = 1.0
    iterations: int = 0

    def accuracy(self, tol: float) -> float:
        """Errors in χ₀ grow by 1/gap on their way into V."""
        return max(min(self.residual, 0.03) / 3, tol) * min(self.gap, 0.1) / 2


def _iterated(
    problem: _Problem, U: float, now: _Progress, max_iterations: int, store: Checkpoint
) -> tuple[_Iterate, _Progress]:
    mixer, tol = Anderson(0.5), problem.tol
    for _ in progress(range(max_iterations), "FLEX"):
        accuracy = max(now.accuracy(tol) * problem.share, 1e-13)
        x = problem.iterate(now.sigma, now.mu, accuracy)
        # Where U is too strong for this G, or still to be raised, it may close half of the gap.
        allowed = (1 - now.gap / 2) / x.chi_peak
        strength = now.strength
        if (
            strength > allowed
            or (strength < abs(U) and now.residual * problem.stiffness < _SETTLED)
            or not strength
        ):
            strength = min(abs(U), allowed)
            mixer.forget()
        new = problem.self_energy(x, math.copysign(strength, U), accuracy)
        change = add(new, -x.sigma, cutoff=min(accuracy / max(now.residual, tol), 1e-3) ** 2)
        size = norm(new) or 1.0
        # No change is resolved below the accuracy at which it was found.
        residual = max(
            norm(change) / size / problem.stiffness, x.mu_misfit, accuracy / problem.share
        )
        gap = 1 - strength * x.chi_peak
        now = _Progress(x.sigma, x.mu, strength, gap, residual, now.iterations + 1)
        if (strength == abs(U) and residual <= tol) or gap < _SMALLEST_GAP:
            break
        sigma, mu = mixer.propose(
            x.sigma, change, Truncation(accuracy**2), x.mu, x.mu_change, size * 8 / problem.width
        )
        now = replace(now, sigma=sigma, mu=mu)
        numbers = [mu, strength, gap, residual, now.iterations]
        store.write("iterate", {"numbers": numbers, **packed("sigma", sigma._cores())})
    return x, now


def flex(
    model: TightBinding,
    layout: Layout,
    U: float,
    filling: float,
    tol: float = 1e-4,
    *,
    guess: FlexState | None = None,
    max_iterations: int = 200,
    checkpoint: FilePath | None = None,
) -> Solution:
    """Solve FLEX self-consistently, with every function a train throughout.

        Σ = (T/N) Σ V G,   V = U² (3χ_s/2 + χ_c/2 − χ₀),   χ_s,c = χ₀ / (1 ∓ U χ₀)

    The Hartree term is left out of Σ and μ. ``value`` has ``green``, ``self_energy``,
    ``chi_spin``, ``chi_charge`` and ``mu``; the susceptibilities' frequency is named ``w``.

    Parameters
    ----------
    layout
        One momentum axis per dimension, and a fermionic Matsubara axis, which sets β. Its box
        only crops the results: the loop works on as many frequencies as ``tol`` needs.
        On large grids ``Layout.serial(kx, nu, ky)`` gives by far the smallest trains.
    filling
        Electrons per site, of both spins.
    tol
        For ``residual``, the relative change of Σ in one iteration. All truncations follow it.
    guess
        The ``value`` of an earlier solution on the same momenta, at any U and temperature.
    checkpoint
        A folder in which the loop keeps its last iterate, and from which it resumes.
    """
    if not isinstance(model, TightBinding):
        raise QTTError(f"model is a {type(model).__name__}, but must be a TightBinding")
    if not 0 < check_real("filling", filling) < 2:
        raise QTTError(f"filling={filling!r} must lie between 0 and 2 electrons per site")
    if guess is not None and not isinstance(guess, FlexState):
        raise QTTError(f"guess is a {type(guess).__name__}, but must be a flex solution's value")
    U, tol = check_real("U", U), check_rtol(tol, "tol")
    check_integer("max_iterations", max_iterations, 1)
    problem = _Problem(model, layout := as_layout(layout), U, filling, tol)
    name = f"flex on {problem.momenta}, beta={problem.beta:.12g}, {U=}, {filling=}"
    store = Checkpoint(checkpoint, name, samples_of([problem.eps]))
    if (record := store.read("iterate")) is not None:
        mu, strength, gap, residual, iterations = record["numbers"].tolist()
        cores = unpacked("sigma", record)
        bits = len(cores) - sum(k.bits for k in problem.momenta)
        nu = Axis.matsubara(problem.nu.name, bits, problem.beta, "fermion")
        sigma = problem.taken_over(QTT._of(cores, working_layout(problem.momenta, nu)))
        start = _Progress(sigma, mu, strength, gap, residual, int(iterations))
    elif guess is not None:
        gap = min(1 - abs(guess.U) * max_abs(guess._chi), 2 * _FIRST_GAP)
        start = _Progress(problem.taken_over(guess._sigma), guess.mu, gap=gap, residual=tol)
    else:
        start = _Progress(constant(0j, problem.working), problem.free_mu)
    last, end = _iterated(problem, U, start, max_iterations, store)
    reached = math.copysign(end.strength, U)
    state = FlexState(float(last.mu), reached, last.green, last.sigma, last.chi, layout, tol)
    solution = Solution(state, end.residual, end.iterations)
    if reached != U or (end.gap < _SMALLEST_GAP and end.residual > tol):
        raise ConvergenceError(
            f"flex reached U={reached:.4g} of {U:g} in {end.iterations} iterations. It raises U "
            f"only while |U| max χ₀, now {1 - end.gap:.4f}, stays below the Stoner instability at "
            "1; lower U, or raise the temperature or max_iterations. The error's .solution is the "
            "last iterate",
            solution,
        )
    converged(solution, tol, "flex", "raise max_iterations or tol")
    if problem.gapped:
        warn_accuracy(
            f"filling={filling:g} puts μ in a gap of the bands, where the filling hardly fixes it: "
            f"μ = {last.mu:.4g} is one of many values that give it, and G depends on which",
            math.nan,
        )
    return solution
