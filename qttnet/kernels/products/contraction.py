"""The contraction engine: two labelled chains are lined up site by site, and multiplied."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

from qttnet.kernels import cores as exact
from qttnet.kernels.chain import Chain, Label, Site
from qttnet.kernels.linalg import backend
from qttnet.kernels.linalg.backend import Array, Cores
from qttnet.kernels.linalg.plans import cheapest_first
from qttnet.kernels.linalg.truncation import (
    FOR_A_GUESS,
    SMALLEST_TOL,
    LargestError,
    Truncation,
)
from qttnet.kernels.products import sums
from qttnet.kernels.products.interpolated import Extras
from qttnet.kernels.products.methods import contract_all, product
from qttnet.kernels.products.pairs import Pair
from qttnet.kernels.rounding.driver import find_peak, round_sum
from qttnet.kernels.rounding.rearrange import inversions, rearrange
from qttnet.kernels.scales import rescaled
from qttnet.kernels.topology import path

# Where a kept digit would like to be: its length scale, then the position of its axis.
Places = Mapping[Label, tuple[int, int]]


@dataclass(frozen=True)
class Settings:
    """``addends`` join the product before it is truncated, and ``guesses`` resemble that sum."""

    truncation: Truncation
    method: str = "auto"
    seed: int = 0
    addends: Sequence[Chain] = ()
    guesses: Sequence[Chain] = ()


def _anchors(chain: Chain, shared: Collection[Label]) -> list[frozenset[Label]]:
    groups = (frozenset(label for label in site if label in shared) for site in chain.sites)
    return [group for group in groups if group]


def _conformed(chain: Chain, leader: Chain, shared: set[Label], truncation: Truncation) -> Chain:
    """``chain`` with the shared digits in the leader's order and grouping.

    Its other digits stay with the shared digit that they were next to.
    """
    if chain.sites == leader.sites:
        return chain
    anchors = _anchors(leader, shared)
    if _anchors(chain, shared) == anchors:
        return chain
    position = {label: n for n, group in enumerate(anchors) for label in group}
    order = [position[label] for label in chain.labels if label in shared]
    if inversions(order[::-1]) < inversions(order):
        chain = chain.mirrored()
    groups: list[list[Label]] = [[] for _ in anchors]
    followers: dict[int, list[Site]] = {n: [] for n in range(-1, len(anchors))}
    home = -1
    for site in chain.sites:
        homes = [position[label] for label in site if label in shared]
        if not homes:
            followers[home].append(site)
            continue
        home = homes[0]
        for label in site:
            home = position.get(label, home)
            groups[home].append(label)
    sites = followers[-1] + [s for n, g in enumerate(groups) for s in (tuple(g), *followers[n])]
    return rearrange(chain, sites, truncation)


def _merged(
    a: Sequence[Site], b: Sequence[Site], shared: set[Label], places: Places
) -> Iterator[tuple]:
    """Site numbers (m, n) in the product's order. An operand that takes no part has None."""
    m = n = 0
    while m < len(a) or n < len(b):
        free = [k < len(sites) and shared.isdisjoint(sites[k]) for sites, k in ((a, m), (b, n))]
        if all(free):
            a_first = min(map(places.__getitem__, a[m])) <= min(map(places.__getitem__, b[n]))
            free = [a_first, not a_first]
        uses_a, uses_b = not free[1], not free[0]
        yield (m if uses_a else None, n if uses_b else None)
        m, n = m + uses_a, n + uses_b


class _Meeting(NamedTuple):
    """One site of the product: each operand's site or None, and its digits as (p, own, c)."""

    numbers: tuple[int | None, int | None]
    orders: tuple[Site, Site]
    p: int
    c: int
    site: Site


