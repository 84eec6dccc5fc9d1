"""Saving and loading. docs/files.md describes the format."""

from __future__ import annotations

import io
import json
import math
import uuid
from dataclasses import asdict, replace
from functools import partial
from typing import Any

import h5py
import numpy as np

from qttnet.grids.axis import KINDS, Axis
from qttnet.grids.dlr import Basis
from qttnet.grids.grid import Grid
from qttnet.grids.layout import Layout, as_layout
from qttnet.io import hdf5, packed
from qttnet.io.bundles import bundle_of, stored_bundle
from qttnet.io.indices import (
    CPP_TAGS,
    JULIA_TAGS,
    Index,
    indices_for_file,
    layout_of,
    sites_within,
    with_indices,
)
from qttnet.io.itensor_layout import MAX_SITES, is_lone_tensor, read_chain, read_tensor, write_chain
from qttnet.kernels.linalg.backend import to_numpy
from qttnet.kernels.rounding.trees import bare_leaves
from qttnet.patches.patched import PatchedQTT
from qttnet.support.atomic import FilePath, writable_path
from qttnet.support.errors import QTTError, check_choice
from qttnet.trains.constructors import require_finite
from qttnet.trains.operator import QTTOperator
from qttnet.trains.qtt import QTT
from qttnet.trains.terms import plain
from qttnet.trees.layout import TreeLayout
from qttnet.trees.qttree import QTTree

# Version 2 has axes of any size, end points and nodes, 3 has DLR axes, and 4 has bundles.
# A file has the lowest version that describes it.
FORMATS = (1, 2, 3, 4)
_TYPES = {"MPS": QTT, "MPO": QTTOperator, "PatchedQTT": PatchedQTT, "QTTree": QTTree}


def is_stored_object(item: Any) -> bool:
    return isinstance(item, h5py.Group) and (
        hdf5.attribute(item, "type") in _TYPES or {"type", "qttnet_format"} <= set(item.attrs)
    )


def describe(layout: Grid) -> dict[str, Any]:
    axes = [
        {"name": axis.name, "kind": axis.kind, **axis._arguments}
        | ({"radices": axis._order} if axis._order else {})
        | (asdict(axis._basis) if axis._basis else {})
        for axis in layout.axes
    ]
    notes = [dict(axis._notes).get("triqs") for axis in layout.axes]
    edges = {"parents": layout._parents} if isinstance(layout, TreeLayout) else {}
    return {
        "axes": axes,
        "sites": [list(map(str, site)) for site in layout.sites],
        **edges,
        **({"triqs": notes} if any(notes) else {}),
    }


def _format_of(axis: Axis) -> int:
    if axis._basis:
        return 3
    newer = {"size", "endpoint", "points", "t_min", "w_min"} & axis._arguments.keys()
    return 2 if newer and axis.kind != "discrete" else 1


def _on_stored_basis(kind: str, name: str, statistics: str, **fields: Any) -> Axis:
    """Another machine's pivots may differ, so the basis is never built anew."""
    check_choice("statistics", statistics, ("fermion", "boson"))
    fields = {key: tuple(x) if isinstance(x, list) else x for key, x in fields.items()}
    basis = Basis(**fields)
    basis.check()
    return Axis._of_basis(name, kind, basis, statistics)


def _rebuilt(description: dict[str, Any]) -> Any:
    axes = []
    for arguments in map(dict, description["axes"]):
        check_choice("kind", kind := arguments.pop("kind"), KINDS)
        order = tuple(arguments.pop("radices", ()))
        build = partial(_on_stored_basis, kind) if kind.startswith("dlr") else getattr(Axis, kind)
        axes.append(replace(build(**arguments), _order=order))
        if math.prod(axes[-1].radices) != axes[-1].size:
            raise QTTError(f"radices={order} do not make {axes[-1]!r}")
    for n, text in enumerate(description.get("triqs", ())):
        axes[n] = axes[n]._noting(triqs=json.dumps(dict(json.loads(text)))) if text else axes[n]
    if "parents" in description:
        return TreeLayout._of(axes, description["sites"], description["parents"])
    return Layout(axes, description["sites"])


def _check_format(group: h5py.Group) -> None:
    if (version := hdf5.attribute(group, "qttnet_format")) not in FORMATS:
        raise hdf5.fault(
            group,
            f"has qttnet format version {version}, but this release reads versions up to "
            f"{FORMATS[-1]}; "
            "upgrade qttnet",
        )


def _stored_layouts(group: h5py.Group) -> list[Any]:
    version = hdf5.attribute(group, "qttnet_format")
    if version is None and hdf5.attribute(group, "type") in ("MPS", "MPO"):
        return []
    _check_format(group)
    try:
        return [_rebuilt(entry) for entry in json.loads(hdf5.attribute(group, "qttnet_layouts"))]
    except (TypeError, ValueError, LookupError, AttributeError, RecursionError) as error:
        raise hdf5.fault(group, f"its attribute qttnet_layouts is damaged ({error})") from None


