"""Inner products and expectation values."""

from __future__ import annotations

import math
from typing import Any

from qttnet.differential.resolvent import resolvent
from qttnet.evolution.bounds import require_square
from qttnet.functions.function import GridFunction, require_function
from qttnet.support.errors import QTTError, warn_accuracy
from qttnet.trains.stiffness import EMPTY, NOTICEABLE, row_size
from qttnet.trains.terms import terms_of
from qttnet.verbs.arithmetic import combine, norm
from qttnet.verbs.products import apply, einsum

_CUTOFF, _ROUNDING = 1e-28, 4e-15
# The share of |f|² that may count as noise, if it lies far above the rest of the spectrum.
_NOISE = 1e-12
_RUNG = 16.0


def inner(f: GridFunction, g: GridFunction) -> Any:
    """Σ conj(f) g over the grid points.

    Parameters
    ----------
    f, g
        Functions of any kind and layout, on the same axes.

    Returns
    -------
    number
        The sum, without a measure.

    Examples
    --------
    >>> f = qt.constant(1j, qt.Axis.lattice("r", bits=20))
    >>> round(float(qt.inner(f, f).real))
    1048576
    """
    require_function("f", f).layout._require_axes(require_function("g", g).layout.axes)
    first, second = (" ".join(x.layout.names) for x in (f, g))
    return einsum(f"{first}, {second} ->", require_function("f", f).conj(), g)


def _curvature(f: Any, name: str, boundary: str) -> float:
    """⟨λ⟩ in a state of norm 1, where −λ is the second difference along one axis.

    With u = λ/(λ + s), which is bounded, λ = s (u + u² + …). Four terms are exact for λ ≪ s, and
    give little weight to noise far above s. So s rises until it has passed all but the noise.
    """
    axis = f.layout[name]
    lowest = 1 / (axis.size * axis.step) ** 2
    shift, best, least = 256 * lowest, 0.0, math.inf
    while True:
        inverse = resolvent({(name, boundary): -1.0}, shift, f.layout, 1e-14).operator
        powers = [f]
        for _ in range(2):
            smooth = apply(inverse, powers[-1], cutoff=_CUTOFF)
            powers.append(combine([1, -shift], [powers[-1], smooth], cutoff=_CUTOFF))
        moments = [float(inner(powers[n // 2], powers[(n + 1) // 2]).real) for n in range(1, 5)]
        if moments[-1] <= _NOISE:
            if (error := shift * (moments[-1] + _ROUNDING)) >= least:
                break
            best, least = shift * sum(moments), error
            if moments[-1] < _RUNG * _ROUNDING:
                break
        shift *= _RUNG
    if (loss := least / max(best, lowest)) > NOTICEABLE:
        warn_accuracy(
            f"f has a kink or a jump along {name!r}, or at its walls, so the Laplacian's "
            f"expectation value is right only to about {loss:.1g}; smooth f, or use fewer bits",
            loss,
        )
    return best


def _require_digits(op: Any, image_size: float) -> None:
    """Huge entries that cancel, as in a product with a Laplacian, leave their rounding errors."""
    noise = _ROUNDING * (entries := row_size(op))
    # An image of zero is no fault, so the noise must be noticeable beside 1 as well.
    loss = noise / max(image_size - noise, 1.0)
    message = (
        f"op has entries near {entries:.1g} that cancel on f, so rounding changes the result by "
        f"about {noise:.1g}; use fewer bits, or a sum with operators.laplacian, not a product"
    )
    if loss > EMPTY:
        raise QTTError(message)
    if loss > NOTICEABLE:
        warn_accuracy(message, loss)


def require_network(f: Any, work: str) -> Any:
    if hasattr(require_function("f", f), "patches"):
        raise QTTError(
            f"f is a PatchedQTT, but {work} takes a train or a tree; "
            "learn it as one with qt.from_function"
        )
    return f


def expectation(op: Any, f: GridFunction) -> Any:
    """⟨f|op|f⟩ / ⟨f|f⟩.

    A Laplacian in ``op`` is taken through its resolvent, so the result holds on 40 bits. What
    lies at far finer scales than the rest of f, with under 1e-6 of its norm, is left out as noise.

    Parameters
    ----------
    op
        An operator. It need not be Hermitian, nor have all the axes of f.
    f
        A function that is not zero. Beside a Laplacian it must be a train or a tree.

    Returns
    -------
    number
        It is complex if op or f is.

    Examples
    --------
    >>> x = qt.Axis.interval("x", 30, -10, 10)
    >>> f = qt.from_function(lambda x: np.exp(-x * x / 2), x)
    >>> round(float(qt.expectation(-0.5 * qt.operators.laplacian(x), f)), 6)
    0.25
    """
    require_square("op", op)._result_axes(require_function("f", f))
    if not (size := norm(f)):
        raise QTTError("f is zero everywhere, so it has no expectation values")
    terms, state = terms_of(op), f / size
    bounded = terms.bounded() if terms.stiff else op
    total = 0.0
    if bounded is not None:
        total = inner(state, image := apply(bounded, state, cutoff=_CUTOFF))
        if terms.rest is not None:
            _require_digits(terms.rest, norm(image))
    for (name, boundary), weight in terms.stiff.items():
        total -= weight * _curvature(require_network(state, "a Laplacian"), name, boundary)
    return total
