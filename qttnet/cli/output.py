"""Files that commands write."""

from __future__ import annotations

from argparse import Namespace

from qttnet.support.atomic import writable_path
from qttnet.support.errors import QTTError

# The attribute in which `compress` tells `expand` the shape before padding.
SOURCE_SHAPE = "qttnet_source_shape"


def check_output(arguments: Namespace) -> None:
    if arguments.output is None or not (target := writable_path(arguments.output)).exists():
        return
    if target.samefile(arguments.file):
        raise QTTError(f"{arguments.output}: is the input, which is never overwritten")
    if not arguments.force:
        raise QTTError(f"{arguments.output}: exists; add --force to overwrite it")
