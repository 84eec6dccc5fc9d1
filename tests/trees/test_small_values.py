"""By default a tree keeps the digits of each value, however small, and stays in range."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import qttnet as qt
from qttnet.kernels.rounding import trees as tree

COMB, BINARY = qt.TreeLayout.comb, qt.TreeLayout.binary
N = 2**24
X, Y = (qt.Axis.interval(name, 24) for name in "xy")
RATES = [(-40, -3), (-2, -45)]


def decays(rates, x=X, y=Y):
    return sum(qt.exponential(a, x) * qt.exponential(b, y) for a, b in rates)


def closed_form(rates, i, j, size=N):
    return sum(np.exp(a * i / size + b * j / size) for a, b in rates)


def worst(f, expected):
    size = f.layout["x"].size
    i, j = np.random.default_rng(0).integers(size, size=(2, 300))
    i[:2], j[:2] = (size * 7 // 8, size - 1), (size * 15 // 16, size - 1)
    return abs(f.at(x=i, y=j) / expected(i, j) - 1).max()


@pytest.mark.parametrize("shape", [COMB, BINARY])
@pytest.mark.parametrize("style", [qt.Layout.serial, qt.Layout.interleaved])
def test_to_a_tree_and_back(style, shape):
    f = decays(RATES).relayout(style(X, Y)).relayout(shape(X, Y))
    for g in (f, f.to_chain(style(X, Y))):
        assert worst(g, lambda i, j: closed_form(RATES, i, j)) < 1e-10 and g.max_bond() <= 3


def test_every_verb_on_a_comb():
    chain = decays(RATES)
    f = chain.relayout(COMB(X, Y))

    def value(i, j):
        return closed_form(RATES, i, j)

    def running(i, j):
        return sum(
            np.exp(a * i / N) * np.expm1(b * (j + 1) / N) / np.expm1(b / N) for a, b in RATES
        )

    for result, expected in [
        (f + chain, lambda i, j: 2 * value(i, j)),
        (f * chain, lambda i, j: value(i, j) ** 2),
        (qt.compress(f), value),
        (f.relayout(BINARY(Y, X), max_bond=20), value),
        (qt.affine(f, [[0, 1], [1, 0]], [0, 0]), lambda i, j: value(j, i)),
        (qt.shift(f, {"x": 12345, "y": -777}), lambda i, j: value((i + 12345) % N, (j - 777) % N)),
        (qt.cumsum(f, "y"), running),
        (qt.operators.diagonal(chain) @ f, lambda i, j: value(i, j) ** 2),
    ]:
        assert isinstance(result, qt.QTTree) and worst(result, expected) < 1e-10


@settings(max_examples=4)
@given(st.integers(0, 10**6))
def test_shear_of_complex_decays(seed):
    rng = np.random.default_rng(seed)
    x, y = (qt.Axis.interval(name, 5) for name in "xy")
    rates = -rng.uniform(1, 60, (3, 2)) + 1j * rng.normal(size=(3, 2))
    f = decays(rates, x, y).relayout([COMB, BINARY][seed % 2](x, y))
    sheared = qt.affine(f, [[1, 1], [0, 1]], [0, 0])
    assert worst(sheared, lambda i, j: closed_form(rates, (i + j) % 32, j, 32)) < 1e-9


@pytest.mark.parametrize("shape", [COMB, BINARY])
def test_a_summed_product_too_large_to_form(shape, monkeypatch):
    monkeypatch.setattr("qttnet.kernels.products.planner.SUMMED_NODE_BY_DEFAULT", 0)
    monkeypatch.setattr("qttnet.kernels.products.planner.LARGEST_WHOLE_NODE", 0)
    x, y = (qt.Axis.interval(name, 12) for name in "xy")
    first, second = [(-40, -3), (-32 + 2j, -45)], [(-1, -50), (-30, -35)]
    f, g = (decays(rates, x, y).relayout(shape(x, y)) for rates in (first, second))

    def expected(i, j):
        return closed_form(first, i, j, 4096) + sum(
            np.exp((a * i + d * j) / 4096) * np.expm1(b + c) / np.expm1((b + c) / 4096)
            for a, b in first
            for c, d in second
        )

    assert worst(qt.einsum("x s, s y -> x y", f, g, plus=f), expected) < 1e-10


def test_threads_keep_a_faint_spike(monkeypatch):
    monkeypatch.setattr("qttnet.kernels.trees.placing._THREADED_ENTRIES", 0)
    rates = [(-60 - 9 * n, -110 + 9 * n) for n in range(6)]
    i, j = N - 12345, N - 54321
    one = qt.constant(1.0, qt.Layout.serial(X, Y))
    terms = [one * qt.exponential(a, X) * qt.exponential(b, Y) for a, b in rates]
    chain = sum(terms, 1e-40 * one * qt.delta(X, i) * qt.delta(Y, j))
    f = chain.relayout(COMB(X, Y))
    assert worst(f, lambda i, j: closed_form(rates, i, j)) < 1e-9
    assert f.at(x=i, y=j) / 1e-40 == pytest.approx(1, rel=1e-9)


def test_moves_that_grow_too_wide_say_so(monkeypatch):
    monkeypatch.setattr("qttnet.kernels.trees.moves._LARGEST_EXACT_NODE", 0)
    with pytest.warns(qt.AccuracyWarning, match="small values"):
        f = decays(RATES).relayout(qt.Layout.interleaved(X, Y)).relayout(COMB(X, Y))
    assert f.at(x=5, y=7) == pytest.approx(closed_form(RATES, 5, 7), rel=1e-10)


def test_from_serial_to_a_comb_at_the_needed_bond():
    axes = [qt.Axis.interval(name, 14) for name in "xy"]
    comb = qt.from_function(lambda x, y: 1 / (0.1 + (x - y) ** 2), COMB(*axes), tol=1e-8)
    back = comb.to_chain(qt.Layout.serial(*axes)).relayout(comb.layout)
    assert back.max_bond() <= comb.max_bond() + 2
    assert worst(back, lambda i, j: comb.at(x=i, y=j)) < 1e-10


@pytest.mark.parametrize("accuracy", [{}, {"tol": 1e-9}, {"cutoff": 1e-20}], ids=str)
def test_imaginary_time_on_a_binary_tree(accuracy, monkeypatch):
    # Moving the operator's bond through the branches is what would be slow.
    monkeypatch.setattr("qttnet.kernels.trees.moves.LooseTree.apply", None)
    nu = qt.Axis.matsubara("nu", 16, 10.0, "fermion")
    n = np.arange(nu.size)
    z = 1j * nu.coordinate(n)
    g = qt.from_array(1 / (z - 0.5) - 1 / z, BINARY(nu))
    expected = np.fft.fft(1 / (z - 0.5) - 1 / z) * np.exp(-1j * np.pi * n * (1 / nu.size - 1)) / 10
    found = qt.to_imaginary_time(g, {"nu": "tau"}, **accuracy)
    assert abs(found.to_array() - expected).max() < 1e-8


@pytest.mark.parametrize("shape", [COMB, BINARY])
def test_long_products_stay_in_range(shape):
    layout = shape(*(qt.Axis.interval(name, 40) for name in "abcdef"))
    ones = qt.constant(1.0, layout).cores()
    half = len(ones) // 2
    terms = [
        [core * factor for core, factor in zip(ones, [s] * half + [1 / s] * half + [1])]
        for s in (1e4, 1e-4)
    ]
    total = tree.summed([*map(tree.with_leaf_bonds, terms)], layout._children)
    f = qt.from_cores(tree.bare_leaves(total, layout._children), layout)
    point = dict.fromkeys(layout.names, 5)
    for found in [
        f.at(**point),
        f.slice(**point),
        f.sum() / 2.0**240,
        f.integrate("a", "d").integrate(),
        qt.norm(f) / 2.0**120,
        qt.distance(f, 2 * f) / 2.0**120,
        qt.max_abs(f),
        (f * f).at(**point) / 2,
    ]:
        assert found == pytest.approx(2, rel=1e-10)
    assert 0.3 < np.mean(qt.sample(f, 100)["c"]) / 2**40 < 0.7


def test_an_ordinary_value_beside_huge_ones():
    axes = [qt.Axis.interval(name, 4) for name in "abcdef"]
    layout = COMB(*axes)
    rates = dict(zip(layout.names, [-700, -700, -700, 700, 700, 700]))
    cores = [
        core * np.exp([[0], [rates[digit.name] / 2**digit.level]])
        for core, (digit,) in zip(qt.constant(1.0, layout).cores(), layout.sites)
    ]
    found = qt.from_cores(cores, layout).at(**dict.fromkeys(layout.names, [0, 15]))
    assert found == pytest.approx([1, 1], rel=1e-10)
