"""Plots of a function's values."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from matplotlib import colors
from matplotlib.axes import Axes

from qttnet.functions.callbacks import OnIndices
from qttnet.functions.function import GridFunction
from qttnet.grids.axis import Axis
from qttnet.grids.layout import Layout
from qttnet.kernels.linalg import backend
from qttnet.plot.frames import Window, mark, new_axes, plotted_axes
from qttnet.plot.windows import Features, Range, evenly, given_range
from qttnet.support.errors import QTTError, check_choice, check_integer
from qttnet.trains.operator import Operator
from qttnet.trees.operator import kernel_of

_PARTS: dict[str, Callable[..., Any]] = {"real": np.real, "imag": np.imag, "abs": np.abs}
_CUT_SAMPLES, _IMAGE_SAMPLES = 2000, 400


class Sampled(GridFunction):
    """A plain function of coordinates on a layout, to plot beside compressed ones."""

    def __init__(self, fn: Callable[..., Any], layout: Any) -> None:
        self.layout, self._function = layout, OnIndices(fn, layout.axes)

    def _evaluate(self, points: np.ndarray) -> np.ndarray:
        return self._function(list(points))


class Entries(GridFunction):
    """The matrix of an operator as a function of its column and its row, in grid order."""

    def __init__(self, op: Any) -> None:
        self._kernel, self._sides = kernel_of(op), (op.input_layout, op.layout)
        if max(side.size for side in self._sides) > 2**62:
            raise QTTError(f"{op!r} has more than 2^62 rows, which are too many to number")
        self.layout = Layout.serial(
            Axis.lattice("column", size=op.input_layout.size),
            Axis.lattice("row", size=op.layout.size),
        )

    def _evaluate(self, points: np.ndarray) -> Any:
        columns, rows = (np.unravel_index(i, x.shape) for i, x in zip(points, self._sides))
        return self._kernel._evaluate(np.array([*rows, *columns]))


def _ranges(f: Any, window: Window | None, features: Features | None) -> list[Range]:
    axes, given = f.layout.axes, window or {}
    found = [(0, axis.size - 1) for axis in axes] if given or not features else features.ranges()
    return [given_range(a, given[a.name]) if a.name in given else x for a, x in zip(axes, found)]


def _values(f: Any, indices: Sequence[np.ndarray], reference: Any) -> np.ndarray:
    def read(g: Any) -> np.ndarray:
        g = g if isinstance(g, GridFunction) else Sampled(g, f.layout)
        return backend.to_numpy(
            g.at(**{a.name: i % a.size for a, i in zip(f.layout.axes, indices)})
        )

    return read(f) if reference is None else abs(read(f) - read(reference))


def cut(
    f: Any,
    *,
    ax: Axes | None = None,
    window: Window | None = None,
    part: str | None = None,
    reference: Any = None,
    samples: int | None = None,
    label: str | None = None,
    log: bool = False,
    xscale: str | None = None,
    yscale: str | None = None,
    **style: Any,
) -> Axes:
    """Draw f(x), or |f(x) − reference(x)|.

    Parameters
    ----------
    f, ax
        A function of one axis, and where to draw it.
    window
        Maps the axis's name to (low, high). By default it is where f differs from its background.
    part
        "real", "imag" or "abs". By default a complex function shows both its parts.
    reference
        A compressed or a plain function.
    samples
        So many evenly spread points. By default there are 2000, and more at each feature.
    log, xscale, yscale
        ``log`` shows |f| on a logarithmic scale. The other two are matplotlib's scales.
    label, **style
        For matplotlib's ``plot``, such as ``color``.

    Returns
    -------
    Axes
        Those that were drawn on.

    Examples
    --------
    >>> spike = qt.delta(qt.Axis.lattice("r", bits=40), 10**9)
    >>> float(qt.plot.cut(spike, color="black").lines[0].get_ydata().max())
    1.0
    """
    (axis,) = plotted_axes(f, 1, window)
    check_choice("part", part, (None, *_PARTS))
    count = _CUT_SAMPLES if samples is None else check_integer("samples", samples, 2)
    features, wide = Features(f), log or xscale or yscale or reference is not None
    (span,) = _ranges(f, window, None if wide else features)
    indices = evenly(span, count)
    if samples is None:
        # On a logarithmic scale, every octave needs its points.
        octaves = axis._anchor[0] + np.geomspace(1, axis.size, 500 * bool(xscale)).astype(np.int64)
        extra = np.concatenate(
            [features.within(span), octaves[(octaves >= span[0]) & (octaves <= span[1])]]
        )
        indices = np.union1d(indices, extra)
    x, values, ax = axis._coordinates(indices), _values(f, [indices], reference), new_axes(ax)
    if axis.kind == "dlr_time" and reference is None and not isinstance(f, Sampled):
        low, high = np.clip((window or {}).get(axis.name, (0, np.inf)), 0, axis.beta)
        x = np.union1d(np.linspace(low, high, count), x[(low < x) & (x < high) & (samples is None)])
        values = backend.to_numpy(f(**{axis.name: x}))
    both = part is None and np.iscomplexobj(values) and not log
    for name in ("real", "imag") if both else (part or ("abs" if log else "real"),):
        text, y = f"{label or ''} {name}".strip() if both else label, _PARTS[name](values)
        usual: dict[str, Any] = {"marker": "."} if len(x) <= 64 else {}
        if name == "imag" and both and {"color", "c"} & style.keys() and "ls" not in style:
            usual["linestyle"] = "--"
        ax.plot(x, abs(y) if log else y, label=text, **usual | style)
    if reference is not None:
        ax.set_ylabel("absolute error")
    if yscale or ((log or reference is not None) and values.any()):
        ax.set_yscale(yscale or "log")
    if xscale:
        ax.set_xscale(xscale)
    mark(ax, "x", axis, np.ptp(x), keep_scale=bool(xscale))
    if both or label:
        ax.legend()
    return ax


def _colours(values: np.ndarray, log: bool, style: dict[str, Any]) -> dict[str, Any]:
    """The usual colour map and scale, under the user's own keywords."""
    signed, peak = values.min() < 0 < values.max(), abs(values).max()
    usual: dict[str, Any] = {"cmap": "RdBu_r" if signed else "viridis", "rasterized": True}
    if log and peak and "norm" not in style:
        lowest = style.pop("vmin", max(values.min(), peak * 1e-5))
        usual["norm"] = colors.LogNorm(lowest, style.pop("vmax", None), clip=True)
    elif signed and not {"norm", "vmin", "vmax"} & style.keys():
        usual["norm"] = colors.CenteredNorm()
    return usual | style


