"""How patched functions fulfil `Algebra`: line the patches up, then work train by train."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from qttnet.functions.algebra import Transform
from qttnet.functions.callbacks import Checked, checked_pivots
from qttnet.functions.equations import Equation, parse
from qttnet.functions.function import checked_scalar, is_scalar, operand_names
from qttnet.functions.options import Options
from qttnet.grids.axis import Axis
from qttnet.grids.layout import Layout
from qttnet.kernels.linalg.truncation import (
    POINTWISE,
    LargestError,
    Truncation,
    TwoNorm,
)
from qttnet.kernels.rounding import driver as rounding
from qttnet.patches import boxes, sources
from qttnet.patches.adaptive import Outcome, Splitter, Task
from qttnet.patches.boxes import Box
from qttnet.patches.patch import Patch, accumulated, rounded
from qttnet.patches.patched import PatchedQTT, as_patched
from qttnet.support.errors import AccuracyWarning
from qttnet.support.progress import progress
from qttnet.trains import algebra as trains
from qttnet.trains.matching import broadcast, joint_layout
from qttnet.trains.qtt import QTT
from qttnet.trains.sampling import divided

precedence = 1

# Shares of the error. Each patch is truncated once on its own, and once more when the largest
# value of all patches is known. The partial products of an einsum are also summed in between.
_FIRST_PASS, _LAST_PASS, _BEFORE_SUMS = 4, 1.5, 30


def _tiles(
    operands: Sequence[PatchedQTT], labels: Sequence[Sequence[str]], axes: Sequence[Axis]
) -> Iterable[tuple[Box, list[Patch]]]:
    """Boxes over ``axes`` in which each operand has one patch, and those patches cut to fit."""
    held, placed, names = [], [], [axis.name for axis in axes]
    for f, own in zip(operands, labels):
        for patch in f.patches:
            spans = [
                sorted(s for label, s in zip(own, patch._box) if label == name) or [(0, 0)]
                for name in names
            ]
            # An axis that is named twice takes the diagonal, which most patches miss.
            if all(
                boxes.overlap(axis, x, group[-1]) for axis, group in zip(axes, spans) for x in group
            ):
                held.append((patch, [names.index(label) for label in own]))
                placed.append(tuple(group[-1] for group in spans))

    def generate() -> Iterator[tuple[Box, list[Patch]]]:
        for tile, covering in boxes.overlay(axes, placed):
            yield (
                tile,
                [held[k][0]._restricted(tuple(tile[n] for n in held[k][1])) for k in covering],
            )

    return progress(generate(), "patches")


def _aligned(*operands: Any) -> tuple[Layout, Iterable[tuple[Box, list[Any]]]]:
    """The joint layout, and for each of its tiles the operands there: trains or numbers."""
    patched = [as_patched("an operand", f) for f in operands if not is_scalar(f)]
    layout = joint_layout([f.layout for f in patched])

    def generate() -> Iterator[tuple[Box, list[Any]]]:
        for tile, parts in _tiles(patched, [f.layout.names for f in patched], layout.axes):
            held = (part.train for part in parts)
            yield tile, [f if is_scalar(f) else next(held) for f in operands]

    return layout, generate()


def _patch(layout: Layout, box: Box, f: QTT) -> Patch:
    return Patch(layout, box, broadcast(f, boxes.local_layout(layout, box), POINTWISE))


def _finished(
    layout: Layout, patches: Iterable[Patch], truncation: Truncation, again: bool = False
) -> PatchedQTT:
    """Collect patches, trim them to a ``tol`` that is relative to all, and warn at most once."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", AccuracyWarning)
        patches = list(patches)
        if isinstance(truncation, LargestError) or again:
            peaks = [
                rounding.find_peak(p._cores)[0] if isinstance(truncation, LargestError) else 0.0
                for p in patches
            ]
            last = (
                truncation.tighter(_LAST_PASS)
                if isinstance(truncation, LargestError)
                else truncation
            )
            peak = max(peaks)
            patches = [
                Patch(layout, p._box, rounded(p._cores, last, peak, own))
                for p, own in zip(patches, peaks)
            ]
    if caught:
        warnings.warn(
            max((item.message for item in caught), key=lambda x: getattr(x, "error", 0)),
            stacklevel=4,
        )
    return PatchedQTT._of(layout, patches)


