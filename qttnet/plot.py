"""Plots. Each takes matplotlib axes as ``ax``, or makes some, and returns them.

Functions are sampled at a screen's worth of points, so grids of any size work.
``window`` zooms in: it maps axis names to (low, high) coordinates.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib import colors, ticker
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection

from qttnet.functions.callbacks import OnIndices
from qttnet.functions.function import GridFunction
from qttnet.grids.axis import Axis
from qttnet.kernels import cores as exact
from qttnet.kernels.linalg import backend
from qttnet.kernels.rounding import chains as rounding
from qttnet.support.errors import QTTError, check_choice, check_integer
from qttnet.trains.operator import QTTOperator
from qttnet.trains.qtt import require_train

__all__ = ["against_bond", "bonds", "cut", "image", "patches", "singular_values"]

Window = Mapping[str, tuple[float, float]]

_PARTS: dict[str, Callable[..., Any]] = {"real": np.real, "imag": np.imag, "abs": np.abs}
_SYMBOLS = {"nu": "ν", "nup": "ν′", "w": "ω", "tau": "τ", "tp": "t′"}


class Sampled(GridFunction):
    """A plain function of coordinates on a layout, to plot beside compressed ones."""

    def __init__(self, fn: Callable[..., Any], layout: Any) -> None:
        self.layout, self._function = layout, OnIndices(fn, layout.axes)

    def _evaluate(self, points: np.ndarray) -> np.ndarray:
        return self._function(list(points))


def _axes(ax: Axes | None) -> Axes:
    if ax is None:
        from matplotlib import pyplot  # noqa: PLC0415

        ax = pyplot.subplots(layout="constrained")[1]
    return ax


def _label(axis: Axis) -> str:
    return _SYMBOLS.get(axis.name, axis.name)


def _coordinates_across(ax: Axes, axis: Axis) -> None:
    """Few ticks and a common power of ten, so that long coordinates do not run together."""
    ax.set_xlabel(_label(axis))
    if ax.get_xscale() == "linear":
        ax.locator_params(axis="x", nbins=5)
        ax.ticklabel_format(axis="x", scilimits=(-3, 4))


def _require_axes(f: Any, count: int, window: Window | None) -> tuple[Axis, ...]:
    if not isinstance(f, GridFunction):
        raise QTTError(f"f is a {type(f).__name__}, but must be a compressed function")
    axes = f.layout.axes
    if len(axes) != count:
        fixed = ", ".join(f"{axis.name}={axis._anchor[0]}" for axis in axes[count:])
        advice = f"fix the others first, as in f.slice({fixed})" if fixed else "use qt.plot.cut"
        raise QTTError(f"this plot is for {count} axes, but f has {f.layout.names}; {advice}")
    for name in window or {}:
        f.layout[name]
    return axes


def _sample(axis: Axis, window: Window | None, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Evenly spread indices, and their coordinates. A momentum window may leave the zone."""
    first, last = 0, axis.size - 1
    if window and axis.name in window:
        low, high = window[axis.name]
        if not low < high:
            raise QTTError(f"window of {axis.name} is {window[axis.name]}, but must be (low, high)")
        if axis.kind == "momentum":
            first, last = round(low / axis.step), round(high / axis.step)
        else:
            first, last = (int(i) for i in axis.index([low, high]))
    count = min(check_integer("samples", count, 2), last - first + 1)
    indices = np.array([first + n * (last - first) // max(count - 1, 1) for n in range(count)])
    return indices % axis.size, axis._coordinates(indices)


def _values(f: Any, indices: Sequence[np.ndarray], reference: Any) -> np.ndarray:
    def read(g: Any) -> np.ndarray:
        g = g if isinstance(g, GridFunction) else Sampled(g, f.layout)
        return backend.to_numpy(g.at(**dict(zip(f.layout.names, indices))))

    return read(f) if reference is None else abs(read(f) - read(reference))


def cut(
    f: Any,
    *,
    ax: Axes | None = None,
    window: Window | None = None,
    part: str | None = None,
    reference: Any = None,
    samples: int = 2000,
    label: str | None = None,
) -> Axes:
    """A function of one axis, or its distance from ``reference``, a train or a plain function.

    ``part`` is "real", "imag" or "abs". By default a complex function shows both its parts.
    """
    (axis,) = _require_axes(f, 1, window)
    check_choice("part", part, (None, *_PARTS))
    indices, x = _sample(axis, window, samples)
    values, ax = _values(f, [indices], reference), _axes(ax)
    both = part is None and np.iscomplexobj(values)
    for name in ("real", "imag") if both else (part or "real",):
        text = f"{label or ''} {name}".strip() if both else label
        ax.plot(x, _PARTS[name](values), ".-" if len(x) <= 64 else "-", label=text)
    _coordinates_across(ax, axis)
    if reference is not None:
        ax.set_ylabel("absolute error")
        ax.set_yscale("log" if values.any() else "linear")
    if both or label:
        ax.legend()
    return ax


def image(
    f: Any,
    *,
    ax: Axes | None = None,
    window: Window | None = None,
    part: str | None = None,
    reference: Any = None,
    samples: int = 400,
    log: bool = False,
) -> Axes:
    """A colour map of a function of two axes, or of its distance from ``reference``.

    ``part`` is "real", "imag" or "abs"; a complex function shows "abs" by default.
    """
    axes = _require_axes(f, 2, window)
    check_choice("part", part, (None, *_PARTS))
    (i, x), (j, y) = (_sample(axis, window, samples) for axis in axes)
    values = _values(f, [i, j[:, None]], reference)
    part = (
        "abs"
        if log or reference is not None
        else part or ("abs" if np.iscomplexobj(values) else "real")
    )
    values, ax = _PARTS[part](values), _axes(ax)
    peak, signed = abs(values).max(), values.min() < 0 < values.max()
    norm: Any = colors.CenteredNorm() if signed else None
    if (log or reference is not None) and peak:
        values = values.clip(peak * 1e-5)
        norm = colors.LogNorm()
    mesh = ax.pcolormesh(
        x, y, values, norm=norm, cmap="RdBu_r" if signed else "viridis", rasterized=True
    )
    text = {
        "real": "value" if np.isrealobj(f._evaluate(np.zeros((2, 1), int))) else "real part",
        "imag": "imaginary part",
        "abs": "magnitude",
    }[part]
    ax.figure.colorbar(mesh, ax=ax, label=text if reference is None else "absolute error")
    _coordinates_across(ax, axes[0])
    ax.set_ylabel(_label(axes[1]))
    return ax


def _flat_cores(f: Any) -> list:
    return (f if isinstance(f, QTTOperator) else require_train("f", f))._chain().cores


def bonds(f: Any, *, ax: Axes | None = None, label: str | None = None) -> Axes:
    """The bonds along a train or operator, under the dashed line of maximal entanglement."""
    cores, ax = _flat_cores(f), _axes(ax)
    sizes, positions = exact.bonds(cores), np.arange(1, len(cores))
    bits = np.cumsum([math.log2(core.shape[1]) for core in cores])
    limit = 2 ** np.minimum(bits, bits[-1] - bits)[:-1].clip(max=500)
    top = max(3 * max(sizes, default=1), ax.get_ylim()[1])
    ax.plot(positions, limit, "--", color="0.6", linewidth=1, label=None if ax.lines else "maximal")
    ax.plot(positions, sizes, ".-", label=label)
    ax.set(xlabel="bond", ylabel="bond dimension", yscale="log", ylim=(0.8, top))
    ax.yaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
    ax.yaxis.set(major_formatter="{x:g}", minor_formatter=ticker.NullFormatter())
    ax.xaxis.set_major_locator(ticker.MaxNLocator(integer=True))
    ax.legend(fontsize="small")
    return ax


def singular_values(
    f: Any, bond: int | None = None, *, ax: Axes | None = None, label: str | None = None
) -> Axes:
    """The singular values after the first ``bond`` sites; by default at the largest bond."""
    cores = _flat_cores(f)
    if len(cores) == 1:
        raise QTTError("f has a single site, and so no bond")
    bond = (
        int(np.argmax(exact.bonds(cores))) + 1
        if bond is None
        else check_integer("bond", bond, 1, len(cores) - 1)
    )
    halves = (cores[:bond], exact.mirror(cores[bond:]))
    left, right = (rounding.canonical(half, backend.qr)[0][-1] for half in halves)
    centre = left.reshape(-1, left.shape[2]) @ right.reshape(-1, right.shape[2]).T
    values = np.array(backend.svd(centre)[1][: left.shape[2]].tolist())
    ax = _axes(ax)
    ax.semilogy(
        np.arange(1, len(values) + 1),
        values / values[0] if values[0] else values + 1,
        ".-",
        label=label,
    )
    ax.set(xlabel=f"index at bond {bond}", ylabel="singular value / largest")
    ax.xaxis.set_major_locator(ticker.MaxNLocator(integer=True))
    if label:
        ax.legend()
    return ax


def against_bond(
    trains: Sequence[Any],
    errors: Sequence[float] | None = None,
    *,
    ax: Axes | None = None,
    label: str | None = None,
) -> Axes:
    """``errors``, or without them the compression rates, against the trains' largest bonds."""
    if errors is not None and len(errors) != len(trains):
        raise QTTError(f"errors has {len(errors)} entries, but there are {len(trains)} trains")
    values = [f.compression_rate for f in trains] if errors is None else errors
    ax = _axes(ax)
    ax.semilogy([f.max_bond() for f in trains], values, "o-", label=label)
    ax.set(xlabel="largest bond", ylabel="compression rate" if errors is None else "error")
    if label:
        ax.legend()
    return ax


def patches(f: Any, *, ax: Axes | None = None) -> Axes:
    """The patches of a `PatchedQTT` of one or two axes, coloured by their largest bonds."""
    if not hasattr(f, "patches"):
        raise QTTError(f"f is a {type(f).__name__}, but must be a qt.PatchedQTT")
    axes, ax = _require_axes(f, min(len(f.layout.axes), 2), None), _axes(ax)
    sizes = np.array([patch.max_bond() for patch in f.patches])
    edges = np.array(
        [
            [
                [axis.start + axis.step * i for i in (span.start, span.stop)]
                for axis, span in zip(axes, patch.ranges)
            ]
            for patch in f.patches
        ]
    )
    if len(axes) == 1:
        ax.bar(edges[:, 0, 0], sizes, np.diff(edges[:, 0])[:, 0], align="edge", edgecolor="white")
        ax.set(xlabel=_label(axes[0]), ylabel="largest bond")
        return ax
    corners = np.stack([edges[:, 0, [0, 1, 1, 0]], edges[:, 1, [0, 0, 1, 1]]], axis=-1)
    tiles = PolyCollection(list(corners), array=sizes, edgecolors="white", linewidths=0.2)
    ax.add_collection(tiles)
    ax.figure.colorbar(tiles, ax=ax, label="largest bond", ticks=ticker.MaxNLocator(integer=True))
    ax.set(xlabel=_label(axes[0]), ylabel=_label(axes[1]))
    ax.set(xlim=(axes[0].start, axes[0].stop), ylim=(axes[1].start, axes[1].stop))
    return ax
