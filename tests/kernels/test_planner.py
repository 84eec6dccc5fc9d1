"""The planner's table, and that the algorithm which it names is the one that runs."""

import logging

import numpy as np
import pytest
from references import decaying_train, error, largest_error

import qttnet as qt
from qttnet.kernels.linalg.truncation import LargestError, Pointwise, TwoNorm
from qttnet.kernels.products.algorithms import ALGORITHMS
from qttnet.kernels.products.planner import Sizes, plan

DEFAULT, TOL, CUTOFF = Pointwise(), LargestError(1e-8), TwoNorm(1e-12, promised=1e-12)
X, Y = qt.Axis.lattice("x", 6), qt.Axis.lattice("y", 6)


def chain(a, b, **facts):
    return Sizes([(a, b)] * 39 + [(1, 1)], [2] * 40, **facts)


def tree(a, b, **facts):
    return chain(a, b, largest_node=2 * (a * b) ** 3, **facts)


PEAKED = Sizes([(3, 3)] * 30 + [(12, 12), (1, 1)], [2] * 32)
TABLE = [
    (chain(8, 8), CUTOFF, "auto", "exact"),
    (chain(8, 8, numpy=False), CUTOFF, "auto", "sketch"),
    (chain(10, 10), CUTOFF, "auto", "sketch"),
    (PEAKED, CUTOFF, "auto", "exact"),
    (chain(12, 12), TwoNorm(transformed=2**40), "auto", "exact"),
    (chain(50, 50, pointwise=True), CUTOFF, "auto", "quick_cross sketch"),
    (chain(50, 50, pointwise=True), TwoNorm(1e-24), "auto", "sketch"),
    (chain(50, 50, pointwise=True), CUTOFF, "sketch", "sketch"),
    (chain(100, 100), TwoNorm(max_bond=100), "auto", "single_sketch sketch"),
    (chain(100, 100), TwoNorm(max_bond=400), "auto", "sketch"),
    (chain(100, 100), TwoNorm(max_bond=100), "fit", "fit"),
    (chain(9, 9), TOL, "auto", "exact"),
    (chain(10, 10), TOL, "auto", "cross"),
    (chain(4, 100), DEFAULT, "auto", "exact"),
    (chain(10, 10), DEFAULT, "auto", "cross"),
    (chain(2, 2, pointwise=True), DEFAULT, "auto", "cross"),
    (chain(1, 50, pointwise=True), DEFAULT, "auto", "exact"),
    (chain(1, 50, pointwise=True, only_rescales=True), DEFAULT, "auto", "unrounded"),
    (chain(50, 50, tracks_gradient=True), DEFAULT, "auto", "unrounded"),
    (chain(50, 50), DEFAULT, "exact", "exact"),
    (chain(2, 2), DEFAULT, "fit", "fit_then_cross"),
    (chain(2, 2), TOL, "sketch", "sketch_then_cross"),
    (tree(6, 6, pointwise=True), CUTOFF, "auto", "exact"),
    (tree(6, 6, pointwise=True), DEFAULT, "auto", "cross"),
    (tree(6, 6), CUTOFF, "auto", "sketch"),
    (tree(6, 6), TOL, "auto", "cross"),
    (tree(6, 6), DEFAULT, "auto", "exact"),
    (tree(2, 2), CUTOFF, "fit", "fit"),
    (tree(50, 50, pointwise=True), CUTOFF, "auto", "sketch"),
]


@pytest.mark.parametrize(("sizes", "accuracy", "method", "names"), TABLE)
def test_the_table(sizes, accuracy, method, names):
    assert plan(sizes, accuracy, method) == tuple(names.split())


def test_the_table_reaches_every_algorithm():
    assert {name for row in TABLE for name in row[-1].split()} == set(ALGORITHMS)


@pytest.fixture
def ran(caplog):
    caplog.set_level(logging.DEBUG, "qttnet.planner")
    return lambda: [record.args[0] for record in caplog.records if record.name == "qttnet.planner"]


