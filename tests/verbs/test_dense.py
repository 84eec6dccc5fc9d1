import h5py
import numpy as np
import pytest
import quimb.tensor as qtn
from hypothesis import given
from hypothesis import strategies as st
from references import (
    both_dtypes,
    error,
    every_style,
    largest_error,
    mesh,
    noise,
    points,
    shuffled_layout,
)

import qttnet as qt
from qttnet.functions import arrays

X, Y, ORBITAL = qt.Axis.interval("x", 4), qt.Axis.interval("y", 2), qt.Axis.discrete("o", 3)
PLANE = qt.Layout.interleaved(qt.Axis.interval("x", 10), qt.Axis.interval("y", 10))


def ridge(layout):
    x, y = mesh(layout)
    return 1 / (np.cos(5 * x) + np.cos(3 * y) + 0.3j)


@every_style
@both_dtypes
def test_round_trip(rng, style, dtype):
    array = noise(rng, (16, 3, 4), dtype)
    f = qt.from_array(array, style(X, ORBITAL, Y))
    assert error(f, array) < 1e-14
    assert f.to_array().dtype == dtype


@given(st.integers(0, 10**6))
def test_round_trip_in_any_order(seed):
    rng = np.random.default_rng(seed)
    array = noise(rng, (16, 3, 4))
    assert error(qt.from_array(array, shuffled_layout(rng, X, ORBITAL, Y)), array) < 1e-14


@pytest.mark.parametrize("cutoff", [1e-6, 1e-11, 1e-16, 1e-24])
@pytest.mark.parametrize("part", [np.real, np.asarray])
def test_blocked_passes_give_the_bonds_of_plain_svds(cutoff, part):
    array = part(ridge(PLANE))
    f = qt.from_array(array, PLANE, cutoff=cutoff)
    rest = array.reshape([2] * 20).transpose(np.arange(20).reshape(2, 10).T.ravel()).reshape(1, -1)
    bonds = []
    for _ in range(19):
        _, s, vh = np.linalg.svd(rest.reshape(2 * len(rest), -1), full_matrices=False)
        bonds.append(int((np.cumsum(s[::-1] ** 2) > cutoff * (s**2).sum()).sum()))
        rest = s[: bonds[-1], None] * vh[: bonds[-1]]
    assert f.bond_sizes() == bonds
    assert error(f, array) ** 2 < 19 * cutoff


@pytest.mark.parametrize("tol", [1e-3, 1e-7, 1e-11])
def test_tol_bounds_the_largest_error(tol):
    array = ridge(PLANE)
    assert tol / 30 < largest_error(qt.from_array(array, PLANE, tol=tol), array) <= tol


@pytest.mark.parametrize("scale", [1e-300, 1e-12, 1, 1e12, 1e300])
@pytest.mark.parametrize("bits", [10, 18])
def test_cutoff_is_relative(scale, bits):
    x = qt.Axis.interval("x", bits)
    shape = np.exp(-points(x)) + 1e-3 * np.cos(40 * points(x))
    f = qt.from_array(scale * shape, x)
    assert f.max_bond() == 3
    assert error(f.to_array() / scale, shape) < 1e-12


def test_zero_and_one_site():
    zero = qt.from_array(np.zeros(16), X)
    assert zero.max_bond() == 1 and not zero.to_array().any()
    single = qt.from_array([1, 2], qt.Axis.lattice("r", 1))
    assert single.to_array().tolist() == [1, 2]
    assert (single.max_bond(), single.bond_sizes()) == (1, [])


@pytest.mark.parametrize("dtype", [bool, np.uint8, np.int64, np.float32, np.complex64, ">f8"])
def test_any_dtype_and_stride(dtype):
    array = (np.arange(2**21).reshape(2048, 1024) % 7).astype(dtype)[::-2].T
    assert error(qt.from_array(array, PLANE), array.astype(complex)) < 1e-12


