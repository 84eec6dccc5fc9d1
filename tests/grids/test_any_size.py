"""Axes of any size, through every part of the library."""

from fractions import Fraction

import h5py
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from references import both_dtypes, error, every_style, largest_error, mesh, points, random_pair

import qttnet as qt


def lattice(name, size):
    return qt.Axis.lattice(name, size=size)


@every_style
@both_dtypes
@pytest.mark.parametrize("sizes", [(18, 20), (24, 24), (3**7, 1), (30, 7)])
def test_transforms_and_products_agree_with_numpy(rng, style, dtype, sizes):
    (m, n), layout = sizes, style(*map(lattice, "xy", sizes))
    f, a = random_pair(rng, layout, dtype)
    i, j = np.indices(sizes)
    assert error(qt.fourier(f, {"x": "kx", "y": "ky"}, sign=-1), np.fft.fft2(a)) < 1e-10
    assert error(qt.shift(f, {"x": 5, "y": -3}), np.roll(a, (-5, 3), (0, 1))) < 1e-10
    assert error(qt.affine(f, [[1, 2], [0, -1]], [1, 0]), a[(i + 2 * j + 1) % m, -j % n]) < 1e-10
    assert error(qt.einsum("i j, i k -> j k", f, f), a.T @ a) < 1e-10
    assert error(qt.cumsum(f, "x"), a.cumsum(0)) < 1e-10


@settings(max_examples=25)
@given(st.integers(1, 400), st.sampled_from([0, Fraction(1, 2), -3]), st.integers(0, 99))
def test_fourier_of_every_size(size, origin, seed):
    f, a = random_pair(np.random.default_rng(seed), qt.Layout.serial(lattice("r", size)), complex)
    r = np.arange(size)
    expected = np.exp(2j * np.pi * np.outer(r + 1, r + float(origin)) / size) @ a
    assert error(qt.fourier(f, "r", origins={"r": (origin, 1)}), expected) < 1e-10


def test_huge_sizes():
    k = qt.Axis.momentum("k", size=2**21 * 3**11 * 5**3)
    spike = qt.fourier(qt.exponential(-7j, k), {"k": "r"}, norm="mean")
    assert spike.at(r=[6, 7, 8]) == pytest.approx([0, 1, 0], abs=1e-9)
    nu = qt.Axis.matsubara("nu", size=3**30, beta=np.pi, statistics="boson")
    assert qt.coordinate(nu)(nu=[-2, 0, 4]) == pytest.approx([-2, 0, 4], abs=1e-12)


def test_large_primes_work_or_name_good_sizes(rng):
    f, a = random_pair(rng, qt.Layout.serial(lattice("r", 2 * 509)))
    assert error(qt.fourier(f, "r", -1), np.fft.fft(a)) < 1e-10
    with pytest.raises(qt.QTTError, match="nearest sizes .* 2125764000 and 2147483648"):
        lattice("r", 2**31 - 1)
    with pytest.raises(qt.QTTError, match="nearest sizes"):
        qt.fourier(qt.constant(1.0, lattice("r", 1000003)), "r")
    with pytest.raises(qt.QTTError, match="either bits or size"):
        qt.Axis.lattice("r", 3, size=8)


