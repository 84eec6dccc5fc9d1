import numpy as np
import pytest
from references import both_dtypes, error, largest_error, points, random_pair

import qttnet as qt

X, Y = qt.Axis.interval("x", 3), qt.Axis.momentum("y", size=6)
LAYOUT = qt.Layout.interleaved(X, Y)
KINDS = {
    "train": lambda a: qt.from_array(a, LAYOUT),
    "patched": lambda a: qt.PatchedQTT.from_array(a, LAYOUT, 1),
    "tree": lambda a: qt.from_array(a, qt.TreeLayout.binary(X, Y)),
}


@both_dtypes
@pytest.mark.parametrize("kind", ["train", "patched"])
def test_ufuncs_and_powers(rng, kind, dtype):
    a, b = (random_pair(rng, LAYOUT, dtype)[1] for _ in range(2))
    f, g = KINDS[kind](a), KINDS[kind](b)
    for formula in (
        lambda a, b: np.exp(a) * np.float64(2) - np.conj(b),
        lambda a, b: np.maximum(a.real, b.real) + np.hypot(3, abs(b)),
        lambda a, b: a**3 + b**-2 + a**0,
        lambda a, b: 2**a + abs(a) ** 0.5 + np.modf(b.real)[1],
    ):
        found = formula(f, g)
        assert type(found) is type(f) and largest_error(found, formula(a, b)) < 1e-7
    assert error(np.asarray(f), a) < 1e-12


def test_powers_keep_small_values_and_arrays_are_refused():
    x = qt.coordinate(qt.Axis.interval("x", 50))
    assert (x**4)(x=2.0**-40) == pytest.approx(2.0**-160, rel=1e-9)
    for call, cause in [
        (lambda: np.asarray(x), "needs about"),
        (lambda: np.ones(3) * x, "finite number"),
        (lambda: np.max(x), "max_abs"),
    ]:
        with pytest.raises(qt.QTTError, match=cause):
            call()


@pytest.mark.parametrize("kind", KINDS)
def test_draws_follow_the_square(rng, kind):
    a = random_pair(rng, LAYOUT, complex)[1]
    drawn, expected = qt.sample(KINDS[kind](a), 40_000), 40_000 * abs(a / np.linalg.norm(a)) ** 2
    counts = np.histogram2d(drawn["x"], drawn["y"], [np.arange(9), np.arange(7)])[0]
    assert ((counts - expected) ** 2 / expected).sum() < 90


@pytest.mark.parametrize("kind", ["train", "patched"])
def test_argmax(rng, kind):
    a = random_pair(rng, LAYOUT)[1]
    assert tuple(qt.argmax(KINDS[kind](a)).values()) == np.unravel_index(abs(a).argmax(), a.shape)


def test_xarray_matches_by_name(rng):
    xarray = pytest.importorskip("xarray")
    f, a = random_pair(rng, LAYOUT)
    data = f.to_xarray()
    assert data.dims == ("x", "y") and (data.y == points(Y)).all()
    assert error(qt.from_array(data.T, LAYOUT), a) < 1e-12
    assert error(qt.from_array(xarray.DataArray(a.T, dims=("y", "x")), LAYOUT), a) < 1e-12
    for bad, name in [(data.rename(y="z"), "axis y"), (data.assign_coords(x=-data.x), "x=-0.125")]:
        with pytest.raises(qt.QTTError, match=name):
            qt.from_array(bad, LAYOUT)


def test_operators_on_different_axes(rng):
    (f, a), (g, b) = random_pair(rng, LAYOUT), random_pair(rng, qt.Layout.serial(Y))
    forward, times = qt.operators.affine(X, [[1]], [1]), qt.operators.diagonal(g)
    assert error((forward - 2 * times) @ f, np.roll(a, -1, 0) - 2 * a * b) < 1e-10
    assert error((forward @ times) @ f, np.roll(a, -1, 0) * b) < 1e-10
    both = qt.operators.fourier(X, -1) @ qt.operators.fourier(Y, -1)
    assert error(both @ f, np.fft.fft2(a)) < 1e-10
    assert error((qt.operators.fourier(X, -1) + times) @ f, np.fft.fft(a, axis=0) + a * b) < 1e-10


@pytest.mark.parametrize("bits", [6, 14])
def test_best_layout_sees_separable_and_diagonal_structure(bits):
    x, y = qt.Axis.interval("x", bits), qt.Axis.interval("y", bits)
    product = qt.from_function(
        lambda x, y: np.cos(40 * x * x) / (y + 0.01), qt.Layout.interleaved(x, y), tol=1e-6
    )
    best = qt.best_layout(product)
    assert product.relayout(best, tol=1e-4).compression_rate > 3 * product.compression_rate
    assert qt.best_layout(qt.heaviside(qt.Layout.interleaved(x, y))) == qt.Layout.fused(x, y)
