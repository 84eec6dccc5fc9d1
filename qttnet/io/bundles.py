"""Classes of higher layers that are saved as a group of trains and numbers."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from importlib import import_module
from typing import Any

import h5py
import numpy as np

from qttnet.io import hdf5
from qttnet.support.errors import QTTError, check_real
from qttnet.trains.qtt import QTT

FORMAT = 4
_OTHER_TYPES = ("MPS", "MPO", "ITensor", "PatchedQTT", "QTTree")


@dataclass(frozen=True)
class Bundle:
    """The names are both attributes of an instance and keywords of ``cls``."""

    cls: type
    trains: tuple[str, ...]
    numbers: Mapping[str, type]

    def trains_of(self, f: Any) -> dict[str, QTT]:
        return {name: getattr(f, name) for name in self.trains}

    def numbers_of(self, f: Any) -> dict[str, Any]:
        for name in self.numbers:
            if not isinstance(number := getattr(f, name), bool | np.bool_):
                check_real(f"f.{name}", number)
        return {name: kind(getattr(f, name)) for name, kind in self.numbers.items()}

    def write(self, file: h5py.Group, name: str, f: Any, write: Callable[..., Any]) -> h5py.Group:
        group = hdf5.typed_group(file, name, self.cls.__name__)
        group.attrs["qttnet_format"] = np.int64(FORMAT)
        for key, number in self.numbers_of(f).items():
            group.attrs[key] = np.float64(number) if isinstance(number, float) else np.int64(number)
        for key, train in self.trains_of(f).items():
            write(group, key, train)
        return group

    def read(self, group: h5py.Group, read: Callable[[h5py.Group], Any]) -> Any:
        fields = {}
        for name in self.trains:
            part = hdf5.member(group, name, h5py.Group)
            if hdf5.attribute(part, "type") != "MPS":
                raise hdf5.fault(part, "must be a train")
            fields[name] = read(part)
        try:
            for name, kind in self.numbers.items():
                check_real(f"its attribute {name}", number := hdf5.attribute(group, name))
                if kind(number) != number:
                    raise QTTError(f"its attribute {name}={number:g} is no {kind.__name__}")
                fields[name] = kind(number)
            return self.cls(**fields)
        except QTTError as error:
            raise hdf5.fault(group, str(error)) from None


_BUNDLES: dict[str, Bundle] = {}


def register_storable(cls: type, trains: Sequence[str], numbers: Mapping[str, type]) -> None:
    """Let `save` and `load` take a class that is made of trains and numbers.

    ``trains`` and ``numbers`` name its attributes, which ``cls`` must also take as keywords. Each
    number has its type: bool, int or float. Files know the class by its name.
    """
    if isinstance(trains, str) or not trains or not set(numbers.values()) <= {bool, int, float}:
        raise QTTError(
            "trains must be a list of names, and numbers map names to bool, int or float"
        )
    if taken := {"type", "version", "qttnet_format"} & set(numbers):
        raise QTTError(f"numbers has {taken.pop()!r}, which files use for themselves")
    if cls.__name__ in _OTHER_TYPES:
        raise QTTError(f"the name {cls.__name__} is taken by another kind of group")
    earlier = _BUNDLES.get(cls.__name__)
    if earlier and earlier.cls.__module__ != cls.__module__:
        raise QTTError(f"the name {cls.__name__} is taken by a class of {earlier.cls.__module__}")
    _BUNDLES[cls.__name__] = Bundle(cls, tuple(trains), dict(numbers))


def bundle_of(f: Any) -> Bundle | None:
    found = (_BUNDLES.get(cls.__name__) for cls in type(f).__mro__)
    return next((x for x in found if x and isinstance(f, x.cls)), None)


def stored_bundle(group: h5py.Group) -> Bundle:
    if (kind := hdf5.attribute(group, "type")) not in _BUNDLES:
        # The package's own classes register on import, which is put off until it is needed.
        import_module("qttnet.physics")
    if kind not in _BUNDLES:
        raise hdf5.fault(
            group,
            f"has the unknown type {kind!r}; import the module that registers it, "
            "or load its trains by their names",
        )
    return _BUNDLES[kind]
