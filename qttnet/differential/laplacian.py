"""The Laplacian, as an operator that remembers its second differences."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from qttnet.grids.axis import Axis
from qttnet.grids.layout import Layout, as_layout
from qttnet.support.errors import QTTError, check_choice
from qttnet.trains.terms import Terms, assembled
from qttnet.trees.layout import TreeLayout

BOUNDARIES = ("dirichlet", "periodic", "neumann")
_EVENLY_SPACED = ("interval", "lattice", "momentum", "real_time", "real_frequency")


def laplacian(
    layout: Layout | Axis | TreeLayout,
    boundary: str | Mapping[str, str] = "dirichlet",
    *,
    axes: str | Sequence[str] | None = None,
) -> Any:
    """The sum over axes of (f[i − 1] − 2 f[i] + f[i + 1]) / step².

    Sums with it remember their terms, so that `qt.solve` stays right on 30 or 40 bits per axis.

    Parameters
    ----------
    layout
        That of the functions which it acts on: a chain or a tree.
    boundary
        With "dirichlet", f is zero one step outside the first and last points. With "neumann",
        its slope is zero half a step outside them. Or "periodic", or a dict from axes to these.
    axes
        The names of the axes to differentiate along; all if not given.

    Returns
    -------
    QTTOperator, or an operator on the tree
        Its rows and columns are on one layout.

    Examples
    --------
    >>> qt.operators.laplacian(qt.Axis.lattice("r", bits=2), "neumann").to_matrix()[0]
    array([-1.,  1.,  0.,  0.])
    """
    grid = layout if isinstance(layout, TreeLayout) else as_layout(layout)
    chosen = grid.names if axes is None else [axes] if isinstance(axes, str | Axis) else list(axes)
    names = [grid[x.name if isinstance(x, Axis) else x].name for x in chosen]
    if not names or len(set(names)) < len(names):
        raise QTTError(f"axes={axes!r} must name at least one axis, and each only once")
    walls = boundary if isinstance(boundary, Mapping) else dict.fromkeys(names, boundary)
    if set(walls) != set(names):
        raise QTTError(f"boundary={boundary!r} must name exactly the axes {names}; see axes=")
    for name in names:
        check_choice("boundary", walls[name], BOUNDARIES)
        if (axis := grid[name]).kind not in _EVENLY_SPACED or not axis.bits:
            raise QTTError(
                f"laplacian cannot differentiate along the {axis.kind} axis {axis!r}; "
                "pick the others with axes=, or use qt.Axis.interval"
            )
    return assembled(Terms(grid, {(name, walls[name]): 1.0 for name in names}))
