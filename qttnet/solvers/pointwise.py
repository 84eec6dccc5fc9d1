"""An inverse at each point as one linear system, and the ways to solve it."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from qttnet.functions.algebra import algebra_of, multiplied
from qttnet.functions.function import is_scalar
from qttnet.functions.options import Options
from qttnet.grids.axis import Axis
from qttnet.grids.layout import Layout
from qttnet.grids.probing import probe_points
from qttnet.kernels import cores as exact
from qttnet.kernels.cross.quotient import ZeroDivisor, quotient
from qttnet.kernels.cross.thresholds import PRECISION
from qttnet.kernels.cross.tolerance import PointwiseTolerance
from qttnet.kernels.linalg import backend
from qttnet.kernels.linalg.truncation import (
    DEFAULT_CAP,
    FINEST,
    POINTWISE,
    LargestError,
    Pointwise,
    TwoNorm,
)
from qttnet.kernels.products.contraction import Settings, contract
from qttnet.kernels.rounding import driver as rounding
from qttnet.kernels.rounding.rearrange import rearrange
from qttnet.kernels.topology import path
from qttnet.solvers.linear import solve
from qttnet.solvers.sampled import by_sampling
from qttnet.support.convergence import converged
from qttnet.support.errors import ConvergenceError, QTTError
from qttnet.trains.linear import diagonal
from qttnet.trains.matching import broadcast, places_of
from qttnet.trains.operator import QTTOperator
from qttnet.trains.qtt import QTT
from qttnet.trains.solution import Solution
from qttnet.verbs.arithmetic import max_abs
from qttnet.verbs.components import frequency_to_split
from qttnet.verbs.construction import constant, from_array

# One bond's share of rtol, and the share that the check on all bonds accepts.
_BOND_SHARE, _CHECKED_SHARE = 1 / 25, 0.7
_SMALLEST_RTOL = 1e-13
# The largest residual may be so many times that in the 2-norm.
_STORED_RESIDUAL = 100
_ADVICE = "raise max_bond or rtol, or set patch_bond to solve in patches"
# A wider product is truncated before the residual is measured, by this share of rtol.
_EXACT_PRODUCT_BOND, _RESIDUAL_SHARE = 500, 1 / 30
# The product for a quotient's residual has its errors' full rank, so a wide one is only sampled.
_WIDEST_PRODUCT, _SAMPLED_POINTS = 1000, 4000


def spread_over(f: Any, like: QTT, orbitals: tuple[Axis, ...] = ()) -> QTT:
    """A number or a train on the layout and backend of ``like``, times the unit matrix."""
    array, layout = like._arrays()[0], like.layout
    if is_scalar(f):
        f = QTT._of([backend.convert(core, array) for core in constant(f, layout)._cores()], layout)
    if orbitals:
        unit = backend.convert(np.eye(orbitals[0].size), array)
        f = f * from_array(unit, Layout.serial(*orbitals))
    return QTT._of(broadcast(f, layout, POINTWISE), layout)


@dataclass
class System:
    """``matrix`` G = ``weight``, as a matrix product over the two ``orbitals``, if any.

    ``weight`` is on the matrix's layout, and stands for a multiple of the unit matrix.
    """

    matrix: QTT
    weight: QTT
    orbitals: tuple[Axis, ...]
    # The weight as the caller gave it: a number, or a train on fewer axes.
    given: Any = None

    @property
    def source(self) -> QTT:
        """The right-hand side: the weight times the unit matrix."""
        return spread_over(self.weight, self.matrix, self.orbitals)

    def operator(self) -> QTTOperator:
        """The product with ``matrix`` from the left, as an operator on G."""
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
        """In the 2-norm and relative to the source, to a small share of ``rtol``."""
        matrix, ladder = self.matrix._chain(), green._chain()
        if self.orbitals:
            row, column = (axis._digits[0] for axis in self.orbitals)
            matrix = matrix.relabelled(lambda digit: "summed" if digit == column else digit)
            ladder = ladder.relabelled(lambda digit: "summed" if digit == row else digit)
        exactly = self.matrix.max_bond() * green.max_bond() <= _EXACT_PRODUCT_BOND
        allowed = TwoNorm((rtol * _RESIDUAL_SHARE) ** 2 / len(matrix.cores))
        settings, layout = Settings(allowed, "unrounded" if exactly else "sketch"), green.layout
        product = contract(matrix, ladder, places_of(layout.axes), settings)
        source, cores = self.source._cores(), rearrange(product, layout.sites, FINEST).cores
        return rounding.norm(exact.difference(source, cores)) / rounding.norm(source)

    def _sampled_residual(self, green: QTT, seed: int) -> float:
        """For a quotient, whose cross has already looked for errors in single places."""
        layout, rng = green.layout, np.random.default_rng(seed)
        points = {axis.name: rng.integers(axis.size, size=_SAMPLED_POINTS) for axis in layout.axes}
        errors = self.matrix.at(**points) * green.at(**points) - self.weight.at(**points)
        scale = math.prod(math.sqrt(size) for size in layout.shape) / math.sqrt(_SAMPLED_POINTS)
        return float(np.linalg.norm(errors)) * scale / rounding.norm(self.weight._cores())

    def is_solved_by(self, green: QTT, rtol: float) -> bool:
        """Roughly, wherever either side has a feature: for a result that was read back."""
        layout, sides = green.layout, (self.matrix, green, self.source)
        near = np.hstack([algebra_of(f).landmarks(f) for f in sides])
        points = np.hstack([near, probe_points(layout, np.random.default_rng(0), 200, near)])
        size = self.orbitals[0].size if self.orbitals else 1
        points = np.repeat(points[:, :, None], size * size, axis=2)
        for axis, indices in zip(self.orbitals, np.indices((size, size))):
            points[layout.names.index(axis.name)] = indices.ravel()
        matrix, values, source = (
            backend.to_numpy(f._evaluate(points.reshape(len(points), -1))).reshape(-1, size, size)
            for f in sides
        )
        return abs(matrix @ values - source).max() <= _STORED_RESIDUAL * rtol * abs(source).max()

    def divides(self, method: str) -> bool:
        """Whether ``method`` starts with a division by cross interpolation."""
        scalar = not self.orbitals and backend.is_numpy(self.matrix._arrays()[0])
        if method == "cross" and not scalar:
            raise QTTError(
                "method='cross' needs NumPy arrays, and in patches one orbital; use method='sweep'"
            )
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
            PointwiseTolerance(precision),
            cap,
            np.random.default_rng(seed),
            _CHECKED_SHARE / _BOND_SHARE,
            [] if guess is None else [broadcast(guess, layout, Pointwise(precision=1e-3))],
            give_up,
        )
        if not fit.cores:
            return None
        green = QTT._of(fit.pieces, layout)
        wide = self.matrix.max_bond() * green.max_bond() > _WIDEST_PRODUCT
        misfit = self._sampled_residual(green, seed) if wide else self._residual(green, rtol)
        return Solution(
            green, max(misfit, miss * _CHECKED_SHARE * rtol if fit.excess else 0), fit.sweeps
        )

    def by_sweeps(
        self, method: str, rtol: float, max_bond: int | None, guess: QTT | None, seed: int
    ) -> Solution:
        """G by a linear solver, which raises a `ConvergenceError` short of ``rtol``."""
        options: Any = {
            "method": "gmres" if method == "gmres" else "sweep",
            "max_bond": max_bond,
            "seed": seed,
        }
        if self.weight.max_bond() == 1:
            return solve(self.operator(), self.source, rtol=rtol, guess=guess, **options)
        # With G = (1 + Y) weight, an even error in Y leaves G its digits where the weight is small.
        unit = spread_over(1.0, self.matrix, self.orbitals)
        coupling, failure = unit - self.matrix, None
        inner = max(rtol / max(2 * max_abs(coupling), 2.0), _SMALLEST_RTOL)
        try:
            found = solve(self.operator(), coupling, rtol=inner, **options)
        except ConvergenceError as error:
            found, failure = error.solution, error
        allowed = Pointwise(precision=_BOND_SHARE * inner, max_bond=max_bond)
        green = multiplied(found.value + unit, self.weight, allowed)
        solution = Solution(green, self._residual(green, rtol), found.iterations)
        advice = (
            "the system may be singular, or need a higher max_bond" if failure else "raise max_bond"
        )
        return converged(solution, rtol, "the inversion", advice)

    def solve(
        self, method: str, rtol: float, max_bond: int | None, guess: QTT | None, seed: int
    ) -> Solution:
        """G by the first that applies and meets ``rtol``: sampling, division, a linear solver."""
        split = frequency_to_split(self.matrix, Options(LargestError(rtol, max_bond=max_bond)))
        sampled = method in ("auto", "cross") and backend.is_numpy(self.matrix._arrays()[0])
        if sampled and self.given is not None and (self.orbitals or split and guess is None):
            names = [axis.name for axis in self.orbitals]
            found = by_sampling(self.matrix, self.given, names, rtol, max_bond, guess, seed)
            if self.orbitals or found.residual <= rtol:
                return converged(found, rtol, "the inversion", _ADVICE)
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
                return converged(solution, rtol, "the inversion", _ADVICE)
            guess = solution.value if solution and solution.residual < 1 else guess
        return self.by_sweeps(method, rtol, max_bond, guess, seed)
