"""Ground states and evolution, with ITensorMPS.jl's arguments."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import quimb.tensor as qtn

import qttnet as qt
from qttnet.functions import network
from qttnet.itensor.mps import inner, limits, normalized, truncate
from qttnet.itensor.states import exact_outer
from qttnet.kernels.cores import summed
from qttnet.support.errors import (
    QTTError,
    check_accuracy,
    check_choice,
    check_integer,
    check_number,
    check_positive,
    check_real,
    without_accuracy_warnings,
)
from qttnet.support.progress import progress, show_figure
from qttnet.trains.operator import require_operator
from qttnet.trains.qtt import QTT, require_train
from qttnet.trains.terms import terms_of

_HERMITIAN = 1e-10
_EXACT = 1e-24
_FINEST_TOL = 1e-10


def _total(H: Any) -> qt.QTTOperator:
    terms = [require_operator("H", x) for x in (H if isinstance(H, list | tuple) and H else [H])]
    return sum(terms[1:], terms[0])


def _schedule(name: str, value: Any, nsweeps: int) -> list:
    """One entry per sweep. The last one given repeats."""
    entries = list(value) if np.ndim(value) else [value]
    if not entries:
        raise QTTError(f"{name} must be a number, or a list with at least one")
    return (entries + entries[-1:] * nsweeps)[:nsweeps]


def _swept(
    H: qt.QTTOperator, state: QTT, cutoff: float | None, maxdim: int | None, left: int
) -> QTT:
    """There and back by quimb's two-site DMRG, with ``left`` more sweeps to come."""
    cores = [np.asarray(core) for core in H._cores()]
    if state.L == 1:
        return QTT._of([np.linalg.eigh(cores[0][0, ..., 0])[1][None, :, :1]], state.layout)
    dtype = np.result_type(*{core.dtype for core in (*cores, *state._cores())})

    def open_ended(chain: list) -> list:
        return [core.astype(dtype) for core in (chain[0][0], *chain[1:-1], chain[-1][..., 0])]

    # quimb joins the ket to the upper indices, so those are the columns.
    solver = qtn.DMRG2(
        qtn.MatrixProductOperator(open_ended(cores), shape="ldur"),
        p0=qtn.MatrixProductState(open_ended(state._cores()), shape="lpr"),
    )
    # Only the last sweep is worth solving as finely as it is truncated.
    tol = min(math.sqrt(cutoff or _EXACT) * 100.0 ** min(left, 5), 1e-3)
    solver.opts |= {"local_eig_tol": tol, "local_eig_ncv": 8}
    bounds = {"max_bond": maxdim, "cutoff": cutoff or _EXACT, "cutoff_mode": "rsum2"}
    solver.sweep("R", canonize=True, **bounds)
    if state.L > 2:
        solver.sweep("L", canonize=False, **bounds)
    found = solver.state
    return normalized(QTT._of(network.chain_cores(found, [found.site_ind_id]), state.layout))


def dmrg(
    H: Any,
    *states: Any,
    nsweeps: int,
    maxdim: Any = None,
    cutoff: Any = None,
    mindim: Any = 1,
    noise: Any = 0.0,
    weight: float = 1.0,
    outputlevel: int = 0,
    ishermitian: bool = True,
) -> tuple[float, QTT]:
    """The lowest state that some sweeps find, from ``(H, psi0)`` or ``(H, [lower, …], psi0)``.

    As in Julia, nothing checks that they have converged. `qt.eigensolve` does.

    Parameters
    ----------
    H, *states
        A Hermitian operator or a list to be summed, any states to stay away from, and a start.
    nsweeps, maxdim, cutoff, mindim, noise
        The number of sweeps, and for each of the others a number or a list by sweep.
    weight
        The energy that an overlap of 1 with a lower state costs.
    outputlevel, ishermitian
        From 1 on, each sweep prints a line. ``ishermitian`` must be true.

    Returns
    -------
    energy, state
        The state has norm 1.

    Examples
    --------
    >>> it = qt.itensor
    >>> sites = it.siteinds("Qubit", 2)
    >>> H = it.MPO(it.OpSum() + ("X", 0, "X", 1) + ("Z", 0, "Z", 1), sites)
    >>> round(it.dmrg(H, it.random_mps(sites, rng=0), nsweeps=2)[0], 9)
    -2.0
    """
    if len(states) not in (1, 2) or not all(isinstance(x, list | tuple) for x in states[:-1]):
        raise QTTError("dmrg takes (H, psi0) or (H, [lower states], psi0), and nsweeps by name")
    H, start = _total(H), require_train("psi0", states[-1])
    check_integer("nsweeps", nsweeps, 1)
    given = {"cutoff": cutoff, "maxdim": maxdim, "mindim": mindim, "noise": noise}
    plan = list(zip(*(_schedule(name, value, nsweeps) for name, value in given.items())))
    for share, most, least, strength in plan:
        check_accuracy(share, None, limits(share, most)["max_bond"])
        check_integer("mindim", least, 1)
        if check_real("noise", strength) < 0:
            raise QTTError(f"noise={strength!r} must not be negative")
    if terms_of(H).stiff:
        raise QTTError("sweeps lose the small terms beside a Laplacian: use qt.eigensolve")
    if not ishermitian or qt.norm(H - H.adjoint()) > _HERMITIAN * qt.norm(H):
        raise QTTError("dmrg needs a Hermitian H; an OpSum must list each term's conjugate too")
    H.layout._require_axes(start.layout.axes)
    state = normalized(start.relayout(H.layout))
    H = qt.operators.identity(H.layout) @ H if H.layout != H.input_layout else H
    for lower in states[0] if len(states) == 2 else ():
        below = require_train("a lower state", lower).relayout(H.layout)
        penalty = check_positive("weight", weight) * exact_outer(below, below)
        H = H._like(summed([H._chain().cores, penalty._chain().cores]))
    steps = progress(plan, "dmrg")
    for sweep, (share, most, least, strength) in enumerate(steps, 1):
        if strength:
            # A little of H ψ brings in the states that two sites alone cannot reach.
            with without_accuracy_warnings():
                pushed = qt.apply(H, state, cutoff=_EXACT, max_bond=2 * state.max_bond() + 2)
            weights = [1, math.sqrt(strength) / (qt.norm(pushed) or 1)]
            state = qt.combine(weights, [state, pushed], cutoff=_EXACT)
        state = _swept(H, state, share if least == 1 else None, most, nsweeps - sweep)
        if least > 1:
            state = normalized(truncate(state, cutoff=share, maxdim=most, mindim=least))
        energy = float(inner(state, H, state).real)
        show_figure(steps, "energy", energy)
        if outputlevel:
            print(f"After sweep {sweep} energy={energy!r} maxlinkdim={state.max_bond()}")
    return energy, state.relayout(start.layout)


