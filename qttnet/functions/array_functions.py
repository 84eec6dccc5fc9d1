"""NumPy's functions that need no dense array: shapes, sums, means and the norm."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from qttnet.functions.algebra import algebra_of
from qttnet.kernels.linalg import backend
from qttnet.support.errors import QTTError, check_integer


def _names(f: Any, axis: Any) -> list[str]:
    """NumPy's ``axis``, in which names may stand for positions."""
    names = f.layout.names
    given = names if axis is None else axis if isinstance(axis, tuple | list) else [axis]
    return f._axis_names(
        (
            [
                x
                if isinstance(x, str)
                else names[check_integer("axis", x, -len(names), len(names) - 1)]
                for x in given
            ],
        )
    )


def _reduced(
    reduction: Callable[..., Any],
    a: Any,
    axis: Any = None,
    dtype: Any = None,
    out: Any = None,
    keepdims: bool = False,
    **others: Any,
) -> Any:
    if hasattr(out, "layout"):
        raise QTTError("out must be an array; assign the result to get a compressed function")
    if others.get("where", True) is not True:
        return NotImplemented
    names = _names(a, axis)
    f = a._times([1 / a.layout[x].size for x in names]) if reduction is np.mean else a
    f = f.sum(names)
    if dtype is None and out is None and not keepdims and not others:
        # NumPy's own positions give NumPy's result. Only that is dense, and never the operand.
        by_name = axis is not None and any(isinstance(x, str) for x in np.array(axis, object).flat)
        return np.asarray(f) if hasattr(f, "layout") and not by_name else f
    # These keywords describe an array, so NumPy gets the result to finish.
    positions = tuple(map(a.layout.names.index, names))
    values = np.expand_dims(np.asarray(f), positions)
    return reduction(values, positions, dtype, out, keepdims, **others)


def _size(a: Any, axis: Any = None) -> int:
    return int(np.prod([a.layout[name].size for name in _names(a, axis)], dtype=object))


def _norm(x: Any, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Any:
    plain = ord in (None, {1: 2, 2: "fro"}.get(len(x.layout.axes)))
    return algebra_of(x).norm(x) if plain and axis is None and not keepdims else NotImplemented


_COMPRESSED: dict[Any, Callable[..., Any]] = {
    np.shape: lambda a: a.layout.shape,
    np.ndim: lambda a: len(a.layout.axes),
    np.size: _size,
    np.iscomplexobj: lambda x: any(map(backend.is_complex, x._arrays())),
    np.isrealobj: lambda x: not np.iscomplexobj(x),
    np.sum: partial(_reduced, np.sum),
    np.mean: partial(_reduced, np.mean),
    np.linalg.norm: _norm,
}


def apply_array_function(function: Any, args: tuple, keywords: dict[str, Any]) -> Any:
    """Any other call goes on to NumPy, which reads ``.real`` and ``.imag`` or makes the array."""
    if function in _COMPRESSED:
        found = _COMPRESSED[function](*args, **keywords)
        if found is not NotImplemented:
            return found
        args = tuple(np.asarray(x) if hasattr(x, "layout") else x for x in args)
    return getattr(function, "__wrapped__", function)(*args, **keywords)