KINDS = {
    "train": lambda f: f,
    "tree": lambda f: f.relayout(qt.TreeLayout.binary(X, Y)),
    "patched": lambda f: qt.PatchedQTT.from_qtt(f, max_bond=50),
}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("method", ["exact", "sketch", "fit"])
@pytest.mark.parametrize("limit", [{}, {"tol": 1e-10}, {"cutoff": 1e-22}], ids=str)
def test_a_method_that_was_asked_for_is_used(rng, ran, caplog, kind, method, limit):
    f = decaying_train(rng, qt.Layout.serial(X, Y), 2, complex)
    a, f, op = f.to_array(), KINDS[kind](f), qt.operators.affine(X, [[1]], [3])
    shifted = op.to_matrix() @ a
    for verb, expected in [
        (lambda **how: qt.multiply(f, f, **how), a * a),
        (lambda **how: qt.einsum("x s, s y -> x y", f, f, plus=f, **how), a @ a + a),
        (lambda **how: qt.apply(op, f, **how), shifted),
    ]:
        caplog.clear()
        assert largest_error(verb(method=method, **limit), expected) < 1e-9
        assert any(name.startswith(method) for name in ran())


@pytest.mark.parametrize("method", ["sketch", "fit"])
@pytest.mark.parametrize("shape", [qt.Layout.serial, qt.TreeLayout.comb])
def test_a_projection_keeps_the_digits_of_small_values(method, shape):
    x, y = (qt.Axis.interval(name, 20) for name in "xy")
    f = qt.exponential(-40, x) * qt.exponential(-3, y)
    f = (f + qt.exponential(-2, x) * qt.exponential(-45, y)).relayout(shape(x, y))
    corner = np.exp(-35 - 45 / 16) + np.exp(-7 / 4 - 45 * 15 / 16)
    assert abs(qt.multiply(f, f, method=method)(x=7 / 8, y=15 / 16) / corner**2 - 1) < 1e-9


def test_a_fit_on_a_tree_improves_on_its_sketch(rng):
    layout = qt.TreeLayout.binary(X, Y)
    f, g = (qt.from_array(rng.normal(size=(64, 64)), layout, max_bond=6) for _ in range(2))
    expected = f.to_array() * g.to_array()
    best, fit, sketch = (
        error(qt.multiply(f, g, max_bond=5, method=method), expected)
        for method in ("exact", "fit", "sketch")
    )
    assert fit < min(sketch, 1.02 * best)


@pytest.mark.parametrize("kind", ["train", "tree"])
def test_a_generous_cap_adds_no_work(rng, ran, caplog, kind):
    f = KINDS[kind](decaying_train(rng, qt.Layout.serial(X, Y), 3))
    caplog.clear()
    capped = qt.multiply(f, f, max_bond=400)
    assert ran() == ["cross"]
    assert error(capped, f.to_array() ** 2) < 1e-12


@pytest.mark.parametrize("shape", [qt.Layout.serial, qt.TreeLayout.binary])
def test_a_cap_that_only_looks_generous_is_spent_on_the_norm(rng, shape):
    f, g = (qt.from_array(rng.normal(size=(64, 64)), shape(X, Y), max_bond=5) for _ in range(2))
    capped, expected = qt.multiply(f, g, max_bond=20), f.to_array() * g.to_array()
    assert capped.max_bond() == 20
    assert error(capped, expected) < 1.3 * error(
        qt.from_array(expected, f.layout, max_bond=20), expected
    )


@pytest.mark.parametrize("method", ["sketch", "fit"])
@pytest.mark.parametrize("style", [qt.Layout.serial, qt.Layout.fused, qt.TreeLayout.comb])
def test_a_projection_of_a_partial_product_that_is_summed_later(rng, method, style):
    f = decaying_train(rng, qt.Layout.serial(X, Y), 2).relayout(style(X, Y))
    g = decaying_train(rng, qt.Layout.serial(Y), 2)
    found = qt.einsum("x s, s, s y -> x y", f, g, f, method=method, tol=1e-8)
    assert largest_error(found, f.to_array() * g.to_array() @ f.to_array()) < 1e-8


def test_a_projection_loses_no_spike_that_the_cross_would_find():
    x, y = (qt.Axis.lattice(name, 30) for name in "xy")
    rows, middles, columns = np.random.default_rng(1).integers(0, 2**30, (3, 12)).tolist()

    def spikes(first, second):
        terms = [qt.delta(x, i) * qt.delta(y, j) for i, j in zip(first, second)]
        terms = [f.relayout(qt.Layout.interleaved(x, y)) for f in terms]
        return qt.combine([1.0] * 12, terms) + 2.0**-15

    found = qt.matmul(spikes(rows, middles), spikes(middles, columns), method="sketch", tol=1e-4)
    assert all(abs(found.at(x=i, y=j) - 2 - 2.0**-14) < 2e-4 for i, j in zip(rows, columns))
