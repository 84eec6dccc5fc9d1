"""The parquet approximation, beside the dense solver of the tests."""

import sys
from functools import partial
from pathlib import Path

import numpy as np

import qttnet as qt
from benchmarks.measure import peak_gigabytes, run_named, timed

sys.path.append(str(Path(__file__).parents[1] / "tests"))


def _flat_band(level, V, D, v):
    return 1 / (1j * v - level + 1j * V * V / D * np.arctan(D / v))


def _solved(green0, U, beta, bits, tol):
    nu, half = qt.Axis.matsubara("nu", bits, beta, "fermion"), 2 ** (bits - 1)
    solution, seconds = timed(
        partial(qt.physics.parquet, qt.from_function(green0, nu, tol=1e-10), U, tol)
    )
    found, sigma = solution.value, solution.value.self_energy.at(nu=half)
    print(
        f"{bits} bits: {seconds:.0f} s, {solution.iterations} iterations, Σ {sigma:.5f}, n "
        f"{found.density:.5f}, {peak_gigabytes():.1f} GB",
        flush=True,
    )
    return found, half


def _row(green0, U, beta):
    found, half = _solved(green0, U, beta, 14, 1e-4)
    print(f"F_d(0, 0, 0) {found.full_vertex('density').at(nu=half, nup=half, w=half):.5f}")
    print(
        "F_m(1, −2, 1) "
        f"{found.full_vertex('magnetic').at(nu=half + 1, nup=half - 2, w=half + 1):.5f}"
    )


ATOM = partial(_flat_band, 0.0, 0.0, 1.0)


def atom():
    """βU = 1.5. In an infinite box, Σ = −0.17537i, F_d = 2.31849 and F_m = −1.45754"""
    _row(ATOM, 1.5, 1.0)


def band():
    """Σ = −0.11478 − 0.10691i, n = 0.41342, F_d = 1.65922 − 0.05683i, F_m = −0.95272 + 0.06663i"""
    _row(partial(_flat_band, 0.3, 1.0, 5.0), 1.0, 3.0)


def wide_band():
    """Δ = 1, D = 1000, β = 100 and u = 1/2, for which Yamada's series gives 1.1366"""
    found, half = _solved(
        partial(_flat_band, 0.0, (2000 / np.pi) ** 0.5, 1000.0), np.pi / 2, 100.0, 18, 1e-3
    )
    print(f"1 − Im Σ/ν = {1 - found.self_energy.at(nu=half).imag * 100 / np.pi:.4f}")


def dense():
    """The atom on dense boxes"""
    import dense_parquet

    for size in (16, 32, 64):
        (sigma, full, *_), seconds = timed(partial(dense_parquet.solve, ATOM, 1.5, 1.0, size, 1e-5))
        print(
            f"{size}³: {seconds:.1f} s, {peak_gigabytes():.1f} GB, Σ {sigma[size // 2]:.5f}, F_d "
            f"{full[(size // 2,) * 3].real:.5f}"
        )


def growth():
    """The atom at tol=1e-3, on 10 and on 20 bits"""
    for bits in (10, 20):
        _solved(ATOM, 1.5, 1.0, bits, 1e-3)


if __name__ == "__main__":
    run_named(atom, band, wide_band, dense, growth)
