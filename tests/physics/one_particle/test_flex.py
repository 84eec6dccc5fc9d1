import numpy as np
import pytest
from references import every_style, largest_error, mesh
from scipy.optimize import brentq
from scipy.special import expit

import qttnet as qt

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
