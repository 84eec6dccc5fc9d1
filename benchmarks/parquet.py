"""The parquet approximation on one core, beside the dense solver of the tests.

python -m benchmarks.parquet [rows | wide_band | dense]
"""

import sys
from functools import partial
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

import qttnet as qt
from benchmarks.measure import peak_gigabytes, run_named, timed

sys.path.append(str(Path(__file__).parents[1] / "tests"))

# Σ(πT), n, F_d(0, 0, 0) and F_m(1, −2, 1) from dense boxes, extrapolated to within 2e-5.
EXPECTED = {
    "atom": (-0.17537j, 0.5, 2.31849, -1.45754),
    "band": (-0.11478 - 0.10691j, 0.41342, 1.65922 - 0.05683j, -0.95272 + 0.06663j),
}


def flat_band(level, V, D, beta, bits):
    nu = qt.Axis.matsubara("nu", bits, beta, "fermion")
    return qt.from_function(
        lambda v: 1 / (1j * v - level + 1j * V * V / D * np.arctan(D / v)), nu, tol=1e-10
    )


def _sigma(found):
    return found.self_energy.at(nu=found.self_energy.layout.size // 2)


def _sigma_error(case, found):
    return f"Σ off by {abs(_sigma(found) - EXPECTED[case][0]):.0e}"


def _mass(found):
    return f"1 − Im Σ/ν = {1 - _sigma(found).imag * 100 / np.pi:.4f}"


# Each gives G₀, U, tol, and a function that describes the result.
CASES = {
    "atom": lambda: (flat_band(0.0, 0.0, 1.0, 1.0, 14), 1.5, 1e-4, partial(_sigma_error, "atom")),
    "band": lambda: (flat_band(0.3, 1.0, 5.0, 3.0, 14), 1.0, 1e-4, partial(_sigma_error, "band")),
    "wide_band": lambda: (
        flat_band(0, (2000 / np.pi) ** 0.5, 1e3, 100.0, 18),
        np.pi / 2,
        1e-3,
        _mass,
    ),
}


def _solved(name, green0, U, tol):
    solution, solving = timed(partial(qt.physics.parquet, green0, U, tol))
    found = solution.value
    full, making = timed(partial(found.full_vertex, "density"))
    print(
        f"{name}, tol {tol:g}: {solving:.1f} s, estimate {solution.residual:.1e}; the train of F_d "
        f"{making:.1f} s, bond {full.max_bond()}; {peak_gigabytes():.2f} GB",
        flush=True,
    )
    return found


def rows():
    """The atom at βU = 1.5, and a level in a band at βU = 3, on 14 bits"""
    for case, expected in EXPECTED.items():
        green0, U, *_ = CASES[case]()
        for tol in 1e-3, 1e-4:
            found, half = _solved(case, green0, U, tol), green0.layout.size // 2
            values = (
                _sigma(found),
                found.density,
                found.full_vertex("density").at(nu=half, nup=half, w=half),
                found.full_vertex("magnetic").at(nu=half + 1, nup=half - 2, w=half + 1),
            )
            print(f"  within {abs(np.subtract(values, expected)).max() / U:.1e} U")


def wide_band():
    """Δ = 1, D = 1000, β = 100 and u = 1/2, for which Yamada's series gives 1.1366"""
    print(f"  {_mass(_solved('wide band', *CASES['wide_band']()[:3]))}")


def dense():
    """The atom on small boxes, with both particle-hole vertices, beside dense arrays"""
    import dense_parquet

    for bits in 4, 5, 6, 7:
        size, green0 = 2**bits, flat_band(0.0, 0.0, 1.0, 1.0, bits)
        found, solving = timed(lambda g=green0: qt.physics.parquet(g, 1.5, 1e-4).value)
        ours, making = timed(lambda f=found: [f.full_vertex(x) for x in ("density", "magnetic")])
        print(f"{size}³: {solving + making:.2f} s, of which the trains take {making:.2f} s")
        solve = partial(dense_parquet.solve, lambda v: -1j / v, 1.5, 1.0, size, 1e-5)
        (_, full, *_), seconds = timed(solve)
        apart = abs(full - ours[0].to_array()) / 1.5
        print(
            f"  dense: {seconds:.2f} s, {peak_gigabytes():.1f} GB; F_d differs by "
            f"{apart[(size // 2,) * 3]:.0e} U at the centre, and by {apart.max():.0e} U at most"
        )


if __name__ == "__main__":
    with threadpool_limits(1):
        # The first calls load the compiled code.
        for level in 0.0, 0.1:
            qt.physics.parquet(flat_band(level, 0.0, 1.0, 1.0, 5), 0.2).value.full_vertex("density")
        run_named(rows, wide_band, dense)
