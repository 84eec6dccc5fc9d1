"""When a self-consistent loop has converged: each entry of its state at that entry's own size."""

from __future__ import annotations

import math

from qttnet.functions.algebra import algebra_of
from qttnet.functions.function import GridFunction
from qttnet.solvers.mixing import Anderson
from qttnet.verbs.arithmetic import distance, norm

# After so many steps without any gain relative to its own size, an entry is noise around zero.
_PATIENCE, _LEAST_GAIN = 4, 1e-6
# An entry that has grown by this factor must show that its growth is ending, and it may be
# expected to grow by no more than this share.
_GROWN, _GROWTH_TO_COME = 2.0, 0.03


class Course:
    """The sizes of one entry and of its changes, step by step."""

    def __init__(self) -> None:
        self.sizes: list[float] = []
        self.changes: list[float] = []
        self.is_zero = False

    def growth_to_come(self) -> float:
        """Relative to the size, by a secant. A runaway's change is small only beside its size."""
        size, change = self.sizes[-1], self.changes[-1]
        if not change or size <= _GROWN * next(x for x in self.sizes if x):
            return 0.0
        for before, larger in zip(self.sizes[::-1], self.changes[::-1]):
            if larger >= 2 * change:
                return (1 - before / size) * change / (larger - change)
        return 1.0

    def has_stalled(self, steps: int) -> bool:
        """Whether the last of so many steps gained nothing, and did not grow steadily either."""
        if steps <= _PATIENCE:
            return False
        sizes = self.sizes[-steps:]
        ratios = [change / (size or 1.0) for change, size in zip(self.changes[-steps:], sizes)]
        growing = all(a < b for a, b in zip(sizes[-_PATIENCE - 1 :], sizes[-_PATIENCE:]))
        best = min(ratios[:-_PATIENCE])
        return not growing and min(ratios[-_PATIENCE:]) > (1 - _LEAST_GAIN) * best


class Judge:
    """The relative change of each entry: first on the mixer's points, and in the end exactly.

    An entry that tends to zero has no size of its own, and would lead the mixing astray. So each
    entry first settles on a rough scale, and is held to its own size only after that.
    """

    def __init__(self, mixer: Anderson, rtol: float, least: float, courses: list[Course]) -> None:
        self.mixer, self.rtol, self.least, self.courses = mixer, rtol, least, courses
        # What the changes count against, now and at first.
        self.scales: list[float] = []
        self.rough_scales: list[float] = []
        # How much of ``least`` each entry reaches. A small one needs fewer digits.
        self.shares: list[float] = []
        self._settled_at: int | None = None

    def record(self) -> float:
        """Take note of the mixer's last step, and say by what factor the state has grown."""
        for course in self.courses:
            course.sizes.append(0.0)
            course.changes.append(0.0)
        self._update()
        first = max(next((x for x in course.sizes if x), 0.0) for course in self.courses)
        return max(course.sizes[-1] for course in self.courses) / (first or 1.0)

    def forget_last(self) -> None:
        self.mixer.steps.pop()
        for course in self.courses:
            del course.sizes[-1], course.changes[-1]

    def _update(self) -> None:
        last = self.mixer.steps[-1]
        for course, values, changes in zip(self.courses, last.values, last.changes):
            course.sizes[-1] = float(max(abs(values).max(), abs(values - changes).max()))
            course.changes[-1] = float(abs(changes).max())
        functions = [
            c.sizes[-1] for c, y in zip(self.courses, last.y) if isinstance(y, GridFunction)
        ]
        steps = 0 if self._settled_at is None else len(self.courses[0].sizes) - self._settled_at
        self.scales, self.rough_scales, self.shares = [], [], []
        for course, y in zip(self.courses, last.y):
            size, largest = course.sizes[-1], max(course.sizes)
            # A huge start says nothing about the solution, so it does not raise what counts as 0.
            rough, zero = self.rtol * largest, self.rtol * min(largest, 1.0)
            if not isinstance(y, GridFunction):
                rough = max(largest, min(max(functions, default=1.0), 1.0))
                zero = min(rough, 1.0) if len(self.courses) > 1 else zero
            course.is_zero = size < zero and (course.is_zero or course.has_stalled(steps))
            own = zero if course.is_zero else size
            self.rough_scales.append(max(size, rough, self.least) or 1.0)
            self.scales.append((max(own, self.least) or 1.0) if steps else self.rough_scales[-1])
            self.shares.append(min(size / self.least, 1.0) if self.least else 1.0)

    def _sampled(self) -> float:
        return max(course.changes[-1] / scale for course, scale in zip(self.courses, self.scales))

    def _exact(self) -> float:
        last, worst = self.mixer.steps[-1], self._sampled()
        for n, (x, y, course) in enumerate(zip(last.x, last.y, self.courses)):
            counts = 0.0 if course.is_zero else self.shares[n]
            if (to_come := counts * course.growth_to_come()) > max(
                _GROWTH_TO_COME, math.sqrt(self.rtol)
            ):
                worst = max(worst, to_come)
            if not isinstance(y, GridFunction):
                continue
            change, point = algebra_of(y, x).summit(y, x)
            if change > self.rtol * self.scales[n]:
                self.mixer.also_watch(n, point)
                self._update()
            in_norm = counts and counts * distance(y, x) / (norm(y) or norm(x) or 1.0)
            worst = max(worst, change / self.scales[n], in_norm)
        return worst

    def residual(self) -> float:
        if self._settled_at is None and self._sampled() <= self.rtol:
            self._settled_at = len(self.courses[0].sizes) - 1
            self._update()
        return residual if (residual := self._sampled()) > self.rtol else self._exact()
