"""Products by the cross sweep, which serves ``tol`` and the floating-point default."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from qttnet.kernels import cores as exact
from qttnet.kernels.cross.driver import interpolate
from qttnet.kernels.cross.global_pivots import joint_pivots, pivots_of, sketched_pivots
from qttnet.kernels.cross.pivot_sets import PivotSets
from qttnet.kernels.cross.terms import Expression, Network, Term, times, weighted_sum
from qttnet.kernels.cross.tolerance import PointwiseTolerance
from qttnet.kernels.linalg import backend
from qttnet.kernels.linalg.backend import Cores
from qttnet.kernels.linalg.truncation import LargestError, Truncation
from qttnet.kernels.products.pairs import Pair
from qttnet.kernels.products.planner import wider_sketch
from qttnet.kernels.products.probed import ProbedProduct
from qttnet.kernels.products.summed import Node, SummedProduct, nodes_of
from qttnet.kernels.products.widths import operand_bond, require_room_for_states
from qttnet.kernels.topology import Topology, path

# With a guess, a sketch of this width is left to find what it does not know.
_NARROW_SKETCH = 12
# Below this bond, states cost so little that every candidate may be tried.
_THRIFTY_BOND = 24
_WORTH_SINGLE_PRECISION = 60


@dataclass(frozen=True)
class Extras:
    """Chains on the product's own sites: ``addends`` join it, and ``guesses`` resemble the sum."""

    addends: Sequence[Cores] = field(default_factory=list)
    guesses: Sequence[Cores] = field(default_factory=list)

    def mapped(self, change: Callable[[Cores], Cores]) -> Extras:
        """With the same change made to every chain."""
        return Extras([*map(change, self.addends)], [*map(change, self.guesses)])


def _spread(pairs: Sequence[Pair]) -> list[Cores]:
    """The two operands of a product without sums, each on the product's sites."""
    operands: list[Cores] = [[], []]
    for pair in pairs:
        shape = pair.shape
        for cores, core, lacking in zip(operands, (pair.a, pair.b), (3, 2)):
            if core is None:
                core = backend.eye(pair.passing, pair.like)[:, None, None, None]
            if shape[lacking - 1] == 1:
                cores.append(core.reshape(len(core), -1, core.shape[4]))
                continue
            core = np.expand_dims(core[:, :, :, 0], lacking)
            whole = np.broadcast_to(core, (len(core), *shape, core.shape[4]))
            cores.append(whole.reshape(len(core), -1, core.shape[4]))
    return operands


def _on_nodes(cores: Cores, nodes: Sequence[Node]) -> Cores:
    """A chain on the product's sites, with one core for each node."""
    ends = np.cumsum([len(node.parts) for node in nodes]).tolist()
    return [exact.fuse(cores[start:end]) for start, end in zip([0, *ends], ends)]


def _networks(chains: Sequence[Cores], topology: Topology, perturbed: bool) -> list[Network]:
    """As terms, each perturbed in its own way, so that their errors do not cancel."""
    return [Network(cores, topology, perturbed, salt) for salt, cores in enumerate(chains)]


def _operand_pivots(
    pairs: Sequence[Pair], topology: Topology, rng: np.random.Generator
) -> PivotSets:
    """For a pointwise product with probes: its operands' plain points, as values of its sites."""
    pivots = joint_pivots(_networks(_spread(pairs), topology, False), rng)
    for step in topology.downward:
        if (probe := pairs[step.node].probe) is not None:
            pivots[step.target][-1] = probe.argmax(0)[pivots[step.target][-1]]
    return pivots


def _whole_sum_pivots(
    pairs: Sequence[Pair], topology: Topology, width: int, rng: np.random.Generator
) -> PivotSets:
    """The points that span the product once every digit with a sum is summed."""
    longest = [
        np.array([0]) if x.probe is None else (x.probe.sum(1) == x.probe.sum(1).max()).nonzero()[0]
        for x in pairs
    ]
    summed = [
        x if x.probe is None else replace(x, probe=x.probe[n]) for x, n in zip(pairs, longest)
    ]
    pivots = sketched_pivots(ProbedProduct(summed), topology, width, rng)
    for step in topology.downward:
        if pairs[step.node].probe is not None:
            pivots[step.target][-1] = longest[step.node][pivots[step.target][-1]]
    return pivots


def _starts_at_the_wrong_end(pairs: Sequence[Pair]) -> bool:
    """The way up is the dear one, and thin factors spare it the widest bonds at its start."""
    costs = np.array([float(math.prod(pair.right_bonds)) ** 2 for pair in pairs])
    return bool(costs @ np.linspace(-1, 1, len(pairs)) > 0.1 * costs.sum())


