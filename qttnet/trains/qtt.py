"""The quantics tensor train."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any, Self

import numpy as np
import quimb.tensor as qtn

from qttnet.functions import network
from qttnet.functions.algebra import network_algebra
from qttnet.functions.function import (
    GridFunction,
    Operand,
    checked_scalar,
    is_scalar,
    require_function,
)
from qttnet.functions.inherited import QuimbNetwork, guard_inherited
from qttnet.functions.quimb_classes import MatrixProductState
from qttnet.grids.axis import Axis
from qttnet.grids.grid import Grid
from qttnet.grids.layout import Layout
from qttnet.kernels import cores as exact
from qttnet.kernels.chain import Chain
from qttnet.kernels.linalg import backend
from qttnet.kernels.linalg.backend import Array, Cores
from qttnet.kernels.linalg.truncation import (
    POINTWISE,
    truncation_of,
)
from qttnet.kernels.rounding.driver import round_cores
from qttnet.support.errors import QTTError
from qttnet.support.notebook import html_table


def digit_values(layout: Grid, indices: Mapping[str, int | None]) -> dict[Any, int | None]:
    return {
        digit: index
        if index is None
        else index // layout._place_value(digit) % layout._radices[digit]
        for name, index in indices.items()
        for digit in layout[name]._digits
    }


@lru_cache(maxsize=256)
def _layout_of(axes: tuple[Axis, ...], sites: tuple, notes: tuple) -> Layout:
    """The same few layouts recur in every loop, and checking one costs as much as a small product.

    Equal axes may differ in their ``notes``, which therefore belong to the key.
    """
    return Layout(axes, sites)


@guard_inherited
class QTT(network.BareChain, QuimbNetwork, GridFunction, MatrixProductState):
    """A function on a grid, stored as a matrix product state over the bits of its indices.

    Build one with `from_array`, `from_function` or `from_mps`. ``+ - * /`` act point by point,
    and match axes by name. The tensor that carries bit 3 of ``nu`` is ``f["nu=3"]``.
    quimb's methods work as on any MPS; one that breaks the layout returns a plain quimb object.
    """

    _EXTRA_PROPS = (*MatrixProductState._EXTRA_PROPS, "_layout")
    _plain_class = MatrixProductState
    _layout: Layout

    def __init__(self, source: QTT, *, virtual: bool = False, **_: Any) -> None:
        if not isinstance(source, QTT):
            raise QTTError("build a QTT with qt.from_array, qt.from_function or qt.from_mps")
        qtn.TensorNetwork.__init__(self, source, virtual=virtual)
        vars(self).pop("_bare", None)

    @classmethod
    def _of(cls, cores: Cores, layout: Layout) -> QTT:
        train = object.__new__(cls)
        train._site_ind_id, train._layout = "k{}", layout
        train._hold(cores, ("k{}",))
        return train

    @classmethod
    def _of_chain(cls, chain: Chain, axes: Sequence[Axis]) -> Any:
        """A train on the chain's sites, or the number that a chain without digits is."""
        if not axes:
            return chain.cores[0][0, 0, 0]
        return cls._of(
            chain.cores,
            _layout_of(tuple(axes), tuple(chain.sites), tuple(axis._notes for axis in axes)),
        )

    def _cores(self) -> Cores:
        cores = self._bare_cores() or network.chain_cores(self, [self.site_ind_id])
        if tuple(core.shape[1] for core in cores) != self._layout.dims:
            raise QTTError(f"the sites of this train no longer fit its {self._layout!r}")
        return cores

    def _chain(self) -> Chain:
        return Chain(self._cores(), self._layout.sites, self._layout._radices)

    def _fits_layout(self) -> bool:
        return network.fits(self, [self.site_ind_id], [self._layout])

    def _layouts(self) -> list[Layout]:
        return [self._layout]

    def _arranged_like(self, other: QTT) -> QTT:
        return self.relayout(other.layout)

    @property
    def layout(self) -> Layout:
        """The axes, and which of their bits each site carries."""
        return self._layout

    def bond_sizes(self) -> list[int]:
        """The bond dimensions from left to right."""
        return exact.bonds(self._cores())

    def to_array(self) -> Array:
        """The dense array, with one dimension per axis."""
        self._require_dense_memory()
        chain = self._chain()
        values = self._layout._in_order(exact.to_vector(chain.cores), chain.labels)
        return (
            values.reshape(self._layout.shape) * 1
            if self.L == 1
            else values.reshape(self._layout.shape)
        )

    def cores(self) -> list[Array]:
        """Copies of the tensors, each of shape (left, site, right), for `from_cores`."""
        return [core * 1 for core in self._cores()]

    def _on(self, layout: Layout) -> Any:
        return QTT._of(self._cores(), layout)

    def relayout(
        self,
        layout: Layout | Axis,
        *,
        cutoff: float | None = None,
        tol: float | None = None,
        max_bond: int | None = None,
    ) -> QTT:
        """The same function in another layout of the same axes. A tree gives a `QTTree`."""
        return network_algebra(layout).from_chain(
            self, layout, truncation_of(cutoff, tol, max_bond)
        )

    def flip(self, inplace: bool = False) -> QTT:
        """The same function with its sites in reverse order."""
        layout = Layout(self._layout.axes, self._layout.sites[::-1])
        flipped = QTT._of(exact.mirror(self._cores()), layout)
        if inplace:
            self.__init__(flipped, virtual=True)  # type: ignore[misc]
        return self if inplace else flipped

    @property
    def real(self) -> QTT:
        """The real part, with real cores."""
        cores = self._cores()
        if backend.is_complex(cores[0]):
            cores = round_cores(exact.real_part(cores), POINTWISE)
        return QTT._of(cores, self._layout)

    @property
    def imag(self) -> QTT:
        """The imaginary part, with real cores."""
        return self._scaled(-1j).real

    def _evaluate(self, points: np.ndarray) -> Array:
        return exact.evaluate(self._cores(), self._layout._encode(points))

    def _reduced(self, indices: dict[str, int | None]) -> Any:
        chain = self._chain().reduced(digit_values(self._layout, indices))
        return QTT._of_chain(chain, [a for a in self._layout.axes if a.name not in indices])

    def _scaled(self, factor: Any) -> QTT:
        cores = self._cores()
        zero = not backend.tracks_gradient([factor, *cores]) and factor == 0
        return QTT._of(
            exact.zero_like(cores) if zero else exact.scaled(cores, factor), self._layout
        )

    # quimb's algorithms rely on these two changing the object itself.
    def __imul__(self, other: Operand) -> Self:
        return self.multiply_(checked_scalar("b", other)) if is_scalar(other) else self * other

    def __itruediv__(self, other: Operand) -> Self:
        return self.multiply_(1 / other) if is_scalar(other) and other != 0 else self / other

    def __repr__(self) -> str:
        return f"QTT({self._layout!r}, max_bond={self.max_bond()}, dtype={self.dtype})"

    __str__ = __repr__

    def _repr_html_(self) -> str:
        bonds = " ".join(map(str, self.bond_sizes()))
        return html_table(f"QTT of {self.dtype}", self._html_rows() | {"bonds": bonds})


def require_train(name: str, value: Any) -> QTT:
    if isinstance(value, QTT):
        return value
    advice = "its merge()" if hasattr(require_function(name, value), "merge") else "its to_chain()"
    raise QTTError(f"{name} is a {type(value).__name__}, but must be a qt.QTT; see {advice}")
