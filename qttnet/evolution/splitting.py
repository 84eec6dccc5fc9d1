"""Steps for an operator that is stiff or driven: Strang's splitting, extrapolated.

Strang's error is even in the step, so runs of 1, 2, … k substeps combine to the order 2k, and
the last two orders estimate the error. No substep goes backwards, which imaginary time needs.
See [Blanes 1999].
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from functools import cache, lru_cache
from typing import Any

import numpy as np

from qttnet.differential.resolvent import resolvent
from qttnet.evolution.polynomial import cutoff_for, taylor_step
from qttnet.functions.algebra import algebra_of
from qttnet.support.errors import ConvergenceError, NotFiniteError, QTTError
from qttnet.trains.stiffness import peak
from qttnet.trains.terms import Terms
from qttnet.verbs import sampling
from qttnet.verbs.arithmetic import combine, distance, multiply, norm
from qttnet.verbs.products import apply

_POLES, _CONTOUR_POLES, _MOST_RUNS = 6, 12, 6
# Above this phase per step, Padé's errors differ so much between the runs that extrapolation would
# amplify noise up to sevenfold. So each step starts with a filter.
_FILTER_EDGE, _FILTER_POLES = 28.0, 12
# Roundings add up over the substeps, and extrapolation magnifies them.
_ROUNDING_SHARE, _SMALLEST_ERROR = 0.02, 2e-12
_PHASE_ROUNDING = 1e-14
_DEEPEST, _WINDOW = 40, 120
# A step looks at H this far inside its ends, so that H may jump at a listed time.
_INSIDE = 1e-12


@cache
def _partial_fractions() -> tuple[np.ndarray, np.ndarray]:
    """Poles and residues of Padé's approximant to exp(z) that falls as 1/z, and so damps noise."""

    def polynomial(degree: int) -> np.ndarray:
        return np.array(
            [math.comb(degree, j) / math.perm(2 * _POLES - 1, j) for j in range(degree, -1, -1)]
        )

    poles = -np.roots(polynomial(_POLES))
    slopes = -np.polyval(np.polyder(polynomial(_POLES)), -poles)
    residues = np.polyval(polynomial(_POLES - 1), poles) / slopes
    return poles, residues / -(residues / poles).sum()


@cache
def _contour() -> tuple[np.ndarray, np.ndarray]:
    """Poles and residues of a sum whose real part is exp(z) to 1e-13 for all z ≤ 0.

    Talbot's contour, after [Trefethen 2006].
    """
    angles = np.pi * (np.arange(_CONTOUR_POLES) + 0.5) / _CONTOUR_POLES
    scale, turn, count = 0.5017, 0.6407 * angles, 2 * _CONTOUR_POLES
    poles = count * (scale * angles / np.tan(turn) - 0.6122 + 0.2645j * angles)
    slopes = count * (scale * (1 / np.tan(turn) - turn / np.sin(turn) ** 2) + 0.2645j)
    return poles, 1j * np.exp(poles) * slopes / _CONTOUR_POLES


def _extrapolation(runs: int) -> list[float]:
    counts = range(1, runs + 1)
    return [math.prod(n * n / (n * n - m * m) for m in counts if m != n) for n in counts]