@lru_cache(maxsize=256)
def _meetings(
    a: tuple[Site, ...], b: tuple[Site, ...], radices: tuple, kept: tuple, swapped: bool
) -> list[_Meeting]:
    """This depends on the labels alone, and a loop meets the same ones again and again."""
    sizes, places, meetings = dict(radices), dict(kept), []
    shared = {x for site in a for x in site} & {x for site in b for x in site}
    for step in _merged(a, b, shared, places):
        held = [() if k is None else sites[k] for sites, k in zip((a, b), step)]
        step, held = (step[::-1], held[::-1]) if swapped else (step, held)
        both = [label for label in held[0] if label in held[1]]
        p, c = [x for x in both if x in places], [x for x in both if x not in places]
        i, j = ([x for x in labels if x not in both] for labels in held)
        counts = math.prod(sizes[x] for x in p), math.prod(sizes[x] for x in c)
        meetings.append(_Meeting(step, ((*p, *i, *c), (*p, *j, *c)), *counts, (*p, *i, *j)))
    return meetings


def _line_up(a: Chain, b: Chain, places: Places, swapped: bool) -> tuple[list[Pair], list[Site]]:
    """The pairs, of b and a if ``swapped``, and the digits (p, i, j) of each."""
    radices = (*a.radices.items(), *b.radices.items())
    meetings = _meetings(tuple(a.sites), tuple(b.sites), radices, tuple(places.items()), swapped)
    pairs, bonds, chains = [], [1, 1], (b, a) if swapped else (a, b)
    for numbers, orders, p, c, site in meetings:
        arrays: list[Array] = [None, None]
        for side in (0, 1):
            if (n := numbers[side]) is not None:
                core = chains[side].ordered(n, orders[side])
                left, _, bonds[side] = core.shape
                arrays[side] = core.reshape(left, p, -1, c, bonds[side])
        pairs.append(Pair(arrays[0], arrays[1], bonds[numbers[0] is not None], bool(site)))
    return pairs, [meeting.site for meeting in meetings]


def _b_goes_first(pairs: list[Pair]) -> bool:
    """Ask the planner which operand the environment should meet first at the dearest site."""
    both = [(pair.a, pair.b) for pair in pairs if pair.a is not None and pair.b is not None]
    if not both:
        return False
    a, b = max(both, key=lambda arrays: math.prod(arrays[0].shape + arrays[1].shape))
    sizes = {"k": 2**20, **dict(zip("apicx", a.shape)), **dict(zip("bpjcy", b.shape))}
    terms = (tuple("kab"), tuple("apicx"), tuple("bpjcy"))
    return cheapest_first(terms, tuple("kpijxy"), sizes) == {0, 2}


def _balanced(chain: Chain) -> tuple[Chain, int]:
    cores, exponent = rescaled(chain.cores, path(len(chain.cores)))
    return chain.with_cores(cores), exponent


def _on_sites(extras: Sequence[Chain], sites: list[Site], truncation: Truncation) -> list[Cores]:
    return [rearrange(chain, sites, truncation).cores for chain in extras]


def _multiplied(
    a: Chain, b: Chain, places: Places, settings: Settings, summed_later: Collection[Label]
) -> Chain:
    truncation = settings.truncation
    radices = {**a.radices, **b.radices}
    (a, a_exponent), (b, b_exponent) = (_balanced(chain) for chain in (a, b))
    pairs, sites = _line_up(a, b, places, False)
    if _b_goes_first(pairs):
        pairs, sites = _line_up(a, b, places, True)
    exponent, kept = a_exponent + b_exponent, [site for site in sites if site]
    if not kept:
        return Chain([contract_all(pairs, exponent)], [()], {})
    extras = Extras(
        [
            exact.with_exponent(x, -exponent)
            for x in _on_sites(settings.addends, kept, truncation.before_cancellation())
        ],
        _on_sites(settings.guesses, kept, FOR_A_GUESS),
    )
    if summed_later:
        for pair, site in zip(pairs, sites):
            pair.probe = sums.probe(site, radices, summed_later, pair.like)
        probes = [pair.probe for pair in pairs if pair.emits]
        extras = extras.mapped(
            lambda cores: [x if p is None else p @ x for p, x in zip(probes, cores)]
        )
    axes = [{places[label][1] for label in site} for site in sites]
    cores = product(pairs, truncation, settings.method, settings.seed, axes, extras)
    return Chain(exact.with_exponent(cores, exponent), kept, radices)


