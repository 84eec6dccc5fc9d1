"""A zone of bounded size on a DLR axis, taken as arrays: there that is the cheaper exact way."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

import qttnet as qt
from qttnet import Axis

# The entries of the largest array: 270 MB of complex numbers.
LARGEST_ARRAY = 2**24


def fits(axes: Sequence[Axis], *functions: Any) -> bool:
    on_numpy = all(getattr(f, "backend", "numpy") == "numpy" for f in functions)
    return on_numpy and math.prod(axis.size for axis in axes) <= LARGEST_ARRAY


def as_array(f: Any, names: Sequence[str]) -> np.ndarray:
    """With these dimensions, of size 1 where ``f`` lacks the axis."""
    order = [f.layout.names.index(name) for name in names if name in f.layout]
    lacking = [n for n, name in enumerate(names) if name not in f.layout]
    return np.expand_dims(np.asarray(f).transpose(order), lacking)


def compressed(array: np.ndarray, names: Sequence[str], layout: Any, tol: float) -> Any:
    """To within ``tol`` of the largest value. The 2-norm bounds that, and takes a single sweep."""
    peak = abs(array).max()
    share = tol * peak / (np.linalg.norm(array) or 1.0)
    array = array.transpose([list(names).index(name) for name in layout.names])
    return qt.from_array(array, layout, cutoff=max(share, 1e-15) ** 2)


def on_site(f: Any, name: str, matrix: np.ndarray) -> Any:
    """A square matrix applied along an undivided axis. No bond changes."""
    layout, cores = f.layout, f.cores()
    n, site = next((n, x) for n, x in enumerate(layout.sites) if (name, 1) in x)
    later = math.prod(
        layout[d.name].radices[d.level - 1] for d in site[site.index((name, 1)) + 1 :]
    )
    core = np.asarray(cores[n])
    cores[n] = (matrix @ core.reshape(-1, len(matrix), later * core.shape[-1])).reshape(core.shape)
    return qt.from_cores(cores, layout)
