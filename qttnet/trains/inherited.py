"""Keeping quimb's inherited methods from leaving an object with a wrong layout.

quimb keeps the class through methods such as ``isel`` or ``select``, whatever they do to the
sites. Here every such result is checked, and becomes the plain quimb object if it no longer fits.
"""

from __future__ import annotations

import inspect
import threading
from collections.abc import Callable
from functools import partialmethod, wraps
from typing import Any, TypeVar

import autoray as ar
import numpy as np
import quimb.tensor as qtn

from qttnet.kernels.linalg import backend
from qttnet.kernels.linalg.backend import Array
from qttnet.support.errors import QTTError, check_choice

Class = TypeVar("Class", bound=type)

# These leave a well-formed chain, but move data to sites that stand for other bits.
_MOVES_BITS = ("flip", "swap_site_to", "swap_sites_with_compress", "as_cyclic")
_QUIMB_CONSTRUCTS_WITH = ("new", "from_TN")
_OPERATORS = ("__xor__", "__ixor__", "__rshift__", "__irshift__", "__iand__", "__ior__")

_calls = threading.local()


class QuimbNetwork:
    """What trains, operators and trees do alike as quimb networks."""

    _plain_class: type
    tensors: Any
    exponent: float

    def _fits_layout(self) -> bool:
        raise NotImplementedError

    def _layouts(self) -> list[Any]:
        raise NotImplementedError

    def _arrays(self) -> list[Array]:
        return [tensor.data for tensor in self.tensors]

    def _scale_in_place(self, factor: Any) -> None:
        tensor = self.tensors[0]
        tensor.modify(data=tensor.data * factor)

    def multiply(self, x: Any, inplace: bool = False, spread_over: Any = 8) -> Any:
        """quimb's multiplication by a number, made safe for zero."""
        network: Any = self if inplace else self.copy()  # type: ignore[attr-defined]
        if x == 0:
            network._scale_in_place(x)
            return network
        return qtn.TensorNetwork.multiply(network, x, inplace=True, spread_over=spread_over)

    def multiply_(self, x: Any, spread_over: Any = 8) -> Any:
        return self.multiply(x, inplace=True, spread_over=spread_over)

    def max_bond(self) -> int:
        """The largest bond; 1 on a single site."""
        return qtn.TensorNetwork.max_bond(self) or 1

    def to_backend(self, library: str, *, dtype: str | None = None, device: Any = None) -> Any:
        """A copy whose arrays are of ``library``, "numpy" or "torch"."""
        check_choice("library", library, ("numpy", "torch"))

        def converted(array: Array) -> Array:
            array = np.array(backend.to_numpy(array), dtype=dtype, order="C")
            if library == "numpy":
                return array
            try:
                return ar.do("asarray", array, device=device, like=library)
            except ImportError:
                raise QTTError("torch is not installed; pip install 'qttnet[torch]'") from None

        network = self.copy()  # type: ignore[attr-defined]
        network.apply_to_arrays(converted)
        return network


def _demote_misfits(result: Any, operands: list[Any], moves_bits: bool) -> None:
    for network in result if isinstance(result, tuple | list) else (result,):
        if isinstance(network, QuimbNetwork):
            layouts = [x for o in operands if isinstance(o, QuimbNetwork) for x in o._layouts()]
            mixed = any(layout != layouts[0] for layout in layouts)
            if moves_bits or mixed or not network._fits_layout():
                network.__class__ = network._plain_class


def _guarded(name: str, method: Callable[..., Any]) -> Callable[..., Any]:
    moves_bits = name.rstrip("_") in _MOVES_BITS
    transposes = name.rstrip("_") == "partial_transpose"

    @wraps(method)
    def guarded(self: Any, *args: Any, **kwargs: Any) -> Any:
        # Within one of its own methods, quimb may pass through states that do not fit.
        if getattr(_calls, "inside", False):
            return method(self, *args, **kwargs)
        _calls.inside = True
        try:
            result = method(self, *args, **kwargs)
        finally:
            _calls.inside = False
        others = [x for x in (*args, *kwargs.values()) if isinstance(x, QuimbNetwork)]
        _demote_misfits(result, [self, *others] if others or transposes else [], moves_bits)
        return result

    return guarded


def guard_inherited(cls: Class) -> Class:
    """Class decorator for a subclass of `QuimbNetwork` and of its ``_plain_class``."""
    plain = cls._plain_class  # type: ignore[attr-defined]
    for name in dir(plain):
        found = inspect.getattr_static(plain, name)
        private = name.startswith("_") and name not in _OPERATORS
        if private or name == "copy" or inspect.getattr_static(cls, name) is not found:
            continue
        if isinstance(found, classmethod) and name not in _QUIMB_CONSTRUCTS_WITH:
            setattr(cls, name, staticmethod(getattr(plain, name)))
        elif inspect.isfunction(found) or isinstance(found, partialmethod):
            setattr(cls, name, _guarded(name, getattr(plain, name)))
    return cls
