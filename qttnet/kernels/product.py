"""Products of two trains, without ever holding the product's full bond.

All methods but the exact one are made of one sweep. At each bond it tests the product against
k vectors from the far side, and keeps a basis for what comes out:

* with random product vectors that is successive randomized compression, the "sketch"
  (Camaño, Epperly and Tropp, arXiv:2504.06475);
* with the previous sweep's bases it is the variational "fit";
* with interpolating bases it is a cross approximation, which serves ``tol``.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from qttnet.kernels import backend
from qttnet.kernels import cores as exact
from qttnet.kernels.backend import Array, Cores
from qttnet.kernels.gauges import OrthogonalGauge, interpolating_basis
from qttnet.kernels.pairs import Pair
from qttnet.kernels.rounding import find_peak, keeps_everything, round_cores, round_orthogonal
from qttnet.kernels.truncation import SMALLEST_TOL, Truncation
from qttnet.memory import require_memory
from qttnet.progress import progress

METHODS = ("auto", "exact", "fit", "sketch")

_STORED_BYTES = 2**30
_SPARE_COLUMNS = 5
_MAX_FIT_SWEEPS = 8
_ADVICE = "set max_bond, or truncate the operands or the result more"

Step = Callable[[Array], Array]


def _stride(pairs: list[Pair], width: int) -> int:
    """Every how many sites a sweep stores its environment. Refuses what cannot fit."""
    sizes = [width * math.prod(p.right_bonds) * p.like.itemsize for p in pairs if p.emits]
    stride = 1 if sum(sizes) <= _STORED_BYTES else math.isqrt(len(sizes))
    working = (stride + 3 * max(pair.dim for pair in pairs)) * max(sizes)
    require_memory(sum(sizes) // stride + working, f"this product at bond {width}", _ADVICE)
    return stride


class _Trail:
    """The environments that a sweep had before each site, for the way back.

    Only every ``stride``-th is stored; the others are computed again from the steps between.
    """

    def __init__(self, stride: int) -> None:
        self.stride = stride
        self.marks: list[tuple[Array | None, list[Step]]] = []

    def mark(self, environment: Array) -> None:
        self.marks.append((None if len(self.marks) % self.stride else environment, []))

    def log(self, step: Step) -> None:
        if self.marks and self.stride > 1:
            self.marks[-1][1].append(step)

    def backwards(self) -> Iterator[Array]:
        while self.marks:
            start = (len(self.marks) - 1) // self.stride * self.stride
            stretch, self.marks = self.marks[start:], self.marks[:start]
            environments = [stretch[0][0]]
            for _, steps in stretch[:-1]:
                environment = environments[-1]
                for step in steps:
                    environment = backend.balance(step(environment))[0]
                environments.append(environment)
            del stretch
            while environments:
                yield environments.pop()


def _cross_summed(pair: Pair, environment: Array) -> Array:
    return pair.advance(environment)[:, 0]


def _reduce(block: Array, reducer: Array | list[int]) -> Array:
    """The next environment: chosen rows of T, or combinations of them."""
    rows = block.reshape(block.shape[0] * block.shape[1], -1)
    reduced = rows[reducer] if isinstance(reducer, list) else reducer @ rows
    return reduced.reshape(-1, *block.shape[2:])


def _cross_reduced(pair: Pair, reducer: Array | list[int], environment: Array) -> Array:
    return _reduce(pair.advance(environment), reducer)


def _mirror(pairs: list[Pair]) -> list[Pair]:
    return [pair.mirrored() for pair in reversed(pairs)]


def _start(pairs: list[Pair]) -> Array:
    return backend.eye(1, pairs[0].like)[None]


def _sketch(pairs: list[Pair], width: int, rng: np.random.Generator) -> Iterator[Array]:
    """For each site, all that lies right of it, contracted with random product vectors."""
    trail, environment = _Trail(_stride(pairs, width)), _start(pairs)
    remaining = sum(pair.emits for pair in pairs)
    for pair in progress(_mirror(pairs), "sketching a product"):
        step: Step = partial(_cross_summed, pair)
        if pair.emits:
            trail.mark(environment)
            if not (remaining := remaining - 1):
                break
            vectors = rng.standard_normal((width, pair.dim))
            vectors /= np.linalg.norm(vectors, axis=1, keepdims=True)
            if remaining % 4 == 0:
                # Products of random numbers drift apart, and a column that is tiny tells nothing.
                flat = environment.reshape(len(environment), -1)
                sizes = np.array([backend.norm(row) for row in flat])
                vectors /= np.where(sizes > 0, sizes, 1)[:, None]
            vectors = backend.common_type([backend.convert(vectors, pair.like), pair.like])[0]
            step = partial(pair.advance_along, vectors=vectors)
        trail.log(step)
        environment = backend.balance(step(environment))[0]
    return trail.backwards()


def _noise(pairs: list[Pair], width: int, rng: np.random.Generator) -> Iterator[Array]:
    """Random tests that know nothing of the far side, and so see every feature of the near one."""
    for pair in pairs:
        if pair.emits:
            a, b = pair.right_bonds
            left, right = (rng.standard_normal((width, n)) for n in (a, b))
            tests = backend.convert(left[:, :, None] * right[:, None, :], pair.like)
            yield backend.common_type([tests, pair.like])[0]


@dataclass
class _Sweep:
    """2^exponent times ``cores``, which are bases up to the last.

    ``missed`` estimates the largest relative weight that a basis left out.
    """

    cores: Cores
    exponent: int
    trail: _Trail
    missed: float


def _missed_weight(rows: Array, tests: Array, samples: Array, triangle: Array) -> float:
    """How much of the last few samples the earlier ones fail to span, beyond rounding noise."""
    spare = slice(-_SPARE_COLUMNS + 1, None)
    size = backend.norm(samples[:, spare])
    left_out = backend.norm(triangle[spare, spare])
    if left_out > 1e-14 * size and left_out < 1e-9 * backend.norm(rows) * backend.norm(
        tests[spare]
    ):
        noise = 4 * backend.epsilon(rows) * backend.norm(abs(rows) @ abs(tests[spare]).T)
        left_out = max(left_out - noise, 0.0)
    return (left_out / size) ** 2 if size else 0.0


def _sweep(pairs: list[Pair], far_side: Iterator[Array], width: int, interpolate: bool) -> _Sweep:
    result = _Sweep([], 0, _Trail(_stride(pairs, width)), 0.0)
    environment, remaining = _start(pairs), sum(pair.emits for pair in pairs)
    for pair in progress(pairs, "multiplying"):
        if pair.emits:
            result.trail.mark(environment)
        block = pair.advance(environment)
        bond, dim, a, b = block.shape
        if not pair.emits or remaining == 1:
            environment = block.reshape(-1, a, b)
            result.trail.log(partial(_cross_summed, pair))
        else:
            rows, tests = block.reshape(-1, a * b), next(far_side).reshape(-1, a * b)
            complete = min(bond * dim, a * b) <= len(tests)
            reducer: Array | list[int]
            if bond * dim <= min(len(tests), a * b):
                basis, reducer = backend.eye(bond * dim, rows), list(range(bond * dim))
            else:
                samples = rows if complete else rows @ tests.T
                basis, triangle = backend.qr(samples)
                if interpolate:
                    basis, reducer = interpolating_basis(basis)
                else:
                    reducer = backend.dagger(basis)
                    if not complete:
                        missed = _missed_weight(rows, tests, samples, triangle)
                        result.missed = max(result.missed, missed)
            result.cores.append(basis.reshape(bond, dim, -1))
            environment = _reduce(block, reducer)
            result.trail.log(partial(_cross_reduced, pair, reducer))
        remaining -= pair.emits
        environment, exponent = backend.balance(environment)
        result.exponent += exponent
    last_dim = next(pair.dim for pair in reversed(pairs) if pair.emits)
    result.cores.append(environment.reshape(-1, last_dim, 1))
    return result


def _full_bond(pairs: list[Pair]) -> int:
    """A bond that holds the product exactly."""
    logs = np.cumsum([math.log2(pair.dim) for pair in pairs])
    limits = np.minimum(np.minimum(logs, logs[-1] - logs), 40)
    return max(min(math.prod(p.right_bonds), round(2**n)) for p, n in zip(pairs, limits))


def _widths(pairs: list[Pair], truncation: Truncation, oversampling: float) -> list[int]:
    """The numbers of test vectors to try in turn. The last one is as good as is needed."""
    last = _full_bond(pairs) + _SPARE_COLUMNS
    if truncation.max_bond is not None:
        last = min(last, int(oversampling * truncation.max_bond) + 2 * _SPARE_COLUMNS)
    width = int(1.5 * max(max(pair.right_bonds) for pair in pairs)) + 2 * _SPARE_COLUMNS
    widths = []
    while 1.3 * width < last:
        widths.append(width)
        width *= 2
    return [*widths, last]


def _fit(pairs: list[Pair], guess: _Sweep, width: int) -> _Sweep:
    """Sweep back and forth until the projection's norm stops growing."""
    directions, best = (_mirror(pairs), pairs), guess
    for n in range(_MAX_FIT_SWEEPS):
        previous, best = best, _sweep(directions[n % 2], best.trail.backwards(), width, False)
        sizes = [
            math.ldexp(backend.norm(s.cores[-1]), s.exponent - best.exponent)
            for s in (previous, best)
        ]
        if n % 2 and sizes[1] - sizes[0] <= max(1e-3 * guess.missed, 1e-14) * sizes[1]:
            break
    return best


