import copy
import pickle

import numpy as np
import pytest
import quimb.tensor as qtn
from hypothesis import given
from hypothesis import strategies as st
from references import both_dtypes, error, every_style, points, random_pair, shuffled_layout

import qttnet as qt

X, Y, ORBITAL = qt.Axis.interval("x", 3, 0, 2), qt.Axis.momentum("y", 2), qt.Axis.discrete("o", 3)


@every_style
@both_dtypes
def test_reading(rng, style, dtype):
    f, array = random_pair(rng, style(X, Y, ORBITAL), dtype)
    assert f.at(x=5, y=1, o=2) == pytest.approx(array[5, 1, 2])
    assert error(f.at(x=np.arange(8)[:, None], y=np.arange(4), o=1), array[..., 1]) < 1e-14
    assert f(x=0.49, y=np.pi, o=0) == pytest.approx(array[2, 2, 0])
    assert f.at(x=[], y=0, o=0).shape == (0,)
    assert error(f.slice(y=3), array[:, 3]) < 1e-14
    assert f.slice(x=1, y=2, o=0) == pytest.approx(array[1, 2, 0])
    assert error(f.sum("x", "o"), array.sum((0, 2))) < 1e-14
    assert f.sum() == pytest.approx(array.sum())
    assert error(f.integrate("x"), array.sum(0) / 4) < 1e-14
    assert error(f.rename({"x": "y", "y": "x"}).slice(y=1), array[1]) < 1e-14
    assert qt.norm(f) == pytest.approx(np.linalg.norm(array))
    assert qt.max_abs(f) == pytest.approx(np.abs(array).max())


@given(st.integers(0, 10**6), st.sampled_from([{}, {"tol": 1e-12}]))
def test_relayout_between_any_orders(seed, options):
    rng = np.random.default_rng(seed)
    f, array = random_pair(rng, shuffled_layout(rng, X, Y, ORBITAL), complex)
    target = shuffled_layout(rng, Y, ORBITAL, X)
    moved = f.relayout(target, **options)
    assert moved.layout == target
    assert error(moved, array.transpose(1, 2, 0)) < 1e-12


@pytest.mark.parametrize("rate", [0, -3, 2.5, 4j, 1 - 2j])
@pytest.mark.parametrize(
    "axis", [X, ORBITAL, qt.Axis.matsubara("nu", 3, 7.0, "fermion"), qt.Axis.interval("x", 1, 2, 3)]
)
def test_exponential(rate, axis):
    assert error(qt.exponential(rate, axis), np.exp(rate * points(axis))) < 1e-14


def test_steep_exponential_does_not_overflow_on_the_way():
    axis = qt.Axis.interval("x", 12, -2000, 0)
    assert error(qt.exponential(1.0, axis), np.exp(points(axis))) < 1e-14
    with pytest.raises(qt.QTTError, match="overflow"):
        qt.exponential(-1.0, axis)


def test_more_points_than_a_float_can_count():
    layout = qt.Layout.serial(*(qt.Axis.lattice(f"x{n}", 62) for n in range(40)))
    one = qt.constant(1.0, layout)
    assert qt.compress(one * one + one).at(**dict.fromkeys(layout.names, 5)) == pytest.approx(2)


def test_tags_and_rate():
    f = qt.constant(2.0, qt.Layout.fused(X, Y, ORBITAL))
    assert f["x=2"] is f["y=2"] is f[2]
    assert f["o"] is f[0]
    assert f.compression_rate == 96 / (3 + 4 + 4 + 2)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda f: f.at(x=8, y=0), "x=8 is off the grid"),
        (lambda f: f.at(x=-1, y=0), "x=-1"),
        (lambda f: f.at(x=1), "no value for axis y"),
        (lambda f: f.at(x=[1, 2], y=[1, 2, 3]), "broadcast"),
        (lambda f: f.slice(z=0), "unknown axis 'z'"),
        (lambda f: f.sum("z"), "unknown axis 'z'"),
        (lambda f: f.rename({"x": "y"}), "two axes"),
        (lambda f: f.relayout(X), "axes"),
        (lambda f: qt.constant(1, qt.Axis.lattice("r", 60)).to_array(), "2\\^60 points.*EB"),
    ],
)
def test_bad_input(call, cause):
    with pytest.raises(qt.QTTError, match=cause):
        call(qt.constant(1.0, qt.Layout.fused(X, Y)))