def test_memory_maps_and_datasets(tmp_path, monkeypatch):
    array = ridge(PLANE).real
    np.save(tmp_path / "a.npy", array)
    assert (
        error(qt.from_array(np.load(tmp_path / "a.npy", mmap_mode="r"), PLANE, cutoff=1e-14), array)
        < 1e-6
    )
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["a"] = array
        assert error(qt.from_array(file["a"], PLANE, cutoff=1e-14), array) < 1e-6
        monkeypatch.setattr(arrays, "available_bytes", lambda: 0)
        assert error(qt.from_array(file["a"], PLANE, cutoff=1e-14), array) < 1e-6


def test_padding():
    boson, fermion = (qt.Axis.matsubara("w", 3, 1.0, s) for s in ("boson", "fermion"))
    for values, axis, pad, expected in [
        ([1, 2, 3], boson, "zero", [0, 0, 0, 1, 2, 3, 0, 0]),
        ([1, 2, 3, 4], fermion, "edge", [1, 1, 1, 2, 3, 4, 4, 4]),
        ([1, 2, 3], Y, "edge", [1, 2, 3, 3]),
    ]:
        assert error(qt.from_array(values, axis, pad=pad), expected) < 1e-14


def test_two_orbital_susceptibility(data):
    with h5py.File(data / "two-particle" / "dimer_chi3.h5") as file:
        array = file["chi3_ph_AABB/up_up/data"][...] @ [1, 1j]
    layout = qt.Layout.interleaved(
        qt.Axis.matsubara("w", 5, 10.0, "boson"),
        qt.Axis.matsubara("nu", 5, 10.0, "fermion"),
        *(qt.Axis.discrete(name, 2) for name in "abcd"),
    )
    f = qt.from_array(array, layout, cutoff=1e-10, pad="zero")
    assert error(f.to_array()[7:26, 6:26], array) ** 2 < 13 * 1e-10


def test_cap_warns_only_when_it_breaks_a_given_accuracy(rng):
    array = noise(rng, 16)
    assert qt.from_array(array, X, max_bond=2).max_bond() == 2
    for accuracy in ({"cutoff": 1e-10}, {"tol": 1e-5}):
        with pytest.warns(qt.AccuracyWarning, match="max_bond=2") as caught:
            qt.from_array(array, X, max_bond=2, **accuracy)
        assert caught[0].filename == __file__


@pytest.mark.parametrize(
    ("array", "options", "cause"),
    [
        (np.ones(3), {}, r"shape \(3,\).*pad="),
        (np.ones(5), {"pad": "zero"}, r"shape \(5,\)"),
        ([1, 2, np.nan, 4], {}, r"array\[2\] is nan"),
        ([1, np.inf, 3, 4], {}, r"array\[1\] is inf"),
        (list("abcd"), {}, "dtype"),
        (np.ma.masked_equal([1, 2, 3, 4], 2), {}, "masked"),
        (np.ones(4), {"cutoff": -1e-3}, "cutoff=-0.001"),
        (np.ones(4), {"cutoff": 1e-3, "tol": 1e-3}, "not both"),
        (np.ones(4), {"max_bond": 0}, "max_bond=0"),
        (np.ones(4), {"pad": "wrap"}, "pad='wrap'"),
    ],
)
def test_bad_input(array, options, cause):
    with pytest.raises(qt.QTTError, match=cause):
        qt.from_array(array, Y, **options)


def test_from_mps_honours_exponent_and_refuses_misfits():
    mps = qtn.MPS_rand_state(4, 3, seed=0)
    expected = 10**2.5 * mps.to_dense().ravel()
    mps.exponent = 2.5
    assert error(qt.from_mps(mps, X), expected) < 1e-14
    with pytest.raises(qt.QTTError, match="site dimensions"):
        qt.from_mps(mps, Y)
    with pytest.raises(qt.QTTError, match="open ends"):
        qt.from_mps(qtn.MPS_rand_state(4, 3, seed=0, cyclic=True), X)
