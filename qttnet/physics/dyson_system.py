"""The Dyson equation as a linear system, and the ways to solve it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from qttnet.grids.axis import Axis
from qttnet.grids.layout import Layout
from qttnet.kernels import cores as exact
from qttnet.kernels.cross.allowance import PRECISION, Floating
from qttnet.kernels.cross.quotient import ZeroDivisor, quotient
from qttnet.kernels.linalg import backend
from qttnet.kernels.linalg.truncation import DEFAULT_CAP, FLOATING
from qttnet.kernels.rounding import chains as rounding
from qttnet.kernels.solvers.sweeps import residual
from qttnet.kernels.topology import path
from qttnet.support.errors import ConvergenceError, QTTError, check_number, check_real
from qttnet.trains.arithmetic import max_abs, multiplied, relaid
from qttnet.trains.constructors import constant, spike
from qttnet.trains.dense import from_array
from qttnet.trains.function import is_scalar
from qttnet.trains.linear import diagonal
from qttnet.trains.matching import broadcast, joint_axes, joint_layout
from qttnet.trains.operator import QTTOperator
from qttnet.trains.qtt import QTT, require_train
from qttnet.trains.solution import Solution, converged
from qttnet.trains.solve import solve
from qttnet.transforms.matsubara import inverse_frequency

# One bond's share of rtol, and the share that the check on all bonds accepts.
_BOND_SHARE, _CHECKED_SHARE = 1 / 25, 0.7
_SMALLEST_RTOL = 1e-13


def _on(f: Any, layout: Layout, like: QTT, orbitals: tuple[Axis, ...] = ()) -> QTT:
    """A number or a train on ``layout``, times the unit matrix in ``orbitals``."""
    array = like._arrays()[0]
    if is_scalar(f):
        f = QTT._of([backend.convert(core, array) for core in constant(f, layout)._cores()], layout)
    if orbitals:
        f = f * from_array(
            backend.convert(np.eye(orbitals[0].size), array), Layout.serial(*orbitals)
        )
    return QTT._of(broadcast(f, layout, FLOATING), layout)


@dataclass
class System:
    """``matrix`` G = ``weight``, as a matrix product over the two ``orbitals``, if any.

    ``weight`` is 1, or 1/(iν) if the equation has been divided by that.
    """

    matrix: QTT
    weight: QTT
    orbitals: tuple[Axis, ...]

    @property
    def source(self) -> QTT:
        return _on(self.weight, self.matrix.layout, self.matrix, self.orbitals)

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

    def _residual(self, green: QTT, rtol: float) -> float:
        op, source, cores = self.operator()._cores(), self.source._cores(), green._cores()
        flat, count = backend.common_type([*op, *cores, *source]), len(op)
        left_over = residual(flat[:count], flat[count:-count], flat[-count:], rtol / 30)
        return rounding.norm(left_over) / rounding.norm(source)

    def divides(self, method: str) -> bool:
        """Whether ``method`` starts with a division by cross interpolation."""
        scalar = not self.orbitals and backend.is_numpy(self.matrix._arrays()[0])
        if method == "cross" and not scalar:
            raise QTTError("method='cross' is for one orbital and NumPy arrays; use method='sweep'")
        return method == "cross" or (method == "auto" and scalar)

    def by_cross(
        self, rtol: float, cap: int, seed: int, guess: QTT | None = None, give_up: bool = False
    ) -> Solution | None:
        """Divide, until the residual is below ``rtol`` at each point. None if it gave up."""
        layout, precision = self.matrix.layout, max(_BOND_SHARE * rtol, PRECISION / 10)
        fit, miss = quotient(
            self.weight._cores(),
            self.matrix._cores(),
            path(len(layout.sites)),
            layout._site_offsets,
            Floating(precision),
            cap,
            np.random.default_rng(seed),
            _CHECKED_SHARE / _BOND_SHARE,
            [] if guess is None else [broadcast(guess, layout, replace(FLOATING, precision=1e-3))],
            give_up,
        )
        if not fit.cores:
            return None
        green = QTT._of(fit.pieces, layout)
        misfit = self._residual(green, rtol)
        return Solution(
            green, max(misfit, miss * _CHECKED_SHARE * rtol if fit.excess else 0), fit.sweeps
        )

    def by_sweeps(
        self, method: str, rtol: float, max_bond: int | None, guess: QTT | None, seed: int
    ) -> Solution:
        options: Any = {
            "method": "gmres" if method == "gmres" else "sweep",
            "max_bond": max_bond,
            "seed": seed,
        }
        if self.weight.max_bond() == 1:
            return solve(self.operator(), self.source, rtol=rtol, guess=guess, **options)
        # With G = (1 + Y)/(iν), an even error in Y leaves the tail of G all its digits.
        unit = _on(1.0, self.matrix.layout, self.matrix, self.orbitals)
        coupling, failure = unit - self.matrix, None
        inner = max(rtol / max(2 * max_abs(coupling), 2.0), _SMALLEST_RTOL)
        try:
            found = solve(self.operator(), coupling, rtol=inner, **options)
        except ConvergenceError as error:
            found, failure = error.solution, error
        allowed = replace(FLOATING, precision=_BOND_SHARE * inner, max_bond=max_bond)
        green = multiplied(found.value + unit, self.weight, allowed)
        solution = Solution(green, self._residual(green, rtol), found.iterations)
        advice = (
            "the system may be singular, or need a higher max_bond" if failure else "raise max_bond"
        )
        return converged(solution, rtol, "dyson", advice)

    def solve(
        self, method: str, rtol: float, max_bond: int | None, guess: QTT | None, seed: int
    ) -> Solution:
        if self.divides(method):
            try:
                solution = self.by_cross(rtol, max_bond or DEFAULT_CAP, seed, guess)
            except ZeroDivisor:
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
        return self.by_sweeps(method, rtol, max_bond, guess, seed)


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
    shift = check_real("mu", mu) + (0 if frequency else check_number("z", z))
    if self_energy is not None and is_scalar(self_energy):
        shift -= check_number("self_energy", self_energy)
    terms = [_on(shift, layout, eps, orbitals), -_on(eps, layout, eps)]
    for sigma in trains[1:]:
        held = [axis.name in sigma.layout for axis in orbitals]
        if any(held) != all(held) and orbitals:
            raise QTTError(
                f"self_energy has the axes {sigma.layout.names}, "
                "but needs both orbital axes or neither"
            )
        terms.append(-_on(sigma, layout, eps, () if any(held) else orbitals))
    rest = QTT._of(rounding.round_sum([f._cores() for f in terms], FLOATING), layout)
    if frequency is None:
        return System(rest, _on(1.0, layout, eps), orbitals)
    # Divided by iν, the equation is as well conditioned for 2^60 frequencies as for a few.
    free = inverse_frequency(frequency)
    one: Any = 1.0
    if frequency.statistics == "boson":
        zero = spike(frequency, frequency.size // 2)
        free, one = free + zero / frequency.step, 1 - zero
    matrix = _on(one, layout, eps, orbitals) + rest * free
    return System(relaid(matrix, layout, FLOATING, rounded=True), _on(free, layout, eps), orbitals)
