"""The iterate of a self-consistent loop: checking what a step returns, and keeping it on disk."""

from __future__ import annotations

from typing import Any

import numpy as np

from qttnet.functions.function import GridFunction, is_scalar, require_on_axes
from qttnet.grids.probing import samples_of
from qttnet.io.storage import load, save
from qttnet.solvers.convergence import Course
from qttnet.solvers.mixing import State
from qttnet.support.atomic import FilePath
from qttnet.support.checkpoint import Checkpoint, packed, unpacked
from qttnet.support.errors import QTTError, check_number


def as_state(name: str, value: Any) -> State:
    entries = tuple(value) if isinstance(value, tuple | list) else (value,)
    if not entries or not all(is_scalar(x) or isinstance(x, GridFunction) for x in entries):
        raise QTTError(f"{name} must be a function, a number, or a tuple of them")
    return tuple(check_number(name, x) if is_scalar(x) else x for x in entries)


def like_state(value: Any, start: State) -> State:
    """What a step returned, on the layouts of ``start``."""
    entries = as_state("the result of step", value)
    if list(map(is_scalar, entries)) != list(map(is_scalar, start)):
        kinds = [", ".join(type(x).__name__ for x in state) for state in (entries, start)]
        raise QTTError(f"step returned ({kinds[0]}), but was given ({kinds[1]})")
    return tuple(
        new
        if is_scalar(new) or new.layout == old.layout
        else require_on_axes("the result of step", new, old.layout.axes).relayout(old.layout)
        for new, old in zip(entries, start)
    )


class StoredIterate:
    """Two sets of files take turns, so that an interrupted write leaves the earlier one whole.

    A ``derived`` start is the result of an earlier stage. It differs a little after resuming, so
    its values do not tell the problem.
    """

    def __init__(self, path: FilePath | None, start: State, derived: bool = False) -> None:
        self._start = start
        functions = [x for x in start if isinstance(x, GridFunction)]
        problem = f"fixed_point on {[f.layout.axes for f in functions]}"
        numbers = [x for x in start if is_scalar(x)]
        known = path is not None and not derived
        samples = np.concatenate([samples_of(functions), numbers]) if known else ()
        self._store = Checkpoint(path, problem, samples)

    def _file(self, entry: int, iterations: int) -> Any:
        assert self._store.folder is not None
        return self._store.folder / f"entry{entry}_{iterations % 2}.h5"

    def read(self) -> tuple[State, int, list[Course]]:
        """The next input, the iterations that led to it, and how each entry got there."""
        courses = [Course() for _ in self._start]
        if (record := self._store.read("iterate")) is None:
            return self._start, 0, courses
        iterations, numbers = int(record["iterations"]), iter(unpacked("numbers", record))
        state = tuple(
            next(numbers).item() if is_scalar(x) else load(self._file(n, iterations))
            for n, x in enumerate(self._start)
        )
        # A runaway shows only in its past. Early releases did not keep that.
        for course, (sizes, changes) in zip(courses, record.get("courses", ())):
            course.sizes, course.changes = sizes.tolist(), changes.tolist()
        return state, iterations, courses

    def write(self, state: State, iterations: int, courses: list[Course]) -> None:
        if self._store.folder is None:
            return
        for n, x in enumerate(state):
            if not is_scalar(x):
                self._file(n, iterations).unlink(missing_ok=True)
                save(self._file(n, iterations), x)
        numbers = packed("numbers", [x for x in state if is_scalar(x)])
        past = [(course.sizes, course.changes) for course in courses]
        self._store.write("iterate", {"iterations": iterations, "courses": past, **numbers})
