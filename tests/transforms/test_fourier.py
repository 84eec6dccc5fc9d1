from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from references import both_dtypes, error, every_style, noise, points, random_pair, shuffled_layout

import qttnet as qt

both_signs = pytest.mark.parametrize("sign", [1, -1])


def dft(array, sign, axes):
    return (
        np.fft.fftn(array, axes=axes)
        if sign < 0
        else np.fft.ifftn(array, axes=axes, norm="forward")
    )


@both_signs
@every_style
@pytest.mark.parametrize("bits", range(1, 13))
def test_equals_numpy(rng, sign, style, bits):
    f, array = random_pair(rng, style(qt.Axis.lattice("r", bits), qt.Axis.lattice("s", 2)), complex)
    assert error(qt.fourier(f, {"r": "k"}, sign=sign), dft(array, sign, [0])) < 1e-11


@given(st.integers(0, 10**6), st.sampled_from([{}, {"tol": 1e-11}]))
def test_several_axes_in_any_order_and_back(seed, options):
    rng = np.random.default_rng(seed)
    layout = shuffled_layout(
        rng, qt.Axis.lattice("x", 4), qt.Axis.discrete("o", 3), qt.Axis.lattice("y", 3)
    )
    f, array = random_pair(rng, layout)
    g = qt.fourier(f, {"x": "y", "y": "x"}, **options)
    assert g.layout.names == ("y", "o", "x") and g.layout["x"].kind == "momentum"
    assert error(g, dft(array, 1, [0, 2])) < 1e-10
    assert (
        error(qt.fourier(g, {"y": "x", "x": "y"}, sign=-1, norm="mean", **options), array) < 1e-10
    )


@both_signs
@pytest.mark.parametrize("bits", [1, 2, 7])
@pytest.mark.parametrize("method", ["closed_form", "circuit"])
def test_operator(sign, bits, method):
    op = qt.operators.fourier(qt.Axis.lattice("r", bits), sign, method=method)
    assert error(op.to_matrix(), dft(np.eye(2**bits), sign, [0])) < 1e-11


def test_operator_on_many_bits():
    assert (
        max(qt.operators.fourier(qt.Axis.lattice("r", bits)).max_bond() for bits in range(1, 51))
        <= 14
    )
    axis = qt.Axis.lattice("r", 50)
    closed, circuit = (qt.operators.fourier(axis, method=m) for m in ("closed_form", "circuit"))
    assert qt.distance(closed, circuit) < 1e-11 * qt.norm(closed)


def test_one_bit():
    f = qt.from_array([1, 2], qt.Axis.lattice("r", 1))
    assert error(qt.fourier(f, {"r": "k"}, norm="ortho"), np.array([3, -1]) / 2**0.5) < 1e-14


def test_shifted_origins(rng):
    f, array = random_pair(rng, qt.Layout.serial(qt.Axis.lattice("r", 5)))
    n = np.arange(32)
    expected = np.exp(-2j * np.pi * np.outer(n - 15.5, n + 0.3) / 32) @ array
    assert error(qt.fourier(f, {"r": "k"}, -1, origins={"r": (0.3, -15.5)}), expected) < 1e-11


def test_phases_are_exact_on_62_bits():
    axis, r, k, r0 = qt.Axis.lattice("r", 62), 2**61 + 12345, 3**38, 2**60 + 7
    spike = qt.shift(qt.exponential(-800.0, axis), {"r": -r})
    turns = (k + Fraction(1, 2)) * (r + r0) / 2**62 % 1
    value = qt.fourier(spike, {"r": "k"}, origins={"r": (r0, 0.5)}).at(k=k)
    assert value == pytest.approx(np.exp(2j * np.pi * float(turns)), abs=1e-10)


def test_between_physical_axes():
    t = qt.Axis.interval("t", 30, -20, 20)
    w = qt.Axis.real_frequency("w", 30, np.pi / t.step)
    g = (
        qt.fourier(qt.from_function(lambda x: np.exp(-((x - 1) ** 2) / 2), t, tol=1e-12), {"t": w})
        * t.step
    )
    x = w.coordinate(2**29 + np.arange(-20, 20))
    assert error(g(w=x), (2 * np.pi) ** 0.5 * np.exp(1j * x - x * x / 2)) < 1e-10


@both_dtypes
@every_style
def test_convolution(rng, dtype, style):
    layout = style(qt.Axis.momentum("k", 4), qt.Axis.lattice("r", 3))
    (f, a), (g, b) = random_pair(rng, layout, dtype), random_pair(rng, layout)
    result = qt.convolve(f, g, "k")
    assert result.layout == layout and result.to_array().dtype == dtype
    assert error(result, sum(a[j] * np.roll(b, j, 0) for j in range(16))) < 1e-11
    assert error(qt.convolve(f, g), np.fft.ifft2(np.fft.fft2(a) * np.fft.fft2(b))) < 1e-11


