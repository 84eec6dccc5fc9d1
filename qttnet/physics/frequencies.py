"""The box of frequencies (ν, ν′, ω) that a vertex lives on."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

import qttnet as qt
from qttnet import Axis, Layout, QTTError
from qttnet.toolkit import check_accuracy, check_type, spread

# Beyond this size the constant background outweighs a vertex's structure in the 2-norm.
LARGEST_TWO_NORM_GRID = 2**18
# The relative error of its box from which the susceptibility of a ladder warns.
ALLOWED_IN_LADDERS = 1e-2
_DEFAULT_CAP = 1000
FREQUENCY_KINDS = ("matsubara", "dlr")


def network(name: str, f: Any) -> Any:
    return check_type(name, f, qt.QTT, qt.QTTree)


def in_order(f: Any, axes: Sequence[Axis]) -> Any:
    """The same function with its axes listed in this order."""
    if tuple(axes) == f.layout.axes:
        return f
    return qt.einsum(f"{' '.join(f.layout.names)} -> {' '.join(x.name for x in axes)}", f)


def vertex_order(axes: Sequence[Axis]) -> list[Axis]:
    """The bosonic axis last, and nu before nup. Other fermions count as they are listed."""
    usual = {"nu", "nup"} <= {axis.name for axis in axes}
    return sorted(axes, key=lambda x: (x.statistics == "boson", usual and x.name == "nup"))


def fermions_first(name: str, f: Any) -> Any:
    """The same function with its axes listed as (ν, ν′, ω)."""
    return in_order(f, vertex_order(network(name, f).layout.axes))


def refuse_dlr(name: str, axes: Sequence[Axis]) -> None:
    if found := [axis.name for axis in axes if axis.kind == "dlr"]:
        raise QTTError(
            f"{name} has the DLR axis {found[0]}, but two-particle functions need a box of "
            "frequencies; use Axis.matsubara, and qt.resample to move a function to it"
        )


def check_box(name: str, layout: Any, statistics: tuple[str, ...]) -> float:
    """Insist on Matsubara axes of these statistics and of one β, and return that."""
    axes = layout.axes if isinstance(layout, Layout | qt.TreeLayout) else ()
    refuse_dlr(name, axes)
    kinds = [(axis.kind, axis.statistics, axis.beta) for axis in axes]
    if not axes or kinds != [("matsubara", s, axes[0].beta) for s in statistics]:
        raise QTTError(
            f"{name} has the axes {axes or layout!r}, but needs Matsubara axes of one beta "
            f"with the statistics {', '.join(statistics)}"
        )
    return axes[0].beta  # type: ignore[return-value]


def check_vertex_box(name: str, layout: Any) -> float:
    return check_box(name, layout, ("fermion", "fermion", "boson"))


def vertex_accuracy(
    layout: Any, cutoff: float | None, tol: float | None, max_bond: int | None
) -> dict[str, Any]:
    """Unless the caller chose a measure, a large box is truncated by the largest error."""
    check_accuracy(cutoff, tol, max_bond)
    if cutoff is None and tol is None and layout.size > LARGEST_TWO_NORM_GRID:
        return {"tol": 0, "max_bond": max_bond or _DEFAULT_CAP}
    return {"cutoff": cutoff, "tol": tol, "max_bond": max_bond}


def telling_points(layout: Layout, count: int, seed: int) -> np.ndarray:
    """Indices (axis, point), spread evenly over octaves of frequency, most of them on ridges."""
    rng = np.random.default_rng(seed)
    half = np.array(layout.shape)[:, None] // 2
    n, n2, m = (spread(rng, size // 2, count) for size in layout.shape)
    n, n2 = (k - rng.integers(0, 2, count) for k in (n, n2))
    m[rng.random(count) < 0.2] = 0
    # Measured from −ω instead of 0, these are the points where ν + ω or ν′ + ω is small.
    n, n2 = (k - m * (rng.random(count) < 0.25) for k in (n, n2))
    n2 = np.choose(rng.integers(0, 4, count), [n, -n - m - 1, n2, n2])
    return (np.array([n, n2, m]) + half).clip(0, 2 * half - 1)


def from_integers(
    formula: Callable[..., np.ndarray],
    layout: Any,
    pivots: np.ndarray,
    thorough: bool = False,
    **options: Any,
) -> Any:
    """A function of the frequencies' integers, which stay exact where their coordinates do not.

    ``pivots`` are indices (axis, point). Without ``tol`` or ``cutoff``, the whole array is read.
    Pivots on all ridges make a ``thorough`` search needless, unless plain sums are to hold.
    """

    def on_indices(*indices: np.ndarray) -> np.ndarray:
        return formula(*(np.asarray(i) - size // 2 for i, size in zip(indices, layout.shape)))

    counted = layout.replace({x.name: Axis.lattice(x.name, size=x.size) for x in layout.axes})
    if options.get("tol") is None and options.get("cutoff") is None:
        f = qt.from_array(on_indices(*np.indices(layout.shape)), counted, **options)
    else:
        f = qt.from_function(
            on_indices, counted, pivots=pivots.T, thorough=thorough, cache=False, **options
        )
    return f.with_axes(dict(zip(layout.names, layout.axes)))
