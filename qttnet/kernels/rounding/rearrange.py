"""Moving the digits of a chain to other sites."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import combinations

from qttnet.kernels import cores as exact
from qttnet.kernels.chain import Chain, Label, Site
from qttnet.kernels.linalg import backend
from qttnet.kernels.linalg.backend import Array, Cores
from qttnet.kernels.linalg.gauges import InterpolatingGauge, gauge_for
from qttnet.kernels.linalg.truncation import (
    Pointwise,
    Truncation,
)
from qttnet.kernels.rounding.driver import canonical, find_peak, keeps_everything, round_cores
from qttnet.kernels.rounding.pointwise import feasible
from qttnet.support.memory import require_memory
from qttnet.support.progress import progress

_CHEAP_BOND = 16
# Up to this many digits out of order, such as orbitals, each goes to its place in one move.
_FEW_STRAYS = 4


def _require_room(entries: int, bond: int) -> None:
    require_memory(
        128 * entries,
        f"reordering the bits, which has raised the bond to {bond},",
        "build the function in the layout that you need, or truncate more",
    )


def inversions(order: Sequence[int]) -> int:
    """How many exchanges of neighbours would sort ``order``."""
    return sum(first > second for first, second in combinations(order, 2))


def _fused(chain: Chain, sites: Sequence[Site]) -> Chain | None:
    """The chain on ``sites``, if each of them is a run of its present sites."""
    cores, end = [], 0
    for site in sites:
        start, held = end, ()
        while len(held) < len(site):
            held, end = (*held, *chain.sites[end]), end + 1
        if set(held) != set(site):
            return None
        block = Chain([exact.fuse(chain.cores[start:end])], [held], chain.radices)
        cores.append(block.ordered(0, site))
    return Chain(cores, list(sites), chain.radices)


class _Sorter:
    """A chain of single digits that exchanges neighbours at its centre."""

    def __init__(self, chain: Chain, place: dict[Label, int], truncation: Truncation) -> None:
        self.gauge = gauge_for(truncation)
        self.exact = keeps_everything(chain.cores, truncation)
        self.cores, self.labels, self.exponent = [], [], 0
        cores = chain.cores
        if not self.exact:
            cores, self.exponent = canonical(exact.mirror(cores), self.gauge.split)
            cores = exact.mirror(cores)
        if isinstance(self.gauge, InterpolatingGauge):
            self.gauge.peak = find_peak(cores)[0]
        rest = backend.eye(1, cores[0])
        for n, site in enumerate(chain.sites):
            order = sorted(site, key=place.__getitem__)
            rest = exact.times_left(rest, chain.with_cores(cores).ordered(n, order))
            for label in order:
                bond, radix = rest.shape[0], chain.radices[label]
                basis, rest = self._factor(rest.reshape(bond * radix, -1))
                self.cores.append(basis.reshape(bond, radix, -1))
            self.labels += order
        self.cores[-1] = exact.times_right(self.cores[-1], rest)
        self.centre = len(self.cores) - 1

    def _factor(self, matrix: Array) -> tuple[Array, Array]:
        return exact.trivial_split(matrix) if self.exact else self.gauge.truncate(matrix)

    def _move_centre(self, target: int) -> None:
        while self.centre != target and not self.exact:
            n, core = self.centre, self.cores[self.centre]
            if n < target:
                basis, rest = self.gauge.split(core.reshape(-1, core.shape[2]))
                self.cores[n] = basis.reshape(*core.shape[:2], -1)
                self.cores[n + 1] = exact.times_left(rest, self.cores[n + 1])
            else:
                basis, rest = self.gauge.split(core.reshape(core.shape[0], -1).T)
                self.cores[n] = basis.T.reshape(-1, *core.shape[1:])
                self.cores[n - 1] = exact.times_right(self.cores[n - 1], rest.T)
            self.centre += 1 if n < target else -1

    def exchange(self, n: int) -> None:
        """Exchange digits n and n + 1, and leave the centre on n."""
        self._move_centre(n + 1)
        (left, first, _), (_, second, right) = self.cores[n].shape, self.cores[n + 1].shape
        _require_room(left * first * second * right, max(left, right))
        block = exact.fuse(self.cores[n : n + 2]).reshape(left, first, second, right)
        basis, rest = self._factor(backend.permute(block, (1, 3, 0, 2)).reshape(first * right, -1))
        self.cores[n : n + 2] = rest.T.reshape(left, second, -1), basis.T.reshape(-1, first, right)
        self.labels[n : n + 2] = self.labels[n + 1], self.labels[n]
        self.centre = n


def _single_digits(chain: Chain, place: dict[Label, int]) -> tuple[Cores, list[Label]]:
    cores, labels = [], []
    for n, site in enumerate(chain.sites):
        rest = chain.ordered(n, order := sorted(site, key=place.__getitem__))
        for label in order[:-1]:
            bond, radix = len(rest), chain.radices[label]
            basis, rest = exact.trivial_split(rest.reshape(bond * radix, -1))
            cores.append(basis.reshape(bond, radix, -1))
        cores.append(rest.reshape(len(rest), chain.radices[order[-1]], -1))
        labels += order
    return cores, labels


def _moved_left(cores: Cores, source: int, target: int) -> Cores:
    """Exactly: the bonds in between carry the digit's value back to its old core."""
    (bond, *_), (_, radix, right) = cores[target].shape, cores[source].shape
    unit = backend.eye(radix, cores[0])
    opening = backend.eye(bond, unit)[:, None, :, None] * unit[:, None]
    between = [core[:, None, :, :, None] * unit[:, None, None] for core in cores[target:source]]
    moved = [opening.reshape(bond, radix, -1)]
    moved += [core.reshape(core.shape[0] * radix, core.shape[2], -1) for core in between]
    moved[-1] = exact.times_right(moved[-1], cores[source].reshape(-1, right))
    return backend.common_type([*cores[:target], *moved, *cores[source + 1 :]])


