"""The patched function."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any

import numpy as np

from qttnet.functions.algebra import algebra_of
from qttnet.functions.arrays import checked_array
from qttnet.functions.callbacks import OnIndices, checked_pivots, warn_of_swapped_names
from qttnet.functions.function import GridFunction
from qttnet.functions.options import Options, sampling_truncation
from qttnet.grids.axis import Axis
from qttnet.grids.layout import Layout, as_layout
from qttnet.kernels import cores as exact
from qttnet.kernels.linalg import backend
from qttnet.kernels.linalg.backend import Cores
from qttnet.kernels.linalg.truncation import (
    POINTWISE,
    LargestError,
    Truncation,
    keeps_every_digit,
    truncation_of,
)
from qttnet.kernels.rounding import driver as rounding
from qttnet.kernels.sampling.learner import Interpolant
from qttnet.patches import boxes, sources
from qttnet.patches.adaptive import MAX_PATCHES, Outcome, Splitter, Task
from qttnet.patches.boxes import Box
from qttnet.patches.patch import Patch, accumulated, evaluate
from qttnet.support.atomic import FilePath
from qttnet.support.checkpoint import Checkpoint
from qttnet.support.errors import QTTError, check_integer
from qttnet.support.notebook import html_table
from qttnet.trains.qtt import QTT, require_train
from qttnet.trains.sampling import report_shortfall, warn_of_zeros

Levels = int | Mapping[str, int]


class PatchedQTT(GridFunction):
    """A function whose grid is cut into boxes, with a small train for each.

    It answers to the same methods and functions as a `QTT`. ``cutoff`` holds per patch, and
    ``tol`` is relative to the largest value anywhere. Build one with a class method, or from
    ``patches``: those of other patched functions, or pairs of index ranges and a `QTT`.
    """

    layout: Layout
    patches: tuple[Patch, ...]

    def __init__(self, layout: Layout | Axis, patches: Iterable[Any]) -> None:
        layout, checked = as_layout(layout), []
        for item in patches:
            if not isinstance(item, Patch) and not (isinstance(item, tuple) and len(item) == 2):
                raise QTTError(
                    f"patches holds {item!r}, but needs patches, or pairs (ranges, train)"
                )
            spans, train = (item.ranges, item.train) if isinstance(item, Patch) else item
            local = boxes.local_layout(layout, box := boxes.box_of(layout, spans))
            if require_train("a patch", train).layout._radices != local._radices:
                raise QTTError(
                    f"the patch {boxes.describe(layout, box)} has {train.layout!r}, "
                    f"but needs the bits of {local!r}"
                )
            checked.append(
                Patch(
                    layout,
                    box,
                    _numpy_cores(
                        QTT._of(train._cores(), Layout(local.axes, train.layout.sites)).relayout(
                            local
                        )
                    ),
                )
            )
        boxes.require_tiling(layout, [patch._box for patch in checked])
        self.__dict__.update(PatchedQTT._of(layout, checked).__dict__)

    @classmethod
    def _of(cls, layout: Layout, patches: Iterable[Patch]) -> PatchedQTT:
        f = object.__new__(cls)
        patches = sorted(patches, key=lambda p: [span.start for span in p.ranges])
        dtype = np.result_type(*{core.dtype for patch in patches for core in patch._cores})
        f.layout = layout
        f.patches = tuple(
            Patch(layout, p._box, [c.astype(dtype, copy=False) for c in p._cores]) for p in patches
        )
        return f

    @classmethod
    def _of_outcomes(cls, layout: Layout, outcomes: dict[Box, Outcome]) -> PatchedQTT:
        return cls._of(
            layout, (Patch(layout, box, outcome.cores) for box, outcome in outcomes.items())
        )

    @classmethod
    def _of_samples(
        cls, layout: Layout, outcomes: dict[Box, Outcome], truncation: Truncation
    ) -> PatchedQTT:
        f = cls._of_outcomes(layout, outcomes)
        peak = max(x.peak for x in outcomes.values())
        f.error_estimate = max(x.error * x.peak for x in outcomes.values()) / (peak or 1)
        if isinstance(truncation, LargestError):
            noise = max(x.noise * x.peak for x in outcomes.values()) / (peak or 1)
            found = Interpolant([], f.error_estimate, peak, False, noise=noise)
            report_shortfall(found, truncation.tol, truncation)
        return f

    @classmethod
    def _checked(cls, layout: Layout, table: np.ndarray, cores: Cores) -> PatchedQTT:
        """From what a file holds."""
        if table.shape[1:] != (len(layout.axes), 2):
            raise QTTError(f"its boxes have the shape {table.shape}, which does not fit {layout!r}")
        patches, start = [], 0
        for row in table.tolist():
            box = boxes.checked(layout, tuple(map(tuple, row)))
            dims = boxes.local_layout(layout, box).dims
            held, start = cores[start : start + len(dims)], start + len(dims)
            bonds = [1, *(core.shape[-1] for core in held[:-1] if core.ndim), 1]
            if [core.shape for core in held] != list(zip(bonds, dims, bonds[1:])) or len(
                held
            ) < len(dims):
                raise QTTError(
                    f"the tensors of the patch {boxes.describe(layout, box)} do not fit each other"
                )
            patches.append(Patch(layout, box, held))
        boxes.require_tiling(layout, [patch._box for patch in patches])
        return cls._of(layout, patches)

    @classmethod
    def from_array(
        cls,
        array: Any,
        layout: Layout | Axis,
        levels: Levels = 0,
        *,
        cutoff: float | None = None,
        tol: float | None = None,
        max_bond: int | None = None,
        pad: str | None = None,
        executor: Any = None,
        max_patches: int = MAX_PATCHES,
    ) -> PatchedQTT:
        """Cut an array into 2^levels equal patches per axis, and further where ``max_bond`` asks.

        ``levels`` may also be a dict by axis name. The rest is as in `qt.from_array`.
        """
        layout, truncation = as_layout(layout), truncation_of(cutoff, tol, max_bond)
        start = boxes.equal_boxes(layout, levels, check_integer("max_patches", max_patches, 1))
        array, peak = checked_array(array, layout, pad)
        backend.require_numpy(array, "patching")

        def attempt(task: Task) -> Callable[[], Outcome]:
            block = array[
                tuple(slice(span.start, span.stop) for span in boxes.ranges(layout, task.box))
            ]
            return partial(
                sources.of_array, block, boxes.local_layout(layout, task.box), truncation, peak
            )

        return cls._of_outcomes(
            layout,
            Splitter(layout, attempt, f"max_bond={max_bond}", max_patches, executor).run(start),
        )

    @classmethod
    def from_function(
        cls,
        fn: Callable[..., Any],
        layout: Layout | Axis,
        levels: Levels = 0,
        *,
        tol: float | None = None,
        cutoff: float | None = None,
        max_bond: int | None = None,
        pivots: Any = None,
        seed: int = 0,
        executor: Any = None,
        checkpoint: FilePath | None = None,
        max_patches: int = MAX_PATCHES,
    ) -> PatchedQTT:
        """`qt.from_function` patch by patch, halving each one until it fits under ``max_bond``.

        Parameters
        ----------
        levels
            Start from 2^levels equal patches per axis.
        executor
            A ``concurrent.futures`` executor or a Dask client. It does not change the result.
        checkpoint
            A folder for finished patches. Running the same call again resumes from it.

        Examples
        --------
        >>> x = qt.Axis.interval("x", bits=30)
        >>> p = qt.PatchedQTT.from_function(lambda x: np.sin(300 * x**2), x, tol=1e-6, max_bond=8)
        >>> p.max_bond() <= 8, round(float(p(x=0.5) - np.sin(75)), 5) == 0
        (True, True)
        """
        layout = as_layout(layout)
        truncation = sampling_truncation(cutoff, tol, max_bond)
        start = boxes.equal_boxes(layout, levels, check_integer("max_patches", max_patches, 1))
        on_indices = OnIndices(fn, layout.axes)
        seed = check_integer("seed", seed, 0)
        values, hints = sources.survey(
            lambda points: on_indices(list(points)), layout, checked_pivots(pivots, layout), seed
        )
        warn_of_swapped_names(fn, layout.names)
        mean = sources.half_the_mean(lambda points: on_indices(list(points)), layout, hints)
        settings = (
            f"tol={truncation.keywords.get('tol')}, {cutoff=}, {max_bond=}, {levels=}, {seed=}"
        )
        problem = f"from_function on {layout.axes}, {layout!r}, {settings}"

        def attempt(task: Task) -> Callable[[], Outcome]:
            return partial(sources.of_function, fn, layout, task, truncation, seed, mean)

        splitter = Splitter(
            layout,
            attempt,
            f"max_bond={max_bond}",
            max_patches,
            executor,
            Checkpoint(checkpoint, problem, values),
            partial(sources.agrees_with, fn, layout, truncation),
        )
        outcomes = splitter.run(start, backend.largest(values), hints)
        known = layout.size <= len(values) or on_indices.checked.is_constant
        if not (known or any(outcome.peak for outcome in outcomes.values())):
            warn_of_zeros(layout)
        return cls._of_samples(layout, outcomes, truncation)

    @classmethod
    def from_qtt(
        cls,
        f: QTT,
        levels: Levels = 0,
        *,
        cutoff: float | None = None,
        tol: float | None = None,
        max_bond: int | None = None,
        executor: Any = None,
        max_patches: int = MAX_PATCHES,
    ) -> PatchedQTT:
        """Cut a train into patches, as `from_array` cuts an array."""
        (whole,) = as_patched("f", require_train("f", f)).patches
        truncation = truncation_of(cutoff, tol, max_bond)
        start = boxes.equal_boxes(f.layout, levels, check_integer("max_patches", max_patches, 1))
        peak = rounding.find_peak(whole._cores)[0]

        def attempt(task: Task) -> Callable[[], Outcome]:
            return partial(sources.of_train, whole._restricted(task.box), truncation, peak)

        return cls._of_outcomes(
            f.layout,
            Splitter(f.layout, attempt, f"max_bond={max_bond}", max_patches, executor).run(start),
        )

    def max_bond(self) -> int:
        """The largest bond of any patch."""
        return max(patch.max_bond() for patch in self.patches)

    def merge(
        self, *, cutoff: float | None = None, tol: float | None = None, max_bond: int | None = None
    ) -> QTT:
        """The same function as one train."""
        truncation = truncation_of(cutoff, tol, max_bond)
        (whole,) = accumulated(self.layout, self.patches, truncation, self.layout.names)
        return QTT._of(
            rounding.round_cores(whole._cores, truncation)
            if len(self.patches) == 1
            else whole._cores,
            self.layout,
        )

    def to_array(self) -> np.ndarray:
        """The dense array, with one dimension per axis."""
        self._require_dense_memory()
        array = np.empty(self.layout.shape, self._arrays()[0].dtype)
        for patch in self.patches:
            array[tuple(slice(span.start, span.stop) for span in patch.ranges)] = (
                patch.train.to_array()
            )
        return array

    def _mapped(self, change: Callable[[Patch], Cores], layout: Layout | None = None) -> PatchedQTT:
        return PatchedQTT._of(
            layout or self.layout,
            (Patch(layout or self.layout, p._box, change(p)) for p in self.patches),
        )

    def _on(self, layout: Layout) -> Any:
        return self._mapped(lambda patch: patch._cores, layout)

    def _acted(self, matrix: np.ndarray, target: Axis) -> Any:
        return self._mapped(
            lambda patch: patch.train._acted(matrix, target)._cores(),
            self.layout._with_site_axis(target),
        )

    def relayout(
        self,
        layout: Layout | Axis,
        *,
        cutoff: float | None = None,
        tol: float | None = None,
        max_bond: int | None = None,
    ) -> PatchedQTT:
        """The same patches, with their bits in another order. For a tree, `merge` them first."""
        (layout := as_layout(layout))._require_axes(self.layout.axes)
        truncation, moved = truncation_of(cutoff, tol, max_bond), []
        on_the_way = truncation.before_a_sum().widened(None)
        for patch in self.patches:
            box = tuple(patch._box[self.layout.names.index(name)] for name in layout.names)
            train = patch.train.relayout(boxes.local_layout(layout, box), **on_the_way.keywords)
            moved.append(Patch(layout, box, train._cores()))
        f = PatchedQTT._of(layout, moved)
        return (
            f
            if keeps_every_digit(truncation)
            else algebra_of(f).combine([1], [f], Options(truncation))
        )

    def conj(self) -> PatchedQTT:
        """The complex conjugate."""
        return self._mapped(lambda patch: [core.conj() for core in patch._cores])

    @property
    def real(self) -> PatchedQTT:
        """The real part."""
        return self._mapped(lambda patch: patch.train.real._cores())

    @property
    def imag(self) -> PatchedQTT:
        """The imaginary part."""
        return (-1j * self).real

    def _arrays(self) -> Cores:
        return [core for patch in self.patches for core in patch._cores]

    _cores = _arrays

    def _evaluate(self, points: np.ndarray) -> np.ndarray:
        return evaluate(self.layout, self.patches, points)

    def _scaled(self, factor: Any) -> PatchedQTT:
        return self._mapped(lambda patch: exact.scaled(patch._cores, factor))

    def _reduced(self, indices: dict[str, int | None]) -> Any:
        parts = []
        for patch in self.patches:
            spans = dict(zip(self.layout.names, patch.ranges))
            if all(index is None or index in spans[name] for name, index in indices.items()):
                local = {
                    name: None if i is None else i - spans[name].start
                    for name, i in indices.items()
                }
                box = tuple(
                    span for name, span in zip(self.layout.names, patch._box) if name not in indices
                )
                parts.append((box, patch.train._reduced(local)))
        if len(indices) == len(self.layout.axes):
            return np.sum([number for _, number in parts])
        layout = self.layout.without(*indices)
        return PatchedQTT._of(
            layout,
            accumulated(layout, [Patch(layout, box, f._cores()) for box, f in parts], POINTWISE),
        )

    def __repr__(self) -> str:
        return (
            f"PatchedQTT({self.layout!r}, {len(self.patches)} patches, max_bond={self.max_bond()})"
        )

    def _repr_html_(self) -> str:
        bonds = [patch.max_bond() for patch in self.patches]
        rows = self._html_rows()
        rows["bonds"] = f"largest {max(bonds)}, median {math.ceil(np.median(bonds))}"
        return html_table(f"PatchedQTT of {len(bonds)} patches", rows)


def _numpy_cores(f: QTT) -> Cores:
    backend.require_numpy((cores := f._cores())[0], "patching")
    return cores


def as_patched(name: str, f: Any) -> PatchedQTT:
    if isinstance(f, PatchedQTT):
        return f
    layout = require_train(name, f).layout
    return PatchedQTT._of(layout, [Patch(layout, boxes.whole(layout), _numpy_cores(f))])
