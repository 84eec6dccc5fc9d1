"""Trains whose cores are known in closed form."""

from __future__ import annotations

import math
from collections.abc import Sequence
from fractions import Fraction
from itertools import pairwise
from typing import Any

import numpy as np
import quimb.tensor as qtn

from qttnet.functions import network
from qttnet.grids.axis import Axis
from qttnet.grids.layout import Layout, as_layout, lone_axis
from qttnet.grids.phases import phase
from qttnet.kernels.linalg import backend
from qttnet.kernels.linalg.backend import Cores
from qttnet.support.errors import QTTError, check_integer, check_number
from qttnet.trains.qtt import QTT

_LARGEST_LOGARITHM = math.log(np.finfo(float).max)


def constant(value: complex, layout: Layout | Axis) -> QTT:
    layout = as_layout(layout)
    cores = [np.ones((1, dim, 1), type(value)) for dim in layout.dims]
    cores[0] *= value
    return QTT._of(cores, layout)


def delta(axis: Axis, index: int) -> QTT:
    """f[i] = 1 at i = ``index``, and 0 elsewhere.

    Parameters
    ----------
    axis
        Any one axis.
    index
        A grid index; ``axis.index(x)`` finds that of a coordinate.

    Returns
    -------
    QTT
        With bond 1.

    Examples
    --------
    >>> qt.delta(qt.Axis.lattice("r", bits=2), 1).to_array()
    array([0., 1., 0., 0.])
    """
    layout = Layout.serial(axis := lone_axis("axis", axis))
    values = layout._encode(np.array([[check_integer("index", index, 0, axis.size - 1)]]))
    cores = [1.0 * (np.arange(dim) == x)[None, :, None] for dim, x in zip(layout.dims, values)]
    return QTT._of(cores, layout)


def _waves(rate: float, axis: Axis) -> list[np.ndarray]:
    """Each digit's factor of exp(i rate x)."""
    digits = list(zip(axis.radices, axis._places))
    if axis.kind == "momentum" and rate.is_integer():
        turns = Fraction(int(rate), axis.size)
        return [
            np.array([phase(turns * place * v) for v in range(radix)]) for radix, place in digits
        ]
    # Scaling by powers of two is exact, so these angles cancel exactly near x = 0.
    waves = [
        np.exp(1j * (rate * (axis.step * place) * np.arange(radix))) for radix, place in digits
    ]
    origin, offset = axis._anchor
    waves[0] *= np.exp(1j * rate * offset) * np.exp(-1j * rate * axis.step * origin)
    return waves


def exponential(rate: complex, axis: Axis) -> QTT:
    """f(x) = exp(rate · x), exactly.

    Parameters
    ----------
    rate
        A real or complex number.
    axis
        The axis of x.

    Returns
    -------
    QTT
        With bond 1.

    Examples
    --------
    >>> round(float(qt.exponential(-2.0, qt.Axis.interval("x", bits=40))(x=0.5)), 6)
    0.367879
    """
    rate, axis = check_number("rate", rate), lone_axis("axis", axis)
    layout = Layout.serial(axis)
    # Counting from the end where the function is largest keeps every factor at or below 1.
    rising, ends = (
        rate.real > 0,
        axis._nodes[0] if axis._nodes else axis.coordinate([0, axis.size - 1]),
    )
    if (logarithm := rate.real * float((max if rising else min)(ends))) > _LARGEST_LOGARITHM:
        raise QTTError(f"rate={rate!r} makes exp(rate * {axis.name}) overflow on {axis!r}")
    if axis._nodes:
        return QTT._of([np.exp(rate * np.array(ends))[None, :, None]], layout)
    factors = [
        np.exp(rate.real * (axis.step * place * (np.arange(radix) - rising * (radix - 1))))
        for radix, place in zip(axis.radices, axis._places)
    ]
    factors[0] *= math.exp(logarithm)
    if isinstance(rate, complex):
        factors = [x * y for x, y in zip(factors, _waves(rate.imag, axis))]
    return QTT._of([factor[None, :, None] for factor in factors], layout)


def coordinate(axis: Axis) -> QTT:
    """The function x ↦ x, exactly, with all the digits of its values near 0 too.

    Parameters
    ----------
    axis
        The axis of x.

    Returns
    -------
    QTT
        With a bond of at most 3.

    Examples
    --------
    >>> nu = qt.Axis.matsubara("nu", bits=50, beta=np.pi, statistics="fermion")
    >>> qt.coordinate(nu)(nu=[-1.0, 3.0])
    array([-1.,  3.])
    """
    axis = lone_axis("axis", axis)
    if axis.bits < 2:
        values = axis.coordinate(np.arange(axis.size))
        return QTT._of([1.0 * values[None, :, None]], Layout.serial(axis))
    layout, (origin, offset), step = Layout.serial(axis), axis._anchor, Fraction(axis.step)
    # Within a cell, x is a mixture of its two edges, by a falling and a rising ramp. Nothing
    # cancels in that unless the edges differ in sign, and such a cell gets a bond value of its own.
    within = 0.5 if origin and offset else 0.0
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


def from_cores(cores: Sequence[Any], layout: Layout | Axis) -> QTT:
    dims, shapes = (layout := as_layout(layout)).dims, [tuple(core.shape) for core in cores]
    bonds = [1, *(shape[-1] if shape else 0 for shape in shapes[:-1]), 1]
    if len(shapes) != len(dims) or shapes != list(zip(bonds, dims, bonds[1:])):
        raise QTTError(
            f"cores has the shapes {shapes}, but {layout!r} needs (left, site, right) with the "
            f"sites {dims}, bonds that match, and bonds of 1 at both ends"
        )
    return QTT._of(list(cores), layout)


def from_mps(mps: qtn.MatrixProductState, layout: Layout | Axis) -> QTT:
    """f(s₁, …, s_L) = ⟨s₁ … s_L|mps⟩.

    Parameters
    ----------
    mps
        A quimb MPS with open ends. It is copied.
    layout
        Site n of the MPS carries the bits ``layout.sites[n]``.

    Returns
    -------
    QTT
        The same tensors, as a function.

    Examples
    --------
    >>> import quimb.tensor as qtn
    >>> qt.from_mps(qtn.MPS_computational_state("10"), qt.Axis.lattice("r", bits=2)).to_array()
    array([0., 0., 1., 0.])
    """
    layout = as_layout(layout)
    if not isinstance(mps, qtn.MatrixProductState):
        raise QTTError(f"mps is a {type(mps).__name__}, but must be a quimb MatrixProductState")
    cores = network.chain_cores(mps, [mps.site_ind_id])
    if (dims := tuple(core.shape[1] for core in cores)) != layout.dims:
        raise QTTError(f"mps has site dimensions {dims}, but {layout!r} needs {layout.dims}")
    require_finite("mps", cores)
    return QTT._of([core * 1 for core in cores], layout)
