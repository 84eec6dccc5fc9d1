"""Binary adders: trains that are ±1 where linear equations between integers hold, else 0.

The bond carries the partial sum of each equation. Sums that the remaining digits can no longer
complete are dropped, which leaves only the carries when digits come in order of size.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from qttnet.kernels.chain import Chain, Label, Site
from qttnet.support.errors import QTTError
from qttnet.support.memory import require_memory

_LARGEST_SITE = 2**23


@dataclass(frozen=True)
class Equation:
    """Σ weights[digit] · digit + constant = w · period, with the value ``sign`` to the power w.

    A period of 0 asks for plain equality.
    """

    weights: Mapping[Label, int]
    constant: int
    period: int
    sign: int

    def reduced(self, total: int) -> tuple[int, int]:
        turns, rest = divmod(total, self.period) if self.period else (0, total)
        return rest, self.sign if turns % 2 else 1


@dataclass(frozen=True)
class _Reach:
    """What the remaining digits can add: multiples of ``stride`` from ``low`` to ``high``."""

    low: int = 0
    high: int = 0
    stride: int = 0

    def widened(self, weight: int, radix: int) -> _Reach:
        span = weight * (radix - 1)
        return _Reach(
            self.low + min(span, 0), self.high + max(span, 0), math.gcd(self.stride, weight)
        )

    def completes(self, total: int, period: int) -> bool:
        if (stride := math.gcd(self.stride, period)) and total % stride:
            return False
        missing = -total - self.low
        return 0 <= (missing % period if period else missing) <= self.high - self.low


def _reaches(
    equation: Equation, sites: Sequence[Site], radices: Mapping[Label, int]
) -> list[_Reach]:
    """For each site, the reach of the sites after it."""
    reaches = [_Reach()]
    for site in sites[:0:-1]:
        reach = reaches[-1]
        for label in site:
            reach = reach.widened(equation.weights.get(label, 0), radices[label])
        reaches.append(reach)
    return reaches[::-1]


def _additions(
    equations: Sequence[Equation], site: Site, radices: Mapping[Label, int]
) -> Iterator[list[int]]:
    for digits in itertools.product(*(range(radices[label]) for label in site)):
        yield [
            sum(e.weights.get(label, 0) * digit for label, digit in zip(site, digits))
            for e in equations
        ]


def adder(
    equations: Sequence[Equation],
    sites: Sequence[Site],
    radices: Mapping[Label, int],
    max_states: int,
) -> Chain | None:
    """The exact train, or None if this order of digits needs more than ``max_states`` carries."""
    dims = [math.prod(radices[label] for label in site) for site in sites]
    if max(dims) > _LARGEST_SITE:
        raise QTTError(
            f"this map needs a site of {max(dims)} values; give the axes sizes with smaller "
            "prime factors"
        )
    states = {tuple(equation.constant for equation in equations): 0}
    tables = []
    for site, *reaches in zip(sites, *(_reaches(e, sites, radices) for e in equations)):
        following: dict[tuple[int, ...], int] = {}
        table = []
        for value, additions in enumerate(_additions(equations, site, radices)):
            for state, left in states.items():
                steps = [
                    e.reduced(total + more) for e, total, more in zip(equations, state, additions)
                ]
                if all(
                    r.completes(total, e.period)
                    for r, (total, _), e in zip(reaches, steps, equations)
                ):
                    right = following.setdefault(tuple(total for total, _ in steps), len(following))
                    table.append((left, value, right, math.prod(sign for _, sign in steps)))
            if len(following) > max_states:
                return None
        if not following:
            return Chain([np.zeros((1, dim, 1)) for dim in dims], sites, radices)
        tables.append(table)
        states = following
    cores, alive, held = [], {0: 0}, 0
    for moves, dim in zip(tables[::-1], dims[::-1]):
        # Each equation alone could be completed; keep the states from which all of them can.
        moves = [move for move in moves if move[2] in alive]
        before = {left: n for n, left in enumerate(sorted({move[0] for move in moves}))}
        held += 8 * len(before) * dim * len(alive)
        require_memory(
            3 * held, "this affine map", "use smaller coefficients or an interleaved layout"
        )
        cores.append(np.zeros((len(before), dim, len(alive))))
        for left, value, right, sign in moves:
            cores[-1][before[left], value, alive[right]] = sign
        alive = before
    return Chain(cores[::-1], sites, radices)
