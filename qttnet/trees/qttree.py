"""The quantics tree tensor network."""

from __future__ import annotations

from typing import Any

import numpy as np
import quimb.tensor as qtn

from qttnet.functions import network
from qttnet.functions.function import GridFunction
from qttnet.functions.inherited import QuimbNetwork, guard_inherited
from qttnet.functions.quimb_classes import TensorNetworkGenVector
from qttnet.grids.axis import Axis
from qttnet.grids.layout import Layout, as_layout
from qttnet.kernels import cores as exact
from qttnet.kernels.linalg import backend
from qttnet.kernels.linalg.backend import Array, Cores
from qttnet.kernels.linalg.truncation import (
    POINTWISE,
    Truncation,
    truncation_of,
)
from qttnet.kernels.rounding import tree_forms
from qttnet.kernels.rounding import trees as tree
from qttnet.kernels.rounding.driver import round_cores
from qttnet.kernels.trees import ranges
from qttnet.kernels.trees.placing import placed
from qttnet.kernels.trees.shape import Shape, path_of
from qttnet.support.errors import QTTError
from qttnet.support.notebook import html_table
from qttnet.trains.qtt import QTT, digit_values, require_train
from qttnet.trees.layout import TreeLayout


def _relaid(
    cores: Cores, source: Shape, target: Shape, truncation: Truncation, finest: bool = False
) -> Cores:
    cores = placed(cores, source, target, truncation.before_a_sum(), finest)
    if not truncation.is_lossless:
        cores = round_cores(cores, truncation.tighter(1.25), target.children)
    return [core * 1 for core in cores]


