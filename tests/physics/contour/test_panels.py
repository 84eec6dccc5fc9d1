"""The solver on panels, against free systems whose other sites act as the self-energy."""

import numpy as np
import pytest
from free_systems import axes, dense, distance, exact, on_the_zone
from hypothesis import given, settings
from hypothesis import strategies as st
from references import points
from scipy.integrate import solve_ivp
from scipy.optimize import brentq
from scipy.special import expit, j1

import qttnet as qt
from qttnet.physics import ContourFunction, contour_dyson

free = ContourFunction.free
CHAIN = [qt.Axis.momentum("k", size=3)]
PLANE = [qt.Axis.momentum("kx", 2), qt.Axis.momentum("ky", size=3)]


def coupled(own, bath, v):
    own, bath = np.atleast_2d(own, bath)
    return np.block([[own, v * np.eye(len(own))], [v * np.eye(len(own)), bath]])


def band(t, kx=0.4, ky=0.0):
    return 0.2 - np.cos(kx - 0.5 * np.sin(t)) + 0.3 * np.sin(ky)


def two_bands(t, kx=0.4, ky=0.0):
    hop = 0.4 + 0.5 * np.exp(1j * (kx + t))
    return np.array([[band(t, kx, ky), hop], [np.conj(hop), -0.3]])


def hopping(t):
    return 0.7 + 0.3 * np.sin(2 * t)


@pytest.mark.parametrize(
    ("h", "zone"),
    [(band, []), (band, CHAIN), (band, PLANE), (two_bands, []), (two_bands, CHAIN)],
)
def test_every_component_equals_that_of_the_larger_system(h, zone):
    t, tau = axes(3)
    momenta, kept = qt.Layout.interleaved(*zone[:1]) if zone else None, 2 * (h is two_bands)
    momenta = qt.Layout.serial(*zone) if len(zone) > 1 else momenta
    initial = (lambda *k: h(1.0, *k)) if zone else h(1.0)
    level = free(t, tau, h, initial, momenta)
    bath = free(t, tau, lambda t, *k: -h(2 * t, *k), momenta=momenta)
    g = contour_dyson(level, bath.weighted(hopping, initial=0.4), rtol=1e-7).value

    def whole(kept):
        def at(*k):
            start = coupled(h(1.0, *k), -h(0.0, *k), 0.4)
            later = lambda t: coupled(h(t, *k), -h(2 * t, *k), hopping(t))  # noqa: E731
            return exact(t, tau, later, start, kept)

        return on_the_zone(zone, at) if zone else at()

    expected = whole(kept)
    assert distance(g, expected, expected) < 1e-6

    # Σ ∗ G at equal times is the hopping times the density between bath and system.
    d, rho = max(kept, 1), whole(None)["density"]
    between = rho[..., d:, :d] if kept else rho[..., 1, 0]
    energy = dense(bath.weighted(hopping, initial=0.4).convolve(g), "density")
    assert abs(energy - (hopping(points(t)) * between.T).T).max() < 1e-6

    def alone(*k):
        return exact(t, tau, lambda t: np.atleast_2d(h(t, *k)), np.atleast_2d(h(1.0, *k)), kept)

    assert distance(level, on_the_zone(zone, alone) if zone else alone()) < 1e-8


@settings(max_examples=4, derandomize=True, deadline=None, database=None)
@given(st.integers(0, 2**32), st.integers(1, 3), st.integers(1, 4), st.sampled_from([0.1, 3, 80]))
def test_random_driven_systems_with_a_bath(seed, d, bits, beta):
    rng, (t, tau) = np.random.default_rng(seed), axes(bits, 2.5, beta, bits)
    noise = rng.normal(size=(5, d, d, 2)).view(complex)[..., 0] / (2 * d)
    start, constant, wave, step, bath = noise + noise.conj().swapaxes(1, 2)
    frequency, jump, before, after = rng.uniform(0.2, 2, 4)

    def h(t):
        return constant + np.sin(3 * frequency * t) * wave + (t > jump) * step

    g = contour_dyson(free(t, tau, h, start), free(t, tau, bath).weighted(after, before)).value
    later = lambda t: coupled(h(t), bath, after)  # noqa: E731
    assert distance(g, exact(t, tau, later, coupled(start, bath, before), d, [jump])) < 1e-5


@pytest.mark.parametrize(("h", "zone"), [(band, []), (band, CHAIN), (two_bands, CHAIN)])
@pytest.mark.parametrize("bits", [1, 2])
def test_zero_self_energy_gives_the_free_function(h, zone, bits):
    level = free(*axes(bits, tau_bits=bits), h, momenta=zone[0] if zone else None)
    g = contour_dyson(level, lambda g: 0 * g).value
    assert distance(g, level) < 1e-5
    assert not dense(0 * g, "lesser").any()


