"""Cross approximation of a product that sums over nothing, at a cost cubic in the bond.

At a single point, such a product's environment is one vector of each operand, not a matrix.
So a sweep that only ever looks at points never pays for the product of the two bonds
[Ritter 2026].
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from qttnet.kernels import cores as exact
from qttnet.kernels.linalg import backend
from qttnet.kernels.linalg.backend import Array, Cores
from qttnet.kernels.products.pairs import Pair
from qttnet.kernels.products.planner import SPARE_SAMPLES
from qttnet.kernels.products.sketch import ADVICE, mirror
from qttnet.support.memory import require_memory
from qttnet.support.progress import progress

_EVENNESS = 0.1

# For each operand, one row per point on one side of a bond.
Points = tuple[Array, Array]
# Takes a tall matrix to an interpolating basis, or None if only its rows are wanted.
Chooser = Callable[[Array], tuple[Array, list[int]]]


def is_pointwise(pairs: list[Pair]) -> bool:
    """Whether the product sums over no digit."""
    return all(pair.emits and pair.probe is None and pair.like.shape[3] == 1 for pair in pairs)


def _advance(vectors: Array, operand: Array | None) -> Array:
    """As [point, p, own digits, bond]."""
    if operand is None:
        return vectors[:, None, None]
    return exact.times_left(vectors, operand[:, :, :, 0])


def _sweep(
    pairs: list[Pair], far_side: list[Points], choose: Chooser
) -> tuple[Cores, list[Points]]:
    """The train that interpolates on ``far_side``, and the points chosen for the way back."""
    one = backend.eye(1, pairs[0].like)
    cores, chosen, exponent = [], [(one, one)], 0
    for n, pair in enumerate(progress(pairs, "multiplying")):
        a, b = map(_advance, chosen[-1], (pair.a, pair.b))
        (bond, p, i, _), j = a.shape, b.shape[2]
        a, b = (x.reshape(-1, x.shape[3]) for x in (a, b))
        a_far, b_far = far_side[n]
        if n + 1 < len(pairs) and bond * pair.dim <= len(a_far):
            basis, rows = backend.eye(bond * pair.dim, one), list(range(bond * pair.dim))
        else:
            samples = (a @ a_far.T).reshape(bond, p, i, 1, -1)
            samples = samples * (b @ b_far.T).reshape(bond, p, 1, j, -1)
            if n + 1 == len(pairs):
                cores.append(samples.reshape(bond, -1, 1))
                break
            basis, rows = choose(samples.reshape(bond * pair.dim, -1))
        cores += [] if basis is None else [basis.reshape(bond, pair.dim, -1)]
        a, a_exponent = backend.balance(a[[row // j for row in rows]])
        b, b_exponent = backend.balance(b[[row // (i * j) * j + row % j for row in rows]])
        chosen.append((a, b))
        exponent += a_exponent + b_exponent
    return exact.with_exponent(cores, exponent, -1), chosen[::-1]


def _first_points(
    pairs: list[Pair], width: int, rng: np.random.Generator, choose: Chooser
) -> list[Points]:
    """From a sweep against random vectors, which see every feature of the near side."""
    like, far_side = pairs[0].like, []
    entries = sum(width * (3 * pair.dim * width + 2 * sum(pair.right_bonds)) for pair in pairs)
    require_memory(entries * like.itemsize, f"this product at bond {width}", ADVICE)
    for a, b in (pair.right_bonds for pair in pairs):
        if a * b <= width:
            parts = np.repeat(np.eye(a), b, axis=0), np.tile(np.eye(b), (a, 1))
        else:
            parts = rng.standard_normal((width, a)), rng.standard_normal((width, b))
        far_side.append((backend.cast(parts[0], like), backend.cast(parts[1], like)))
    return _sweep(pairs, far_side, choose)[1]


def quick_cross(pairs: list[Pair], width: int, rng: np.random.Generator) -> Cores:
    """A rougher cross, with its values in the last core, for a caller that checks it."""
    unresolved = 0.0

    def first_pivots(samples: Array) -> tuple[None, list[int]]:
        """No bond needs to be much more accurate than the worst one so far."""
        nonlocal unresolved
        packed, order = backend.lu(samples)
        tails = np.maximum.accumulate(abs(packed.diagonal())[::-1])[::-1]
        if len(tails) == width and tails[0]:
            unresolved = max(unresolved, tails[-1] / tails[0])
        needed = int((tails > _EVENNESS * unresolved * tails[0]).sum())
        return None, order[: min(needed + SPARE_SAMPLES, len(tails))]

    return _sweep(pairs, _first_points(mirror(pairs), width, rng, first_pivots), backend.lu_basis)[
        0
    ]
