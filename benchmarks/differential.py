"""Eigenstates and Poisson's equation on fine grids, beside SeeMPS, on one core.

python -m benchmarks.differential [oscillator | rival | degenerate | hydrogen | poisson]

Without a name, `oscillator` and `rival` run. `rival` needs SeeMPS.
"""

import sys

import numpy as np
from threadpoolctl import threadpool_limits

import qttnet as qt
from benchmarks.measure import run_named, timed

ops = qt.operators
# From the Fourier series.
CENTRES = (1 / 8, 0.0736713533, 0.0562128)


def _axes(dimensions, bits, start, stop):
    return [qt.Axis.interval(name, bits, start, stop) for name in "xyz"[:dimensions]]


def _layout(axes):
    return qt.TreeLayout.comb(*axes) if len(axes) > 1 else qt.Layout.serial(*axes)


def _oscillator(bits, dimensions=1, half=10.0):
    layout = _layout(_axes(dimensions, bits, -half, half))
    V = qt.from_function(lambda *xs: sum(x * x for x in xs) / 2, layout, tol=1e-13)
    return -0.5 * ops.laplacian(layout) + ops.diagonal(V)


def oscillator():
    """The three lowest energies of −u″/2 + x²u/2 on [−10, 10)"""
    for bits in (30, 40):
        found, seconds = timed(lambda b=bits: qt.eigensolve(_oscillator(b), count=3))
        errors = ", ".join(f"{e:.1e}" for e in found.value[0] - [0.5, 1.5, 2.5])
        print(f"{bits} bits: {seconds:.2f} s, errors {errors}", flush=True)


def rival():
    """Its ground state, beside SeeMPS's DMRG on the same operator, which needs fewer bits"""
    from seemps.operators import MPO  # noqa: PLC0415
    from seemps.optimization import dmrg  # noqa: PLC0415
    from seemps.state import MPS, Strategy  # noqa: PLC0415

    found, seconds = timed(lambda: qt.eigensolve(_oscillator(30)))
    print(f"qttnet, 30 bits: {seconds:.2f} s, error {found.value[0][0] - 0.5:.1e}", flush=True)
    for bits in (12, 14, 16):
        H = _oscillator(bits)
        start = qt.from_function(lambda x: np.exp(-x * x), H.layout)
        arguments = MPO(H._cores()), MPS(start.cores())
        strategy = Strategy(tolerance=1e-24)
        found, seconds = timed(lambda a=arguments, s=strategy: dmrg(*a, strategy=s))
        print(f"SeeMPS, {bits} bits: {seconds:.2f} s, error {found.energy - 0.5:.1e}", flush=True)


def degenerate():
    """The three lowest states of the oscillator in the plane, on a comb of 2 × 30 bits"""
    found, seconds = timed(lambda: qt.eigensolve(_oscillator(30, 2, 7.0), count=3, rtol=1e-6))
    energies, states = found.value
    errors = ", ".join(f"{e:.1e}" for e in energies - [1, 2, 2])
    print(f"{seconds:.1f} s, errors {errors}, overlap of the pair {qt.inner(*states[1:]):.1e}")


def hydrogen():
    """The ground state of −∇²/2 − 1/r in a cube of side 24, on a comb of 3 × 30 bits"""
    layout = _layout(_axes(3, 30, -12.0, 12.0))
    # The softening moves the energy by 2e-7.
    V, seconds = timed(
        lambda: qt.from_function(
            lambda x, y, z: -((x * x + y * y + z * z + 1e-8) ** -0.5), layout, tol=1e-9
        )
    )
    print(f"potential: {seconds:.1f} s, bond {V.max_bond()}", flush=True)
    H = -0.5 * ops.laplacian(layout) + ops.diagonal(V)
    found, seconds = timed(lambda: qt.eigensolve(H, rtol=3e-3))
    print(f"{seconds:.1f} s, {found.iterations} steps, error {found.value[0][0] + 0.5:.1e}")


def _poisson(layout):
    found, seconds = timed(
        lambda: qt.solve(-ops.laplacian(layout), qt.constant(1.0, layout), rtol=1e-7).value
    )
    error = found(**dict.fromkeys(layout.names, 0.5)) - CENTRES[len(layout.axes) - 1]
    size = f"{len(layout.axes)} × {layout.axes[0].bits} bits"
    print(f"{size}: {seconds:.2f} s, error {error:.1e}, bond {found.max_bond()}", flush=True)
    return seconds


def poisson():
    """−∇²u = 1 with u = 0 on the walls, at the centre of the line, the square and the cube"""
    for dimensions in (1, 2, 3):
        times = [_poisson(qt.Layout.serial(*_axes(dimensions, b, 0.0, 1.0))) for b in (15, 30)]
        print(f"    time grows as bits^{np.log2(times[1] / times[0]):.1f}")


if __name__ == "__main__":
    sys.argv[1:] = sys.argv[1:] or ["oscillator", "rival"]
    with threadpool_limits(1):
        # The first call loads the compiled sweeps.
        qt.eigensolve(_oscillator(14))
        run_named(oscillator, rival, degenerate, hydrogen, poisson)
