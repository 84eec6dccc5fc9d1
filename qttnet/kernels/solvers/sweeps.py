"""A x = b by alternating sweeps with enrichment (AMEn; [Dolgov 2014a]).

Each step solves the system projected on one core, truncates as far as the residual allows, and
then widens the basis by random samples of the whole residual, which is how the bonds grow.

    left[x, a, y] ── A[a, i, j, b] ── right[w, b, z]        acts on a core [y, j, z]
"""

from __future__ import annotations

import bisect
import math
from dataclasses import dataclass

import numpy as np

from qttnet.kernels import cores as exact
from qttnet.kernels.linalg import backend
from qttnet.kernels.linalg.backend import Array, Cores
from qttnet.kernels.linalg.plans import planned
from qttnet.kernels.linalg.truncation import (
    FINEST,
    Truncation,
    TwoNorm,
)
from qttnet.kernels.products.methods import product
from qttnet.kernels.products.pairs import Pair
from qttnet.kernels.rounding import driver as rounding
from qttnet.kernels.solvers.krylov import krylov_correction
from qttnet.support.memory import require_memory
from qttnet.support.progress import progress

_ALWAYS_DENSE = 200
_NEVER_DENSE = 2500
_KRYLOV_STEPS = 60
_EXACT_PRODUCT_BOND = 500
_PATIENCE = 4


def applied(op: Cores, x: Cores, truncation: Truncation | None) -> Cores:
    """A x, for operator cores (left, row, column, right). None asks for the exact product."""
    pairs = [Pair(v[:, None, None], a[:, None], 0, True) for a, v in zip(op, x)]
    if truncation is None:
        return [pair.exact() for pair in pairs]
    return product(pairs, truncation, "auto", 0)


def is_large(op: Cores, x: Cores) -> bool:
    """Whether A x has too large a bond to be formed exactly."""
    return max(a.shape[0] * v.shape[0] for a, v in zip(op, x)) > _EXACT_PRODUCT_BOND


def residual(op: Cores, x: Cores, b: Cores, accuracy: float) -> Cores:
    """b − A x: exact, or for large bonds within ``accuracy`` of ‖A x‖."""
    large = is_large(op, x)
    return exact.difference(b, applied(op, x, TwoNorm(accuracy**2 / len(x)) if large else None))


def relative_residual(op: Cores, x: Cores, b: Cores, accuracy: float) -> float:
    """‖b − A x‖ / ‖b‖, but no less than rounding can tell. A huge x may hide a singular A."""
    typical = rounding.norm([a.reshape(len(a), -1, a.shape[3]) / a.shape[1] ** 0.5 for a in op])
    noise = 4 * backend.epsilon(b[0]) * typical * rounding.norm(x)
    return max(rounding.norm(residual(op, x, b, accuracy)), noise) / rounding.norm(b)


@dataclass
class _Side:
    """All on one side of a bond, seen by test vectors: of A with x, and of b."""

    of_op: Array
    of_b: Array

    def across(self, tests: Array, op: Array, x: Array, b: Array) -> _Side:
        tests = tests.conj()
        return _Side(
            planned("xay,xiw,aijb,yjz->wbz", self.of_op, tests, op, x),
            planned("xc,xiw,cid->wd", self.of_b, tests, b),
        )


class _Local:
    def __init__(self, left: _Side, op: Array, b: Array, right: _Side) -> None:
        self.parts = left.of_op, op, right.of_op
        self.rhs = planned("xc,cid,wd->xiw", left.of_b, b, right.of_b)

    def apply(self, core: Array) -> Array:
        return planned("xay,aijb,wbz,yjz->xiw", *self.parts, core)

    def misfit(self, core: Array) -> Array:
        return self.rhs - self.apply(core)

    def _dense_correction(self, misfit: Array) -> Array:
        matrix = planned("xay,aijb,wbz->xiwyjz", *self.parts).reshape(len(misfit), -1)
        xp = backend.namespace(matrix)
        try:
            correction = xp.linalg.solve(matrix, misfit)
            if backend.norm(matrix @ correction - misfit) < 0.1 * backend.norm(misfit):
                return correction
        except (np.linalg.LinAlgError, RuntimeError):
            pass
        # A projection can be singular even where the whole operator is not.
        return xp.linalg.pinv(matrix) @ misfit

    def solve(self, core: Array, target: float) -> Array:
        misfit = self.misfit(core).reshape(-1)
        if (size := backend.norm(misfit)) <= target:
            return core
        if len(misfit) > _ALWAYS_DENSE:
            correction = krylov_correction(
                lambda v: self.apply(v.reshape(core.shape)).reshape(-1),
                misfit,
                max(target, size / 300),
                _KRYLOV_STEPS,
            )
            improved = core + correction.reshape(core.shape)
            if len(misfit) > _NEVER_DENSE or backend.norm(self.misfit(improved)) <= max(
                target, size / 20
            ):
                return improved
        return core + self._dense_correction(misfit).reshape(core.shape)

    def truncate(self, core: Array, target: float, cap: int) -> Array:
        """The smallest basis for the core's left part that keeps the misfit within ``target``."""
        u, s, vh = backend.svd(core.reshape(-1, core.shape[2]))

        def harmless(rank: int) -> bool:
            dropped = ((u[:, rank:] * s[rank:]) @ vh[rank:]).reshape(core.shape)
            return backend.norm(self.apply(dropped)) <= target

        return u[:, : 1 + bisect.bisect_left(range(1, min(len(s), cap)), True, key=harmless)]


