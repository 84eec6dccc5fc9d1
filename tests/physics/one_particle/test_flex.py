import pickle
from pathlib import Path

import numpy as np
import pytest
from references import every_style, largest_error, mesh
from scipy.optimize import brentq
from scipy.special import expit

import qttnet as qt
from qttnet.physics.one_particle import flex_loop

SQUARE, BETA = qt.physics.TightBinding.square(), 2.0


def grid(k_bits=3, nu_bits=6, style=qt.Layout.interleaved):
    nu = qt.Axis.matsubara("nu", nu_bits, BETA, "fermion")
    return style(*SQUARE.layout(k_bits).axes, nu)


def dense_flex(U, filling, size=2048):
    """Plain iteration on arrays, with the free function subtracted from every sum over ν."""
    k = 2 * np.pi * np.arange(8) / 8
    eps = -2 * (np.cos(k)[:, None] + np.cos(k))[..., None]
    nu = (2 * np.fft.fftfreq(size, 1 / size) + 1) * np.pi / BETA
    # Midpoints of the time steps stay clear of the jump at τ = 0.
    tau = (np.arange(size) + 0.5) * BETA / size
    half_step, twist = np.exp(1j * (nu - nu[0]) * tau[0]), np.exp(1j * nu[0] * tau)

    def correction(mu):
        return 1 / (1j * nu + mu - eps - sigma) - 1 / (1j * nu + mu - eps)

    def excess(mu):
        return 2 * (expit(BETA * (mu - eps)).mean() + correction(mu).real.mean() * size / BETA)

    sigma = np.zeros((8, 8, size), complex)
    for _ in range(25):
        mu = brentq(lambda x: excess(x) - filling, -3, 3)
        in_time = np.fft.fft(correction(mu) / half_step) / twist / BETA
        in_time -= expit(BETA * (eps - mu)) * np.exp((mu - eps) * tau)
        g = np.fft.ifft2(in_time, axes=(0, 1))
        chi = np.fft.ifft(np.fft.fft2(g * g[..., ::-1], axes=(0, 1))) * half_step * BETA
        v = U * U * chi * (1.5 / (1 - U * chi) + 0.5 / (1 + U * chi) - 1)
        v = np.fft.ifft2(np.fft.fft(v / half_step) / BETA, axes=(0, 1))
        new = np.fft.ifft(np.fft.fft2(v * g, axes=(0, 1)) * twist) * half_step * BETA
        sigma += 0.8 * (new - sigma)
    arrays = 1 / (1j * nu + mu - eps - sigma), sigma, chi / (1 - U * chi), chi / (1 + U * chi)
    return mu, [x[..., np.arange(-32, 32)] for x in arrays]


def test_flex_resumes_and_equals_a_dense_solver(tmp_path):
    problem = SQUARE, grid(), 2.5, 0.85
    with pytest.raises(qt.ConvergenceError) as stopped:
        qt.physics.flex(*problem, tol=1e-2, max_iterations=2, checkpoint=tmp_path)
    assert stopped.value.solution.iterations == 2
    found = qt.physics.flex(*problem, checkpoint=tmp_path)
    state, (mu, arrays) = found.value, dense_flex(2.5, 0.85)
    assert found.residual <= 1e-4
    assert state.green.layout == grid()
    assert state.chi_spin.layout["w"].statistics == "boson"
    assert state.mu == pytest.approx(mu, abs=2e-4)
    for f, array in zip((state.green, state.self_energy, state.chi_spin, state.chi_charge), arrays):
        assert largest_error(f, array) < 3e-4
    assert qt.physics.flex(*problem, tol=1e-2, guess=state).iterations <= 2
    with pytest.raises(qt.QTTError, match="another problem"):
        qt.physics.flex(SQUARE, grid(), 2.0, 0.85, checkpoint=tmp_path)


