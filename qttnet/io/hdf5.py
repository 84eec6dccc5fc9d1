"""Careful access to HDF5 files: sizes are checked first, and no link leads to another file."""

from __future__ import annotations

import io
import os
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from typing import Any

import h5py
import numpy as np

from qttnet.support.atomic import FilePath, checked_path, one_writer, replacing, writable_path
from qttnet.support.errors import QTTError
from qttnet.support.memory import require_memory

MAX_ENTRIES = 2**34
_MAX_TEXT_BYTES = 2**24
_MAX_LINK_DEPTH = 16
_LISTED_OBJECTS = 10_000


def fault(place: Any, cause: str) -> QTTError:
    return QTTError(f"{place.name}: {cause}")


def _is_locked(error: Exception) -> bool:
    return any(sign in str(error) for sign in ("unable to lock", "already open"))


def open_for_writing(path: FilePath) -> h5py.File | None:
    """The file, if this process holds it or one of its objects open for writing."""
    kinds = h5py.h5f.OBJ_FILE | h5py.h5f.OBJ_GROUP | h5py.h5f.OBJ_DATASET
    for handle in h5py.h5f.get_obj_ids(types=kinds):
        # Others may be closed meanwhile, or live in memory alone.
        with suppress(OSError, ValueError, RuntimeError, TypeError):
            file = h5py.File(h5py.h5i.get_file_id(handle))
            # A relative name goes stale when the working folder changes.
            place = file.id.get_vfd_handle() if file.driver == "sec2" else file.filename
            if file.mode != "r" and os.path.samestat(os.stat(place), checked_path(path).stat()):
                return file
    return None


def _require_no_writer(path: FilePath) -> None:
    """A writer would go on with the replaced file, which has no name any more."""
    held = open_for_writing(path) is not None
    try:
        h5py.File(checked_path(path), "r").close()
    except OSError as error:
        held = held or _is_locked(error)
    if held:
        raise QTTError(f"{path}: is still open for writing; close it first")


@contextmanager
def reading(path: FilePath) -> Iterator[h5py.File]:
    """The open file. Whatever goes wrong inside becomes one line that names it."""
    if not checked_path(path).is_file():
        raise QTTError(f"{path}: no such file")
    try:
        held = open_for_writing(path)
        with h5py.File(checked_path(path), "r") if held is None else nullcontext(held) as file:
            yield file
    except QTTError as error:
        raise QTTError(f"{path}: {error}") from None
    except (OSError, KeyError, RuntimeError, TypeError, ValueError, OverflowError) as error:
        if _is_locked(error):
            raise QTTError(f"{path}: is still open for writing; close it first") from None
        cause = (
            "is truncated or damaged" if h5py.is_hdf5(checked_path(path)) else "is not an HDF5 file"
        )
        raise QTTError(f"{path}: {cause} ({' '.join(str(error).split())})") from None


@contextmanager
def updating(path: FilePath, keep: bool = True) -> Iterator[h5py.File]:
    """The file, edited in memory and then put in place: HDF5 cannot recover from a failed write."""
    target = writable_path(path)
    with one_writer(target):
        _require_no_writer(path)
        size = target.stat().st_size if keep and target.exists() else 0
        if size:
            require_memory(2 * size, f"adding to {path}", "save to a file of its own")
            with reading(path):
                pass
        image = io.BytesIO(target.read_bytes() if size else b"")
        with h5py.File(image, "r+" if size else "w") as file:
            yield file
        with replacing(path) as output:
            output.write(image.getbuffer())


def member(group: Any, name: str, kind: Any = object, depth: int = 0) -> Any:
    """``group[name]``, step by step, so that no external link is followed."""
    found = group.file["/"] if name.startswith("/") else group
    for part in (part for part in name.split("/") if part not in ("", ".")):
        link = found.get(part, getlink=True) if isinstance(found, h5py.Group) else None
        if link is None:
            held = ", ".join(list(found)[:12]) if isinstance(found, h5py.Group) else ""
            raise fault(found, f"has no member {part!r}; it holds {held or 'none'}")
        if isinstance(link, h5py.ExternalLink):
            raise fault(
                found, f"{part!r} is an external link to {link.filename}, which is not followed"
            )
        if depth > _MAX_LINK_DEPTH:
            raise fault(found, f"{part!r} is a loop of links")
        found = (
            member(found, link.path, depth=depth + 1)
            if isinstance(link, h5py.SoftLink)
            else found[part]
        )
    if not isinstance(found, kind):
        raise fault(found, f"must be a {kind.__name__.lower()}")
    if isinstance(found, h5py.Dataset) and (found.external or found.is_virtual):
        raise fault(found, "keeps its data in external files, which are not followed")
    return found


