import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from scipy.special import erf, jv

import qttnet as qt

operators = qt.operators
walls_are_meant = pytest.mark.filterwarnings("ignore:the state reaches a wall")


def error(f, expected):
    return np.linalg.norm(f.to_array().ravel() - expected) / np.linalg.norm(expected)


def packet(bits):
    x = qt.Axis.interval("x", bits, -8, 8)
    V = qt.from_function(lambda x: x * x / 2, x, tol=1e-13)
    return x, V, qt.from_function(lambda x: np.exp(-((x - 1) ** 2) / 2), x, tol=1e-12)


@walls_are_meant
@pytest.mark.parametrize("imaginary", [False, True])
@pytest.mark.parametrize("boundary", ["dirichlet", "periodic", "neumann"])
def test_a_rough_state_at_several_times(boundary, imaginary):
    x, rng = qt.Axis.interval("x", 4, 0, 8), np.random.default_rng(0)
    H = -0.5 * operators.laplacian(x, boundary) + operators.diagonal(
        qt.from_array(rng.normal(size=16), x)
    )
    start, times = rng.normal(size=16), [0.7, 0.0, -0.2, 0.3]
    for t, f in zip(times, qt.evolve(H, qt.from_array(start, x), times, imaginary=imaginary)):
        assert error(f, expm((-1 if imaginary else -1j) * t * H.to_matrix()) @ start) < 1e-6
        assert not imaginary or f.to_array().dtype == float


@walls_are_meant
@pytest.mark.parametrize("boundary", ["dirichlet", "periodic", "neumann"])
def test_splitting_feels_the_walls(boundary):
    x = qt.Axis.interval("x", 7, 0, 2)
    H = -0.5 * operators.laplacian(x, boundary) + 2.0 * operators.identity(x)
    modes = np.linalg.eigh(H.to_matrix())[1]
    start = modes[:, 0] + 1j * modes[:, 1]
    f = qt.evolve(H, qt.from_array(start, x), 0.5)
    assert error(f, expm(-0.5j * H.to_matrix()) @ start) < 1e-6


@pytest.mark.parametrize("hermitian", [False, True])
def test_a_full_complex_matrix(hermitian):
    r, rng = qt.Axis.lattice("r", 3), np.random.default_rng(1)
    matrix = rng.normal(size=(8, 8)) + 1j * rng.normal(size=(8, 8))
    matrix += hermitian * matrix.conj().T
    f = qt.evolve(operators.from_matrix(matrix, r), qt.delta(r, 2), 1.5, tol=1e-9)
    assert error(f, expm(-1.5j * matrix)[:, 2]) < 1e-9


def test_a_coherent_state_on_40_bits():
    x, V, f = packet(40)
    g = qt.evolve(-0.5 * operators.laplacian(x) + operators.diagonal(V), f, 0.5, tol=1e-5)
    q, p = np.cos(0.5), -np.sin(0.5)
    exact = qt.from_function(
        lambda x: np.exp(-((x - q) ** 2) / 2 + 1j * (p * x - p * q / 2 - 0.25)), x
    )
    assert qt.distance(g, exact) < 1e-5 * qt.norm(f)


@walls_are_meant
@pytest.mark.parametrize("imaginary", [False, True])
def test_a_tree_in_two_dimensions(imaginary):
    x, y = qt.Axis.interval("x", 6, 0, 1), qt.Axis.interval("y", 5, 0, 1)
    tree = qt.TreeLayout.comb(x, y)
    f = qt.from_function(
        lambda x, y: np.cos(2 * np.pi * x) * np.sin(2 * np.pi * y), tree, tol=1e-12
    )
    energy = sum(
        (2 * np.sin(k * a.step / 2) / a.step) ** 2 for k, a in [(2 * np.pi, x), (2 * np.pi, y)]
    )
    g = qt.evolve(-operators.laplacian(tree, "periodic"), f, 0.01, tol=1e-4, imaginary=imaginary)
    exact = f * np.exp((-1 if imaginary else -1j) * 0.01 * energy)
    assert isinstance(g, qt.QTTree) and qt.distance(g, exact) < 1e-4 * qt.norm(exact)