def _projected(
    pairs: list[Pair], truncation: Truncation, fit: bool, rng: np.random.Generator
) -> Cores:
    for width in _widths(pairs, truncation, 1.2 if fit else 1.45):
        result = _sweep(pairs, _sketch(pairs, width, rng), width, False)
        if result.missed <= max(truncation.cutoff / 8, (8 * backend.epsilon(pairs[0].like)) ** 2):
            break
    if fit:
        result = _fit(pairs, result, width)
    return round_orthogonal(result.cores, result.exponent, OrthogonalGauge(truncation))


def _interpolated(pairs: list[Pair], truncation: Truncation, rng: np.random.Generator) -> Cores:
    """Expects operands whose first cores hold their values, and the others interpolate."""
    mirrored, widths = _mirror(pairs), _widths(pairs, truncation, 1.25)
    for width in widths:
        pivots = _sweep(pairs, _noise(pairs, width, rng), width, True)
        back = _sweep(mirrored, pivots.trail.backwards(), width, True)
        forth = _sweep(pairs, back.trail.backwards(), width, True)
        cores = exact.with_exponent(forth.cores, forth.exponent, -1)
        if width == widths[-1]:
            break
        other = exact.mirror(exact.with_exponent(back.cores, back.exponent, -1))
        change = find_peak(exact.difference(cores, other))[0]
        if change <= max(truncation.amplitude / 4, 30 * SMALLEST_TOL) * find_peak(cores)[0]:
            rounded = round_cores(cores, truncation.tighter(1.3))
            if max(exact.bonds(rounded), default=1) < 0.9 * width - _SPARE_COLUMNS:
                return rounded
    return round_cores(cores, truncation.tighter(1.3))


