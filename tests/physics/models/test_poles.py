import numpy as np
import pytest
from references import error, points

import qttnet as qt


@pytest.mark.parametrize(("statistics", "sign"), [("fermion", 1), ("boson", -1)])
@pytest.mark.parametrize(("bits", "count"), [(1, 1), (8, 3), (10, 300)])
def test_both_axes(rng, statistics, sign, bits, count):
    energies, weights = rng.uniform(-3, 3, count), rng.standard_normal(count) * (1 + 1j)
    tau, nu = (
        qt.Axis.imaginary_time("tau", bits, 5.0, statistics),
        qt.Axis.matsubara("nu", bits, 5.0, statistics),
    )
    in_time = -np.exp(-np.outer(points(tau), energies)) / (1 + sign * np.exp(-5 * energies))
    assert error(qt.physics.poles(tau, energies, weights), in_time @ weights) < 1e-11
    assert (
        error(
            qt.physics.poles(nu, energies, weights),
            1 / (1j * points(nu)[:, None] - energies) @ weights,
        )
        < 1e-11
    )


@pytest.mark.parametrize("energy", [100.0, -100.0])
def test_no_overflow_at_low_temperature(energy):
    tau = qt.Axis.imaginary_time("tau", 16, 100.0, "fermion")
    expected = -np.exp(-energy * points(tau) - np.logaddexp(0, -100 * energy))
    assert error(qt.physics.poles(tau, [energy], [1.0]), expected) < 1e-11


def test_bad_input():
    boson = qt.Axis.matsubara("w", 4, 1.0, "boson")
    for arguments in [
        (boson, [0.0], [1]),
        (boson, [1, 2], [1]),
        (boson, [np.nan], [1]),
        (qt.Axis.lattice("r", 3), [1], [1]),
    ]:
        with pytest.raises(qt.QTTError):
            qt.physics.poles(*arguments)
