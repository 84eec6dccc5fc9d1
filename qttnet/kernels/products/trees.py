"""Products on trees: of two functions point by point, and of an operator chain with a function."""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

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
from qttnet.kernels.linalg.truncation import Truncation
from qttnet.kernels.products.interpolated import times
from qttnet.kernels.rounding import chains as rounding
from qttnet.kernels.rounding import trees as tree
from qttnet.kernels.rounding.floating import allowance_for, feasible
from qttnet.kernels.scales import rescaled
from qttnet.kernels.topology import Children
from qttnet.support.memory import require_memory
from qttnet.support.progress import progress

_ADVICE = "truncate the operands more, or set max_bond with a cutoff"
_EXACT_ENTRIES = 2**18
_SPARE_COLUMNS = 6

Terms = list[tuple[Array, Sequence[Hashable]]]


def _exact(a: Cores, b: Cores) -> Cores:
    entries = sum(math.prod(x.shape) * math.prod(y.shape) for x, y in zip(a, b))
    require_memory(3 * entries * a[0].itemsize, "this product of trees", _ADVICE)
    cores = []
    for x, y in zip(a, b):
        left = [n for size in x.shape for n in (size, 1)]
        right = [n for size in y.shape for n in (1, size)]
        right[-4:-2] = y.shape[-2], 1
        product = x.reshape(left) * y.reshape(right)
        cores.append(
            product.reshape([p * q for p, q in zip(product.shape[::2], product.shape[1::2])])
        )
    return cores


class _Sketch:
    """The chain's randomized product, with messages [sample, a, b] along the tree's edges."""

    def __init__(
        self, a: Cores, b: Cores, children: Children, width: int, rng: np.random.Generator
    ) -> None:
        self.a, self.b, self.children = a, b, children
        largest = max(math.prod(x.shape) * y.shape[-1] for x, y in zip(a, b))
        require_memory(
            48 * width * max(largest, width * max(x.shape[-1] ** 2 for x in a)),
            "this product of trees",
            _ADVICE,
        )
        self.vectors = [self._like(rng.standard_normal((width, core.shape[-2]))) for core in a]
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
            (cores[n], [*((side, c) for c in self.children[n]), "site", (side, n)])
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
        rescaled(tree.with_leaf_bonds(cores), topology.tree(children))
        for cores in (flat[: len(a)], flat[len(a) :])
    )
    a, b = tree.bare_leaves(a, children), tree.bare_leaves(b, children)
    small = max(math.prod(x.shape) * math.prod(y.shape) for x, y in zip(a, b)) <= _EXACT_ENTRIES
    truncation = feasible(truncation, a[0], [core.shape[-2] for core in a])
    narrow = min(max(exact.bonds(cores), default=1) for cores in (a, b)) == 1

    def truncated(allowed: Truncation) -> Cores:
        whole = method == "exact" or rounding.keeps_everything(flat, allowed) or narrow
        if whole or (method == "auto" and small and not allowed.floating):
            return tree.round_sum([_exact(a, b)], children, allowed)
        if allowed.floating or allowed.tol:
            return _interpolated(a, b, children, allowed, np.random.default_rng(seed))
        return _sketched(a, b, children, allowed, np.random.default_rng(seed))

    cores = rounding.floating_if_it_fits(
        truncation,
        lambda: truncated(truncation.widened(None)),
        lambda: truncated(replace(truncation, floating=False)),
    )
    return exact.with_exponent(cores, first + second, -1)


def _interpolated(
    a: Cores, b: Cores, children: Children, truncation: Truncation, rng: np.random.Generator
) -> Cores:
    shape, floating = topology.tree(children), truncation.tol is None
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
            return tree.round_sum([_exact(a, b)], children, truncation)
    else:
        fit, error = known.within(truncation.amplitude, cross, guides)
        truncation.report(error)
    return [backend.convert(core, a[0]) for core in tree.bare_leaves(fit.pieces, children)]


def _sketched(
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
        cores, exponent = _Sketch(a, b, children, width, rng).projected()
        needed = exact.bonds(
            tree.round_sum(
                [cores], children, replace(truncation.widened(None).tighter(5), promised=None)
            )
        )
        if width >= enough or max(needed, default=1) <= width - _SPARE_COLUMNS:
            return exact.with_exponent(tree.round_sum([cores], children, truncation), exponent, -1)
        width = int(min(1.6 * width, enough + 1))


def route(parents: Sequence[int], start: int, end: int) -> list[int]:
    """The edges from one node to another, each named by its lower node."""
    rising, falling = [], []  # type: ignore[var-annotated]
    while start != end:
        (rising if start < end else falling).append(min(start, end))
        start, end = (parents[start], end) if start < end else (start, parents[end])
    return rising + falling[::-1]


def apply_chain(
    op: Cores,
    homes: Sequence[tuple[int, int]],
    cores: Cores,
    radices: Sequence[Sequence[int]],
    children: Children,
    parents: Sequence[int],
) -> Cores:
    """The exact product. Core m of ``op``, (left, row, column, right), acts on digit ``homes[m]``.

    That is a node and a position within it. The operator's bonds are threaded along the edges.
    """
    extras: list[Terms] = [[] for _ in cores]
    threads: list[list[Any]] = [[] for _ in cores]
    incoming: Any = None
    for m, (core, (node, position)) in enumerate(zip(op, homes)):
        edges = route(parents, node, homes[m + 1][0]) if m + 1 < len(op) else []
        labels: Any = [("op", m, edge) for edge in edges] or [("op", m)]
        extras[node].append(
            (core, [incoming or "start", ("new", position), ("old", position), labels[0]])
        )
        for edge, label in zip(edges, labels):
            threads[edge].append(label)
        for (first, second), pair in zip(zip(edges, edges[1:]), zip(labels, labels[1:])):
            (between,) = {first, parents[first]} & {second, parents[second]}
            extras[between].append((backend.eye(core.shape[3], core), pair))
        incoming = labels[-1]
    result = []
    for n, core in enumerate(cores):
        acted = {position for node, position in homes if node == n}
        digits = [
            [(side if k in acted else "old", k) for k in range(len(radices[n]))]
            for side in ("old", "new")
        ]
        terms = [
            (core.reshape(*core.shape[:-2], *radices[n], -1), [*children[n], *digits[0], n]),
            *extras[n],
        ]
        groups: Any = [*([c, *threads[c]] for c in children[n]), digits[1], [n, *threads[n]]]
        sizes = {label: size for array, labels in terms for label, size in zip(labels, array.shape)}
        shape = [math.prod(sizes[label] for label in group) for group in groups]
        require_memory(
            64 * math.prod(shape),
            "this transform of a tree",
            "give the axis a tooth of its own, or use to_chain()",
        )
        result.append(
            contracted(terms, [label for group in groups for label in group]).reshape(shape)
            if extras[n]
            else core
        )
    return result
