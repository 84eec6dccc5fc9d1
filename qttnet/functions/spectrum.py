"""A function on a DLR axis between its nodes, and whether the basis holds it at all."""

from __future__ import annotations

import math
from functools import lru_cache
from typing import Any

import numpy as np

from qttnet.functions.algebra import algebra_of
from qttnet.grids.axis import Axis
from qttnet.grids.resolution import ALLOWED, along
from qttnet.kernels.linalg import backend
from qttnet.support.errors import WARNINGS_ARE_OFF, QTTError, warn_accuracy

# A misfit below this share of the largest value may be left by a truncation.
NOISE = 1e-5
_CONSTANT = 1e-3
_POINTS_AT_ONCE = 512
# In units of w_max: where a pole that explains a misfit is looked for.
_BEYOND = np.geomspace(1.1, 1e4, 120)


def terms_at(axis: Axis, x: Any) -> np.ndarray:
    """The functions of the basis at coordinates, as […, term]."""
    basis = axis.basis
    return basis.in_frequency(x, str(axis.statistics)) if axis.kind == "dlr" else basis.in_time(x)


def reader(axis: Axis, terms: np.ndarray) -> np.ndarray:
    """The matrix that makes of the values at the nodes what ``terms`` makes of the basis."""
    if axis.kind == "dlr":
        return axis.basis.from_frequencies(terms, str(axis.statistics))
    return axis.basis.from_times(terms)


def checked_coordinates(axis: Axis, x: Any) -> np.ndarray:
    """Times within [0, β], or the very Matsubara frequencies that were meant."""
    values, beta = np.asarray(x), axis.basis.beta
    if values.dtype.kind not in "iuf" or not np.isfinite(values).all():
        raise QTTError(f"{axis.name}={x!r} must be finite real coordinates")
    values = values.astype(float)
    if axis.kind == "dlr_time":
        if (outside := abs(values - beta / 2) > beta * (0.5 + 1e-12)).any():
            raise QTTError(f"{axis.name}={values[outside].flat[0]} is outside 0 to beta={beta:g}")
        return values.clip(0, beta)
    odd = axis.statistics == "fermion"
    steps = (values * beta / math.pi - odd) / 2
    nearest = (2 * np.rint(steps) + odd) * (math.pi / beta)
    if (off := abs(steps - np.rint(steps)) > 0.05 + 1e-15 * abs(steps)).any():
        raise QTTError(
            f"{axis.name}={values[off].flat[0]:g} is no {axis.statistics}ic Matsubara frequency at "
            f"beta={beta:g}; the nearest is {np.asarray(nearest)[off].flat[0]:.10g}"
        )
    return nearest


def read_between_nodes(f: Any, coordinates: dict[str, Any], axis: Axis) -> Any:
    """``f(**coordinates)``, with the values along this axis from its basis."""
    x, nodes = checked_coordinates(axis, coordinates[axis.name]), np.array(axis._nodes[0])
    others = {name: value for name, value in coordinates.items() if name != axis.name}
    if not np.isin(x, nodes).all():
        check_spectrum(f, axis.name)

    def read(own: np.ndarray, rest: dict[str, Any]) -> Any:
        distinct, labels = np.unique(own, return_inverse=True)
        distinct = distinct if own.size else nodes[:1]
        matrix, hits = reader(axis, terms_at(axis, distinct)), distinct[:, None] == nodes
        matrix = np.where(hits.any(1, keepdims=True), hits, matrix)
        g = f._acted(matrix, Axis.discrete(axis.name, len(distinct)))
        return g(**rest, **{axis.name: labels.reshape(own.shape)})

    if len(np.unique(x)) <= _POINTS_AT_ONCE:
        return read(x, others)
    shape = f.layout._points({name: np.zeros(np.shape(v), int) for name, v in coordinates.items()})[
        1
    ]
    x, *columns = (np.broadcast_to(v, shape).ravel() for v in (x, *others.values()))
    parts = (slice(n, n + _POINTS_AT_ONCE) for n in range(0, len(x), _POINTS_AT_ONCE))
    found = [read(x[part], {n: v[part] for n, v in zip(others, columns)}) for part in parts]
    return backend.namespace(found[0]).concatenate(found).reshape(shape)


@lru_cache(maxsize=64)
def _misfits(axis: Axis) -> tuple[np.ndarray, np.ndarray]:
    """Orthonormal rows that vanish on the basis, and poles beyond it as [node, side, energy]."""
    basis = axis.basis
    rows = np.linalg.qr(basis.misfit(axis.statistics if axis.kind == "dlr" else None).T)[0].T
    beyond = basis.with_poles(np.outer([1, -1], _BEYOND * basis.w_max).ravel())
    x = axis._nodes[0]
    terms = (
        beyond.in_frequency(x, str(axis.statistics)) if axis.kind == "dlr" else beyond.in_time(x)
    )
    return rows, terms[:, :-1].reshape(axis.size, 2, -1)