@every_style
@pytest.mark.parametrize("statistics", ["fermion", "boson"])
@pytest.mark.parametrize("bits", [1, 5])
def test_matsubara_rules_on_one_axis_of_two(rng, style, statistics, bits):
    tau = qt.Axis.imaginary_time("tau", bits, 3.0, statistics)
    g, array = random_pair(rng, style(tau, qt.Axis.momentum("k", 2)), complex)
    plain = qt.to_matsubara(g, {"tau": "nu"})
    nu = points(plain.layout["nu"])
    assert error(plain, np.exp(1j * np.outer(nu, points(tau))) @ array * tau.step) < 1e-11
    assert error(qt.to_imaginary_time(plain, {"nu": "tau"}), array) < 1e-11
    nodes, weights = np.polynomial.legendre.leggauss(16)
    ends = np.vstack([array[1:], 2 * array[-1] - array[-2]])
    expected = sum(
        w
        * tau.step
        * np.exp(1j * np.outer(nu, points(tau) + u * tau.step))
        @ ((1 - u) * array + u * ends)
        for u, w in zip((nodes + 1) / 2, weights / 2)
    )
    assert error(qt.to_matsubara(g, {"tau": "nu"}, rule="linear"), expected) < 1e-11


def test_one_pole(rng):
    tau, nu = (
        qt.Axis.imaginary_time("tau", 24, 100.0, "fermion"),
        qt.Axis.matsubara("nu", 24, 100.0, "fermion"),
    )
    i = (2**23 + rng.choice([-1, 1], 2000) * 2 ** rng.uniform(-1, 23, 2000)).astype(int)
    i[:2] = 0, nu.size - 1
    for rule, bound in (("sum", 4e-6), ("linear", 1e-9)):
        g = qt.to_matsubara(qt.physics.poles(tau, [1.0], [1.0]), {"tau": "nu"}, rule=rule)
        assert abs(g.at(nu=i) - 1 / (1j * nu.coordinate(i) - 1)).max() < bound
    exact = qt.physics.poles(nu, [1.0], [1.0])
    assert qt.to_imaginary_time(exact, {"nu": "tau"}).at(tau=0) == pytest.approx(-0.5, abs=1e-5)
    assert qt.to_imaginary_time(exact, {"nu": "tau"}, tail=1).at(tau=0) == pytest.approx(
        -1, abs=1e-5
    )


@pytest.mark.parametrize("statistics", ["fermion", "boson"])
def test_tail_that_depends_on_other_axes(rng, statistics):
    nu, tau = (
        qt.Axis.matsubara("nu", 20, 2.0, statistics),
        qt.Axis.imaginary_time("tau", 20, 2.0, statistics),
    )
    weights = qt.from_array(noise(rng, 3), qt.Axis.discrete("o", 3))
    g = qt.to_imaginary_time(qt.physics.poles(nu, [0.7]) * weights, {"nu": "tau"}, tail=weights)
    assert qt.max_abs(g - qt.physics.poles(tau, [0.7]) * weights) < 1e-6


def test_lowest_frequency_on_50_bits():
    g = qt.constant(-0.5, qt.Axis.imaginary_time("tau", 50, 100.0, "fermion"))
    assert qt.to_matsubara(g, {"tau": "nu"}).at(nu=2**49) == pytest.approx(
        -31.830988618379j, abs=1e-8
    )


def test_bad_input():
    f = qt.constant(
        1,
        qt.Layout.fused(
            qt.Axis.lattice("r", 3),
            qt.Axis.discrete("o", 2),
            qt.Axis.imaginary_time("tau", 3, 1, "boson"),
        ),
    )
    for call, cause in [
        (lambda: qt.fourier(f, {"o": "k"}), "no bits"),
        (lambda: qt.fourier(f, {"tau": "k"}), "to_matsubara"),
        (lambda: qt.fourier(f, {"r": "tau"}), "two axes are named 'tau'"),
        (lambda: qt.fourier(f, {"z": "k"}), "unknown axis"),
        (lambda: qt.fourier(f, {"r": "k"}, sign=2), "sign=2"),
        (lambda: qt.fourier(f, {"r": "k"}, sign=np.nan), "sign=nan"),
        (lambda: qt.fourier(f, {"r": "k"}, norm="none"), "norm="),
        (lambda: qt.fourier(f, {"r": "k"}, origins={"r": (np.nan, 0)}), "nan"),
        (lambda: qt.fourier(f, {"r": qt.Axis.interval("k", 3)}), "conjugate"),
        (lambda: qt.to_matsubara(f, {"r": "nu"}), "wrong kind"),
        (lambda: qt.to_matsubara(f, {"tau": "nu"}, rule="cubic"), "rule="),
        (lambda: qt.to_imaginary_time(f, {"tau": "t"}), "wrong kind"),
    ]:
        with pytest.raises(qt.QTTError, match=cause):
            call()
