"""Products of two networks on one tree.

Where digits are summed, cores are [child bonds …, site, summed, parent bond].
"""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np

from qttnet.kernels import cores as exact
from qttnet.kernels import topology
from qttnet.kernels.cross import known
from qttnet.kernels.cross.guides import joint_columns
from qttnet.kernels.cross.sweep import Cross
from qttnet.kernels.cross.terms import Network
from qttnet.kernels.linalg import backend
from qttnet.kernels.linalg.backend import Array, Cores
from qttnet.kernels.linalg.plans import contracted
from qttnet.kernels.linalg.truncation import (
    LargestError,
    Pointwise,
    Truncation,
)
from qttnet.kernels.products.interpolated import times
from qttnet.kernels.rounding import chains as rounding
from qttnet.kernels.rounding import trees as tree
from qttnet.kernels.rounding.floating import allowance_for, feasible
from qttnet.kernels.topology import Children
from qttnet.support.memory import require_memory
from qttnet.support.progress import progress

ADVICE = "truncate the operands more, or set max_bond with a cutoff"
_EXACT_ENTRIES = 2**18
_SPARE_COLUMNS = 6

Terms = list[tuple[Array, Sequence[Hashable]]]


def exact_product(a: Cores, b: Cores) -> Cores:
    entries = sum(
        math.prod(x.shape) * math.prod(y.shape) // x.shape[-3] // x.shape[-2] ** 2
        for x, y in zip(a, b)
    )
    require_memory(3 * entries * a[0].itemsize, "this product of trees", ADVICE)
    cores = []
    for x, y in zip(a, b):
        left = [n for size in x.shape[:-3] for n in (size, 1)] + [x.shape[-3], 1, -1, 1]
        right = [n for size in y.shape[:-3] for n in (1, size)] + [y.shape[-3], 1, 1, -1]
        product = sum(
            x[..., n, :].reshape(left) * y[..., n, :].reshape(right) for n in range(x.shape[-2])
        )
        sizes = product.shape  # type: ignore[union-attr]
        cores.append(product.reshape([p * q for p, q in zip(sizes[::2], sizes[1::2])]))  # type: ignore[union-attr]
    return cores


def _unsummed(*operands: Cores) -> tuple[Cores, Cores]:
    a, b = ([core[..., None, :] for core in cores] for cores in operands)
    return a, b


class Sketch:
    """The chain's randomized product, with messages [sample, a, b] along the tree's edges."""

    def __init__(
        self, a: Cores, b: Cores, children: Children, width: int, rng: np.random.Generator
    ) -> None:
        self.a, self.b, self.children = a, b, children
        largest = max(math.prod(x.shape) * y.shape[-1] for x, y in zip(a, b))
        require_memory(
            48 * width * max(largest, width * max(x.shape[-1] ** 2 for x in a)),
            "this product of trees",
            ADVICE,
        )
        self.vectors = [self._like(rng.standard_normal((width, core.shape[-3]))) for core in a]
        self.up: dict[int, Array] = {}
        self.down = {len(a) - 1: self._like(np.ones((width, 1, 1)))}
        for n in range(len(a) - 1):
            self.up[n] = self._message(n, n)
        for n in range(len(a))[::-1]:
            self.down |= {child: self._message(n, child) for child in children[n]}

    def _like(self, constant: np.ndarray) -> Array:
        return backend.cast(constant, self.a[0])

    def _node(self, n: int) -> Terms:
        """Edges are named by their lower node."""
        return [
            (cores[n], [*((side, c) for c in self.children[n]), "site", "sum", (side, n)])
            for side, cores in (("a", self.a), ("b", self.b))
        ]

    def _message(self, n: int, edge: int) -> Array:
        terms = [*self._node(n), (self.vectors[n], ["k", "site"])]
        for other in (other for other in (*self.children[n], n) if other != edge):
            terms.append(
                ((self.down if other == n else self.up)[other], ["k", ("a", other), ("b", other)])
            )
        message = contracted(terms, ["k", ("a", edge), ("b", edge)])
        sizes = np.array([backend.norm(row) or 1.0 for row in message])
        return message / self._like(sizes)[:, None, None]

    def projected(self) -> tuple[Cores, int]:
        cores, below, total = [], {}, 0  # type: ignore[var-annotated]
        for n, children in enumerate(progress(self.children, "multiplying")):
            terms = self._node(n) + [(below.pop(c), [c, ("a", c), ("b", c)]) for c in children]
            legs, edge = [*children, "site"], [("a", n), ("b", n)]
            if n == len(self.a) - 1:
                return [*cores, contracted(terms, [*legs, *edge])[..., 0]], total
            samples = contracted([*terms, (self.down[n], ["k", *edge])], [*legs, "k"])
            cores.append(
                backend.qr(samples.reshape(-1, samples.shape[-1]))[0].reshape(
                    *samples.shape[:-1], -1
                )
            )
            below[n], exponent = backend.balance(
                contracted([*terms, (cores[-1].conj(), [*legs, "k"])], ["k", *edge])
            )
            total += exponent
        raise AssertionError


