"""The frame of a plot: its axes, labels and ticks."""

from __future__ import annotations

import math
from collections.abc import Mapping
from fractions import Fraction
from typing import Any

from matplotlib import ticker
from matplotlib.axes import Axes

from qttnet.functions.function import GridFunction
from qttnet.grids.axis import Axis
from qttnet.support.errors import QTTError

Window = Mapping[str, tuple[float, float]]
_SYMBOLS = {"nu": "ν", "nup": "ν′", "w": "ω", "tau": "τ", "tp": "t′"}
_FINEST_TICK = 64


def new_axes(ax: Axes | None) -> Axes:
    if ax is None:
        from matplotlib import pyplot  # noqa: PLC0415

        ax = pyplot.subplots(layout="constrained")[1]
    return ax


def label_of(axis: Axis) -> str:
    return _SYMBOLS.get(axis.name, axis.name)


def _in_units_of_pi(x: float, _: Any = None) -> str:
    ratio = Fraction(x / math.pi).limit_denominator(_FINEST_TICK)
    factor = {0: "0", 1: "π", -1: "−π"}.get(
        ratio.numerator, f"{ratio.numerator}π".replace("-", "−")
    )
    return factor if ratio.denominator == 1 else f"{factor}/{ratio.denominator}"


def mark(ax: Axes, side: str, axis: Axis, span: float, keep_scale: bool = False) -> None:
    """Label the side "x" or "y". Few ticks, so that long coordinates do not run together."""
    scale = getattr(ax, f"{side}axis")
    scale.set_label_text(label_of(axis))
    if axis.kind == "dlr" and scale.get_scale() == "linear" and not keep_scale:
        getattr(ax, f"set_{side}scale")("symlog", linthresh=2 * math.pi / axis.basis.beta)
        scale.get_major_locator().set_params(numticks=7)
    if scale.get_scale() != "linear":
        return
    parts = 2 ** math.ceil(math.log2(3 * math.pi / span)) if span else math.inf
    if axis.kind == "momentum" and parts <= _FINEST_TICK:
        scale.set_major_locator(ticker.MultipleLocator(math.pi / parts))
        scale.set_major_formatter(ticker.FuncFormatter(_in_units_of_pi))
    elif isinstance(scale.get_major_formatter(), ticker.ScalarFormatter):
        scale.set_major_locator(
            ticker.MaxNLocator(5, steps=[1, 2, 5, 10], integer=axis.kind in ("lattice", "discrete"))
        )
        scale.get_major_formatter().set_powerlimits((-3, 4))


def plotted_axes(f: Any, count: int, window: Window | None) -> tuple[Axis, ...]:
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
