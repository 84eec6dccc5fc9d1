import numpy as np
import pytest
import quimb.tensor as qtn
from references import both_dtypes, error, noise, random_pair

import qttnet as qt

X, Y, A = qt.Axis.interval("x", 3), qt.Axis.momentum("y", size=6), qt.Axis.discrete("a", 3)
KINDS = {
    "train": lambda a: qt.from_array(a, qt.Layout.interleaved(X, Y, A)),
    "patched": lambda a: qt.PatchedQTT.from_array(a, qt.Layout.interleaved(X, Y, A), 1),
    "tree": lambda a: qt.from_array(a, qt.TreeLayout.comb(X, Y, A)),
}


@both_dtypes
@pytest.mark.parametrize("kind", KINDS)
def test_numpy_functions_act_as_on_the_array(rng, kind, dtype):
    f = KINDS[kind](a := noise(rng, (8, 6, 3), dtype))
    for call in (np.shape, np.ndim, np.size, lambda f: np.size(f, -2), np.iscomplexobj):
        assert call(f) == call(a)
    for reduction in (np.sum, np.mean):
        for axis in (None, 0, -1, (2, 0), ()):
            assert error(reduction(f, axis), reduction(a, axis)) < 1e-11
            assert (
                error(reduction(f, axis, keepdims=True), reduction(a, axis, keepdims=True)) < 1e-11
            )
        assert type(reduction(f, axis="y")) is type(f)
        assert reduction(f, where=a.real > 0) == pytest.approx(reduction(a, where=a.real > 0))
    assert np.sum(f, initial=2) == pytest.approx(a.sum() + 2)
    assert np.linalg.norm(f) == pytest.approx(np.linalg.norm(a))
    assert type(np.real(f)) is type(f) and error(np.real(f) + 1j * np.imag(f), a) < 1e-11
    assert np.allclose(f, a) and np.stack([f, f]).shape == (2, 8, 6, 3)
    for axis, cause in [(3, "from -3 to 2"), ((0, -3), "twice"), ("z", "unknown axis")]:
        with pytest.raises(qt.QTTError, match=cause):
            np.sum(f, axis)


def test_numpy_functions_make_no_array():
    x, y = qt.Axis.interval("x", 50), qt.Axis.interval("y", 40)
    f = qt.coordinate(x) * qt.constant(1j, qt.Layout.serial(x, y))
    for g in (
        f,
        qt.PatchedQTT.from_qtt(f, 1),
        qt.coordinate(x) * qt.constant(1j, qt.TreeLayout.comb(x, y)),
    ):
        assert np.shape(g) == (2**50, 2**40) and np.size(g) == 2**90 and np.iscomplexobj(g)
        assert np.mean(np.imag(g)) == pytest.approx(0.5)
        assert np.sum(g, axis="y")(x=0.25) == pytest.approx(2**38 * 1j)


def test_a_network_of_two_layouts_is_refused(rng):
    (f, a), (g, b) = (
        random_pair(rng, style(X, X.renamed("z")))
        for style in (qt.Layout.interleaved, qt.Layout.serial)
    )
    for parts in ([f.H, g], (x for x in (f.H, g)), [qt.operators.identity(f.layout), g]):
        with pytest.raises(qt.QTTError, match="relayout"):
            qtn.TensorNetwork(parts)
    assert qtn.TensorNetwork([f.H, g.relayout(f.layout)]) ^ all == pytest.approx((a * b).sum())
    g.site_ind_id = "other{}"
    assert len(qtn.TensorNetwork([f, g]).outer_inds()) == 12


LONG = qt.Layout.serial(*(qt.Axis.interval(f"x{n}", 60) for n in range(20)))
LABELS, POINT = " ".join(LONG.names), dict.fromkeys(LONG.names, 5)
# The powers of two in the cores of the constant 1.
WILD = [900, 900, -900, -900] + [4] * 299 + [-4] * 598 + [4] * 299


def constant(powers, total):
    return qt.from_cores([np.full((1, 2, 1), 2.0 ** (x + total / 1200)) for x in powers], LONG)


def test_long_products_stay_in_range():
    one, unit, density = (constant(WILD, power) for power in (0, -600, -1200))
    found = {
        "sum": density.sum(),
        "mean": np.mean(one),
        "integral": one.integrate(),
        "norm": qt.itensor.norm(unit),
        "distance": qt.distance(unit, constant([0] * 1200, -599)),
        "einsum": qt.einsum(f"{LABELS}, {LABELS} ->", one, density),
        "inner": qt.itensor.inner(unit, unit),
        "inner of operators": qt.itensor.inner(*[qt.operators.diagonal(unit)] * 2),
        "value": one.at(**POINT),
        "largest": qt.max_abs(one),
        "trace": qt.operators.diagonal(density).trace(),
    }
    assert found == pytest.approx(dict.fromkeys(found, 1.0))
    assert np.mean(list(qt.sample(density, 20).values())) == pytest.approx(2**59, rel=0.1)


def test_long_products_on_patches():
    f = qt.PatchedQTT.from_qtt(qt.constant(3.0, LONG), {"x0": 1})
    unit = f * 2.0**-600
    found = [f.integrate(), np.mean(f), f.at(**POINT), qt.max_abs(f), qt.norm(unit)]
    found += [qt.distance(unit, 2 * unit), qt.einsum(f"{LABELS}, {LABELS} ->", unit, unit) / 3]
    assert found == pytest.approx([3] * 7)


def test_compression_rate_near_the_largest_float():
    layout = qt.Layout.serial(*LONG.axes[:17], qt.Axis.interval("y", 10))
    assert qt.constant(1.0, layout).compression_rate == pytest.approx(2**1030 / 2060)
    assert qt.constant(1.0, LONG).compression_rate == np.inf
