"""A Green's function as a train on exactly its own meshes."""

from __future__ import annotations

from typing import Any

import numpy as np

from qttnet.functions.algebra import algebra_of
from qttnet.functions.options import Options
from qttnet.grids.axis import Axis
from qttnet.grids.layout import Layout
from qttnet.io.triqs.bases import basis_functions, coefficients, on_nodes
from qttnet.io.triqs.meshes import BASES, Mesh, completed, noted, uniquely_named, with_origin
from qttnet.kernels.linalg.truncation import FINEST, Truncation
from qttnet.support.errors import QTTError, without_accuracy_warnings
from qttnet.trains import algebra as trains
from qttnet.trains.constructors import coordinate
from qttnet.trains.qtt import QTT
from qttnet.verbs.products import einsum
from qttnet.verbs.sampling import from_function

_BASIS_TOL = 1e-13


def on_own_axes(
    meshes: list[Mesh], data: np.ndarray, bits: int | None, dlr: bool = False
) -> tuple[np.ndarray, list[Axis], dict[Axis, Mesh]]:
    """The array, its axes, and those of them along which it holds the coefficients of a basis."""
    if sum(mesh.kind == "Legendre" for mesh in meshes) > 1:
        raise QTTError(
            "has two Legendre meshes, whose transform to frequencies depends on the channel and on "
            "the code that measured it; compress the coefficients in its data with qt.from_array"
        )
    if any(mesh.positive_only for mesh in meshes):
        if len(meshes) > 1:
            raise QTTError(
                "has positive frequencies only, which do not fix the others of a product"
            )
        data = completed(data, meshes[0])
    target, bases = data.shape[len(meshes) :], {}
    groups = uniquely_named(
        [[x.dlr_axis()] if dlr and x.kind.startswith("DLR") else x.axes(bits) for x in meshes]
    )
    axes: list[Axis] = []
    shape: list[int] = []
    for n, (mesh, group) in enumerate(zip(meshes, groups)):
        axes += [noted(axis, basis=mesh.kind in BASES) for axis in group]
        if group[0]._basis:
            data = on_nodes(mesh, coefficients(mesh, data, n), n, group[0])
        elif mesh.kind in BASES:
            data, bases[axes[-1]] = coefficients(mesh, data, n), mesh
        shape += [data.shape[n]] if mesh.kind in BASES else [axis.size for axis in group]
    axes = with_origin(axes, target)
    data = data.reshape(*shape, *(axis.size for axis in axes[len(shape) :]))
    return data, axes, {axis: bases[axis] for axis in axes if axis in bases}


def _expanded(f: QTT, axis: Axis, mesh: Mesh) -> QTT:
    """Σ coefficient · basis function. Learned without their 1/(iν), these keep their
    tails' digits.
    """
    index, shift = f.layout[axis.name].renamed("coefficient"), np.pi / mesh.beta

    def without_tails(nu: np.ndarray) -> np.ndarray:
        return basis_functions(mesh, nu) * (1j * nu[:, None] + shift)

    names = [index.name if name == axis.name else name for name in f.layout.names]
    equation = f"{' '.join(names)}, {index.name} {axis.name} -> {' '.join(f.layout.names)}"
    with without_accuracy_warnings():
        basis = from_function(
            without_tails,
            Layout.serial(index, axis),
            tol=_BASIS_TOL,
            components=index.name,
            thorough=False,
        )
        scaled = einsum(equation, f, basis, tol=_BASIS_TOL, method="exact")
    return scaled * (1 / (1j * coordinate(axis) + shift))


def native(
    meshes: list[Mesh],
    data: np.ndarray,
    bits: int | None,
    truncation: Truncation,
    dlr: bool = False,
) -> Any:
    if dlr and bits is not None:
        raise QTTError(f"bits={bits} and dlr=True ask for different axes; give only one of them")
    array, axes, bases = on_own_axes(meshes, data, bits, dlr)
    if not bases:
        if bits is not None:
            raise QTTError(
                f"bits={bits} is for DLR and Legendre meshes; any other keeps its own points"
            )
        allowed = FINEST if truncation.is_lossless else truncation
        return trains.from_array(array, Layout.interleaved(*axes), allowed, None)
    held = [Axis.discrete(a.name, size) if a in bases else a for a, size in zip(axes, array.shape)]
    last = [(axis.name,) for axis in bases]
    sites = [site for site in Layout.interleaved(*held).sites if (site[0].name,) not in last]
    f = trains.from_array(array, Layout(held, [*sites, *last]), FINEST, None)
    for axis in reversed(bases):
        f = _expanded(f, axis, bases[axis])
    return f if truncation.is_lossless else algebra_of(f).combine([1], [f], Options(truncation))
