"""Which axes form which of TRIQS's meshes, and in what order."""

from __future__ import annotations

import re
from collections.abc import Sequence
from string import ascii_lowercase

from qttnet.grids.axis import Axis
from qttnet.io.directions import named_direction
from qttnet.io.triqs.meshes import notes_of

PERIODIC = ("momentum", "lattice")


def _component(axis: Axis) -> tuple[str, int]:
    """The vector that the axis belongs to, and its direction."""
    if named := named_direction(axis.name):
        return named
    if "direction" in (notes := notes_of(axis)):
        return "from TRIQS", notes["direction"]
    if numbered := re.fullmatch(r"(.*\D)([123])(p*)", axis.name):
        return numbered[1] + numbered[3], int(numbered[2]) - 1
    return f"only {axis.name}", 0


def _meshes(variables: Sequence[Axis]) -> list[dict[int, Axis]]:
    found: list[tuple[object, dict[int, Axis]]] = []
    for axis in variables:
        vector, direction = _component(axis) if axis.kind in PERIODIC else (axis.name, 0)
        key = axis.kind, vector
        mesh = next((held for known, held in found if known == key and direction not in held), None)
        if mesh is None:
            found.append((key, mesh := {}))
        mesh[direction] = axis
    return [dict(sorted(mesh.items())) for _, mesh in found]


def arranged(axes: Sequence[Axis]) -> tuple[list[dict[int, Axis]], list[Axis]]:
    """The meshes, each as its axes by direction, and the target's axes.

    A function that still has the axes of a Gf gets that order back. Any other gets TPRF's: bosonic
    frequencies, other frequencies and times, and then space.
    """
    meshes = _meshes([axis for axis in axes if axis.kind != "discrete"])
    indices = [axis for axis in axes if axis.kind == "discrete"]
    if {axis.name for axis in indices} == set(ascii_lowercase[: len(indices)]):
        indices.sort(key=lambda axis: axis.name)
    leaders = [next(iter(mesh.values())) for mesh in meshes]
    orders = {tuple(notes_of(axis).get("order", ())) for axis in leaders}
    if len(orders) == 1 and set(order := orders.pop()) == {axis.name for axis in axes}:
        return (
            sorted(meshes, key=lambda mesh: order.index(mesh[min(mesh)].name)),
            sorted(indices, key=lambda axis: order.index(axis.name)),
        )
    stems = [axis.name.rstrip("p0123456789") for axis in leaders]

    def rank(n: int) -> tuple[bool, bool, int, str]:
        axis = leaders[n]
        return axis.kind in PERIODIC, axis.statistics != "boson", stems.index(stems[n]), axis.name

    return [meshes[n] for n in sorted(range(len(meshes)), key=rank)], indices
