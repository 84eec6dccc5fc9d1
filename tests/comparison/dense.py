"""The table of verbs, and the dense steps that its entries share.

An entry takes a `Draw`, a function and its array. It returns a call and an `Expected`, or it
raises `Unfit`.
"""

import math

import numpy as np

from comparison.operands import MOST_POINTS

VERBS = {}
SIGNS = {"periodic": 1, "antiperiodic": -1, "open": 0}


def verb(case):
    VERBS[case.__name__] = case
    return case


def top(*arrays):
    return math.prod(abs(array).max() for array in arrays)


def spread(array, own, axes):
    """An array on the axes ``own``, ready to broadcast over ``axes``."""
    names = [axis.name for axis in own]
    moved = array.transpose([names.index(a.name) for a in axes if a.name in names])
    return moved.reshape([a.size if a.name in names else 1 for a in axes])


def unused(f):
    return next(name for name in "abcdefghijklmn" if name not in f.layout)


def fellow(draw, f, a, values=None):
    """Two operands in either order, each with its array on their joint axes."""
    own = draw.shuffled(f.layout.axes) if draw.integer(0, 2) else draw.some(f.layout.axes)
    extra = draw.new_axis(unused(f))
    own += [extra] * (not draw.integer(0, 4) and f.layout.size * extra.size <= MOST_POINTS)
    g, b = draw.partner(f, own, values and values([axis.size for axis in own]))
    if not values and draw.integer(0, 2):
        f, a, g, b = g, b, f, a
        draw.note("first")
    axes = [*f.layout.axes, *(axis for axis in g.layout.axes if axis.name not in f.layout)]
    a, b = np.broadcast_arrays(spread(a, f.layout.axes, axes), spread(b, g.layout.axes, axes))
    return f, g, a, b, {"axes": axes, "ordered": len(axes) == len(f.layout.axes)}


def without(f, axes):
    return [axis for axis in f.layout.axes if axis not in axes]


def taken(a, n, indices, boundary):
    """a at any indices along its dimension n."""
    turns, inside = np.divmod(indices, a.shape[n])
    signs = np.where(turns == 0, 1, SIGNS[boundary] ** abs(turns))
    return np.moveaxis(np.moveaxis(a, n, -1)[..., inside] * signs, -1, n)


def along(matrix, a, n):
    return np.moveaxis(np.tensordot(matrix, a, (1, n)), 0, n)


def swapped(f, old, new):
    return [new if axis.name == old.name else axis for axis in f.layout.axes]


def twins(draw, f):
    """Two axes of f that are the same grid."""
    axes = f.layout.axes
    return draw.one((x, y) for x in axes for y in axes if x != y and x.renamed(y.name) == y)
