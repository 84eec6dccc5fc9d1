"""Linear systems in compressed form."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

from qttnet.functions.function import require_on_axes
from qttnet.functions.options import Options
from qttnet.grids.layout import Layout
from qttnet.kernels import cores as exact
from qttnet.kernels.linalg import backend
from qttnet.kernels.linalg.backend import Cores
from qttnet.kernels.linalg.truncation import (
    DEFAULT_CAP,
    POINTWISE,
    Truncation,
    TwoNorm,
    truncation_of,
)
from qttnet.kernels.rounding import driver as rounding
from qttnet.kernels.rounding.rearrange import rearrange
from qttnet.kernels.rounding.weighted import round_many
from qttnet.kernels.solvers.gmres import Space, gmres
from qttnet.kernels.solvers.refinement import refined
from qttnet.kernels.solvers.sweeps import applied, relative_residual, residual, solve_by_sweeps
from qttnet.solvers.on_trees import solve_on_a_tree
from qttnet.solvers.stiff import solve_stiff
from qttnet.support.convergence import check_rtol, converged
from qttnet.support.errors import (
    ConvergenceError,
    QTTError,
    check_choice,
    check_integer,
    warn_accuracy,
)
from qttnet.trains.linear import on_backend_of
from qttnet.trains.operator import Operator, labelled_sites, require_any_operator
from qttnet.trains.qtt import QTT, require_train
from qttnet.trains.solution import Solution
from qttnet.trains.stiffness import EMPTY, NOTICEABLE, REMEDY, mass, row_size
from qttnet.trains.terms import is_stiff, terms_of
from qttnet.trees.operator import TreeOperator
from qttnet.trees.qttree import QTTree
from qttnet.verbs.arithmetic import compress, distance, norm

_RESTART = 20
# The share of b that the residual may add up to, over all points.
_HARMLESS_REST = 1e-3


def _check_operator(name: str, op: Operator, b: Any) -> None:
    for side in (require_any_operator(name, op).layout, op.input_layout):
        if sorted(side.names) != sorted(b.layout.names):
            raise QTTError(
                f"{name} acts on {side!r}, but b is on {b.layout!r}; they need the same axes"
            )
        side._require_axes(b.layout.axes)


def _require_digits(op: Operator, b: Any, solution: Solution, rtol: float) -> None:
    """A small residual proves little where x is huge and wide beside b, as for a point source."""
    x = solution.value
    if not (source := mass(b)):
        return
    growth = mass(x) / source
    condition = row_size(op) * growth
    error = backend.epsilon(x._arrays()[0]) * condition
    fault = f"rounding errors in op may change the solution by {error:.1g} of itself;"
    met, empty = solution.residual <= rtol, error > max(EMPTY, rtol)
    # Only a residual that is far wider than b can hide in the 2-norm, and it is as wide as x.
    doubtful = met and not empty and condition * solution.residual > _HARMLESS_REST
    if doubtful and growth * norm(b) > 10 * norm(x):
        rest = b - op @ x
        unmet = max(mass(rest), _total(rest)) / max(source, _total(b))
        if unmet > max(error, _HARMLESS_REST, 10 * rtol):
            error, empty = unmet, unmet > EMPTY
            fault = f"the residual is low but wide, and adds up to {unmet:.1g} of b; lower rtol,"
    message = (
        f"op is singular or too ill-conditioned, with a condition number of about {condition:.1g} "
        f"or more: {fault} {REMEDY}"
    )
    if empty:
        raise ConvergenceError(f"{message}. The error's .solution is the last iterate", solution)
    if met and error > max(NOTICEABLE, 10 * rtol):
        warn_accuracy(message, error)


def _total(f: Any) -> float:
    return backend.to_float(abs(f.sum()))


def _checked(
    op: Operator, b: Any, solution: Solution, largest: float, rtol: float, method: str
) -> Solution:
    _require_digits(op, b, solution, rtol)
    advice = (
        "the system may be singular or too ill-conditioned for this rtol, or need a higher max_bond"
    )
    converged(solution, rtol, f"solve by {method}", advice)
    if largest > rtol:
        warn_accuracy(
            f"solve met rtol={rtol:g} in the 2-norm, but its largest residual is {largest:.2g} "
            f"times b's largest value; {advice}",
            largest,
        )
    return solution


def _operator_cores(name: str, op: Any, layout: Layout, like: QTT) -> Cores:
    """Rows and columns both on ``layout``."""
    _check_operator(name, op, like)
    if isinstance(op, TreeOperator):
        op = op.to_chain(layout)
    chain = rearrange(
        on_backend_of(op._chain(), like._chain()), labelled_sites(layout, layout), POINTWISE
    )
    return [
        core.reshape(core.shape[0], dim, dim, -1) for core, dim in zip(chain.cores, layout.dims)
    ]


def _by_gmres(
    op: Cores,
    b: Cores,
    guess: Cores,
    inverse: Cores | None,
    rtol: float,
    cap: int,
    max_iterations: int,
    seed: int,
) -> tuple[Cores, float, int]:
    floor = 4 * backend.epsilon(b[0])

    def within(accuracy: float) -> Truncation:
        return TwoNorm(max(accuracy / math.sqrt(len(b)), floor) ** 2, max_bond=cap)

    def combine(weights: Sequence[complex], vectors: Sequence[Cores], accuracy: float) -> Cores:
        terms = [
            exact.scaled(vector, weight.item() if hasattr(weight, "item") else weight)
            for weight, vector in zip(weights, vectors)
        ]
        return round_many(terms, within(accuracy)) if accuracy else terms[0]

    def measured(x: Cores) -> tuple[Cores, float]:
        # Rounded, because inner products of a bare difference lose half the digits.
        left_over = rounding.round_cores(residual(op, x, b, rtol / 30), within(1e-8))
        return left_over, relative_residual(op, x, b, rtol / 30)

    def precondition(vector: Cores) -> Cores:
        if inverse is not None:
            return applied(inverse, vector, within(1e-6))
        rough, misfit, _ = solve_by_sweeps(op, vector, vector, 0.03, cap, 8, seed)
        return rough if misfit < 1 else vector

    def apply(x: Cores, accuracy: float) -> Cores:
        return applied(op, x, within(accuracy))

    space = Space(apply, combine, lambda u, v: exact.inner(u, v).item(), measured, precondition)
    return gmres(space, guess, rtol, rtol / 100, _RESTART, max_iterations)


def solve(
    op: Operator,
    b: QTT | QTTree,
    method: str = "sweep",
    rtol: float = 1e-10,
    guess: QTT | QTTree | None = None,
    *,
    preconditioner: Operator | None = None,
    max_iterations: int = 60,
    cutoff: float | None = None,
    tol: float | None = None,
    max_bond: int | None = None,
    seed: int = 0,
) -> Solution:
    """Solve op x = b until ‖op x − b‖ ≤ rtol ‖b‖, or raise a `ConvergenceError`.

    The largest entry of the residual is brought to ``rtol`` times b's too, since on a huge grid
    the 2-norm does not see single points. A solution that rounding has emptied, as that of a
    second difference on 30 bits, raises the error too, however small its residual.

    A sum with `operators.laplacian` is solved with the inverse of its second differences, whatever
    the ``method``, and stays right on such grids. Then ``rtol`` bounds the relative error of x in
    the 2-norm, and ``residual`` estimates that error.

    Parameters
    ----------
    op
        Any square operator on the axes of ``b``: complex and non-Hermitian ones too.
    method
        "sweep" solves for one core at a time and grows the bonds as needed. "gmres" is restarted
        GMRES on truncated trains.
    preconditioner
        For "gmres": a rough inverse of ``op``. By default a few coarse sweeps stand in for it.
    cutoff, tol
        Truncate the solution as in `compress`; ``residual`` is then that of the truncated train,
        and may exceed ``rtol``. Without them, the bonds are those that ``rtol`` needs.
    max_bond
        A cap during the whole solution; 500 if not given.
    b
        The right-hand side.
    rtol, guess, max_iterations, seed
        The residual to reach, a start, a limit on the sweeps or steps, and their randomness.

    Returns
    -------
    Solution
        With x as its value.

    Examples
    --------
    >>> x = qt.Axis.interval("x", bits=30)
    >>> op = qt.operators.diagonal(qt.exponential(1.0, x) + 1)
    >>> round(float(qt.solve(op, qt.constant(1.0, x)).value(x=0.0)), 8)
    0.5
    >>> round(float(qt.solve(-qt.operators.laplacian(x), qt.constant(1.0, x)).value(x=0.5)), 8)
    0.125
    """
    check_choice("method", method, ("sweep", "gmres"))
    rtol, truncation = check_rtol(rtol), truncation_of(cutoff, tol, max_bond)
    limits = (
        truncation.max_bond or DEFAULT_CAP,
        check_integer("max_iterations", max_iterations, 1),
        check_integer("seed", seed, 0),
    )
    if preconditioner is not None and method != "gmres":
        raise QTTError("preconditioner is used by method='gmres' only")
    if is_stiff(require_any_operator("op", op)):
        if preconditioner is not None:
            raise QTTError("a sum with a laplacian is its own preconditioner; pass none")
        _check_operator("op", op, b if isinstance(b, QTTree) else require_train("b", b))
        require_on_axes("guess", guess, b.layout.axes)
        by_sweeps = partial(solve, max_iterations=max_iterations, seed=seed)
        return solve_stiff(
            terms_of(op), b, guess, rtol, max_iterations, Options(truncation), by_sweeps
        )
    if isinstance(b, QTTree):
        if method != "sweep":
            raise QTTError("a tree is solved by method='sweep'; for 'gmres' use its to_chain()")
        _check_operator("op", op, b)
        require_on_axes("guess", guess, b.layout.axes)
        found = _checked(op, b, *solve_on_a_tree(op, b, guess, rtol, *limits[:2]), rtol, method)
        if truncation.promised is None:
            return found
        value = compress(found.value, cutoff=cutoff, tol=tol)
        return Solution(value, distance(op @ value, b) / (norm(b) or 1.0), found.iterations)
    columns, own = require_any_operator("op", op).input_layout, require_train("b", b).layout
    layout = own if isinstance(op, TreeOperator) else columns
    operators = [_operator_cores("op", op, layout, b)]
    if preconditioner is not None:
        operators.append(_operator_cores("preconditioner", preconditioner, layout, b))
    vectors = [
        require_train("guess", f).relayout(layout)._cores()
        for f in (b, b if guess is None else guess)
    ]
    flat = backend.common_type([core for cores in (*vectors, *operators) for core in cores])
    rhs, start, matrix, *inverse = (
        flat[n : n + len(layout.dims)] for n in range(0, len(flat), len(layout.dims))
    )
    axes = Layout(b.layout.axes, layout.sites)
    if rounding.norm(rhs) == 0:
        return Solution(QTT._of(exact.zero_like(rhs), axes), 0.0, 0)

    def in_the_norm(rhs: Cores, rtol: float, start: Cores | None) -> tuple[Cores, float, int]:
        # Unit size keeps the local systems clear of overflow.
        scale = rounding.norm(rhs)
        rhs = exact.scaled(rhs, 1 / scale)
        if start is not None:
            start = exact.scaled(start, 1 / scale)
        elif method == "gmres":
            start = exact.zero_like(rhs)
        else:
            start = rounding.round_cores(rhs, TwoNorm(max_bond=4))
        if method == "sweep":
            x, *figures = solve_by_sweeps(matrix, rhs, start, rtol, *limits)
        else:
            x, *figures = _by_gmres(
                matrix, rhs, start, inverse[0] if inverse else None, rtol, *limits
            )
        return exact.scaled(x, scale), *figures  # type: ignore[return-value]

    x, misfit, iterations = in_the_norm(rhs, rtol, None if guess is None else start)
    largest = 0.0
    if misfit <= rtol:
        better, largest = refined(
            matrix, x, rhs, rtol, limits[0], lambda *system: in_the_norm(*system)[0]
        )
        if better is not x:
            x, misfit = better, relative_residual(matrix, better, rhs, rtol / 30)

    def solution(cores: Cores, figure: float) -> Any:
        return Solution(QTT._of(cores, axes), figure, iterations)

    found = _checked(op, b, solution(x, misfit), largest, rtol, method)
    if truncation.promised is None:
        return found
    x = rounding.round_cores(x, truncation)
    return solution(x, relative_residual(matrix, x, rhs, rtol / 30))
