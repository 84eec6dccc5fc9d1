"""Linear systems with second differences T, whose residual keeps no digit on a fine grid.

With G = (T + s)⁻¹, the system (T + s + W) x = b reads (1 + G W) x = G b, in which all is bounded.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

from qttnet.differential.resolvent import Resolvent
from qttnet.differential.spectral import FINEST_TOL, within
from qttnet.functions.algebra import algebra_of
from qttnet.functions.options import Options
from qttnet.grids.layout import Layout
from qttnet.kernels.linalg import backend
from qttnet.kernels.solvers.gmres import Space, gmres
from qttnet.support.errors import ConvergenceError, QTTError, without_accuracy_warnings
from qttnet.support.progress import progress, show_figure
from qttnet.trains.solution import Solution
from qttnet.trains.stiffness import mass, row_size
from qttnet.trains.terms import Terms, identity_on
from qttnet.verbs.arithmetic import norm
from qttnet.verbs.products import einsum

# A net source below this share of Σ|b| is taken for the error with which b was learned.
_NO_NET_SOURCE = 1e-7
# The resolvent is this much more accurate than the solution needs to be.
_MARGIN = 10
_CORRECTIONS, _REDUCTION, _RESTART = 12, 1e-4, 40
_ROUNDINGS = 8


def _require_no_net_source(b: Any, names: Sequence[str], rtol: float) -> None:
    net = b.sum(*names)
    share = (abs(net) if len(names) == len(b.layout.axes) else mass(net)) / mass(b)
    if share > max(rtol, _NO_NET_SOURCE):
        raise QTTError(
            f"the system is singular: with periodic or Neumann boundaries on {list(names)}, b must "
            f"add up to zero, but its net source is {share:.1g} of it; subtract its mean, or add "
            "a multiple of qt.operators.identity"
        )


def _directly(terms: Terms, b: Any, rtol: float) -> Solution:
    """Without a potential, the resolvent is the answer."""
    tol = rtol / _MARGIN
    for attempt in range(1, 4):
        inverse = Resolvent(terms.stiff, terms.shift, b.layout, tol := max(tol, FINEST_TOL))
        if inverse.floating:
            _require_no_net_source(b, inverse.names, rtol)
        x = inverse(b)
        if not (size := norm(x)):
            return Solution(x, math.inf, attempt)
        # Errors fall on the slowest modes, which may hold little of x.
        gain, noise = inverse.norm * norm(b) / size, _ROUNDINGS * backend.epsilon(b._arrays()[0])
        if exact := inverse.operator is not None:
            gain = min(gain, inverse.norm * mass(b) / mass(x))
        error = max(tol, (noise if exact else tol) * gain) + noise * abs(terms.shift) * inverse.norm
        if error <= rtol or exact or tol == FINEST_TOL:
            break
        tol *= rtol / error / 2
    return Solution(x, error, attempt)


def _split(terms: Terms) -> tuple[Any, Any]:
    """s and W. The shift has the phase of T's eigenvalues, and the size of the other terms."""
    slowest = sum(
        -c / (terms.layout[name].step * terms.layout[name].size) ** 2
        for (name, _), c in terms.stiff.items()
    )
    slowest = slowest or 1j
    shift = slowest / abs(slowest) * max(abs(slowest), row_size(terms.bounded()))
    return shift, replace(terms, shift=terms.shift - shift).bounded()


def _dot(u: Any, v: Any) -> complex:
    labels = " ".join(u.layout.names)
    return einsum(f"{labels}, {labels} ->", u.conj(), v).item()


