"""Boxes: the parts of a grid that share their leading bits. No tensors."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache
from itertools import product
from typing import Any

import numpy as np

from qttnet.grids.axis import Axis, Digit
from qttnet.grids.layout import Layout
from qttnet.support.errors import QTTError, check_integer

# For each axis: how many leading bits are fixed, and their value. The last bit is never fixed.
Box = tuple[tuple[int, int], ...]

_AXES_PER_SPLIT = 3


def _parts(axis: Axis, depth: int) -> int:
    return math.prod(axis.radices[:depth])


def overlap(axis: Axis, first: tuple[int, int], second: tuple[int, int]) -> bool:
    """Whether one of two spans of an axis lies within the other."""
    (low, outer), (high, inner) = sorted((first, second))
    return inner // math.prod(axis.radices[low:high]) == outer


def whole(layout: Layout) -> Box:
    return ((0, 0),) * len(layout.axes)


def ranges(layout: Layout, box: Box) -> tuple[range, ...]:
    sizes = (math.prod(axis.radices[depth:]) for axis, (depth, _) in zip(layout.axes, box))
    return tuple(range(prefix * size, (prefix + 1) * size) for size, (_, prefix) in zip(sizes, box))


def box_of(layout: Layout, spans: Any) -> Box:
    if (
        not isinstance(spans, Sequence)
        or len(spans) != len(layout.axes)
        or not all(isinstance(x, range) and x for x in spans)
    ):
        raise QTTError(
            f"a patch has the ranges {spans!r}, "
            f"but needs one range of indices for each of {layout.names}"
        )
    box = tuple(
        (sum(place >= len(span) for place in axis._places), span.start // len(span))
        for axis, span in zip(layout.axes, spans)
    )
    if ranges(layout, checked(layout, box)) != tuple(spans):
        raise QTTError(f"a patch has the ranges {spans!r}, which do not come from halving the axes")
    return box


def checked(layout: Layout, box: Box) -> Box:
    for axis, (depth, prefix) in zip(layout.axes, box):
        if not (0 <= depth < max(axis.bits, 1) and 0 <= prefix < _parts(axis, depth)):
            raise QTTError(
                f"a patch is part {prefix} of {_parts(axis, depth)} of {axis!r}, "
                "but must lie on it and keep a bit of it"
            )
    return box


def describe(layout: Layout, box: Box) -> str:
    return ", ".join(
        f"{name}={span.start}:{span.stop}" for name, span in zip(layout.names, ranges(layout, box))
    )


def equal_boxes(layout: Layout, levels: int | Mapping[str, int], limit: int) -> list[Box]:
    by_name = (
        {layout[n].name: x for n, x in levels.items()}
        if isinstance(levels, Mapping)
        else {a.name: levels for a in layout.axes if a.bits}
    )
    depths = [
        check_integer("levels", by_name.get(a.name, 0), 0, max(a.bits - 1, 0)) for a in layout.axes
    ]
    counts = list(map(_parts, layout.axes, depths))
    if (total := math.prod(counts)) > limit:
        raise QTTError(f"levels={levels!r} makes {total} patches, more than max_patches={limit}")
    return list(
        product(*([(depth, n) for n in range(count)] for depth, count in zip(depths, counts)))
    )


def _split(axis: Axis, span: tuple[int, int]) -> list[tuple[int, int]]:
    radix = axis.radices[span[0]]
    return [(span[0] + 1, radix * span[1] + value) for value in range(radix)]


def children(layout: Layout, box: Box) -> list[Box]:
    """The box halved along the axes whose next bit is coarsest. Empty if none can be."""
    depths = {
        n: depth
        for n, (axis, (depth, _)) in enumerate(zip(layout.axes, box))
        if depth < axis.bits - 1
    }
    chosen = [n for n, depth in depths.items() if depth == min(depths.values())][:_AXES_PER_SPLIT]
    return (
        list(
            product(
                *(
                    _split(layout.axes[n], span) if n in chosen else [span]
                    for n, span in enumerate(box)
                )
            )
        )
        if chosen
        else []
    )


def _inner_axis(axis: Axis, depth: int) -> Axis:
    inner = Axis.lattice(axis.name, size=math.prod(radices := axis.radices[depth:]))
    return inner if inner.radices == radices else replace(inner, _order=radices)


@lru_cache(maxsize=4096)
def _local_layout(layout: Layout, depths: tuple[int, ...]) -> Layout:
    axes = [_inner_axis(a, depth) if a.bits else a for a, depth in zip(layout.axes, depths)]
    fixed = dict(zip(layout.names, depths))
    sites = (
        [Digit(d.name, d.level - fixed[d.name]) for d in site if d.level > fixed[d.name]]
        for site in layout.sites
    )
    return Layout(axes, filter(None, sites))


def local_layout(layout: Layout, box: Box) -> Layout:
    """The bits that are left within a box, as lattice axes that count from its corner."""
    return _local_layout(layout, tuple(depth for depth, _ in box))


def bits_between(axes: Sequence[Axis], outer: Box, inner: Box) -> dict[Any, Any]:
    """The bits of ``outer``'s local layout that ``inner`` fixes, with their values."""
    return {
        Digit(axis.name, level): prefix
        // math.prod(axis.radices[start + level : depth])
        % axis.radices[start + level - 1]
        for axis, (start, _), (depth, prefix) in zip(axes, outer, inner)
        for level in range(1, depth - start + 1)
    }


def points_within(layout: Layout, box: Box, points: np.ndarray) -> np.ndarray:
    """Those of the indices (axis, point) that lie in the box."""
    low, high = np.array([(span.start, span.stop) for span in ranges(layout, box)]).T[:, :, None]
    return points[:, ((points >= low) & (points < high)).all(0)]


def overlay(axes: Sequence[Axis], boxes: Sequence[Box]) -> Iterator[tuple[Box, list[int]]]:
    """A tiling fine enough that no box cuts a tile, and for each tile the boxes that cover it."""
    waiting = [(((0, 0),) * len(axes), list(range(len(boxes))))]
    while waiting:
        tile, inside = waiting.pop()
        cutting = [sum(boxes[k][n][0] > depth for k in inside) for n, (depth, _) in enumerate(tile)]
        if not any(cutting):
            yield tile, inside
            continue
        n = cutting.index(max(cutting))
        for span in _split(axes[n], tile[n])[::-1]:
            met = [k for k in inside if overlap(axes[n], boxes[k][n], span)]
            waiting.append(((*tile[:n], span, *tile[n + 1 :]), met))


def require_tiling(layout: Layout, boxes: Sequence[Box]) -> None:
    for tile, covering in overlay(layout.axes, boxes):
        if len(covering) != 1:
            raise QTTError(
                f"the patches {'overlap' if covering else 'leave a gap'} at "
                f"{describe(layout, tile)}"
            )
