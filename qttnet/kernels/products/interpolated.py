"""Products by the cross sweep, which serves ``tol`` and the floating-point default."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from qttnet.kernels import cores as exact
from qttnet.kernels.cross import known
from qttnet.kernels.cross.allowance import Floating
from qttnet.kernels.cross.columns import Columns
from qttnet.kernels.cross.guides import columns_of, columns_of_product, joint_columns
from qttnet.kernels.cross.sweep import Cross
from qttnet.kernels.cross.terms import Expression, Network, Term, weighted_sum
from qttnet.kernels.linalg import backend
from qttnet.kernels.linalg.backend import Cores
from qttnet.kernels.linalg.truncation import (
    LargestError,
    Truncation,
)
from qttnet.kernels.products.pairs import Pair
from qttnet.kernels.products.probed import ProbedProduct
from qttnet.kernels.products.summed import Node, SummedProduct, nodes_of
from qttnet.kernels.products.widths import operand_bond, require_room_for_states
from qttnet.kernels.small import sweeps as small
from qttnet.kernels.topology import Topology, path

# With a guess, this many scouts are left to find what it does not know.
_FEW_SCOUTS = 12
# Below this bond, states cost so little that every candidate may be tried.
_THRIFTY_BOND = 24
_WORTH_SINGLE_PRECISION = 60


@dataclass(frozen=True)
class Extras:
    """Chains on the product's own sites: ``addends`` join it, and ``guesses`` resemble the sum."""

    addends: Sequence[Cores] = field(default_factory=list)
    guesses: Sequence[Cores] = field(default_factory=list)

    def mapped(self, change: Callable[[Cores], Cores]) -> Extras:
        return Extras([*map(change, self.addends)], [*map(change, self.guesses)])


def times(a: Network, b: Network, addends: Sequence[Network] = ()) -> Expression:
    """a · b + Σ addends, point by point."""

    def sizes(values: list[np.ndarray], magnitudes: list[np.ndarray]) -> np.ndarray:
        return sum(magnitudes[2:], abs(values[0]) * magnitudes[1] + abs(values[1]) * magnitudes[0])

    twins = len(a.start) > 1
    return Expression([a, b, *addends], lambda x: sum(x[2:], x[0] * x[1]), sizes if twins else None)


def _spread(pairs: Sequence[Pair]) -> list[Cores]:
    """The two operands of a product without sums, each on the product's sites."""
    operands: list[Cores] = [[], []]
    for pair in pairs:
        for cores, core, lacking in zip(operands, (pair.a, pair.b), (3, 2)):
            if core is None:
                core = backend.eye(pair.passing, pair.like)[:, None, None, None]
            if pair.shape[lacking - 1] == 1:
                cores.append(core.reshape(len(core), -1, core.shape[4]))
                continue
            core = np.expand_dims(core[:, :, :, 0], lacking)
            whole = np.broadcast_to(core, (len(core), *pair.shape, core.shape[4]))
            cores.append(whole.reshape(len(core), -1, core.shape[4]))
    return operands


def _on_nodes(cores: Cores, nodes: Sequence[Node]) -> Cores:
    ends = np.cumsum([len(node.parts) for node in nodes]).tolist()
    return [exact.fuse(cores[start:end]) for start, end in zip([0, *ends], ends)]


def _networks(chains: Sequence[Cores], topology: Topology, twin: bool) -> list[Network]:
    return [Network(cores, topology, twin, salt) for salt, cores in enumerate(chains)]


def _operand_columns(
    pairs: Sequence[Pair], topology: Topology, rng: np.random.Generator
) -> Columns:
    """For a pointwise product with probes: its operands' plain points, as values of its sites."""
    columns = joint_columns(_networks(_spread(pairs), topology, False), rng)
    for step in topology.downward:
        if (probe := pairs[step.node].probe) is not None:
            columns[step.target][-1] = probe.argmax(0)[columns[step.target][-1]]
    return columns


def _whole_sum_columns(
    pairs: Sequence[Pair], topology: Topology, width: int, rng: np.random.Generator
) -> Columns:
    """The points that span the product once every digit with a sum is summed."""
    longest = [
        np.array([0]) if x.probe is None else (x.probe.sum(1) == x.probe.sum(1).max()).nonzero()[0]
        for x in pairs
    ]
    summed = [
        x if x.probe is None else replace(x, probe=x.probe[n]) for x, n in zip(pairs, longest)
    ]
    columns = columns_of_product(
        ProbedProduct(summed), topology, [x.dim for x in summed], width, rng
    )
    for step in topology.downward:
        if pairs[step.node].probe is not None:
            columns[step.target][-1] = longest[step.node][columns[step.target][-1]]
    return columns