def test_a_drive_against_runge_kutta():
    x, V, f = packet(6)
    still, force = (
        -0.5 * operators.laplacian(x) + operators.diagonal(V),
        operators.diagonal(qt.coordinate(x)),
    )
    a, b = still.to_matrix(), force.to_matrix()
    exact = solve_ivp(
        lambda t, u: -1j * (a + np.sin(3 * t) * b) @ u,
        (0, 0.5),
        f.to_array() + 0j,
        rtol=1e-10,
        atol=1e-12,
    )
    g = qt.evolve(lambda t: still + np.sin(3 * t) * force, f, 0.5, tol=1e-5)
    assert error(g, exact.y[:, -1]) < 1e-5


@pytest.mark.parametrize("times", [[1.0], [0.37, 1.0]])
def test_a_jump_of_the_drive_listed_or_not(times):
    r = qt.Axis.lattice("r", 1)
    a, b = np.array([[0, 1.0], [1, 0]]), np.array([[1.0, -1j], [1j, 0]])
    first, second = operators.from_matrix(a, r), operators.from_matrix(b, r)
    f = qt.evolve(lambda t: first if t < 0.37 else second, qt.delta(r, 0), times, tol=1e-4)[-1]
    assert error(f, expm(-0.63j * b) @ expm(-0.37j * a)[:, 0]) < 1e-4


def test_a_wall_is_noticed():
    x = qt.Axis.interval("x", 6, -8, 8)
    f = qt.from_function(lambda x: np.exp(-x * x / 2 + 2j * x), x)
    with pytest.warns(qt.AccuracyWarning, match="reaches a wall"):
        qt.evolve(-0.5 * operators.laplacian(x), f, 3.0)


def test_an_error_that_outgrows_the_state_is_noticed():
    r = qt.Axis.lattice("r", 2)
    matrix = np.random.default_rng(2).normal(size=(4, 4))
    matrix += matrix.T
    energies, modes = np.linalg.eigh(matrix)
    f, time = qt.from_array(modes[:, -1], r), 40 / np.ptp(energies)
    with pytest.warns(qt.AccuracyWarning, match="outgrow"):
        qt.evolve(operators.from_matrix(matrix, r), f, time, imaginary=True)


def test_zero_and_bad_input():
    x, V, f = packet(30)
    H = -0.5 * operators.laplacian(x) + operators.diagonal(V)
    assert qt.norm(qt.evolve(H, 0 * f, 1.0)) == 0 and qt.evolve(H, f, []) == []
    for arguments, message in [
        ((V, f, 1.0), "must be an operator"),
        ((H, f, 1j), "real number"),
        ((H, f, 1.0, 0.0), "positive"),
        ((H, f, -1.0, 1e-6, True), "backwards"),
    ]:
        with pytest.raises(qt.QTTError, match=message):
            qt.evolve(*arguments)


def test_diffusion_from_a_jump():
    x = qt.Axis.interval("x", 20, -8, 8)
    start = qt.from_function(lambda x: 1.0 * (abs(x + 2**-17) < 1), x)
    g = qt.evolve(-operators.laplacian(x), start, 0.25, imaginary=True)
    exact = qt.from_function(lambda x: (erf(x + 2**-17 + 1) - erf(x + 2**-17 - 1)) / 2, x)
    assert qt.distance(g, exact) < 1e-6 * qt.norm(exact)


def test_hopping_on_30_bits_gives_bessel_functions():
    r, n = qt.Axis.lattice("r", 30), np.arange(-30, 31)
    hop = operators.affine(r, [[1]], [1], "open")
    g = qt.evolve(-hop - hop.adjoint(), qt.delta(r, 2**29), 3.0)
    assert np.linalg.norm(g.at(r=2**29 + n) - 1j**n * jv(n, 6)) < 1e-6
