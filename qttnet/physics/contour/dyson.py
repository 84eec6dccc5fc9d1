"""The Dyson equation on the contour: its arguments, and the choice of a solver."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any
from zipfile import BadZipFile

import numpy as np

from qttnet import QTT, QTTError, Solution
from qttnet.physics.contour import in_trains
from qttnet.physics.contour.collocation import Solved
from qttnet.physics.contour.drives import probed
from qttnet.physics.contour.formulas import Formula, Times, Unknown
from qttnet.physics.contour.function import ContourFunction
from qttnet.physics.contour.in_trains import Functional, checked
from qttnet.physics.contour.levels import Level
from qttnet.physics.contour.problem import Problem
from qttnet.physics.contour.stepping import Stepper
from qttnet.toolkit import Checkpoint, check_integer, check_real, check_rtol, converged, same_grid

if TYPE_CHECKING:
    from qttnet.support.atomic import FilePath

# For a fixed scalar Σ trains cost the logarithm of t_max, and are faster from so many nodes on.
_MANY_NODES = 4096
# Beyond these, panels would take many minutes.
_TOO_MANY_NODES = 2**17
# The share of rtol that the result's trains may lose.
_TRAINS = 1 / 20
_PROBLEM = "contour_dyson by panels"


def _traced(free: ContourFunction, functional: Functional) -> tuple[Unknown, Formula] | None:
    """Σ as a formula in G, unless the callback looks at G's values or convolves it."""
    unknown = Unknown(free._formula)

    def opened(name: str) -> QTT:
        unknown.was_read = True
        return free._part(name)

    g = ContourFunction._lazy(free._grid, opened, unknown, free.cutoff)
    formula = checked("self_energy(g)", functional(g), free)._formula
    if formula is None or unknown.was_read:
        return None
    foreign = any(isinstance(x, Unknown) and x is not unknown for x in formula.parts())
    return None if foreign else (unknown, formula)


def _as_formula(
    free: ContourFunction, self_energy: ContourFunction | Functional
) -> tuple[Unknown, Formula] | None:
    if isinstance(self_energy, ContourFunction):
        return self_energy._formula and (Unknown(free._formula), self_energy._formula)
    # A callback that remembers its earlier calls, to mix or to ramp, has no one formula.
    if (first := _traced(free, self_energy)) is None or not (second := _traced(free, self_energy)):
        return None
    times = np.linspace(0, free._grid.t.stop, 5, endpoint=False)
    same = np.allclose(probed(first[1], times), probed(second[1], times), 1e-12, 0, equal_nan=True)
    return second if same else None


def _is_in_trains(checkpoint: FilePath | None) -> bool:
    """Whether the folder holds a run of the other solver, as those of earlier releases do."""
    if checkpoint is None or not (path := Path(checkpoint) / "problem.npz").is_file():
        return False
    # Such a run may have stopped before its first record. Checkpoint reports any damage.
    with suppress(OSError, ValueError, EOFError, KeyError, BadZipFile), np.load(path) as record:
        return str(record["problem"]) != _PROBLEM
    return False


def _matsubara_of(g: ContourFunction) -> Callable[[np.ndarray], np.ndarray]:
    space, formula = g._grid, g._formula
    if formula is not None:
        return lambda tau: -1j * formula(Times.imaginary(tau))[0, ..., 0, :, :, :]

    def nearest(tau: np.ndarray) -> np.ndarray:
        indices = np.minimum(np.round(tau / space.tau.step), space.tau.size - 1).astype(np.int64)
        if space.is_scalar:
            return g.matsubara.at(tau=indices)[:, None, None] + 0j
        shape = *space.zone, space.dimension, space.dimension
        return np.stack(
            [g.matsubara.slice(tau=i).to_array().reshape(shape) + 0j for i in indices], -3
        )

    return nearest


def _checked_guess(guess: Any, free: ContourFunction) -> ContourFunction:
    if not isinstance(guess, ContourFunction) or guess._grid.t.bits >= free._grid.t.bits:
        return checked("guess", guess, free)
    own, space = guess._grid, free._grid
    if not math.isclose(own.t.step, space.t.step, rel_tol=1e-12) or not same_grid(
        own.tau, space.tau
    ):
        raise QTTError(
            f"guess is on {own.t!r} and {own.tau!r}, but needs the step {space.t.step:g} and "
            f"the same grid, {space.tau!r}"
        )
    space.require_same("guess", replace(own, t=space.t))
    guess._require_hermitian("guess")
    return guess


def _checked_breakpoints(breakpoints: Any) -> list[float]:
    if np.ndim(breakpoints) != 1:
        raise QTTError(f"breakpoints={breakpoints!r} must be a list of times")
    times = sorted(check_real("each of breakpoints", x) for x in breakpoints)
    if times and times[0] < 0:
        raise QTTError(f"breakpoints has {times[0]:g}, but times start at 0")
    return times


def _suits_trains(stepper: Stepper) -> bool:
    """Whether trains are faster for a fixed Σ, and their trapezoid rule is good enough."""
    problem, rtol, space = stepper.problem, stepper.rtol, stepper.problem.level.space
    if stepper.nodes <= _MANY_NODES:
        return False
    baths = (x.energy for x in problem.self_energy.parts() if isinstance(x, Level))
    energy = max([problem.energy, *baths])
    angle = energy * space.t.step
    if max(angle, energy * space.tau.step) ** 2 > rtol:
        return False
    if stepper.nodes > _TOO_MANY_NODES or angle <= rtol:
        return True
    # A jump makes an error of first order, and the errors of a phase add up.
    drives = stepper.scanner.sampled(0, space.t.stop, 2)[1]
    is_steady = abs(drives - drives[0]).max() <= 1e-12 * energy
    return bool(is_steady and angle**2 * energy * space.t.stop <= 12 * rtol)


