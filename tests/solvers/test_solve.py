import numpy as np
import pytest
from references import both_dtypes, error, every_style, noise, points, random_pair

import qttnet as qt

X, Y = qt.Axis.lattice("x", 3), qt.Axis.lattice("y", 3)
both_methods = pytest.mark.parametrize("method", ["sweep", "gmres"])


@both_methods
@both_dtypes
@every_style
def test_general_matrix(rng, method, dtype, style):
    matrix = noise(rng, (64, 64), dtype)
    b, array = random_pair(rng, qt.Layout.serial(X, Y))
    found = qt.solve(qt.operators.from_matrix(matrix, style(X, Y)), b, method)
    x = found.value.to_array().ravel()
    assert error(x, np.linalg.solve(matrix, array.ravel())) < 1e-8
    assert found.residual == pytest.approx(error(matrix @ x, array.ravel()), rel=0.05, abs=1e-12)


@both_methods
@pytest.mark.parametrize("bits", [1, 2])
def test_no_conjugate_is_missed(method, bits):
    axis = qt.Axis.lattice("r", bits)
    b = qt.from_array([1, 1j, 2, -1j][: axis.size], axis)
    assert (
        error(
            qt.solve(1j * qt.operators.identity(axis), b, method).value,
            [-1j, 1, -2j, -1][: axis.size],
        )
        < 1e-12
    )


@both_methods
def test_shift_whose_projections_are_singular(method):
    axis = qt.Axis.lattice("r", 30)
    found = qt.solve(
        qt.operators.affine(axis, [[1]], [123456789]), qt.exponential(-800.0, axis), method
    )
    assert found.value.at(r=123456789) == pytest.approx(1)


@both_methods
def test_screened_poisson_equation(method):
    axis = qt.Axis.momentum("x", 10)
    up, one = qt.operators.affine(axis, [[1]], [1]), qt.operators.identity(axis)
    op = (2 * one - up - up.adjoint()) / axis.step**2 + one
    source = np.exp(3 * np.cos(points(axis))) * 1e40
    expected = np.fft.ifft(
        np.fft.fft(source) / ((2 - 2 * np.cos(points(axis))) / axis.step**2 + 1)
    ).real
    found = qt.solve(op, qt.from_array(source, axis), method, rtol=1e-8)
    assert error(found.value, expected) < 1e-7 and found.value.max_bond() < 20
    assert (
        qt.solve(op, qt.from_array(source, axis), method, rtol=1e-7, guess=found.value).iterations
        == 0
    )


def test_own_preconditioner_and_truncation():
    axis = qt.Axis.momentum("k", 14)
    d = qt.from_function(lambda k: 0.05j - np.cos(k), axis, tol=1e-13)
    rough = qt.operators.diagonal(qt.map(np.reciprocal, d, tol=1e-2))
    found = qt.solve(
        qt.operators.diagonal(d), qt.constant(1, axis), "gmres", preconditioner=rough, tol=1e-4
    )
    assert (
        1e-7 < abs(found.value.to_array() - 1 / d.to_array()).max() / 20 < 1e-4
        and found.residual > 1e-7
    )


@both_methods
def test_zero_and_singular_systems(method):
    axis = qt.Axis.lattice("r", 10)
    spike, one = qt.exponential(-800.0, axis), qt.constant(1, axis)
    assert qt.norm(qt.solve(qt.operators.identity(axis), 0 * one, method).value) == 0
    difference = qt.operators.affine(axis, [[1]], [1]) - qt.operators.identity(axis)
    for op in (qt.operators.diagonal(spike), 0 * difference, difference):
        with pytest.raises(qt.ConvergenceError, match="singular") as caught:
            qt.solve(op, one, method)
        assert 0.99 < caught.value.solution.residual < 1.5


def test_bad_input():
    op, b = qt.operators.identity(X), qt.constant(1, X)
    for call in (
        lambda: qt.solve(op, qt.constant(1, Y)),
        lambda: qt.solve(b, b),
        lambda: qt.solve(op, b, "cg"),
        lambda: qt.solve(op, b, rtol=-1),
    ):
        with pytest.raises(qt.QTTError):
            call()


def second_difference(axis, boundary="open"):
    up = qt.operators.affine(axis, [[1]], [1], boundary)
    return (2 * qt.operators.identity(axis) - up - up.adjoint()) / axis.step**2


@pytest.mark.parametrize(
    "bits, boundary, rtol, tree",
    [
        (30, "open", 1e-10, False),
        (30, "open", 1e-3, False),
        (30, "open", 1e-2, True),
        (20, "periodic", 1e-2, False),
    ],
)
def test_an_emptied_solution_is_refused(bits, boundary, rtol, tree):
    x = qt.Axis.interval("x", bits)
    source = qt.delta(x, x.size // 2) / x.step
    source = source.relayout(qt.TreeLayout.comb(x)) if tree else source
    with pytest.raises(qt.ConvergenceError, match="ill-conditioned"):
        qt.solve(second_difference(x, boundary), source, rtol=rtol, max_iterations=4)


def test_an_ill_conditioned_but_sound_solution_passes():
    r = qt.Axis.lattice("r", 50)
    op = second_difference(r) + 1e-8 * qt.operators.identity(r)
    found = qt.solve(op, qt.delta(r, 10**9), rtol=1e-5).value
    assert found.at(r=10**9) == pytest.approx(5000, rel=1e-5)


def test_a_point_source_on_few_bits_is_solved():
    x = qt.Axis.interval("x", 12)
    found = qt.solve(second_difference(x), qt.delta(x, 2047) / x.step, rtol=1e-8).value
    assert found.at(x=2047) == pytest.approx(2048 * 2049 / 4097 / 4096, rel=1e-7)


@pytest.mark.parametrize("tree", [False, True])
def test_a_sum_that_loses_a_term_says_so(tree):
    def parts(bits):
        x = qt.Axis.interval("x", bits)
        potential = qt.exponential(1.0, x)
        potential = potential.relayout(qt.TreeLayout.comb(x)) if tree else potential
        return second_difference(x), qt.operators.diagonal(potential)

    stiff, potential = parts(30)
    for terms in ([stiff, potential], [potential, stiff]):
        with pytest.raises(qt.QTTError, match="fewer bits"):
            qt.add(*terms)
    half = 2**60 * qt.operators.affine(x := stiff.layout["x"], [[1]], [1])
    harmless = potential + 2**61 * qt.operators.identity(x) - half / 2
    with pytest.raises(qt.QTTError, match="fewer bits"):
        harmless - (half / 2 + half.adjoint())
    with pytest.warns(qt.AccuracyWarning, match="cancel on smooth"):
        qt.add(*parts(20))
    small, own = parts(12)
    assert qt.distance((small + own) - small, own) < 1e-6 * qt.norm(own)
    # Nothing cancels here, so the faint term is not missed.
    assert qt.norm(potential + 1e-40 * stiff) == pytest.approx(qt.norm(potential))