@pytest.mark.parametrize("size", [1025, 150])
@pytest.mark.parametrize("statistics", ["fermion", "boson"])
def test_matsubara_axes(size, statistics):
    tau = qt.Axis.imaginary_time("tau", size=size, beta=2.0, statistics=statistics)
    g = qt.physics.poles(tau, [-1.0, 0.5])
    in_frequency = qt.to_matsubara(g, {"tau": "nu"})
    nu = points(in_frequency.layout["nu"])
    assert nu[size // 2] == pytest.approx((statistics == "fermion") * np.pi / 2)
    assert (
        error(in_frequency, np.exp(1j * np.outer(nu, points(tau))) @ g.to_array() * tau.step)
        < 1e-10
    )
    assert error(qt.to_imaginary_time(in_frequency, {"nu": "tau"}), g.to_array()) < 1e-10
    assert qt.reverse(in_frequency, "nu")(nu=nu[-9]) == pytest.approx(in_frequency(nu=-nu[-9]))
    closed = qt.Axis.imaginary_time("tau", None, 2.0, statistics, size=size, endpoint=True)
    linear = qt.to_matsubara(qt.physics.poles(closed, -1.0), {"tau": "nu"}, rule="linear")
    assert linear(nu=nu[size // 2]) == pytest.approx(1 / (1j * nu[size // 2] + 1), rel=3e-5)


def test_dyson_and_bubble_on_24_squared():
    model, beta = qt.physics.TightBinding.square(), 2.0
    zone = model.layout(size=24)
    eps, nu = model(*mesh(zone)), qt.Axis.matsubara("nu", 13, beta, "fermion")
    assert error(model.dispersion(zone, "fourier"), eps) < 1e-10
    green = qt.physics.dyson(model.dispersion(zone), nu, mu=0.3, rtol=1e-7).value
    assert error(green.slice(nu=2**12), 1 / (1j * np.pi / beta + 0.3 - eps)) < 1e-7
    shifted, fermi = np.roll(eps, (-12, -5), (0, 1)), lambda e: 1 / (np.exp(beta * (e - 0.3)) + 1)
    lindhard = -((fermi(eps) - fermi(shifted)) / (2j * np.pi / beta + eps - shifted)).mean()
    chi = qt.physics.bubble(green, tol=1e-6)
    assert chi.at(kx=12, ky=5, w=2**12 + 1) == pytest.approx(lindhard, abs=1e-6)


def test_patches_trees_and_samples(rng):
    x, y = qt.Axis.interval("x", size=90), qt.Axis.interval("y", size=36, endpoint=True)
    layout = qt.Layout.interleaved(x, y)
    expected = np.sin(30 * np.multiply(*mesh(layout)))
    p = qt.PatchedQTT.from_function(lambda x, y: np.sin(30 * x * y), layout, max_bond=9, tol=1e-7)
    other = qt.PatchedQTT.from_array(expected, layout, {"x": 2})
    assert len(other.patches) == 6 and len(p.patches) > 1
    assert largest_error((p * other).merge(), expected**2) < 1e-6
    assert largest_error(qt.einsum("i j, i k -> j k", p, other), expected.T @ expected) < 1e-6
    assert error(qt.PatchedQTT(layout, other.patches), expected) < 1e-10
    tree = qt.from_array(expected, qt.TreeLayout.comb(x, y))
    assert error(qt.fourier(tree, "x", -1), np.fft.fft(expected, axis=0)) < 1e-10
    line = qt.from_samples([0, 0.3, 1], [1, 2, 0], x)
    assert error(line, np.interp(points(x), [0, 0.3, 1], [1, 2, 0])) < 1e-10


@pytest.mark.parametrize(
    "axis, version",
    [
        (qt.Axis.momentum("k", size=16), 1),
        (qt.Axis.discrete("k", 3), 1),
        (qt.Axis.momentum("k", size=12), 2),
        (qt.Axis.real_frequency("k", 3, 2.0, w_min=-1.0, endpoint=True), 2),
        (qt.Axis.nodes("k", [0.1, 0.7], [1, 2]), 2),
    ],
)
def test_files_say_format_1_where_they_can(rng, tmp_path, axis, version):
    f, array = random_pair(rng, qt.Layout.serial(axis))
    qt.save(tmp_path / "f.h5", f)
    loaded = qt.load(tmp_path / "f.h5")
    assert loaded.layout == f.layout and error(loaded, array) < 1e-12
    with h5py.File(tmp_path / "f.h5") as file:
        assert file["f"].attrs["qttnet_format"] == version
