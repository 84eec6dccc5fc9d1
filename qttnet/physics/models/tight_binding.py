"""Tight-binding models."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import reduce
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

import qttnet as qt
from qttnet import QTT, Axis, Layout, QTTError
from qttnet.physics.models.separable import sum_of_products
from qttnet.toolkit import (
    as_layout,
    check_accuracy,
    check_choice,
    named_direction,
    orbital_names,
    read_hoppings,
)

if TYPE_CHECKING:
    from qttnet.support.atomic import FilePath

# Up to this many waves, even the band edges come out to the last digit at no cost.
_FEW_WAVES = 8


class TightBinding:
    """ε(k) = Σ_r t_r exp(i k·r), from a dict of integer vectors r to numbers or square matrices.

    Examples
    --------
    >>> chain = qt.physics.TightBinding({(1,): 1.0, (-1,): 1.0})
    >>> round(float(chain.dispersion(qt.Axis.momentum("k", bits=30))(k=np.pi)), 9)
    -2.0
    """

    def __init__(self, hoppings: Mapping[Any, ArrayLike]) -> None:
        try:
            vectors = np.array([np.atleast_1d(r) for r in hoppings.keys()])  # noqa: SIM118
            values = np.array(list(hoppings.values()))
        except (AttributeError, ValueError):
            vectors = values = np.zeros(0)
        if vectors.ndim != 2 or vectors.dtype.kind not in "iu" or not vectors.size:
            raise QTTError(
                "hoppings must map integer vectors of one length to numbers, or to square "
                "matrices of one size, as in {(1, 0): -1.0, (-1, 0): -1.0}"
            )
        square = values.ndim == 1 or (values.ndim == 3 and values.shape[1] == values.shape[2])
        if not square or values.dtype.kind not in "iufc" or not np.isfinite(values).all():
            raise QTTError(
                f"hoppings of shape {values.shape[1:]} must be finite numbers or square matrices"
            )
        self._vectors = vectors.astype(np.int64)
        self._values = values.reshape(len(values), *(values.shape[1:] or (1, 1))) * 1.0

    @classmethod
    def square(cls, t: float = 1.0, dimension: int = 2) -> TightBinding:
        """Nearest neighbours on a square or cubic lattice: ε = −2t Σ cos k."""
        steps = np.eye(dimension, dtype=int)
        return cls({tuple(r): -t for r in np.vstack([steps, -steps]).tolist()})

    @classmethod
    def from_wannier90(cls, path: FilePath, wsvec: FilePath | bool = True) -> TightBinding:
        """From a ``seedname_hr.dat`` or ``seedname_tb.dat`` file, dense or without its zeros.

        k is in the reciprocal basis, with a period of 2π.
        A ``seedname_wsvec.dat`` beside it is used too, unless ``wsvec`` is False or another file.
        """
        return cls(read_hoppings(path, wsvec))

    @property
    def dimension(self) -> int:
        """The number of components of k."""
        return self._vectors.shape[1]

    @property
    def orbitals(self) -> int:
        """The number of orbitals."""
        return self._values.shape[1]

    @property
    def hoppings(self) -> dict[tuple[int, ...], Any]:
        """A copy of the amplitudes t_r."""
        values = self._values[:, 0, 0] if self.orbitals == 1 else self._values.copy()
        return dict(zip(map(tuple, self._vectors.tolist()), values))

    @property
    def _is_real(self) -> bool:
        amplitudes = self.hoppings
        return self.orbitals == 1 and all(
            abs(np.conj(t) - amplitudes.get(tuple(-x for x in r), 0)) <= 1e-14 * abs(t)
            for r, t in amplitudes.items()
        )

    def __call__(self, *k: ArrayLike) -> Any:
        """ε at momenta, one array per component. For several orbitals, matrices come last."""
        if len(k) != self.dimension:
            raise QTTError(f"the model needs {self.dimension} components of k, not {len(k)}")
        waves = np.exp(1j * np.stack(np.broadcast_arrays(*k), axis=-1) @ self._vectors.T)
        energies = np.tensordot(
            waves, self._values[:, 0, 0] if self.orbitals == 1 else self._values, 1
        )
        return (energies.real if self._is_real else energies)[()]

    def layout(self, bits: int | None = None, *, size: int | Sequence[int] | None = None) -> Layout:
        """Interleaved momenta ``kx``, ``ky``, …, after any orbital axes ``a`` and ``b``.

        Give ``bits``, or a ``size`` for all momenta or for each.
        """
        names = (
            ["k"]
            if self.dimension == 1
            else [f"k{'xyz'[n] if n < 3 else n + 1}" for n in range(self.dimension)]
        )
        orbitals = [Axis.discrete(name, self.orbitals) for name in "ab" if self.orbitals > 1]
        sizes: Any = size if np.ndim(size) else [size] * len(names)  # type: ignore[arg-type]
        if len(sizes) != len(names):
            raise QTTError(f"size={size!r} must be one number, or one for each of {names}")
        momenta = (Axis.momentum(name, bits, size=count) for name, count in zip(names, sizes))
        return Layout.interleaved(*orbitals, *momenta)

    def _split(self, layout: Layout, kind: str) -> tuple[tuple[Axis, ...], tuple[Axis, ...]]:
        """The row and the column, if any, and the components of the vector in their order."""
        orbitals = tuple(axis for axis in layout.axes if axis.kind == "discrete")
        spatial = tuple(axis for axis in layout.axes if axis.kind != "discrete")
        count = 2 if self.orbitals > 1 or orbitals else 0
        found = [axis.size for axis in orbitals], [axis.kind for axis in spatial]
        if found != ([self.orbitals] * count, [kind] * self.dimension):
            first = f"two discrete axes of size {self.orbitals}, and " if count else ""
            raise QTTError(
                f"layout has the axes {layout.axes}, "
                f"but the model needs {first}{self.dimension} {kind} axes"
            )
        orbitals = tuple(layout[name] for name in orbital_names(layout))
        named = {x: axis for axis in spatial if (x := named_direction(axis.name))}
        if len(named) == len(spatial) and len({vector for vector, _ in named}) == 1:
            spatial = tuple(named[x] for x in sorted(named))
        return orbitals, spatial

    def _sum_over_vectors(
        self, layout: Layout, kind: str, term: Callable[[int, Axis], QTT], **accuracy: Any
    ) -> QTT:
        """Σ_r t_r Π term(component of r, axis), where each term has bond 1."""
        (orbitals, spatial), size = self._split(layout, kind), self.orbitals
        factors = {}
        for axis, column in zip(spatial, self._vectors.T.tolist()):
            cores = {r: term(r, axis).cores() for r in set(column)}
            for n, (digit,) in enumerate(Layout.serial(axis).sites):
                factors[digit] = np.repeat([cores[r][n].ravel() for r in column], size, axis=0)
        first, *others = (site[0] for site in Layout.serial(*orbitals, *spatial).sites)
        rows = self._values.reshape(-1, size)
        if orbitals:
            factors[first] = np.tile(np.eye(size), (len(self._values), 1))
            factors[others[0]] = rows
        else:
            factors[first] = factors[first] * rows

        def joined(a: np.ndarray, b: np.ndarray) -> np.ndarray:
            return (a[:, :, None] * b[:, None]).reshape(len(a), -1)

        sites = [reduce(joined, [factors[digit] for digit in site]) for site in layout.sites]
        return sum_of_products(sites, layout, **accuracy)

    def real_space(
        self,
        layout: Layout | Axis,
        *,
        cutoff: float | None = None,
        tol: float | None = None,
        max_bond: int | None = None,
    ) -> QTT:
        """t_r on lattice axes, with negative r wrapped around."""

        return self._sum_over_vectors(
            as_layout(layout),
            "lattice",
            lambda r, axis: qt.delta(axis, r % axis.size),
            cutoff=cutoff,
            tol=tol,
            max_bond=max_bond,
        )

    def dispersion(
        self,
        layout: Layout | Axis,
        method: str = "exact",
        *,
        cutoff: float | None = None,
        tol: float | None = None,
        max_bond: int | None = None,
    ) -> QTT:
        """ε on momentum axes, with two discrete axes, the row and the column, for several orbitals.

        Names such as ``a``, ``b``, ``kx`` and ``ky`` say which is which; others count in order.
        ``method="exact"`` sums the plane waves, and "fourier" transforms `real_space`.
        """
        layout = as_layout(layout)
        check_accuracy(cutoff, tol, max_bond)
        check_choice("method", method, ("exact", "fourier"))
        finest = None if self._values.size <= _FEW_WAVES else 1e-28
        if method == "exact":
            eps = self._sum_over_vectors(
                layout, "momentum", lambda r, k: qt.exponential(1j * r, k), cutoff=finest
            )
        else:
            orbitals, momenta = self._split(layout, "momentum")
            # Start from reversed bits, so that the transform leaves them in the order asked for.
            sites = [
                [(d.name, max(layout[d.name].bits, 1) + 1 - d.level) for d in site]
                for site in layout.sites
            ]
            lattice = Layout(
                [*orbitals, *(Axis.lattice(k.name, size=k.size) for k in momenta)], sites
            )
            eps = qt.fourier(self.real_space(lattice), {k.name: k.name for k in momenta})
        eps = (eps.real if self._is_real else eps).relayout(layout)
        named = cutoff is not None or tol is not None or max_bond is not None
        return qt.compress(eps, cutoff=cutoff if named else finest, tol=tol, max_bond=max_bond)

    def __repr__(self) -> str:
        count = len(self._vectors)
        return f"TightBinding({self.dimension}D, {self.orbitals} orbitals, {count} vectors)"
