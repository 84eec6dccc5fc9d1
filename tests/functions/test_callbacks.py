import numpy as np
import pytest
from references import mesh

import qttnet as qt

X, Y = qt.Axis.interval("x", 5), qt.Axis.interval("y", 5)
PLANE = qt.Layout.interleaved(X, Y)
MAKERS = {
    "chain": lambda fn: qt.from_function(fn, PLANE),
    "tree": lambda fn: qt.from_function(fn, qt.TreeLayout.comb(X, Y)),
    "patches": lambda fn: qt.PatchedQTT.from_function(fn, PLANE, 1),
    "map": lambda fn: qt.map(fn, qt.coordinate(X), qt.coordinate(Y)),
}
every_maker = pytest.mark.parametrize("make", MAKERS.values(), ids=MAKERS)


@every_maker
@pytest.mark.parametrize(
    "fn",
    [
        lambda x, y: x + np.linalg.norm([x, y]),
        lambda x, y: y + x / x.max(),
        lambda x, y: x - y.mean(),
        lambda x, y: np.cumsum(x * y),
    ],
)
def test_a_callback_that_mixes_points_is_refused(make, fn):
    with pytest.raises(qt.QTTError, match="not pointwise.*np.vectorize"):
        make(fn)


def test_the_remedy_works():
    f = qt.from_function(np.vectorize(lambda x, y: x + np.linalg.norm([x, y])), PLANE)
    assert f(x=0.5, y=0.5) == pytest.approx(0.5 + 0.5**0.5)


@every_maker
def test_a_callback_may_change_its_arguments_and_reuse_its_result(make):
    buffer = np.empty(10**5)

    def fn(x, y):
        x -= 0.5
        np.exp(y, out=y)
        return np.multiply(x, y, out=buffer[: len(x)])

    x, y = mesh(PLANE)
    assert abs(make(fn).to_array() - (x - 0.5) * np.exp(y)).max() < 1e-8


def test_integers_may_be_changed_in_place():
    def shifted(r):
        np.subtract(r, 16, out=r)
        return -r

    def squared(r):
        r *= r
        r += 1
        r %= 4
        return r

    def lost(r):
        np.multiply(r, r, out=r)
        return r

    assert qt.from_function(shifted, qt.Axis.lattice("r", 5)).at(r=3) == pytest.approx(13)
    huge = qt.Axis.lattice("r", 40)
    assert qt.from_function(squared, huge).at(r=[2**39, 2**39 + 1]) == pytest.approx([1, 2])
    with pytest.raises(qt.QTTError, match="cannot hold"):
        qt.from_function(lost, huge)