@pytest.mark.parametrize("orbitals", [0, 1])
def test_a_bath_may_be_a_long_sum(orbitals):
    (t, tau), levels = axes(2), np.linspace(-1, 1, 51)
    level, *bath = (free(t, tau, [[x]] if orbitals else x) for x in levels)
    star = np.diag(levels)
    star[0, 1:] = star[1:, 0] = 0.1
    g = contour_dyson(level, sum(bath[1:], bath[0]) / 100).value
    assert distance(g, exact(t, tau, lambda t: star, kept=orbitals)) < 1e-5


def test_forty_bits_reach_between_the_nodes():
    t, tau = axes(40, 8.0, 5.0, 40)
    g = contour_dyson(free(t, tau), lambda g: g, rtol=1e-7).value
    for late, early in [(2**40 - 1, 12345678901), (987654321987, 987654321986)]:
        s = (late - early) * t.step
        assert g.retarded.at(t=late, tp=early) == pytest.approx(-1j * j1(2 * s) / s, abs=1e-6)
        assert abs(g.retarded.at(t=early, tp=late)) < 1e-6
        assert g.density().at(t=late) == pytest.approx(0.5, abs=1e-6)
    angles = np.pi * np.arange(1, 200) / 200
    levels, weights = 2 * np.cos(angles), np.sin(angles) ** 2 / 100
    s = 123456789012 * tau.step
    expected = weights @ (expit(-5 * levels) * np.exp(levels * (s - 3j)))
    assert g.left_mixing.at(t=3 * 2**37, tau=123456789012) == pytest.approx(1j * expected, abs=1e-6)


def test_trains_are_right_beside_a_jump_on_forty_bits():
    (t, tau), jump = axes(40), 1.2345
    step = lambda t: 1.0 + (t > jump)  # noqa: E731
    g = contour_dyson(free(t, tau), free(t, tau).weighted(step), rtol=1e-7).value
    near = int(jump / t.step)
    for late, early in [(near + 9, near - 9), (near + 1, near + 1), (2**40 - 1, near), (near, 5)]:
        angle = sum(
            s * (n * t.step + max(n * t.step - jump, 0)) for s, n in [(1, late), (-1, early)]
        )
        assert g.retarded.at(t=late, tp=early) == pytest.approx(-1j * np.cos(angle), abs=1e-6)


def test_the_spectrum_of_two_bands_is_their_resolvent():
    omega = np.linspace(-2, 2, 5)
    g = free(*axes(22, 24.0), lambda t, k: two_bands(0.0, k), momenta=CHAIN[0])
    h = np.array([two_bands(0.0, k) for k in points(CHAIN[0])])
    resolvent = np.linalg.inv((omega[:, None, None, None] + 1j) * np.eye(2) - h)
    expected = (resolvent.conj().swapaxes(-1, -2) - resolvent) / (2j * np.pi)
    np.testing.assert_allclose(g.spectral_function(omega, 3.0, 1.0), expected, atol=1e-7)
    np.testing.assert_allclose(g.spectral_function(0.0, 3.0, 1.0), expected[2], atol=1e-7)


def test_second_order_self_energy_is_a_product_between_sites():
    """A ring of three cells as momenta, against the same ring as six orbitals."""
    (t, tau), k = axes(2), points(CHAIN[0])
    waves = np.exp(1j * np.outer(np.arange(3), k)) / 3**0.5

    def ring(t):
        cells = np.array([two_bands(t, x) for x in k])
        return np.einsum("ik,kab,jk->iajb", waves, cells, waves.conj()).reshape(6, 6)

    sites = exact(t, tau, ring)
    expected = 4 * sites["lesser"] ** 2 * sites["greater"].transpose(1, 0, 3, 2)
    expected = np.einsum(
        "ik,tsiajb,jk->tskab", waves.conj(), expected.reshape(4, 4, 3, 2, 3, 2), waves
    )
    sigma = free(t, tau, two_bands, momenta=CHAIN[0]).second_order_self_energy(2.0)
    assert abs(sigma.lesser.to_array() - expected).max() < 1e-7


@pytest.mark.parametrize("h", [band, two_bands])
def test_pointwise_repeats_the_second_order_self_energy(h):
    level = free(*axes(3), h)

    def bubble(g, back, t, tp):
        u, up = (np.where(x < 0, 0.5, hopping(x)) for x in (t, tp))
        return u * up * g * g * (back.swapaxes(-1, -2) if h is two_bands else back)

    first = contour_dyson(level, lambda g: g.second_order_self_energy(hopping, 0.5)).value
    second = contour_dyson(level, lambda g: g.pointwise(bubble)).value
    assert distance(first, second) < 1e-5
    for g in (level, first):
        assert distance(g.pointwise(bubble), g.second_order_self_energy(hopping, 0.5)) < 1e-5


