import pickle

import numpy as np
import pytest
from references import both_dtypes, error, noise

import qttnet as qt

ops, T = qt.operators, qt.TreeLayout
X, Y, A = qt.Axis.lattice("x", 3), qt.Axis.lattice("y", size=6), qt.Axis.discrete("a", 3)
COMB, BINARY, CHAIN = T.comb(X, Y), T.binary(Y, X), qt.Layout.interleaved(X, Y)
SHIFT = np.kron(np.roll(np.eye(8), 1, 1), np.eye(6))


def on(array, layout):
    """The array has the axes (x, y), whatever the layout's order."""
    return qt.from_array(array if layout.names[0] == "x" else array.T, layout)


def flat(f):
    return (f.to_array() if f.layout.names[0] == "x" else f.to_array().T).ravel()


@pytest.mark.parametrize(
    "tree, dtype",
    [(COMB, float), (T.binary(X, Y), complex), (T.path(qt.Layout.fused(X, Y)), complex)],
)
def test_algebra_agrees_with_matrices(rng, tree, dtype):
    v, w = noise(rng, (8, 6), dtype), noise(rng, (8, 6), dtype)
    d, e, shift = ops.diagonal(on(v, tree)), ops.diagonal(on(w, BINARY)), ops.affine(X, [[1]], [1])
    assert d.layout == d.input_layout == tree
    assert error(ops.identity(tree).to_matrix(), np.eye(48)) < 1e-14
    m, n = np.diag(v.ravel()), np.diag(w.ravel())
    fourier = np.kron(np.eye(8), np.fft.fft(np.eye(6)))
    for op, matrix in [
        (2j * d - e / 4 + ops.identity(tree), 2j * m - n / 4 + np.eye(48)),
        (shift + d, SHIFT + m),
        (d @ shift - shift @ d @ e, m @ SHIFT - SHIFT @ m @ n),
        ((d @ shift).adjoint(), (m @ SHIFT).conj().T),
        (ops.fourier(Y, -1) @ d, fourier @ m),
        (qt.compress(qt.combine([1, 3], [d, shift]), tol=1e-12), m + 3 * SHIFT),
        (pickle.loads(pickle.dumps(d)).to_chain(), m),
    ]:
        assert error(op.to_matrix(), matrix) < 1e-10
        assert op.trace() == pytest.approx(np.trace(matrix), abs=1e-9)
        assert qt.norm(op) == pytest.approx(np.linalg.norm(matrix))
        assert qt.distance(op, d) == pytest.approx(np.linalg.norm(matrix - m), abs=1e-9)


@both_dtypes
def test_apply_and_solve_on_every_kind(rng, dtype):
    v, b = noise(rng, (8, 6), dtype), noise(rng, (8, 6), dtype)
    op = ops.diagonal(on(v, COMB)) + 6 * ops.identity(COMB) - ops.affine(X, [[1]], [1])
    matrix = np.diag(v.ravel() + 6) - SHIFT
    for f in (on(b, COMB), on(b, BINARY), on(b, CHAIN), qt.PatchedQTT.from_array(b, CHAIN, 1)):
        for image in (op @ f, qt.apply(op, f, tol=1e-11, guess=f)):
            assert type(image) is type(f) and image.layout == f.layout
            assert error(flat(image), matrix @ b.ravel()) < 1e-9
        if not isinstance(f, qt.PatchedQTT):
            x = qt.solve(op, f).value
            assert x.layout == f.layout
            assert error(flat(x), np.linalg.solve(matrix, b.ravel())) < 1e-8


def test_other_axes_are_left_alone(rng):
    v, w, b = noise(rng, (8, 6)), noise(rng, 3), noise(rng, (3, 6, 8))
    d, e = ops.diagonal(on(v, COMB)), ops.diagonal(qt.from_array(w, T.comb(A)))
    f = qt.from_array(b, T.comb(A, Y, X))
    assert error(d @ f, v.T * b) < 1e-10
    assert error((e + d) @ f, (w[:, None, None] + v.T) * b) < 1e-10
    assert error((e @ d).to_matrix(), np.diag(np.kron(w, v.ravel()))) < 1e-10
    assert error((e @ e).to_matrix(), np.diag(w * w)) < 1e-12
    assert qt.norm(0 * d @ f) == 0


def test_a_comb_of_80_bits():
    x, y = qt.Axis.interval("x", 40), qt.Axis.interval("y", 40)
    comb = T.comb(x, y)
    f = (qt.exponential(-30.0, x) * qt.exponential(1.0, y)).relayout(comb)
    g = qt.exponential(1.0, x) * qt.constant(1.0, comb)
    op = ops.diagonal(g) + 2 * ops.identity(comb) + 0.5 * ops.affine(y, [[1]], [2**39])
    expected = (np.exp(0.75) + 2 + 0.5 * np.exp(0.5)) * np.exp(-22.5 + 0.25)
    assert (op @ f)(x=0.75, y=0.25) == pytest.approx(expected, rel=1e-9)
    assert op.max_bond() <= 3
    assert qt.distance(qt.solve(op, op @ f, rtol=1e-8).value, f) < 1e-7 * qt.norm(f)


def test_refusals_name_their_cause(tmp_path):
    op, one = ops.identity(COMB), qt.constant(1.0, COMB)
    for call, cause in [
        (lambda: qt.save(tmp_path / "op.h5", op), "TreeOperator"),
        (lambda: op + one, "qt.operators.diagonal"),
        (lambda: one + op, "qt.operators.diagonal"),
        (lambda: one * op, "qt.apply"),
        (lambda: op @ qt.constant(1.0, X), "no axis 'y'"),
        (lambda: op @ np.ones(48), "qt.from_array"),
        (lambda: qt.solve(op, qt.constant(1.0, T.comb(X))), "same axes"),
    ]:
        with pytest.raises(qt.QTTError, match=cause):
            call()


@pytest.mark.parametrize("size", [1, 2, 3, 4, 6])
@pytest.mark.parametrize("make", [qt.Axis.discrete, lambda name, n: qt.Axis.lattice(name, size=n)])
def test_einsum_takes_traces_of_any_axis(rng, make, size):
    array = noise(rng, (size, size, 8), complex)
    f = qt.from_array(array, T.comb(make("a", size), make("b", size), X))
    assert error(qt.einsum("a a k -> k", f), np.einsum("aak->k", array)) < 1e-12
    assert error(qt.einsum("a a k -> k a", f), np.einsum("aak->ka", array)) < 1e-12


@pytest.mark.parametrize("layouts", [(CHAIN, BINARY), (BINARY, CHAIN), (COMB, BINARY)])
def test_the_first_operand_orders_the_axes(rng, layouts):
    f, g = (on(3 + rng.random((8, 6)), layout) for layout in layouts)
    a, b = f.to_array(), g.to_array().T
    for found, expected in [
        (f * g, a * b),
        (f + g, a + b),
        (f - g, a - b),
        (f / g, a / b),
        (qt.multiply(f, g, tol=1e-9, summed="x"), a * b),
        (qt.combine([2, 3], [f, g]), 2 * a + 3 * b),
        (qt.map(np.hypot, f, g), np.hypot(a, b)),
    ]:
        assert found.layout.names == f.layout.names and error(found, expected) < 1e-7
