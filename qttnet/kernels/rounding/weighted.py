"""Weighted sums of many trains. Rounding them side by side costs the cube of their total bond."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from qttnet.kernels import cores as exact
from qttnet.kernels.cross.driver import interpolate
from qttnet.kernels.cross.global_pivots import pivots_of
from qttnet.kernels.cross.terms import Network, weighted_sum
from qttnet.kernels.linalg import backend
from qttnet.kernels.linalg.backend import Cores
from qttnet.kernels.linalg.truncation import LargestError, Truncation
from qttnet.kernels.rounding.driver import round_cores, round_sum
from qttnet.kernels.topology import path

_TERMS_PER_BATCH = 100
# Total bonds: from the first a cross is faster, and from the second partial sums are.
_WORTH_A_CROSS, _WORTH_PARTIAL_SUMS = 150, 700


def _bond(cores: Cores) -> int:
    """The largest one."""
    return max(exact.bonds(cores), default=1)


def round_many(terms: Sequence[Cores], truncation: Truncation) -> Cores:
    """`round_sum` a few terms at a time, at the price of a share of the error for each step."""
    total, inner = terms[-1], truncation.widened(1.5).tighter(len(terms))
    pending: list[Cores] = []
    for n in range(len(terms) - 2, -1, -1):
        pending.append(terms[n])
        if n and sum(map(_bond, (total, *pending))) > _TERMS_PER_BATCH:
            total, pending = round_sum([total, *pending], inner), []
    return round_sum([total, *pending], truncation)


def _by_cross(
    terms: Sequence[Cores], truncation: LargestError, guesses: Sequence[Cores]
) -> Cores | None:
    """None if the terms cancel so far that the cross would fit their rounding errors."""
    topology, rng = path(len(terms[0])), np.random.default_rng(0)
    networks = [Network(cores, topology) for cores in terms]
    global_pivots = [pivots_of(x) for x in (*networks, *(Network(g, topology) for g in guesses))]
    cap = truncation.overshot().max_bond or 2 * max(map(_bond, (*terms, *guesses)))
    expression = weighted_sum([1.0] * len(terms), networks, perturbed=False)
    fit, error = interpolate(
        expression, topology, truncation, cap, rng, global_pivots, thrifty=True
    )
    if error > truncation.amplitude and not (truncation.max_bond and fit.excess):
        return None
    truncation.report(error)
    fits = _bond(fit.pieces) <= (truncation.max_bond or cap)
    return fit.pieces if fits else round_cores(fit.pieces, truncation)


def round_weighted(
    weights: Sequence[Any],
    terms: Sequence[Cores],
    truncation: Truncation,
    guesses: Sequence[Cores] = (),
) -> Cores:
    """Σ weight · term, with the whole error left to one last truncation."""
    terms = [
        x if isinstance(w, int) and w == 1 else exact.scaled(x, w) for w, x in zip(weights, terms)
    ]
    total = sum(map(_bond, terms))
    worth_a_cross = guesses and len(terms) > 1 and total > _WORTH_A_CROSS
    if (
        worth_a_cross
        and isinstance(truncation, LargestError)
        and backend.is_numpy(terms[0][0])
        and (cores := _by_cross(terms, truncation, guesses))
    ):
        return cores
    if total > _WORTH_PARTIAL_SUMS and 8 * max(map(_bond, terms)) < total:
        terms = [round_many(terms, truncation.before_cancellation())]
    return round_sum(terms, truncation)
