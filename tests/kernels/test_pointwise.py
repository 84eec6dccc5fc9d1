"""Large pointwise products, which go by crosses wherever a check accepts them."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from references import (
    both_dtypes,
    decaying_train,
    error,
    every_style,
    largest_error,
    noise,
    shuffled_layout,
)

import qttnet as qt
from qttnet.kernels import cores as exact
from qttnet.kernels.linalg import backend
from qttnet.kernels.products import methods as product
from qttnet.kernels.products import planner
from qttnet.kernels.products import shortcuts as product_shortcuts
from qttnet.kernels.products.check import ProductCheck
from qttnet.kernels.products.pairs import Pair

X, Y = qt.Axis.lattice("x", 8), qt.Axis.lattice("y", 8)


@pytest.fixture
def crosses_only(monkeypatch):
    monkeypatch.setattr(planner, "QUICK_CROSS_BOND", 0)
    monkeypatch.setattr(
        product, "wide_enough", lambda *_, **__: pytest.fail("the cross was refused")
    )


def operands(rng, layout, dtype=float, decay=0.4):
    a, b = (decaying_train(rng, layout, 24, dtype, decay) for _ in range(2))
    return a, b, a.to_array() * b.to_array()


@pytest.mark.usefixtures("crosses_only")
@every_style
@both_dtypes
def test_a_cross_is_near_the_best_truncation(rng, style, dtype):
    a, b, expected = operands(rng, style(X, Y), dtype)
    for limit in ({"max_bond": 24}, {"cutoff": 1e-12}):
        best, result = qt.from_array(expected, a.layout, **limit), qt.multiply(a, b, **limit)
        assert error(result, expected) < 1.3 * error(best, expected)
        assert result.max_bond() <= best.max_bond() + 2
        assert result.dtype == np.dtype(dtype).name
    assert largest_error(qt.multiply(a, b, tol=1e-7), expected) < 1e-7


@pytest.mark.usefixtures("crosses_only")
@pytest.mark.parametrize("scale", [1e-150, 1e150])
def test_a_cross_keeps_its_scale(rng, scale):
    a, b, expected = operands(rng, qt.Layout.interleaved(X, Y))
    result = qt.multiply(a * scale, b * scale**0.9, cutoff=1e-14)
    assert error(result.to_array() / scale**1.9, expected) < 1e-6


@pytest.mark.usefixtures("crosses_only")
def test_a_cap_that_breaks_the_cutoff_warns_once(rng):
    a, b, _ = operands(rng, qt.Layout.interleaved(X, Y))
    with pytest.warns(qt.AccuracyWarning, match="max_bond=16") as caught:
        qt.multiply(a, b, cutoff=1e-18, max_bond=16)
    assert len(caught) == 1


def test_a_flat_spectrum_and_zero_are_left_to_the_sketch(rng, monkeypatch):
    monkeypatch.setattr(planner, "QUICK_CROSS_BOND", 0)
    a, b, _ = operands(rng, qt.Layout.interleaved(X, Y), decay=1.0)
    sketched = qt.multiply(a, b, max_bond=24, method="sketch")
    assert np.array_equal(qt.multiply(a, b, max_bond=24).to_array(), sketched.to_array())
    b[3].modify(data=0 * b[3].data)
    assert not qt.multiply(a, b, max_bond=24).to_array().any()


def test_a_cross_that_misses_a_spike_is_refused(rng, monkeypatch):
    a, b, expected = operands(rng, qt.Layout.interleaved(X, Y))
    spike = [np.eye(2)[:1, :, None]] * 16
    spike[0] = spike[0] * 1e-4 * np.linalg.norm(expected)
    cross = product_shortcuts.quick_cross
    monkeypatch.setattr(planner, "QUICK_CROSS_BOND", 0)
    monkeypatch.setattr(
        product_shortcuts, "quick_cross", lambda *x: exact.difference(cross(*x), spike)
    )
    assert error(qt.multiply(a, b, cutoff=1e-12), expected) < 4e-6


@both_dtypes
@pytest.mark.parametrize("shape", [(1.0, 0.0), (1.0, 1.0), (1.0, -1.0)], ids=str)
def test_the_check_weighs_local_and_smooth_errors_on_60_bits(dtype, shape):
    wave = [np.array([0.6, 0.8], dtype)[None, :, None]] * 60
    ones = np.ones((1, 2, 1, 1, 1), dtype)
    pairs = [Pair(core[:, :, None, None], ones, 0, True) for core in wave]
    flaw = exact.scaled([np.reshape(shape / np.linalg.norm(shape), (1, 2, 1))] * 60, 1e-3)
    flawed = exact.difference(wave, flaw)
    checks = (ProductCheck(pairs, np.random.default_rng(seed)) for seed in range(9))
    weights = np.array([check.weight_of_error(flawed, norm=1.0) for check in checks]) / 1e-6
    assert 1 / 4 < np.median(weights) < 4
    assert weights.min() > 1 / 100


@given(st.integers(0, 2**32), st.sampled_from([float, complex]), st.booleans())
def test_crosses_broadcast_on_any_layout(seed, dtype, by_tol):
    rng = np.random.default_rng(seed)
    x, y, z = (qt.Axis.lattice(name, int(rng.integers(2, 5))) for name in "xyz")
    a = decaying_train(rng, shuffled_layout(rng, x, y), 6, dtype)
    b = decaying_train(rng, shuffled_layout(rng, y, z), 6)
    limit = {"tol": 1e-8} if by_tol else {"cutoff": 1e-18}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(planner, "_is_small", lambda *_: False)
        patch.setattr(planner, "_shortcuts", lambda *_: ["quick_cross"])
        patch.setattr(product, "wide_enough", lambda *_, **__: pytest.fail("the cross was refused"))
        result = qt.einsum("x y, y z -> x y z", a, b, **limit)
    assert largest_error(result, a.to_array()[:, :, None] * b.to_array()) < 1e-7


@both_dtypes
@pytest.mark.parametrize("smallest", [1e-3, 1e-7, 0.0])
def test_cholesky_qr_holds_for_any_condition(rng, dtype, smallest):
    left, right = (np.linalg.qr(noise(rng, (n, 50), dtype))[0] for n in (100, 50))
    matrix = left * np.linspace(1, smallest, 50) @ right
    q, r = backend.cholesky_qr(matrix)
    assert abs(q @ r - matrix).max() < 1e-14
    assert abs(q.conj().T @ q - np.eye(50)).max() < 1e-6
