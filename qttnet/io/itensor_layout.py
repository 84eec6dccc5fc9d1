"""Chains of tensors in the HDF5 layout that ITensors.jl and ITensor C++ share."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import h5py
import numpy as np
import quimb.tensor as qtn

from qttnet.io import hdf5
from qttnet.io.hdf5 import fault, member, scalar
from qttnet.io.indices import Index
from qttnet.kernels.cores import trivial_split
from qttnet.kernels.linalg.backend import Cores, common_type, floating
from qttnet.support.memory import require_memory

MAX_SITES = 10_000
_MAX_INDICES = 16
_ELEMENTS = ("Float64", "Float32", "Int64", "Int32", "ComplexF64", "ComplexF32", "Complex{Float64}")
_DENSE, _SPARSE = ([f"{kind}{{{x}}}" for x in _ELEMENTS] for kind in ("Dense", "BlockSparse"))


@dataclass(frozen=True)
class _Leg:
    index: Index
    plev: int


def _write_tensor(group: h5py.Group, legs: Sequence[_Leg], values: np.ndarray) -> None:
    inds = hdf5.typed_group(group, "inds", "IndexSet")
    inds["length"] = np.int64(len(legs))
    for n, leg in enumerate(legs, 1):
        entry = hdf5.typed_group(inds, f"index_{n}", "Index")
        entry.attrs["space_type"] = hdf5.fixed_string("Int")
        entry["id"] = np.uint64(leg.index.id)
        entry["dim"], entry["dir"] = np.int64(leg.index.dim), np.int64(1)
        tags = hdf5.typed_group(entry, "tags", "TagSet")
        tags["tags"] = hdf5.fixed_string(leg.index.tags)
        # Julia reads the prime level from the index, and C++ from its tags.
        entry["plev"] = tags["plev"] = np.int64(leg.plev)
    storage = hdf5.typed_group(
        group, "storage", "Dense{ComplexF64}" if np.iscomplexobj(values) else "Dense{Float64}"
    )
    hdf5.write_numbers(storage, "data", values.ravel(order="F"))


def write_chain(
    parent: h5py.Group, name: str, cores: Cores, sides: Sequence[Sequence[Index]]
) -> h5py.Group:
    """``sides`` holds the site indices: one list for a state, rows and columns for an operator."""
    kind = "MPS" if len(sides) == 1 else "MPO"
    group = hdf5.typed_group(parent, name, kind)
    group["length"], group["llim"], group["rlim"] = np.array(
        [len(cores), 0, len(cores) + 1], np.int64
    )
    links = [
        [_Leg(Index(core.shape[-1], f"Link,l={n}"), 0)] for n, core in enumerate(cores[:-1], 1)
    ]
    for n, (core, left, right) in enumerate(zip(cores, [[], *links], [*links, []])):
        legs = [_Leg(side[n], len(sides) - 1 - k) for k, side in enumerate(sides)]
        _write_tensor(
            hdf5.typed_group(group, f"{kind}[{n + 1}]", "ITensor"), [*left, *legs, *right], core
        )
    return group


def _count(group: h5py.Group, limit: int, least: int = 1) -> int:
    if not least <= (length := scalar(group, "length", int)) <= limit:
        raise fault(group, f"declares length {length}, but the limit is {least} to {limit}")
    return length


def _read_leg(group: h5py.Group) -> _Leg:
    tags = member(group, "tags", h5py.Group)
    if (dim := scalar(group, "dim", int)) < 1:
        raise fault(group, f"has dimension {dim}")
    index = Index(dim, scalar(tags, "tags", str), scalar(group, "id", int) % 2**64)
    return _Leg(index, scalar(group if hdf5.has(group, "plev") else tags, "plev", int))


def _read_header(group: h5py.Group) -> tuple[list[_Leg], h5py.Dataset]:
    storage = member(group, "store" if hdf5.has(group, "store") else "storage", h5py.Group)
    if (kind := hdf5.attribute(storage, "type")) not in _DENSE + _SPARSE:
        raise fault(
            storage,
            f"has {kind} storage, but only Dense and BlockSparse can be read; in ITensor, save "
            "dense(psi)",
        )
    inds = member(group, "inds", h5py.Group)
    data = member(storage, "data", h5py.Dataset)
    legs = [
        _read_leg(member(inds, f"index_{n + 1}", h5py.Group))
        for n in range(_count(inds, _MAX_INDICES, 0))
    ]
    dims, shape = [leg.index.dim for leg in legs], hdf5.shape_of(data)
    if kind in _DENSE and shape != (math.prod(dims),):
        raise fault(
            data,
            f"has shape {shape}, but the dimensions {dims} of its indices need "
            f"{math.prod(dims)} numbers",
        )
    if len(set(legs)) < len(legs):
        raise fault(inds, "holds one index twice")
    return legs, data


def _values(tensor: h5py.Group, legs: list[_Leg], data: h5py.Dataset) -> np.ndarray:
    """The dense array. A block-sparse tensor lists each block's numbers, from 1, and its start."""
    dims, flat = [leg.index.dim for leg in legs], floating(hdf5.numbers(data))
    if hdf5.attribute(data.parent, "type") in _DENSE:
        return flat.reshape(dims, order="F")
    edges = [
        np.cumsum(
            [0, *hdf5.numbers(member(tensor, f"inds/index_{n + 1}/space/dims", h5py.Dataset))]
        )
        for n in range(len(legs))
    ]
    offsets = hdf5.numbers(member(data.parent, "offsets", h5py.Dataset))
    if [x[-1] for x in edges] != dims or offsets.size % (len(legs) + 1):
        raise fault(tensor, f"its blocks do not fit the dimensions {dims}")
    dense = np.zeros(dims, flat.dtype)
    for *numbers, start in offsets.reshape(-1, len(legs) + 1).tolist():
        if not all(0 < n < len(x) for n, x in zip(numbers, edges)):
            raise fault(tensor, f"has no block {numbers}")
        block = dense[tuple(slice(x[n - 1], x[n]) for n, x in zip(numbers, edges))]
        if not 0 <= start <= len(flat) - block.size:
            raise fault(data, f"ends within the block {numbers}")
        block[...] = flat[start : start + block.size].reshape(block.shape, order="F")
    return dense


