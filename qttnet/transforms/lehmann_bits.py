"""Operators between a DLR axis and an axis of bits, built as chains without a dense grid."""

from __future__ import annotations

from functools import lru_cache

import numpy as np
from scipy.interpolate import BarycentricInterpolator
from scipy.linalg import null_space

from qttnet.functions.spectrum import reader, terms_at
from qttnet.grids.axis import Axis
from qttnet.kernels.chain import Chain

# They interpolate to rounding on a cell that is its own width away from a singularity.
_NODES = 20
_SAMPLES_PER_OCTAVE = 8


def _cell_nodes(width: int) -> np.ndarray:
    if width <= _NODES:
        return np.arange(width, dtype=float)
    return (width - 1) * (1 - np.cos(np.pi * np.arange(_NODES) / (_NODES - 1))) / 2


def _interpolation(width: int, x: np.ndarray) -> np.ndarray:
    """[node of a cell, point]."""
    if width <= _NODES:
        return np.eye(width)[:, x.astype(int)]
    weights = (-1.0) ** np.arange(_NODES) * np.r_[0.5, np.ones(_NODES - 2), 0.5]
    return BarycentricInterpolator(_cell_nodes(width), np.eye(_NODES), wi=weights)(x).T


def _chain(cores: list[np.ndarray], labels: list[tuple]) -> Chain:
    dtype = np.result_type(*cores)
    radices = {label: core.shape[1] for label, core in zip(labels, cores)}
    return Chain([core.astype(dtype) for core in cores], [(x,) for x in labels], radices)


@lru_cache(maxsize=8)
def expansion(source: Axis, target: Axis) -> Chain:
    """From the nodes of ``source`` to all points of ``target``, the coarsest digit first.

    The basis is smooth at the scale of the distance from ν = 0, or from either end of τ. So a bond
    carries the node for each of the few cells next to those, and for any other cell the values at
    its Chebyshev points [Lindsey 2023].
    """
    size, (origin, offset) = source.size, target._anchor
    singular = [0.0] if source.kind == "dlr" else [0.0, source.basis.beta]
    sharp = [origin + round((x - offset) / target.step) for x in singular]
    cores, near, width = [np.eye(size)[None]], [0], target.size
    for radix, place in zip(target.radices, target._places):
        nodes, starts = _cell_nodes(place), [x + v * place for x in near for v in range(radix)]
        still = [
            x
            for x in starts
            if place > _NODES and any(x - place + 1 < s < x + 2 * place - 1 for s in sharp)
        ]
        smooth = len(_cell_nodes(width)) * (len(cores) > 1)
        shape = smooth + size * len(near), radix, len(nodes) + size * len(still)
        core = np.zeros(shape, complex if source.kind == "dlr" else float)
        for v in range(radix if smooth else 0):
            core[:smooth, v, : len(nodes)] = _interpolation(width, v * place + nodes)
        for n, start in enumerate(starts):
            block = core[smooth + n // radix * size :, n % radix][:size]
            if start in still:
                block[:, len(nodes) + still.index(start) * size :][:, :size] = np.eye(size)
            else:
                x = offset + (start - origin + nodes) * target.step
                x = x if source.kind == "dlr" else x.clip(*singular)
                block[:, : len(nodes)] = reader(source, terms_at(source, x)).T
        cores.append(core)
        near, width = still, place
    return _chain(cores, [("column", *source._digits), *(("row", d) for d in target._digits)])


@lru_cache(maxsize=8)
def fit(source: Axis, target: Axis) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Indices of ``source``, the matrix from their values to the nodes of ``target`` by least
    squares, and the matrix that gives that fit's residual.
    """
    in_frequency = target.kind == "dlr"
    reach = source.size // 2 + 1
    if in_frequency:
        reach = min(reach, int(2 * max(map(abs, target._nodes[0])) / source.step))
    steps = np.geomspace(1, reach, _SAMPLES_PER_OCTAVE * reach.bit_length()).astype(np.int64) - 1
    centre = source.size // 2
    sides = (
        (centre + steps, centre - 1 - steps) if in_frequency else (steps, source.size - 1 - steps)
    )
    indices = np.unique(np.concatenate(sides).clip(0, source.size - 1))
    x = source._coordinates(indices)
    if not in_frequency:
        # Nothing in the basis is faster than w_max, so all closer times say the same.
        apart = np.minimum(x, target.basis.beta - x) * target.basis.w_max > 1e-3
        apart[[0, -1]] = True
        indices, x = indices[apart], x[apart]
    # The cardinal functions are well scaled, unlike the poles.
    cardinal = reader(target, terms_at(target, x))
    held = null_space(target.basis.misfit(target.statistics if in_frequency else None))
    matrix = held @ np.linalg.pinv(cardinal @ held, 1e-8)
    return indices, matrix, np.eye(len(indices)) - cardinal @ matrix


def projection(source: Axis, target: Axis) -> Chain:
    """The matrix of `fit`. A bond tells apart the leading digits of the points that it reads."""
    indices, matrix, _ = fit(source, target)
    cores, before = [], np.zeros(1, np.int64)
    for radix, place in zip(source.radices, source._places):
        prefixes = np.unique(indices // place)
        core = np.zeros((len(before), radix, len(prefixes)))
        core[
            np.searchsorted(before, prefixes // radix), prefixes % radix, np.arange(len(prefixes))
        ] = 1
        cores.append(core)
        before = prefixes
    labels = [*(("column", d) for d in source._digits), ("row", *target._digits)]
    return _chain([*cores, matrix.T[:, :, None]], labels)
