"""The public functions for patched arguments: line the patches up, then work train by train."""

from __future__ import annotations

import inspect
import math
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import Any

import qttnet as qt
from qttnet.grids.axis import Axis
from qttnet.grids.layout import Layout
from qttnet.kernels.linalg.truncation import FLOATING, Truncation
from qttnet.kernels.rounding import chains as rounding
from qttnet.patches import boxes, sources
from qttnet.patches.adaptive import Outcome, Splitter, Task
from qttnet.patches.boxes import Box
from qttnet.patches.patch import Patch, accumulated, rounded
from qttnet.patches.patched import PatchedQTT, as_patched
from qttnet.support.errors import AccuracyWarning, QTTError, check_integer
from qttnet.support.progress import progress
from qttnet.trains.arithmetic import added, checked_settings, multiplied
from qttnet.trains.callbacks import Checked, checked_pivots
from qttnet.trains.einsum import contract_equation, labelled, parse
from qttnet.trains.function import is_scalar
from qttnet.trains.matching import broadcast, joint_layout
from qttnet.trains.qtt import QTT
from qttnet.trains.sampling import divided, operand_names, sampling_truncation

_ALONG_AXES = (
    "fourier",
    "to_matsubara",
    "to_imaginary_time",
    "shift",
    "reverse",
    "cumsum",
    "cumulative_integral",
)


def _tiles(
    operands: Sequence[PatchedQTT], labels: Sequence[Sequence[str]], names: Sequence[str]
) -> Iterable[tuple[Box, list[Patch]]]:
    """Boxes over ``names`` in which each operand has one patch, and those patches cut to fit."""
    held, placed = [], []
    for f, own in zip(operands, labels):
        for patch in f.patches:
            spans = [
                sorted(s for label, s in zip(own, patch._box) if label == name) or [(0, 0)]
                for name in names
            ]
            # An axis that is named twice takes the diagonal, which most patches miss.
            if all(
                group[-1][1] >> (group[-1][0] - depth) == prefix
                for group in spans
                for depth, prefix in group
            ):
                held.append((patch, [names.index(label) for label in own]))
                placed.append(tuple(group[-1] for group in spans))

    def generate() -> Iterator[tuple[Box, list[Patch]]]:
        for tile, covering in boxes.overlay(placed, ((0, 0),) * len(names)):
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
        for tile, parts in _tiles(patched, [f.layout.names for f in patched], layout.names):
            trains = (part.train for part in parts)
            yield tile, [f if is_scalar(f) else next(trains) for f in operands]

    return layout, generate()


def _patch(layout: Layout, box: Box, f: QTT) -> Patch:
    return Patch(layout, box, broadcast(f, boxes.local_layout(layout, box), FLOATING))