def _exact(pairs: list[Pair], truncation: Truncation) -> Cores:
    bonds = [1, *(math.prod(pair.right_bonds) for pair in pairs)]
    entries = sum(left * pair.dim * right for left, pair, right in zip(bonds, pairs, bonds[1:]))
    advice = f"use method='auto', {_ADVICE}"
    require_memory(3 * entries * pairs[0].like.itemsize, f"a product at bond {max(bonds)}", advice)
    cores: Cores = []
    carried = None
    for pair in pairs:
        core = pair.exact() if carried is None else exact.times_left(carried, pair.exact())
        carried = None if pair.emits else core[:, 0]
        cores += [core] if pair.emits else []
    if carried is not None:
        cores[-1] = exact.times_right(cores[-1], carried)
    return round_cores(cores, truncation)


def contract_all(pairs: list[Pair]) -> Array:
    """The number that is left when no site emits."""
    environment, total = _start(pairs), 0
    for pair in pairs:
        environment, exponent = backend.balance(_cross_summed(pair, environment))
        total += exponent
    return backend.times_power_of_two(environment, total)


def chosen_method(pairs: list[Pair], truncation: Truncation, method: str) -> str:
    operands = [x for pair in pairs for x in (pair.a, pair.b) if x is not None]
    if keeps_everything(operands, truncation):
        return "exact"
    if method != "auto":
        return method
    bond = max(math.prod(pair.right_bonds) for pair in pairs)
    small = 48 if truncation.tol is None else 320
    return "exact" if bond <= max(small, 1.5 * _widths(pairs, truncation, 1.5)[0]) else "sketch"


def product(pairs: list[Pair], truncation: Truncation, method: str, seed: int) -> Cores:
    """One core for each pair that emits."""
    if method == "exact":
        return _exact(pairs, truncation)
    rng = np.random.default_rng(seed)
    if truncation.tol is not None:
        return _interpolated(pairs, truncation, rng)
    return _projected(pairs, truncation, method == "fit", rng)