def image(
    f: Any,
    *,
    ax: Axes | None = None,
    window: Window | None = None,
    part: str | None = None,
    reference: Any = None,
    samples: int = _IMAGE_SAMPLES,
    log: bool = False,
    **style: Any,
) -> Axes:
    """Draw a colour map of f(x, y), or of |f(x, y) − reference(x, y)|.

    Parameters
    ----------
    f, ax
        A function of two axes, and where to draw it. An operator is drawn as its matrix, with
        the axes "row" and "column" in the order of ``to_matrix``.
    window
        Maps names to (low, high). By default it is where f differs from its background, and for
        a vertex the low frequencies.
    part
        "real", "imag" or "abs"; a complex function shows "abs" by default.
    reference
        A compressed or a plain function.
    samples
        The most points per side.
    log
        Show |f| on a logarithmic scale.
    **style
        For matplotlib's ``pcolormesh``, such as ``cmap``, ``vmin`` and ``norm``.

    Returns
    -------
    Axes
        Those that were drawn on.

    Examples
    --------
    >>> model = qt.physics.TightBinding.square()
    >>> qt.plot.image(model.dispersion(model.layout(size=24)), cmap="magma").get_aspect()
    1.0
    """
    if is_matrix := isinstance(f, Operator):
        f, reference = (
            Entries(f),
            Entries(reference) if isinstance(reference, Operator) else reference,
        )
    axes = plotted_axes(f, 2, window)
    check_choice("part", part, (None, *_PARTS))
    whole = window or log or is_matrix or reference is not None
    spans = _ranges(f, window, None if whole else Features(f))
    i, j = (evenly(span, check_integer("samples", samples, 2)) for span in spans)
    found, log = _values(f, [i, j[:, None]], reference), log or reference is not None
    part = "abs" if log else part or ("abs" if np.iscomplexobj(found) else "real")
    x, y, values, ax = (
        axes[0]._coordinates(i),
        axes[1]._coordinates(j),
        _PARTS[part](found),
        new_axes(ax),
    )
    values = values.clip(values.max() * 1e-300) if log else values
    mesh = ax.pcolormesh(x, y, values, **_colours(values, log, style))
    texts = {"real": "real part" if np.iscomplexobj(found) else "value", "imag": "imaginary part"}
    text = texts.get(part, "magnitude") if reference is None else "absolute error"
    ax.figure.colorbar(mesh, ax=ax, label=text)
    mark(ax, "x", axes[0], np.ptp(x))
    mark(ax, "y", axes[1], np.ptp(y))
    if axes[0].kind == axes[1].kind != "interval" and 0.5 * np.ptp(y) < np.ptp(x) < 2 * np.ptp(y):
        ax.set_aspect("equal")
    if is_matrix:
        ax.yaxis.set_inverted(True)
    return ax
