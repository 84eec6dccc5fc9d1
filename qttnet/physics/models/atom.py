"""The half-filled Hubbard atom, whose vertices are known exactly."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

import qttnet as qt
from qttnet import QTT, Axis, Layout, QTTError
from qttnet.physics.frequencies import (
    check_box,
    check_vertex_box,
    from_integers,
    in_order,
    telling_points,
    vertex_accuracy,
    vertex_order,
)
from qttnet.physics.models import atom_formulas as formulas
from qttnet.toolkit import (
    check_accuracy,
    check_choice,
    check_integer,
    check_positive,
    check_real,
    without_accuracy_warnings,
)

_SEEDS, _CAP = 4000, 1000
# The factors of a bubble are this much more accurate than it, and never coarser than the second.
_FACTOR_SHARE, _COARSEST_BUBBLE = 1 / 100, 1e-6


def _as_a_vertex(layout: Any) -> Any:
    """The same sites, with the axes listed as (ν, ν′, ω)."""
    if not isinstance(layout, Layout) or tuple(axes := vertex_order(layout.axes)) == layout.axes:
        return layout
    return Layout(axes, layout.sites)


@dataclass(frozen=True)
class HubbardAtom:
    """One site with interaction ``U`` at half filling and inverse temperature ``beta``.

    Vertices are in the particle-hole notation, in the "density" or the "magnetic" channel.
    They are learned by cross interpolation, with `compress`'s keywords. Without ``tol`` or
    ``cutoff``, a box of up to 2^18 points is compressed from its array, and a larger one is
    truncated by the largest error, because the 2-norm would see only its background.

    Examples
    --------
    >>> atom = qt.physics.HubbardAtom(U=3.0, beta=1.0)
    >>> gamma = atom.irreducible_vertex("density", atom.layout(bits=4), tol=1e-8)
    >>> round(float(gamma(nu=np.pi, nup=np.pi, w=0.0)), 4)
    24.1077
    """

    U: float
    beta: float

    def __post_init__(self) -> None:
        check_real("U", self.U)
        check_positive("beta", self.beta)

    def layout(self, bits: int) -> Layout:
        """Interleaved Matsubara axes ``nu``, ``nup`` and ``w``."""
        kinds = {"nu": "fermion", "nup": "fermion", "w": "boson"}
        return Layout.interleaved(
            *(Axis.matsubara(name, bits, self.beta, s) for name, s in kinds.items())
        )

    def test_points(
        self, layout: Layout, count: int = 10_000, seed: int = 1
    ) -> dict[str, np.ndarray]:
        """Indices for ``at``, on the vertices' ridges and spread over all scales of frequency."""
        check_vertex_box("layout", layout := _as_a_vertex(layout))
        return dict(
            zip(layout.names, telling_points(layout, check_integer("count", count, 1), seed))
        )

    def exact_full_vertex(
        self, channel: str, n: ArrayLike, n_prime: ArrayLike, m: ArrayLike
    ) -> Any:
        """F at ν = (2n + 1)π/β, ν′ = (2n′ + 1)π/β and ω = 2mπ/β. Arrays broadcast."""
        return self._exact(formulas.full_vertex, channel, n, n_prime, m)

    def exact_irreducible_vertex(
        self, channel: str, n: ArrayLike, n_prime: ArrayLike, m: ArrayLike
    ) -> Any:
        """Γ at the frequencies of `exact_full_vertex`."""
        return self._exact(formulas.irreducible_vertex, channel, n, n_prime, m)

    def _exact(self, formula: Callable[..., np.ndarray], channel: str, *integers: ArrayLike) -> Any:
        check_choice("channel", channel, formulas.SIGNS)
        arrays = [np.asarray(x) for x in integers]
        if any(array.dtype.kind not in "iu" for array in arrays):
            raise QTTError("n, n_prime and m must be integers, not frequencies")
        wide = (np.atleast_1d(array).astype(np.int64, copy=False) for array in arrays)
        with np.errstate(divide="ignore", invalid="ignore"):
            values = formula(float(self.U), self.beta, formulas.SIGNS[channel], *wide)
        if not np.isfinite(values).all():
            raise QTTError(
                f"the {channel} vertex diverges at U={self.U}, beta={self.beta}; "
                "shift either a little"
            )
        return values.reshape(np.broadcast(*arrays).shape)[()]

    def full_vertex(
        self,
        channel: str,
        layout: Layout,
        *,
        cutoff: float | None = None,
        tol: float | None = None,
        max_bond: int | None = None,
    ) -> QTT:
        """F(ν, ν′, ω)."""
        return self._vertex(formulas.full_vertex, channel, layout, (cutoff, tol, max_bond))

    def irreducible_vertex(
        self,
        channel: str,
        layout: Layout,
        *,
        cutoff: float | None = None,
        tol: float | None = None,
        max_bond: int | None = None,
    ) -> QTT:
        """Γ(ν, ν′, ω). In the density channel it first diverges at βU ≈ 3.628."""
        return self._vertex(formulas.irreducible_vertex, channel, layout, (cutoff, tol, max_bond))

    def _check_beta(self, beta: float) -> None:
        if abs(beta - self.beta) > 1e-14 * beta:
            raise QTTError(
                f"layout has beta={beta}, but the atom has beta={self.beta}; use atom.layout(bits)"
            )

    def _vertex(
        self, formula: Callable[..., np.ndarray], channel: str, layout: Layout, keywords: tuple
    ) -> QTT:
        if (ordered := _as_a_vertex(layout)) is not layout:
            return in_order(self._vertex(formula, channel, ordered, keywords), layout.axes)
        self._check_beta(check_vertex_box("layout", layout))
        accuracy = vertex_accuracy(layout, *keywords)
        check_choice("channel", channel, formulas.SIGNS)
        if not self.U:
            return qt.constant(0.0, layout)
        return from_integers(
            lambda *integers: self._exact(formula, channel, *integers),
            layout,
            telling_points(layout, _SEEDS, 0),
            thorough=False,
            **accuracy | {"max_bond": accuracy["max_bond"] or _CAP},
        )

    def bubble(
        self,
        layout: Layout,
        *,
        cutoff: float | None = None,
        tol: float | None = None,
        max_bond: int | None = None,
    ) -> QTT:
        """G(iν) G(iν + iω), on the ν and the ω of a vertex's layout.

        The bubble is there to be summed over ν, so ``tol`` covers those sums as well.
        """
        if (ordered := _as_a_vertex(layout)) is not layout:
            found = self.bubble(ordered, cutoff=cutoff, tol=tol, max_bond=max_bond)
            return in_order(found, [axis for axis in layout.axes if axis.name in found.layout])
        if isinstance(layout, Layout) and len(layout.axes) == 3:
            layout = layout.without(layout.names[1])
        self._check_beta(check_box("layout", layout, ("fermion", "boson")))
        check_accuracy(cutoff, tol, max_bond)
        nu, w = layout.axes
        steps = np.unique([s * 2**k for k in range(w.size.bit_length() - 1) for s in (-1, 0, 1)])
        ridge = np.array(
            [(nu.size // 2 - steps).clip(0, nu.size - 1), (w.size // 2 + steps).clip(0, w.size - 1)]
        )
        # An error in one factor is damped by the other's decay, so the factors need no sums.
        wanted = max(min(tol or (cutoff or 0) ** 0.5, _COARSEST_BUBBLE), 1e-12)

        def green(n: np.ndarray, m: Any = 0) -> np.ndarray:
            return formulas.green_imaginary_part(self.U, self.beta, n + m)

        shifted = from_integers(green, layout, ridge, tol=_FACTOR_SHARE * wanted)
        plain = -from_integers(green, layout.without(w.name), ridge[:1], tol=_FACTOR_SHARE * wanted)
        if cutoff is not None:
            with without_accuracy_warnings():
                product = qt.multiply(shifted, plain, tol=wanted, summed=nu.name)
            return qt.compress(product, cutoff=cutoff, max_bond=max_bond)
        return qt.multiply(shifted, plain, tol=tol or 0, max_bond=max_bond or _CAP, summed=nu.name)
