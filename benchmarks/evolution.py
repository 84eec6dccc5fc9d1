"""Evolution beside SeeMPS, and functions of an operator, on one core.

    python -m benchmarks.evolution [coherent | rival | rival_settings | fermi]

`coherent` and `rival` take a displaced ground state of the oscillator through one period, after
which it is minus itself. Errors are in the 2-norm, phase included.
"""

import sys

import numpy as np
from scipy.special import expit
from threadpoolctl import threadpool_limits

import qttnet as qt
from benchmarks.measure import run_named, timed

operators = qt.operators
X, DISPLACEMENT, PERIOD = qt.Axis.interval("x", 30, -10, 10), 2.0, 2 * np.pi
COARSE = 9


def _packet(time=0.0):
    q, p = DISPLACEMENT * np.cos(time), -DISPLACEMENT * np.sin(time)
    f = qt.from_function(
        lambda x: np.exp(-((x - q) ** 2) / 2 + 1j * (p * x - p * q / 2 - time / 2)), X, tol=1e-12
    )
    return f / qt.norm(f)


def coherent():
    """One period on 30 bits"""
    f = _packet()

    def run(time, tol):
        V = qt.from_function(lambda x: x * x / 2, X, tol=1e-13)
        return qt.evolve(-0.5 * operators.laplacian(X) + operators.diagonal(V), f, time, tol)

    run(0.1, 1e-3)
    for tol in (1e-3, 1e-4, 1e-5, 1e-6):
        g, seconds = timed(lambda tol=tol: run(PERIOD, tol))
        print(
            f"qttnet, tol {tol:g}: {seconds:.2f} s, error {qt.distance(g, -f):.1e}, "
            f"norm off by {abs(qt.norm(g) - 1):.1e}, bond {g.max_bond()}",
            flush=True,
        )


def _seemps_drift(kinetic, step, strategy):
    """SeeMPS's own `split_step` samples its kernel on the grid, which 30 bits do not allow."""
    from seemps.analysis.hdaf import hdaf_mpo  # noqa: PLC0415
    from seemps.operators import MPO  # noqa: PLC0415
    from seemps.qft import qft_mpo  # noqa: PLC0415
    from seemps.state import MPS, simplify  # noqa: PLC0415

    if kinetic == "HDAF":
        # Built on the coarse bits and the identity on the others, which suits a smooth state.
        coarse = hdaf_mpo(COARSE, 20 / 2**COARSE, 20, time=step, periodic=True, strategy=strategy)
        op = MPO([*coarse, *[np.eye(2)[None, :, :, None]] * (X.bits - COARSE)], strategy)
        return op.apply

    def mirrored(state):
        return MPS([core.transpose(2, 1, 0) for core in list(state)[::-1]])

    def phase(n):
        k = 2 * np.pi / 20 * np.where(n < X.size // 2, n, n - X.size)
        return np.exp(-0.5j * step * k * k - (k / 20) ** 20)

    modes = qt.Axis.lattice("n", X.bits)
    phases = MPS(qt.from_function(phase, modes, tol=1e-12, pivots=[(0,), (X.size - 1,)])._cores())
    forward, back = (qft_mpo(X.bits, sign, strategy) for sign in (-1, 1))
    return lambda state: mirrored(
        back.apply(simplify(phases * mirrored(forward.apply(state)), strategy))
    )


def _seemps(time, steps, tolerance, method, kinetic):
    """Strang's splitting, with half steps merged. Its factors are made outside the timing."""
    from seemps.state import MPS, Simplification, Strategy, simplify  # noqa: PLC0415

    strategy = Strategy(
        tolerance=tolerance,
        simplification_tolerance=tolerance,
        simplify=getattr(Simplification, method),
        normalize=False,
    )
    drift, start = _seemps_drift(kinetic, time / steps, strategy), MPS(_packet()._cores())
    half, whole = (
        MPS(qt.from_function(lambda x, h=h: np.exp(-0.5j * h * x * x), X, tol=1e-11)._cores())
        for h in (time / steps / 2, time / steps)
    )

    def run():
        state = simplify(half * start, strategy)
        for left in range(steps, 0, -1):
            state = simplify((whole if left > 1 else half) * drift(state), strategy)
        return qt.from_cores(list(state), X)

    g, seconds = timed(run)
    print(
        f"SeeMPS, {kinetic}, {steps} steps to t = {time:.3g}, tolerance {tolerance:g}, {method}: "
        f"{seconds:.2f} s, error {qt.distance(g, _packet(time)):.1e}, "
        f"norm off by {abs(qt.norm(g) - 1):.1e}, bond {g.max_bond()}",
        flush=True,
    )


def rival():
    """The same by SeeMPS's split step, at the fastest settings of `rival_settings`"""
    for steps, tolerance in ((1800, 1e-16), (6000, 1e-18)):
        _seemps(PERIOD, steps, tolerance, "CANONICAL_FORM", "HDAF")


def rival_settings():
    """The first ten steps, at several settings of SeeMPS"""
    for method in ("CANONICAL_FORM", "VARIATIONAL"):
        for tolerance in (1e-14, 1e-16, 1e-18, 1e-20):
            _seemps(PERIOD / 150, 10, tolerance, method, "HDAF")
    _seemps(PERIOD / 150, 10, 1e-18, "CANONICAL_FORM", "Fourier")


def fermi():
    """The density of an Aubry-André chain, at two temperatures"""
    for bits, beta in ((10, 10), (30, 3)):
        r = qt.Axis.lattice("r", bits)
        hop = operators.affine(r, [[1]], [1], "open")
        H = (
            operators.diagonal(qt.exponential(1j * np.pi * (5**0.5 - 1), r).real)
            - hop
            - hop.adjoint()
        )
        rho, seconds = timed(
            lambda H=H, beta=beta: operators.function(lambda e: expit(-beta * e), H, 1e-5)
        )
        # Far from the other end, the first sites of a long chain are those of a short one.
        sites = np.arange(1024 if bits == 10 else 512)
        dense = np.diag(np.cos(np.pi * (5**0.5 - 1) * np.arange(1024))) - np.eye(1024, k=-1)
        energies, modes = np.linalg.eigh(dense)
        error = abs(rho.diagonal().at(r=sites) - (modes**2 @ expit(-beta * energies))[sites]).max()
        print(
            f"2^{bits} sites, β = {beta}: {seconds:.1f} s, error {error:.1e}, "
            f"bond {rho.max_bond()}",
            flush=True,
        )


if __name__ == "__main__":
    sys.argv[1:] = sys.argv[1:] or ["coherent", "fermi"]
    with threadpool_limits(1):
        run_named(coherent, rival, rival_settings, fermi)
