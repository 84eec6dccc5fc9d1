"""The Dyson equation as a linear system, and the ways to solve it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from qttnet.grids.axis import Axis
from qttnet.grids.layout import Layout
from qttnet.kernels import cores as exact
from qttnet.kernels.cross.old import Cross
from qttnet.kernels.linalg import backend
from qttnet.kernels.linalg.truncation import DEFAULT_CAP, FINEST, Truncation
from qttnet.kernels.rounding import chains as rounding
from qttnet.kernels.solvers.sweeps import residual
from qttnet.support.errors import NotFiniteError, QTTError, check_number, check_real
from qttnet.trains.arithmetic import added, multiplied, relaid
from qttnet.trains.constructors import constant
from qttnet.trains.dense import from_array
from qttnet.trains.function import is_scalar
from qttnet.trains.linear import diagonal
from qttnet.trains.matching import broadcast, joint_axes, joint_layout
from qttnet.trains.operator import QTTOperator
from qttnet.trains.qtt import QTT, require_train
from qttnet.trains.sampling import map_search
from qttnet.trains.solution import Solution, converged
from qttnet.trains.solve import solve
from qttnet.transforms.matsubara import inverse_frequency

_SMALLEST_CROSS_TOL = 1e-12


@dataclass
class System:
    """``matrix`` G = ``source``, as a matrix product over the two ``orbitals``, if any."""

    matrix: QTT
    source: QTT
    orbitals: tuple[Axis, ...]

    def operator(self) -> QTTOperator:
        if not self.orbitals:
            return diagonal(self.matrix)
        cores, layout = diagonal(self.matrix)._cores(), self.matrix.layout
        size = self.orbitals[0].size
        first = exact.fuse(self.matrix._cores()[:2]).reshape(1, size, size, -1)
        second = np.einsum("lr,bc->lbcr", np.eye(first.shape[3]), np.eye(size))
        return QTTOperator._of(
            backend.common_type([first, backend.convert(second, first), *cores[2:]]), layout, layout
        )

    def divides(self, method: str) -> bool:
        """Whether ``method`` starts with a division by cross interpolation."""
        scalar = not self.orbitals and backend.is_numpy(self.matrix._arrays()[0])
        if method == "cross" and not scalar:
            raise QTTError("method='cross' is for one orbital and NumPy arrays; use method='sweep'")
        return method == "cross" or (method == "auto" and scalar)

    def by_cross(self, rtol: float, cap: int, seed: int, give_up: bool = False) -> Solution | None:
        """Divide point by point, ever more finely until the true residual is met."""
        search, layout, guides = map_search(np.divide, [self.source, self.matrix], None, seed)
        cross, op = Cross(search, guides), self.operator()._cores()
        size, tol = rounding.norm(guides[0]), max(rtol / 8, _SMALLEST_CROSS_TOL)
        while True:
            found = cross.run(tol, cap, give_up)
            if not found.cores:
                return None
            misfit = rounding.norm(residual(op, found.cores, guides[0], rtol / 30)) / size
            if misfit <= rtol / 2 or found.capped or tol <= _SMALLEST_CROSS_TOL:
                return Solution(QTT._of(found.cores, layout), misfit, cross.sweeps)
            tol = max(min(tol, found.error) * rtol / misfit / 5, _SMALLEST_CROSS_TOL)

    def solve(
        self, method: str, rtol: float, max_bond: int | None, guess: QTT | None, seed: int
    ) -> Solution:
        if self.divides(method):
            try:
                solution = self.by_cross(rtol, max_bond or DEFAULT_CAP, seed)
            except NotFiniteError:
                solution = None
            if solution and (
                solution.residual <= rtol
                or method == "cross"
                or solution.value.max_bond() >= (max_bond or DEFAULT_CAP)
            ):
                return converged(
                    solution, rtol, "dyson", "raise max_bond or rtol, or set patch_bond"
                )
            guess = solution.value if solution and solution.residual < 1 else guess
        method = "gmres" if method == "gmres" else "sweep"
        return solve(
            self.operator(), self.source, method, rtol, guess, max_bond=max_bond, seed=seed
        )


def _orbital_axes(layout: Any) -> tuple[Axis, ...]:
    first = layout.axes[:2]
    return (
        first
        if [axis.kind for axis in first] == ["discrete"] * 2 and first[0].size == first[1].size
        else ()
    )


def _green_layout(
    layouts: list[Layout], frequency: Axis | None, orbitals: tuple[Axis, ...]
) -> Layout:
    """Orbitals first; then a new frequency axis, since its scales decide how sharp G is in k."""
    layout = joint_layout(layouts)
    axes = joint_axes([layout, *([Layout.serial(frequency)] if frequency else [])])
    front = [axis._digits for axis in orbitals]
    if frequency and frequency.name not in layout:
        front += [(digit,) for digit in frequency._digits]
    rest = [[d for d in site if (d,) not in front] for site in layout.sites]
    return Layout(axes, [*front, *filter(None, rest)])


def dyson_system(eps: QTT, z: Any, self_energy: Any, mu: float) -> System:
    trains = [require_train("eps", eps)]
    if self_energy is not None and not is_scalar(self_energy):
        trains.append(require_train("self_energy", self_energy))
    frequency = z if isinstance(z, Axis) else None
    if frequency and frequency.kind != "matsubara":
        raise QTTError(f"z={z!r} must be a complex number or a Matsubara axis")
    orbitals = _orbital_axes(eps.layout)
    layout = _green_layout([f.layout for f in trains], frequency, orbitals)

    def on_layout(f: Any, times_unit_matrix: bool = True) -> QTT:
        if is_scalar(f):
            f = constant(f, layout)
            f = QTT._of([backend.convert(core, eps._arrays()[0]) for core in f._cores()], layout)
        if orbitals and times_unit_matrix:
            unit = from_array(
                backend.convert(np.eye(orbitals[0].size), eps._arrays()[0]),
                Layout.serial(*orbitals),
            )
            f = multiplied(f, unit, FINEST)
        return QTT._of(broadcast(f, layout, FINEST), layout)

    shift = check_real("mu", mu) + (0 if frequency else check_number("z", z))
    if self_energy is not None and is_scalar(self_energy):
        shift -= check_number("self_energy", self_energy)
    terms = [on_layout(shift)._cores(), (-on_layout(eps, False))._cores()]
    for sigma in trains[1:]:
        held = [axis.name in sigma.layout for axis in orbitals]
        if any(held) != all(held) and orbitals:
            raise QTTError(
                f"self_energy has the axes {sigma.layout.names}, "
                "but needs both orbital axes or neither"
            )
        terms.append((-on_layout(sigma, not any(held)))._cores())
    if frequency is None:
        return System(QTT._of(rounding.round_sum(terms, FINEST), layout), on_layout(1.0), orbitals)
    # Divided by iν, the equation is as well conditioned for 2^60 frequencies as for a few.
    finest = Truncation(tol=1e-14)
    free = inverse_frequency(frequency)
    one: Any = 1.0
    if frequency.statistics == "boson":
        spike = QTT._of(
            [np.eye(2)[None, int(n == 0), :, None] for n in range(frequency.bits)], free.layout
        )
        free = added(free, spike / frequency.step, finest)
        one = added(-spike, 1.0, finest)
    coupling = multiplied(QTT._of(rounding.round_sum(terms, finest), layout), free, finest)
    return System(
        relaid(added(on_layout(one), coupling, finest), layout, finest, rounded=True),
        on_layout(free),
        orbitals,
    )
