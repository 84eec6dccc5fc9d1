"""The spectral function, from the train of G^R."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

import qttnet as qt
from qttnet import QTT, Axis, Layout, QTTError
from qttnet.physics.contour.matrices import adjoint
from qttnet.physics.contour.space import Space
from qttnet.toolkit import check_real


def spectral_function(
    space: Space, retarded: Callable[[], QTT], omega: ArrayLike, time: float, broadening: float
) -> np.ndarray:
    t, frequencies = space.t, np.asarray(omega)
    if frequencies.dtype.kind not in "iuf" or not np.isfinite(frequencies).all():
        raise QTTError(f"omega={omega!r} must be finite real frequencies")
    if check_real("broadening", broadening) < 0:
        raise QTTError(f"broadening={broadening!r} must not be negative")
    start = int(t.index(check_real("time", time)))
    if start == t.size - 1:
        raise QTTError(f"time={time!r} leaves none of the window to integrate over")
    weights = 1 - (qt.delta(t, 0) + qt.delta(t, t.size - 1 - start)) / 2
    later = qt.shift(retarded().slice(tp=start), {"t": start}, "open") * weights
    cores = later.relayout(space.layouts["density"]).cores()
    # Summed against exp(rate · s), each core is one matrix for each frequency.
    rates = 1j * frequencies.ravel() - broadening
    sums: np.ndarray = np.ones((1, frequencies.size))
    for level in range(t.bits, 0, -1):
        core = cores.pop()
        sums = core[:, 0] @ sums + np.exp(rates * t.stop / 2**level) * (core[:, 1] @ sums)
    if not space.is_scalar and frequencies.size:
        each = Axis.discrete("t", frequencies.size)
        layout = Layout([each, *space.extra_axes], [*space.extra_sites, *Layout.serial(each).sites])
        sums = qt.from_cores([*cores, sums[:, :, None]], layout).to_array()
    sums = sums.reshape(frequencies.shape + tuple(x.size for x in space.extra_axes))
    imaginary = (sums - adjoint(sums)) / 2j if space.orbitals else sums.imag
    return -imaginary[()] * t.step / np.pi
