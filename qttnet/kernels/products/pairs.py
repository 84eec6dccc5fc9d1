"""One site of a product of two trains.

        i               j           i, j: digits of one operand only
        │               │           p: shared and kept, a loop over matrix products
    a ──A── a'      b ──B── b'      c: shared and summed
       ╱ ╲             ╱ ╲
      p   c           p   c         The product's site index is (p, i, j).

An environment E[k, a, b] holds k combinations of everything to the left of a site.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

from qttnet.kernels.linalg import backend
from qttnet.kernels.linalg.backend import Array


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
        return math.prod(self.shape) if self.probe is None else len(self.probe)

    @property
    def shape(self) -> tuple[int, int, int]:
        """The sizes of p, i and j."""
        a, b = self.a, self.b
        return self.like.shape[1], 1 if a is None else a.shape[2], 1 if b is None else b.shape[2]

    @property
    def left_bonds(self) -> tuple[int, int]:
        return (
            self.passing if self.a is None else self.a.shape[0],
            self.passing if self.b is None else self.b.shape[0],
        )

    @property
    def right_bonds(self) -> tuple[int, int]:
        return (
            self.passing if self.a is None else self.a.shape[4],
            self.passing if self.b is None else self.b.shape[4],
        )

    def mirrored(self) -> Pair:
        a, b = (x if x is None else backend.permute(x, (4, 1, 2, 3, 0)) for x in (self.a, self.b))
        return Pair(a, b, self.passing, self.emits, self.probe)

    def operands(self) -> tuple[Array, Array]:
        """A and B, with an identity for the one that only passes."""
        if self.a is not None and self.b is not None:
            return self.a, self.b
        unit = backend.eye(self.passing, self.like)[:, None, None, None]
        return (unit, self.b) if self.a is None else (self.a, unit)

    def exact(self) -> Array:
        """The product's core, with bonds (a, b) and (a', b')."""
        a, b = self.operands()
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

    def in_single_precision(self) -> Pair:
        a, b, probe = (x if x is None else backend.single(x) for x in (self.a, self.b, self.probe))
        return Pair(a, b, self.passing, self.emits, probe)

    def on_numpy(self) -> Pair:
        a, b, probe = (
            x if x is None else backend.on_host([x])[0] for x in (self.a, self.b, self.probe)
        )
        return Pair(a, b, self.passing, self.emits, probe)

    def _a_matrix(self) -> Array:
        """A as [(p, c, i, a'), a]."""
        assert self.a is not None
        matrix = backend.permute(self.a, (1, 3, 2, 4, 0)).reshape(-1, self.a.shape[0])
        return backend.contiguous(matrix)

    def _b_matrices(self) -> Array:
        """B as [p, c, j, b, b']."""
        assert self.b is not None
        return backend.contiguous(backend.permute(self.b, (1, 3, 2, 0, 4)))

    def _crossed(self, environment: Array) -> Array:
        """T as [(p, j, i), a', k, b']. With k in the middle, both operands act by large products.

        A loop over k would do the same work at half the speed.
        """
        (k, left, inner), (a, b) = environment.shape, self.right_bonds
        block = backend.permute(environment, (1, 0, 2)).reshape(left, k * inner)
        if self.a is not None:
            block = self._a_matrix() @ block
        if self.b is not None:
            matrices = self._b_matrices()
            p, c = matrices.shape[:2]
            terms = block.reshape(p, c, 1, -1, inner)
            block = terms[:, 0] @ matrices[:, 0]
            for n in range(1, c):
                block += terms[:, n] @ matrices[:, n]
        return block.reshape(-1, a, k, b)

    def advance(self, environment: Array) -> Array:
        """T[k, (p, i, j), a', b']: the environment taken across this site."""
        block, (a, b) = self._crossed(environment), self.right_bonds
        k = block.shape[2]
        p, j = (1, 1) if self.b is None else self.b.shape[1:3]
        block = backend.permute(block.reshape(p, j, -1, a, k, b), (4, 0, 2, 1, 3, 5))
        block = backend.contiguous(block).reshape(k, -1, a * b)
        return (block if self.probe is None else self.probe @ block).reshape(k, -1, a, b)

    def advance_along(self, environment: Array, vectors: Array) -> Array:
        """Σ_x vectors[k, x] T[k, x]: each row crosses with its own mixture of site values."""
        vectors = vectors if self.probe is None else vectors @ self.probe
        (k, dim), (a, b) = vectors.shape, self.right_bonds
        if self.b is None:
            mixed = vectors @ self._a_matrix().reshape(dim, -1)
            return mixed.reshape(k, a, -1) @ environment
        if self.a is None:
            mixed = vectors @ self._b_matrices().reshape(dim, -1)
            return environment @ mixed.reshape(k, -1, b)
        # The vectors are random, so the order in which `_crossed` lists the values is immaterial.
        terms = self._crossed(environment)
        total = terms[0] * vectors[:, :1]
        for n in range(1, len(terms)):
            total += terms[n] * vectors[:, n : n + 1]
        return backend.permute(total, (1, 0, 2))
