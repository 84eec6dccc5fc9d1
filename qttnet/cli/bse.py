"""``qttnet bse``: the Hubbard atom's Bethe-Salpeter equation, checked against the exact F."""

from __future__ import annotations

import time
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from qttnet import physics
from qttnet.cli.output import check_plot_path
from qttnet.physics.models.atom_formulas import green_imaginary_part
from qttnet.support.convergence import check_rtol
from qttnet.support.errors import check_integer
from qttnet.support.progress import progress
from qttnet.trains.qtt import QTT

_LARGEST_FULL_CHECK = 2**27
_SAMPLES = 50_000
_BOX_TERMS, _LARGEST_DENSE_SOLVE = 2**26, 2**12
_PLOTTED_FREQUENCIES = 32


def _bubble(atom: physics.HubbardAtom, n: np.ndarray, m: Any) -> np.ndarray:
    """G G / β."""
    first, second = (green_imaginary_part(atom.U, atom.beta, k) for k in (n, n + m))
    return -first * second / atom.beta


def _errors_everywhere(atom: physics.HubbardAtom, channel: str, result: QTT, solved: bool) -> list:
    """The largest |F|, error, and error of the dense calculation on the same box."""
    n = np.arange(size := result.layout.shape[0]) - size // 2
    worst = np.zeros(3)
    for index, m in enumerate(progress(n, "checking")):
        full = atom.exact_full_vertex(channel, n[:, None], n, m)
        gamma = atom.exact_irreducible_vertex(channel, n[:, None], n, m)
        kernel = gamma * _bubble(atom, n, m)
        dense = np.linalg.solve(np.eye(size) - kernel, gamma) if solved else gamma + kernel @ full
        compared = (full, result.slice(w=index).to_array() - full, dense - full)
        worst = np.maximum(worst, [abs(array).max() for array in compared])
    return worst.tolist()


