"""The digits of an axis of any size: one for each prime factor."""

from __future__ import annotations

from collections import Counter
from functools import lru_cache
from itertools import product

from qttnet.support.errors import QTTError, check_integer

MAX_BITS = 62
_LARGEST_DIGIT = 2**20


def good_sizes(size: int) -> str:
    """Advice that names the nearest sizes without a prime factor above 5."""
    odd = (3**a * 5**b for a, b in product(range(40), range(27)))
    below = [x << ((size // x).bit_length() - 1) for x in odd if x <= size]
    above = min(x if x == size else 2 * x for x in below)
    return f"the nearest sizes made of 2, 3 and 5 are {max(below)} and {above}"


@lru_cache(maxsize=1024)
def radices_of(size: int) -> tuple[int, ...]:
    """Most significant first, and as nearly a palindrome as can be.

    A Fourier transform reverses the digits, so only those in the middle have to be regrouped.
    """
    factors, rest, prime = Counter[int](), size, 2
    while prime * prime <= rest and prime <= _LARGEST_DIGIT:
        if rest % prime:
            prime += 1
        else:
            factors[prime], rest = factors[prime] + 1, rest // prime
    if rest > _LARGEST_DIGIT:
        raise QTTError(f"size={size} has a prime factor above 2^20; {good_sizes(size)}")
    factors[rest] += rest > 1 or size == 1
    outer = [p for p, count in sorted(factors.items()) for _ in range(count // 2)]
    return (*outer, *(p for p, count in sorted(factors.items()) if count % 2), *outer[::-1])


def checked_size(bits: int | None, size: int | None) -> int:
    if (bits is None) == (size is None):
        raise QTTError(f"give an axis either bits or size, not bits={bits!r} and size={size!r}")
    if size is None:
        return 2 ** check_integer("bits", bits, 1, MAX_BITS)
    radices_of(size := check_integer("size", size, 1, 2**MAX_BITS))
    return size
