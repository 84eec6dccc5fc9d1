"""Functions of time that a user gives, and panels on which they are smooth."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import cache

import numpy as np
from numpy.typing import ArrayLike

import qttnet as qt
from qttnet import QTT, Axis, QTTError
from qttnet.physics.contour.formulas import Formula, Times
from qttnet.physics.contour.panels import inner_nodes, rule
from qttnet.toolkit import check_real, on_arrays, same_grid

Drive = float | Callable[[np.ndarray], ArrayLike] | QTT
# From times to [time, quantity], in units of an energy.
Signal = Callable[[np.ndarray], np.ndarray]

# Drives are looked at on so many times in all, and on each panel on the second number at least.
_SCAN, _PANEL_SCAN = 2**13, 64
# Those that take whole arrays of times are cheap, and are looked at so many times more often.
_CLOSER = 4
# As a share of t_max.
SHORTEST = 2.0**-32
_PHASE_BITS = 24
_SINGLE_PRECISION = 1e-7


def _real(name: str, values: np.ndarray) -> np.ndarray:
    if not np.isfinite(values).all():
        raise QTTError(f"{name} has values that are not finite")
    if abs(values.imag).max(initial=0) > 1e-10 * abs(values).max(initial=0):
        raise QTTError(f"{name} has an imaginary part, but must be a real function of time")
    return values.real


def phase_of(name: str, drive: Drive, t: Axis) -> QTT:
    """∫₀ᵗ drive. A function is integrated on finer steps than a coarse axis has."""
    if isinstance(drive, QTT) or t.bits >= _PHASE_BITS:
        return qt.cumulative_integral(as_train(name, drive, t), "t")
    fine = Axis.real_time("t", _PHASE_BITS, t.stop)
    cores = qt.cumulative_integral(as_train(name, drive, fine), "t").cores()
    while len(cores) > t.bits:
        last = cores.pop()
        cores[-1] = cores[-1] @ last[:, 0]
    return qt.from_cores(cores, t)


def as_train(name: str, drive: Drive, t: Axis) -> QTT:
    if isinstance(drive, QTT):
        if drive.backend != "numpy":
            raise QTTError(f"{name} is on {drive.backend}; use to_backend('numpy')")
        if len(drive.layout.axes) != 1 or not same_grid(drive.layout.axes[0], t):
            raise QTTError(f"{name} and t are on different grids: {drive.layout.axes} and {t!r}")
        f = drive.rename({drive.layout.names[0]: "t"}).relayout(qt.Layout.serial(t))
    elif callable(drive):
        f = qt.from_function(drive, t, tol=1e-11)
    else:
        f = qt.constant(check_real(name, drive), t)
    if "complex" not in f.dtype:
        return f
    if qt.norm(f.imag) > 1e-10 * qt.norm(f):
        raise QTTError(f"{name} has an imaginary part, but must be a real function of time")
    return f.real


def _between_points(f: QTT, t: Axis, times: np.ndarray) -> np.ndarray:
    order = min(4, t.size)
    first = np.clip(np.floor(times / t.step).astype(np.int64) - 1, 0, t.size - order)
    x, places = np.clip(times / t.step - first, 0, order), np.arange(order)
    weights = np.vander(x, order) @ np.linalg.inv(np.vander(places, order))
    return (weights * f.at(t=first[:, None] + places)).sum(1)


def as_function(
    name: str, drive: Drive, initial: float | None, t: Axis
) -> Callable[[np.ndarray], np.ndarray]:
    """On arrays of any shape, with ``initial`` before t = 0. A train is interpolated by cubics."""
    train = as_train(name, drive, t) if isinstance(drive, QTT) else None
    given = on_arrays(name, drive, "t") if callable(drive) else check_real(name, drive)

    def after(times: np.ndarray) -> np.ndarray:
        if train is not None:
            return _between_points(train, t, times)
        return _real(name, given(times)) if callable(given) else np.full(times.shape, given)

    start = after(np.linspace(0, t.stop, 17, endpoint=False))[0]
    before = start if initial is None else check_real("initial", initial)
    return lambda x: np.where(x < 0, before, after(x.ravel().clip(0)).reshape(x.shape))


@cache
def _mixture(count: int) -> np.ndarray:
    return np.random.default_rng(0).normal(size=(count, 2)) / math.sqrt(count)


def summary(values: np.ndarray) -> np.ndarray:
    """[time, 2]: random combinations of [*momenta, time, a, b], which jump if any entry does."""
    rows = np.moveaxis(values, -3, 0).reshape(values.shape[-3], -1)
    return rows @ _mixture(rows.shape[1])


def probed(formula: Formula, times: np.ndarray) -> np.ndarray:
    """[…, time, a, b]: on the diagonal, and against the first time, to show a change of sign."""
    columns = np.stack([times, np.full_like(times, times[0])], 1)
    return np.moveaxis(formula(Times("probe", times, columns)), -3, 0)


def roundest(start: float, end: float, span: float) -> float:
    """The point between them that the fewest bits of an axis on [0, span) reach."""
    step, margin = span, span * SHORTEST / 4
    while (point := step * (math.floor((start + margin) / step) + 1)) >= end - margin:
        step /= 2
    return point


@dataclass(frozen=True)
class Scanner:
    """Finds where panels must end, so that ``signal`` times their length is right to ``tol``."""

    signal: Signal
    span: float
    tol: float
    breakpoints: Iterable[float] = ()
    is_cheap: bool = False
    _found: set[float] = field(default_factory=set)

    def sampled(self, start: float, end: float, size: int) -> tuple[np.ndarray, np.ndarray, float]:
        """Even times, the signal on them, and the integral of what ``size`` nodes miss of it."""
        count = max(round(_SCAN * (end - start) / self.span), _PANEL_SCAN)
        count *= _CLOSER if self.is_cheap else 1
        x = np.clip(np.linspace(0, 1, count + 1), 1e-4 * SHORTEST * self.span / (end - start), None)
        times, nodes = start + (end - start) * x, inner_nodes(start, end, size)
        times[-1] = nodes[-1]
        values = self.signal(np.append(times, nodes))
        if not np.isfinite(values).all():
            raise QTTError(f"a drive is not finite somewhere from t = {start:g} to {end:g}")
        missed = abs(values[:-size] - rule(size).at(x) @ values[-size:])
        return times, values[:-size], float(missed.mean(0).max()) * (end - start)

    def _jump(self, times: np.ndarray, values: np.ndarray) -> float | None:
        """A difference that stays as its interval shrinks."""
        origin, heights = times[:1], abs(np.diff(values, axis=0)).max(1)
        height = heights.max()
        while times[(n := heights.argmax()) + 1] - times[n] > 1e-14 * self.span:
            times = np.linspace(times[n], times[n + 1], 17)
            heights = abs(np.diff(self.signal(np.append(origin, times))[1:], axis=0)).max(1)
            if heights.max() < height / 8:
                return None
        return float(times[n + 1])

    def _kink(self, times: np.ndarray, values: np.ndarray) -> float | None:
        """A change of slope that stays as its interval shrinks."""
        origin, rounding = times[:1], 1e-13 * abs(values).max()
        bends = abs(np.diff(values, 2, axis=0)).max(1)
        change = bends.max() / (times[2] - times[1])
        while bends[n := bends.argmax()] > rounding and times[2] - times[1] > 1e-14 * self.span:
            times = np.linspace(times[n], times[n + 2], 17)
            bends = abs(np.diff(self.signal(np.append(origin, times))[1:], 2, axis=0)).max(1)
            if bends.max() / (times[2] - times[1]) < change / 4:
                return None
        return float(times[n + 1])

    def _noise(self, start: float, end: float, size: int, height: float) -> float:
        """What no shorter panel would follow. That of single precision is put up with."""
        length = 1e-4 * (end - start)
        places = start + (end - start) * np.array([0.29, 0.61, 0.83])
        noise = min(self.sampled(x, x + length, size)[2] for x in places) / length
        if noise <= _SINGLE_PRECISION * height:
            return noise
        if noise * length > self.tol / 10:
            raise QTTError(
                f"a drive is noisy, or far too fast, from t = {start:g} to {end:g}; it must be "
                "smooth between its jumps and kinks"
            )
        return 0.0

    def end(self, start: float, end: float, size: int) -> float:
        """The end of a panel of ``size`` nodes that may reach to ``end``."""
        least = SHORTEST * self.span
        known = (*self.breakpoints, *self._found)
        end = min([end, *(x for x in known if start + least < x < end - least)])
        noise = None
        while end - start > 4 * least:
            times, values, missed = self.sampled(start, end, size)
            if missed <= self.tol:
                break
            if noise is None:
                is_long = end - start > 1e5 * least
                noise = self._noise(start, end, size, abs(values).max()) if is_long else 0.0
            if missed <= 4 * noise * (end - start):
                break
            jump = self._jump(times, values)
            # Halving soon meets a loose tolerance at a kink, and its edges suit the trains better.
            if jump is None and self.tol < 1e-9:
                jump = self._kink(times, values)
            if jump is not None and start + least < jump < end - least:
                self._found.add(end := jump)
            else:
                end = roundest(start, end, self.span)
        return end

    def edges(self, coarse: np.ndarray, size: int) -> np.ndarray:
        found = [0.0]
        for end in coarse:
            while found[-1] < end - SHORTEST * self.span:
                found.append(self.end(found[-1], end, size))
        return np.array(found)
