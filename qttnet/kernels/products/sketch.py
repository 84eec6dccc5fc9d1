"""The sweep across a product of two trains, which never holds the product's full bond.

The methods that serve ``cutoff`` are made of one sweep. At each bond it tests the product against
k vectors from the far side, and keeps a basis for what comes out:

* with random product vectors that is successive randomized compression, the "sketch"
  [Camaño 2025];
* with the previous sweep's bases it is the variational "fit".
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import accumulate, chain
from operator import mul

import numpy as np

from qttnet.kernels.linalg import backend
from qttnet.kernels.linalg.backend import Array, Cores
from qttnet.kernels.products.pairs import Pair
from qttnet.kernels.products.planner import SPARE_SAMPLES
from qttnet.support.memory import require_memory
from qttnet.support.progress import progress

_STORED_BYTES = 2**30
_SHORT_CHAIN = 40
MAX_FIT_SWEEPS = 8
ADVICE = "set max_bond, or truncate the operands or the result more"

Step = Callable[[Array], Array]


def _stride(pairs: list[Pair], width: int) -> int:
    """Every how many sites a sweep stores its environment. Refuses what cannot fit."""
    sizes = [width * math.prod(p.right_bonds) * p.like.itemsize for p in pairs if p.emits]
    # On a long chain the environments are most of the memory, and halving them costs little time.
    stride = 1 if len(sizes) <= _SHORT_CHAIN else 2
    if sum(sizes) > _STORED_BYTES:
        stride = math.isqrt(len(sizes))
    working = (stride + 3 * max(pair.dim for pair in pairs)) * max(sizes)
    require_memory(sum(sizes) // stride + working, f"this product at bond {width}", ADVICE)
    return stride


class _Trail:
    """The environments that a sweep had before each site, for the way back.

    Only every ``stride``-th is stored; the others are computed again from the steps between.
    A stride of 0 stores nothing, for a sweep that has no way back.
    """

    def __init__(self, stride: int) -> None:
        self.stride = stride
        self.marks: list[tuple[Array | None, list[Step]]] = []

    def mark(self, environment: Array) -> None:
        if self.stride:
            self.marks.append((None if len(self.marks) % self.stride else environment, []))

    def log(self, step: Step) -> None:
        if self.marks and self.stride > 1:
            self.marks[-1][1].append(step)

    def backwards(self) -> Iterator[Array]:
        while self.marks:
            first = (len(self.marks) - 1) // self.stride * self.stride
            stretch, self.marks = self.marks[first:], self.marks[:first]
            environments = [stretch[0][0]]
            for _, steps in stretch[:-1]:
                environment = environments[-1]
                for step in steps:
                    environment = backend.balance(step(environment))[0]
                environments.append(environment)
            del stretch
            while environments:
                yield environments.pop()


def cross_summed(pair: Pair, environment: Array) -> Array:
    """The environment behind a pair that emits nothing."""
    return pair.advance(environment)[:, 0]


def _reduce(block: Array, reducer: Array | list[int]) -> Array:
    """The next environment: chosen rows of T, or combinations of them."""
    rows = block.reshape(block.shape[0] * block.shape[1], -1)
    reduced = rows[reducer] if isinstance(reducer, list) else reducer @ rows
    return reduced.reshape(-1, *block.shape[2:])


def cross_reduced(pair: Pair, reducer: Array | list[int], environment: Array) -> Array:
    """The environment behind a pair: the rows, or the mixtures of rows, that ``reducer`` names."""
    return _reduce(pair.advance(environment), reducer)


def mirror(pairs: list[Pair]) -> list[Pair]:
    """The same product, read from the other end."""
    return [pair.mirrored() for pair in reversed(pairs)]


def start(pairs: list[Pair]) -> Array:
    """The environment before the first site."""
    return backend.eye(1, pairs[0].like)[None]


def _testing_step(
    pair: Pair, environment: Array, width: int, rng: np.random.Generator, rescale: bool
) -> Step:
    """The last sites keep all their values while those are few, and then go on at random."""
    count = len(environment) * pair.dim
    if count < width:
        return partial(cross_reduced, pair, list(range(count)))
    is_first = len(environment) < width
    vectors = rng.standard_normal((width, count if is_first else pair.dim))
    vectors /= np.linalg.norm(vectors, axis=1, keepdims=True)
    if rescale and not is_first:
        # Products of random numbers drift apart, and a column that is tiny tells nothing.
        sizes = np.array([backend.norm(row) for row in backend.contiguous(environment)])
        vectors /= np.where(sizes > 0, sizes, 1)[:, None]
    vectors = backend.cast(vectors, pair.like)
    if is_first:
        return partial(cross_reduced, pair, vectors)
    return partial(pair.advance_along, vectors=vectors)


def sketch(pairs: list[Pair], width: int, rng: np.random.Generator) -> Iterator[Array]:
    """For each site, all that lies right of it, contracted with random product vectors."""
    trail, environment = _Trail(_stride(pairs, width)), start(pairs)
    # The first sites together have so few values that `sweep` keeps them all, untested.
    value_counts = accumulate((pair.dim for pair in pairs if pair.emits), mul)
    untested = sum(count <= width for count in value_counts)
    remaining = sum(pair.emits for pair in pairs) - untested
    for pair in progress(mirror(pairs) if remaining else [], "sketching a product"):
        step: Step = partial(cross_summed, pair)
        if pair.emits:
            trail.mark(environment)
            if not (remaining := remaining - 1):
                break
            step = _testing_step(pair, environment, width, rng, rescale=remaining % 4 == 0)
        trail.log(step)
        environment = backend.balance(step(environment))[0]
    return chain([np.empty((width, 0, 0))] * untested, trail.backwards())


@dataclass
class Sweep:
    """2^exponent times ``cores``, which are bases up to the last.

    ``missed`` estimates the largest relative weight that a basis left out.
    """

    cores: Cores
    exponent: int
    trail: _Trail
    missed: float


def _missed_weight(rows: Array, tests: Array, samples: Array, triangle: Array) -> float:
    """How much of the last few samples the earlier ones fail to span, beyond rounding noise."""
    spare = slice(-SPARE_SAMPLES + 1, None)
    size = backend.norm(samples[:, spare])
    left_out = backend.norm(triangle[spare, spare])
    if left_out > 1e-14 * size and left_out < 1e-9 * backend.norm(rows) * backend.norm(
        tests[spare]
    ):
        rounding = 4 * backend.epsilon(rows) * backend.norm(abs(rows) @ abs(tests[spare]).T)
        left_out = max(left_out - rounding, 0.0)
    return (left_out / size) ** 2 if size else 0.0


def sweep(
    pairs: list[Pair],
    far_side: Iterator[Array],
    width: int,
    last: bool = False,
    give_up_at: float = math.inf,
) -> Sweep:
    """Stops short, with no use for its cores, once a basis has missed more than ``give_up_at``."""
    result = Sweep([], 0, _Trail(0 if last else _stride(pairs, width)), 0.0)
    environment, remaining = start(pairs), sum(pair.emits for pair in pairs)
    for pair in progress(pairs, "multiplying"):
        if pair.emits:
            result.trail.mark(environment)
        block = pair.advance(environment)
        bond, dim, a, b = block.shape
        if not pair.emits or remaining == 1:
            environment = block.reshape(-1, a, b)
            result.trail.log(partial(cross_summed, pair))
        else:
            rows = block.reshape(-1, a * b)
            tests = next(far_side)
            tests = tests.reshape(len(tests), math.prod(tests.shape[1:]))
            complete = min(bond * dim, a * b) <= len(tests)
            reducer: Array | list[int]
            if bond * dim <= min(len(tests), a * b):
                basis = backend.eye(bond * dim, rows)
                reducer = list(range(bond * dim))
            else:
                samples = rows if complete else rows @ tests.T
                basis, triangle = backend.qr(samples)
                reducer = backend.dagger(basis)
                # Fewer tests than asked for are all the values that the far side has.
                if not complete and len(tests) == width:
                    missed = _missed_weight(rows, tests, samples, triangle)
                    result.missed = max(result.missed, missed)
                    if missed > give_up_at:
                        return result
            result.cores.append(basis.reshape(bond, dim, -1))
            environment = _reduce(block, reducer)
            result.trail.log(partial(cross_reduced, pair, reducer))
        remaining -= pair.emits
        environment, exponent = backend.balance(environment)
        result.exponent += exponent
    last_dim = next(pair.dim for pair in reversed(pairs) if pair.emits)
    result.cores.append(environment.reshape(-1, last_dim, 1))
    return result


def wide_enough(
    pairs: list[Pair], widths: list[int], cutoff: float, rng: np.random.Generator, last: bool
) -> tuple[Sweep, int]:
    """The first sketched sweep that misses little beside ``cutoff``, and its width."""
    allowed = max(cutoff / 8, (8 * backend.epsilon(pairs[0].like)) ** 2)
    for width in widths:
        give_up_at = allowed if width < widths[-1] else math.inf
        result = sweep(pairs, sketch(pairs, width, rng), width, last, give_up_at)
        if result.missed <= allowed:
            break
    return result, width


def fitted(pairs: list[Pair], guess: Sweep, width: int) -> Sweep:
    """Sweep back and forth until the projection's norm stops growing."""
    directions, best = (mirror(pairs), pairs), guess
    for n in range(MAX_FIT_SWEEPS):
        previous, best = best, sweep(directions[n % 2], best.trail.backwards(), width)
        sizes = [
            math.ldexp(backend.norm(s.cores[-1]), s.exponent - best.exponent)
            for s in (previous, best)
        ]
        if n % 2 and sizes[1] - sizes[0] <= max(1e-3 * guess.missed, 1e-14) * sizes[1]:
            break
    return best
