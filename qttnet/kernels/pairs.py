"""One site of a product of two trains.

        i               j           i, j: digits of one operand only
        │               │           p: shared and kept, a loop over matrix products
    a ──A── a'      b ──B── b'      c: shared and summed
       ╱ ╲             ╱ ╲
      p   c           p   c         The product's site index is (p, i, j).

An environment E[k, a, b] holds k combinations of everything to the left of a site.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

from qttnet.kernels import backend
from qttnet.kernels.backend import Array


@dataclass
class Pair:
    """``a`` is A[a, p, i, c, a'] and ``b`` is B[b, p, j, c, b'].

    An operand without a site here is None, and ``passing`` is the bond that it has there.
    ``emits`` is False where every digit is summed, so that the product has no site.
    ``probe`` is a matrix applied to the product's site index; see `sums`.
    """

    a: Array | None
    b: Array | None
    passing: int
    emits: bool
    probe: Array | None = None

    @property
    def like(self) -> Array:
        return self.b if self.a is None else self.a

    @property
    def dim(self) -> int:
        return self._own_dim if self.probe is None else len(self.probe)

    @property
    def _own_dim(self) -> int:
        dim = self.like.shape[1] * self.like.shape[2]
        return dim if self.a is None or self.b is None else dim * self.b.shape[2]

    @property
    def right_bonds(self) -> tuple[int, int]:
        return (
            self.passing if self.a is None else self.a.shape[4],
            self.passing if self.b is None else self.b.shape[4],
        )

    def mirrored(self) -> Pair:
        a, b = (x if x is None else backend.permute(x, (4, 1, 2, 3, 0)) for x in (self.a, self.b))
        return Pair(a, b, self.passing, self.emits, self.probe)

    def exact(self) -> Array:
        """The product's core, with bonds (a, b) and (a', b')."""
        a, b = (
            backend.eye(self.passing, self.like)[:, None, None, None] if x is None else x
            for x in (self.a, self.b)
        )
        (al, p, i, c, ar), (bl, _, j, _, br) = a.shape, b.shape
        if c == 1:
            core = a.reshape(al, 1, p, i, 1, ar, 1) * b.reshape(1, bl, p, 1, j, 1, br)
        else:
            rows = backend.permute(a, (1, 0, 2, 4, 3)).reshape(p, -1, c)
            columns = backend.permute(b, (1, 3, 0, 2, 4)).reshape(p, c, -1)
            core = (rows @ columns).reshape(p, al, i, ar, bl, j, br)
            core = backend.permute(core, (1, 4, 0, 2, 5, 3, 6))
        core = core.reshape(al * bl, p * i * j, ar * br)
        return core if self.probe is None else self.probe @ core

    # In these two layouts no product below needs a transposed copy of the large array.
    @cached_property
    def _a_matrix(self) -> Array:
        """A as [(p, i, a', c), a]."""
        assert self.a is not None
        matrix = backend.permute(self.a, (1, 2, 4, 3, 0)).reshape(-1, self.a.shape[0])
        return backend.contiguous(matrix)

    @cached_property
    def _b_matrices(self) -> Array:
        """B as [p, 1, j, (c, b), b']."""
        assert self.b is not None
        _, p, j, _, right = self.b.shape
        stack = backend.permute(self.b, (1, 2, 3, 0, 4)).reshape(p, 1, j, -1, right)
        return backend.contiguous(stack)

    def advance(self, environment: Array) -> Array:
        """T[k, (p, i, j), a', b']: the environment taken across this site."""
        k, (a, b) = environment.shape[0], self.right_bonds
        block = environment if self.a is None else self._a_matrix @ environment
        if self.b is not None:
            p, _, _, inner, _ = self._b_matrices.shape
            if self._own_dim == 1:
                block = block.reshape(-1, inner) @ self._b_matrices[0, 0, 0]
            else:
                block = block.reshape(k, p, -1, 1, a, inner) @ self._b_matrices
        if self.probe is not None:
            block = self.probe @ block.reshape(k, -1, a * b)
        return block.reshape(k, self.dim, a, b)

    def advance_along(self, environment: Array, vectors: Array) -> Array:
        """Σ_x vectors[k, x] T[k, x]: each row crosses with its own mixture of site values."""
        k, (a, b) = vectors.shape[0], self.right_bonds
        if self.b is None:
            return (vectors @ self._a_matrix.reshape(self.dim, -1)).reshape(k, a, -1) @ environment
        if self.a is None:
            mixed = vectors @ self._b_matrices.reshape(self.dim, -1)
            return environment @ mixed.reshape(k, -1, b)
        block = self.advance(environment)
        return (vectors[:, None] @ block.reshape(len(block), self.dim, -1)).reshape(k, a, b)
