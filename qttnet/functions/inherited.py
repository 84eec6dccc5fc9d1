"""Keeping quimb's inherited methods from leaving an object with a wrong layout.

quimb keeps the class through methods such as ``isel`` or ``select``, whatever they do to the
sites. Here every such result is checked, and becomes the plain quimb object if it no longer fits.
quimb also pairs two networks site by site. Where that would pair different bits, a method that
returns a number gets its operand in the right order, and a free function is refused.

A free function has no hook by which an operand could object. So those that `_PAIRING` lists get a
check in front of them, which does nothing unless all their networks are ours.
"""

from __future__ import annotations

import inspect
import pkgutil
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partialmethod, update_wrapper, wraps
from itertools import pairwise
from types import FunctionType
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
_OPERATORS = (
    "__xor__",
    "__ixor__",
    "__rshift__",
    "__irshift__",
    "__iand__",
    "__ior__",
    "__matmul__",
)
# These compare two networks, and return a number.
_COMPARES = ("distance", "distance_normalized", "overlap", "__matmul__", "expec")
# What pairs its operands site by site, by module of quimb.tensor. The two functions
# tensor_network_apply_op_* do too, but end in a guarded method, which returns a plain object.
_PAIRING = {
    "tensor_core": "tensor_network_sum",
    "fitting": """tensor_network_distance tensor_network_fit_als tensor_network_fit_autodiff
        tensor_network_fit_tree""",
    "tnag.core": "tensor_network_ag_sum tensor_network_align",
    "tn1d.core": "expec_TN_1D superop_TN_1D",
    "tn1d.compress": """mps_gate_with_mpo_direct mps_gate_with_mpo_dm mps_gate_with_mpo_fit
        mps_gate_with_mpo_lazy mps_gate_with_mpo_zipup mps_gate_with_mpo_zipup_first
        tensor_network_1d_compress_fit tensor_network_1d_compress_fit_oversample
        tensor_network_1d_compress_srcmps tensor_network_1d_compress_srcmps_oversample
        tensor_network_1d_compress""",
    "tn1d.dmrg": "DMRG.__init__",
}

_calls = threading.local()


@contextmanager
def unguarded() -> Iterator[None]:
    before, _calls.inside = getattr(_calls, "inside", False), True
    try:
        yield
    finally:
        _calls.inside = before


class QuimbNetwork:
    """What trains, operators and trees do alike as quimb networks."""

    _plain_class: type
    tensors: Any

    def _fits_layout(self) -> bool:
        raise NotImplementedError

    def _layouts(self) -> list[Any]:
        raise NotImplementedError

    def _arranged_like(self, other: Any) -> Any:
        """The same object on the sites of another of its kind, or a `QTTError`."""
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


def _clash(first: Any, second: Any) -> bool:
    """Whether two layouts carry some bit on different sites. Other names are the user's affair."""
    if first is second:
        return False
    here, there = (
        {d: (n, k) for n, site in enumerate(x.sites) for k, d in enumerate(site)}
        for x in (first, second)
    )
    return any(there.get(digit, place) != place for digit, place in here.items())


def _clashes(networks: list[QuimbNetwork]) -> bool:
    sides = [network._layouts() for network in networks]
    if len({len(x) for x in sides}) == 1:
        return any(_clash(*pair) for x in sides[1:] for pair in zip(sides[0], x))
    return any(_clash(left[-1], right[0]) for left, right in pairwise(sides))


def _refusal(name: str) -> QTTError:
    return QTTError(
        f"quimb's {name} pairs its operands site by site, but theirs carry different bits; "
        "use b.relayout(a.layout), or qt's own function"
    )


def _refuse_clash(name: str, arguments: list[Any]) -> None:
    flat = [x for item in arguments for x in (item if isinstance(item, tuple | list) else [item])]
    networks = [x for x in flat if isinstance(x, qtn.TensorNetwork)]
    ours = [x for x in networks if isinstance(x, QuimbNetwork) and hasattr(x, "_layout")]
    if len(networks) == len(ours) > 1 and _clashes(ours):
        raise _refusal(name)


