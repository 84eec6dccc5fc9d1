"""Files that commands write."""

from __future__ import annotations

from argparse import Namespace
from pathlib import Path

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


def check_plot_path(path: Path) -> None:
    from matplotlib.backend_bases import FigureCanvasBase  # noqa: PLC0415

    if not path.parent.is_dir() or path.is_dir():
        raise QTTError(f"--plot {path} must name a file in a folder that exists")
    if path.suffix[1:].lower() not in FigureCanvasBase.get_supported_filetypes():
        raise QTTError(f"--plot {path} must end in a picture format, such as .png or .pdf")