def _summed(
    nodes: Sequence[Node],
    addends: Sequence[Network],
    width: int,
    accuracy: LargestError | PointwiseTolerance,
    rng: np.random.Generator,
    pairs: list[Pair],
) -> tuple[Expression, list[PivotSets]]:
    """A product that sums over some digits, plus the addends, and its global pivots."""
    topology, bond, pivots = path(len(nodes)), operand_bond(pairs), []
    bounded = accuracy if isinstance(accuracy, LargestError) else None
    require_room_for_states(pairs, 2 * bond)
    product: Term
    if all(x.emits and x.like.shape[3] == 1 for x in pairs):
        product, width = ProbedProduct(pairs), max(bond // 8, 24)
        pivots.append(_operand_pivots(pairs, topology, rng))
        pivots.append(_whole_sum_pivots(pairs, topology, max(bond // 3, 32), rng))
    else:
        product = SummedProduct(nodes, perturbed=not bounded)
    sketched = sketched_pivots(product, topology, width, rng)
    if bounded and isinstance(product, SummedProduct) and bond > _WORTH_SINGLE_PRECISION:
        product = product.no_finer_than(bounded.tol, topology, sketched)
    expression = weighted_sum([1.0] * (1 + len(addends)), [product, *addends], not bounded)
    return expression, [*pivots, *map(pivots_of, addends), sketched]


def by_cross(
    pairs: list[Pair],
    axes: Sequence[set[int]],
    truncation: Truncation,
    rng: np.random.Generator,
    extras: Extras,
    tolerance: PointwiseTolerance,
    width: int = 0,
) -> tuple[Cores, float]:
    """The cores, and their error: relative to the largest value, or by default to what is allowed.

    ``axes`` are those of which each pair emits a digit. ``width`` is that of the sketch which
    looks for the features of a summed product, if the usual one has proved too narrow.
    """
    pointwise = all(x.emits and x.probe is None and x.like.shape[3] == 1 for x in pairs)
    if not pointwise and _starts_at_the_wrong_end(pairs):
        mirrored = [pair.mirrored() for pair in pairs[::-1]]
        cores, error = by_cross(
            mirrored, axes[::-1], truncation, rng, extras.mapped(exact.mirror), tolerance, width
        )
        return exact.mirror(cores), error
    accuracy = truncation if isinstance(truncation, LargestError) else tolerance
    nodes = [Node([x], (x.dim,)) for x in pairs] if pointwise else nodes_of(pairs, axes)
    cap, given = truncation.max_bond or 2**30, extras
    width = width or (_NARROW_SKETCH if extras.guesses else min(operand_bond(pairs), cap) + 8)
    topology, extras = path(len(nodes)), extras.mapped(lambda cores: _on_nodes(cores, nodes))
    chains = [*(_spread(pairs) if pointwise else []), *extras.addends]
    networks = _networks(chains, topology, perturbed=accuracy is tolerance)
    pivots = [pivots_of(Network(guess, topology)) for guess in extras.guesses]
    if pointwise:
        expression = times(networks[0], networks[1], networks[2:])
        pivots += [joint_pivots(networks, rng)] if pivots else []
    else:
        expression, own = _summed(nodes, networks, width, accuracy, rng, pairs)
        pivots += own
    # No bond of the sum is above that of its terms together, so the rest would be noise.
    ranks = [
        math.prod(node.pairs[-1].right_bonds) + sum(cores[n].shape[2] for cores in extras.addends)
        for n, node in enumerate(nodes)
    ]
    if isinstance(accuracy, LargestError):
        caps = [min(2 * rank + 16, accuracy.max_bond or 2**30) for rank in ranks]
    else:
        caps = [min(max(ranks) * 5 // 4 + 4, truncation.max_bond or 2**30)] * len(ranks)
    # Digits that do not fit under the caller's cap are not worth the rest of a sweep.
    give_up = accuracy is tolerance and truncation.max_bond in caps
    thrifty, parts = not pointwise and operand_bond(pairs) > _THRIFTY_BOND, [x.parts for x in nodes]
    fit, error = interpolate(
        expression,
        topology,
        accuracy,
        caps,
        rng,
        pivots,
        give_up=give_up,
        thrifty=thrifty,
        parts=parts,
    )
    known = sum(max(exact.bonds(x), default=1) for x in (*extras.addends, *extras.guesses))
    wider = wider_sketch(width, max(fit.bonds, default=1), known, min(max(ranks), cap))
    if wider and any(x.like.shape[3] > 1 for x in pairs):
        return by_cross(pairs, axes, truncation, rng, given, tolerance, wider)
    return fit.pieces, error
