import pickle
from functools import reduce

import numpy as np
import pytest
import scipy.linalg

import qttnet as qt
from qttnet.differential.resolvent import resolvent
from qttnet.differential.spectral import SpectralMap
from qttnet.trains.terms import terms_of

O = qt.operators  # noqa: E741
BOUNDARIES = ("dirichlet", "periodic", "neumann")
X, Y = qt.Axis.interval("x", 3), qt.Axis.interval("y", None, -1, 1, size=6)
FINE = qt.Axis.interval("x", 40)
LAYOUTS = [
    qt.Layout.interleaved(X, Y),
    qt.Layout.fused(X, Y),
    qt.Layout([X, Y], ["x=2", "y=2", "x=1", ["x=3", "y=1"]]),
    qt.TreeLayout.comb(X, Y),
    qt.TreeLayout.binary(X, Y),
]


def dense_laplacian(axes, walls):
    total = 0
    for axis in (a for a in axes if a.name in walls):
        matrix = np.eye(axis.size, k=1) + np.eye(axis.size, k=-1) - 2 * np.eye(axis.size)
        for edge, other in ((0, -1), (-1, 0)):
            if walls[axis.name] != "dirichlet":
                matrix[edge, edge if walls[axis.name] == "neumann" else other] += 1
        factors = [matrix / axis.step**2 if a is axis else np.eye(a.size) for a in axes]
        total = total + reduce(np.kron, factors)
    return total


def random(layout, seed, phase=1.0):
    shape = getattr(layout, "shape", layout.size)
    return qt.from_array(np.random.default_rng(seed).normal(size=shape) + phase, layout)


def assert_close(f, expected, tol):
    assert np.linalg.norm(f.to_array().ravel() - expected) <= tol * np.linalg.norm(expected)


@pytest.mark.parametrize("boundary", BOUNDARIES)
@pytest.mark.parametrize("size", [2, 12, 32])
def test_functions_of_a_second_difference(boundary, size):
    x = qt.Axis.interval("x", size=size)
    matrix, f = dense_laplacian([x], {"x": boundary}), random(x, 0)
    stiff = terms_of(O.laplacian(x, boundary)).stiff
    np.testing.assert_allclose(O.laplacian(x, boundary).to_matrix(), matrix, atol=1e-10)
    for shift in (0, -1e-2, -50, 30, 3 + 40j, 1e5):
        inverse = scipy.linalg.pinv(matrix + shift * np.eye(size), rtol=1e-12)
        assert_close(resolvent(stiff, shift, x, 1e-12)(f), inverse @ f.to_array(), 1e-9)
    waved = SpectralMap(lambda t: np.exp(0.01j * t), stiff, f.layout, 1e-11)(f)
    assert_close(waved, scipy.linalg.expm(0.01j * matrix) @ f.to_array(), 1e-10)


@pytest.mark.parametrize(
    ("layout", "walls", "phase"),
    [
        (LAYOUTS[0], {"x": "dirichlet", "y": "periodic"}, 1.0),
        (LAYOUTS[1], {"x": "neumann", "y": "neumann"}, 1j),
        (LAYOUTS[2], {"y": "dirichlet"}, 1j),
        (LAYOUTS[3], {"x": "periodic", "y": "neumann"}, 1.0),
        (LAYOUTS[4], {"x": "periodic"}, 1j),
    ],
)
def test_sums_against_dense(layout, walls, phase):
    potential, b = random(layout, 1, 3 * phase), random(layout, 2)
    free = -0.5 * O.laplacian(layout, walls, axes=list(walls)) + 2 * phase * O.identity(X)
    bare = -0.5 * dense_laplacian(layout.axes, walls) + 2 * phase * np.eye(48)
    op, matrix = free + O.diagonal(potential), bare + np.diag(potential.to_array().ravel())
    source = b.to_array().ravel()
    np.testing.assert_allclose(op.to_matrix(), matrix, atol=1e-10)
    assert_close(op.diagonal(), np.diag(matrix), 1e-12)
    assert_close(op @ b, matrix @ source, 1e-12)
    assert_close(pickle.loads(pickle.dumps(op.adjoint())) @ b, matrix.conj().T @ source, 1e-12)
    assert_close(qt.apply(op.conj(), b), matrix.conj() @ source, 1e-12)
    assert_close(qt.solve(free, b).value, scipy.linalg.solve(bare, source), 1e-10)
    assert_close(qt.solve(op, b, rtol=1e-6).value, scipy.linalg.solve(matrix, source), 1e-6)