def _starts_at_the_wrong_end(pairs: Sequence[Pair]) -> bool:
    """The way up is the dear one, and thin factors spare it the widest bonds at its start."""
    costs = np.array([float(math.prod(pair.right_bonds)) ** 2 for pair in pairs])
    return bool(costs @ np.linspace(-1, 1, len(pairs)) > 0.1 * costs.sum())


def by_cross(
    pairs: list[Pair],
    axes: Sequence[set[int]],
    truncation: Truncation,
    rng: np.random.Generator,
    extras: Extras,
    allowance: Floating,
) -> tuple[Cores, float]:
    """The cores, and their error: relative to the largest value, or by default to what is allowed.

    ``axes`` are those of which each pair emits a digit.
    """
    pointwise = all(x.emits and x.probe is None and x.like.shape[3] == 1 for x in pairs)
    if not pointwise and _starts_at_the_wrong_end(pairs):
        mirrored = [pair.mirrored() for pair in pairs[::-1]]
        cores, error = by_cross(
            mirrored, axes[::-1], truncation, rng, extras.mapped(exact.mirror), allowance
        )
        return exact.mirror(cores), error
    floating = not isinstance(truncation, LargestError)
    if pointwise and floating and not (extras.addends or extras.guesses):
        limits = [max(math.prod(x.right_bonds) for x in pairs) * 5 // 4 + 4] * len(pairs)
        errors = allowance.precision, allowance.noise, allowance.floor
        if found := small.rounded_pointwise(_spread(pairs), limits, *errors):
            return found, 0.0
    nodes = [Node([x], (x.dim,)) for x in pairs] if pointwise else nodes_of(pairs, axes)
    topology, dims = path(len(nodes)), [node.dim for node in nodes]
    extras = extras.mapped(lambda cores: _on_nodes(cores, nodes))
    operands = _networks(
        [*(_spread(pairs) if pointwise else []), *extras.addends], topology, floating
    )
    guides = [columns_of(x) for x in _networks(extras.guesses, topology, False)]
    if pointwise:
        expression = times(operands[0], operands[1], operands[2:])
        guides.append(joint_columns(operands, rng))
    else:
        only_probed = all(x.emits and x.like.shape[3] == 1 for x in pairs)
        if only_probed:
            guides.append(_operand_columns(pairs, topology, rng))
            guides.append(
                _whole_sum_columns(pairs, topology, max(operand_bond(pairs) // 3, 32), rng)
            )
        width = (
            max(operand_bond(pairs) // 8, 24)
            if only_probed
            else _FEW_SCOUTS
            if extras.guesses
            else min(operand_bond(pairs), truncation.max_bond or 2**30) + 8
        )
        require_room_for_states(pairs, 2 * operand_bond(pairs))
        product: Term = ProbedProduct(pairs) if only_probed else SummedProduct(nodes, floating)
        scouts = columns_of_product(product, topology, dims, width, rng)
        guides += [*map(columns_of, operands), scouts]
        if isinstance(product, SummedProduct) and operand_bond(pairs) > _WORTH_SINGLE_PRECISION:
            product = product.no_finer_than(
                0.0 if floating else truncation.amplitude, topology, scouts
            )
        expression = weighted_sum([1.0] * (1 + len(operands)), [product, *operands], floating)
    thrifty = not pointwise and operand_bond(pairs) > _THRIFTY_BOND
    # No bond of the sum is above that of its terms together, so the rest would be noise.
    caps = [
        math.prod(node.pairs[-1].right_bonds) + sum(cores[n].shape[2] for cores in extras.addends)
        for n, node in enumerate(nodes)
    ]
    parts = [node.parts for node in nodes]
    cross = Cross(expression, topology, dims, allowance, 0, rng, thrifty, parts)
    if floating:
        cross.caps = [max(caps) * 5 // 4 + 4] * len(caps)
        fit, error = known.like_floating_point(cross, guides, "product")
    else:
        cross.caps = [min(2 * cap + 16, truncation.max_bond or 2**30) for cap in caps]
        fit, error = known.within(truncation.amplitude, cross, guides)
    return fit.pieces, error