def _count_steps(t: complex, time_step: complex | None, nsteps: int | None) -> int:
    if time_step is None:
        return 1 if nsteps is None else check_integer("nsteps", nsteps, 1)
    ratio = t / time_step if check_number("time_step", time_step) else -1
    count = round(ratio.real)
    if count < 0 or abs(ratio - count) > 1e-9 * count or nsteps not in (None, count):
        raise QTTError(f"t={t!r} must be nsteps times time_step={time_step!r}, for a whole nsteps")
    return max(count, 1)


def tdvp(
    H: Any,
    t: complex,
    state: QTT,
    *,
    time_step: complex | None = None,
    nsteps: int | None = None,
    cutoff: Any = None,
    maxdim: Any = None,
    mindim: Any = 1,
    normalize: bool = False,
    nsite: int = 2,
    outputlevel: int = 0,
) -> QTT:
    """exp(t H) state, so that a real time T is ``t=-1j * T``. Each step is a `qt.evolve`.

    Parameters
    ----------
    H, t, state
        An operator or a list to be summed, the exponent's factor, and the start.
    time_step, nsteps
        The steps after which the state is truncated. They add no error of their own.
    cutoff, maxdim, mindim
        ITensor's truncation, as a number or a list by step.
    normalize
        Whether each step ends with norm 1.
    nsite, outputlevel
        Bonds may grow for either ``nsite``. From level 1 on, each step prints a line.

    Returns
    -------
    QTT
        A new state.

    Examples
    --------
    >>> it = qt.itensor
    >>> sites = it.siteinds("Qubit", 2)
    >>> psi = it.tdvp(it.MPO(sites, "X"), -0.5j * np.pi, it.MPS(sites, "0"))
    >>> it.expect(psi, "Z").round(6)
    array([-1., -1.])
    """
    H, t, state = _total(H), check_number("t", t), require_train("state", state)
    check_choice("nsite", nsite, (1, 2))
    count = _count_steps(t, time_step, nsteps)
    given = {"cutoff": cutoff, "maxdim": maxdim, "mindim": mindim}
    plan = list(zip(*(_schedule(name, value, count) for name, value in given.items())))
    for share, most, least in plan:
        check_accuracy(share, None, limits(share, most)["max_bond"])
        check_integer("mindim", least, 1)
    for step, (share, most, least) in enumerate(progress(plan, "tdvp"), 1):
        tol = min(max(math.sqrt(share or 0), _FINEST_TOL), 1e-4)
        if t.real:
            decay = H if t.real < 0 else -H
            state = qt.evolve(decay, state, abs(t.real) / count, tol=tol, imaginary=True)
        if t.imag:
            state = qt.evolve(H, state, -t.imag / count, tol=tol)
        state = truncate(state, cutoff=share or _EXACT, maxdim=most, mindim=least)
        state = normalized(state) if normalize else state
        if outputlevel:
            print(f"After step {step}: maxlinkdim={state.max_bond()}")
    return state
