"""The fluctuation-exchange approximation for Hubbard models [Bickers 1989]."""

# FlexState keeps its working data from users, but not from the solvers.
# ruff: noqa: SLF001

from __future__ import annotations

import math
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

import qttnet as qt
from qttnet import QTT, Axis, ConvergenceError, Layout, QTTError, Solution
from qttnet.physics.models.tight_binding import TightBinding
from qttnet.physics.one_particle.flex_dense import along
from qttnet.physics.one_particle.flex_loop import (
    RECORD,
    SMALLEST_GAP,
    Loop,
    Progress,
    first_sizes,
    fits_densely,
)
from qttnet.physics.one_particle.flex_orbitals import dense_zone
from qttnet.physics.one_particle.flex_problem import Problem, Sizes, posed, working_layout
from qttnet.physics.one_particle.flex_state import FlexState, sampled, with_orbitals
from qttnet.physics.one_particle.flex_trains import TrainZone
from qttnet.toolkit import (
    Checkpoint,
    as_layout,
    check_integer,
    check_rtol,
    converged,
    orbital_names,
    require_memory,
    samples_of,
    unpacked,
    warn_accuracy,
)

if TYPE_CHECKING:
    from qttnet.support.atomic import FilePath

# How many arrays of the size of χ₀, and of G, a dense zone holds at once.
_BUBBLES, _GREENS = 5, 20

# The first zone, Σ's rows on it, the sizes of the last dense zone, and the numbers.
_Start = tuple[Any, Any, Sizes, Progress]


def _checkpoint(path: FilePath | None, problem: Problem, U: Any, layout: Layout) -> Checkpoint:
    if path is None:
        return Checkpoint(None, "flex")
    nu, filling = problem.nu, problem.filling
    zone = working_layout(problem.momenta, nu).without(nu.name)
    zone = with_orbitals([layout[name] for name in orbital_names(layout)], zone)
    eps = problem.model.dispersion(Layout.serial(*zone.axes)).relayout(zone)
    samples = samples_of([eps])
    if not isinstance(U, float):
        U, samples = "tensors", np.concatenate([samples, *U], axis=None)
    name = f"flex on {problem.momenta}, beta={nu.beta:.12g}, {U=}, {filling=}"
    return Checkpoint(path, name, samples)


