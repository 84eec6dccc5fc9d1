"""FLEX at U = 4, filling 0.85 and T = 0.08. Name one study, so that the peak memory is its own.

sparse-ir-rs (SpM-lab) gives μ = −0.67427 and a largest χ_s of 5.011 on 64 x 64 points.
"""

import sys
from pathlib import Path

import qttnet as qt
from benchmarks.measure import run_named, timed

BETA, SQUARE = 12.5, qt.physics.TightBinding.square()


def _compressed(bits):
    kx, ky = SQUARE.layout(bits).axes
    layout = qt.Layout.serial(kx, qt.Axis.matsubara("nu", 10, BETA, "fermion"), ky)

    def solve():
        found = qt.physics.flex(SQUARE, layout, U=4.0, filling=0.85)
        return found, found.value.green, found.value.self_energy, found.value.chi_spin

    (found, green, _, chi), seconds = timed(solve)
    print(f"{seconds:.0f} s, {found.iterations} iterations, G has bond {green.max_bond()}")
    print(f"μ = {found.value.mu:.5f}, largest χ_s = {qt.max_abs(chi):.3f}")


def _sparse(bits):
    sys.path.insert(0, str(Path(__file__).parents[1] / "examples"))
    import sparse_flex

    (mu, _, chi), seconds = timed(lambda: sparse_flex.solve(2**bits, BETA, 4.0, 0.85))
    print(f"{seconds:.0f} s, μ = {mu:.5f}, largest χ_s = {chi.max():.3f}")


def small():
    """qttnet on 64 x 64"""
    _compressed(6)


def large():
    """qttnet on 1024 x 1024"""
    _compressed(10)


def sparse_small():
    """sparse-ir on 64 x 64"""
    _sparse(6)


def sparse_large():
    """sparse-ir on 1024 x 1024"""
    _sparse(10)


if __name__ == "__main__":
    run_named(small, sparse_small, large, sparse_large)