def test_the_mean_field_of_a_dimer_is_time_dependent_hartree():
    (t, tau), start = axes(), np.array([[0.3, -1], [-1, 0]])

    def hartree(rho, t):
        return (1.0 if t < 0 else 2.0) * np.diag(rho.diagonal().real - 0.5)

    rho = np.eye(2) / 2
    for _ in range(100):
        levels, vectors = np.linalg.eigh(start + hartree(rho, -1))
        rho = (vectors * expit(-tau.stop * levels)) @ vectors.T

    def slope(t, y):
        h = two_bands(t) + hartree(rho := y.reshape(2, 2), t)
        return -1j * (h @ rho - rho @ h).ravel()

    steps = solve_ivp(slope, (0, 3), rho.ravel() + 0j, "DOP853", points(t), rtol=1e-10, atol=1e-11)
    g = contour_dyson(free(t, tau, two_bands, start), lambda g: 0 * g, mean_field=hartree).value
    assert abs(dense(g, "density").reshape(-1, 4) - steps.y.T).max() < 1e-5


@pytest.mark.parametrize("zone", [[], CHAIN])
def test_a_mean_field_shifts_the_levels(zone):
    (t, tau), momenta = axes(3), zone[0] if zone else None
    levels = band(0.0, *map(points, zone))
    n = brentq(lambda n: np.mean(expit(-tau.stop * (levels + 2 * n))) - n, 0, 1)
    g = contour_dyson(
        free(t, tau, band, momenta=momenta),
        lambda g: 0 * g,
        mean_field=lambda rho, t: 2 * np.mean(rho),
    ).value
    assert distance(g, free(t, tau, lambda *x: band(*x) + 2 * n, momenta=momenta)) < 1e-5


@pytest.mark.parametrize(("beta", "level"), [(200.0, 0.3), (1000.0, 0.0), (1e5, 0.3)])
def test_a_cold_metal_has_a_positive_spectrum(beta, level):
    """At its lowest frequencies, G = 1 / (iν − ε − G) has a second root of the same size."""
    t, tau = axes(2, 1.0, beta)
    g = contour_dyson(free(t, tau, level), lambda g: g, rtol=1e-8).value
    distances = np.geomspace(1e-12, 1, 20001)
    w = np.concatenate([(level - 2) * distances[::-1], (level + 2) * distances])
    spectrum = np.sqrt(abs(4 - (w - level) ** 2)) / (2 * np.pi)
    weights = np.exp(-w * points(tau)[1:, None] - np.logaddexp(0, -beta * w))
    assert abs(g.matsubara.to_array()[1:] + np.trapezoid(weights * spectrum, w)).max() < 1e-7


def test_a_cold_metal_is_the_same_in_trains():
    level = free(*axes(4, 0.1, 200.0, 14), 0.3)
    opened = lambda g: ContourFunction(g.matsubara, g.retarded, g.lesser, g.left_mixing)  # noqa: E731
    g = contour_dyson(level, opened, rtol=1e-3).value
    assert distance(g, contour_dyson(level, lambda g: g).value, ["matsubara"]) < 1e-3


def test_a_guess_picks_one_of_two_equilibria():
    t, tau = axes(2, beta=10.0)
    n = brentq(lambda n: expit(10 * (n - 0.5)) - n, 0.6, 1)
    for side, expected in [(-1.0, n), (1.0, 1 - n)]:
        g = contour_dyson(
            free(t, tau),
            lambda g: 0 * g,
            mean_field=lambda rho, t: 0.5 - rho,
            guess=free(t, tau, side),
        ).value
        assert abs(dense(g, "density") - expected).max() < 1e-5


@pytest.mark.parametrize(
    ("unit", "beta", "level", "bath"),
    [(1, 1000, 0.1, -0.3), (1, 2, 60, 0), (1, 2, 0, 60), (1e-22, 2, 0.3, 1), (1e15, 2, 0.3, 1)],
)
def test_extreme_scales_need_no_settings(unit, beta, level, bath):
    t, tau = axes(4, 3 / unit, beta / unit, 8)
    sigma = free(t, tau, bath * unit).weighted(unit, initial=unit / 2)
    g = contour_dyson(free(t, tau, level * unit), sigma).value
    later = lambda t: coupled(level, bath, 1.0)  # noqa: E731
    assert distance(g, exact(*axes(4, 3.0, beta, 8), later, coupled(level, bath, 0.5), 0)) < 1e-5


@pytest.mark.parametrize(
    ("U", "initial", "beta"), [(6.0, 0.0, 5.0), (2.0, 1.0, 200.0), (1.0, 1.0, 1000.0)]
)
def test_default_settings_hold_for_strong_coupling_and_cold(U, initial, beta):
    level = free(*axes(5, 2.0, beta, 10))
    sigma = lambda g: g + g.second_order_self_energy(U, initial)  # noqa: E731
    refined = contour_dyson(level, sigma, rtol=1e-7, breakpoints=np.arange(8) / 4).value
    assert distance(contour_dyson(level, sigma).value, refined) < 1e-5
