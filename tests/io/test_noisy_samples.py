import numpy as np
import pytest
from references import points

import qttnet as qt
from qttnet.cli import main

BETA = 20.0
TAU, MESH = qt.Axis.imaginary_time("tau", 40, BETA, "fermion"), np.linspace(0, BETA, 2001)
INSIDE = MESH[:-1]


def green(tau):
    return -np.exp(-0.7 * tau) / (1 + np.exp(-0.7 * BETA))


@pytest.fixture
def scatter():
    return np.random.default_rng(1).normal(size=len(MESH))


def test_storing_noise_is_named(scatter):
    axis, y = qt.Axis.imaginary_time("tau", 12, BETA, "fermion"), green(MESH) + 1e-3 * scatter
    with pytest.warns(qt.AccuracyWarning, match=r"noise=0\.00(1|09)"):
        qt.from_samples(MESH, y, axis)
    kept = qt.from_samples(MESH, y, axis, noise=0)
    assert kept.to_array() == pytest.approx(np.interp(points(axis), MESH, y))
    assert qt.from_samples(MESH, y, axis, tol=1e-2).max_bond() < 5
    qt.from_samples(MESH, green(MESH).round(9), axis)


@pytest.mark.parametrize("unit", [1.0, 1e-200, 1 + 1j])
def test_a_fit_is_nearer_the_truth_than_its_samples(scatter, unit):
    f = qt.from_samples(MESH, unit * (green(MESH) + 1e-3 * scatter), TAU, noise=1e-3 * abs(unit))
    missed = f(tau=INSIDE) / unit - green(INSIDE)
    assert f.max_bond() < 10 and np.std(missed) < 2e-4 and abs(missed).max() < 1.5e-3


def test_noisy_samples_reach_the_matsubara_axis(scatter):
    f = qt.from_samples(MESH, green(MESH) + 1e-3 * scatter, TAU, noise=1e-3)
    found = qt.to_matsubara(f, {"tau": "nu"}, tol=1e-6)(nu=np.pi / BETA)
    assert found == pytest.approx(1 / (1j * np.pi / BETA - 0.7), abs=1.5e-3)


def test_each_sample_has_its_own_noise_on_a_descending_mesh(scatter):
    sizes = np.where(MESH < 10, 1e-2, 1e-5)
    y = green(MESH) + sizes * scatter
    f = qt.from_samples(MESH[::-1], y[::-1], TAU, noise=sizes[::-1])
    assert (abs(f(tau=INSIDE) - green(INSIDE)) < 1.5 * sizes[:-1]).all()


@pytest.mark.parametrize("actual", [0.0, 1e-3])
def test_a_narrow_peak_and_a_step_survive(scatter, actual):
    truth = 0.02 * np.exp(-(((MESH - 7) / 0.02) ** 2)) + (MESH > 13.005)
    f = qt.from_samples(MESH, truth + actual * scatter, TAU, noise=1e-3)
    assert abs(f(tau=INSIDE) - truth[:-1]).max() < 5e-3


def test_understated_noise_few_samples_and_zero(scatter):
    x = qt.Axis.interval("x", 6)
    for count in (2, 4, 5, 6, 40):
        mesh, y = np.linspace(0, 1, count), scatter[:count]
        assert qt.from_samples(mesh, y, x, noise=1e-6).to_array() == pytest.approx(
            np.interp(points(x), mesh, y), abs=1e-5
        )
    assert qt.norm(qt.from_samples(mesh, 0 * y, x, noise=1.0)) == 0


@pytest.mark.parametrize("noise", [-1.0, np.nan, [1.0, 2.0], "1", 1j, True])
def test_bad_noise(noise):
    with pytest.raises(qt.QTTError, match="noise must be"):
        qt.from_samples(MESH, green(MESH), TAU, noise=noise)


def test_monte_carlo_data_with_its_errors(data):
    tau, g, sizes = qt.read_table(data / "green/srvo3_gtau.dat").values.T
    f = qt.from_samples(tau, g, qt.Axis.imaginary_time("tau", 30, 37.5, "fermion"), noise=sizes)
    assert f.max_bond() < 16 and (abs(f(tau=tau[:-1]) - g[:-1]) < 3 * sizes[:-1]).all()


def test_the_command_takes_the_noise(scatter, tmp_path, capsys):
    np.savetxt(path := tmp_path / "g.dat", np.transpose([MESH, green(MESH) + 1e-3 * scatter]))
    assert main(["compress", str(path), "--bits", "12"]) == 0
    assert "pass --noise 0.00" in capsys.readouterr().err
    assert main(["compress", str(path), "--noise", "1e-3", "-o", str(tmp_path / "g.h5")]) == 0
    assert abs(qt.load(tmp_path / "g.h5")(x=INSIDE) - green(INSIDE)).max() < 1.5e-3
