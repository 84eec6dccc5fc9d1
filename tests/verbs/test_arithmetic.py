import numpy as np
import pytest
import quimb.tensor as qtn
from hypothesis import given
from hypothesis import strategies as st
from references import (
    both_dtypes,
    decaying_train,
    error,
    every_style,
    largest_error,
    points,
    random_pair,
    shuffled_layout,
)

import qttnet as qt

X, Y, Z = qt.Axis.interval("x", 3), qt.Axis.momentum("y", 2), qt.Axis.discrete("z", 3)


@every_style
@both_dtypes
def test_operators(rng, style, dtype):
    (f, a), (g, b) = random_pair(rng, style(X, Y, Z), dtype), random_pair(rng, style(X, Y, Z))
    for result, expected in [
        (f + g, a + b),
        (f - g, a - b),
        (f * g, a * b),
        (2 * f, 2 * a),
        (f * 1j, a * 1j),
        (f + 1, a + 1),
        (1j - g, 1j - b),
        (-f, -a),
        (f / 4, a / 4),
        (np.float64(3) * f, 3 * a),
        (sum([f, g]), a + b),
        (f, a),
    ]:
        assert result.layout == f.layout
        assert error(result, expected) < 1e-13


@given(st.integers(0, 10**6))
def test_broadcasting_by_name(seed):
    rng = np.random.default_rng(seed)
    f, a = random_pair(rng, shuffled_layout(rng, X, Y), complex)
    g, b = random_pair(rng, shuffled_layout(rng, Z, Y))
    h, c = random_pair(rng, shuffled_layout(rng, X, Y, Z))
    assert error(f + g, a[:, :, None] + b.T) < 1e-12
    assert error(f * g, a[:, :, None] * b.T) < 1e-12
    assert (g * h).layout == (g + h).layout == h.layout
    assert error(g * h, b.T * c) < 1e-12
    assert qt.distance(g, h) == pytest.approx(np.linalg.norm(b.T - c))


def test_zero_is_zero(rng):
    f, _ = random_pair(rng, qt.Layout.interleaved(X, Y))
    for zero in (
        0.0 * f,
        np.float64(0) * f,
        f - f,
        (0 * f) * f,
        qt.compress(0 * f, tol=1e-8),
        qt.add(f, -f, tol=1e-8),
    ):
        assert zero.max_bond() == 1
        assert not zero.to_array().any()
    f *= 0.0
    assert not f.to_array().any()


def test_cap_does_not_disable_the_cutoff():
    x = qt.Axis.interval("x", 8)
    sine = qt.from_array(np.sin(2 * np.pi * points(x)), x)
    for method in ("auto", "exact", "fit", "sketch"):
        assert qt.multiply(sine, sine, max_bond=100, method=method).bond_sizes() == [
            1,
            2,
            3,
            3,
            3,
            3,
            2,
        ]


@pytest.mark.parametrize("options", [{"cutoff": 1e-10}, {"tol": 1e-5}])
def test_gauge_is_fixed_before_truncating(options):
    mps = qtn.MatrixProductState([np.diag([1, 1e-12]), np.diag([1, 1e12])])
    assert (
        error(qt.compress(qt.from_mps(mps, qt.Axis.lattice("r", 2)), **options), [1, 0, 0, 1])
        < 1e-14
    )


def test_small_terms_survive_a_sum():
    x = qt.Axis.interval("x", 10)
    small = 1e-10 * np.cos(40 * points(x))
    f = qt.from_array(np.exp(-points(x)) + small, x, cutoff=1e-26)
    total = qt.add(qt.constant(0, x), f, cutoff=1e-26)
    assert total.max_bond() == 3
    assert error(total.to_array() - np.exp(-points(x)), small) < 1e-3


def test_distance_resolves_rounding(rng):
    f, array = random_pair(rng, qt.Layout.interleaved(X, Y), complex)
    assert qt.distance(f, f * (1 + 1e-12)) == pytest.approx(1e-12 * np.linalg.norm(array), rel=1e-2)


@both_dtypes
@pytest.mark.parametrize("accuracy", [1e-2, 1e-5, 1e-9])
def test_compress_meets_its_accuracy(rng, dtype, accuracy):
    f = decaying_train(rng, qt.Layout.serial(qt.Axis.lattice("r", 15)), 60, dtype)
    array = f.to_array()
    assert accuracy / 10 < error(qt.compress(f, cutoff=accuracy**2), array) < accuracy * 14**0.5
    assert accuracy / 30 < largest_error(qt.compress(f, tol=accuracy), array) <= accuracy


def test_tol_keeps_a_spike_that_has_no_weight():
    r = qt.Axis.lattice("r", 62)
    spike = qt.exponential(-800.0, r)
    assert qt.add(spike, 1.0, cutoff=1e-12).at(r=0) == pytest.approx(1)
    assert qt.add(spike, 1.0, tol=1e-6).at(r=[0, 1]) == pytest.approx([2, 1])


@pytest.mark.parametrize(
    "other",
    [
        qt.Axis.matsubara("nu", 4, 1.0, "fermion"),
        qt.Axis.matsubara("nu", 3, 2.0, "fermion"),
        qt.Axis.matsubara("nu", 3, 1.0, "boson"),
    ],
)
def test_axes_of_one_name_must_agree(other):
    f, g = qt.constant(1, qt.Axis.matsubara("nu", 3, 1.0, "fermion")), qt.constant(1, other)
    for operation in (qt.add, qt.multiply, qt.distance):
        with pytest.raises(qt.QTTError, match="same grid"):
            operation(f, g)


def test_bad_operands():
    f = qt.constant(1, X)
    for call in (lambda: f + np.ones(8), lambda: f * np.nan, lambda: f / 0, lambda: f - "1"):
        with pytest.raises(qt.QTTError):
            call()


@both_dtypes
@pytest.mark.parametrize(("decay", "best"), [(0.8, 1e-2), (0.2, 1e-10)])
def test_a_large_capped_product_is_near_the_best_at_any_accuracy(
    rng, monkeypatch, dtype, decay, best
):
    """Single precision may serve the first of these, and must not serve the second."""
    monkeypatch.setattr("qttnet.kernels.products.planner.SINGLE_PRECISION_WORK", 0)
    layout = qt.Layout.serial(qt.Axis.lattice("x", 14))
    a, b = (decaying_train(rng, layout, 48, dtype, decay) for _ in range(2))
    expected = a.to_array() * b.to_array()
    floor = error(qt.from_array(expected, layout, max_bond=60), expected)
    product = qt.multiply(a, b, max_bond=60, method="sketch")
    assert floor < best
    assert error(product, expected) < 1.5 * floor
    assert product.dtype == np.dtype(dtype).name


@both_dtypes
@pytest.mark.parametrize("cutoff", [1e-8, 1e-18])
def test_a_large_product_keeps_to_its_cutoff(rng, monkeypatch, dtype, cutoff):
    """Single precision may serve the first of these, and must not serve the second."""
    monkeypatch.setattr("qttnet.kernels.products.planner.SINGLE_PRECISION_WORK", 0)
    layout = qt.Layout.serial(qt.Axis.lattice("x", 14))
    a, b = (decaying_train(rng, layout, 24, dtype, 0.3) for _ in range(2))
    product = qt.multiply(a, b, cutoff=cutoff, method="sketch")
    assert error(product, a.to_array() * b.to_array()) < (14 * cutoff) ** 0.5
