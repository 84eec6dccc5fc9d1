"""Integer coordinates that do not overflow in a user's formula.

On 40 bits, ``r**2`` wraps around in int64 without a word. These arrays stay int64 while their
values fit, so they still index tables, and turn into floats where they would not.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from qttnet.support.errors import QTTError

_GROWING = {np.add, np.subtract, np.multiply, np.square, np.power, np.left_shift}
# These need the low digits of a number that has outgrown int64.
_ON_DIGITS = {
    *(np.remainder, np.fmod, np.floor_divide, np.right_shift),
    *(np.bitwise_and, np.bitwise_or, np.bitwise_xor, np.equal, np.not_equal),
}
_LIMIT = 2.0**63 - 2.0**11


def intact(x: Any) -> Any:
    if getattr(x, "_overflowed", False):
        raise QTTError(
            "fn writes integers into an array that cannot hold them; assign the result to a name, "
            "as in r = r * r, or convert with r.astype(float) first"
        )
    return x


def _plain(x: Any) -> Any:
    if isinstance(x, list | tuple):
        return type(x)(map(_plain, x)) if type(x) in (list, tuple) else x
    return intact(x).view(np.ndarray) if isinstance(x, Integers) else x


def _is_whole(x: Any) -> bool:
    if isinstance(x, Integers) and x._recipe is not None:
        return True
    return isinstance(x, int) or getattr(getattr(x, "dtype", None), "kind", "") in ("i", "b")


def _exact(x: Any) -> Any:
    """Python's integers, which are slow but unbounded."""
    if isinstance(x, Integers) and x._recipe is not None:
        return x._recipe[0](*map(_exact, x._recipe[1]))
    return np.asarray(x).astype(object)


def _wrapped(result: Any) -> Any:
    if isinstance(result, tuple):
        return tuple(map(_wrapped, result)) if type(result) is tuple else result
    return (
        result.view(Integers) if type(result) is np.ndarray and result.dtype == np.int64 else result
    )


def _outgrown(values: np.ndarray, ufunc: np.ufunc, inputs: tuple) -> Any:
    result = np.asarray(values).view(Integers)
    result._recipe = ufunc, tuple(map(_snapshot, inputs))
    return result


def _snapshot(x: Any) -> Any:
    """Safe from what is later written into x."""
    if not getattr(x, "_recipe", None):
        return np.copy(x)
    view = x.view()
    view._recipe = x._recipe
    return view


def _written(result: Any, target: Any) -> Any:
    """If the result does not fit, `r *= r` still works: Python binds r to what is returned."""
    if target is None:
        return result
    if result.dtype.kind == "f" and target.dtype.kind != "f":
        target._overflowed = True
        return result
    if target._recipe and not getattr(result, "_recipe", None):
        # The number is small again, and `r %= 7` should give integers.
        target.view(np.ndarray)[...], target._recipe = result, None
        return result
    target.view(np.ndarray)[...] = result
    target._recipe = getattr(result, "_recipe", None)
    return target


def _on_whole_numbers(ufunc: np.ufunc, inputs: tuple) -> Any:
    outgrown = any(
        getattr(x, "_recipe", None) or (isinstance(x, int) and abs(x) > _LIMIT) for x in inputs
    )
    if ufunc in _GROWING:
        a, *b = (np.asarray(x, float) for x in inputs)
        values = a * 2.0 ** b[0] if ufunc is np.left_shift else ufunc(a, *b)
        if ufunc is np.power and (b[0] < 0).any():
            return values
        if not (abs(values) < _LIMIT).all():
            return _outgrown(values, ufunc, inputs)
    if not outgrown:
        return _wrapped(ufunc(*map(_plain, inputs)))
    values = np.asarray(ufunc(*map(_exact, inputs)))
    if values.dtype == bool:
        return values
    if (abs(values) < _LIMIT).all():
        return _wrapped(values.astype(np.int64))
    return _outgrown(values.astype(float), ufunc, inputs)


class Integers(np.ndarray):
    """int64 values, or floats with the ``_recipe`` from which the exact ones follow."""

    _recipe: tuple | None = None
    _overflowed = False

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        guarded = ufunc in _GROWING or ufunc in _ON_DIGITS
        target, *_ = options.get("out", (None,))
        ours = not options or (len(options) == 1 and isinstance(target, Integers))
        if method == "__call__" and guarded and ours and all(map(_is_whole, map(intact, inputs))):
            return _written(_on_whole_numbers(ufunc, inputs), target)
        if isinstance(target, Integers):
            target._recipe = None
        options = {key: _plain(value) for key, value in options.items()}
        return _wrapped(getattr(ufunc, method)(*map(_plain, inputs), **options))

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        return _wrapped(function(*_plain(args), **{k: _plain(v) for k, v in options.items()}))
