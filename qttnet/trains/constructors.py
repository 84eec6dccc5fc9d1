"""Trains whose cores are known in closed form."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import quimb.tensor as qtn

from qttnet.grids.axis import Axis
from qttnet.grids.layout import Layout, as_layout
from qttnet.kernels.linalg import backend
from qttnet.kernels.linalg.backend import Cores
from qttnet.support.errors import QTTError, check_number
from qttnet.trains import network
from qttnet.trains.qtt import QTT
from qttnet.trains.verbs import verb

_LARGEST_LOGARITHM = math.log(np.finfo(float).max)


@verb
def constant(value: complex, layout: Layout | Axis) -> QTT:
    """The function that is ``value`` everywhere."""
    layout, value = as_layout(layout), check_number("value", value)
    cores = [np.ones((1, dim, 1), type(value)) for dim in layout.dims]
    cores[0] *= value
    return QTT._of(cores, layout)


def lone_axis(name: str, axis: Any) -> Axis:
    if isinstance(axis, Layout) and len(axis.axes) == 1:
        return axis.axes[0]
    if not isinstance(axis, Axis):
        raise QTTError(f"{name}={axis!r} must be a qt.Axis")
    return axis


def exponential(rate: complex, axis: Axis) -> QTT:
    """exp(rate · x), exactly, with bond 1."""
    rate, axis = check_number("rate", rate), lone_axis("axis", axis)
    layout, values = Layout.serial(axis), np.arange(axis._radix)
    steps = np.array([axis.step * layout._place_value(digit) for digit in axis._digits])
    # Counting from the end where the function is largest keeps every factor at or below 1.
    rising = rate.real > 0
    logarithm = rate.real * float(axis.coordinate(axis.size - 1 if rising else 0))
    if logarithm > _LARGEST_LOGARITHM:
        raise QTTError(f"rate={rate!r} makes exp(rate * {axis.name}) overflow on {axis!r}")
    factors = np.exp(rate.real * np.outer(steps, values - rising * values[-1]))
    factors[0] *= math.exp(logarithm)
    if isinstance(rate, complex):
        # Scaling by powers of two is exact, so these angles cancel exactly near x = 0.
        factors = factors * np.exp(1j * np.outer(rate.imag * steps, values))
        origin, offset = axis._anchor
        factors[0] *= np.exp(1j * rate.imag * offset) * np.exp(-1j * rate.imag * axis.step * origin)
    return QTT._of(list(factors[:, None, :, None]), layout)


def require_finite(name: str, cores: Cores) -> None:
    for n, core in enumerate(cores):
        if not math.isfinite(backend.largest(core)):
            raise QTTError(f"site {n} of {name} holds NaN or infinity")


def from_mps(mps: qtn.MatrixProductState, layout: Layout | Axis) -> QTT:
    """Read a quimb MPS with open ends as a function: its site n carries ``layout.sites[n]``."""
    layout = as_layout(layout)
    if not isinstance(mps, qtn.MatrixProductState):
        raise QTTError(f"mps is a {type(mps).__name__}, but must be a quimb MatrixProductState")
    cores = network.chain_cores(mps, [mps.site_ind_id])
    if (dims := tuple(core.shape[1] for core in cores)) != layout.dims:
        raise QTTError(f"mps has site dimensions {dims}, but {layout!r} needs {layout.dims}")
    require_finite("mps", cores)
    return QTT._of([core * 1 for core in cores], layout)