def has(group: Any, name: str) -> bool:
    return isinstance(group, h5py.Group) and group.get(name, getlink=True) is not None


def objects(file: h5py.File, wanted: Any) -> list[str]:
    """The names of the outermost objects for which ``wanted`` holds."""
    names, waiting = [], [file["/"]]
    seen: set[Any] = set()
    while waiting and len(seen) < _LISTED_OBJECTS:
        group = waiting.pop(0)
        for key in group:
            if (
                isinstance(group.get(key, getlink=True), h5py.HardLink)
                and (item := group[key]).id not in seen
            ):
                seen.add(item.id)
                if wanted(item):
                    names.append(item.name.lstrip("/"))
                elif isinstance(item, h5py.Group):
                    waiting.append(item)
    return names


def _plain(value: Any) -> Any:
    value = (
        value.item() if isinstance(value, np.ndarray | np.generic) and value.size == 1 else value
    )
    return value.decode("utf-8", "replace").rstrip("\0") if isinstance(value, bytes) else value


def attribute(item: Any, name: str) -> Any:
    """A single number or string, or None."""
    value = _plain(item.attrs.get(name))
    return value if isinstance(value, str | int | float) else None


def scalar(group: Any, name: str, kind: Any) -> Any:
    dataset = member(group, name, h5py.Dataset)
    small = dataset.size == 1 and dataset.dtype.itemsize <= _MAX_TEXT_BYTES
    value = _plain(dataset[()]) if small else None
    if not isinstance(value, int | float if kind is float else kind):
        raise fault(dataset, f"must be one {kind.__name__}")
    return kind(value)


def _is_paired(dataset: h5py.Dataset) -> bool:
    return str(attribute(dataset, "__complex__")) == "1" and dataset.dtype.kind == "f"


def shape_of(dataset: h5py.Dataset) -> tuple[int, ...]:
    """The shape of the numbers, which for complex ones may be stored as pairs."""
    if dataset.shape is None or (_is_paired(dataset) and dataset.shape[-1:] != (2,)):
        raise fault(dataset, f"has shape {dataset.shape}, which holds no array of its type")
    return dataset.shape[:-1] if _is_paired(dataset) else dataset.shape


def numbers(dataset: h5py.Dataset) -> np.ndarray:
    """A finite numeric array, with complex numbers in any of the usual encodings."""
    shape, fields = shape_of(dataset), dataset.dtype.names
    if dataset.dtype.kind not in "biufc" and fields not in (("real", "imag"), ("re", "im")):
        raise fault(dataset, f"holds {dataset.dtype}, not numbers")
    if dataset.size > MAX_ENTRIES:
        raise fault(dataset, f"declares {dataset.size} numbers, above the limit of 2^34")
    require_memory(
        2 * dataset.size * max(dataset.dtype.itemsize, 8),
        f"reading {dataset.name}",
        "use a larger machine",
    )
    values = np.asarray(dataset[()])
    if fields:
        values = values[fields[0]] + 1j * values[fields[1]]
    elif _is_paired(dataset):
        values = np.ascontiguousarray(values, dtype=float).view(complex).reshape(shape)
    if not np.isfinite(values).all():
        raise fault(
            dataset, f"entry {np.argwhere(~np.isfinite(values))[0].tolist()} is NaN or infinite"
        )
    return values


def fixed_string(text: str) -> np.ndarray:
    """With a closing zero byte, as ITensor C++ needs."""
    encoded = text.encode()
    return np.array(
        encoded, dtype=h5py.string_dtype("ascii" if text.isascii() else "utf-8", len(encoded) + 1)
    )


def typed_group(parent: Any, name: str, kind: str) -> h5py.Group:
    group = parent.create_group(name)
    group.attrs["type"], group.attrs["version"] = fixed_string(kind), np.int64(1)
    return group


def write_numbers(group: h5py.Group, name: str, values: np.ndarray) -> None:
    """A flat array. Complex numbers go in pairs, which both ITensors can read."""
    if np.iscomplexobj(values):
        group[name] = np.ascontiguousarray(values, dtype=complex).view(float).reshape(-1, 2)
        group[name].attrs["__complex__"] = fixed_string("1")
    else:
        group[name] = values.astype(float)