class _Sweeper:
    """Holds the system read from either end; ``x`` has its centre on the first core."""

    def __init__(self, op: Cores, b: Cores, x: Cores, cap: int, seed: int) -> None:
        self.op, self.b, self.cap, self.flipped = op, b, cap, False
        self.x = exact.mirror(rounding.sweep(exact.mirror(x), backend.qr))
        self.rng = np.random.default_rng(seed)
        one = backend.eye(1, x[0])
        self.edge = _Side(one[None], one)

    def _far_sides(self, tests: Cores) -> list[_Side]:
        sides = [self.edge]
        for cores in zip(exact.mirror(tests)[:-1], *map(exact.mirror, (self.op, self.x, self.b))):
            sides.append(sides[-1].across(*cores))
        return sides[::-1]

    def _random_tests(self, width: int) -> Cores:
        bonds = [*[width] * len(self.x), 1]
        shapes = [
            (left, core.shape[1], right) for left, core, right in zip(bonds, self.x, bonds[1:])
        ]
        tests = [
            backend.convert(self.rng.standard_normal(s) / math.sqrt(s[1] * s[2]), self.x[0])
            for s in shapes
        ]
        return backend.common_type([*tests, self.x[0]])[:-1]

    def sweep(self, target: float, enrich: bool) -> Cores:
        bond = max(exact.bonds(self.x), default=1)
        needed = bond**2 * (
            _KRYLOV_STEPS * 4 + len(self.x) * max(core.shape[0] for core in self.op)
        )
        require_memory(16 * needed, f"solving at bond {bond}", "set max_bond or raise rtol")
        rights = self._far_sides(self.x)
        sketches = self._far_sides(self._random_tests(4 + bond // 3)) if enrich else rights
        left, centre, done = self.edge, self.x[0], []
        for n, (op, b) in enumerate(zip(progress(self.op, "solving"), self.b)):
            local = _Local(left, op, b, rights[n])
            centre = local.solve(centre, target / 2)
            if n == len(self.x) - 1:
                break
            basis = local.truncate(centre, target, self.cap)
            matrix = centre.reshape(-1, centre.shape[2])
            matrix = basis @ (backend.dagger(basis) @ matrix)
            if enrich:
                samples = _Local(left, op, b, sketches[n]).misfit(matrix.reshape(centre.shape))
                both = backend.namespace(basis).concatenate(
                    [basis, samples.reshape(len(basis), -1)], axis=1
                )
                basis = backend.qr(both)[0]
            done.append(basis.reshape(*centre.shape[:2], -1))
            left = left.across(done[-1], op, done[-1], b)
            centre = exact.times_left(backend.dagger(basis) @ matrix, self.x[n + 1])
        result = [*done, centre]
        self.op, self.b, self.x = exact.mirror(self.op), exact.mirror(self.b), exact.mirror(result)
        self.flipped = not self.flipped
        return result if self.flipped else self.x


def _normal_equations(op: Cores, b: Cores) -> tuple[Cores, Cores]:
    adjoint = [backend.permute(core, (0, 2, 1, 3)).conj() for core in op]
    square = [planned("aikb,ckjd->acijbd", p, q) for p, q in zip(adjoint, op)]
    flat = [core.reshape(q.shape[0] ** 2, -1, q.shape[3] ** 2) for core, q in zip(square, op)]
    flat = rounding.round_cores(flat, FINEST)
    square = [core.reshape(core.shape[0], *q.shape[1:3], -1) for core, q in zip(flat, op)]
    return square, applied(adjoint, b, FINEST)


def solve_by_sweeps(
    op: Cores, b: Cores, guess: Cores, rtol: float, cap: int, max_sweeps: int, seed: int
) -> tuple[Cores, float, int]:
    """The best solution found, its true relative residual, and the sweeps used."""

    def measured(x: Cores) -> tuple[Cores, float]:
        return x, relative_residual(op, x, b, rtol / 30)

    best, sweeps = measured(guess), 0
    # Projection can fail for an indefinite operator. A†A never is one, but is worse conditioned.
    for make_system in (lambda: (op, b), lambda: _normal_equations(op, b)):
        if best[1] <= rtol or sweeps >= max_sweeps:
            break
        matrix, rhs = make_system()
        sweeper = _Sweeper(matrix, rhs, best[0], cap, seed)
        unit = rounding.norm(rhs) / math.sqrt(len(b))
        goal, stalls, record = rtol / 5, 0, math.inf
        while best[1] > rtol / 2 and stalls < _PATIENCE and sweeps < max_sweeps:
            # While far from the solution, fine detail would only cost time.
            target = unit * max(
                goal, min(record, 1.0) * 1e-4 / 30**stalls if record > 1e4 * goal else 0
            )
            trial, sweeps = measured(sweeper.sweep(target, enrich=True)), sweeps + 1
            stalls = stalls + 1 if trial[1] > 0.8 * record else 0
            if trial[1] > 0.5 * record and record < 100 * rtol:
                goal = max(goal / 3, backend.epsilon(b[0]))
            record = min(record, trial[1])
            best = min(best, trial, key=lambda pair: pair[1])
        # The enrichment is still in the bonds; one sweep without it takes it out.
        for _ in range(2 if best[1] <= rtol else 0):
            lean = measured(
                _Sweeper(matrix, rhs, best[0], cap, seed).sweep(unit * goal, enrich=False)
            )
            if lean[1] <= rtol and (len(b) == 1 or max(exact.bonds(lean[0])) <= cap):
                return *lean, sweeps + 1
            goal /= 10
        if best[1] < 1e-3 and record < 1e-3:
            break
    if max(exact.bonds(best[0]), default=1) > cap:
        best = measured(rounding.round_cores(best[0], TwoNorm(1e-30, max_bond=cap)))
    return *best, sweeps
