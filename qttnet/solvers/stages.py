"""What a step of `fixed_point` may return, and how one stage of it follows another."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from qttnet.support.errors import QTTError
from qttnet.trains.solution import Solution

# The arguments of `fixed_point` that a stage changes.
Stage = Mapping[str, Any]
Schedule = Callable[[list[Solution]], Stage | None]


@dataclass(frozen=True)
class Step:
    """A step's new ``value``, with a ``side`` result, and its own ``residual`` if it knows one."""

    value: Any
    side: Any = None
    residual: float | None = None


def as_step(result: Any) -> Step:
    if isinstance(result, Solution):
        return Step(result.value, result.side, result.residual)
    return result if isinstance(result, Step) else Step(result)


def as_schedule(stages: Sequence[Stage] | Schedule | None, names: Sequence[str]) -> Schedule:
    """From the solutions so far to the next stage, which may change only ``names``."""

    def checked(stage: Any) -> Stage:
        if not isinstance(stage, Mapping) or not set(stage) <= set(names):
            raise QTTError(f"the stage {stage!r} must be a dict with keys from {', '.join(names)}")
        return stage

    if callable(stages):
        return lambda done: None if (stage := stages(list(done))) is None else checked(stage)
    if stages is not None and not isinstance(stages, list | tuple):
        raise QTTError(f"stages={stages!r} must be a list of dicts, or a function that gives one")
    listed = [checked(stage) for stage in stages or ()]
    return lambda done: listed[len(done) - 1] if len(done) <= len(listed) else None