def _on_panels(stepper: Stepper, guess: ContourFunction, checkpoint: FilePath | None) -> Solution:
    space, rtol = stepper.problem.level.space, stepper.rtol
    stepper.require_memory()
    sizes = [space.t.stop, space.tau.stop, space.orbitals, *space.zone]
    store = Checkpoint(checkpoint, _PROBLEM, sizes)
    stepper.guess = guess._formula if isinstance(guess._formula, Solved) else None
    green = stepper.start(_matsubara_of(guess), store)
    stepper.run(green, store)
    value = ContourFunction._of_formula(green, max(_TRAINS * rtol, 1e-12) ** 2)
    found = Solution(value, float(stepper.pace.residual), stepper.pace.iterations)
    return converged(
        found, rtol, "contour_dyson", stepper.advice or "rounding errors allow no less"
    )


def contour_dyson(
    free: ContourFunction,
    self_energy: ContourFunction | Functional,
    *,
    rtol: float = 1e-5,
    guess: ContourFunction | None = None,
    max_iterations: int = 100,
    checkpoint: FilePath | None = None,
    mean_field: Callable[[Any, float], Any] | None = None,
    breakpoints: Sequence[float] = (),
) -> Solution:
    """G = G₀ + G₀ ∗ Σ ∗ G. The axes of ``free`` only say where the result is wanted.

    That holds if Σ is made of sums, `weighted`, `second_order_self_energy` and `pointwise`. One
    that convolves or reads trains is solved in trains, to second order in the axes' steps.

    Parameters
    ----------
    free
        G₀, such as `ContourFunction.free`.
    self_energy
        Σ, or a function from G to Σ, which is then iterated to self-consistency. That goes forward
        in time, so Σ(t, t′) must not depend on G at later times than those.
    rtol
        For ``residual``: the largest estimate of G's error on any stretch of time. In trains it is
        the root mean square of G₀ + G₀ ∗ Σ ∗ G − G or of the last change, relative to that of G^R.
    guess
        Where the loop starts, which picks one of several equilibria. It may end earlier than
        ``free``, with the same step and τ.
    max_iterations
        A limit for each stretch of time.
    checkpoint
        A folder in which the loop keeps the times that are done, and from which it resumes.
    mean_field
        ``mean_field(rho, t)`` is added to h. It gets one time, which is negative on the imaginary
        branch, and the density of one spin: [momenta…], followed by [a, b] if there are orbitals.
    breakpoints
        Times at which a drive jumps or has a kink. Others are found, at some cost.

    Returns
    -------
    Solution
        With G as its value.

    Examples
    --------
    >>> t, tau = qt.Axis.real_time("t", 12, 2.0), qt.Axis.imaginary_time("tau", 12, 1.0, "fermion")
    >>> level = qt.physics.ContourFunction.free(t, tau)
    >>> dimer = qt.physics.contour_dyson(level, level.weighted(1.0)).value
    >>> round(float(dimer.retarded(t=1.0, tp=0.0).imag), 4)  # −cos t
    -0.5403
    """
    if not isinstance(free, ContourFunction):
        raise QTTError(f"free is a {type(free).__name__}, but must be a ContourFunction")
    rtol, start = check_rtol(rtol), checked("free", free, free)
    start = start if guess is None else _checked_guess(guess, free)
    check_integer("max_iterations", max_iterations, 1)
    times = _checked_breakpoints(breakpoints)
    if mean_field is not None and not callable(mean_field):
        raise QTTError(
            f"mean_field is a {type(mean_field).__name__}, but must be a function of rho and t"
        )
    if not callable(self_energy) or isinstance(self_energy, QTT):
        self_energy = checked("self_energy", self_energy, free)
    needs_panels = mean_field is not None or not free._grid.is_scalar
    is_fixed = isinstance(self_energy, ContourFunction)
    if is_fixed and not needs_panels and checkpoint is not None:
        raise QTTError("checkpoint is for a self-consistent loop; a fixed self_energy needs none")

    usable = isinstance(free._formula, Level) and (needs_panels or not _is_in_trains(checkpoint))
    if usable and (traced := _as_formula(free, self_energy)):
        problem = Problem(free._formula, *traced, mean_field)
        stepper = Stepper(problem, rtol, max_iterations, times)
        if needs_panels or not is_fixed or times or not _suits_trains(stepper):
            return _on_panels(stepper, start, checkpoint)
    if needs_panels:
        raise QTTError(
            "with momenta, orbitals or a mean_field, free must come from ContourFunction.free, and "
            "self_energy from sums, weighted, second_order_self_energy and pointwise; it may not "
            "convolve, read trains, hold a loaded function, or change from call to call"
        )
    start, covered = (start, 0) if guess is None else in_trains.padded(start, free)
    if isinstance(self_energy, ContourFunction):
        return in_trains.for_fixed_self_energy(free, self_energy, start, rtol)
    return in_trains.self_consistent(
        free, self_energy, start, covered, rtol, max_iterations, checkpoint
    )
