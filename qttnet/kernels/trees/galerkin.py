"""One sweep of the alternating linear scheme on a tree [Dolgov 2014a].

Each core in turn solves the system projected on the bases of all the others. An operator's cores
are [child bonds …, row, column, parent bond].
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator, lgmres

from qttnet.kernels.linalg import backend
from qttnet.kernels.linalg.backend import Cores
from qttnet.kernels.linalg.plans import contracted
from qttnet.kernels.rounding import trees as tree
from qttnet.kernels.topology import NOTHING, Children
from qttnet.support.memory import require_memory

_DENSE_UNKNOWNS = 1200


class _Projection:
    """For each edge, the operator and the right-hand side as seen from the centre's side of it."""

    def __init__(self, op: Cores, b: Cores, x: Cores, children: Children) -> None:
        self.op, self.b, self.x = op, b, x
        self.children = [below or [NOTHING] for below in children]
        root = len(x) - 1
        self.matrices = dict.fromkeys((root, NOTHING), np.ones((1, 1, 1)))
        self.vectors = dict.fromkeys((root, NOTHING), np.ones((1, 1)))
        for n in range(root):
            self.look_across(n, n)

    def _legs(self, n: int, side: str, *site: str) -> list[Any]:
        return [*((side, child) for child in self.children[n]), *site, (side, n)]

    def _around(self, n: int, skipped: int | None = None) -> tuple[list[Any], list[Any]]:
        edges = [edge for edge in (*self.children[n], n) if edge != skipped]
        matrix = [(self.matrices[e], [("row", e), ("op", e), ("column", e)]) for e in edges]
        vector = [(self.vectors[e], [("row", e), ("b", e)]) for e in edges]
        return (
            [*matrix, (self.op[n], self._legs(n, "op", "i", "j"))],
            [*vector, (self.b[n], self._legs(n, "b", "i"))],
        )

    def look_across(self, n: int, edge: int) -> None:
        """Node n has become a basis, and the centre lies beyond this edge of it."""
        matrix, vector = self._around(n, edge)
        bra = self.x[n].conj(), self._legs(n, "row", "i")
        ket = self.x[n], self._legs(n, "column", "j")
        self.matrices[edge] = contracted(
            [*matrix, bra, ket], [(s, edge) for s in ("row", "op", "column")]
        )
        self.vectors[edge] = contracted([*vector, bra], [("row", edge), ("b", edge)])

    def solve(self, n: int, rtol: float) -> None:
        (matrix, vector), core = self._around(n), self.x[n]
        rows, columns = self._legs(n, "row", "i"), self._legs(n, "column", "j")
        rhs, size = contracted(vector, rows).ravel(), core.size
        require_memory(
            16 * size * (60 + math.prod(self.op[n].shape[:-3])),
            "a node of this solution",
            "set max_bond",
        )
        if size <= _DENSE_UNKNOWNS:
            dense = contracted(matrix, rows + columns).reshape(size, size)
            try:
                found = np.linalg.solve(dense, rhs)
            except np.linalg.LinAlgError:
                found = np.linalg.lstsq(dense, rhs)[0]
        else:
            local = LinearOperator(
                (size, size),
                lambda v: contracted([*matrix, (v.reshape(core.shape), columns)], rows).ravel(),
                dtype=core.dtype,
            )
            found = lgmres(local, rhs, core.ravel(), rtol=rtol, maxiter=8)[0]
        self.x[n] = found.reshape(core.shape)


def swept(op: Cores, b: Cores, x: Cores, children: Children, rtol: float) -> Cores:
    """A better x, with bonds that are no larger."""
    x, exponent = tree.canonical(x, children, backend.qr)
    x[-1] = backend.times_power_of_two(x[-1], exponent)
    projection, previous = _Projection(op, b, x, children), len(x) - 1
    for n in tree.tour(x, children, backend.qr, backend.qr):
        if n != previous:
            projection.look_across(previous, min(n, previous))
        projection.solve(previous := n, rtol)
    return x