@lru_cache(maxsize=64)
def _harm(axis: Axis) -> tuple[np.ndarray, float]:
    """The matrix to the times, and the error there for each unit of misfit in frequency."""
    basis, energy = axis.basis, 3 * max(axis.basis.w_max, 1 / axis.basis.beta)
    to_time, pole = reader(axis, basis.in_time(basis.times)), basis.with_poles(np.array([energy]))
    values = pole.in_frequency(axis._nodes[0], str(axis.statistics))[:, 0]
    error = abs(to_time @ values - pole.in_time(basis.times)[:, 0]).max()
    return to_time, float(error / np.linalg.norm(_misfits(axis)[0] @ values))


def _allowed_misfit(axis: Axis, lines: np.ndarray, rounding: float) -> float:
    """As a share of the largest value. When it is cold, that hides the high frequencies."""
    allowed = max(NOISE, 10 * axis.basis.tol, rounding)
    if axis.kind == "dlr_time" or not lines.any():
        return allowed
    to_time, harm = _harm(axis)
    high = abs(lines[:, abs(np.array(axis._nodes[0])) > axis.basis.w_max]).max()
    harmless = max(ALLOWED * abs(lines @ to_time.T).max() / harm, 100 * axis.basis.tol * high)
    return min(allowed, max(harmless / abs(lines).max(), rounding))


def _energy_behind(axis: Axis, line: np.ndarray) -> float:
    """That of one more pole which explains the misfit of these values."""
    rows, poles = _misfits(axis)
    misfit, traces = rows @ line, np.tensordot(rows, poles, 1)
    if axis.kind == "dlr":
        # A pair at ±ω, since most spectra have two ends.
        planes = np.linalg.qr(traces.transpose(2, 0, 1))[0]
        left = np.linalg.norm(
            misfit - np.einsum("eis,ejs,j->ei", planes, planes.conj(), misfit), axis=1
        )
        return float(_BEYOND[left.argmin()] * axis.basis.w_max)
    # The one spare time at either end cannot tell a pole's energy from its weight: take it heavy.
    sizes = np.linalg.norm(traces, axis=0).max(0) * abs(line).max()
    return float(
        _BEYOND[(sizes >= min(np.linalg.norm(misfit), sizes.max())).argmax()] * axis.basis.w_max
    )


def check_spectrum(f: Any, name: str, *, of: str = "the function", constant: bool = True) -> None:
    """Warn if f's spectrum along a DLR axis passes its w_max, and name the w_max needed.

    Without ``constant``, a constant in frequency gets a warning too. It looks along 32 lines.
    """
    if WARNINGS_ARE_OFF.get() or (axis := f.layout[name])._basis is None:
        return
    lines, basis = along(f, axis, np.arange(axis.size)), axis.basis
    misfits = np.linalg.norm(lines @ _misfits(axis)[0].T, axis=1)
    allowed = _allowed_misfit(axis, lines, 1e3 * backend.epsilon(f._arrays()[0]))

    def share(size: float, limit: float) -> float:
        """Of the largest value, which is only searched for if those of the lines leave doubt."""
        if not size > limit * (peak := abs(lines).max()):
            return 0.0
        found = size / max(peak, algebra_of(f).summit(f)[0])
        return found if found > limit else 0.0

    if misfit := share(misfits.max(), allowed):
        needed = (1.5 if axis.kind == "dlr" else 2) * _energy_behind(axis, lines[misfits.argmax()])
        warn_accuracy(
            f"the spectrum of {of} passes w_max={basis.w_max:g} of {name}: the basis misses its "
            f"values by {misfit:.1g} of the largest, and by more between the nodes; use "
            f"w_max={float(f'{needed:.2g}'):g} or more, "
            "or if it was truncated that coarsely, a finer tol",
            misfit,
        )
    elif not constant and axis.kind == "dlr":
        limits = lines @ reader(axis, np.eye(len(basis.poles) + 1)[-1])
        limit = limits[abs(limits).argmax()]
        shown = limit.real if abs(limit.imag) < 1e-4 * abs(limit) else limit
        if size := share(abs(limit), max(_CONSTANT, 100 * basis.tol)):
            warn_accuracy(
                f"{of} tends to the constant {shown:.4g} at the end of {name}, "
                "which has no spectrum "
                "and would be a spike at τ = 0; subtract the constant first",
                size,
            )
