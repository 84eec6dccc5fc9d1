"""Average and relative time."""

from __future__ import annotations

import qttnet as qt
from qttnet import QTT, Axis, QTTError
from qttnet.toolkit import check_type, require_same_grid


def to_relative_time(
    g: QTT, *, cutoff: float | None = None, tol: float | None = None, max_bond: int | None = None
) -> QTT:
    """G(t, t′) on the axes ``average`` = (t + t′)/2 and ``relative`` = t − t′, and 0 outside.

    The relative time takes double steps, so that both times always lie on the grid.

    Parameters
    ----------
    g
        A function of two times on one grid.
    cutoff, tol, max_bond
        As in `compress`.

    Returns
    -------
    QTT
        On the two new axes.

    Examples
    --------
    >>> t, tp = qt.Axis.real_time("t", 10, 8.0), qt.Axis.real_time("tp", 10, 8.0)
    >>> g = qt.physics.to_relative_time(qt.coordinate(t) * qt.coordinate(tp))
    >>> round(float(g(average=3.0, relative=2.0)), 6)
    8.0
    """
    if len(check_type("g", g, QTT).layout.axes) != 2:
        raise QTTError(f"g has the axes {g.layout.names}, but must have just two times")
    t, other = g.layout.axes
    require_same_grid(t, other)
    span = t.size * t.step
    layout = g.layout.replace(
        {
            t.name: t.renamed("average"),
            other.name: Axis.interval("relative", None, -span, span, size=t.size),
        }
    )
    formulas = {t.name: "average + relative / 2", other.name: "average - relative / 2"}
    return qt.substitute(g, formulas, layout=layout, cutoff=cutoff, tol=tol, max_bond=max_bond)
