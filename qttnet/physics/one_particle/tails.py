"""Reading the weight c of G(iν) → c/(iν) from a Green's function itself."""

from __future__ import annotations

from typing import Any

import numpy as np

import qttnet as qt
from qttnet import QTT, Axis

_SAMPLED_POINTS = 32
_ORDER = 3
# A weight is taken for 0, 1 or a constant if it is within this many times its uncertainty.
_DOUBT = 5.0


def _extrapolation(frequencies: np.ndarray) -> np.ndarray:
    """Weights for values at these frequencies, which leave the constant term in 1/ν²."""
    powers = np.vander((frequencies[0] / frequencies) ** 2, increasing=True)
    return np.linalg.inv(powers)[0]


def tail_of(green: QTT, nu: Axis) -> Any:
    """A number, or a train on the other axes where the weight depends on them.

    The even part of iν G is c + O(1/ν²). It is extrapolated from neighbouring octaves, at the
    height where that is most stable: lower down G has its own structure, and higher up its errors.
    """
    half, others = nu.size // 2, [axis for axis in green.layout.axes if axis.name != nu.name]
    steps = np.unique(((half - 1) * 0.7 ** np.arange(2 * nu.size.bit_length())).astype(np.int64))[
        ::-1
    ]
    frequencies, rng = nu.coordinate(half + steps), np.random.default_rng(0)
    points = {axis.name: rng.integers(axis.size, size=(_SAMPLED_POINTS, 1)) for axis in others}
    above, below = (
        np.array(green.at(**points, **{nu.name: n}).tolist()).reshape(-1, len(steps))
        for n in (half + steps, half - 1 - steps)
    )
    even, order = 0.5j * frequencies * (above - below), min(_ORDER, max(len(steps) - 1, 1))
    windows = [slice(n, n + order) for n in range(len(steps) - order + 1)]
    estimates = np.array([even[:, x] @ _extrapolation(frequencies[x]) for x in windows])
    changes = (
        abs(np.diff(estimates, axis=0)).max(1)
        if len(windows) > 1
        else abs(even).max(keepdims=True)[0]
    )
    best = int(changes.argmin())
    doubt = _DOUBT * changes[best] + 1e-9 * abs(estimates[best]).max()
    mean = estimates[best].mean()
    # A box that ends within the bands leaves room for both, but iν G still rises or falls.
    falling = abs(even[:, 0]).mean() < abs(even[:, -1]).mean() or not even.any()
    for weight in (float(not falling), float(falling), mean):
        if abs(estimates[best] - weight).max() <= doubt:
            return weight
    total: Any = 0.0
    for n, weight in zip(steps[windows[best]], _extrapolation(frequencies[windows[best]])):
        odd = green.slice(**{nu.name: half + n}) - green.slice(**{nu.name: half - 1 - n})
        total = total + odd * (0.5j * weight * nu.coordinate(half + n))
    return qt.add(total, 0.0, tol=min(doubt / abs(estimates[best]).max() / _DOUBT, 1e-3))