def write_object(file: h5py.Group, name: str, f: Any, tag_length: int = CPP_TAGS) -> h5py.Group:
    if bundle := bundle_of(f):
        return bundle.write(file, name, f, partial(write_object, tag_length=tag_length))
    kind = next(kind for kind, cls in _TYPES.items() if isinstance(f, cls))
    layouts = [f.layout, f.input_layout] if kind == "MPO" else [f.layout]
    arrays = [to_numpy(array) for array in f._cores()]
    if kind == "QTTree":
        arrays = bare_leaves(arrays, f.layout._children)
    require_finite(name, arrays)
    if kind in ("MPS", "MPO"):
        group = write_chain(
            file, name, arrays, [indices_for_file(layout, tag_length) for layout in layouts]
        )
    else:
        packed.write_arrays(group := hdf5.typed_group(file, name, kind), arrays)
    if kind == "PatchedQTT":
        group["boxes"] = np.array([patch._box for patch in f.patches], np.int64)
    group.attrs["qttnet_format"] = np.int64(max(_format_of(a) for x in layouts for a in x.axes))
    group.attrs["qttnet_layouts"] = json.dumps([describe(layout) for layout in layouts])
    return group


def _is_taken(file: h5py.File, name: str, path: FilePath) -> bool:
    """Whether an earlier object has this name. Anything else in its way is the user's."""
    group = file
    try:
        for part in name.split("/"):
            if not isinstance(group, h5py.Group) or is_stored_object(group):
                raise hdf5.fault(group, f"cannot hold {name!r}; choose another name")
            if not hdf5.has(group, part):
                return False
            group = hdf5.member(group, part)
        if not is_stored_object(group):
            raise hdf5.fault(
                group, "is taken by other data, which save does not replace; choose another name"
            )
    except QTTError as error:
        raise QTTError(f"{path}: {error}") from None
    return True


def _copy_into(file: h5py.File, name: str, group: h5py.Group, path: FilePath) -> None:
    """An earlier object of this name goes only once the new one is on disk."""
    taken, draft = _is_taken(file, name, path), f"qttnet-{uuid.uuid4().hex}"
    file.copy(group, draft)
    file.flush()
    if taken:
        del file[name]
    file.move(draft, name)
    file.flush()


def save(path: FilePath, f: Any, name: str = "f", *, tag_length: int = CPP_TAGS) -> None:
    """Write a function of any kind, or an operator, to an HDF5 file, under ``name``.

    Trains and operators are in ITensor's layout. Other objects in the file are kept, and an
    earlier one of this name is replaced. A save that fails leaves the file as it was.

    Parameters
    ----------
    path
        The file, which need not exist.
    f
        A train, operator, patched function, tree or contour function.
    name
        A group in the file, such as "run/g".
    tag_length
        7, which both ITensors read, or 16 to keep longer tags for Julia.

    Returns
    -------
    None
        The file is complete when this returns.

    Examples
    --------
    >>> import os, tempfile
    >>> path = os.path.join(tempfile.mkdtemp(), "f.h5")
    >>> qt.save(path, qt.constant(2.0, qt.Axis.interval("x", bits=40)))
    >>> float(qt.load(path)(x=0.3))
    2.0
    """
    if not (bundle := bundle_of(f)) and not isinstance(f, tuple(_TYPES.values())):
        raise QTTError(
            f"f is a {type(f).__name__}, but must be a QTT, QTTOperator, PatchedQTT, QTTree or "
            "ContourFunction"
        )
    if not isinstance(name, str) or not all(part.strip(".") for part in name.strip("/").split("/")):
        raise QTTError(f"name={name!r} must be a name for an HDF5 group, such as 'f' or 'run/g'")
    check_choice("tag_length", tag_length, (CPP_TAGS, JULIA_TAGS))
    # A bundle may make its trains only now: after the path is checked, and before it is locked.
    if bundle and hdf5.open_for_writing(path) is None:
        writable_path(path)
    parts = bundle.trains_of(f).values() if bundle else [f]
    if (count := max(len(x.layout.sites) for x in parts)) > MAX_SITES:
        raise QTTError(f"f has {count} sites, but files are limited to {MAX_SITES}")
    if isinstance(f, QTTOperator):
        f = plain(f, "a file")
    name = name.strip("/")
    if (held := hdf5.open_for_writing(path)) is not None:
        # Replacing the file would cut its holder off, and lose all that it writes from now on.
        with h5py.File(io.BytesIO(), "w") as scratch:
            _copy_into(held, name, write_object(scratch, name, f, tag_length), path)
        return
    with hdf5.updating(path) as file:
        if _is_taken(file, name, path):
            del file[name]
        write_object(file, name, f, tag_length)


