"""Laying any network onto a tree exactly, by threading its bonds along the tree's edges.

An edge's bond is the product of all that cross it, so this only serves where those are few.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from qttnet.kernels.chain import Label
from qttnet.kernels.linalg import backend
from qttnet.kernels.linalg.backend import Cores
from qttnet.kernels.linalg.plans import contracted
from qttnet.kernels.trees.bundles import SITE, Bundle
from qttnet.kernels.trees.shape import Shape, Tensor


def _without_trivial_bonds(tensor: Tensor, shape: Shape) -> Tensor:
    kept = {x: size for x, size in zip(tensor[1], tensor[0].shape) if size > 1 or x in shape.home}
    return tensor[0].reshape(tuple(kept.values())), list(kept)


class Threading:
    """Tensor n goes to the node ``places[n]``. The result is constant along digits that
    none has.
    """

    def __init__(self, tensors: Sequence[Tensor], places: Sequence[int], shape: Shape) -> None:
        tensors = [_without_trivial_bonds(tensor, shape) for tensor in tensors]
        self.tensors, self.places, self.shape = tensors, places, shape
        self.sizes = {x: size for array, labels in tensors for x, size in zip(labels, array.shape)}
        ends: dict[Label, list[int]] = {
            x: [shape.home[x]] if x in shape.home else [] for x in self.sizes
        }
        for (_, labels), place in zip(tensors, places):
            for label in labels:
                ends[label].append(place)
        self.routes = {label: shape.route(*pair) for label, pair in ends.items()}
        self.crossing: list[list[Label]] = [[] for _ in shape.sites]
        for label, route in self.routes.items():
            for pair in pairwise(route):
                self.crossing[min(pair)].append(label)

    @property
    def adds_no_bond(self) -> bool:
        return all(len(labels) <= 1 for labels in self.crossing)

    def _core_shape(self, n: int) -> list[int]:
        *below, top = (
            math.prod(self.sizes[x] for x in self.crossing[edge])
            for edge in (*self.shape.children[n], n)
        )
        return [*(below or [1]), self.shape.dim(n), top]

    @property
    def largest_core(self) -> int:
        return max(math.prod(self._core_shape(n)) for n in range(len(self.shape.sites)))

    @property
    def largest_bond(self) -> int:
        return max(math.prod(self.sizes[x] for x in labels) for labels in self.crossing)

    def bundle(self) -> Bundle:
        """The same network for the cross sweep, which needs none of its cores."""
        like, nodes = backend.to_numpy(self.tensors[0][0]), []
        for n, site in enumerate(self.shape.sites):
            digits = np.eye(self.shape.dim(n), dtype=like.dtype)
            digits = digits.reshape(-1, *(self.shape.radices[x] for x in site))
            nodes.append([(digits, [SITE, *site])])
        for (array, labels), place in zip(self.tensors, self.places):
            nodes[place].append((backend.to_numpy(array), labels))
        return Bundle(nodes, self.crossing, self.shape.children, perturbed=True)

    def _core(self, n: int) -> backend.Array:
        shape, like = self.shape, self.tensors[0][0]
        terms = [tensor for tensor, place in zip(self.tensors, self.places) if place == n]
        held = {label for _, labels in terms for label in labels}

        def legs(edge: int) -> list[Label]:
            return [x if x in held else (x, edge) for x in self.crossing[edge]]

        edges = (*shape.children[n], n)
        for label in dict.fromkeys(
            x for edge in edges for x in self.crossing[edge] if x not in held
        ):
            ends = [(label, edge) for edge in edges if label in self.crossing[edge]]
            terms.append((backend.eye(self.sizes[label], like), [*ends, label][:2]))
        terms += [
            (backend.cast(np.ones(shape.radices[x]), like), [x])
            for x in shape.sites[n]
            if x not in self.sizes
        ]
        output = [
            *(x for child in shape.children[n] for x in legs(child)),
            *shape.sites[n],
            *legs(n),
        ]
        if len(terms) == 1:
            core = backend.permute(terms[0][0], [terms[0][1].index(x) for x in output])
        else:
            core = contracted(terms, output) if terms else backend.eye(1, like)
        return core.reshape(self._core_shape(n))

    def cores(self) -> Cores:
        return [self._core(n) for n in range(len(self.shape.sites))]