def _before_the_last_pass(truncation: Truncation) -> Truncation:
    return truncation.widened(2).tighter(_FIRST_PASS)


def _first_pass(truncation: Truncation) -> Truncation:
    return (
        truncation
        if not isinstance(truncation, LargestError)
        else _before_the_last_pass(truncation)
    )


def combine(weights: Sequence[Any], terms: Sequence[Any], options: Options) -> PatchedQTT:
    truncation = options.truncation
    if len(terms) == 1:
        f = terms[0]._scaled(weights[0])
        return _finished(f.layout, f.patches, truncation, again=True)
    (layout, tiles), inner = _aligned(*terms), options.for_a_part(_first_pass(truncation))
    patches = (_patch(layout, box, trains.combine(weights, parts, inner)) for box, parts in tiles)
    return _finished(layout, patches, truncation)


def multiply(a: Any, b: Any, options: Options) -> PatchedQTT:
    (layout, tiles), inner = _aligned(a, b), options.for_a_part(_first_pass(options.truncation))
    patches = (_patch(layout, box, trains.multiply(x, y, inner)) for box, (x, y) in tiles)
    return _finished(layout, patches, options.truncation)


def quotient(a: Any, b: Any) -> PatchedQTT:
    layout, tiles = _aligned(a, b)
    patches = []
    for box, parts in tiles:
        local, corner = (
            boxes.local_layout(layout, box),
            [x.start for x in boxes.ranges(layout, box)],
        )
        x, y = (
            broadcast(
                trains.constant(checked_scalar("numerator", f), local) if is_scalar(f) else f,
                local,
                POINTWISE,
            )
            for f in parts
        )
        cores = divided(x, y, local, lambda point, at=corner: layout._point_text(point + at))  # type: ignore[misc]
        patches.append(Patch(layout, box, cores))
    return _finished(layout, patches, POINTWISE)


def distance(a: Any, b: Any) -> float:
    return math.hypot(*(trains.distance(x, y) for _, (x, y) in _aligned(a, b)[1]))


def norm(f: PatchedQTT) -> float:
    return math.hypot(*(rounding.norm(patch._cores) for patch in f.patches))


def summit(f: Any, minus: Any = None) -> tuple[float, np.ndarray]:
    patches = (f if minus is None else (f - minus).relayout(f.layout)).patches
    peaks = [rounding.find_peak(patch._cores)[0] for patch in patches]
    # The climb is worth its time only where the first search came close.
    found = [(*trains.summit(p.train), p) for p, x in zip(patches, peaks) if x >= max(peaks) / 2]
    height, point, patch = max(found, key=lambda entry: entry[0])
    return height, point + [span.start for span in patch.ranges]


def map(fn: Callable[..., Any], operands: Sequence[Any], options: Options) -> PatchedQTT:
    """As in `PatchedQTT.from_function`, ``max_bond`` splits patches instead of capping them."""
    truncation, seed = options.truncation, options.seed
    names = operand_names(len(operands))
    patched = [as_patched(name, f) for name, f in zip(names, operands)]
    (layout, tiles), checked = _aligned(*patched), Checked(fn, names)

    def values(points: Any) -> Any:
        return checked(
            [f._evaluate(points[[layout.names.index(n) for n in f.layout.names]]) for f in patched]
        )

    found, hints = sources.survey(values, layout, checked_pivots(options.pivots, layout), seed)
    pieces = {box: [_patch(layout, box, f) for f in parts] for box, parts in tiles}
    start, mean = list(pieces), sources.half_the_mean(values, layout, hints)

    def attempt(task: Task) -> Callable[[], Outcome]:
        if task.box not in pieces:
            outer = next(
                b for b in start if all(boxes.overlap(*x) for x in zip(layout.axes, b, task.box))
            )
            return partial(
                sources.of_map,
                fn,
                [x._restricted(task.box) for x in pieces[outer]],
                task,
                truncation,
                seed,
                mean,
            )
        return partial(sources.of_map, fn, pieces[task.box], task, truncation, seed, mean)

    outcomes = Splitter(layout, attempt, f"max_bond={truncation.max_bond}").run(
        start, abs(found).max(), hints
    )
    return PatchedQTT._of_samples(layout, outcomes, truncation)