class TestAsQuimbObject:
    @pytest.fixture
    def pair(self, rng):
        return random_pair(rng, qt.Layout.interleaved(X, Y), complex)

    @pytest.mark.parametrize(
        "change",
        [
            lambda f: f.compress(cutoff=0.0) or f,
            lambda f: f.canonize(2) and f,
            lambda f: f.canonicalize(3),
            lambda f: f.copy(),
            lambda f: f.copy(deep=True),
            copy.deepcopy,
            lambda f: pickle.loads(pickle.dumps(f)),
            lambda f: f.flip(),
            lambda f: f.flip(inplace=True),
            lambda f: f.equalize_norms(1.0),
            lambda f: f.H.conj(),
            lambda f: f.gate(np.eye(2), 1),
            lambda f: f.gate_split(np.eye(4), (1, 2), cutoff=0.0),
            lambda f: f.permute_arrays("prl") or f,
            lambda f: f.add_MPS(0 * f),
        ],
    )
    def test_methods_that_keep_the_function(self, pair, change):
        f, array = pair
        assert error(change(f), array) < 1e-13

    @pytest.mark.parametrize(
        "change",
        [
            lambda f: f.isel({"k0": 1}),
            lambda f: f.isel_({"k0": 1}),
            lambda f: f.select("x=1"),
            lambda f: f[1:3],
            lambda f: f.partition("x=1")[0],
            lambda f: f.reindex({"k0": "k1", "k1": "k0"}),
            lambda f: f.retag({"x=1": "x=2", "x=2": "x=1"}),
            lambda f: f.swap_site_to(0, 2),
            lambda f: f.sum_reduce("k1"),
            lambda f: f.measure(1, remove=True, seed=0)[1],
            lambda f: f ^ ["I0", "I1"],
            lambda f: f.from_dense(np.ones(8)),
            lambda f: f.add_MPS(f.flip()),
            lambda f: f & f.H,
        ],
    )
    def test_methods_that_break_the_layout_return_plain_quimb(self, pair, change):
        result = change(pair[0])
        assert isinstance(result, qtn.TensorNetwork) and not isinstance(result, qt.QTT)

    def test_entropy_overlap_and_drawing(self, pair):
        f, array = pair
        assert f.H @ f == pytest.approx(np.linalg.norm(array) ** 2)
        f /= np.linalg.norm(array)
        weights = np.linalg.svd(array.reshape(2, -1) / np.linalg.norm(array))[1] ** 2
        assert f.entropy(1) == pytest.approx(-weights @ np.log2(weights))
        assert f.draw(color="x=1", return_fig=True).axes

    @pytest.mark.parametrize("method", ["direct", "zipup", "dm"])
    def test_quimb_compression_functions(self, pair, method):
        f, array = pair
        result = qtn.tensor_network_1d_compress(f, max_bond=8, cutoff=0.0, method=method)
        assert error(qt.from_mps(result, f.layout), array) < 1e-7
        assert error(f, array) < 1e-13

    def test_sum_honours_each_exponent(self, pair):
        f, array = pair
        g = f.copy()
        g.exponent = 2.0
        assert error(g + f, 101 * array) < 1e-13
        assert error(f - g, -99 * array) < 1e-13

    def test_a_damaged_train_is_refused(self, pair):
        f = pair[0]
        f.delete("x=2")
        with pytest.raises(qt.QTTError, match="no tensor tagged"):
            f.to_array()
