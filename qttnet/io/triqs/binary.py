"""A Green's function on axes of bits: resampled, or continued beyond its last frequency."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from qttnet.functions.arrays import checked_array
from qttnet.grids.axis import Axis
from qttnet.grids.layout import Layout
from qttnet.io.triqs.meshes import (
    BOTH_ENDS,
    HALF_STEPS,
    Mesh,
    completed,
    uniquely_named,
    with_origin,
)
from qttnet.support.errors import QTTError
from qttnet.support.memory import require_memory

_HIGHEST_MOMENT, _POINTS_PER_MOMENT = 8, 4


@dataclass
class Gridded:
    """An array on a layout, and ``notes`` on what was done to make it fit.

    ``samples`` are the file's own values, and ``nearest`` their indices along each axis.
    """

    array: np.ndarray
    layout: Layout
    notes: list[str]
    samples: np.ndarray | None = None
    nearest: list[np.ndarray] = field(default_factory=list)

    @property
    def error(self) -> float:
        """The largest one at the samples, relative to the largest of them."""
        if self.samples is None:
            return 0.0
        return float(
            abs(self.array[np.ix_(*self.nearest)] - self.samples).max()
            / (abs(self.samples).max() or 1)
        )


def _axis(mesh: Mesh, bits: int | None) -> Axis:
    if mesh.kind == "ImFreq":
        return mesh.uniform_axis(2 ** (bits or max((mesh.frequencies - 1).bit_length(), 1)), False)
    size = 2 ** (bits or max((mesh.steps - 1).bit_length(), 1))
    endpoint = size == mesh.length and mesh.placement == BOTH_ENDS
    axis, (low, high) = mesh.uniform_axis(size, endpoint), mesh.ends
    usual = {"ReFreq": -high, "ReTime": 0.0}.get(mesh.kind, low)
    return (
        axis
        if low == usual
        else Axis.interval(axis.name, None, low, high, size=size, endpoint=axis.endpoint)
    )


def _resampled(data: np.ndarray, n: int, mesh: Mesh, size: int) -> np.ndarray:
    """To ``size`` points without the last end. The outer lines continue to the ends."""
    places = np.arange(size) * mesh.steps / size - (mesh.placement == HALF_STEPS) / 2
    below = places.astype(int).clip(0, mesh.length - 2)
    weights = (places - below).reshape(-1, *[1] * (data.ndim - n - 1))
    return data.take(below, n) * (1 - weights) + data.take(below + 1, n) * weights


def _with_tail(data: np.ndarray, axis: Axis) -> tuple[np.ndarray, float]:
    """Continued by a series in 1/ν that is fitted to the outer half, and that fit's misfit."""
    nu, first = axis.coordinate(np.arange(axis.size)), axis.size // 2 - len(data) // 2
    known, values = nu[first : first + len(data)], data.reshape(len(data), -1)
    top = abs(known).max() or 1.0
    outer, fits = abs(known) >= top / 2, []
    for count in range(1, min(_HIGHEST_MOMENT, outer.sum() // _POINTS_PER_MOMENT) + 2):
        powers = np.vander(top / known[outer], count) if outer.any() else np.zeros((0, count))
        moments = np.linalg.lstsq(powers, values[outer])[0]
        fits.append((float(abs(powers @ moments - values[outer]).max(initial=0)), moments))
    # More terms would only fit noise, which grows outside.
    misfit, moments = next(
        fit for fit in fits if fit[0] <= 2 * min(x for x, _ in fits) + 1e-15 * abs(data).max()
    )
    whole = np.vander(top / np.where(nu, nu, top), len(moments)) @ moments
    whole[first : first + len(data)] = values
    return whole.reshape(-1, *data.shape[1:]), misfit / (abs(data).max() or 1)


def gridded(meshes: list[Mesh], data: np.ndarray, bits: int | None, pad: str | None) -> Gridded:
    """With ``pad`` None, a single frequency is continued by its tail, and several by zeros."""
    target, notes, nearest = data.shape[len(meshes) :], [], []
    axes = [axis for (axis,) in uniquely_named([[_axis(mesh, bits)] for mesh in meshes])]
    layout = Layout.interleaved(*with_origin(axes, target))
    require_memory(
        64 * max(layout.size, math.prod(data.shape)), "putting it on its grid", "use fewer bits"
    )
    if any(mesh.positive_only for mesh in meshes):
        if len(meshes) > 1:
            raise QTTError(
                "has positive frequencies only, which do not fix the others of a product"
            )
        data = completed(data, meshes[0])
    samples = data = data.reshape(*data.shape[: len(axes)], *layout.shape[len(axes) :])
    for n, (mesh, axis) in enumerate(zip(meshes, axes)):
        length, change = data.shape[n], f"{axis.name} from {data.shape[n]} to {axis.size} points"
        if mesh.kind != "ImFreq":
            nearest.append(axis.index(mesh.points.clip(axis.start, axis.coordinate(axis.size - 1))))
            if not axis.endpoint:
                data = _resampled(data, n, mesh, axis.size)
                if mesh.placement == HALF_STEPS:
                    notes.append(f"interpolated linearly from half steps: {change}")
                elif mesh.steps != axis.size:
                    notes.append(f"interpolated linearly: {change}")
                elif length > axis.size:
                    notes.append(f"left out the last sample of {axis.name}")
            continue
        if length > axis.size:
            kept = np.arange(axis.size) + (length // 2 - axis.size // 2)
            data, samples = data.take(kept, n), samples.take(kept, n)
            notes.append(f"cut {change}")
        elif length < axis.size and pad is None and len(meshes) == 1:
            data, misfit = _with_tail(data, axis)
            notes.append(f"padded {change} by its tail, which fits the last ones to {misfit:.1g}")
        elif length < axis.size:
            notes.append(f"padded {change} with {'its edge' if pad == 'edge' else 'zeros'}")
        nearest.append(np.arange(samples.shape[n]) + (axis.size // 2 - samples.shape[n] // 2))
    nearest += [np.arange(size) for size in layout.shape[len(axes) :]]
    return Gridded(checked_array(data, layout, pad or "zero")[0], layout, notes, samples, nearest)
