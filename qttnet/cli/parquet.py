"""``qttnet parquet``: the parquet approximation for a level in a flat band."""

from __future__ import annotations

import time
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

import qttnet as qt
from qttnet.cli.output import check_plot_path
from qttnet.support.errors import check_positive, check_real

_PLOTTED_FREQUENCIES = 32


def _draw(found: Any, path: str) -> None:
    from matplotlib import figure  # noqa: PLC0415

    (nu,) = found.green.layout.axes
    count = min(nu.size, _PLOTTED_FREQUENCIES)
    rows = np.arange(count) + (nu.size - count) // 2
    picture, x = figure.Figure(figsize=(13, 3.8), layout="constrained"), nu.coordinate(rows)
    *panels, last = picture.subplots(1, 3)
    for ax, channel in zip(panels, ("density", "magnetic")):
        values = found.full_vertex(channel).at(nu=rows, nup=rows[:, None], w=nu.size // 2)
        picture.colorbar(ax.pcolormesh(x, x, values.real))
        ax.set(title=f"Re F, {channel}, at ω = 0", xlabel="ν", ylabel="ν′", aspect=1)
    sigma = found.self_energy.at(nu=rows)
    last.plot(x, sigma.real, ".-", x, sigma.imag, ".-")
    last.set(title="self-energy", xlabel="ν")
    last.legend(["Re Σ", "Im Σ"])
    picture.savefig(path, dpi=110)


def run(arguments: Namespace) -> dict[str, Any]:
    nu = qt.Axis.matsubara("nu", arguments.bits, arguments.beta, "fermion")
    level, coupling = (
        check_real("--level", arguments.level),
        check_real("--hybridization", arguments.hybridization),
    )
    band = check_positive("--half-bandwidth", arguments.half_bandwidth)
    if arguments.plot:
        check_plot_path(Path(arguments.plot))
    start, half = time.perf_counter(), nu.size // 2
    green0 = qt.from_function(
        lambda v: 1 / (1j * v - level + 1j * coupling**2 / band * np.arctan(band / v)),
        nu,
        tol=1e-11,
    )
    solution = qt.physics.parquet(
        green0, arguments.U, arguments.tol, arguments.max_bond, checkpoint=arguments.checkpoint
    )
    found = solution.value
    full = found.full_vertex("density")
    lowest = {
        "self_energy": found.self_energy.at(nu=half),
        "density_vertex": full.at(nu=half, nup=half, w=half),
    }
    seconds = time.perf_counter() - start
    if arguments.plot:
        _draw(found, arguments.plot)
    return {
        "grid": f"2^{3 * nu.bits} points, U = {arguments.U:g}, beta = {arguments.beta:g}",
        "density": found.density,
        **{name: {"real": float(x.real), "imag": float(x.imag)} for name, x in lowest.items()},
        "max_bond": full.max_bond(),
        "residual": solution.residual,
        "iterations": solution.iterations,
        "seconds": seconds,
    }
