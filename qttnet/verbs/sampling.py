"""Functions that are learned from samples, by tensor cross interpolation."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, Unpack, overload

from qttnet.functions.algebra import algebra_of, network_algebra
from qttnet.functions.function import Function, GridFunction, require_function, require_on_axes
from qttnet.functions.options import Options, sampling_truncation
from qttnet.grids.axis import Axis
from qttnet.grids.grid import Grid
from qttnet.grids.layout import Layout, as_layout
from qttnet.support.errors import QTTError, check_integer
from qttnet.trains.qtt import QTT
from qttnet.verbs.arithmetic import checked_guess
from qttnet.verbs.components import map_components
from qttnet.verbs.keywords import SamplingKeywords

if TYPE_CHECKING:
    from qttnet.trees.layout import TreeLayout
    from qttnet.trees.qttree import QTTree


@overload
def from_function(
    fn: Callable[..., Any], layout: Layout | Axis, **keywords: Unpack[SamplingKeywords]
) -> QTT: ...
@overload
def from_function(
    fn: Callable[..., Any], layout: TreeLayout, **keywords: Unpack[SamplingKeywords]
) -> QTTree: ...
def from_function(
    fn: Callable[..., Any],
    layout: Any,
    *,
    tol: float | None = None,
    cutoff: float | None = None,
    max_bond: int | None = None,
    pivots: Any = None,
    seed: int = 0,
    guess: GridFunction | None = None,
    thorough: bool = True,
    components: str | Sequence[str] = (),
    max_evaluations: int | None = None,
    cache: bool = True,
) -> Any:
    """f(x, y, …) = fn(x, y, …), learned from a few of its values.

    Parameters
    ----------
    fn
        Takes one array of coordinates per axis, and returns an array of the same length.
        A function that takes only numbers works too, more slowly.
    layout
        A `Layout`, a lone `Axis`, or a `TreeLayout`.
    tol, cutoff, max_bond
        As in `compress`, except that the default is ``tol=1e-8``, and that ``tol`` also bounds
        the summed error relative to Σ|f|. Without ``max_bond``, the work stops at bond 500 with
        an `AccuracyWarning`.
    pivots
        Index tuples at which the result must be right. List narrow peaks and ridges here.
    seed
        For the search for badly fitted points.
    guess
        As in `einsum`.
    thorough
        False spares the search for edges and the bound on the summed error. That suits a
        function whose features ``pivots`` or ``guess`` already mark.
    components
        Axes along which ``fn`` returns all values at once. It gets the other axes, and returns
        an array of shape (points, size of the first, …).
    max_evaluations
        A budget of points. Once it is spent, the best result so far comes with a warning.
    cache
        No point is asked for twice, up to eight million of them. False saves that memory.

    Returns
    -------
    QTT or QTTree
        Its ``error_estimate`` is the largest relative error found on points that it was not
        fitted to, and ``evaluations`` counts the points that ``fn`` was called at. Sampling can
        miss a feature that leaves no trace elsewhere.

    Examples
    --------
    >>> f = qt.from_function(lambda x: np.sin(2 * np.pi * x), qt.Axis.interval("x", bits=40))
    >>> f.max_bond(), round(float(f(x=0.25)), 6)
    (2, 1.0)
    """
    layout = layout if isinstance(layout, Grid) else as_layout(layout)
    options = Options(
        sampling_truncation(cutoff, tol, max_bond),
        seed=seed,
        guess=require_on_axes("guess", guess, layout.axes),
        pivots=pivots,
        thorough=thorough,
        components=(components,) if isinstance(components, str) else tuple(components),
        max_evaluations=None
        if max_evaluations is None
        else check_integer("max_evaluations", max_evaluations, 1),
        cache=cache,
    )
    return network_algebra(layout).from_function(fn, layout, options)


def map(
    fn: Callable[..., Any],
    *trains: Function,
    tol: float | None = None,
    cutoff: float | None = None,
    max_bond: int | None = None,
    pivots: Any = None,
    seed: int = 0,
    guess: GridFunction | None = None,
    thorough: bool = True,
    components: str | Sequence[str] = (),
) -> Function:
    """g(x) = fn(a(x), b(x), …), point by point.

    This is `from_function` started from the operands' own pivots, so their narrow peaks are kept.

    Parameters
    ----------
    fn
        Takes one array of values per operand, and returns an array of the same length.
    trains
        Functions, whose axes match and broadcast by name.
    tol, cutoff, max_bond, pivots, seed, guess, thorough
        As in `from_function`. On patched functions, ``max_bond`` splits patches.
    components
        Discrete axes of a single train or tree, such as a matrix's rows and columns. ``fn`` then
        takes and returns arrays (points, size of each of them).

    Returns
    -------
    same kind as the operands
        Its ``error_estimate`` includes what the operands' own estimates can do to the result.

    Examples
    --------
    >>> x = qt.coordinate(qt.Axis.interval("x", bits=30))
    >>> round(float(qt.map(np.hypot, x, 1 - x)(x=0.5)), 6)
    0.707107
    """
    if not trains:
        raise QTTError("map needs at least one train after fn")
    options = Options(
        sampling_truncation(cutoff, tol, max_bond),
        seed=seed,
        guess=checked_guess(guess, trains),
        pivots=pivots,
        thorough=thorough,
    )
    if names := [components] if isinstance(components, str) else list(components):
        if len(trains) > 1 or hasattr(trains[0], "patches"):
            raise QTTError("components is for a single train or tree")
        if any(
            require_function("the operand", trains[0]).layout[x].kind != "discrete" for x in names
        ):
            raise QTTError(f"components={components!r} must name discrete axes")
        return map_components(fn, trains[0], names, options)
    return algebra_of(*trains).map(fn, trains, options)
