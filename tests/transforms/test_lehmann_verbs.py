"""The verbs on DLR axes, for trains, trees and patches, against a band of single poles."""

import numpy as np
import pytest
from matplotlib.figure import Figure
from references import points

import qttnet as qt

BETA, K = 10.0, qt.Axis.momentum("k", 3)
NU, ENERGIES = qt.Axis.dlr("nu", BETA, 4.0, "fermion"), 0.3 - 2 * np.cos(points(K))
KINDS = {
    "train": lambda f: f,
    "tree": lambda f: f.relayout(qt.TreeLayout.comb(*f.layout.axes)),
    "patched": lambda f: qt.PatchedQTT.from_qtt(f, levels=1),
}
kinds = pytest.mark.parametrize("kind", KINDS)


def band(kind="train"):
    values = 1 / (1j * points(NU)[:, None] - ENERGIES)
    return KINDS[kind](qt.from_array(values, qt.Layout.interleaved(NU, K)))


def in_time(tau, energy=ENERGIES[0]):
    return -np.exp(-energy * tau) / (1 + np.exp(-BETA * energy))


def timed(kind="train"):
    return qt.to_imaginary_time(band(kind), {"nu": "tau"})


@kinds
def test_values_and_calculus_between_the_nodes(kind):
    f, g, tau, nu = band(kind), timed(kind), np.linspace(0, BETA, 9), np.pi / BETA * 2001
    area = (in_time(0) - in_time(tau)) / ENERGIES[0]
    assert abs(f(nu=nu, k=0.0) - 1 / (1j * nu - ENERGIES[0])) < 1e-7
    assert abs(g(tau=tau, k=0.0) - in_time(tau)).max() < 1e-7
    assert abs(qt.reverse(g, "tau")(tau=tau, k=0.0) - in_time(BETA - tau)).max() < 1e-7
    assert abs(g.integrate("tau")(k=0.0) - area[-1]) < 1e-7
    assert abs(qt.cumulative_integral(g, "tau")(tau=tau, k=0.0) - area).max() < 1e-6


@kinds
@pytest.mark.parametrize("bits", [7, 40])
def test_to_frequencies_of_bits_and_back(kind, bits):
    f = qt.resample(band(kind), {"nu": qt.Axis.matsubara("nu", bits, BETA, "fermion")})
    nu = (2 * np.array([0, -1, 63, -64]) + 1) * np.pi / BETA
    assert abs(f(nu=nu, k=0.0) - 1 / (1j * nu - ENERGIES[0])).max() < 1e-6
    assert abs(qt.resample(f, {"nu": NU}).to_array() - band().to_array()).max() < 1e-6


@pytest.mark.parametrize("size, endpoint", [(2**7, False), (2**40, False), (201, True)])
def test_to_times_of_bits_and_back(size, endpoint):
    axis = qt.Axis.imaginary_time("tau", None, BETA, "fermion", size=size, endpoint=endpoint)
    g, indices = timed(), np.array([0, 1, size // 3, size - 1])
    f = qt.resample(g, {"tau": axis})
    assert abs(f.at(tau=indices, k=0) - in_time(indices * axis.step)).max() < 1e-6
    assert abs(qt.resample(f, {"tau": g.layout["tau"]}).to_array() - g.to_array()).max() < 1e-5


@kinds
def test_between_two_bases(kind):
    wide = qt.Axis.dlr("nu", BETA, 20.0, "fermion")
    exact = 1 / (1j * points(wide)[:, None] - ENERGIES)
    assert abs(qt.resample(band(kind), {"nu": wide}).to_array() - exact).max() < 1e-6


@pytest.mark.parametrize(
    "call",
    [
        lambda f: f.with_axes({"nu": qt.Axis.dlr("nu", BETA, 4.1, "fermion")}),
        lambda f: qt.shift(f, {"nu": 1}),
        lambda f: qt.affine(f, [[1, 0], [0, 1]], [1, 0]),
        lambda f: f + qt.constant(1.0, qt.Axis.dlr("nu", BETA, 4.1, "fermion")),
        lambda f: f * qt.constant(1.0, qt.Axis.dlr("nu", 2 * BETA, 2.0, "fermion")),
        lambda f: qt.resample(f, {"nu": qt.Axis.dlr("nu", 2 * BETA, 2.0, "fermion")}),
        lambda f: qt.resample(f, {"nu": qt.Axis.matsubara("nu", 7, BETA, "boson")}),
    ],
)
def test_what_has_no_meaning_is_refused(call):
    with pytest.raises(qt.QTTError, match="nu"):
        call(band())


@pytest.mark.parametrize("beta", [10.0, 1e3, 1e5])
def test_truncation_is_not_taken_for_a_wide_spectrum(beta, recwarn):
    nu, k = qt.Axis.dlr("nu", beta, 4.0, "fermion"), qt.Axis.momentum("k", 9)
    values = 1 / (1j * points(nu)[:, None] + 2 * np.cos(points(k)) - 0.3)
    f = qt.from_array(values, qt.Layout.interleaved(nu, k), tol=1e-6)
    qt.to_matsubara(qt.to_imaginary_time(f, {"nu": "tau"}, tol=1e-6), {"tau": "nu"})
    assert not [str(x.message) for x in recwarn]


def test_plots():
    x, y = qt.plot.cut(timed().slice(k=0), ax=Figure().subplots()).lines[0].get_data()
    assert len(x) > 100 and abs(y - in_time(x)).max() < 1e-6
    assert qt.plot.cut(band().slice(k=0), ax=Figure().subplots()).get_xscale() == "symlog"
    for f in (band(), timed()):
        assert qt.plot.image(f, ax=Figure().subplots()).collections


def test_torch():
    pytest.importorskip("torch")
    g = qt.to_imaginary_time(band().to_backend("torch"), {"nu": "tau"})
    assert abs(complex(g(tau=1.0, k=0.0)) - in_time(1.0)) < 1e-7


def test_xarray():
    pytest.importorskip("xarray")
    data = band().to_xarray()
    assert abs(data - 1 / (1j * data.nu - 0.3 + 2 * np.cos(data.k))).max() < 1e-10
