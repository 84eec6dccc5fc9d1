import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from references import points

import qttnet as qt

A = qt.Axis


@pytest.mark.parametrize(
    ("axis", "expected"),
    [
        (A.interval("x", 2, 1.0, 3.0), [1, 1.5, 2, 2.5]),
        (A.momentum("k", 2), np.pi * np.array([0, 0.5, 1, 1.5])),
        (A.lattice("r", 2), [0, 1, 2, 3]),
        (A.imaginary_time("tau", 2, 8.0, "fermion"), [0, 2, 4, 6]),
        (A.matsubara("nu", 2, np.pi, "fermion"), [-3, -1, 1, 3]),
        (A.matsubara("w", 2, np.pi, "boson"), [-4, -2, 0, 2]),
        (A.real_time("t", 1, 3.0), [0, 1.5]),
        (A.real_frequency("w", 2, 2.0), [-2, -1, 0, 1]),
        (A.discrete("o", 3), [0, 1, 2]),
    ],
)
def test_coordinates(axis, expected):
    np.testing.assert_allclose(points(axis), expected, rtol=1e-15)
    assert axis.index(expected).tolist() == list(range(axis.size))
    assert eval(repr(axis), {"Axis": A}) == axis


@given(st.integers(1, 30), st.floats(-10, 10), st.floats(0.1, 10), st.integers(0, 2**30))
def test_index_inverts_coordinate(bits, start, length, i):
    axis = A.interval("x", bits, start, start + length)
    assert axis.index(axis.coordinate(i % axis.size)) == i % axis.size


def test_index_inverts_coordinate_where_rounding_down_would_not():
    axis = A.interval("x", 3, 0.1, 0.7)
    assert axis.index(points(axis)).tolist() == list(range(8))


def test_low_frequencies_keep_their_digits_on_62_bits():
    nu = A.matsubara("nu", 62, 1.0, "fermion")
    assert nu.coordinate(2**61 + 1) == pytest.approx(3 * np.pi, rel=1e-15)
    assert nu.index(-np.pi) == 2**61 - 1
    assert A.lattice("r", 62).index(2**62 - 3) == 2**62 - 3


def test_momentum_wraps():
    assert A.momentum("k", 3).index([-np.pi / 2, 2 * np.pi]).tolist() == [6, 0]


def names(layout):
    return ["+".join(map(str, site)) for site in layout.sites]


def test_orders_with_unequal_bits_and_a_discrete_axis():
    axes = A.interval("x", 3), A.discrete("o", 5), A.interval("y", 2)
    assert names(qt.Layout.interleaved(*axes)) == ["o=1", "x=1", "y=1", "x=2", "y=2", "x=3"]
    assert names(qt.Layout.fused(*axes)) == ["o=1", "x=1+y=1", "x=2+y=2", "x=3"]
    assert names(qt.Layout.fused(*axes, align="fine")) == ["o=1", "x=1", "x=2+y=1", "x=3+y=2"]
    assert names(qt.Layout.serial(*axes)) == ["o=1", "x=1", "x=2", "x=3", "y=1", "y=2"]
    assert qt.Layout.fused(*axes).shape == (8, 5, 4)


def test_layouts_are_values():
    layout = qt.Layout.fused(A.interval("x", 3), A.momentum("k", 3))
    assert {layout: 1}[pickle.loads(pickle.dumps(layout))] == 1
    with pytest.raises(AttributeError):
        layout.axes = ()


X = A.interval("x", 2)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: A.interval("x", 63), "bits=63"),
        (lambda: A.interval("x", 2.0), "bits=2.0"),
        (lambda: A.interval("x y", 2), "name="),
        (lambda: A.interval("x", 2, 1, 1), "stop=1"),
        (lambda: A.matsubara("nu", 2, -1, "fermion"), "beta=-1"),
        (lambda: A.matsubara("nu", 2, 1, "anyon"), "anyon"),
        (lambda: X.coordinate(4), "x=4"),
        (lambda: X.coordinate(0.5), "integers"),
        (lambda: X.index(1.5), "x=1.5"),
        (lambda: X.index(np.nan), "finite"),
        (lambda: qt.Layout.fused(X, X), "two axes"),
        (lambda: qt.Layout.fused(X)["y"], "unknown axis 'y'"),
        (lambda: qt.Layout([X], ["x=1"]), "x=2 is missing"),
        (lambda: qt.Layout([X], ["x=1", "x=2", "x=1"]), "x=1 is doubled"),
    ],
)
def test_bad_input(call, cause):
    with pytest.raises(qt.QTTError, match=cause):
        call()
