"""Which axes of a function are the indices of its matrices."""

from __future__ import annotations

from collections import defaultdict

from qttnet.grids.grid import Grid
from qttnet.support.errors import QTTError


def orbital_names(layout: Grid, count: int = 2, *, strict: bool = True) -> tuple[str, ...]:
    """``count`` discrete axes of one size, wherever they stand, or none.

    Axes named a, b, c and d count in that order, and others in the order in which they are listed.
    Where several choices are left, ``strict`` refuses them, unless one leads the axes.
    """
    by_size = defaultdict(list)
    for axis in layout.axes:
        if axis.kind == "discrete":
            by_size[axis.size].append(axis.name)
    groups = [tuple(names) for names in by_size.values() if len(names) >= count]
    usual = tuple("abcd"[:count])
    for wanted in (usual, layout.names[:count]):
        if len(wanted) == count and any(set(wanted) <= set(names) for names in groups):
            return wanted
    if [len(names) for names in groups] == [count]:
        return groups[0]
    if groups and strict:
        raise QTTError(
            f"any {count} of the discrete axes {sum(groups, ())} could be the orbitals; rename "
            f"those that are to {', '.join(usual)}"
        )
    return ()
