"""DLR axes against single poles."""

import pickle

import numpy as np
import pytest
from references import points

import qttnet as qt


def pole(beta, statistics, energy=1.5):
    nu = qt.Axis.dlr("nu", beta, 4.0, statistics)
    return qt.from_array(1 / (1j * points(nu) - energy), nu)


@pytest.mark.parametrize("statistics, sign", [("fermion", 1), ("boson", -1)])
@pytest.mark.parametrize("beta", [10.0, 2.5e6])
def test_a_pole_between_the_nodes(beta, statistics, sign):
    f, tau = pole(beta, statistics), np.linspace(0, 10, 600)
    nu = (2 * np.array([0, -7, 12345]) + (sign > 0)) * np.pi / beta
    g, exact = qt.to_imaginary_time(f, {"nu": "tau"}), -np.exp(-1.5 * tau)
    exact /= 1 + sign * np.exp(-1.5 * beta)
    assert abs((f + 2)(nu=nu) - 2 - 1 / (1j * nu - 1.5)).max() < 1e-6
    assert abs(qt.reverse(f, "nu")(nu=-nu) - 1 / (1j * nu - 1.5)).max() < 1e-6
    assert abs(g(tau=tau) - exact).max() < 1e-6
    assert abs(qt.derivative(g, "tau")(tau=tau) + 1.5 * exact).max() < 1e-5


def test_what_the_basis_cannot_hold_is_named():
    with pytest.warns(qt.AccuracyWarning, match="use w_max=15"):
        qt.to_imaginary_time(pole(100.0, "fermion", 10.0), {"nu": "tau"})
    with pytest.warns(qt.AccuracyWarning, match="constant 2"):
        qt.to_imaginary_time(pole(10.0, "fermion") + 2, {"nu": "tau"})
    with pytest.raises(qt.QTTError, match="no fermionic"):
        pole(10.0, "fermion")(nu=0.0)
    with pytest.raises(qt.QTTError, match="no weights"):
        pole(10.0, "fermion").integrate()


def test_files_and_pickles_keep_the_basis(tmp_path):
    g = qt.to_imaginary_time(pole(10.0, "boson"), {"nu": "tau"})
    qt.save(tmp_path / "g.h5", g)
    for copy in (qt.load(tmp_path / "g.h5"), pickle.loads(pickle.dumps(g))):
        assert copy.layout == g.layout
        assert copy(tau=1.0) == pytest.approx(g(tau=1.0))