@guard_inherited
class QTTree(QuimbNetwork, GridFunction, TensorNetworkGenVector):
    """A function on a `TreeLayout`, as a quimb tensor network with the tags of a `QTT`.

    `from_array`, `from_function` and `constant` build one when they are given a tree.
    """

    _EXTRA_PROPS = (*TensorNetworkGenVector._EXTRA_PROPS, "_layout")
    _plain_class = TensorNetworkGenVector
    _layout: TreeLayout

    def __init__(self, source: QTTree, *, virtual: bool = False, **_: Any) -> None:
        if not isinstance(source, QTTree):
            raise QTTError(
                "build a QTTree with qt.from_array or qt.from_function on a qt.TreeLayout"
            )
        qtn.TensorNetwork.__init__(self, source, virtual=virtual)

    @classmethod
    def _of(cls, cores: Cores, layout: TreeLayout) -> QTTree:
        stem, tags, tensors = qtn.rand_uuid(), network.site_tags(layout), []
        cores = tree.bare_leaves(cores, layout._children)
        for n, (core, below) in enumerate(zip(cores, layout._children)):
            indices = [*(f"{stem}_{child}" for child in below), f"k{n}", f"{stem}_{n}"]
            tensors.append(
                qtn.Tensor(core, indices, tags[n])
                if n < len(cores) - 1
                else qtn.Tensor(core[..., 0], indices[:-1], tags[n])
            )
        f = object.__new__(cls)
        qtn.TensorNetwork.__init__(f, tensors, virtual=True, check_collisions=False)
        f._sites = tuple(range(len(cores)))
        f._site_tag_id = "I{}"
        f._site_ind_id = "k{}"
        f._layout = layout
        return f

    @classmethod
    def _checked(cls, cores: Cores, layout: TreeLayout) -> QTTree:
        """From what a file holds."""
        tops = [core.shape[-1] if core.ndim else 0 for core in cores[:-1]] + [1]
        if len(cores) != len(layout.sites) or any(
            core.shape != (*(tops[child] for child in below), dim, top)
            for core, below, dim, top in zip(cores, layout._children, layout.dims, tops)
        ):
            raise QTTError(f"its tensors do not fit each other, or {layout!r}")
        return cls._of(tree.with_leaf_bonds(cores), layout)

    @classmethod
    def from_chain(
        cls,
        f: QTT,
        layout: TreeLayout,
        *,
        cutoff: float | None = None,
        tol: float | None = None,
        max_bond: int | None = None,
    ) -> QTTree:
        """The function of a train, on a tree over the same axes."""
        if not isinstance(layout, TreeLayout):
            raise QTTError(f"layout={layout!r} must be a qt.TreeLayout")
        return cls._from_chain(require_train("f", f), layout, truncation_of(cutoff, tol, max_bond))

    @classmethod
    def _from_chain(cls, f: QTT, layout: TreeLayout, truncation: Truncation) -> QTTree:
        layout._require_axes(f.layout.axes)
        cores, path = path_of(f._chain())
        cores = _relaid(ranges.levelled(cores, path.children), path, layout._shape, truncation)
        return cls._of(cores, layout)

    def to_chain(
        self,
        layout: Layout | Axis | None = None,
        *,
        cutoff: float | None = None,
        tol: float | None = None,
        max_bond: int | None = None,
    ) -> QTT:
        """The same function as a train: on ``layout``, or else branch after branch."""
        own, truncation = self._layout, truncation_of(cutoff, tol, max_bond)
        layout = Layout(own.axes, filter(None, own.sites)) if layout is None else as_layout(layout)
        layout._require_axes(own.axes)
        path = TreeLayout.path(layout)._shape
        cores = _relaid(self._cores(), own._shape, path, truncation, finest=True)
        return QTT._of(cores, layout)

    def relayout(
        self,
        layout: TreeLayout | Layout | Axis,
        *,
        cutoff: float | None = None,
        tol: float | None = None,
        max_bond: int | None = None,
    ) -> Any:
        """The same function on another tree, or on a chain."""
        if not isinstance(layout, TreeLayout):
            return self.to_chain(layout, cutoff=cutoff, tol=tol, max_bond=max_bond)
        layout._require_axes(self._layout.axes)
        truncation = truncation_of(cutoff, tol, max_bond)
        cores = _relaid(self._cores(), self._layout._shape, layout._shape, truncation)
        return QTTree._of(cores, layout)

    @property
    def real(self) -> QTTree:
        """The real part, with real cores."""
        cores = self._cores()
        if backend.is_complex(cores[0]):
            children = self._layout._children
            cores = round_cores(tree.real_part(cores, children), POINTWISE, children)
        return QTTree._of(cores, self._layout)

    @property
    def imag(self) -> QTTree:
        """The imaginary part, with real cores."""
        return self._scaled(-1j).real

    def _cores(self) -> Cores:
        return ranges.levelled(self._stored_cores(), self._layout._children)

    def _stored_cores(self) -> Cores:
        layout = self._layout
        tensors = [network.site_tensor(self, self.site_tag(n)) for n in range(len(layout.sites))]
        if (
            sum(len(self.tag_map[self.site_tag(n)]) for n in range(len(tensors)))
            != self.num_tensors
        ):
            raise QTTError("the network holds tensors that do not belong to exactly one site")
        links = [
            [i for i in tensors[n].inds if i in tensors[parent].inds]
            for n, parent in enumerate(layout._parents)
        ] + [[]]
        cores = [
            network.grouped(
                tensor, [*(links[child] for child in below), [self.site_ind(n)], links[n]]
            )
            for n, (tensor, below) in enumerate(zip(tensors, layout._children))
        ]
        return network.with_quimb_exponent(self, tree.with_leaf_bonds(cores))

    def _fits_layout(self) -> bool:
        return network.fits(self, [self.site_ind_id], [self._layout])

    def _layouts(self) -> list[TreeLayout]:
        return [self._layout]

    def _arranged_like(self, other: QTTree) -> QTTree:
        return self.relayout(other.layout)

    @property
    def layout(self) -> TreeLayout:
        """The axes, the tree, and which bits each node carries."""
        return self._layout

    def bond_sizes(self) -> list[int]:
        """For each node of ``layout.graph`` but the last, its bond towards the last."""
        return exact.bonds(self._stored_cores())

    def to_array(self) -> Array:
        """The dense array, with one dimension per axis."""
        self._require_dense_memory()
        layout = self._layout
        values = tree_forms.to_dense(self._cores(), layout._children)
        return (
            layout._in_order(values, [digit for site in layout.sites for digit in site]).reshape(
                layout.shape
            )
            * 1
        )

    def cores(self) -> list[Array]:
        """Copies of the tensors, each of shape (children …, site, parent), for `from_cores`.

        The nodes are those of ``layout.graph``, and a node's children are its lower neighbours.
        """
        return [core * 1 for core in tree.bare_leaves(self._stored_cores(), self._layout._children)]

    def _on(self, layout: TreeLayout) -> Any:
        return QTTree._of(self._stored_cores(), layout)

    def _evaluate(self, points: np.ndarray) -> Array:
        return ranges.evaluate(self._cores(), self._layout._children, self._layout._encode(points))

    def _scaled(self, factor: Any) -> QTTree:
        return QTTree._of(exact.scaled(self._cores(), factor), self._layout)

    def _reduced(self, indices: dict[str, int | None]) -> Any:
        layout, fixed = self._layout, digit_values(self._layout, indices)
        cores, total = exact.balanced(tree.bare_leaves(self._cores(), layout._children))
        sites = [tuple(digit for digit in site if digit not in fixed) for site in layout.sites]
        children, kept = [list(below) for below in layout._children], []
        for n, site in enumerate(layout.sites):
            core = cores[n].reshape(
                *cores[n].shape[:-2], *(layout._radices[digit] for digit in site), -1
            )
            for position, digit in reversed(list(enumerate(site, len(layout._children[n])))):
                if digit in fixed:
                    core = (
                        core.sum(position)
                        if fixed[digit] is None
                        else core[(slice(None),) * position + (fixed[digit],)]
                    )
            core = core.reshape(*cores[n].shape[:-2], -1, cores[n].shape[-1])
            # A branch without bits is a vector, which its parent absorbs.
            for leg, child in reversed(list(enumerate(layout._children[n]))):
                if child not in kept:
                    core = tree.times_leg(core, leg, cores[child])[(slice(None),) * leg + (0,)]
                    children[n].remove(child)
            cores[n], exponent = backend.balance(core)
            total += exponent
            kept += [n] * bool(sites[n] or children[n])
        if not kept:
            return backend.times_power_of_two(cores[-1][0, 0], total)
        # So does the only child of a root without bits.
        while not sites[kept[-1]] and len(children[kept[-1]]) == 1:
            root = kept.pop()
            cores[kept[-1]] = exact.times_right(cores[kept[-1]], cores[root][:, 0])
        axes = [axis for axis in layout.axes if axis.name not in indices]
        pruned = TreeLayout._of(
            axes, [sites[n] for n in kept], [kept.index(layout._parents[n]) for n in kept[:-1]]
        )
        cores = tree.with_leaf_bonds([cores[n] for n in kept])
        return QTTree._of(exact.with_exponent(cores, total, -1), pruned)

    __imul__, __itruediv__ = QTT.__imul__, QTT.__itruediv__

    def __repr__(self) -> str:
        return f"QTTree({self._layout!r}, max_bond={self.max_bond()}, dtype={self.dtype})"

    __str__ = __repr__

    def _repr_html_(self) -> str:
        rows = self._html_rows() | {"largest bond": self.max_bond()}
        return html_table(f"QTTree of {self.dtype}", rows)
