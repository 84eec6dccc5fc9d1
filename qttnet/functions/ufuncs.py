"""NumPy's ufuncs on functions. Arithmetic keeps each point's digits, and the rest is sampled."""

from __future__ import annotations

import operator
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from qttnet.functions.algebra import algebra_of
from qttnet.functions.options import Options, sampling_truncation
from qttnet.support.errors import QTTError, check_number

_ARITHMETIC: dict[np.ufunc, Callable[..., Any]] = {
    np.add: operator.add,
    np.subtract: operator.sub,
    np.multiply: operator.mul,
    np.true_divide: operator.truediv,
    np.negative: operator.neg,
    np.positive: operator.pos,
    np.conjugate: lambda f: f.conj(),
    np.square: lambda f: f * f,
    np.reciprocal: lambda f: 1 / f,
}
# Higher powers have so wide a range that only their largest values are worth the bonds.
_LARGEST_EXACT_POWER = 16


def _whole_power(f: Any, exponent: int) -> Any:
    if exponent < 0:
        return 1 / _whole_power(f, -exponent)
    if exponent < 2:
        return +f if exponent else 0 * f + 1
    half = _whole_power(f, exponent // 2)
    return half * half * f if exponent % 2 else half * half


def _with_numbers(ufunc: np.ufunc, numbers: Sequence[Any], output: int, *values: Any) -> Any:
    """``numbers`` holds None in the place of each function."""
    remaining = iter(values)
    result = ufunc(*(next(remaining) if x is None else x for x in numbers))
    return result[output] if ufunc.nout > 1 else result


def apply_ufunc(ufunc: np.ufunc, method: str, inputs: Sequence[Any], keywords: dict) -> Any:
    if method != "__call__" or keywords or ufunc.signature:
        raise QTTError(
            f"np.{ufunc.__name__} acts on functions only point by point, and without keywords; "
            "see f.sum(), qt.max_abs, qt.matmul and qt.map, or make an array with f.to_array()"
        )
    numbers = [None if hasattr(x, "layout") else check_number("an operand", x) for x in inputs]
    operands = [x if number is None else number for x, number in zip(inputs, numbers)]
    if ufunc in _ARITHMETIC:
        return _ARITHMETIC[ufunc](*operands)
    exponent = numbers[-1] if ufunc in (np.power, np.float_power) else None
    if (
        isinstance(exponent, float)
        and exponent.is_integer()
        and abs(exponent) <= _LARGEST_EXACT_POWER
    ):
        return _whole_power(operands[0], int(exponent))
    functions = [x for x, number in zip(inputs, numbers) if number is None]
    options = Options(sampling_truncation(None, None, None))
    results = [
        algebra_of(*functions).map(partial(_with_numbers, ufunc, numbers, n), functions, options)
        for n in range(ufunc.nout)
    ]
    return tuple(results) if ufunc.nout > 1 else results[0]
