"""The Dyson equation G = 1 / (z + μ − ε − Σ)."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from qttnet.grids.axis import Axis
from qttnet.kernels.linalg.truncation import Truncation
from qttnet.physics.dyson_patches import by_frequencies, by_patches
from qttnet.physics.dyson_system import dyson_system
from qttnet.support.atomic import FilePath, checked_path
from qttnet.support.errors import QTTError, check_choice, check_integer
from qttnet.trains.qtt import QTT
from qttnet.trains.solution import Solution, check_rtol


def dyson(
    eps: QTT,
    z: complex | Sequence[complex] | Axis,
    self_energy: Any = None,
    mu: float = 0.0,
    method: str = "auto",
    rtol: float = 1e-8,
    *,
    guess: QTT | None = None,
    max_bond: int | None = None,
    patch_bond: int | None = None,
    executor: Any = None,
    checkpoint: FilePath | None = None,
    seed: int = 0,
) -> Solution:
    """G = 1 / (z + μ − ε − Σ), a matrix inverse if ``eps`` starts with two orbital axes.

    Parameters
    ----------
    z
        A complex frequency, such as ``1j * nu``. Or a list of them, for a list of results. Or a
        Matsubara axis, for G(k, iν) in one train; ``residual`` is then that of the equation
        divided by iν.
    self_energy
        A number or a train, whose axes match by name; for a list ``z`` also a list of those.
        Without orbital axes it acts on each orbital.
    method
        "sweep" or "gmres" as in `qt.solve`, or "cross" for a division by cross interpolation.
        "auto" is "cross" for one orbital, finished by sweeps where needed, and else "sweep".
    patch_bond
        Solve patch by patch, splitting where a bond would exceed this. G is then a `PatchedQTT`.
    executor, checkpoint
        As in `PatchedQTT.from_function`, for the patches or for a list of frequencies.

    Examples
    --------
    >>> eps = qt.physics.TightBinding.square(dimension=1).dispersion(qt.Axis.momentum("k", 20))
    >>> round(float(qt.physics.dyson(eps, 0.1j).value(k=np.pi / 2).imag), 6)
    -10.0
    """
    check_choice("method", method, ("auto", "cross", "sweep", "gmres"))
    rtol = check_rtol(rtol)
    max_bond = Truncation.of(None, None, max_bond).max_bond
    seed = check_integer("seed", seed, 0)
    if patch_bond is not None and (max_bond is not None or guess is not None):
        raise QTTError("patch_bond cannot be combined with max_bond or guess")
    listed = isinstance(z, list | tuple) or (isinstance(z, np.ndarray) and z.ndim == 1)
    frequencies: Any = z if listed else [z]
    energies = (
        self_energy
        if listed and isinstance(self_energy, list | tuple | np.ndarray)
        else [self_energy] * len(frequencies)
    )
    if len(energies) != len(frequencies) or not len(frequencies):
        raise QTTError(
            f"z has {len(frequencies)} frequencies and self_energy {len(energies)} entries, "
            "but they need the same number, one or more"
        )
    systems = {
        f"frequency {n}, z={x}": dyson_system(eps, x, sigma, mu)
        for n, (x, sigma) in enumerate(zip(frequencies, energies))
    }
    if patch_bond is not None:
        cap = check_integer("patch_bond", patch_bond, 1)
        folders = [
            checked_path(checkpoint) / f"frequency{n}" if listed and checkpoint else checkpoint
            for n in range(len(systems))
        ]
        found = [
            by_patches(x, method, rtol, cap, seed, executor, folder)
            for x, folder in zip(systems.values(), folders)
        ]
    elif listed or executor is not None or checkpoint is not None:
        found = by_frequencies(systems, method, rtol, max_bond, guess, seed, executor, checkpoint)
    else:
        found = [system.solve(method, rtol, max_bond, guess, seed) for system in systems.values()]
    if not listed:
        return found[0]
    return Solution(
        [x.value for x in found], max(x.residual for x in found), max(x.iterations for x in found)
    )
