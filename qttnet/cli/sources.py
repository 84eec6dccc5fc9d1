"""What ``qttnet compress`` reads: arrays, TRIQS groups and text columns."""

from __future__ import annotations

import zipfile
from argparse import Namespace
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from qttnet.grids.axis import Axis
from qttnet.grids.layout import Layout
from qttnet.io import hdf5, triqs
from qttnet.io.samples import Interpolant, first_fault
from qttnet.io.storage import only_name
from qttnet.io.table import read_table
from qttnet.support.errors import QTTError
from qttnet.support.memory import require_memory

_TEXT_BITS = 18
_LONGEST_DISCRETE_AXIS = 7
_TEXT_OPTIONS = ("columns", "block", "axis", "beta", "statistics", "delimiter", "decimal")


def _refuse_options(arguments: Namespace, names: tuple[str, ...], kind: str) -> None:
    for name in names:
        if getattr(arguments, name) is not None:
            raise QTTError(f"--{name} does not apply to {arguments.file}, which is {kind}")


def _numpy_array(path: Path, dataset: str | None) -> np.ndarray:
    try:
        loaded = np.load(path, mmap_mode="r", allow_pickle=False)
        if isinstance(loaded, np.ndarray):
            if dataset is not None:
                raise QTTError("holds a single array, so --dataset does not apply")
            return loaded
        with loaded:
            name = dataset or only_name(loaded.files, "arrays", "--dataset")
            if name not in loaded.files:
                raise QTTError(f"has no array {name!r}; it holds {', '.join(loaded.files)}")
            require_memory(
                sum(x.file_size for x in loaded.zip.infolist() if x.filename == f"{name}.npy"),
                "reading it",
                "save it as .npy",
            )
            return np.asarray(loaded[name])
    except QTTError as error:
        raise QTTError(f"{path}: {error}") from None
    except (ValueError, EOFError, MemoryError, zipfile.BadZipFile) as error:
        raise QTTError(f"{path}: is truncated, or no NumPy file of numbers ({error})") from None


def _hdf5_source(path: Path, arguments: Namespace) -> Any:
    with hdf5.reading(path) as file:
        name = arguments.dataset or only_name(
            hdf5.objects(
                file,
                lambda x: (
                    triqs.is_green_function(x) or (isinstance(x, h5py.Dataset) and x.ndim > 0)
                ),
            ),
            "arrays or Green's functions",
            "--dataset",
        )
        item = hdf5.member(file, name)
        return (
            hdf5.numbers(item)
            if isinstance(item, h5py.Dataset)
            else triqs.gridded(item, arguments.bits, "zero")
        )


def _text_axis(x: np.ndarray, arguments: Namespace) -> Axis:
    bits, statistics = arguments.bits, arguments.statistics or "fermion"
    if arguments.axis in (None, "interval"):
        _refuse_options(
            arguments, ("beta", "statistics"), "read on an interval unless --axis says otherwise"
        )
        return Axis.interval("x", _TEXT_BITS if bits is None else bits, x[0], x[-1])
    if arguments.beta is None:
        raise QTTError(f"--axis {arguments.axis} needs --beta")
    if arguments.axis == "imaginary_time":
        return Axis.imaginary_time(
            "tau", _TEXT_BITS if bits is None else bits, arguments.beta, statistics
        )
    covered = max(int(abs(x).max() * arguments.beta / np.pi + 1.5), 2).bit_length() - 1
    return Axis.matsubara("nu", covered if bits is None else bits, arguments.beta, statistics)


def _text_source(path: Path, arguments: Namespace, notes: list[str]) -> Any:
    _refuse_options(arguments, ("dataset",), "text")
    table = read_table(path, delimiter=arguments.delimiter, decimal=arguments.decimal)
    rows = table.values
    lines = np.concatenate(table._line_numbers)
    count = len(table.blocks)
    if arguments.block is not None:
        if not 1 <= arguments.block <= count:
            raise QTTError(
                f"{path}: has {count} blocks, so --block {arguments.block} must be 1 to {count}"
            )
        rows, lines = table.blocks[arguments.block - 1], table._line_numbers[arguments.block - 1]
    width = rows.shape[1]
    chosen = (arguments.columns or "1,2"[: 2 * width - 1]).split(",")
    if len(chosen) > 3 or not all(n.strip().isdecimal() and 1 <= int(n) <= width for n in chosen):
        raise QTTError(
            f"{path}: --columns {arguments.columns} must be Y, or X,Y, or X,RE,IM, "
            f"counted from 1 to {width}"
        )
    if arguments.columns is None and width > 2:
        notes.append(f"used columns 1 and 2 of {width}")
    x, *parts = (rows[:, int(n) - 1] for n in chosen)
    if not parts:
        _refuse_options(
            arguments, ("axis", "beta", "statistics"), "read as one column without a mesh"
        )
        return x
    y = parts[0] if len(parts) == 1 else parts[0] + 1j * parts[1]
    if fault := first_fault(x, y):
        advice = (
            f"choose --columns, and one of the {count} blocks with --block"
            if count > 1
            else "check --columns"
        )
        raise QTTError(f"{path}: line {lines[fault[0]]}: {fault[1]}; {advice}")
    if len(x) < 2:
        raise QTTError(f"{path}: has one row, but a mesh needs two or more")
    source = Interpolant.of(x, y, _text_axis(x, arguments), None)
    if source.axis.kind == "matsubara" and x[0] >= 0:
        notes.append("added the negative frequencies as the complex conjugate")
    notes.append(f"interpolated linearly from {len(x)} samples to 2^{source.axis.bits} points")
    return source


def read_source(arguments: Namespace, notes: list[str]) -> np.ndarray | triqs.Gridded | Interpolant:
    if not (path := Path(arguments.file)).is_file():
        raise QTTError(f"{path}: no such file")
    with path.open("rb") as file:
        is_numpy = file.read(6).startswith((b"\x93NUMPY", b"PK\x03\x04")) or path.suffix in (
            ".npy",
            ".npz",
        )
    if not is_numpy and not h5py.is_hdf5(path) and path.suffix not in (".h5", ".hdf5"):
        return _text_source(path, arguments, notes)
    _refuse_options(arguments, _TEXT_OPTIONS, "not text")
    return _numpy_array(path, arguments.dataset) if is_numpy else _hdf5_source(path, arguments)


def layout_for(shape: tuple[int, ...], bits: int | None) -> Layout:
    """Short dimensions are taken for labels, and the others for lattices."""
    if not shape or not all(shape):
        raise QTTError(f"the array has shape {shape}, and so nothing to compress")
    axes = []
    for n, length in enumerate(shape):
        name = "xyz"[n] if len(shape) <= 3 else f"x{n + 1}"
        needed = (length - 1).bit_length()
        if length <= _LONGEST_DISCRETE_AXIS:
            axes.append(Axis.discrete(name, length))
        elif bits is not None and bits < needed:
            raise QTTError(f"--bits {bits} is too few for the shape {shape}; use {needed} or more")
        else:
            axes.append(Axis.lattice(name, bits or needed))
    return Layout.interleaved(*axes)