@pytest.mark.parametrize("layout", [qt.Layout.serial(X), LAYOUTS[0], LAYOUTS[3]])
@pytest.mark.parametrize("boundary", ["periodic", "neumann"])
def test_a_net_source_is_refused(layout, boundary):
    op, b = O.laplacian(layout, boundary), random(layout, 3)
    with pytest.raises(qt.QTTError, match=r"singular.*net source"):
        qt.solve(op, b)
    b = b - b.sum() / layout.size
    inverse = scipy.linalg.pinv(
        dense_laplacian(layout.axes, dict.fromkeys("xy", boundary)), rtol=1e-9
    )
    assert_close(qt.solve(op, b).value, inverse @ b.to_array().ravel(), 1e-10)


def test_a_resonance_is_refused():
    lowest = -scipy.linalg.eigvalsh(dense_laplacian([X], {"x": "dirichlet"}))[-1]
    with pytest.raises(qt.ConvergenceError, match="singular"):
        qt.solve(O.laplacian(X) + lowest * O.identity(X), random(X, 4))


def test_poisson_and_helmholtz_on_40_bits():
    one, laplacian = qt.constant(1.0, FINE), O.laplacian(FINE)
    assert qt.solve(-laplacian, one).value(x=0.5) == pytest.approx(1 / 8, abs=1e-11)
    wave = qt.solve(laplacian + 400 * O.identity(FINE), one).value
    assert wave(x=0.5) == pytest.approx((1 - 1 / np.cos(10)) / 400, rel=1e-9)
    assert qt.norm(qt.solve(laplacian, 0 * one).value) == 0


def test_a_potential_on_40_bits():
    x = qt.Axis.interval("x", 40, -10, 10)
    op = -0.5 * O.laplacian(x) + O.diagonal(0.5 * qt.coordinate(x) * qt.coordinate(x))
    ground = qt.from_function(lambda x: np.exp(-x * x / 2), x, tol=1e-13)
    found = qt.solve(op - 1.2 * O.identity(x), ground, rtol=1e-9)
    assert qt.distance(found.value, ground / -0.7) <= 1e-9 * qt.norm(found.value)


def test_what_would_use_emptied_cores_is_refused(tmp_path):
    f = qt.exponential(1.0, FINE)
    op = O.laplacian(FINE) + 1j * O.diagonal(f)
    for kept in (op.copy(), op.astype("complex128"), op.H, 2 * op - op, qt.compress(op)):
        assert terms_of(kept).stiff == {("x", "dirichlet"): 1.0}
    assert qt.distance((op - O.laplacian(FINE)) @ f, 1j * f * f) <= 1e-12 * qt.norm(f)
    changed = op.copy()
    changed.multiply_(2.0)
    for use in (
        lambda: op @ op,
        lambda: qt.save(tmp_path / "op.h5", op),
        lambda: qt.solve(changed, f),
        lambda: O.laplacian(FINE) @ O.identity(FINE) + O.identity(FINE),
    ):
        with pytest.raises(qt.QTTError, match=r"operators\.laplacian"):
            use()
    with pytest.raises(qt.QTTError, match="rounding errors in f"):
        O.laplacian(FINE, "periodic") @ qt.exponential(2j * np.pi, FINE)


def test_bad_laplacians():
    with pytest.raises(qt.QTTError, match="discrete axis"):
        O.laplacian(qt.Layout.serial(X, qt.Axis.discrete("spin", 2)))
    with pytest.raises(qt.QTTError, match="boundary"):
        O.laplacian(X, "open")
    with pytest.raises(qt.QTTError, match="exactly the axes"):
        O.laplacian(LAYOUTS[0], {"x": "neumann"})
    with pytest.raises(qt.QTTError, match="one boundary"):
        qt.solve(O.laplacian(X) + O.laplacian(X, "neumann"), random(X, 0))


def test_a_source_near_a_resonance():
    x = qt.Axis.interval("x", 30, -10, 10)
    ground = qt.from_function(lambda x: np.exp(-x * x / 2), x, tol=1e-13)
    V = qt.from_function(lambda x: x * x / 2 - 0.49, x, tol=1e-13)
    found = qt.solve(-0.5 * O.laplacian(x) + O.diagonal(V), ground, rtol=1e-6).value
    assert qt.distance(found, 100 * ground) < 1e-6 * qt.norm(found)