def test_without_interaction_the_function_is_free():
    chain, nu = qt.physics.TightBinding.square(dimension=1), grid()["nu"]
    layout = qt.Layout.serial(qt.Axis.momentum("k", 4), nu)
    state = qt.physics.flex(chain, layout, U=0.0, filling=0.5).value
    k, frequency = mesh(layout)
    assert 2 * expit(BETA * (state.mu - chain(k))).mean() == pytest.approx(0.5, abs=1e-4)
    assert largest_error(state.green, 1 / (1j * frequency + state.mu - chain(k))) < 1e-4
    assert qt.norm(state.self_energy) == 0


@every_style
def test_diagrams_equal_their_sums_over_poles(style):
    """The band lacks inversion symmetry, so that a wrong sign of q or r would show."""
    layout = style(qt.Axis.momentum("k", 2), qt.Axis.matsubara("nu", 11, BETA, "fermion"))
    k, nu = mesh(layout)
    eps, i = (
        np.cos(k[:, 0]) + 0.4 * np.sin(k[:, 0]) + 0.25 * np.cos(2 * k[:, 0]) + 0.2,
        np.arange(4),
    )
    green, f = qt.from_array(1 / (1j * nu - eps[:, None]), layout), expit(-BETA * eps)
    chi, sigma, w = 0, 0, nu - np.pi / BETA + 1e-7
    for a in i:
        b = (a + i[:, None]) % 4
        chi += (f[b] - f[a]) / (1j * w + eps[a] - eps[b]) / 4
        for b in i:
            c = (i[:, None] + a - b) % 4
            weight = f[a] * (1 - f[b]) * (1 - f[c]) + (1 - f[a]) * f[b] * f[c]
            sigma += 9 * weight / (1j * nu + eps[a] - eps[b] - eps[c]) / 16
    chi[0, 1024] = BETA * (f * (1 - f)).mean()
    assert largest_error(qt.physics.bubble(green, cutoff=1e-14), chi) < 1e-5
    assert largest_error(qt.physics.second_order_self_energy(green, 3.0, tol=1e-7), sigma) < 1e-5


def test_the_stoner_instability_is_named_and_the_last_iterate_kept():
    with pytest.raises(qt.ConvergenceError, match="Stoner") as stopped:
        qt.physics.flex(SQUARE, grid(1), U=500.0, filling=1.0, tol=1e-2, max_iterations=4)
    assert 0 < stopped.value.solution.value.U < 500


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"filling": 0.0}, "filling"),
        ({"filling": 2}, "filling"),
        ({"layout": SQUARE.layout(3)}, "Matsubara"),
        ({"model": qt.physics.TightBinding.square(dimension=3)}, "3 momentum axes"),
        ({"model": qt.physics.TightBinding({(1, 0): 1.0})}, "real dispersion"),
        ({"guess": 1.0}, "guess"),
        ({"beta": 3.0}, "differs"),
        ({"layout": SQUARE.layout(3), "beta": -1.0}, "beta"),
        ({"U": np.ones((2, 2))}, "pair"),
    ],
)
def test_bad_input_names_its_cause(change, cause):
    with pytest.raises(qt.QTTError, match=cause):
        qt.physics.flex(**{"model": SQUARE, "layout": grid(), "U": 1.0, "filling": 1.0} | change)


CHAIN = qt.physics.TightBinding.square(dimension=1)


def ring(bits, beta):
    return qt.Layout.serial(
        qt.Axis.momentum("k", bits), qt.Axis.matsubara("nu", 5, beta, "fermion")
    )


def test_few_carriers_keep_the_relative_accuracy():
    """Dilute electrons have a susceptibility of β n / 2 at q = 0."""
    state = qt.physics.flex(CHAIN, ring(3, BETA), U=0.01, filling=1e-4, tol=1e-3).value
    assert state.chi_spin(k=0.0, w=0.0) == pytest.approx(BETA * 1e-4 / 2, rel=3e-3)


def test_a_gap_that_leaves_mu_open_is_named():
    with pytest.warns(qt.AccuracyWarning, match="gap"):
        state = qt.physics.flex(CHAIN, ring(1, 10.0), U=1.0, filling=1.0, tol=1e-2).value
    assert abs(state.mu) < 0.01


