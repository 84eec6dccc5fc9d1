"""Choosing the layout that stores a function in the fewest numbers."""

from __future__ import annotations

import math
from collections.abc import Iterator
from itertools import permutations
from typing import Any

import numpy as np

from qttnet.functions.algebra import algebra_of
from qttnet.functions.function import GridFunction, require_function
from qttnet.grids.axis import Axis
from qttnet.grids.layout import Layout
from qttnet.kernels.linalg import backend
from qttnet.kernels.linalg.truncation import (
    LargestError,
    truncation_of,
)
from qttnet.kernels.sampling import problems
from qttnet.support.progress import progress
from qttnet.trains.sampling import within_cap
from qttnet.trees.layout import TreeLayout
from qttnet.verbs.arithmetic import compress
from qttnet.verbs.construction import from_array

_LARGEST_ARRAY = 2**18
_MOST_PERMUTED_AXES = 3
_MOST_LANDMARKS = 3000


def _ready_layouts(axes: tuple[Axis, ...]) -> Iterator[Any]:
    for align in ("coarse", "fine"):
        yield Layout.interleaved(*axes, align=align)
        yield Layout.fused(*axes, align=align)
    undivided, divided = ([a for a in axes if bool(a.bits) == kind] for kind in (False, True))
    for order in permutations(divided) if len(divided) <= _MOST_PERMUTED_AXES else [divided]:
        sites = Layout.serial(*undivided, *order).sites
        yield Layout(axes, sites)
        if len(order) > 1:
            # Back to back, the coarse digits of the first two axes meet.
            start, end = len(undivided), len(undivided) + order[0].bits
            yield Layout(axes, [*sites[:start], *sites[start:end][::-1], *sites[end:]])
    if len(axes) > 2:
        yield TreeLayout.comb(*axes)
    yield TreeLayout.binary(*axes)


def _numbers(cores: Any) -> float:
    return sum(math.prod(core.shape) for core in cores) or math.inf


def best_layout(f: GridFunction, tol: float = 1e-4) -> Layout | TreeLayout:
    """The ready layout, chain or tree, that stores f in the fewest numbers.

    It tries the interleaved and fused layouts, the serial ones in every order of up to three
    axes, the comb and the binary tree. A trial ends as soon as it cannot win.

    Parameters
    ----------
    f
        A function of any kind. A rough one on fewer bits gives the same advice sooner.
    tol
        The accuracy at which the layouts are compared.

    Returns
    -------
    Layout or TreeLayout
        For ``f.relayout``, or for building f anew.

    Examples
    --------
    >>> x, y = qt.Axis.interval("x", 6), qt.Axis.interval("y", 6)
    >>> ridge = qt.from_function(lambda x, y: 1.0 * (x == y), qt.Layout.serial(x, y))
    >>> qt.best_layout(ridge)
    Layout.fused(x:2^6, y:2^6)
    """
    own = require_function("f", f).layout
    truncation_of(None, tol, None)
    best, least = own, _numbers(compress(f, tol=tol)._arrays())
    array = f.to_array() if own.size <= _LARGEST_ARRAY else None
    rng = np.random.default_rng(0)
    pivots = rng.permutation(algebra_of(f).landmarks(f), axis=1)[:, :_MOST_LANDMARKS]
    for layout in progress(
        [x for x in dict.fromkeys(_ready_layouts(own.axes)) if x != own], "trying layouts"
    ):
        if array is not None:
            numbers = _numbers(from_array(array, layout, tol=tol)._arrays())
        else:
            start = problems.Start(pivots, rng, mean=math.inf, smooth=True)
            learner = problems.of_indices(
                lambda i: backend.to_numpy(f._evaluate(np.array(i))), layout, start
            )
            legs = max(map(len, layout._children)) + 1
            # A bond this wide would alone hold a good part of the best count.
            cap = int((least / 4) ** (1 / max(legs, 2))) * (legs - 1 or 1) + 4
            numbers = _numbers(within_cap(learner, LargestError(tol, max_bond=cap)).cores)
        if numbers < least:
            best, least = layout, numbers
    return best
