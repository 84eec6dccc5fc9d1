"""Iterated perturbation theory as a user writes it, beside the same loop on plain DLR arrays.

python -m benchmarks.ipt
"""

import numpy as np
from threadpoolctl import threadpool_limits

import qttnet as qt
from benchmarks.measure import timed

U, RTOL = 3.0, 1e-10


def _bethe(z):
    return 2 / (z + z * np.sqrt(1 - 4 / z**2))


def with_trains(nu):
    z = 1j * qt.coordinate(nu)

    def sigma(g):
        weiss = qt.to_imaginary_time(1 / (z - g), {"nu": "tau"})
        return 1j * qt.to_matsubara(U**2 * weiss.real**3, {"tau": "nu"}).imag

    found = qt.fixed_point(
        lambda g: 1 / (z - g - sigma(g)), qt.map(_bethe, z), rtol=RTOL, tol=1e-13
    )
    return found.value


def with_arrays(nu):
    basis = nu.basis
    z = 1j * basis.frequencies("fermion")
    to_time = basis.from_frequencies(basis.in_time(basis.times), "fermion")
    to_frequency = basis.from_times(basis.in_frequency(z.imag, "fermion"))
    g = _bethe(z)
    for _ in range(1000):
        sigma = 1j * (to_frequency @ (U**2 * (to_time @ (1 / (z - g))).real ** 3)).imag
        change = 1 / (z - g - sigma) - g
        g = g + change / 2
        if abs(change).max() < RTOL * abs(g).max():
            return g
    raise RuntimeError("the dense loop did not converge")


def _axis(beta):
    return qt.Axis.dlr("nu", beta, 30.0, "fermion", tol=1e-12)


if __name__ == "__main__":
    with threadpool_limits(1):
        with_trains(_axis(5.0))
        for beta in (20.0, 1e4):
            nu, basis = timed(lambda beta=beta: _axis(beta))
            ours, our_time = timed(lambda nu=nu: with_trains(nu))
            dense, dense_time = timed(lambda nu=nu: with_arrays(nu))
            print(
                f"β = {beta:g}: basis {1e3 * basis:.0f} ms, then qttnet {1e3 * our_time:.1f} ms "
                f"and arrays {1e3 * dense_time:.1f} ms, apart by "
                f"{abs(ours.to_array() - dense).max():.0e}"
            )
