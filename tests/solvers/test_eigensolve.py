import warnings
from functools import reduce

import numpy as np
import pytest
import scipy.linalg

import qttnet as qt
from qttnet.solvers.eigen import eigensolve as module
from qttnet.solvers.eigen import starts

ops = qt.operators


@pytest.fixture
def iterative(monkeypatch):
    """Small grids take the routes of large ones, from a start that is far from exact."""
    monkeypatch.setattr(module, "_DENSE_POINTS", 0)
    monkeypatch.setattr(starts, "_WAVES", (32, 8, 6, 4))


def second_difference(axis, boundary):
    n = axis.size
    matrix = np.eye(n, k=1) + np.eye(n, k=-1) - 2 * np.eye(n)
    if boundary != "dirichlet":
        matrix[[0, -1], [-1, 0] if boundary == "periodic" else [0, -1]] += 1
    return matrix / axis.step**2


def laplacian_matrix(axes, boundary):
    return sum(
        reduce(
            np.kron, [second_difference(a, boundary) if a is b else np.eye(a.size) for a in axes]
        )
        for b in axes
    )


def assert_eigenstates(found, matrix, count, near=None, tol=1e-6):
    exact = scipy.linalg.eigvalsh(matrix)
    exact = exact[:count] if near is None else np.sort(exact[np.argsort(abs(exact - near))[:count]])
    energies, states = found.value
    vectors = np.array([f.to_array().ravel() for f in states]).T
    np.testing.assert_allclose(energies, exact, atol=tol)
    np.testing.assert_allclose(vectors.conj().T @ vectors, np.eye(count), atol=tol)
    np.testing.assert_allclose(vectors.conj().T @ matrix @ vectors, np.diag(exact), atol=10 * tol)


def oscillator(bits, half=10.0):
    x = qt.Axis.interval("x", bits, -half, half)
    return -0.5 * ops.laplacian(x) + ops.diagonal(0.5 * qt.coordinate(x) * qt.coordinate(x))


def test_oscillator_on_40_bits():
    energies, states = qt.eigensolve(oscillator(40), count=3).value
    np.testing.assert_allclose(energies, [0.5, 1.5, 2.5], atol=1e-9, rtol=0)
    assert states[0](x=1.0) / states[0](x=0.0) == pytest.approx(np.exp(-0.5), abs=1e-7)


def test_near_finds_high_states():
    found = qt.eigensolve(oscillator(20) + 3.0 * ops.identity(oscillator(20).layout), 2, near=15.1)
    np.testing.assert_allclose(found.value[0], [14.5, 15.5], atol=1e-7)


@pytest.mark.parametrize("boundary", ["dirichlet", "periodic", "neumann"])
@pytest.mark.parametrize("shape", ["line", "tree", "plane"])
def test_stiff_against_dense(iterative, boundary, shape):
    x, y = qt.Axis.interval("x", 4 if shape == "plane" else 7), qt.Axis.interval("y", size=12)
    layout = {
        "line": qt.Layout.serial(x),
        "tree": qt.TreeLayout.binary(x),
        "plane": qt.Layout.interleaved(x, y),
    }[shape]
    V = qt.from_function(lambda x, y=0.0: 30 * np.sin(5 * x + 2 * y) ** 2, layout, tol=1e-13)
    matrix = np.diag(V.to_array().ravel()) - laplacian_matrix(layout.axes, boundary)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", qt.AccuracyWarning)
        found = qt.eigensolve(ops.diagonal(V) - ops.laplacian(layout, boundary), 2, 1e-6)
    assert_eigenstates(found, matrix, 2, tol=1e-5)


def test_a_smooth_state_in_a_plane_takes_one_step():
    layout = qt.TreeLayout.comb(*(qt.Axis.interval(name, 24, -10, 10) for name in "xy"))
    V = qt.from_function(lambda x, y: (x * x + 4 * y * y) / 2, layout, tol=1e-13)
    found = qt.eigensolve(ops.diagonal(V) - 0.5 * ops.laplacian(layout), rtol=1e-5)
    assert found.value[0][0] == pytest.approx(1.5, abs=1e-8)
    assert found.iterations == 1