def _site_layout(indices: list[Index], stored: Layout | None, wanted: Layout | None) -> Layout:
    """The bits of each site as the file has them, with the coordinates of ``wanted``."""
    try:
        found: Any = stored or (wanted and sites_within(wanted, indices)) or layout_of(indices)
    except QTTError as error:
        if wanted is None:
            raise QTTError(f"{error}; give load a layout") from None
        found = None
    if wanted is not None:
        only_numbered = found is None or (
            not stored
            and found.axes != wanted.axes
            and all(name.rstrip("0123456789") == "n" for name in found.names)
        )
        if not only_numbered and found._radices != wanted._radices:
            raise QTTError(
                f"its sites carry the bits of {found!r}, not those of {wanted!r}; "
                "load it as it is, then rename"
            )
        if stored:
            stored._require_axes(wanted.axes)
        found = wanted if only_numbered else Layout(wanted.axes, found.sites)
    if found.dims != (dims := tuple(index.dim for index in indices)):
        raise QTTError(f"its sites have the dimensions {dims}, but {found!r} needs {found.dims}")
    return with_indices(found, indices)


def _read_chain_object(group: h5py.Group, stored: list[Any], wanted: Layout | None) -> Any:
    cores, sides = read_chain(group)
    try:
        if stored and (len(stored) != len(sides) or not all(isinstance(x, Layout) for x in stored)):
            raise QTTError("its attribute qttnet_layouts belongs to another kind of object")
        layouts = [
            _site_layout(side, known, wanted) for side, known in zip(sides, stored or [None, None])
        ]
    except QTTError as error:
        raise hdf5.fault(group, str(error)) from None
    if len(sides) == 2:
        return QTTOperator._of(cores, *layouts)
    f = QTT._of(cores, layouts[0])
    return (
        f
        if wanted is None or wanted == f.layout
        else f.relayout(Layout(f.layout.axes, wanted.sites))
    )


def read_object(group: h5py.Group, wanted: Layout | None = None) -> Any:
    if is_lone_tensor(group):
        raise hdf5.fault(group, "is a lone ITensor, which qt.load reads, without a layout")
    if not is_stored_object(group):
        raise hdf5.fault(
            group, "is not a saved train or operator; for plain arrays see qt.from_array"
        )
    if (kind := hdf5.attribute(group, "type")) not in _TYPES:
        _check_format(group)
        if wanted is not None:
            raise hdf5.fault(group, f"a {kind} needs its own stored layouts, and takes no other")
        return stored_bundle(group).read(group, read_object)
    stored = _stored_layouts(group)
    if hdf5.attribute(group, "version") not in (1, None):
        raise hdf5.fault(
            group,
            f"has ITensor format version {hdf5.attribute(group, 'version')}, but only 1 is known",
        )
    if kind in ("MPS", "MPO"):
        return _read_chain_object(group, stored, wanted)
    arrays = packed.read_arrays(group)
    try:
        if wanted is not None or [type(x) for x in stored] != [
            TreeLayout if kind == "QTTree" else Layout
        ]:
            raise QTTError(f"a {kind} needs its own stored layout, and takes no other")
        if kind == "QTTree":
            return QTTree._checked(arrays, stored[0])
        return PatchedQTT._checked(stored[0], packed.integers(group, "boxes", 3), arrays)
    except QTTError as error:
        raise hdf5.fault(group, str(error)) from None


def only_name(names: list[str], what: str, option: str) -> str:
    if len(names) != 1:
        listed = ", ".join(names[:12]) + (", …" if len(names) > 12 else "")
        raise QTTError(
            f"holds {len(names)} {what}" + (f"; choose with {option}: {listed}" if names else "")
        )
    return names[0]


def load(path: FilePath, name: str | None = None, layout: Layout | Axis | None = None) -> Any:
    """Read what `save`, ITensors.jl or ITensor C++ wrote. ``name`` may be left out if there is one.

    A file from ITensor gets lattice axes from its tags, such as ``x=1``. ``layout`` gives those
    axes their coordinates; where the tags only number the sites, it says what each site carries.

    Parameters
    ----------
    path, name
        The file, and the group in it.
    layout
        For a train or an operator.

    Returns
    -------
    QTT, QTTOperator, PatchedQTT, QTTree or ContourFunction
        What the group holds. A lone ITensor gives a ``quimb.tensor.Tensor``.

    Examples
    --------
    >>> import os, tempfile
    >>> path = os.path.join(tempfile.mkdtemp(), "f.h5")
    >>> qt.save(path, qt.constant(2.0, qt.Axis.interval("x", bits=40)))
    >>> float(qt.load(path)(x=0.3))
    2.0
    """
    wanted = None if layout is None else as_layout(layout)
    if name is not None and not isinstance(name, str):
        raise QTTError(f"name={name!r} must be a string")
    with hdf5.reading(path) as file:
        name = name or only_name(
            hdf5.objects(file, is_stored_object) or hdf5.objects(file, is_lone_tensor),
            "saved trains or operators",
            "name=",
        )
        if is_lone_tensor(group := hdf5.member(file, name)) and wanted is None:
            return read_tensor(group)
        return read_object(group, wanted)