def _note_addition(whole: Any, part: Any) -> None:
    """A plain network remembers the bits on its indices, and refuses to pair different ones."""
    if getattr(_calls, "inside", False) or isinstance(whole, QuimbNetwork):
        return
    layouts, known = part._layouts(), vars(whole).setdefault("_site_layouts", {})
    ids = [part.site_ind_id] if len(layouts) == 1 else [part.upper_ind_id, part.lower_ind_id]
    for id_, layout in zip(ids, layouts):
        paired = len(whole.ind_map.get(id_.format(0), ())) > 1
        if paired and _clash(known.get(id_, layout), layout):
            raise _refusal("TensorNetwork")
        known[id_] = layout


def _lined_up(name: str, network: QuimbNetwork, args: tuple, kwargs: dict) -> tuple[tuple, dict]:
    others = [x for x in (*args, *kwargs.values()) if isinstance(x, QuimbNetwork)]
    if not _clashes([network, *others]):
        return args, kwargs
    if [type(x) for x in others] != [type(network)]:
        raise _refusal(name)
    moved = others[0]._arranged_like(network)
    return tuple(moved if x is others[0] else x for x in args), {
        k: moved if x is others[0] else x for k, x in kwargs.items()
    }


def _guarded(name: str, method: Callable[..., Any]) -> Callable[..., Any]:
    moves_bits = name.rstrip("_") in _MOVES_BITS
    transposes = name.rstrip("_") == "partial_transpose"

    @wraps(method)
    def guarded(self: Any, *args: Any, **kwargs: Any) -> Any:
        # Within one of its own methods, quimb may pass through states that do not fit.
        if getattr(_calls, "inside", False):
            return method(self, *args, **kwargs)
        if name in _COMPARES:
            args, kwargs = _lined_up(name, self, args, kwargs)
        with unguarded():
            result = method(self, *args, **kwargs)
        if name != "copy":
            others = [x for x in (*args, *kwargs.values()) if isinstance(x, QuimbNetwork)]
            moved = moves_bits or not kwargs.get("swap_back", True)
            _demote_misfits(result, [self, *others] if others or transposes else [], moved)
        return result

    return guarded


def guard_inherited(cls: Class) -> Class:
    """Class decorator for a subclass of `QuimbNetwork` and of its ``_plain_class``."""
    plain = cls._plain_class  # type: ignore[attr-defined]
    for name in dir(plain):
        found = inspect.getattr_static(plain, name)
        private = name.startswith("_") and name not in _OPERATORS
        if private or inspect.getattr_static(cls, name) is not found:
            continue
        if isinstance(found, classmethod) and name not in _QUIMB_CONSTRUCTS_WITH:
            setattr(cls, name, staticmethod(getattr(plain, name)))
        elif inspect.isfunction(found) or isinstance(found, partialmethod):
            setattr(cls, name, _guarded(name, getattr(plain, name)))
    return cls


def _forward(*args: Any, _checked: Callable[..., Any], **kwargs: Any) -> Any:
    return _checked(*args, **kwargs)


def _check_operands_of(function: FunctionType) -> None:
    """In place, because a program may have imported the function by name before it imported us."""
    original = FunctionType(function.__code__, function.__globals__, None, function.__defaults__)
    original.__kwdefaults__ = function.__kwdefaults__
    update_wrapper(original, function)
    del original.__wrapped__  # type: ignore[attr-defined]
    signature = inspect.signature(original)

    def checked(*args: Any, **kwargs: Any) -> Any:
        if not getattr(_calls, "inside", False):
            # Neighbours are paired, so keywords must stand in the order of the signature.
            named = [kwargs[name] for name in signature.parameters if name in kwargs]
            _refuse_clash(function.__qualname__, [*args, *named])
        return original(*args, **kwargs)

    function.__code__, function.__defaults__ = _forward.__code__, None
    function.__kwdefaults__ = {"_checked": checked}
    function.__wrapped__ = original  # type: ignore[attr-defined]


def _guard_quimb() -> None:
    for module, names in _PAIRING.items():
        for name in names.split():
            # A quimb that has moved a function must still import. A test finds the gap.
            with suppress(ImportError, AttributeError, ValueError):
                _check_operands_of(pkgutil.resolve_name(f"quimb.tensor.{module}:{name}"))
    add = qtn.TensorNetwork.add_tensor_network

    @wraps(add)
    def add_tensor_network(self: Any, tn: Any, *args: Any, **kwargs: Any) -> None:
        add(self, tn, *args, **kwargs)
        if isinstance(tn, QuimbNetwork):
            _note_addition(self, tn)

    qtn.TensorNetwork.add_tensor_network = add_tensor_network


_guard_quimb()
