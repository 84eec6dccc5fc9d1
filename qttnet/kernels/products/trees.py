"""The exact product of two networks on one tree, its sketch, and its fit.

The operands' cores are [child bonds …, site, summed, parent bond].
"""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np

from qttnet.kernels import cores as exact
from qttnet.kernels.linalg import backend
from qttnet.kernels.linalg.backend import Array, Cores
from qttnet.kernels.linalg.plans import contracted
from qttnet.kernels.linalg.truncation import TwoNorm
from qttnet.kernels.products.sketch import MAX_FIT_SWEEPS
from qttnet.kernels.rounding.driver import largest_bond, round_cores
from qttnet.kernels.rounding.trees import tour
from qttnet.kernels.topology import NOTHING, Children
from qttnet.support.memory import require_memory
from qttnet.support.progress import progress

ADVICE = "truncate the operands more, or set max_bond with a cutoff"
_SPARE_SAMPLES = 6

Terms = list[tuple[Array, Sequence[Hashable]]]


def node_sizes(a: Cores, b: Cores) -> list[int]:
    """How many numbers each core of the exact product holds."""
    return [
        math.prod(x.shape) * math.prod(y.shape) // (x.shape[-3] * x.shape[-2] ** 2)
        for x, y in zip(a, b)
    ]


def exact_product(a: Cores, b: Cores) -> Cores:
    """An ordinary tree, each of whose bonds is the product of the operands'."""
    entries = sum(node_sizes(a, b))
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


def _sketch_bytes(a: Cores, b: Cores, width: int) -> int:
    """All messages, and three copies of the largest step at one node."""
    messages = largest = 0
    for x, y in zip(a, b):
        edges = sorted(p * q for p, q in zip(x.shape[:-3], y.shape[:-3]))
        parent, site = x.shape[-1] * y.shape[-1], x.shape[-3] * x.shape[-2]
        messages += 2 * width * parent
        # One edge takes its samples at a time, while the others are still open.
        both_open = width * site * math.prod(edges[:-1]) * max(parent, edges[-1] * (len(edges) < 2))
        one_operand = width * math.prod(x.shape) * y.shape[-1]
        largest = max(largest, min(both_open, one_operand), width ** len(edges) * site * parent)
    return max(a[0].itemsize, 8) * (messages + 3 * largest)


class Sketch:
    """The chain's randomized product, with messages [sample, a, b] along the tree's edges."""

    def __init__(
        self, a: Cores, b: Cores, children: Children, width: int, rng: np.random.Generator
    ) -> None:
        self.a, self.b, self.children = a, b, children
        self.sources = [below or [NOTHING] for below in children]
        require_memory(_sketch_bytes(a, b, width), "this product of trees", ADVICE)
        self.vectors = [self._like(rng.standard_normal((width, core.shape[-3]))) for core in a]
        ones = self._like(np.ones((width, 1, 1)))
        self.up, self.down, self.end = {NOTHING: ones}, {len(a) - 1: ones}, ones[:1]
        for n in range(len(a) - 1):
            self.up[n] = self._message(n, n)
        for n in range(len(a))[::-1]:
            self.down |= {child: self._message(n, child) for child in children[n]}

    def _like(self, constant: np.ndarray) -> Array:
        return backend.cast(constant, self.a[0])

    def _node(self, n: int) -> Terms:
        """Edges are named by their lower node."""
        return [
            (cores[n], [*((side, c) for c in self.sources[n]), "site", "sum", (side, n)])
            for side, cores in (("a", self.a), ("b", self.b))
        ]

    def _message(self, n: int, edge: int) -> Array:
        terms = [*self._node(n), (self.vectors[n], ["k", "site"])]
        for other in (other for other in (*self.sources[n], n) if other != edge):
            terms.append(
                ((self.down if other == n else self.up)[other], ["k", ("a", other), ("b", other)])
            )
        message = contracted(terms, ["k", ("a", edge), ("b", edge)])
        sizes = np.array([backend.norm(row) or 1.0 for row in message])
        return message / self._like(sizes)[:, None, None]

    def projected(self) -> tuple[Cores, int]:
        """Cores that are orthonormal up to the root, and the power of two that was taken out."""
        cores, below, total = [], {}, 0  # type: ignore[var-annotated]
        for n, children in enumerate(progress(self.sources, "multiplying")):
            terms = self._node(n) + [
                (below.pop(c, self.end), [c, ("a", c), ("b", c)]) for c in children
            ]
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

    def _test_against(self, cores: Cores) -> None:
        """Replace the random samples by the bases that an approximation has outside each branch."""
        cores, previous = list(cores), len(cores) - 1
        overlaps = dict.fromkeys((NOTHING, previous), self.end)

        def look_across(n: int, edge: int) -> Array:
            terms = [*self._node(n), (cores[n].conj(), [*self.sources[n], "site", n])]
            others = (e for e in (*self.sources[n], n) if e != edge)
            terms += [(overlaps[e], [e, ("a", e), ("b", e)]) for e in others]
            overlaps[edge] = backend.balance(contracted(terms, [edge, ("a", edge), ("b", edge)]))[0]
            return overlaps[edge]

        for n in range(previous):
            look_across(n, n)
        for n in tour(cores, self.children, backend.qr, backend.qr):
            if n < previous:
                self.down[n] = look_across(previous, n)
            elif n > previous:
                look_across(previous, previous)
            previous = n

    def fitted(self, cores: Cores, exponent: int) -> tuple[Cores, int]:
        """Project again on the last result's bases, until the gain in norm has died down."""
        first_gain = 0.0
        for _ in range(MAX_FIT_SWEEPS // 2):
            before, power = backend.norm(cores[-1]), exponent
            self._test_against(cores)
            cores, exponent = self.projected()
            gain = math.ldexp(backend.norm(cores[-1]), exponent - power) - before
            if gain <= max(1e-2 * first_gain, 1e-14 * before):
                break
            first_gain = first_gain or gain
        return cores, exponent


def sketched(
    a: Cores, b: Cores, children: Children, accuracy: TwoNorm, fit: bool, rng: np.random.Generator
) -> Cores:
    """The rounded product, from a sketch that is widened until it has samples to spare."""
    width = max(core.shape[-1] for core in (*a, *b)) + 2 * _SPARE_SAMPLES
    whole = max(x.shape[-1] * y.shape[-1] for x, y in zip(a, b))
    enough = min(whole, 1.5 * (accuracy.max_bond or math.inf)) + _SPARE_SAMPLES
    finer = replace(accuracy.widened(None).tighter(5), promised=None)
    while True:
        cores, exponent = (sketch := Sketch(a, b, children, width, rng)).projected()
        spare = width - _SPARE_SAMPLES
        if width >= enough or largest_bond(round_cores(cores, finer, children)) <= spare:
            break
        width = int(min(1.6 * width, enough + 1))
    if fit:
        cores, exponent = sketch.fitted(cores, exponent)
    return exact.with_exponent(round_cores(cores, accuracy, children), exponent, -1)
