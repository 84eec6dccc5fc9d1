"""Functions that are known on some other mesh."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qttnet.grids.axis import Axis
from qttnet.grids.layout import Layout, lone_axis
from qttnet.io.denoising import denoised, white_noise
from qttnet.kernels.linalg.truncation import (
    SMALLEST_TOL,
    LargestError,
    Truncation,
    truncation_of,
)
from qttnet.kernels.rounding.piecewise import piecewise_linear
from qttnet.support.errors import QTTError, check_choice, warn_accuracy
from qttnet.trains.qtt import QTT

# Compression may add this share of the noise to the error of a fit.
_SHARE_OF_NOISE = 0.1
# Noise that costs less than this bond does not hold up later steps.
_HARMLESS_BOND = 30


def first_fault(x: np.ndarray, y: np.ndarray) -> tuple[int, str] | None:
    """The position of the first sample that cannot be interpolated, and why."""
    if not (finite := np.isfinite(x) & np.isfinite(y)).all():
        n = int(finite.argmin())
        return n, f"the sample ({x[n]}, {y[n]}) is not finite"
    if not (rising := np.diff(x) * np.sign(np.diff(x[:2])) > 0).all():
        n = int(rising.argmin()) + 1
        return n, f"the mesh restarts or stalls, from {x[n - 1]:g} to {x[n]:g}, but must go one way"
    return None


def _on_matsubara_axis(x: np.ndarray, y: np.ndarray, axis: Axis) -> tuple[np.ndarray, np.ndarray]:
    """Frequencies freed of a text file's rounding, and mirrored if there are only positive ones."""
    offset = axis._anchor[1]
    steps = (x - offset) / axis.step
    if (off := abs(steps - np.rint(steps)) > 2e-3 + 1e-5 * abs(steps)).any():
        raise QTTError(
            f"x={x[off][0]:g} is not a {axis.statistics}ic Matsubara frequency "
            f"at beta={axis.beta:g}"
        )
    x = offset + np.rint(steps) * axis.step
    if x[0] < 0:
        return x, y
    if axis.statistics == "fermion" and np.isrealobj(y):
        warnings.warn(
            "y is real, so it is mirrored as an even function; pass 1j * y if it is Im G",
            stacklevel=4,
        )
    return np.concatenate([-x[x > 0][::-1], x]), np.concatenate([y[x > 0][::-1].conj(), y])


def _checked_noise(noise: ArrayLike, count: int) -> np.ndarray:
    sizes = np.asarray(noise)
    if (
        sizes.shape not in ((), (count,))
        or sizes.dtype.kind not in "iuf"
        or not (np.isfinite(sizes) & (sizes >= 0)).all()
    ):
        raise QTTError(
            f"noise must be a finite real number of at least 0, or one for each of {count} samples"
        )
    return np.broadcast_to(sizes.astype(float), count)