def multiply(
    a: Cores, b: Cores, children: Children, truncation: Truncation, method: str, seed: int
) -> Cores:
    flat = backend.common_type([*a, *b])
    (a, first), (b, second) = (
        tree.rescaled(cores, children) for cores in (flat[: len(a)], flat[len(a) :])
    )
    small = max(math.prod(x.shape) * math.prod(y.shape) for x, y in zip(a, b)) <= _EXACT_ENTRIES
    truncation = feasible(truncation, a[0], [core.shape[-2] for core in a])
    narrow = min(max(exact.bonds(cores), default=1) for cores in (a, b)) == 1

    def truncated(allowed: Truncation) -> Cores:
        whole = method == "exact" or rounding.keeps_everything(flat, allowed) or narrow
        if whole or (method == "auto" and small and not isinstance(allowed, Pointwise)):
            return tree.round_sum([exact_product(*_unsummed(a, b))], children, allowed)
        if isinstance(allowed, (Pointwise, LargestError)):
            return _interpolated(a, b, children, allowed, np.random.default_rng(seed))
        return sketched(*_unsummed(a, b), children, allowed, np.random.default_rng(seed))

    cores = rounding.floating_if_it_fits(
        truncation,
        lambda: truncated(truncation.widened(None)),
        lambda: truncated(truncation.by_a_norm()),
    )
    return exact.with_exponent(cores, first + second, -1)


def _interpolated(
    a: Cores, b: Cores, children: Children, truncation: Truncation, rng: np.random.Generator
) -> Cores:
    shape, floating = topology.tree(children), not isinstance(truncation, LargestError)
    operands = [
        Network(tree.with_leaf_bonds(backend.on_host(cores)), shape, floating, salt)
        for salt, cores in enumerate((a, b))
    ]
    guides, dims = [joint_columns(operands, rng)], [core.shape[-2] for core in a]
    caps = [min(2 * x.shape[-1] * y.shape[-1], truncation.max_bond or 2**30) for x, y in zip(a, b)]
    allowance = allowance_for(
        truncation, a[0], max(x.shape[-1] * y.shape[-1] for x, y in zip(a, b))
    )
    cross = Cross(times(operands[0], operands[1]), shape, dims, allowance, caps, rng)
    if floating:
        fit, error = known.like_floating_point(cross, guides, "product")
        if error > 1:
            return tree.round_sum([exact_product(*_unsummed(a, b))], children, truncation)
    else:
        fit, error = known.within(truncation.amplitude, cross, guides)
        truncation.report(error)
    return [backend.convert(core, a[0]) for core in tree.bare_leaves(fit.pieces, children)]


def sketched(
    a: Cores, b: Cores, children: Children, truncation: Truncation, rng: np.random.Generator
) -> Cores:
    width = max(core.shape[-1] for core in (*a, *b)) + 2 * _SPARE_COLUMNS
    enough = (
        min(
            max(x.shape[-1] * y.shape[-1] for x, y in zip(a, b)),
            1.5 * (truncation.max_bond or math.inf),
        )
        + _SPARE_COLUMNS
    )
    while True:
        cores, exponent = Sketch(a, b, children, width, rng).projected()
        needed = exact.bonds(
            tree.round_sum(
                [cores], children, replace(truncation.widened(None).tighter(5), promised=None)
            )
        )
        if width >= enough or max(needed, default=1) <= width - _SPARE_COLUMNS:
            return exact.with_exponent(tree.round_sum([cores], children, truncation), exponent, -1)
        width = int(min(1.6 * width, enough + 1))
