"""Splitting boxes until the train of each fits under a cap.

All that an attempt knows comes from its ancestors, so the order of work cannot change the result.
"""

from __future__ import annotations

import hashlib
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from qttnet.grids.layout import Layout
from qttnet.kernels.linalg.backend import Cores
from qttnet.patches import boxes
from qttnet.patches.boxes import Box
from qttnet.support.checkpoint import Checkpoint, packed, unpacked
from qttnet.support.errors import QTTError
from qttnet.support.progress import progress
from qttnet.support.workers import Workers

MAX_PATCHES = 2**16
_FAILURES_BEFORE_PROBING = 20
_PROBES = 4


@dataclass(frozen=True)
class Task:
    """``peak`` is a magnitude that the function reaches, and ``hints`` are points (axis, point)."""

    box: Box
    peak: float
    hints: np.ndarray

    @property
    def name(self) -> str:
        return hashlib.sha256(repr(self.box).encode()).hexdigest()[:24]

    def seed(self, seed: int) -> int:
        return int(self.name[:8], 16) + (seed << 32)


@dataclass
class Outcome:
    """No ``cores`` means that the box must be split."""

    cores: Cores
    error: float = 0.0
    peak: float = 0.0
    hints: np.ndarray = field(default_factory=lambda: np.zeros((0, 0), np.int64))
    iterations: int = 0
    # Only for the wording of a warning, so checkpoints do without it.
    noise: float = 0.0

    def record(self) -> dict[str, Any]:
        return {
            **packed("cores", self.cores),
            "error": self.error,
            "peak": self.peak,
            "hints": self.hints,
            "iterations": self.iterations,
        }

    @classmethod
    def of(cls, record: dict[str, Any]) -> Outcome:
        return cls(
            unpacked("cores", record),
            float(record["error"]),
            float(record["peak"]),
            record["hints"],
            int(record["iterations"]),
        )


# Runs here, and returns the work to send: that way only a patch's own data travels.
Attempt = Callable[[Task], Callable[[], Outcome]]


@dataclass
class Splitter:
    layout: Layout
    attempt: Attempt
    cap: str
    max_patches: int = MAX_PATCHES
    executor: Any = None
    checkpoint: Checkpoint = field(default_factory=lambda: Checkpoint(None, ""))
    # Whether a patch that was read back solves the present problem.
    confirms: Callable[[Task, Outcome], bool] = lambda task, outcome: True

    def _refusal(self, cause: str) -> QTTError:
        return QTTError(f"no split meets {self.cap}: {cause}; raise it, or ask for less accuracy")

    def _children(self, task: Task, outcome: Outcome) -> list[Task]:
        if not (children := boxes.children(self.layout, task.box)):
            raise self._refusal(
                f"the patch {boxes.describe(self.layout, task.box)} cannot be halved again"
            )
        hints = outcome.hints if outcome.hints.size else task.hints
        return [
            Task(box, max(task.peak, outcome.peak), boxes.points_within(self.layout, box, hints))
            for box in children
        ]

    def _refuse_if_hopeless(self, task: Task) -> None:
        """Noise fails everywhere and at every size, which a few tiny boxes show at once."""
        rng = np.random.default_rng(0)
        for _ in range(_PROBES):
            box = boxes.whole(self.layout)
            while sum(depth for depth, _ in box) < math.log2(self.max_patches) and (
                children := boxes.children(self.layout, box)
            ):
                box = children[rng.integers(len(children))]
            if self.attempt(Task(box, task.peak, task.hints[:, :0]))().cores:
                return
        raise self._refusal(
            f"even max_patches={self.max_patches} patches would be too large, as they are for noise"
        )

    def _read_back(self, task: Task, record: dict[str, Any]) -> Outcome:
        outcome = Outcome.of(record)
        if outcome.cores and not self.confirms(task, outcome):
            raise self.checkpoint.foreign(
                f"the patch {boxes.describe(self.layout, task.box)} does not fit this one"
            )
        return outcome

    def _settled(self, tasks: list[Task]) -> Iterator[tuple[Box, Outcome]]:
        workers, count, failures = Workers(self.executor), len(tasks), 0
        results = iter(workers)
        try:
            while True:
                known = []
                for task in tasks:
                    if (record := self.checkpoint.read(task.name)) is not None:
                        known.append((task, self._read_back(task, record)))
                    else:
                        workers.add(
                            task,
                            f"the patch {boxes.describe(self.layout, task.box)}",
                            self.attempt(task),
                        )
                if not known:
                    if (result := next(results, None)) is None:
                        return
                    self.checkpoint.write(result[0].name, result[1].record())
                    known = [result]
                tasks = []
                for task, outcome in known:
                    if outcome.cores:
                        yield task.box, outcome
                        continue
                    tasks += (children := self._children(task, outcome))
                    count, failures = count + len(children) - 1, failures + 1
                    if count > self.max_patches:
                        raise self._refusal(
                            f"it needs more than max_patches={self.max_patches} patches"
                        )
                    if failures == _FAILURES_BEFORE_PROBING:
                        self._refuse_if_hopeless(children[0])
        finally:
            results.close()  # type: ignore[attr-defined]

    def run(
        self, start: list[Box], peak: float = 0.0, hints: np.ndarray | None = None
    ) -> dict[Box, Outcome]:
        hints = np.zeros((len(self.layout.axes), 0), np.int64) if hints is None else hints
        tasks = [Task(box, peak, boxes.points_within(self.layout, box, hints)) for box in start]
        return dict(sorted(progress(self._settled(tasks), "patches"), key=lambda item: item[0]))