class Splitting:
    """Solves df/dt = rate H(t) f, with an error of ``tol`` over the time ``span``."""

    def __init__(
        self,
        terms_at: Callable[[float], Terms],
        layout: Any,
        rate: complex,
        tol: float,
        span: float,
        driven: bool,
        most_steps: float,
    ) -> None:
        self._terms_at, self._layout, self._rate = terms_at, layout, rate
        self._tol, self._span, self._driven, self._most_steps = tol, span, driven, most_steps
        self._step, self._damped = span / 8, 0.0
        self._factor_cutoff = max((1e-5 * tol) ** 2, 1e-28)
        # Small steps are then a passing need: at a jump of H, or until diffusion has smoothed f.
        self._transient = driven or rate.imag == 0
        self._kinetic = lru_cache(64)(self._kinetic_factor)
        self._filter = lru_cache(16)(self._filter_factor)
        self._potential = lru_cache(32)(self._potential_factor)
        self.error = 0.0

    def _kinetic_factor(self, key: tuple[str, str], weight: complex) -> Any:
        """exp(weight × second difference), as a sum of exact resolvents."""
        if weight.real < 0:
            raise QTTError(
                "this evolution runs diffusion backwards, which is unbounded; use a positive "
                "imaginary time, and a negative multiple of the Laplacian"
            )
        # Diffusion must be right for the fastest waves too, as it may start from a jump.
        poles, residues = _partial_fractions() if weight.imag else _contour()
        factor = self._rational(key, poles / weight, -residues / weight)
        if weight.imag:
            return factor
        return combine([0.5, 0.5], [factor, factor.conj()], cutoff=self._factor_cutoff)

    def _filter_factor(self, key: tuple[str, str], step: float) -> Any:
        """Butterworth's 1 / (1 + (λ/edge)^n), where −λ is the second difference."""
        angles = np.pi * (2 * np.arange(_FILTER_POLES) + 1) / _FILTER_POLES
        shifts = _FILTER_EDGE / step * np.exp(1j * angles)
        return self._rational(key, shifts, shifts / _FILTER_POLES)

    def _rational(self, key: tuple[str, str], shifts: np.ndarray, weights: np.ndarray) -> Any:
        """Σ weight / (shift − second difference)."""
        parts = [resolvent({key: -1.0}, x, self._layout, 1e-14).operator for x in shifts.tolist()]
        # A checked sum would complain that it loses the far poles, which are meant to be faint.
        total = algebra_of(*parts).stacked(parts[0], list(zip(weights.tolist(), parts)))  # type: ignore[attr-defined]
        return combine([1.0], [total], cutoff=self._factor_cutoff)

    def _potential_factor(self, time: float, weight: complex, tol: float) -> Any:
        potential: Any = self._terms_at(time).potential
        if not weight.real:
            # A huge phase is rounded, and learning below that noise would never end.
            tol = max(tol, min(_PHASE_ROUNDING * abs(weight) * peak(potential), self._tol))
        with np.errstate(over="ignore", invalid="ignore"):
            return sampling.map(lambda x: np.exp(weight * x), potential, tol=tol, thorough=False)

    def _drift(self, weights: dict[Any, complex], f: Any, error: float) -> Any:
        for key, weight in weights.items():
            if weight:
                # Equal steps differ in their last digits, and should share a factor.
                rounded = complex(float(f"{weight.real:.13e}"), float(f"{weight.imag:.13e}"))
                f = apply(self._kinetic(key, rounded), f, cutoff=cutoff_for(f, error))
        return f

    def _kick(self, time: float, step: float, f: Any, error: float) -> Any:
        terms, weight = self._terms_at(time), self._rate * float(f"{step:.13e}")
        if terms.rest is not None:
            return taylor_step(terms.bounded(), weight, f, error)
        if terms.potential is not None:
            tol = max(10.0 ** math.floor(math.log10(error)), 1e-13)
            factor = self._potential(time if self._driven else 0.0, weight, tol)
            f = multiply(f, factor, cutoff=cutoff_for(f, error))
        return f * np.exp(weight * terms.shift).item() if terms.shift else f

    def _stiff_weights(self, times: list[float], step: float) -> dict[Any, complex]:
        weights: dict[Any, complex] = {}
        for time in times:
            for key, value in self._terms_at(time).stiff.items():
                weights[key] = weights.get(key, 0j) + self._rate * step * value / len(times)
        return weights

    def _strang(self, start: float, step: float, count: int, f: Any, error: float) -> Any:
        inside = max(_INSIDE, 4 * math.ulp(start + step) / abs(step))
        times = [start + step * min(max(n / count, inside), 1 - inside) for n in range(count + 1)]
        for n, time in enumerate(times):
            if n:
                f = self._drift(self._stiff_weights(times[n - 1 : n + 1], step / count), f, error)
            f = self._kick(time, step / count / (1 if 0 < n < count else 2), f, error)
        return f

    def _filtered(self, time: float, step: float, f: Any, error: float) -> Any:
        """Without the waves that are too fast for this step."""
        for key, weight in self._stiff_weights([time + step / 2], step).items():
            if weight.imag:
                low_pass = self._filter(key, float(f"{abs(weight.imag):.13e}"))
                f = apply(low_pass, f, cutoff=cutoff_for(f, error))
        return f

    def _attempt(self, time: float, step: float, f: Any) -> tuple[Any, int] | None:
        """The state one step later and the number of runs, or None if the step is too long."""
        share = abs(step) / self._span
        # Across a jump of H the error is only linear in the step.
        jump = self._tol / 100 if self._transient and share < 1e-5 else 0.0
        allowed = max(0.7 * self._tol * share, jump, _SMALLEST_ERROR)
        rounding, runs, before = _ROUNDING_SHARE * allowed, [], math.inf
        smooth = self._filtered(time, step, f, rounding)
        damped = 0.0 if smooth is f else distance(f, smooth)
        if damped > self._tol / 4 - self._damped + allowed:
            return None
        for count in range(1, _MOST_RUNS + 1):
            try:
                runs.append(self._strang(time, step, count, smooth, rounding))
            except NotFiniteError:
                if self._rate.real == 0:
                    raise
                return None
            if count == 1:
                best = runs[0]
                continue
            lower, best = best, combine(_extrapolation(count), runs, cutoff=cutoff_for(f, rounding))
            size = norm(best)
            error = distance(best, lower) / size if size else math.inf
            if error <= allowed and count > 2:
                self.error += error
                self._damped += max(damped - allowed, 0.0)
                return best, count
            if count > 2 and error * (error / before / 2) ** (_MOST_RUNS - count) > allowed:
                return None
            before = max(error, 1e-300)
        return None

    def steps(self, start: float, stop: float, f: Any) -> Iterator[tuple[float, Any, float]]:
        """From a state of norm 1: each step's length, state of norm 1, and log of its growth.

        Steps are the interval over powers of two, so that their factors are used again.
        """
        length = stop - start
        depth = max(0, math.ceil(math.log2(abs(length) / self._step) - 1e-9))
        done, attempts, mark, patience, easy = 0, 0, 0.0, 1, 0
        while done < 2**depth:
            step, attempts = length / 2**depth, attempts + 1
            needed = 0.0 if self._transient or abs(step) == abs(length) else self._span / abs(step)
            if attempts % _WINDOW == 0:
                needed, mark = _WINDOW / max(done / 2**depth - mark, 1e-12), done / 2**depth
            if needed > self._most_steps or depth > _DEEPEST:
                raise ConvergenceError(
                    f"tol={self._tol:.1g} needs over {self._most_steps:.0f} steps, at "
                    f"t={start + done * step:.6g}: f or the potential is rough, or f does not fit "
                    "the walls; raise tol, learn f with a smaller one, or use fewer bits"
                )
            if (found := self._attempt(start + done * step, step, f)) is None:
                depth, done, easy = depth + 1, 2 * done, 0
                patience = 1 if self._transient else min(2 * patience, 8)
                continue
            size = norm(found[0])
            f, done = found[0] / size, done + 1
            yield abs(step), f, math.log(size)
            easy = easy + 1 if found[1] <= _MOST_RUNS - 2 else 0
            if easy >= patience and done % 2 == 0:
                depth, done, easy = depth - 1, done // 2, 0
        self._step = max(abs(length) / 2**depth, self._step if depth == 0 else 0.0)