def _errors_on_samples(atom: physics.HubbardAtom, channel: str, result: QTT, solved: bool) -> list:
    size, points = result.layout.shape[0], atom.test_points(result.layout, _SAMPLES)
    integers = np.array(list(points.values())) - size // 2
    full = atom.exact_full_vertex(channel, *integers)
    box_errors = []
    if not solved and _BOX_TERMS // size >= 64:
        s = np.arange(size) - size // 2
        for value, (n, n2, m) in zip(
            progress(full[: min(_BOX_TERMS // size, 4000)], "checking"), integers.T
        ):
            kernel = atom.exact_irreducible_vertex(channel, n, s, m) * _bubble(atom, s, m)
            ladder = kernel @ atom.exact_full_vertex(channel, s, n2, m)
            box_errors.append(
                abs(atom.exact_irreducible_vertex(channel, n, n2, m) + ladder - value)
            )
    return [abs(full).max(), abs(result.at(**points) - full).max(), max(box_errors, default=None)]


def _on_the_box(
    atom: physics.HubbardAtom, channel: str, n: np.ndarray, size: int, solved: bool
) -> Any:
    """What a dense calculation gives at (n, n′) and ω = 0, or None if the box is too large."""
    if size > (_LARGEST_DENSE_SOLVE if solved else _BOX_TERMS // len(n)):
        return None
    box = np.arange(size) - size // 2
    if solved:
        gamma = atom.exact_irreducible_vertex(channel, box[:, None], box, 0)
        full = np.linalg.solve(np.eye(size) - gamma * _bubble(atom, box, 0), gamma)
        return full[np.ix_(n + size // 2, n + size // 2)]
    return atom.exact_irreducible_vertex(channel, n[:, None], n, 0) + sum(
        (atom.exact_irreducible_vertex(channel, n[:, None], s, 0) * _bubble(atom, s, 0))
        @ atom.exact_full_vertex(channel, s[:, None], n, 0)
        for s in np.array_split(box, max(size // 2**12, 1))
    )


def _draw(atom: physics.HubbardAtom, channel: str, result: QTT, solved: bool, path: str) -> None:
    from matplotlib import colors, figure  # noqa: PLC0415

    nu, _, w = result.layout.axes
    n = np.arange(count := min(nu.size, _PLOTTED_FREQUENCIES)) - count // 2
    exact, rows = atom.exact_full_vertex(channel, n[:, None], n, 0), n + nu.size // 2
    found = result.at(nu=rows[:, None], nup=rows, w=w.size // 2)
    errors = {"difference from the exact F": abs(found - exact)}
    if (dense := _on_the_box(atom, channel, n, nu.size, solved)) is not None:
        errors["the finite box's part of it"] = abs(dense - exact)
        errors["the compression's part of it"] = abs(found - dense)
    top = max(max(x.max() for x in errors.values()), 1e-16)
    picture = figure.Figure(figsize=(3.5 * len(errors) + 4.5, 4.2), layout="constrained")
    first, *others = picture.subplots(1, 1 + len(errors), sharey=True)
    x, scale = nu.coordinate(rows), colors.LogNorm(top / 1000, top)
    picture.colorbar(first.pcolormesh(x, x, found.T, norm=colors.CenteredNorm(), cmap="RdBu_r"))
    first.set(title=f"compressed {channel} F at ω = 0", xlabel="ν", ylabel="ν′", aspect=1)
    for ax, (title, values) in zip(others, errors.items()):
        mesh = ax.pcolormesh(x, x, values.T.clip(top / 1000), norm=scale)
        ax.set(title=f"{title}\nup to {values.max():.1e}", xlabel="ν", aspect=1)
    picture.colorbar(mesh, ax=others, label="absolute error")
    picture.suptitle(f"Bethe-Salpeter equation of the Hubbard atom on 2^{3 * nu.bits} points")
    picture.savefig(path, dpi=110)


def run(arguments: Namespace) -> dict[str, Any]:
    atom = physics.HubbardAtom(arguments.U, arguments.beta)
    layout, channel = atom.layout(arguments.bits), arguments.channel
    cap = check_integer("--max-bond", arguments.max_bond, 1)
    rtol = check_rtol(arguments.rtol, "--rtol")
    if arguments.plot:
        check_plot_path(Path(arguments.plot))
    stages: dict[str, float] = {}

    def timed(stage: str, work: Callable[[], Any]) -> Any:
        start = time.perf_counter()
        outcome = work()
        stages[stage] = time.perf_counter() - start
        return outcome

    gamma = timed("gamma", lambda: atom.irreducible_vertex(channel, layout, max_bond=cap))
    bubble = timed("bubble", lambda: atom.bubble(layout, tol=1e-9))
    solver = {}
    if arguments.solve:
        solution = timed("solve", lambda: physics.solve_bse(gamma, bubble, max_bond=cap, rtol=rtol))
        result = solution.value
        solver = {"residual": solution.residual, "iterations": solution.iterations}
    else:
        full = timed("full", lambda: atom.full_vertex(channel, layout, max_bond=cap))
        result = timed("product", lambda: physics.bse_rhs(gamma, bubble, full, max_bond=cap))
    seconds, everywhere = sum(stages.values()), layout.size <= _LARGEST_FULL_CHECK
    measure = _errors_everywhere if everywhere else _errors_on_samples
    peak, error, box_error = timed("check", lambda: measure(atom, channel, result, arguments.solve))
    if arguments.plot:
        _draw(atom, channel, result, arguments.solve, arguments.plot)
    return {
        "grid": f"2^{3 * arguments.bits} points, {channel} channel, "
        f"U = {atom.U:g}, beta = {atom.beta:g}",
        "bonds": result.bond_sizes(),
        "max_bond": result.max_bond(),
        "compression_rate": result.compression_rate,
        "error": float(error / (peak or 1)),
        "box_error": None if box_error is None else float(box_error / (peak or 1)),
        "error_measured_on": "every point"
        if everywhere
        else f"a sample of {_SAMPLES} ridge points and logarithmically spread points",
        **solver,
        "seconds": seconds,
        "stage_seconds": stages,
    }