def _corrected(
    terms: Terms,
    b: Any,
    guess: Any,
    rtol: float,
    steps: int,
    by_sweeps: Callable[..., Solution],
    gain: float = 1.0,
) -> Solution:
    """Corrects x by rough solutions for its residual. The last correction measures the error.

    ``gain`` is by how much a nearby resonance is known to magnify the resolvent's error.
    """
    layout, algebra, (shift, rest) = b.layout, algebra_of(b), _split(terms)
    tol = max(rtol / max(_MARGIN**2, _MARGIN * gain), FINEST_TOL)
    inverse = Resolvent(terms.stiff, shift, layout, tol)

    def combine(weights: Sequence[Any], vectors: Sequence[Any], accuracy: float) -> Any:
        weights = [w.item() if hasattr(w, "item") else w for w in weights]
        return algebra.combine(weights, vectors, within(accuracy, layout))

    def scattered(x: Any, accuracy: float) -> Any:
        return algebra_of(rest, x).apply(rest, x, layout.axes, within(accuracy / _MARGIN, layout))

    # On a tree, a product of operators is dear where a node holds many points.
    if inverse.operator is not None and isinstance(layout, Layout):
        system = identity_on(layout) + inverse.operator @ rest

        def roughly(residual: Any) -> Solution:
            try:
                return by_sweeps(system, residual, rtol=_REDUCTION)
            except ConvergenceError as error:
                return error.solution
    else:
        rough = Resolvent(terms.stiff, shift, layout, _REDUCTION / _MARGIN**2)

        def image(x: Any, accuracy: float) -> Any:
            return combine([1, 1], [x, rough(scattered(x, accuracy))], accuracy)

        def roughly(residual: Any) -> Solution:
            size, accuracy = norm(residual), _REDUCTION / _MARGIN

            def measured(x: Any) -> tuple[Any, float]:
                left = residual
                if norm(x):
                    left = combine([1, -1], [residual, image(x, accuracy)], accuracy)
                return left, norm(left) / size

            space = Space(image, combine, _dot, measured)
            return Solution(*gmres(space, 0 * residual, 10 * _REDUCTION, accuracy, _RESTART, steps))

    source = inverse(b)
    x, best, iterations = 0 * b if guess is None else guess, Solution(b, math.inf, 0), 0
    for _ in (bar := progress(range(_CORRECTIONS), "solving")):
        residual = source
        if norm(x):
            residual = combine([1, -1, -1], [source, x, inverse(scattered(x, tol))], tol)
        if not (left := norm(residual)):
            return Solution(x, tol, iterations)
        # What lies below the resolvent's own error is noise of a high rank.
        coarse = min(max(tol * norm(x) / left, _REDUCTION / _MARGIN), 0.1)
        with without_accuracy_warnings():
            step = roughly(combine([1], [residual], coarse))
        x, iterations = combine([1, 1], [x, step.value], tol), iterations + step.iterations
        if step.residual > 0.5 or not (size := norm(x)):
            break
        # The resolvent's error returns in each residual, so that no correction shows it.
        unseen = tol * max(1.0, size / norm(source))
        error = norm(step.value) / size / (1 - step.residual) + unseen
        show_figure(bar, "error", error)
        if unseen > rtol / 2:
            if unseen / tol * FINEST_TOL > rtol:
                return Solution(x, error, iterations)
            if tol > FINEST_TOL:
                finer = _corrected(terms, b, x, rtol, steps, by_sweeps, unseen / tol)
                return replace(finer, iterations=iterations + finer.iterations)
        if error > best.residual / 2 and best.residual < 0.5:
            break
        if (best := Solution(x, error, iterations)).residual <= rtol:
            break
    return best if best.iterations else Solution(x, math.inf, iterations)


def solve_stiff(
    terms: Terms,
    b: Any,
    guess: Any,
    rtol: float,
    max_iterations: int,
    options: Options,
    by_sweeps: Callable[..., Solution],
) -> Solution:
    """``residual`` is the estimated error of the solution, after the truncation in ``options``."""
    backend.require_numpy(b._arrays()[0], "solving a differential equation")
    if not norm(b):
        return Solution(0 * b, 0.0, 0)
    if terms.rest is None and (terms.potential is None or not norm(terms.potential)):
        found = _directly(terms, b, rtol)
    else:
        found = _corrected(terms, b, guess, rtol, max_iterations, by_sweeps)
    truncation, x = options.truncation, found.value
    if truncation.promised or truncation.max_bond:
        x = algebra_of(x).combine([1], [x], options)
        loss = algebra_of(x).distance(x, found.value) / (norm(found.value) or 1.0)
        truncated = Solution(x, found.residual + loss, found.iterations)
    else:
        truncated = found
    if not (error := (found if truncation.promised else truncated).residual) <= rtol:
        raise ConvergenceError(
            f"solve estimates the error of its solution at {error:.2g}, short of rtol={rtol:g}; "
            "op may be singular or nearly so, or b too narrow for this grid. Raise rtol, or "
            "max_iterations or max_bond. The error's .solution is the last iterate",
            truncated,
        )
    return truncated