def test_complex_term_beside_a_laplacian(iterative):
    x = qt.Axis.interval("x", 6)
    hop = 200j * np.roll(np.eye(64), 1, 0)
    hop += hop.conj().T
    H = ops.from_matrix(hop, x) - ops.laplacian(x, "periodic")
    assert_eigenstates(qt.eigensolve(H, 2), hop - second_difference(x, "periodic"), 2)


def test_narrow_well_that_the_coarse_grid_misses():
    x, width = qt.Axis.interval("x", 24, -10, 10), 1e-3
    well = qt.from_function(
        lambda x: -3 / (width * np.cosh(np.clip((x - 5) / width, -99, 99))) ** 2, x, tol=1e-12
    )
    found = qt.eigensolve(oscillator(24) + ops.diagonal(well), 2, 1e-6)
    # Pöschl and Teller's levels, lifted by the parabola.
    np.testing.assert_allclose(found.value[0], np.array([-2, -0.5]) / width**2 + 12.5, rtol=1e-6)


@pytest.mark.parametrize(("tree", "near"), [(False, None), (True, None), (False, 0.3)])
def test_bounded_against_dense(iterative, tree, near):
    r, rng = qt.Axis.lattice("r", 7), np.random.default_rng(0)
    hop = np.exp(0.3j) * np.roll(np.eye(128), 1, 0)
    V = qt.from_array(rng.normal(size=128), qt.TreeLayout.binary(r) if tree else r)
    H = ops.diagonal(V) + ops.from_matrix(hop + hop.conj().T, r)
    found = qt.eigensolve(H, 3, near=near)
    assert isinstance(found.value[1][0], qt.QTTree) == tree
    assert_eigenstates(found, hop + hop.conj().T + np.diag(V.to_array()), 3, near)


def test_degenerate_states_by_sweeps():
    r = qt.Axis.lattice("r", 10)
    hop = -np.roll(np.eye(1024), 1, 0)
    energies, states = qt.eigensolve(ops.from_matrix(hop + hop.T, r), 3, 1e-10).value
    np.testing.assert_allclose(energies, -2 * np.cos(np.pi / 512 * np.array([0, 1, 1])), rtol=1e-12)
    assert abs(states[1].to_array() @ states[2].to_array()) < 1e-9


def test_one_site_and_zero():
    a, matrix = qt.Axis.discrete("a", 3), np.array([[0, 1j, 0], [-1j, 0, 0], [0, 0, 0]])
    assert_eigenstates(qt.eigensolve(ops.from_matrix(matrix, a), 3), matrix, 3)
    assert qt.eigensolve(0 * ops.identity(qt.Axis.lattice("r", 12))).value[0] == [0]


def test_walls():
    with pytest.warns(qt.AccuracyWarning, match="reaches the wall"):
        qt.eigensolve(oscillator(12, half=2.5))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        energy = qt.eigensolve(-ops.laplacian(qt.Axis.interval("x", 40))).value[0][0]
    assert energy == pytest.approx(np.pi**2, rel=1e-9)


def test_hand_made_stiff_operator_never_converges():
    x = qt.Axis.interval("x", 30)
    bare = -ops.laplacian(x)
    bare = qt.QTTOperator._of(bare._cores(), bare.layout, bare.layout)
    with pytest.raises(qt.ConvergenceError, match="operators.laplacian"):
        qt.eigensolve(bare)


def test_bad_input():
    H = oscillator(12)
    x = H.layout["x"]
    corner = ops.from_matrix(np.eye(4, k=1), qt.Axis.lattice("r", 2))
    for skew in (1j * H, H + ops.diagonal(1e-3j * qt.delta(x, 7)), corner):
        with pytest.raises(qt.QTTError, match="not Hermitian"):
            qt.eigensolve(skew)
    with pytest.raises(qt.QTTError, match="positive coefficient"):
        qt.eigensolve(-oscillator(30))
    for keywords in ({"count": 0}, {"rtol": 2}, {"near": 1j}, {"guess": qt.constant(0.0, x)}):
        with pytest.raises(qt.QTTError, match=next(iter(keywords))):
            qt.eigensolve(H, **keywords)
