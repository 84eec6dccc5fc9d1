"""FLEX beside a dense DLR solver, on one core. Name one study, so that the peak memory is its own.

    python -m benchmarks.flex [small | large | dense_large | values | sharp | srvo3 FILE]

Without a name, `small` and `large` run. FILE is a Wannier90 model of SrVO₃'s three t2g bands.
"""

import sys

import numpy as np
from threadpoolctl import threadpool_limits

import qttnet as qt
from benchmarks import dense_flex
from benchmarks.measure import run_named, timed

SQUARE = qt.physics.TightBinding.square()
WARM, COLD, SHARP = (12.5, 4.0, 0.85), (25.0, 4.0, 0.85), (100.0, 3.0, 0.7)


def _ours(bits, beta, U, filling):
    def solve():
        found = qt.physics.flex(SQUARE, SQUARE.layout(bits), U, filling, beta=beta)
        return found, found.value.green, found.value.self_energy, found.value.chi_spin

    (found, green, _, chi), seconds = timed(solve)
    print(
        f"qttnet on {2**bits}²: {seconds:.2f} s, μ = {found.value.mu:.6f}, largest χ_s = "
        f"{qt.max_abs(chi):.4f}, {found.iterations} iterations, G has bond {green.max_bond()}",
        flush=True,
    )
    return found.value


def _dense(bits, *parameters):
    (mu, chi), seconds = timed(lambda: dense_flex.solve(2**bits, *parameters))
    print(f"dense on {2**bits}²: {seconds:.2f} s, μ = {mu:.6f}, largest χ_s = {chi:.4f}")


def _pairing(state):
    found, seconds = timed(lambda: qt.physics.eliashberg(state, lambda x, y: np.cos(x) - np.cos(y)))
    print(f"  d wave: {seconds:.2f} s, eigenvalue {found.value[0]:.6f}")


def small():
    """T = 0.08, U = 4, filling 0.85, on zones that are solved densely"""
    for bits in (6, 7):
        _ours(bits, *WARM)
        _dense(bits, *WARM)


def large():
    """The same on zones that are refined in trains"""
    _ours(10, *WARM)
    _pairing(_ours(20, *WARM))


def dense_large():
    """The same on 256², by the dense solver"""
    _dense(8, *WARM)


def values():
    """T = 0.08 and T = 0.04 on 64², with the pairing"""
    for parameters in (WARM, COLD):
        _pairing(_ours(6, *parameters))


def sharp():
    """A sharp Fermi surface: T = 0.01, U = 3, filling 0.7"""
    for bits in (6, 7, 8):
        _ours(bits, *SHARP)
        _dense(bits, *SHARP)


def srvo3():
    """SrVO₃ with U = 1.5, J = 0.25, β = 10 and one electron"""
    if not FILES:
        sys.exit("name the _hr.dat file after srvo3")
    model = qt.physics.TightBinding.from_wannier90(FILES[0])
    U = tuple(qt.physics.kanamori(3, 1.5, 0.25, channel) for channel in ("spin", "charge"))
    for bits in (3, 4):
        found, seconds = timed(
            lambda b=bits: qt.physics.flex(model, model.layout(b), U, 1.0, beta=10.0)
        )
        print(
            f"{2**bits}³: {seconds:.1f} s, {found.iterations} iterations, "
            f"μ = {found.value.mu:.5f}, Stoner factor {found.value.stoner:.4f}",
            flush=True,
        )


FILES = []

if __name__ == "__main__":
    if "srvo3" in sys.argv[1:-1]:
        FILES.append(sys.argv.pop(sys.argv.index("srvo3") + 1))
    sys.argv[1:] = sys.argv[1:] or ["small", "large"]
    with threadpool_limits(1):
        # The first call loads the compiled sweeps.
        qt.physics.flex(SQUARE, SQUARE.layout(10), 1.0, 0.85, 1e-2, beta=0.5)
        run_named(small, large, dense_large, values, sharp, srvo3)
