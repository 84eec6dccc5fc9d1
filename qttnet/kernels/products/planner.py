"""Which algorithm computes a product: a pure function of its sizes, the accuracy and ``method``.

The names are those of `algorithms.ALGORITHMS`.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate
from operator import mul

from qttnet.kernels.linalg.truncation import LargestError, Pointwise, Truncation, TwoNorm

METHODS = ("auto", "exact", "fit", "sketch")

# Samples beyond the rank, from which a sketch tells what it has missed.
SPARE_SAMPLES = 5
# So many samples per kept direction bring a sketch within a quarter of the best error.
OVERSAMPLING = 1.35
# A result that needs this share of a sketch's width may have features that the sketch missed.
FILLED_SKETCH = 0.7

# Up to this product bond, the compiled exact product is the fastest way under a 2-norm.
COMPILED_BOND = 64
# It leads up to here where most bonds are far below the largest, and in a Fourier transform.
COMPILED_PEAK = 160
# Unless a cap keeps the sketch this many times narrower than the typical product bond.
COMPILED_PER_SAMPLE = 2.5
# Up to here Python's overhead rules, and the exact product makes the fewest calls.
SMALL_BOND = 48
# The same under ``tol``, where the rival is a cross, which makes more calls than a sketch.
SMALL_BOND_UNDER_TOL = 96
# A sketch is as wide at every bond, so the exact product wins up to here if few bonds are large.
LARGEST_PEAK = 280
# A sum with a factor of at most this bond, such as a shift, widens the other one only a little.
NARROW_FACTOR = 4
# From this product bond on, a cross at D³ repays the check of its error.
QUICK_CROSS_BOND = 1600
# Rounding errors grow in that cross, so the result must be allowed to lose at least this.
QUICK_CROSS_CUTOFF = 1e-20
# From so many operations on, single precision repays the measurement of its noise.
SINGLE_PRECISION_WORK = 1e10
# From this cutoff on, a product loses enough for single precision even if no cap binds.
SINGLE_PRECISION_CUTOFF = 1e-9
# A tree is formed whole up to so many numbers in a node. The limit is lower where digits are
# summed, since the rank then falls far, and higher by default, where the rival is dearest.
POINTWISE_NODE, SUMMED_NODE, SUMMED_NODE_BY_DEFAULT = 2**17, 2**14, 2**20
# A cross that fails its check gives way to the whole product, if that is no larger than this.
LARGEST_WHOLE_BOND, LARGEST_WHOLE_NODE = 1000, 2**24


@dataclass(frozen=True)
class Sizes:
    """All that the choice may depend on."""

    # At each node, the two operands' bonds to the next one, and the size of the product's site.
    bonds: Sequence[tuple[int, int]]
    dims: Sequence[int]
    # On a tree, the numbers in the largest node of the whole product. None on a chain.
    largest_node: int | None = None
    # Whether nothing is summed, and whether both operands have a core on every site.
    pointwise: bool = False
    same_sites: bool = True
    # Whether one factor has bond 1 and no zero, which leaves the other's bonds right.
    only_rescales: bool = False
    has_addends: bool = False
    numpy: bool = True
    itemsize: int = 8
    tracks_gradient: bool = False

    @cached_property
    def operand_bonds(self) -> list[int]:
        """The largest bond of the narrower operand, and of the wider."""
        return sorted(map(max, zip(*self.bonds)))

    @cached_property
    def product_bond(self) -> int:
        """The largest bond before any rounding."""
        return max(a * b for a, b in self.bonds)

    @cached_property
    def typical_bond(self) -> float:
        """The root mean square of the bonds before any rounding."""
        return math.sqrt(sum((a * b) ** 2 for a, b in self.bonds) / len(self.bonds))

    @cached_property
    def full_bond(self) -> int:
        """A bond that holds the product of two chains exactly."""
        left = list(accumulate(self.dims, mul))
        return max(min(a * b, n, left[-1] // n) for (a, b), n in zip(self.bonds, left))


def trial_widths(sizes: Sizes, accuracy: Truncation, oversampling: float) -> list[int]:
    """The numbers of samples to try in turn on a chain. The last one is as good as is needed."""
    last = sizes.full_bond + SPARE_SAMPLES
    if accuracy.max_bond is not None:
        last = min(last, int(oversampling * accuracy.max_bond) + 2 * SPARE_SAMPLES)
    width, widths = int(1.5 * sizes.operand_bonds[1]) + 2 * SPARE_SAMPLES, []
    while 1.3 * width < last:
        widths.append(width)
        width *= 2
    return [*widths, last]


def single_precision_widths(sizes: Sizes, accuracy: TwoNorm) -> list[int]:
    """`trial_widths`, or none if the result would lose too little for single precision."""
    widths = trial_widths(sizes, accuracy, OVERSAMPLING)
    if accuracy.max_bond is not None and accuracy.max_bond**2 <= 4 * sizes.product_bond:
        return widths[-1:]
    return widths if accuracy.cutoff >= SINGLE_PRECISION_CUTOFF else []


def wider_sketch(width: int, found: int, known: int, most: int) -> int:
    """The width with which to look again for the features of a summed product, or 0.

    Sums put features where neither operand has one, and a sketch finds no more of them than its
    width. The cross has ``found`` this bond, of which addends and guesses explain ``known``.
    ``most`` is the cap, or the bond of the whole product.
    """
    filled = found - known > FILLED_SKETCH * width
    return min(2 * found, most) if filled and max(width, found) < most else 0


def may_form_whole(sizes: Sizes) -> bool:
    """Whether the whole product is to replace a cross that has failed its check."""
    if sizes.largest_node is None:
        return sizes.product_bond <= LARGEST_WHOLE_BOND
    return sizes.pointwise or sizes.largest_node <= LARGEST_WHOLE_NODE


def _is_small_tree(sizes: Sizes, node: int, accuracy: Truncation) -> bool:
    by_default = isinstance(accuracy, Pointwise)
    if sizes.pointwise:
        return sizes.operand_bonds[0] == 1 or (not by_default and node <= POINTWISE_NODE)
    return node <= (SUMMED_NODE_BY_DEFAULT if by_default else SUMMED_NODE)


def _is_small(sizes: Sizes, accuracy: Truncation) -> bool:
    """Whether it is cheaper to form the whole product and round it."""
    if sizes.largest_node is not None:
        return _is_small_tree(sizes, sizes.largest_node, accuracy)
    bond, narrow = sizes.product_bond, sizes.operand_bonds[0]
    if isinstance(accuracy, Pointwise):
        # Formed first, a pointwise product would multiply its operands' rounding errors.
        cheap = narrow <= NARROW_FACTOR or bond <= SMALL_BOND
        return narrow == 1 or (cheap and not sizes.pointwise)
    if isinstance(accuracy, LargestError):
        return bond <= max(SMALL_BOND_UNDER_TOL, 1.5 * trial_widths(sizes, accuracy, 1.5)[0])
    width = trial_widths(sizes, accuracy, 1.5)[0]
    narrow_cap = accuracy.max_bond and sizes.typical_bond > COMPILED_PER_SAMPLE * width
    if sizes.numpy and not sizes.has_addends:
        peaked = accuracy.transformed or sizes.typical_bond <= bond / 2
        if bond <= (COMPILED_PEAK if peaked else COMPILED_BOND) and not narrow_cap:
            return True
    few_are_large = bond <= LARGEST_PEAK and sizes.typical_bond <= 0.95 * width
    return few_are_large or bond <= max(SMALL_BOND, 1.5 * width)


def _shortcuts(sizes: Sizes, accuracy: TwoNorm, method: str) -> list[str]:
    if method == "fit" or sizes.largest_node is not None or not sizes.numpy:
        return []
    names = []
    cap_binds = (accuracy.max_bond or math.inf) <= 1.5 * sizes.operand_bonds[1]
    if (
        method == "auto"
        and sizes.pointwise
        and sizes.same_sites
        and sizes.product_bond >= QUICK_CROSS_BOND
        and (cap_binds or accuracy.cutoff >= QUICK_CROSS_CUTOFF)
    ):
        names.append("quick_cross")
    for width in single_precision_widths(sizes, accuracy)[:1]:
        work = sum(width * a * b * (max(a, b) + width) for a, b in sizes.bonds)
        if sizes.itemsize**2 // 8 * work >= SINGLE_PRECISION_WORK:
            names.append("single_sketch")
    return names


def plan(sizes: Sizes, accuracy: Truncation, method: str = "auto") -> tuple[str, ...]:
    """The algorithm, last, after any shortcuts that measure their own error and may decline."""
    # A factorization that truncates nothing has no stable derivative.
    if method == "unrounded" or (sizes.tracks_gradient and accuracy.is_lossless):
        return ("unrounded",)
    by_default = isinstance(accuracy, Pointwise)
    if method in ("auto", "exact"):
        if by_default and sizes.only_rescales and not sizes.has_addends:
            return ("unrounded",)
        if method == "exact" or _is_small(sizes, accuracy):
            return ("exact",)
    if isinstance(accuracy, TwoNorm):
        return (*_shortcuts(sizes, accuracy, method), "fit" if method == "fit" else "sketch")
    # A projection knows only the 2-norm, so a cross must finish its work.
    return ("cross" if method == "auto" else f"{method}_then_cross",)
