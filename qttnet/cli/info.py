"""``qttnet info``: what a file holds."""

from __future__ import annotations

from argparse import Namespace
from typing import Any

from qttnet.io import hdf5
from qttnet.io.bundles import bundle_of
from qttnet.io.storage import is_stored_object, read_object
from qttnet.support.errors import QTTError


def summary(f: Any) -> dict[str, Any]:
    if bundle := bundle_of(f):
        trains = {name: summary(x) for name, x in bundle.trains_of(f).items()}
        return {"type": type(f).__name__, **bundle.numbers_of(f), **trains}
    report = {
        "type": type(f).__name__,
        "axes": [repr(axis) for axis in f.layout.axes],
        "layout": repr(f.layout),
        "dtype": str(f._arrays()[0].dtype),
        **({"patches": len(f.patches)} if hasattr(f, "patches") else {"bonds": f.bond_sizes()}),
        "max_bond": f.max_bond(),
    }
    return report | (
        {"compression_rate": f.compression_rate} if hasattr(f, "compression_rate") else {}
    )


def run(arguments: Namespace) -> dict[str, Any]:
    """The summary of the one object, or one for each name."""
    with hdf5.reading(arguments.file) as file:
        names = [arguments.name] if arguments.name else hdf5.objects(file, is_stored_object)
        if not names:
            raise QTTError("holds no saved train or operator; 'qttnet compress' makes one")
        reports = {name: summary(read_object(hdf5.member(file, name))) for name in names}
    return {"name": names[0], **reports[names[0]]} if len(names) == 1 else reports