def _finished(
    layout: Layout, patches: Iterable[Patch], truncation: Truncation, again: bool = False
) -> PatchedQTT:
    """Collect patches, trim them to a ``tol`` that is relative to all, and warn at most once."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", AccuracyWarning)
        patches = list(patches)
        if truncation.tol is not None or again:
            peaks = [rounding.find_peak(p._cores)[0] if truncation.tol else 0.0 for p in patches]
            last = truncation.tighter(1.5) if truncation.tol else truncation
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


def _first_pass(truncation: Truncation) -> Truncation:
    return truncation if truncation.tol is None else truncation.widened(2).tighter(4)


def compress(
    f: PatchedQTT, *, cutoff: Any = None, tol: Any = None, max_bond: Any = None
) -> PatchedQTT:
    return _finished(f.layout, f.patches, Truncation.of(cutoff, tol, max_bond), again=True)


def add(a: Any, b: Any, *, cutoff: Any = None, tol: Any = None, max_bond: Any = None) -> PatchedQTT:
    truncation = Truncation.of(cutoff, tol, max_bond)
    layout, tiles = _aligned(a, b)
    return _finished(
        layout,
        (_patch(layout, box, added(x, y, _first_pass(truncation))) for box, (x, y) in tiles),
        truncation,
    )


def multiply(
    a: Any,
    b: Any,
    *,
    cutoff: Any = None,
    tol: Any = None,
    max_bond: Any = None,
    method: str = "auto",
    seed: int = 0,
) -> PatchedQTT:
    truncation = Truncation.of(cutoff, tol, max_bond)
    layout, tiles = _aligned(a, b)
    settings = checked_settings(_first_pass(truncation), method, seed)
    return _finished(
        layout,
        (
            _patch(layout, box, multiplied(x, y, settings.truncation, settings))
            for box, (x, y) in tiles
        ),
        truncation,
    )


def quotient(a: Any, b: Any) -> PatchedQTT:
    layout, tiles = _aligned(a, b)
    patches = []
    for box, parts in tiles:
        local, corner = (
            boxes.local_layout(layout, box),
            [x.start for x in boxes.ranges(layout, box)],
        )
        x, y = (
            broadcast(qt.constant(f, local) if is_scalar(f) else f, local, FLOATING) for f in parts
        )
        cores = divided(x, y, local, lambda point, at=corner: layout._point_text(point + at))  # type: ignore[misc]
        patches.append(Patch(layout, box, cores))
    return _finished(layout, patches, FLOATING)


def distance(a: Any, b: Any) -> float:
    return math.hypot(*(qt.distance(x, y) for _, (x, y) in _aligned(a, b)[1]))


def norm(f: PatchedQTT) -> float:
    return math.hypot(*(rounding.norm(patch._cores) for patch in f.patches))


def max_abs(f: PatchedQTT) -> float:
    peaks = [rounding.find_peak(patch._cores)[0] for patch in f.patches]
    # The climb is worth its time only where the first search came close.
    return max(qt.max_abs(p.train) for p, peak in zip(f.patches, peaks) if peak >= max(peaks) / 2)


def map(
    fn: Callable[..., Any],
    *trains: Any,
    tol: Any = None,
    cutoff: Any = None,
    max_bond: Any = None,
    pivots: Any = None,
    seed: int = 0,
) -> PatchedQTT:
    """As in `PatchedQTT.from_function`, ``max_bond`` splits patches instead of capping them."""
    truncation = sampling_truncation(cutoff, tol, max_bond)
    names = operand_names(len(trains))
    patched = [as_patched(name, f) for name, f in zip(names, trains)]
    (layout, tiles), checked = _aligned(*patched), Checked(fn, names)

    def values(points: Any) -> Any:
        return checked(
            [f._evaluate(points[[layout.names.index(n) for n in f.layout.names]]) for f in patched]
        )

    found, hints = sources.survey(
        values, layout, checked_pivots(pivots, layout), check_integer("seed", seed, 0)
    )
    operands = {box: [_patch(layout, box, f) for f in parts] for box, parts in tiles}
    start, mean = list(operands), sources.half_the_mean(values, layout, hints)

    def attempt(task: Task) -> Callable[[], Outcome]:
        if task.box not in operands:
            outer = next(
                b
                for b in start
                if all(d <= e and q >> (e - d) == p for (d, p), (e, q) in zip(b, task.box))
            )
            return partial(
                sources.of_map,
                fn,
                [x._restricted(task.box) for x in operands[outer]],
                task,
                truncation,
                seed,
                mean,
            )
        return partial(sources.of_map, fn, operands[task.box], task, truncation, seed, mean)

    outcomes = Splitter(layout, attempt, f"max_bond={max_bond}").run(start, abs(found).max(), hints)
    return PatchedQTT._of_samples(layout, outcomes, truncation)


def einsum(
    equation: str,
    *operands: Any,
    cutoff: Any = None,
    tol: Any = None,
    max_bond: Any = None,
    method: str = "auto",
    seed: int = 0,
) -> Any:
    truncation = Truncation.of(cutoff, tol, max_bond)
    patched = [as_patched(name, f) for name, f in zip(operand_names(len(operands)), operands)]
    parsed = parse(equation, [f.layout for f in patched])
    settings = checked_settings(truncation.widened(2).tighter(30), method, seed)
    names, terms = list(parsed.axes), []
    for tile, parts in _tiles(patched, parsed.inputs, names):
        local = parse(equation, [part._local for part in parts])
        chains = [
            labelled(part.train, labels, settings.truncation)
            for part, labels in zip(parts, local.inputs)
        ]
        product = QTT._of_chain(
            contract_equation(local, chains, settings), [local.axes[x] for x in local.output]
        )
        terms.append((tuple(tile[names.index(label)] for label in parsed.output), product))
    if not parsed.output:
        return sum(number for _, number in terms)
    layout = qt.einsum(equation, *(qt.constant(1.0, f.layout) for f in patched)).layout
    patches = accumulated(
        layout, [_patch(layout, box, f) for box, f in terms], truncation.widened(2).tighter(4)
    )
    return _finished(layout, patches, truncation, again=True)


def _along_axes(verb: Callable[..., Any], *args: Any, **kwargs: Any) -> PatchedQTT:
    """Merge the patches along the axes that ``verb`` acts on, and keep them along the others."""
    (_, f), (key, chosen), *rest = inspect.signature(verb).bind(*args, **kwargs).arguments.items()
    options = dict(rest)
    truncation = Truncation.of(
        *(options.pop(keyword, None) for keyword in ("cutoff", "tol", "max_bond"))
    )
    if not isinstance(f, PatchedQTT) or not is_scalar(options.get("tail", 0)):
        raise QTTError(
            f"{verb.__name__} takes a patched function with a number as its tail; use merge() first"
        )
    layout = verb(qt.constant(1.0, f.layout), chosen, **options).layout
    joined = [chosen] if isinstance(chosen, str) else list(chosen)
    inner = truncation.widened(2).tighter(4)
    patches = []
    # A transform adds up the errors of all points, so merging must lose next to nothing.
    merging = (
        Truncation(max(min(inner.cutoff, 1e-22), 1e-28))
        if truncation.promised and not truncation.tol
        else FLOATING
    )
    for patch in progress(
        accumulated(f.layout, f.patches, merging, joined),
        "patches",
    ):
        axes: dict[str, Axis] = {name: f.layout[name] for name in joined}
        result = verb(
            QTT._of(patch._cores, patch._local.replace(axes)), chosen, **options, **inner.keywords
        )
        patches.append(_patch(layout, patch._box, result))
    return _finished(layout, patches, truncation, again=True)


def implementation(name: str) -> Callable[..., Any]:
    if name in _ALONG_AXES:
        return partial(_along_axes, getattr(qt, name))
    verbs: dict[str, Any] = {
        f.__name__: f
        for f in (compress, add, multiply, quotient, distance, norm, max_abs, map, einsum)
    }
    if name not in verbs:
        raise QTTError(
            f"qt.{name} does not take patched functions; make one train with merge() first"
        )
    return verbs[name]
