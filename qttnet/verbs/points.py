"""Finding points of a function: its largest one, and random ones."""

from __future__ import annotations

import numpy as np

from qttnet.functions.algebra import algebra_of
from qttnet.functions.function import GridFunction, require_function
from qttnet.support.errors import QTTError, check_integer
from qttnet.support.memory import require_memory


def argmax(f: GridFunction) -> dict[str, int]:
    """The grid point at which |f| is largest, by the search of `max_abs`.

    Parameters
    ----------
    f
        A function of any kind.

    Returns
    -------
    dict
        An index for each axis, as ``f.at`` takes them.

    Examples
    --------
    >>> r = qt.Axis.lattice("r", bits=50)
    >>> qt.argmax(1 + qt.delta(r, 12345))
    {'r': 12345}
    """
    point = algebra_of(f).summit(require_function("f", f))[1]
    return dict(zip(f.layout.names, point.tolist()))


def sample(f: GridFunction, count: int, seed: int = 0) -> dict[str, np.ndarray]:
    """Independent grid points, drawn with the probability |f|² / Σ|f|².

    Parameters
    ----------
    f
        A function of any kind. For draws from a density p, give ``np.sqrt(p)``.
    count, seed
        How many points, and their randomness.

    Returns
    -------
    dict
        An array of indices for each axis, as ``f.at`` takes them.

    Examples
    --------
    >>> qt.sample(qt.delta(qt.Axis.lattice("r", bits=50), 7), 3)
    {'r': array([7, 7, 7])}
    """
    count, rng = (
        check_integer("count", count, 1),
        np.random.default_rng(check_integer("seed", seed, 0)),
    )
    layout, algebra = require_function("f", f).layout, algebra_of(f)
    require_memory(
        8 * count * (len(layout.sites) + 3 * len(layout.axes)),
        f"drawing {count} points",
        "draw fewer",
    )
    if not algebra.norm(f):
        raise QTTError("f is zero everywhere, so no point can be drawn from it")
    return dict(zip(layout.names, algebra.sample(f, count, rng)))
