"""What ``qttnet compress`` reads: arrays, TRIQS groups and text columns."""

from __future__ import annotations

import warnings
import zipfile
from argparse import Namespace
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from qttnet.grids.axis import Axis
from qttnet.grids.layout import Layout
from qttnet.io import hdf5
from qttnet.io.samples import Interpolant, first_fault
from qttnet.io.storage import only_name
from qttnet.io.table import read_table
from qttnet.io.triqs import archives, binary, native
from qttnet.io.triqs.meshes import BASES
from qttnet.kernels.linalg.truncation import (
    POINTWISE,
)
from qttnet.support.errors import QTTError
from qttnet.support.memory import require_memory
from qttnet.trains.qtt import QTT

_TEXT_BITS = 18
_LONGEST_DISCRETE_AXIS = 7
_TEXT_OPTIONS = (
    "columns",
    "block",
    "axis",
    "beta",
    "statistics",
    "delimiter",
    "decimal",
    "header",
    "noise",
)


@dataclass
class Expansion:
    """The coefficients of a basis, summed on Matsubara frequencies."""

    train: QTT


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
                    archives.is_green_function(x) or (isinstance(x, h5py.Dataset) and x.ndim > 0)
                ),
            ),
            "arrays or Green's functions",
            "--dataset",
        )
        item = hdf5.member(file, name)
        if isinstance(item, h5py.Dataset):
            return hdf5.numbers(item)
        meshes, data = archives.green_function(item)
        notes = ["added the negative frequencies as the complex conjugate"] * meshes[
            0
        ].positive_only
        if any(mesh.kind in BASES for mesh in meshes):
            return Expansion(native.native(meshes, data, arguments.bits, POINTWISE))
        if not (arguments.native or archives.needs_own_meshes(meshes)):
            found = binary.gridded(meshes, data, arguments.bits, arguments.pad)
            return replace(found, notes=notes + found.notes)
        _refuse_options(arguments, ("bits", "pad"), "read on its own meshes")
        array, axes, _ = native.on_own_axes(meshes, data, None)
        return binary.Gridded(array, Layout.interleaved(*axes), notes)


def _text_axis(x: np.ndarray, arguments: Namespace) -> Axis:
    bits, statistics = arguments.bits, arguments.statistics or "fermion"
    if arguments.axis in (None, "interval"):
        _refuse_options(
            arguments, ("beta", "statistics"), "read on an interval unless --axis says otherwise"
        )
        return Axis.interval("x", _TEXT_BITS if bits is None else bits, x.min(), x.max())
    if arguments.beta is None:
        raise QTTError(f"--axis {arguments.axis} needs --beta")
    if arguments.axis == "imaginary_time":
        return Axis.imaginary_time(
            "tau", _TEXT_BITS if bits is None else bits, arguments.beta, statistics
        )
    covered = round(abs(x).max() * arguments.beta / np.pi) + 1
    # A mesh from −ν up to the frequency before ν has a size that is even, for bosons too.
    covered -= statistics == "boson" and 0 < x.max() < -x.min()
    return Axis.matsubara("nu", bits, arguments.beta, statistics, size=None if bits else covered)


def on_axis(x: np.ndarray, axis: Axis) -> np.ndarray:
    reach = axis.stop + axis.step * (-0.5 if axis.kind == "matsubara" else 0.5)
    return (x >= axis.start - axis.step / 2) & (x <= reach)


def _text_source(path: Path, arguments: Namespace, notes: list[str]) -> Any:
    _refuse_options(arguments, ("dataset",), "text")
    table = read_table(
        path,
        delimiter=arguments.delimiter,
        decimal=arguments.decimal,
        header=arguments.header and arguments.header == "yes",
    )
    rows = table.values
    lines = np.concatenate(table._line_numbers)
    count = len(table.blocks)
    if arguments.block is not None:
        if not 1 <= arguments.block <= count:
            raise QTTError(
                f"{path}: has {count} blocks, so --block {arguments.block} must be 1 to {count}"
            )
        rows, lines = table.blocks[arguments.block - 1], table._line_numbers[arguments.block - 1]
    steps = np.diff(rows[0])
    if (
        arguments.columns is None
        and len(rows) <= 3 < len(steps)
        and ((steps > 0).all() or (steps < 0).all())
    ):
        rows, lines = rows.T, np.full(rows.shape[1], lines[0])
        notes.append("read its long rows as columns")
    width = rows.shape[1]
    # pandas writes its row numbers first, without a name.
    first = 1 + (width > 1 and not table.names[0] and (rows[:, 0] == np.arange(len(rows))).all())
    usual = [str(n) for n in range(first, width + 1)][: 2 + table._is_complex]
    chosen = arguments.columns.split(",") if arguments.columns else usual
    if arguments.columns is None and table._is_complex and width == 2:
        return rows[:, 0] + 1j * rows[:, 1]
    if len(chosen) > 3 or not all(n.strip().isdecimal() and 1 <= int(n) <= width for n in chosen):
        raise QTTError(
            f"{path}: --columns {arguments.columns} must be Y, or X,Y, or X,RE,IM, "
            f"counted from 1 to {width}"
        )
    if arguments.columns is None and width > len(usual):
        notes.append(f"used columns {' and '.join(usual)} of {width}")
    x, *parts = (rows[:, int(n) - 1] for n in chosen)
    if not parts:
        _refuse_options(
            arguments, ("axis", "beta", "statistics", "noise"), "read as one column without a mesh"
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
    source = Interpolant.of(x, y, _text_axis(x, arguments), arguments.pad, arguments.noise)
    if source.noise:
        notes.append(f"smoothed within a noise of {source.noise:g}")
    if source.axis.kind == "matsubara" and x.min() >= 0:
        notes.append("added the negative frequencies as the complex conjugate")
    if source.axis.kind != "matsubara" or len(source.x) < source.axis.size:
        notes.append(f"interpolated linearly from {len(x)} samples to {source.axis.size} points")
    if dropped := int((~on_axis(x, source.axis)).sum()):
        notes.append(f"left out {dropped} rows beyond the axis; raise --bits to keep them")
        warnings.warn(notes[-1], stacklevel=1)
    return source, x, y


def read_source(arguments: Namespace, notes: list[str]) -> Any:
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


def layout_for(shape: tuple[int, ...], bits: int | None, keep: bool) -> Layout:
    """Short dimensions are taken for labels, and the others for lattices."""
    if not shape or not all(shape):
        raise QTTError(f"the array has shape {shape}, and so nothing to compress")
    axes = []
    for n, length in enumerate(shape):
        name = "xyz"[n] if len(shape) <= 3 else f"x{n + 1}"
        needed = (length - 1).bit_length()
        if length <= _LONGEST_DISCRETE_AXIS:
            axes.append(Axis.discrete(name, length))
        elif keep:
            axes.append(Axis.lattice(name, size=length))
        elif bits is not None and bits < needed:
            raise QTTError(f"--bits {bits} is too few for the shape {shape}; use {needed} or more")
        else:
            axes.append(Axis.lattice(name, bits or needed))
    return Layout.interleaved(*axes)
