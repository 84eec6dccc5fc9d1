import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from references import error, every_style, largest_error, mesh, noise, points, shuffled_layout

import qttnet as qt
from qttnet.trains import sampling

X = qt.Axis.interval("x", 12)


@every_style
@pytest.mark.parametrize("part", [np.real, np.asarray])
@pytest.mark.parametrize("tol", [1e-4, 1e-9])
def test_meets_tol_and_estimates_its_error(style, part, tol):
    def fn(x, o, k):
        return part(1 / (np.cos(k) + x + 0.1 * o + 0.2j))

    layout = style(qt.Axis.interval("x", 8), qt.Axis.discrete("o", 3), qt.Axis.momentum("k", 7))
    f = qt.from_function(fn, layout, tol=tol)
    true_error = largest_error(f, fn(*mesh(layout)))
    assert true_error <= tol
    assert true_error / 3 < f.error_estimate < 1.01 * true_error


@given(st.integers(0, 10**6))
def test_any_table_in_any_layout(seed):
    rng = np.random.default_rng(seed)
    layout = shuffled_layout(
        rng, qt.Axis.lattice("i", int(rng.integers(1, 5))), qt.Axis.discrete("j", 3)
    )
    table = noise(rng, layout.shape, complex) * (rng.random(layout.shape) < 0.4) + 1
    assert error(qt.from_function(lambda i, j: table[i, j], layout, seed=seed), table) < 1e-12


@pytest.mark.parametrize("bits", [12, 60])
def test_a_pivot_reveals_a_spike(bits):
    f = qt.from_function(lambda r: 1.0 + (r == 2730), qt.Axis.lattice("r", bits), pivots=[(2730,)])
    assert f.max_bond() == 2
    assert f.at(r=[2729, 2730]).tolist() == [1, 2]
    assert f.sum() == pytest.approx(2**bits + 1, rel=1e-15)


@pytest.mark.parametrize("scale", [1e-200, 1e-12, 1, 1e12, 1e200])
def test_tol_is_relative(scale):
    f = qt.from_function(lambda x: scale * (np.exp(-x) + 1e-3 * np.cos(40 * x)), X)
    assert f.max_bond() == 3
    assert largest_error(f, scale * (np.exp(-points(X)) + 1e-3 * np.cos(40 * points(X)))) < 1e-8


def test_zeros():
    zero = qt.from_function(lambda x: np.exp(-4000 * x**2), qt.Axis.interval("x", 12, 0.5, 1))
    assert zero.max_bond() == 1 and not zero.to_array().any()
    sine = qt.from_function(lambda x: np.sin(2 * np.pi * x), X)
    assert sine.max_bond() == 2 and error(sine, np.sin(2 * np.pi * points(X))) < 1e-12
    assert error(qt.from_function(lambda x: 3, X), np.full(X.size, 3)) < 1e-15


@pytest.mark.parametrize("centre", [0.3, 0.5])
def test_narrow_pole(rng, centre):
    axis = qt.Axis.interval("x", 40)
    f = qt.from_function(lambda x: 1 / (x - centre + 1e-9j), axis, tol=1e-8)
    i = axis.index(centre) + (rng.choice([-1, 1], 5000) * 2 ** rng.uniform(0, 38, 5000)).astype(int)
    assert largest_error(f.at(x=i), 1 / (axis.coordinate(i) - centre + 1e-9j)) < 1e-8


def test_diagonal_is_found_without_help():
    layout = qt.Layout.interleaved(qt.Axis.lattice("i", 30), qt.Axis.lattice("j", 30))
    f = qt.from_function(lambda i, j: 1.0 * (i == j), layout)
    assert f.sum() == pytest.approx(2**30)


def test_cutoff_is_about_the_two_norm():
    axis = qt.Axis.interval("x", 18)
    f = qt.from_function(lambda x: 1 / (x - 0.3 + 1e-5j), axis, cutoff=1e-12)
    assert error(f, 1 / (points(axis) - 0.3 + 1e-5j)) ** 2 < 17e-12


def test_noise_stops_at_the_default_cap(rng, monkeypatch):
    monkeypatch.setattr(sampling, "DEFAULT_CAP", 30)
    with pytest.warns(qt.AccuracyWarning, match="default cap of bond 30"):
        assert (
            qt.from_function(lambda x: rng.random(x.shape), qt.Axis.interval("x", 30)).max_bond()
            == 30
        )


def test_cap():
    def fn(x):
        return np.cos(300 * x**2)

    with pytest.warns(qt.AccuracyWarning, match="max_bond=4"):
        assert qt.from_function(fn, X, tol=1e-8, max_bond=4).max_bond() == 4
    assert qt.from_function(fn, X, max_bond=4).error_estimate > 1e-3


@pytest.mark.parametrize(
    ("fn", "options", "cause"),
    [
        (lambda x: 1 / (x - 0.5), {}, "inf at x=0.5"),
        (lambda x: np.log(x - 0.25), {}, "at x="),
        (lambda x: x[:-1], {}, "returned shape"),
        (lambda x: x.sum(), {}, "returned shape"),
        (lambda x: None, {}, "numbers"),
        (np.sin, {"pivots": [(1, 2)]}, "pivots"),
        (np.sin, {"pivots": [(0.5,)]}, "integers"),
        (np.sin, {"tol": 0}, "tol=0"),
    ],
)
def test_bad_input(fn, options, cause):
    with pytest.raises(qt.QTTError, match=cause):
        qt.from_function(fn, X, **options)


@every_style
def test_map_and_division_broadcast(style):
    layout = style(qt.Axis.interval("x", 7), qt.Axis.interval("y", 6))
    x, y = mesh(layout)
    f, g = qt.from_array(np.cos(5 * x * y), layout), qt.exponential(3j, layout["y"]) + 2
    a, b = np.cos(5 * x * y), np.exp(3j * y) + 2
    assert largest_error(qt.map(np.tanh, f), np.tanh(a)) < 1e-8
    assert largest_error(qt.map(lambda u, v: np.maximum(v, -2) * u, g, f), a * b) < 1e-8
    assert error(f / g, a / b) < 1e-10
    assert error(2 / g, 2 / b[0]) < 1e-10
    with pytest.raises(qt.QTTError, match="divisor"):
        f / (0 * g)


def test_map_keeps_isolated_peaks_of_an_operand(rng):
    axis = qt.Axis.lattice("r", 50)
    spikes, heights = rng.integers(axis.size, size=6), np.linspace(0.01, 0.5, 6)
    f = qt.from_function(
        lambda r: np.cos(r / 2**48) + (r[:, None] == spikes) @ heights, axis, pivots=spikes
    )
    assert qt.map(np.exp, f).at(r=spikes) == pytest.approx(
        np.exp(np.cos(spikes / 2**48) + heights), abs=1e-7
    )
