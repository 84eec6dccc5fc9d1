"""Trains whose cores are known in closed form."""

from __future__ import annotations

import math
from fractions import Fraction
from itertools import pairwise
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


def spike(axis: Axis, index: int) -> QTT:
    """1 at one index, and 0 elsewhere."""
    bits = [index >> shift & 1 for shift in range(axis.bits)][::-1]
    return QTT._of([np.eye(2)[None, bit, :, None] for bit in bits], Layout.serial(axis))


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


def coordinate(axis: Axis) -> QTT:
    """The function x ↦ x, exactly, with all the digits of its values near 0 too.

    Examples
    --------
    >>> nu = qt.Axis.matsubara("nu", bits=50, beta=np.pi, statistics="fermion")
    >>> qt.coordinate(nu)(nu=[-1.0, 3.0])
    array([-1.,  3.])
    """
    axis = lone_axis("axis", axis)
    layout, (origin, offset), step = Layout.serial(axis), axis._anchor, Fraction(axis.step)
    # Within a cell, x is a mixture of its two edges, by a falling and a rising ramp. Nothing
    # cancels in that unless the edges differ in sign, and such a cell gets a bond value of its own.
    within = 0.5 if axis.kind == "matsubara" and offset else 0.0
    low: Fraction | None = Fraction(offset) - (origin + Fraction(within)) * step
    cores = []
    for digit in axis._digits:
        radix, width = layout._radices[digit], layout._place_value(digit) * step
        shares = np.arange(radix + 1) / radix
        core = np.zeros((3, radix, 3))
        core[1, :, 0], core[1, :, 1] = shares[:-1], shares[1:]
        core[0, :, :2] = core[1, ::-1, 1::-1]
        edges, low = [] if low is None else [low + n * width for n in range(radix + 1)], None
        for value, (left, right) in enumerate(pairwise(edges)):
            if left < 0 < right and width > step:
                core[2, value, 2], low = 1, left
            else:
                core[2, value, :2] = left, right
        cores.append(core[: 2 + bool(edges), :, : 2 + (low is not None)])
    cores[-1] = cores[-1] @ np.array([[1 - within], [within]])
    return QTT._of([cores[0][2:], *cores[1:]], layout)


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
