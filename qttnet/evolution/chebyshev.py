"""Functions of a bounded Hermitian operator, by Chebyshev expansion.

See Weiße, Wellein, Alvermann and Fehske, Rev. Mod. Phys. 78, 275 (2006).
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.fft import dct

from qttnet.evolution.bounds import is_hermitian, require_square, spectral_interval, stiff_range
from qttnet.support.errors import QTTError, check_accuracy, check_positive
from qttnet.support.progress import progress
from qttnet.trains.stiffness import peak
from qttnet.trains.terms import identity_on, terms_of
from qttnet.verbs.arithmetic import combine
from qttnet.verbs.products import apply

_NODES, _MOST_TERMS = 2**16, 5000
_UNBOUNDED = 1e7
_FOR_UNBOUNDED = "use qt.evolve, qt.solve or qt.eigensolve, or a coarser grid"


def _values(fn: Callable[..., Any], energies: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        try:
            values = np.asarray(fn(energies))
        except (TypeError, ValueError):
            values = np.array([fn(x) for x in energies.tolist()])
    if values.shape not in ((), energies.shape) or values.dtype.kind not in "biufc":
        raise QTTError("fn must return one number for each energy that it is given")
    values = np.broadcast_to(values * 1.0, energies.shape)
    if not (finite := np.isfinite(values)).all():
        raise QTTError(
            f"fn is not finite at {energies[~finite][0]:.6g}, but must be smooth from "
            f"{energies[-1]:.6g} to {energies[0]:.6g}, which bound the spectrum of H"
        )
    return values


def _expansion(values: np.ndarray, tol: float) -> np.ndarray:
    """The coefficients that matter, from values at the extrema of a Chebyshev polynomial."""
    series = dct(values, type=1) / (len(values) - 1)
    series[[0, -1]] /= 2
    size = abs(values).max()
    tails = np.cumsum(np.where(abs(series) > 1e-15 * size, abs(series), 0)[::-1])[::-1]
    return series[: max(1, np.count_nonzero(tails > tol * size))]


def function(fn: Callable[..., Any], H: Any, tol: float = 1e-6) -> Any:
    """fn(H) for a bounded Hermitian operator, by Chebyshev expansion.

    Parameters
    ----------
    fn
        Takes an array of energies. It must be smooth on the spectrum, and a little beyond.
    H
        A Hermitian operator on a chain or a tree. A Laplacian on a fine grid is refused.
    tol
        The error of an entry, relative to the largest value of fn on that interval.

    Returns
    -------
    same kind as H
        Its ``diagonal()`` is the density, if fn is the Fermi function.

    Examples
    --------
    >>> H = qt.operators.from_matrix([[0, 1], [1, 0]], qt.Axis.lattice("r", bits=1))
    >>> qt.operators.function(np.exp, H).to_matrix().round(4)
    array([[1.5431, 1.1752],
           [1.1752, 1.5431]])
    """
    if not callable(fn):
        raise QTTError(f"fn is a {type(fn).__name__}, but must be a function of the energy")
    check_accuracy(None, check_positive("tol", tol), None)
    if (reach := float(np.ptp(stiff_range(require_square("H", H))))) > _UNBOUNDED:
        raise QTTError(f"H is unbounded: its Laplacian reaches {reach:.1g}; {_FOR_UNBOUNDED}")
    if not is_hermitian(H, tol / 10):
        raise QTTError("H is not Hermitian; (H + H.adjoint()) / 2 is its Hermitian part")
    low, high = spectral_interval(H)
    centre, radius = (high + low) / 2, (high - low) / 2
    values = _values(fn, centre + radius * np.cos(np.linspace(0, np.pi, _NODES + 1)))
    series = _expansion(values, tol / 4)
    if len(series) > _MOST_TERMS:
        count = f"about {len(series)}" if len(series) < _NODES / 2 else f"over {_NODES // 2}"
        stiff = f". If the Laplacian makes H unbounded, {_FOR_UNBOUNDED}"
        raise QTTError(
            f"fn needs {count} Chebyshev terms from {low:.4g} to {high:.4g}, and the limit is "
            f"{_MOST_TERMS}; smooth fn, as by a higher temperature, or raise tol"
            + (stiff if terms_of(H).stiff else "")
        )
    one = identity_on(H.layout)._scaled(1.0)
    doubled = combine([2 / radius, -2 * centre / radius], [H._scaled(1.0), one], tol=1e-14)
    # Clenshaw's recurrence. The small high orders get as many digits as the rest: rounding errors
    # have large bonds, and only a threshold that rises with the sum drops the earlier ones.
    share, largest = tol / (2 * len(series) ** 0.5), abs(values).max()
    current, previous = one * series[-1].item(), one * 0.0
    for order in progress(range(len(series) - 2, -1, -1), "Chebyshev terms"):
        accuracy = max(float(share * largest / max(2 * peak(current), largest)), 1e-14)
        terms = [apply(doubled, current, tol=accuracy / 8), previous, one]
        weights = [1.0 if order else 0.5, -1.0, series[order].item()]
        current, previous = combine(weights, terms, tol=accuracy), current
    return current