def _moved(cores: Cores, source: int, target: int) -> Cores:
    if target < source:
        return _moved_left(cores, source, target)
    last = len(cores) - 1
    return exact.mirror(_moved_left(exact.mirror(cores), last - source, last - target))


def _heaviest_rising(order: Sequence[int], weights: Sequence[int]) -> list[int]:
    """The positions of the subsequence of most weight that never falls."""
    runs: list[tuple[int, list[int]]] = []
    for n, value in enumerate(order):
        total, run = max((x for x, last in zip(runs, order) if last <= value), default=(0, []))
        runs.append((total + weights[n], [*run, n]))
    return max(runs)[1]


def _moves(order: Sequence[int], radices: Sequence[int]) -> list[tuple[int, int]]:
    """Pairs (from, to) that sort the places. A move multiplies bonds by its digit's radix."""
    settled, now, moves = set(_heaviest_rising(order, radices)), list(range(len(order))), []
    if len(order) - len(settled) > _FEW_STRAYS:
        settled = {0}
    for stray in sorted(set(now) - settled):
        now.pop(source := now.index(stray))
        before = (n + 1 for n, x in enumerate(now) if x in settled and order[x] <= order[stray])
        now.insert(target := max(before, default=0), stray)
        settled.add(stray)
        moves += [(source, target)] * (source != target)
    return moves


def _sorted_like_floating_point(
    chain: Chain, place: dict[Label, int], truncation: Truncation
) -> tuple[Cores, list[Label]]:
    """Exact moves, rounded whenever they have widened the bonds enough to make that worth it."""
    cores, labels = _single_digits(chain, place)
    limit = max(_CHEAP_BOND, 1.5 * max(exact.bonds(chain.cores), default=1))
    moves = _moves([place[x] for x in labels], [chain.radices[x] for x in labels])
    for source, target in progress(moves, "reordering bits"):
        passed = slice(max(target - 1, 0), source) if target < source else slice(source, target + 1)
        if (bond := max(exact.bonds(cores)[passed])) > limit:
            cores = round_cores(cores, truncation)
            limit = max(_CHEAP_BOND, 1.5 * (bond := max(exact.bonds(cores))))
        sizes = [math.prod(core.shape) for core in cores]
        _require_room(sum(sizes) + cores[source].shape[1] ** 2 * sum(sizes[passed]), bond)
        cores = _moved(cores, source, target)
        labels.insert(target, labels.pop(source))
    return round_cores(cores, truncation), labels


def _sorted_by_exchanges(
    chain: Chain, place: dict[Label, int], truncation: Truncation
) -> tuple[Cores, list[Label]]:
    sorter = _Sorter(chain, place, truncation)
    for newest in progress(range(1, len(sorter.labels)), "reordering bits"):
        for n in range(newest - 1, -1, -1):
            if place[sorter.labels[n]] <= place[sorter.labels[n + 1]]:
                break
            sorter.exchange(n)
    return exact.with_exponent(sorter.cores, sorter.exponent, sorter.centre), sorter.labels


def rearrange(chain: Chain, sites: Sequence[Site], truncation: Truncation) -> Chain:
    """The same function on other sites, within a fraction of the truncation's error.

    The cap is not applied: bonds often rise on the way and fall again.
    """
    if list(chain.sites) == list(sites):
        return chain
    for candidate in (chain, chain.mirrored()):
        if (fused := _fused(candidate, sites)) is not None:
            return fused
    place = {label: n for n, site in enumerate(sites) for label in site}
    order = [place[label] for label in chain.labels]
    forward, backward = inversions(order), inversions(order[::-1])
    chain = chain.mirrored() if backward < forward else chain
    steps = min(forward, backward) + len(order)
    inner = truncation.widened(None).tighter(4 * math.sqrt(steps))
    dims = [core.shape[1] for core in chain.cores]
    if isinstance(feasible(inner, chain.cores[0], dims), Pointwise) and not keeps_everything(
        chain.cores, inner
    ):
        cores, labels = _sorted_like_floating_point(chain, place, inner)
    else:
        cores, labels = _sorted_by_exchanges(chain, place, inner)
    result = _fused(Chain(cores, [(label,) for label in labels], chain.radices), sites)
    assert result is not None
    return result