def _from_box(problem: Problem, sigma: QTT, sizes: Sizes) -> np.ndarray:
    """The rows of a Σ on a Matsubara box, beyond which it falls like 1/ν."""
    box = sigma.layout.axes[-1]
    # A coarse basis does not magnify the errors of the box.
    nu = Axis.dlr(box.name, box.beta or 0.0, problem.w_max, "fermion", 1e-5)
    wanted = np.array(nu.basis.fermions)
    held = wanted.clip(-(box.size // 2), (box.size - 1) // 2)
    matrix = problem.nodes.rows_from(nu) * (2 * held + 1) / (2 * wanted + 1)
    return along(matrix, sampled(sigma, sizes, held + box.size // 2))


def _dense_sizes(problem: Problem, coarse: Sizes = ()) -> Sizes:
    return problem.sizes if fits_densely(problem, problem.sizes) else coarse or first_sizes(problem)


def _from_guess(problem: Problem, guess: FlexState) -> _Start:
    old, sizes = guess._problem, _dense_sizes(problem, guess._coarse)
    momenta = list(guess._sigma.layout.axes[:-1]) if old is None else old.momenta
    if momenta != problem.momenta:
        raise QTTError(f"guess has the momenta {momenta}, but needs {problem.momenta}")
    if (count := old.model.orbitals if old else 1) != problem.model.orbitals:
        raise QTTError(f"guess has {count} orbitals, but the model has {problem.model.orbitals}")
    if old is None:
        rows = _from_box(problem, guess._sigma, sizes)
    else:
        rows = along(problem.nodes.rows_from(old.nu), sampled(guess._sigma, sizes))
    return dense_zone(problem, sizes), rows, sizes, Progress(guess.mu, 1.0, 1 - guess.stoner)


def _resumed(problem: Problem, store: Checkpoint) -> _Start | None:
    name, beta = problem.nu.name, problem.nu.basis.beta
    if (record := store.read(RECORD)) is not None:
        mu, strength, gap, iterations = record["numbers"].tolist()
        w_max, tol = record["basis"].tolist()
        nu, sizes = Axis.dlr(name, beta, w_max, "fermion", tol), tuple(record["coarse"].tolist())
        matrix, numbers = problem.nodes.rows_from(nu), Progress(mu, strength, gap, int(iterations))
        if "sigma" in record:
            return dense_zone(problem, sizes), along(matrix, record["sigma"]), sizes, numbers
        zone = TrainZone(problem)
        sigma = qt.from_cores(unpacked("sigma", record), zone.layout(nu.size))
        return zone, zone.along(matrix, sigma), sizes, numbers
    if (record := store.read("iterate")) is None:
        return None
    mu, strength, gap, _, iterations = record["numbers"].tolist()
    cores, sizes = unpacked("sigma", record), _dense_sizes(problem)
    box = Axis.matsubara(name, len(cores) - sum(k.bits for k in problem.momenta), beta, "fermion")
    rows = _from_box(problem, qt.from_cores(cores, working_layout(problem.momenta, box)), sizes)
    numbers = Progress(mu, strength / (abs(problem.spin.item()) or 1.0), gap, int(iterations))
    return dense_zone(problem, sizes), rows, sizes, numbers


def _require_room(problem: Problem) -> None:
    if fits_densely(problem, problem.sizes):
        count, entries = problem.model.orbitals, problem.nu.size * math.prod(problem.sizes)
        require_memory(
            16 * entries * count**2 * (_BUBBLES * count**2 + _GREENS // (1 + (count == 1))),
            f"flex with {count} orbitals, which is dense on its {problem.sizes} momenta,",
            "use a smaller zone, and qt.resample on the results",
        )


def _warn(problem: Problem, state: FlexState) -> None:
    if problem.is_gapped:
        warn_accuracy(
            f"filling={problem.filling:g} puts μ in a gap of the bands, where the filling hardly "
            f"fixes it: μ = {state.mu:.4g} is one of many values that give it, and G depends on "
            "which",
            math.nan,
        )
    basis = problem.nu.basis
    if basis.w_max < problem.w_max or basis.tol > problem.tol / 100:
        # A basis of the caller's is judged against the one that flex would pick.
        green = sampled(state._green, first_sizes(problem))
        misfit = float(abs(along(basis.misfit("fermion"), green)).max() / abs(green).max())
        if max(misfit, 10 * basis.tol) > problem.tol / 10:
            warn_accuracy(
                f"{problem.nu!r} does not hold the spectra to tol={problem.tol:g}; give it "
                f"w_max={problem.w_max:g} and tol={problem.tol / 1e4:g}, or give beta= instead",
                max(misfit, basis.tol),
            )


def flex(
    model: TightBinding,
    layout: Layout,
    U: Any,
    filling: float,
    tol: float = 1e-4,
    *,
    beta: float | None = None,
    guess: FlexState | None = None,
    max_iterations: int = 200,
    checkpoint: FilePath | None = None,
) -> Solution:
    """Solve FLEX self-consistently, on a DLR basis, from a coarse zone up to the one asked for.

        Σ = (T/N) Σ V G,   V = U² (3χ_s/2 + χ_c/2 − χ₀),   χ_s,c = χ₀ / (1 ∓ U χ₀)

    Zones of up to 2^16 momenta (2^19 in three dimensions), and all with several orbitals, are
    solved on dense arrays. Larger ones are refined in trains. With one orbital the Hartree term is
    left out of Σ and μ; with several, both include Hartree-Fock.

    Parameters
    ----------
    model, U
        A `TightBinding`, and the local interaction: a number, which acts within each orbital, or
        the pair of `kanamori` tensors for spin and charge.
    layout
        One momentum axis per dimension, and two orbital axes if the model has several. Without
        ``beta`` it also has a fermionic Matsubara or DLR axis, and the results come in this layout.
        A Matsubara box only crops them.
    filling
        Electrons per cell, of both spins and all orbitals.
    tol
        For ``residual``, the relative change of Σ in one iteration. All truncations follow it.
    beta
        The inverse temperature. The results then have a DLR axis ``nu``, between the momenta.
    guess
        The ``value`` of an earlier solution on the same momenta, at any U and temperature.
    checkpoint
        A folder in which the loop keeps its last iterate, and from which it resumes.
    max_iterations
        A limit on the iterations of this call, on all zones together.

    Returns
    -------
    Solution
        With a `FlexState` as its value, which has ``green``, ``self_energy``, ``chi_spin``,
        ``chi_charge``, ``mu`` and ``stoner``. The susceptibilities' frequency is named ``w``.

    Examples
    --------
    >>> model = qt.physics.TightBinding.square()
    >>> abs(qt.physics.flex(model, model.layout(3), U=1.0, filling=1.0, beta=2.0).value.mu) < 1e-4
    True
    """
    if not isinstance(model, TightBinding):
        raise QTTError(f"model is a {type(model).__name__}, but must be a TightBinding")
    if guess is not None and not isinstance(guess, FlexState):
        raise QTTError(f"guess is a {type(guess).__name__}, but must be a flex solution's value")
    check_integer("max_iterations", max_iterations, 1)
    problem = posed(
        model, layout := as_layout(layout), U, filling, tol := check_rtol(tol, "tol"), beta
    )
    U = (problem.spin, problem.charge) if isinstance(U, tuple | list) or np.ndim(U) else float(U)
    _require_room(problem)
    if not any(axis.statistics for axis in layout.axes):
        orbitals = [layout[name] for name in orbital_names(layout)]
        layout = with_orbitals(orbitals, working_layout(problem.momenta, problem.nu))
    start = None if guess is None else _from_guess(problem, guess)
    store = _checkpoint(checkpoint, problem, U, layout)
    if (start := _resumed(problem, store) or start) is None:
        zone = dense_zone(problem, first_sizes(problem))
        start = zone, zone.zero(), zone.sizes, Progress(problem.free_mu)
    zone, rows, coarse, numbers = start
    loop = Loop(problem, store, zone, coarse)
    end = loop.run(rows, numbers, max_iterations)
    share, last = 1.0 if end.residual <= tol else min(end.strength, 1.0), end.iterate
    reached = replace(problem, spin=share * problem.spin, charge=share * problem.charge)
    state = FlexState(
        float(last.mu),
        share * U if isinstance(U, float) else (reached.spin, reached.charge),
        *(last.green, last.sigma, last.chi, layout, tol, reached, loop.coarse, loop.on_coarse),
        float(share * last.stoner),
    )
    solution = Solution(state, end.residual, end.iterations)
    if share < 1 or (end.gap < SMALLEST_GAP and end.residual > tol):
        what = f"U={share * U:.6g} of {U:g}" if isinstance(U, float) else f"{share:.2%} of U"
        raise ConvergenceError(
            f"flex reached {what} in {end.iterations} iterations. It raises U only while the "
            f"Stoner factor, now {1 - end.gap:.4f}, stays below the instability at 1; lower U, or "
            "raise the temperature or max_iterations. The error's .solution is the last iterate",
            solution,
        )
    converged(solution, tol, "flex", "raise max_iterations or tol")
    _warn(problem, state)
    return solution
