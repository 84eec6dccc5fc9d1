"""Contour functions that can be evaluated at any times, such as a self-energy written in G.

A formula gives arrays [2, *momenta, t, t′, a, b]. The first axis holds two sides, of which each is
what the other sees when its two times change places:

    real times       G^<(t, t′)   and   G^>(t, t′)
    mixed            G^⌉(t, τ)    and   G^⌉(t, β − τ)
    imaginary        i G^M(τ)     and   i G^M(β − τ)
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from scipy import fft

from qttnet import QTTError
from qttnet.physics.contour.matrices import adjoint
from qttnet.physics.contour.panels import Panels
from qttnet.physics.contour.space import Space

# The time that callbacks see on the imaginary branch.
BEFORE = -1e-300


@dataclass(eq=False)
class Times:
    """Ascending ``rows`` and ``columns``. ``known`` holds the formulas that were evaluated there.

    ``kind`` is "real", "mixed", "imaginary", or "probe". On a probe each Green's function is
    replaced by a constant, so that only the drives vary, and ``columns`` is [row, column].
    """

    kind: str
    rows: np.ndarray
    columns: np.ndarray
    known: dict[Formula, np.ndarray] = field(default_factory=dict)

    @classmethod
    def imaginary(cls, tau: np.ndarray) -> Times:
        return cls("imaginary", np.array([BEFORE]), tau)

    @property
    def pair(self) -> tuple[np.ndarray, np.ndarray]:
        """The two real times, as arrays that broadcast to [t, t′]."""
        real = self.kind in ("real", "probe")
        return self.rows[:, None], np.atleast_2d(self.columns if real else BEFORE)

    def back(self, values: np.ndarray) -> np.ndarray:
        """G(z′, z) of G(z, z′)."""
        mirrored = adjoint(values[::-1])
        return -mirrored if self.kind in ("real", "probe") else mirrored


class Formula:
    """``panels`` resolve it, if it is a Green's function and not made of others."""

    space: Space
    operands: tuple[Formula, ...] = ()
    panels: Panels | None = None

    def __call__(self, times: Times) -> np.ndarray:
        if self not in times.known:
            times.known[self] = self._evaluate(times)
        return times.known[self]

    def _evaluate(self, times: Times) -> np.ndarray:
        raise NotImplementedError

    @cached_property
    def depth(self) -> int:
        return 1 + max((x.depth for x in self.operands), default=0)

    def parts(self) -> Iterator[Formula]:
        seen, waiting = set(), [self]
        while waiting:
            if (part := waiting.pop()) not in seen:
                seen.add(part)
                waiting += part.operands
                yield part


def probe_of(density: np.ndarray, times: Times) -> np.ndarray:
    """What a function with the density matrices [*momenta, t or 1, a, b] is on a probe."""
    sides = 1j * np.stack([density, density - np.eye(density.shape[-1])])[..., None, :, :]
    return np.broadcast_to(sides, (*sides.shape[:-4], *times.columns.shape, *sides.shape[-2:]))


class Unknown(Formula):
    """The G of a self-consistent loop. The solver supplies its values; else it is G₀."""

    def __init__(self, free: Formula) -> None:
        self.space, self.free, self.was_read = free.space, free, False

    def _evaluate(self, times: Times) -> np.ndarray:
        if times.kind == "probe":
            return probe_of(self.space.generic_density, times)
        self.was_read = True
        return self.free(times)


class Sum(Formula):
    def __init__(self, weights: list[float], *operands: Formula) -> None:
        # Sums of sums are flattened, since a bath may be added up from hundreds of levels.
        terms: dict[Formula, float] = {}
        for weight, f in zip(weights, operands):
            for share, term in zip(f.weights, f.operands) if isinstance(f, Sum) else [(1.0, f)]:
                terms[term] = terms.get(term, 0.0) + weight * share
        self.space, self.operands = operands[0].space, tuple(terms)
        self.weights: list[float] = list(terms.values())

    def _evaluate(self, times: Times) -> np.ndarray:
        first, *rest = (
            f(times) if w == 1 else w * f(times) for w, f in zip(self.weights, self.operands)
        )
        return sum(rest, first)


class Weighted(Formula):
    def __init__(self, g: Formula, factor: Callable[[np.ndarray], np.ndarray]) -> None:
        self.space, self.operands, self.factor = g.space, (g,), factor

    def _evaluate(self, times: Times) -> np.ndarray:
        t, tp = times.pair
        return (self.factor(t) * self.factor(tp))[..., None, None] * self.operands[0](times)


class SecondOrder(Formula):
    """G_ij(z, z′)² G_ji(z′, z) between sites, which are lattice vectors and orbitals."""

    def __init__(self, g: Formula) -> None:
        self.space, self.operands = g.space, (g,)

    def _evaluate(self, times: Times) -> np.ndarray:
        g, axes = self.operands[0](times), tuple(range(1, 1 + len(self.space.zone)))
        g = fft.ifftn(g, axes=axes) if axes else g
        # In real space too, the way back is the conjugate of the other side.
        loop = g * g * times.back(g).swapaxes(-1, -2)
        return fft.fftn(loop, axes=axes, overwrite_x=True) if axes else loop


class Pointwise(Formula):
    def __init__(self, g: Formula, function: Callable[..., Any]) -> None:
        self.space, self.operands, self.function = g.space, (g,), function

    def _evaluate(self, times: Times) -> np.ndarray:
        g = self.operands[0](times)
        sides = zip(g, times.back(g))
        return np.stack([applied(self.function, self.space, *x, *times.pair) for x in sides])


def applied(
    function: Callable[..., Any], space: Space, g: np.ndarray, back: np.ndarray, *times: np.ndarray
) -> np.ndarray:
    """The user's function sees orbital axes only if there are any, and may change its arguments."""
    if space.orbitals:
        shape, arguments = g.shape, [g, back, *(t[..., None, None] for t in times)]
    else:
        shape, arguments = g.shape[:-2], [g[..., 0, 0], back[..., 0, 0], *times]
    found = np.asarray(function(*(x.copy() for x in arguments)), complex)
    if found.shape != shape:
        raise QTTError(
            f"the function of pointwise gave the shape {found.shape}, but must give that of g, "
            f"{shape}: momenta, t, t′, and then any orbitals"
        )
    return found.reshape(g.shape)


def require_fermionic(function: Callable[..., Any], space: Space) -> None:
    """Only half of the times are computed, so a lack of G's symmetries would pass unseen."""
    rng, d = np.random.default_rng(0), space.dimension
    g, back = rng.normal(size=(2, *space.zone, 3, 1, d, d, 2)).view(complex)[..., 0] / 3
    t, tp = space.t.stop * rng.uniform(size=(2, 3, 1))
    found = applied(function, space, g, back, t, tp)
    if not np.isfinite(found).all():
        raise QTTError("the function of pointwise gave values that are not finite")
    mirrored = applied(function, space, -adjoint(g), -adjoint(back), tp, t)
    flipped = applied(function, space, -g, -back, t, tp)
    for other, cause in [
        (flipped, "is not odd in g and back together, so its result is no fermionic function"),
        (adjoint(mirrored), "breaks the Hermitian symmetry G(t′, t) = −G(t, t′)†"),
    ]:
        if abs(found + other).max() > 1e-9 * abs(found).max():
            raise QTTError(f"the function of pointwise {cause}")
