import math
from dataclasses import replace

import numpy as np
import pytest
from references import mesh, points
from scipy.special import expit, j1

import qttnet as qt
from qttnet.physics import ContourFunction, contour_dyson

BETA = 2.0
NAMES = ("matsubara", "retarded", "lesser", "left_mixing")


def axes(bits=7, t_max=1.5):
    return qt.Axis.real_time("t", bits, t_max), qt.Axis.imaginary_time("tau", bits, BETA, "fermion")


def dense_levels(t_axis, tau_axis, energies, weights):
    t, tau = points(t_axis), points(tau_axis)
    totals = [0, 0, 0, 0]
    for e, weight in zip(energies, weights):
        phases, f = np.exp(-1j * e * (t[:, None] - t)), expit(-BETA * e)
        mixing = 1j * f * np.exp(-1j * e * t[:, None] + e * tau)
        parts = (f - 1) * np.exp(-e * tau), -1j * np.tril(phases), 1j * f * phases, mixing
        totals = [total + weight * part for total, part in zip(totals, parts)]
    return totals


def errors(g, arrays):
    return np.array([abs(getattr(g, n).to_array() - x).max() for n, x in zip(NAMES, arrays)])


def test_a_free_level_equals_its_closed_form():
    g = ContourFunction.free(*axes(5), 0.7)
    assert errors(g, dense_levels(*axes(5), [0.7], [1])).max() < 1e-12
    lesser = g.lesser.to_array()
    np.testing.assert_allclose(g.greater.to_array(), -lesser * np.exp(0.7 * BETA), atol=1e-8)
    np.testing.assert_allclose(g.advanced.to_array(), g.retarded.to_array().conj().T, atol=1e-12)
    np.testing.assert_allclose(g.density().to_array(), expit(-0.7 * BETA))


def test_a_driven_level_gathers_the_integral_of_its_energy():
    g = ContourFunction.free(*axes(30), np.cos, initial=-0.4)
    expected = 1j * expit(0.4 * BETA) * np.exp(-1j * (np.sin(1.125) - np.sin(0.375)))
    assert g.lesser(t=1.125, tp=0.375) == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("wrap", [np.vectorize, lambda fn: fn])
def test_drives_may_take_only_numbers(wrap):
    level = ContourFunction.free(*axes(5), math.sin)
    hopping = wrap(lambda t: 0 if t < 0.75 else 0.8)
    g = contour_dyson(level, level.weighted(hopping)).value
    expected = -1j * np.exp(1j * (np.cos(1.125) - 1)) * np.cos(0.8 * 0.375)
    assert g.retarded(t=1.125, tp=0.0) == pytest.approx(expected, abs=1e-5)
    with pytest.raises(qt.QTTError, match="factor.*not pointwise"):
        level.weighted(lambda t: t - t.mean())


def test_convolution_is_of_second_order_everywhere():
    """The resolvent identity: G_a ∗ G_b = (G_a − G_b) / (a − b)."""
    found = []
    for bits in (5, 7):
        a, b = (ContourFunction.free(*axes(bits), e) for e in (0.9, -0.5))
        expected = dense_levels(*axes(bits), [0.9, -0.5], [1 / 1.4, -1 / 1.4])
        found.append(errors(a.convolve(b), expected))
    assert found[1].max() < 1e-4
    assert (found[0] / found[1] > 13).all()


def in_trains(functional):
    """A copy of G holds its trains alone, so the equation has to be solved in them."""
    return lambda g: functional(replace(g))


@pytest.mark.parametrize("given", [lambda sigma: sigma, replace], ids=["panels", "trains"])
def test_dyson_equals_the_diagonalized_dimer(given):
    level, bath = (ContourFunction.free(*axes(9), e) for e in (0.3, -0.6))
    found = contour_dyson(level, given(bath.weighted(0.8)))
    energies, vectors = np.linalg.eigh([[0.3, 0.8], [0.8, -0.6]])
    assert errors(found.value, dense_levels(*axes(9), energies, vectors[0] ** 2)).max() < 1e-5
    assert found.residual < 1e-6


@pytest.mark.parametrize("bits", [1, 2])
def test_zero_self_energy_changes_nothing(bits):
    level = ContourFunction.free(*axes(bits), 0.3)
    for zero in (0 * level, replace(0 * level)):
        found = contour_dyson(level, zero).value
        assert errors(found, dense_levels(*axes(bits), [0.3], [1])).max() < 1e-7


def test_second_order_self_energy_of_a_level_is_a_level():
    g, f = ContourFunction.free(*axes(7), 0.4), expit(-0.4 * BETA)
    expected = dense_levels(*axes(7), [0.4], [4 * f * (1 - f)])
    assert errors(g.second_order_self_energy(2.0), expected).max() < 1e-4
    assert qt.norm(g.second_order_self_energy(2.0, initial=0.0).left_mixing) == 0


def test_the_spectral_function_of_a_level_is_a_lorentzian():
    g, omega = ContourFunction.free(*axes(24, 100.0), 0.7), np.linspace(-2, 2, 9)
    expected = 0.3 / np.pi / ((omega - 0.7) ** 2 + 0.09)
    np.testing.assert_allclose(g.spectral_function(omega, 20.0, 0.3), expected, atol=1e-7)


def driven(g):
    return g.weighted(lambda t: 1 + 0.5 * np.sin(t))


