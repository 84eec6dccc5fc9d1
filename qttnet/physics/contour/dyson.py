"""The Dyson equation G = G₀ + G₀ ∗ Σ ∗ G on the contour, for all times at once."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

import qttnet as qt
from qttnet import QTT, Solution
from qttnet.grids.probing import samples_of
from qttnet.physics.contour.function import COMPONENTS, ContourFunction
from qttnet.physics.contour.quadrature import Branches, from_blocks, unit_matrix
from qttnet.support.atomic import FilePath
from qttnet.support.checkpoint import Checkpoint, packed, unpacked
from qttnet.support.convergence import check_rtol, converged
from qttnet.support.errors import (
    QTTError,
    check_integer,
)
from qttnet.support.progress import progress

Functional = Callable[[ContourFunction], ContourFunction]

_MAX_MATSUBARA_ITERATIONS = 200
_FINEST_ACCURACY = 1e-13
_LOWER_LEFT = [[0, 0], [1, 0]]


def _resolvent(kernel: QTT, grid: Branches, cutoff: float) -> QTT:
    """H with 1 + H = 1 / (1 − K), for a strictly lower triangular K.

    The inverse of [[A, 0], [−B, C]] has the new block C⁻¹ B A⁻¹. A train treats all diagonal
    blocks of one size at once, so doubling their size takes two products, and nothing iterates.
    """
    bits, size, one = grid.t.bits, qt.norm(kernel), unit_matrix(grid.times)

    def part(level: int, block: object) -> QTT:
        finer = [np.ones((2, 2))] * (bits - level - 1)
        return kernel * from_blocks(grid.times, [*[np.eye(2)] * level, block, *finer])

    # On blocks this small, K² is below the error allowed.
    for level in range(bits):
        resolvent = part(level, np.ones((2, 2)))
        if qt.norm(resolvent) ** 2 <= min(size, 1.0) * math.sqrt(cutoff * 2**level):
            break
    for coarser in progress(range(level)[::-1], "inverting"):
        block, inverse = part(coarser, _LOWER_LEFT), one + resolvent
        if weight := qt.norm(block):
            enough = min(cutoff * max(qt.norm(resolvent) / weight, 1.0) ** 2, 1e-4)
            block = grid.matmul(inverse, qt.compress(block, cutoff=enough), enough)
            resolvent = qt.add(resolvent, grid.matmul(block, inverse, enough), cutoff=cutoff)
    return resolvent


def _matsubara(free: ContourFunction, self_energy: QTT, guess: QTT, rtol: float) -> QTT:
    grid = free._grid
    product = qt.einsum("tau s, s -> tau", grid.matsubara_kernel(free.matsubara), self_energy)
    kernel = grid.matsubara_kernel(product)
    op = qt.operators.from_kernel(unit_matrix(kernel.layout) - kernel, {"tau": "s"})
    return qt.solve(op, free.matsubara, rtol=max(rtol, 1e-11), guess=guess).value


def _real_times(
    free: ContourFunction, self_energy: ContourFunction, matsubara: QTT, cutoff: float
) -> ContourFunction:
    grid, source = free._grid, replace(free, cutoff=cutoff).convolve(self_energy)
    resolvent = _resolvent(source.retarded * grid.t.step, grid, cutoff)
    weighted = qt.multiply(resolvent, grid.from_start.rename({"t": "tp"}), cutoff=cutoff)

    def solved(bare: QTT, rest: QTT) -> QTT:
        right_side = qt.add(bare, rest, cutoff=cutoff)
        return qt.add(right_side, grid.matmul(weighted, right_side, cutoff), cutoff=cutoff)

    correction = grid.matmul(resolvent, free.retarded * grid.retarded_weights, cutoff)
    green = ContourFunction(
        matsubara,
        qt.add(free.retarded, correction, cutoff=cutoff),
        free.lesser,
        solved(free.left_mixing, grid.times_matsubara(source.left_mixing, matsubara, cutoff)),
        cutoff,
    )
    return replace(green, lesser=solved(free.lesser, source._lesser_source(green, cutoff)))


def _misfit(a: ContourFunction, b: ContourFunction) -> float:
    """The largest root mean square difference of a component, relative to the retarded one."""
    differences = [
        qt.distance(x, y) / math.sqrt(x.layout.size) for x, y in zip(a._components, b._components)
    ]
    return max(differences) * a._grid.t.size / qt.norm(a.retarded)


def _checked(name: str, f: ContourFunction, free: ContourFunction) -> ContourFunction:
    free._joint_cutoff(name, f)
    f._require_hermitian(name)
    return f


def _equilibrium(free: ContourFunction, functional: Functional, start: QTT, rtol: float) -> QTT:
    """The imaginary branch knows nothing of real times, so it is converged first, and cheaply."""
    zeros = [qt.constant(0.0, f.layout) for f in free._components[1:]]

    def step(green: QTT) -> QTT:
        self_energy = _checked(
            "self_energy(g)", functional(free._with_components([green, *zeros])), free
        )
        return _matsubara(free, self_energy.matsubara, green, rtol / 10)

    try:
        return qt.fixed_point(step, start, rtol, _MAX_MATSUBARA_ITERATIONS, mixing=0.5).value
    except qt.ConvergenceError as error:
        found = replace(error.solution, value=free._with_components([error.solution.value, *zeros]))
    return converged(found, rtol, "contour_dyson on the imaginary branch", "give a better guess")


def _self_consistent(
    free: ContourFunction,
    functional: Functional,
    guess: ContourFunction,
    rtol: float,
    max_iterations: int,
    path: FilePath | None,
) -> Solution:
    identity = [] if path is None else [free, _checked("self_energy(g)", functional(free), free)]
    samples = samples_of([f for function in identity for f in function._components])
    store = Checkpoint(path, f"contour_dyson on {free._grid}", samples)
    found = Solution(guess, math.inf, 0)
    if (record := store.read("iterate")) is not None:
        layouts = zip(COMPONENTS, (f.layout for f in free._components))
        green = free._with_components(
            [qt.from_cores(unpacked(name, record), x) for name, x in layouts]
        )
        residual, iterations, cutoff = map(float, unpacked("numbers", record))
        found = Solution(replace(green, cutoff=cutoff), residual, int(iterations))
    if found.residual <= rtol:
        return found
    matsubara = _equilibrium(free, functional, found.value.matsubara, max(rtol / 30, 1e-10))

    def step(components: tuple[QTT, ...]) -> Solution:
        nonlocal found
        # Each pass settles one more stretch of time; fine detail can wait until the last ones.
        cutoff = (min(max(found.residual / 1000, rtol / 100), max(1e-5, rtol / 100))) ** 2
        old = replace(found.value._with_components([matsubara, *components]), cutoff=cutoff)
        green = _real_times(free, functional(old), matsubara, cutoff)
        # No change is resolved below the accuracy at which it was found.
        found = Solution(green, max(_misfit(green, old), 3 * cutoff**0.5), found.iterations + 1)
        record = packed("numbers", [found.residual, found.iterations, cutoff])
        for name, f in zip(COMPONENTS, green._components):
            record |= packed(name, f.cores())
        store.write("iterate", record)
        return Solution(
            green._components[1:], found.residual if found.residual < 1e3 else math.inf, 1
        )

    with suppress(qt.ConvergenceError):
        qt.fixed_point(step, found.value._components[1:], rtol, max_iterations, mixing=1, memory=1)
    return converged(found, rtol, "contour_dyson", "raise max_iterations, or shorten the window")


def _for_fixed_self_energy(
    free: ContourFunction, self_energy: ContourFunction, guess: ContourFunction, rtol: float
) -> Solution:
    t, strength = free._grid.t, math.sqrt(qt.max_abs(self_energy.retarded))
    matsubara = _matsubara(free, self_energy.matsubara, guess.matsubara, rtol / 30)
    accuracy = max(rtol / 100, _FINEST_ACCURACY)
    while True:
        sigma, bare = (replace(f, cutoff=accuracy**2) for f in (self_energy, free))
        green = _real_times(free, sigma, matsubara, accuracy**2)
        residual = _misfit(green, bare + bare.convolve(sigma).convolve(green))
        if residual <= rtol or accuracy <= _FINEST_ACCURACY or strength * t.step > 1:
            break
        # A long window magnifies what is truncated.
        accuracy = max(accuracy * min(rtol / residual / 10, 0.1), _FINEST_ACCURACY)
    advice = "rounding errors, which grow with the window, allow no less; raise rtol"
    if strength * t.step > 1:
        bits = math.ceil(math.log2(10 * strength * t.stop))
        advice = (
            f"the step of t is too long for energies of {strength:.2g}; give t {bits} bits or more"
        )
    return converged(Solution(green, residual, 1), rtol, "contour_dyson", advice)


def contour_dyson(
    free: ContourFunction,
    self_energy: ContourFunction | Functional,
    *,
    rtol: float = 1e-5,
    guess: ContourFunction | None = None,
    max_iterations: int = 100,
    checkpoint: FilePath | None = None,
) -> Solution:
    """G = G₀ + G₀ ∗ Σ ∗ G, with errors of second order in the steps of t and τ.

    Parameters
    ----------
    free
        G₀, such as `ContourFunction.free`.
    self_energy
        Σ, or a function from G to Σ, which is then iterated to self-consistency. That takes about
        as many iterations as there are hopping times in the window.
    rtol
        For ``residual``: the largest root mean square of a component of G₀ + G₀ ∗ Σ ∗ G − G, or
        of the last iteration's change, relative to that of G^R.
    guess, max_iterations
        For the self-consistent loop, which by default starts from ``free``.
    checkpoint
        A folder in which the loop keeps its last iterate, and from which it resumes.

    Returns
    -------
    Solution
        With G as its value.

    Examples
    --------
    >>> t, tau = qt.Axis.real_time("t", 12, 2.0), qt.Axis.imaginary_time("tau", 12, 1.0, "fermion")
    >>> level = qt.physics.ContourFunction.free(t, tau)
    >>> dimer = qt.physics.contour_dyson(level, level.weighted(1.0)).value
    >>> round(float(dimer.retarded(t=1.0, tp=0.0).imag), 4)  # −cos t
    -0.5403
    """
    if not isinstance(free, ContourFunction):
        raise QTTError(f"free is a {type(free).__name__}, but must be a ContourFunction")
    rtol, start = check_rtol(rtol), _checked("free", free, free)
    start = start if guess is None else _checked("guess", guess, free)
    check_integer("max_iterations", max_iterations, 1)
    if callable(self_energy) and not isinstance(self_energy, QTT):
        return _self_consistent(free, self_energy, start, rtol, max_iterations, checkpoint)
    if checkpoint is not None:
        raise QTTError("checkpoint is for a self-consistent loop; a fixed self_energy needs none")
    return _for_fixed_self_energy(free, _checked("self_energy", self_energy, free), start, rtol)