def einsum(equation: Equation, operands: Sequence[Any], options: Options) -> Any:
    truncation, names, terms = options.truncation, list(equation.axes), []
    patched = [as_patched(name, f) for name, f in zip(operand_names(len(operands)), operands)]
    inner = options.for_a_part(truncation.widened(2).tighter(_BEFORE_SUMS))
    for tile, parts in _tiles(patched, equation.inputs, list(equation.axes.values())):
        local = parse(str(equation), [part._local for part in parts])
        product = trains.einsum(local, [part.train for part in parts], inner)
        terms.append((tuple(tile[names.index(label)] for label in equation.output), product))
    if not equation.output:
        return sum(number for _, number in terms)
    ones = [trains.constant(1.0, f.layout) for f in patched]
    layout = trains.einsum(equation, ones, Options(POINTWISE)).layout
    patches = [_patch(layout, box, f) for box, f in terms]
    if options.plus is not None:
        patches += as_patched("plus", options.plus).relayout(layout).patches
    patches = accumulated(layout, patches, _before_the_last_pass(truncation))
    return _finished(layout, patches, truncation, again=True)


def along(f: Any, names: Sequence[str], work: Transform, truncation: Truncation) -> PatchedQTT:
    """Merge the patches along the named axes, and keep them along the others."""
    layout = work(trains.constant(1.0, f.layout), POINTWISE).layout
    inner, axes = _before_the_last_pass(truncation), {name: f.layout[name] for name in names}
    # A transform adds up the errors of all points, so merging must lose next to nothing.
    by_cutoff = truncation.promised and not isinstance(truncation, LargestError)
    merging = TwoNorm(max(min(inner.amplitude**2, 1e-22), 1e-28)) if by_cutoff else POINTWISE
    patches = []
    for patch in progress(accumulated(f.layout, f.patches, merging, names), "patches"):
        result = work(patch.train.with_axes(axes), inner.widened(None))
        spans = {x: span for x, span in zip(f.layout.names, patch._box) if x not in names}
        patches.append(_patch(layout, tuple(spans.get(x, (0, 0)) for x in layout.names), result))
    return _finished(layout, patches, truncation, again=True)


def apply(op: Any, f: Any, axes: Sequence[Axis], options: Options) -> PatchedQTT:
    def on_a_train(g: QTT, truncation: Truncation) -> QTT:
        return trains.apply(op, g, op._result_axes(g), options.for_a_part(truncation))

    return along(f, op.input_layout.names, on_a_train, options.truncation)


def _on_the_whole_grid(patch: Patch, points: np.ndarray) -> np.ndarray:
    return points + np.array([[span.start] for span in patch.ranges])


def landmarks(f: Any) -> np.ndarray:
    return np.hstack([_on_the_whole_grid(p, trains.landmarks(p.train)) for p in f.patches])


def sample(f: Any, count: int, rng: np.random.Generator) -> np.ndarray:
    norms = np.array([rounding.norm(patch._cores) for patch in f.patches])
    counts = rng.multinomial(count, (norms / math.hypot(*norms)) ** 2)
    drawn = [
        _on_the_whole_grid(p, trains.sample(p.train, n, rng))
        for p, n in zip(f.patches, counts)
        if n
    ]
    return rng.permutation(np.hstack(drawn), axis=1)