def test_the_bubble_of_a_function_without_hermitian_symmetry():
    layout = qt.Layout.serial(
        qt.Axis.momentum("k", 2), qt.Axis.matsubara("nu", 11, BETA, "fermion")
    )
    k, nu = mesh(layout)
    eps = np.sin(k) - 0.3 - 0.4j
    f = 1 / (1 + np.exp(BETA * eps[:, 0]))
    chi = qt.physics.bubble(qt.from_array(1 / (1j * nu - eps), layout), cutoff=1e-14)
    assert chi(k=0.0, w=0.0) == pytest.approx(BETA * (f * (1 - f)).mean(), rel=1e-5)


def d_wave(kx, ky):
    return np.cos(kx) - np.cos(ky)


def test_the_doped_square_lattice_has_the_values_of_other_codes():
    state = qt.physics.flex(SQUARE, SQUARE.layout(6), U=4.0, filling=0.85, beta=12.5).value
    assert state.mu == pytest.approx(-0.674257, abs=2e-4)
    assert qt.max_abs(state.chi_spin) == pytest.approx(5.0150, rel=3e-3)
    assert state.stoner == pytest.approx(4 * 5.015 / (1 + 4 * 5.015), rel=1e-3)
    eigenvalue, gap = qt.physics.eliashberg(state, d_wave).value
    assert eigenvalue == pytest.approx(0.532399, abs=2e-3)
    assert gap.layout == state.green.layout
    assert gap(kx=0.0, ky=np.pi, nu=np.pi / 12.5).real > 0.5


def test_a_zone_of_forty_bits_equals_a_converged_dense_one():
    small, huge = (
        qt.physics.flex(SQUARE, SQUARE.layout(bits), 2.0, 0.85, 1e-3, beta=1.0).value
        for bits in (4, 20)
    )
    assert huge.mu == pytest.approx(small.mu, abs=1e-3)
    at = {"kx": np.pi / 4, "ky": np.pi / 2}
    assert huge.green(**at, nu=np.pi) == pytest.approx(small.green(**at, nu=np.pi), rel=1e-3)
    assert huge.chi_spin(**at, w=0.0) == pytest.approx(small.chi_spin(**at, w=0.0), rel=1e-3)


def lopsided(dimension):
    """Neither inversion nor a swap of the axes leaves it alone."""
    steps = np.eye(dimension, dtype=int)
    hoppings = {tuple(r.tolist()): -1 + 0.3 * n + 0.2j for n, r in enumerate(steps)}
    return qt.physics.TightBinding(
        hoppings | {tuple(-x for x in r): np.conj(t) for r, t in hoppings.items()}
    )


@pytest.mark.parametrize("sizes", [(90,), (12, 15), (6, 8, 5)])
def test_trains_refine_a_poor_start_to_the_dense_result(sizes, monkeypatch, tmp_path):
    model = lopsided(len(sizes))
    problem = {"model": model, "layout": model.layout(size=sizes), "U": 2.0, "filling": 0.7}
    problem |= {"beta": 2.0, "tol": 1e-3}
    dense = qt.physics.flex(**problem).value
    monkeypatch.setattr(flex_loop, "_DENSE_POINTS", (64, 64))
    monkeypatch.setattr(flex_loop, "_FIRST_SIDES", (4, 4, 4))
    qt.physics.flex(**problem | {"tol": 0.03}, checkpoint=tmp_path)
    state = qt.physics.flex(**problem, checkpoint=tmp_path).value
    assert isinstance(state._green, qt.QTT)
    assert state.mu == pytest.approx(dense.mu, abs=2e-3)
    for name in ("green", "self_energy", "chi_spin"):
        assert largest_error(getattr(state, name), getattr(dense, name).to_array()) < 3e-3
    if len(sizes) == 2:
        found = [qt.physics.eliashberg(x, d_wave, rtol=1e-3).value[0] for x in (state, dense)]
        assert found[0] == pytest.approx(found[1], rel=1e-2)
        assert qt.physics.flex(**problem | {"U": 2.1}, guess=state).residual <= 1e-3


