"""``qttnet expand``: a saved function or operator as a dense array."""

from __future__ import annotations

from argparse import Namespace
from typing import Any

import numpy as np

from qttnet.cli.output import SOURCE_SHAPE, check_output
from qttnet.io import hdf5
from qttnet.io.bundles import bundle_of
from qttnet.io.storage import is_stored_object, only_name, read_object
from qttnet.support.atomic import replacing
from qttnet.trains.operator import QTTOperator


def run(arguments: Namespace) -> dict[str, Any]:
    check_output(arguments)
    with hdf5.reading(arguments.file) as file:
        name = arguments.name or only_name(
            hdf5.objects(file, is_stored_object), "saved trains or operators", "--name"
        )
        f = read_object(group := hdf5.member(file, name))
        if bundle := bundle_of(f):
            only_name([f"{name}/{x}" for x in bundle.trains], "trains", "--name")
            (f,) = bundle.trains_of(f).values()
        array = f.to_matrix() if isinstance(f, QTTOperator) else f.to_array()
        array = array[tuple(slice(int(length)) for length in group.attrs.get(SOURCE_SHAPE, ()))]
    with replacing(arguments.output) as output:
        np.save(output, array)
    return {"shape": list(array.shape), "dtype": str(array.dtype), "output": arguments.output}