@dataclass
class Interpolant:
    """Straight lines between samples, as a function of an axis's indices.

    ``noise`` is the least that the samples were said to have, if anything was said.
    """

    x: np.ndarray
    y: np.ndarray
    axis: Axis
    pad: str | None
    noise: float | None = None

    @classmethod
    def of(
        cls, x: ArrayLike, y: ArrayLike, axis: Axis, pad: str | None, noise: ArrayLike | None = None
    ) -> Interpolant:
        mesh, values = np.asarray(x), np.asarray(y)
        if (
            mesh.ndim != 1
            or mesh.shape != values.shape
            or len(mesh) < 2
            or mesh.dtype.kind not in "iuf"
            or values.dtype.kind not in "iufc"
        ):
            raise QTTError(
                f"x and y have the shapes {mesh.shape} and {values.shape}, "
                "but must be two or more numbers each, and x real"
            )
        mesh = mesh.astype(float)
        values = values.astype(np.result_type(values, float))
        if fault := first_fault(mesh, values):
            raise QTTError(f"sample {fault[0]}: {fault[1]}")
        rising, least = slice(None, None, 1 if mesh[0] < mesh[-1] else -1), None
        mesh, values = mesh[rising], values[rising]
        if noise is not None:
            sizes, least = _checked_noise(noise, len(mesh))[rising], 0.0
            if sizes.any():
                values, least = denoised(mesh, values, sizes), float(sizes[sizes > 0].min())
        if axis.kind == "matsubara":
            return cls(*_on_matsubara_axis(mesh, values, axis), axis, pad, least)
        if axis.kind == "imaginary_time" and mesh[-1] > axis.stop * (1 + 1e-5):
            raise QTTError(f"x runs to {mesh[-1]:g}, past beta={axis.beta:g}")
        # An axis ends one step after its last point, and so may the mesh: continue the last line.
        for end, inner, edge in ((0, 1, axis.start), (-1, -2, axis.stop)):
            reach = (edge - mesh[end]) / (mesh[end] - mesh[inner])
            if pad is None and 1e-12 < reach <= 1.01:
                where = len(mesh) if end else 0
                values = np.insert(
                    values, where, values[end] + reach * (values[end] - values[inner])
                )
                mesh = np.insert(mesh, where, edge)
        return cls(mesh, values, axis, pad, least)

    @property
    def breaks(self) -> np.ndarray:
        """The first index of each line, and the first one past the mesh."""
        origin, offset = self.axis._anchor
        steps = (self.x - offset) / self.axis.step
        slack = 1e-9 + 4e-16 * abs(steps)
        steps = np.append(np.ceil(steps - slack), np.floor(steps[-1] + slack[-1]) + 1)
        return steps.clip(-origin, self.axis.size - origin).astype(np.int64) + origin

    def __call__(self, indices: np.ndarray) -> np.ndarray:
        values = np.interp(self.axis._coordinates(indices), self.x, self.y)
        first, *_, last = self.breaks
        return (
            values
            if self.pad == "edge"
            else np.where((indices >= first) & (indices < last), values, 0)
        )

    def within_noise(self, max_bond: int | None) -> Truncation | None:
        """The accuracy that the stated noise calls for."""
        if not self.noise:
            return None
        share = _SHARE_OF_NOISE * self.noise / max(abs(self.y).max(), self.noise)
        return LargestError(max(share, SMALLEST_TOL), max_bond=max_bond)

    def _warn_of_noise(self, truncation: Truncation) -> None:
        # Noise takes the root of the number of points, and the lines between samples add to that.
        bond = min(min(self.axis.size, 9 * len(self.x)) ** 0.5, truncation.max_bond or np.inf)
        if self.noise is not None or bond < _HARMLESS_BOND or not (peak := abs(self.y).max()):
            return
        if (found := white_noise(self.x, self.y / peak)) > truncation.amplitude:
            warn_accuracy(
                f"the samples scatter by about {found * peak:.2g}, and storing that noise takes a "
                f"large bond, which slows every later step; pass noise={found * peak:.2g} to fit "
                "no closer than that, or noise=0 to keep it",
                found,
            )

    def compressed(self, truncation: Truncation) -> QTT:
        breaks, peak = self.breaks, abs(self.y).max()
        if breaks[0] == breaks[-1]:
            raise QTTError(
                f"x runs from {self.x[0]:g} to {self.x[-1]:g}, "
                f"which holds no point of {self.axis!r}"
            )
        jump = max(
            abs(self.y[0]) * (breaks[0] > 0), abs(self.y[-1]) * (breaks[-1] < self.axis.size)
        )
        if self.pad is None and jump > max(
            max(truncation.amplitude, 1e-5) * peak, 3 * (self.noise or 0)
        ):
            warn_accuracy(
                f"the samples cover only {self.x[0]:g} to {self.x[-1]:g} of {self.axis!r}, "
                "and the rest is set to 0; "
                "choose with pad='zero' or pad='edge'",
                jump / peak,
            )
        self._warn_of_noise(truncation)
        return QTT._of(
            piecewise_linear(self, breaks, self.axis.radices, truncation), Layout.serial(self.axis)
        )


def from_samples(
    x: ArrayLike,
    y: ArrayLike,
    axis: Any,
    *,
    cutoff: float | None = None,
    tol: float | None = None,
    max_bond: int | None = None,
    pad: str | None = None,
    noise: ArrayLike | None = None,
) -> QTT:
    """Interpolate samples on any ascending or descending mesh linearly onto an axis, of any number
    of bits.

    On a Matsubara axis, positive frequencies alone are completed by G(−iν) = G(iν)*. Where the
    axis reaches beyond the mesh, ``pad`` is "zero" or "edge"; without it the last line continues
    for up to one mesh step, and a longer gap is 0, with a warning. The bonds share the ``cutoff``
    between them, so that it bounds the total discarded weight and narrow peaks suffer less.

    Parameters
    ----------
    x, y
        The mesh, and the values on it.
    axis
        The grid of the result.
    pad
        "zero" or "edge".
    noise
        The standard deviation of the samples, or of each, in their real and in their imaginary
        part. They are then fitted no closer than that. Without it, a warning says when noise
        takes a large bond; 0 keeps the noise without one.
    cutoff, tol, max_bond
        As in `compress`.

    Returns
    -------
    QTT
        On ``axis``.

    Examples
    --------
    >>> f = qt.from_samples([0.0, 0.1, 1.0], [0.0, 1.0, 1.0], qt.Axis.interval("x", bits=40))
    >>> round(float(f(x=0.05)), 6)
    0.5
    """
    axis, truncation = lone_axis("axis", axis), truncation_of(cutoff, tol, max_bond)
    check_choice("pad", pad, (None, "zero", "edge"))
    if not axis.bits:
        raise QTTError(f"axis={axis!r} has no bits to interpolate onto; use qt.from_array")
    source = Interpolant.of(x, y, axis, pad, noise)
    if cutoff is None and tol is None:
        truncation = source.within_noise(truncation.max_bond) or truncation
    return source.compressed(truncation)