@pytest.mark.parametrize(
    ("start", "spin"),
    [
        (d_wave, "singlet"),
        (lambda kx, ky: np.sin(kx) * np.sin(ky), "singlet"),
        (lambda kx, ky: np.sin(kx), "triplet"),
    ],
)
def test_pairing_equals_the_eigenvalue_of_a_dense_matrix(start, spin):
    layout = qt.Layout.serial(*SQUARE.layout(2).axes, qt.Axis.matsubara("nu", 7, BETA, "fermion"))
    state = qt.physics.flex(SQUARE, layout, 3.0, 0.8).value
    green = abs(state.green.to_array()[..., 40:88]).ravel()
    V = 9 * ((1.5 if spin == "singlet" else -0.5) * state.chi_spin - state.chi_charge / 2)
    x, y, n = np.indices((4, 4, 48)).reshape(3, -1)
    V = V.to_array().real[x[:, None] - x, y[:, None] - y, 64 + n[:, None] - n]
    values, modes = np.linalg.eigh(-green[:, None] * V * green / (16 * BETA))
    shares = (green * start(x * np.pi / 2, y * np.pi / 2)) @ modes
    values = values[abs(shares) > 1e-3 * abs(shares).max()]
    expected = values.max() if values.max() > -values.min() / 100 else values.min()
    assert qt.physics.eliashberg(state, start, spin).value[0] == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize(
    ("start", "spin", "cause"),
    [
        (d_wave, "triplet", "odd"),
        (lambda kx, ky: np.sin(kx), "singlet", "even"),
        (lambda kx, ky: 0 * kx, "singlet", "zero"),
        (lambda kx, ky: np.ones(3), "singlet", "shape"),
        (d_wave, "up", "spin"),
    ],
)
def test_a_wrong_start_is_refused(start, spin, cause):
    state = qt.physics.flex(SQUARE, SQUARE.layout(2), 1.0, 0.8, beta=1.0).value
    with pytest.raises(qt.QTTError, match=cause):
        qt.physics.eliashberg(state, start, spin)


def test_a_dlr_axis_in_the_layout_is_kept_and_judged():
    def solve(w_max):
        nu = qt.Axis.dlr("v", BETA, w_max, "fermion")
        layout = qt.Layout.interleaved(*SQUARE.layout(3).axes, nu)
        state = qt.physics.flex(SQUARE, layout, 2.5, 0.85).value
        assert state.green.layout == layout and state.chi_spin.layout["w"].kind == "dlr"
        return state

    own = qt.physics.flex(SQUARE, SQUARE.layout(3), 2.5, 0.85, beta=BETA).value
    assert solve(30.0).mu == pytest.approx(own.mu, abs=1e-4)
    with pytest.warns(qt.AccuracyWarning, match="w_max="):
        solve(1.5)


@every_style
@pytest.mark.parametrize("size", [1, 12, 2**30])
def test_any_box_holds_the_values_of_the_basis(style, size):
    nu = qt.Axis.matsubara("nu", None, BETA, "fermion", size=size)
    layout = style(*SQUARE.layout(2).axes, nu)
    boxed = qt.physics.flex(SQUARE, layout, 2.0, 0.8).value
    own = qt.physics.flex(SQUARE, SQUARE.layout(2), 2.0, 0.8, beta=BETA).value
    at = {"kx": np.pi / 2, "ky": np.pi, "nu": nu.coordinate([0, size // 2, size - 1])}
    assert boxed.green.layout == layout
    assert abs(boxed.green(**at) - own.green(**at)).max() < 1e-4


def test_a_released_solution_opens_and_serves_as_a_guess():
    old = pickle.loads((Path(__file__).parents[2] / "io" / "flex1.pickle").read_bytes()).value
    found = qt.physics.flex(SQUARE, old.green.layout, 1.0, 0.9, tol=1e-3, guess=old)
    state = pickle.loads(pickle.dumps(found)).value
    assert found.iterations <= 3 and state.stoner == pytest.approx(old.stoner, rel=1e-3)
    for name in ("green", "self_energy", "chi_spin", "chi_charge"):
        assert largest_error(getattr(old, name), getattr(state, name).to_array()) < 5e-3