def with_addends(chain: Chain, settings: Settings) -> Chain:
    """The chain plus the addends, truncated."""
    truncation = settings.truncation
    addends = _on_sites(settings.addends, list(chain.sites), truncation.before_cancellation())
    return chain.with_cores(round_sum([chain.cores, *addends], truncation))


def contract(
    a: Chain, b: Chain, places: Places, settings: Settings, summed_later: Collection[Label] = ()
) -> Chain:
    """The product of two chains, summed over every digit that ``places`` does not list.

    ``a`` leads: where the two order their shared digits differently, ``b`` is rearranged.
    With ``tol``, sums over the digits ``summed_later`` are as accurate as the values.
    """
    shared = set(a.labels) & set(b.labels)
    a, b = (
        chain.reduced({x: None for x in chain.labels if x not in shared and x not in places})
        for chain in (a, b)
    )
    cores = backend.common_type([*a.cores, *b.cores])
    a, b = a.with_cores(cores[: len(a.cores)]), b.with_cores(cores[len(a.cores) :])
    for number, other in ((a, b), (b, a)):
        if not number.labels:
            scaled = other.with_cores(exact.scaled(other.cores, number.cores[0][0, 0, 0]))
            return with_addends(scaled, settings) if settings.addends else scaled
    b = _conformed(b, a, shared, settings.truncation.for_operands())
    if not isinstance(settings.truncation, LargestError) or not summed_later:
        result = _multiplied(a, b, places, settings, ())
    else:
        result = _multiplied_with_sums(a, b, places, settings, summed_later)
    if all(len(site) == 1 for site in result.sites):
        return result
    sites = [tuple(sorted(site, key=lambda label: places[label][1])) for site in result.sites]
    return Chain([result.ordered(n, site) for n, site in enumerate(sites)], sites, result.radices)


def _multiplied_with_sums(
    a: Chain, b: Chain, places: Places, settings: Settings, summed: Collection[Label]
) -> Chain:
    """``tol`` is relative to the largest entry, so sums that dwarf the values call for less."""
    extended = _multiplied(a, b, places, settings, summed)
    result = sums.without_sums(extended, summed)
    largest_sum = find_peak(extended.cores)[0]
    largest_value = find_peak(result.cores)[0]
    if largest_sum <= 8 * largest_value:
        return result
    if settings.truncation.amplitude * largest_value < SMALLEST_TOL * largest_sum:
        return _multiplied(a, b, places, settings, ())
    tighter = replace(settings, truncation=settings.truncation.tighter(largest_sum / largest_value))
    return sums.without_sums(_multiplied(a, b, places, tighter, summed), summed)


def diagonal(chain: Chain, twins: Mapping[Label, Label], truncation: Truncation) -> Chain:
    """Keep the entries where each key of ``twins`` equals its value, and drop the keys."""
    sites = [
        tuple(y for x in site if x not in twins for y in (x, *(t for t in twins if twins[t] == x)))
        for site in chain.sites
    ]
    chain = rearrange(chain, [site for site in sites if site], truncation)
    cores = []
    for n, site in enumerate(chain.sites):
        core = chain.unfolded(n)
        groups = [
            [x for x in site if twins.get(x, x) == label] for label in site if label not in twins
        ]
        sizes = [chain.radices[group[0]] ** len(group) for group in groups]
        strides = [sum(chain.radices[g[0]] ** k for k in range(len(g))) for g in groups]
        core = core.reshape(core.shape[0], *sizes, -1)
        core = core[(slice(None), *(slice(None, None, stride) for stride in strides))]
        cores.append(core.reshape(core.shape[0], -1, core.shape[-1]))
    return Chain(cores, [tuple(x for x in s if x not in twins) for s in chain.sites], chain.radices)