def is_lone_tensor(item: object) -> bool:
    return isinstance(item, h5py.Group) and hdf5.attribute(item, "type") == "ITensor"


def read_tensor(group: h5py.Group) -> qtn.Tensor:
    """Indices are named by tags, id and primes, so quimb contracts those that ITensor would."""
    legs, data = _read_header(group)
    entries = math.prod(leg.index.dim for leg in legs)
    require_memory(32 * entries, f"reading {group.name}", "use a larger machine")
    names = [
        f"{','.join(sorted(leg.index._tag_list))}|{leg.index.id:x}" + "'" * leg.plev for leg in legs
    ]
    return qtn.Tensor(_values(group, legs, data), names)


def _as_a_function(cores: Cores, sides: list[list[Index]]) -> tuple[Cores, list[list[Index]]]:
    """An MPO whose two indices are two variables, with a site for each."""
    parted = []
    for core in cores:
        basis, rest = trivial_split(core.reshape(math.prod(core.shape[:2]), -1))
        parted += [basis.reshape(*core.shape[:2], -1), rest.reshape(-1, *core.shape[2:])]
    return parted, [[index for pair in sides for index in pair]]


def read_chain(group: h5py.Group) -> tuple[Cores, list[list[Index]]]:
    """The inverse of `write_chain`. Indices are matched by id, tags and prime level."""
    kind = hdf5.attribute(group, "type")
    if hdf5.has(group, f"{kind}[0]"):
        raise fault(
            group, "is in SeeMPS's layout, not ITensor's; build a quimb MPS from it for qt.from_mps"
        )
    tensors = [
        member(group, f"{kind}[{n + 1}]", h5py.Group) for n in range(_count(group, MAX_SITES))
    ]
    legs, datasets = zip(*map(_read_header, tensors))
    if (
        entries := sum(math.prod(leg.index.dim for leg in held) for held in legs)
    ) > hdf5.MAX_ENTRIES:
        raise fault(group, f"declares {entries} numbers, above the limit of 2^34")
    require_memory(32 * entries, f"reading {group.name}", "use a larger machine")
    links: list[list[_Leg]] = [[], *([x for x in a if x in b] for a, b in zip(legs, legs[1:])), []]
    cores, sides, unprimed = [], [], []
    for tensor, held, data, left, right in zip(tensors, legs, datasets, links, links[1:]):
        if any(held[held.index(leg)].index.dim != leg.index.dim for leg in left):
            raise fault(tensor, "its link has another dimension than on the site before")
        sites = sorted(
            (leg for leg in held if leg not in left + right),
            key=lambda leg: (-leg.plev, leg.index._numbered),
        )
        if len(sites) != (1 if kind == "MPS" else 2) or set(left) & set(right):
            tags = [leg.index.tags for leg in sites]
            raise fault(
                tensor, f"its links do not match its neighbours': the indices {tags} are left open"
            )
        unprimed.append(kind == "MPO" and sites[0].plev == sites[1].plev)
        if unprimed[-1] != unprimed[0] or (
            unprimed[0] and sites[0].index._numbered == sites[1].index._numbered
        ):
            raise fault(
                tensor,
                "neither site index is primed, so it is unclear which one is the row; "
                "in ITensor, prime the rows, or tag the two as x=n and y=n",
            )
        values = _values(tensor, held, data)
        shape = [
            math.prod(leg.index.dim for leg in part)
            for part in (left, *([s] for s in sites), right)
        ]
        cores.append(
            values.transpose([held.index(leg) for leg in left + sites + right]).reshape(shape)
        )
        sides.append([leg.index for leg in sites])
    if unprimed[0]:
        return _as_a_function(common_type(cores), sides)
    return common_type(cores), [list(side) for side in zip(*sides)]