@pytest.mark.parametrize("route", ["panels", "windows"])
def test_the_driven_bethe_lattice_resumes_and_is_exact(route, tmp_path):
    free = ContourFunction.free(*axes(8))
    bath, other = (in_trains(f) if route == "windows" else f for f in (driven, lambda g: g))
    with pytest.raises(qt.ConvergenceError, match="max_iterations") as stopped:
        contour_dyson(free, bath, rtol=1e-4, max_iterations=2, checkpoint=tmp_path)
    assert stopped.value.solution.iterations == 2
    found = contour_dyson(free, bath, rtol=1e-4, checkpoint=tmp_path)
    assert found.iterations > 3 and (tmp_path / f"{route}.npz").is_file()
    t, tp = mesh(free.retarded.layout)
    phase = t - tp + 0.5 * (np.cos(tp) - np.cos(t)) + 1e-300
    angles = np.pi * np.arange(1, 40) / 40
    weights = np.sin(angles) ** 2 / 20 * expit(-2 * BETA * np.cos(angles))
    lesser = 1j * np.exp(-2j * phase[..., None] * np.cos(angles)) @ weights
    assert abs(found.value.retarded.to_array() + 1j * np.tril(j1(2 * phase) / phase)).max() < 1e-4
    assert abs(found.value.lesser.to_array() - lesser).max() < 1e-4
    assert contour_dyson(free, in_trains(driven), rtol=1e-4, guess=found.value).iterations == 1
    with pytest.raises(qt.QTTError, match="another problem"):
        contour_dyson(free, other, checkpoint=tmp_path)


def test_bad_input_names_its_cause():
    g, other = ContourFunction.free(*axes(4)), ContourFunction.free(*axes(4, 3.0))
    for work, cause in [
        (lambda: replace(g, lesser=other.lesser), "different grids"),
        (lambda: g + other, "same grid"),
        (lambda: contour_dyson(g, other), "same grid"),
        (lambda: contour_dyson(g, lambda g: g.lesser), "ContourFunction"),
        (lambda: g.convolve(g.convolve(g)), "Hermitian"),
        (lambda: ContourFunction.free(*axes(4)[::-1]), "real_time"),
        (lambda: g.weighted(lambda t: 1j * t), "real function"),
    ]:
        with pytest.raises(qt.QTTError, match=cause):
            work()


def test_a_shorter_guess_is_extended_and_windows_resume(tmp_path):
    tau = qt.Axis.imaginary_time("tau", 8, 1.0, "fermion")
    short, long, other = (
        qt.physics.ContourFunction.free(qt.Axis.real_time("t", bits, stop), tau)
        for bits, stop in ((6, 1.0), (7, 2.0), (7, 3.0))
    )
    guess = qt.physics.contour_dyson(short, lambda g: g, rtol=1e-3).value

    def interrupted(g):
        if abs(g.retarded(t=1.5, tp=1.4)) > 0.5 and (tmp_path / "windows.npz").is_file():
            raise KeyboardInterrupt
        return g

    with pytest.raises(KeyboardInterrupt):
        qt.physics.contour_dyson(long, interrupted, rtol=1e-3, guess=guess, checkpoint=tmp_path)
    green = qt.physics.contour_dyson(long, lambda g: g, rtol=1e-3, checkpoint=tmp_path).value
    assert green.retarded(t=1.75, tp=0.0) == pytest.approx(-1j * j1(3.5) / 1.75, abs=2e-3)
    assert green.retarded(t=0.75, tp=0.0) == pytest.approx(guess.retarded(t=0.75, tp=0.0), abs=1e-3)
    with pytest.raises(qt.QTTError, match="step"):
        qt.physics.contour_dyson(other, lambda g: g, guess=guess)
    with pytest.raises(qt.AccuracyWarning, match=r"give t \d+ bits"):
        qt.physics.contour_dyson(other, in_trains(lambda g: 400 * g))


def test_a_stored_run_is_tested_on_the_present_equation(tmp_path, monkeypatch):
    # As if the probes had missed the pulse.
    monkeypatch.setattr("qttnet.physics.contour.in_trains.samples_of", lambda _: np.zeros(0))
    free = ContourFunction.free(*axes(7, 2.0))

    def run(U):
        def pulse(t):
            return np.where((t >= 1) & (t < 1.125), U, 1.0)

        bath = in_trains(lambda g: g.weighted(pulse))
        return contour_dyson(free, bath, rtol=1e-4, checkpoint=tmp_path)

    first = run(1.0)
    with pytest.raises(qt.QTTError, match="misses this equation"):
        run(4.0)
    assert run(1.0).iterations == first.iterations


def test_a_window_leaves_finished_times_as_they_are(monkeypatch):
    from qttnet.physics.contour import windows

    short, free = (
        ContourFunction.free(qt.Axis.real_time("t", n, 2**n / 32), axes(5)[1]) for n in (5, 6)
    )
    bath, corrected, leaks = in_trains(driven), windows._corrected, []
    guess = contour_dyson(short, bath, rtol=1e-5).value

    def leaking(rows, steps, cutoff):
        """A coarse truncation spreads its error over all times."""
        leaks.append(cutoff)
        retarded, lesser, mixing = corrected(rows, steps, cutoff)
        return [retarded, qt.add(lesser, 1j * cutoff**0.5, cutoff=1e-24), mixing]

    monkeypatch.setattr(windows, "_corrected", leaking)
    longer = contour_dyson(free, bath, rtol=1e-5, guess=guess).value
    assert leaks
    assert abs(longer.lesser.to_array()[:30, :30] - guess.lesser.to_array()[:30, :30]).max() < 3e-5
