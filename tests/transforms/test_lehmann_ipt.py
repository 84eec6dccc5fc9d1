"""Iterated perturbation theory on the half-filled Bethe lattice, written with public names."""

import numpy as np
import pytest

import qttnet as qt


@pytest.mark.parametrize(
    "beta, weight, double", [(20.0, 0.5293648, 0.1268941), (1e4, 0.5313448, 0.1282849)]
)
def test_against_a_dense_solver(beta, weight, double):
    U, z = 3.0, 1j * qt.coordinate(qt.Axis.dlr("nu", beta, 30.0, "fermion", tol=1e-12))

    def sigma(g):
        weiss = qt.to_imaginary_time(1 / (z - g), {"nu": "tau"})
        return 1j * qt.to_matsubara(U**2 * weiss.real**3, {"tau": "nu"}).imag

    start = qt.map(lambda z: 2 / (z + z * np.sqrt(1 - 4 / z**2)), z)
    g = qt.fixed_point(lambda g: 1 / (z - g - sigma(g)), start, rtol=1e-10, tol=1e-13).value
    first = np.pi / beta
    assert abs(1 / (1 - sigma(g)(nu=first).imag / first) - weight) < 1e-6
    assert abs(0.25 + qt.physics.matsubara_sum(sigma(g) * g) / U - double) < 1e-6
