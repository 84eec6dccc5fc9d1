"""Functions of a bounded Hermitian operator, by Chebyshev expansion.

See [Weiße 2006].
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.fft import dct

from qttnet.evolution.bounds import is_hermitian, require_square, spectral_interval, stiff_range
from qttnet.functions.algebra import algebra_of
from qttnet.functions.options import Options
from qttnet.grids.layout import Layout
from qttnet.kernels.linalg.truncation import truncation_of
from qttnet.support.errors import QTTError, check_accuracy, check_positive, warn_accuracy
from qttnet.support.progress import progress
from qttnet.trains.stiffness import peak
from qttnet.trains.terms import identity_on, terms_of
from qttnet.verbs.arithmetic import combine

_NODES, _MOST_TERMS = 2**16, 5000
_UNBOUNDED, _SHORT, _THIN = 1e7, 2**11, 8
_FINEST, _SLACK, _RISE = 1e-13, 20.0, 30.0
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


def _series(values: np.ndarray, tol: float, H: Any, low: float, high: float) -> np.ndarray:
    series = _expansion(values, tol)
    if len(series) > _MOST_TERMS:
        count = f"about {len(series)}" if len(series) < _NODES / 2 else f"over {_NODES // 2}"
        stiff = f". If the Laplacian makes H unbounded, {_FOR_UNBOUNDED}"
        raise QTTError(
            f"fn needs {count} Chebyshev terms from {low:.4g} to {high:.4g}, and the limit is "
            f"{_MOST_TERMS}; smooth fn, as by a higher temperature, or raise tol"
            + (stiff if terms_of(H).stiff else "")
        )
    return series


def _clenshaw(
    series: np.ndarray, H: Any, low: float, high: float, tol: float, largest: float
) -> Any:
    """Σ series[n] T_n of H, scaled from [low, high], to ``tol`` times ``largest`` in each entry."""
    one = identity_on(H.layout)._scaled(1.0)
    weights = [4 / (high - low), -2 * (high + low) / (high - low)]
    # A checked sum would refuse a centre that is zero but for rounding.
    stacked = algebra_of(one).stacked  # type: ignore[attr-defined]
    doubled = combine([1.0], [stacked(one, list(zip(weights, [H._scaled(1.0), one])))], tol=1e-14)
    share = 1.5 * tol * largest / len(series) ** 0.5
    # On a long chain a cross finds no end to the earlier rounding errors, and takes longer.
    whole = isinstance(H.layout, Layout) and H.layout.size > _SHORT and doubled.max_bond() <= _THIN
    current, previous = one * series[-1].item(), one * 0.0
    for order in progress(range(len(series) - 2, -1, -1), "Chebyshev terms"):
        # Rounding errors have large bonds, and only a threshold that rises drops the earlier ones.
        allowed = share * _RISE ** (-order / len(series))
        size = 2 * peak(current) + peak(previous) + abs(series[order]) or 1.0
        accuracy = float(np.clip(allowed / size, _FINEST / 3, 1e-2))
        # The sum has a far smaller bond than the product, so they are formed in one go.
        plus = stacked(one, [(-1.0, previous), (series[order].item(), one)])
        truncation = truncation_of(None, accuracy if whole else accuracy / 3, None)
        options = Options(truncation, "exact" if whole else "auto", plus=plus)
        op = doubled if order else doubled * 0.5
        total = op._apply(current, op._result_axes(current), options)
        current, previous = total if whole else combine([1.0], [total], tol=accuracy), current
    return current


def _expanded(
    fn: Callable[..., Any], H: Any, interval: tuple[float, float], tol: float
) -> tuple[Any, float]:
    """fn(H), and the factor by which fn at an end of the interval exceeds its largest entry.

    The interval is wider than the spectrum, so such a value may say nothing of the result.
    """
    low, high = interval
    nodes = np.cos(np.linspace(0, np.pi, _NODES + 1))
    values = _values(fn, (high + low) / 2 + (high - low) / 2 * nodes)
    largest, at_ends = abs(values).max(), abs(values[[0, -1]]).max()
    result = _clenshaw(_series(values, tol / 4, H, low, high), H, low, high, tol, largest)
    return result, float(at_ends and at_ends / max(peak(result), _FINEST * largest))


def function(fn: Callable[..., Any], H: Any, tol: float = 1e-6) -> Any:
    """fn(H) for a bounded Hermitian operator, by Chebyshev expansion.

    Parameters
    ----------
    fn
        Takes an array of energies. It must be smooth on the spectrum, and a little beyond.
    H
        A Hermitian operator on a chain or a tree. A Laplacian on a fine grid is refused.
    tol
        The error of an entry, relative to the largest value of fn on that interval. Where
        fn grows beyond the spectrum, it is at most 20 tol of the largest entry.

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
    interval, accuracy = spectral_interval(H), tol
    result, excess = _expanded(fn, H, interval, accuracy)
    if excess > _SLACK:
        interval = spectral_interval(H, each_end=True)
        result, excess = _expanded(fn, H, interval, accuracy)
    while (error := accuracy * excess) > _SLACK * tol:
        if accuracy <= _FINEST:
            warn_accuracy(
                f"fn is far larger at the bounds of the spectrum, {interval[0]:.4g} and "
                f"{interval[1]:.4g}, than in the result, whose relative error is {error:.1g}; "
                "level fn off beyond the spectrum",
                error,
            )
            break
        accuracy = max(tol / excess, _FINEST)
        result, excess = _expanded(fn, H, interval, accuracy)
    return result
