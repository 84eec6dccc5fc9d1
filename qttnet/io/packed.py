"""Patched functions and trees, which ITensor has no layout for: all tensors in one flat array."""

from __future__ import annotations

import math
from collections.abc import Sequence

import h5py
import numpy as np

from qttnet.io import hdf5


def write_arrays(group: h5py.Group, arrays: Sequence[np.ndarray]) -> None:
    group["ranks"] = np.array([array.ndim for array in arrays], np.uint8)
    group["shapes"] = np.array([n for array in arrays for n in array.shape], np.int32)
    hdf5.write_numbers(group, "data", np.concatenate([array.ravel() for array in arrays]))


def integers(group: h5py.Group, name: str, ndim: int) -> np.ndarray:
    values = hdf5.numbers(dataset := hdf5.member(group, name, h5py.Dataset))
    if values.dtype.kind not in "iu" or values.ndim != ndim or not values.size or values.min() < 0:
        raise hdf5.fault(dataset, f"must be an array of counts with {ndim} dimensions")
    return values.astype(np.int64)


def read_arrays(group: h5py.Group) -> list[np.ndarray]:
    ranks, lengths = integers(group, "ranks", 1), integers(group, "shapes", 1)
    shapes = [part.tolist() for part in np.split(lengths, ranks.cumsum()[:-1])]
    sizes = [math.prod(shape) for shape in shapes]
    data = hdf5.member(group, "data", h5py.Dataset)
    if ranks.sum() != len(lengths) or not lengths.all() or hdf5.shape_of(data) != (sum(sizes),):
        raise hdf5.fault(data, f"has shape {data.shape}, which disagrees with the stored shapes")
    parts = np.split(hdf5.numbers(data) * 1.0, np.cumsum(sizes)[:-1])
    return [part.reshape(shape) for part, shape in zip(parts, shapes)]
