"""Ordinary expressions on huge grids, each of which once came back wrong without a word."""

import math
import pickle
from dataclasses import replace

import numpy as np
import pytest
import quimb.tensor as qtn
from references import largest_error, mesh, points
from scipy.special import expit

import qttnet as qt

A, L, P = qt.Axis, qt.Layout, qt.physics
NU0 = np.pi / 10


def frequencies(bits):
    return A.matsubara("nu", bits, 10.0, "fermion")


def density(green):
    """−G(β⁻), by the jump at τ = 0."""
    in_time = qt.to_imaginary_time(green, {"nu": "tau"}, tail=1)
    return -in_time.at(tau=in_time.layout["tau"].size - 1)


class TestDefaultRounding:
    def test_dyson_by_hand_from_a_sampled_frequency(self):
        nu = frequencies(30)
        green = 1 / (qt.from_function(lambda w: 1j * w, nu) + 0.5 - P.poles(nu, [0.0]))
        assert green(nu=NU0) == pytest.approx(1 / (1j * NU0 + 0.5 + 1j / NU0), abs=1e-6)

    def test_dyson_by_hand_on_50_bits(self):
        nu = frequencies(50)
        green = 1 / (1j * qt.coordinate(nu) + 0.5 - P.poles(nu, [0.0]))
        z = 1j * NU0 * np.array([1, -1, 3, 2**20 + 1, -(2**49) - 1])
        assert green(nu=z.imag) == pytest.approx(1 / (z + 0.5 - 1 / z), rel=1e-9, abs=0)

    def test_a_one_beside_26_orders(self):
        f = 1 + qt.exponential(30.0, A.interval("x", 30, -1, 1))
        assert f(x=-0.9) == pytest.approx(1 + np.exp(-27), rel=1e-11)

    def test_shift_keeps_a_peak_without_weight(self):
        kinds = {"nu": "fermion", "nup": "fermion", "w": "boson"}
        axes = [A.matsubara(name, 28, 1.0, kind) for name, kind in kinds.items()]
        a, b, c = (1 / (1 + qt.coordinate(x) * qt.coordinate(x)) for x in axes)
        f = 3 + qt.constant(300, L.serial(*axes)) * a * b * c
        moved = qt.shift(f, {"w": 1})(nu=np.pi, nup=np.pi, w=-2 * np.pi)
        assert moved == pytest.approx(3 + 300 / (1 + np.pi**2) ** 2, rel=1e-9)


class TestInnerSteps:
    def test_convolution_with_a_delta(self):
        r = A.lattice("r", 60)
        f = qt.exponential(-1 / r.size, r) + qt.shift(qt.exponential(-800.0, r), {"r": -12345})
        delta = qt.shift(qt.exponential(-800.0, r), {"r": -7})
        found = qt.convolve(f, delta, tol=1e-8).at(r=12352 + np.arange(-1, 2))
        assert found == pytest.approx([1, 2, 1], abs=1e-8)

    @pytest.mark.parametrize("method", ["sweep", "gmres"])
    def test_solve_with_one_defect(self, method):
        r = A.lattice("r", 50)
        hop = qt.operators.affine(r, [[1]], [1])
        defect = qt.operators.diagonal(qt.shift(qt.exponential(-800.0, r), {"r": -12345}))
        op = 3 * qt.operators.identity(r) - hop - hop.adjoint() + defect
        x = qt.solve(op, qt.constant(1.0, r), method, rtol=1e-6).value
        assert x.at(r=[12345, 2**40]) == pytest.approx([1 - 1 / (1 + 5**0.5), 1], abs=2e-6)


class TestSums:
    def test_integral_across_a_pole(self):
        f = qt.from_function(lambda x: 1 / (x - 0.3 + 1e-9j), A.interval("x", 40))
        assert f.integrate().real == pytest.approx(np.log(7 / 3), abs=1e-6)

    def test_occupation_of_a_sampled_pole(self):
        green = qt.from_function(lambda nu: 1 / (1j * nu - 1), frequencies(30))
        assert density(green) == pytest.approx(expit(-10), abs=1e-7)

    @pytest.mark.parametrize("method", ["auto", "sweep"])
    def test_density_after_dyson(self, method):
        k = A.momentum("k", 3)
        eps = P.TightBinding.square(dimension=1).dispersion(k)
        green = P.dyson(eps, frequencies(40), mu=0.5, method=method, rtol=1e-5).value
        expected = expit(10 * (0.5 + 2 * np.cos(points(k)))).mean()
        assert density(green.sum("k") / 8) == pytest.approx(expected, abs=1e-4)


class TestEdges:
    @pytest.mark.parametrize("seed", range(4))
    def test_rectangle(self, seed):
        x, y = A.interval("x", 20), A.interval("y", 20)

        def inside(x, y):
            return (x > 0.3) & (x < 0.6) & (y > 0.1) & (y < 0.45)

        f = qt.from_function(inside, L.interleaved(x, y), seed=seed)
        sides = inside(points(x), 0.2), inside(0.4, points(y))
        exact = qt.from_array(sides[0], x) * qt.from_array(sides[1], y)
        assert qt.max_abs(f - exact) < 1e-8

    @pytest.mark.parametrize("seed", range(4))
    def test_slanted_line(self, seed):
        layout = L.interleaved(A.lattice("x", 6), A.lattice("y", 6))
        f = qt.from_function(lambda x, y: x + 2.3 * y > 100, layout, seed=seed)
        x, y = mesh(layout)
        assert largest_error(f, 1.0 * (x + 2.3 * y > 100)) < 1e-9

    @pytest.mark.parametrize("step", [lambda e: 1.0 * (e > 0), lambda e: expit(1000 * e)])
    def test_fermi_sea(self, step):
        layout = P.TightBinding.square().layout(10)

        def sea(kx, ky):
            return step(2 * np.cos(kx) + 2 * np.cos(ky) - 0.5)

        assert largest_error(qt.from_function(sea, layout), sea(*mesh(layout))) < 1e-8


def test_a_blob_that_uniform_samples_hardly_touch():
    def blob(x, y, z):
        return np.exp(-5000 * ((x - 1.3) ** 2 + (y + 0.7) ** 2 + (z - 2.1) ** 2))

    f = qt.from_function(blob, L.interleaved(*(A.interval(name, 10, -4, 4) for name in "xyz")))
    assert f.integrate() == pytest.approx((np.pi / 5000) ** 1.5, rel=1e-6)


@pytest.mark.parametrize("build", [qt.from_function, qt.PatchedQTT.from_function])
def test_nothing_but_zeros_names_pivots(build):
    with pytest.warns(qt.AccuracyWarning, match="zero at every point.*pivots"):
        build(lambda r: r == 987654321987, A.lattice("r", 50))


def test_a_product_of_many_narrow_poles(rng):
    x = A.interval("x", 40)
    centres, widths = rng.random((2, 25)), 10 ** rng.uniform(-9, -2, (2, 25))
    a, b = (
        qt.from_function(
            lambda x, c=c, w=w: (w / (x[:, None] - c + 1j * w)).sum(1), x, pivots=x.index(c)
        )
        for c, w in zip(centres, widths)
    )
    product = qt.multiply(a, b, tol=1e-8)
    offsets = rng.choice([-1, 1], 5000) * 2 ** rng.uniform(0, 38, 5000)
    i = (x.index(rng.choice(centres.ravel(), 5000)) + offsets.astype(int)) % x.size
    assert largest_error(product.at(x=i), a.at(x=i) * b.at(x=i)) < 1e-8
    assert product.max_bond() < 75


def test_rounding_noise_is_named_and_not_fitted():
    calls = []

    def wild(x):
        calls.append(len(x))
        return np.cos(x * 2**30) * np.cos(x * 2**30 / 80**0.5) * np.exp(-x * x) + 2 * np.exp(-x)

    with pytest.warns(qt.AccuracyWarning, match=r"noise of \de-0[789]"):
        f = qt.from_function(wild, A.interval("x", 40, 0, np.log(20)))
    assert f.max_bond() <= 20 and sum(calls) < 10**6 and 1e-8 < f.error_estimate < 3e-6


def test_a_fast_ripple_is_not_noise():
    def rippled(x):
        return (
            1 / (x - 0.3 + 1e-3j)
            + np.cos(30 * x * x) * 50
            + 1e-3 * np.cos(np.pi * (x * 2**39 % 2) / 1)
        )

    x = A.interval("x", 40)
    i = np.random.default_rng(0).integers(x.size, size=2000)
    assert largest_error(qt.from_function(rippled, x).at(x=i), rippled(x.coordinate(i))) < 1e-8


@pytest.mark.parametrize(
    ("fn", "total"),
    [
        (lambda r: 1 / (1 + r**2), 0.5 + np.pi / 2 / np.tanh(np.pi)),
        (
            lambda r: 1 / (1 + np.minimum(r, 2**40 - r) * np.where(r < 2**39, r, 2**40 - r)),
            np.pi / np.tanh(np.pi),
        ),
        (lambda r: (r * r * r % 7) / 2**40, 3.0),
    ],
)
def test_integer_coordinates_do_not_overflow(fn, total):
    assert qt.from_function(fn, A.lattice("r", 40)).sum() == pytest.approx(total, rel=1e-7)


@pytest.mark.parametrize("bits, levels", [(20, 0), (20, 2), (18, 2), (24, 1)])
def test_a_divisor_with_a_zero(bits, levels):
    eps = P.TightBinding.square(dimension=1).dispersion(A.momentum("k", bits))
    eps = qt.PatchedQTT.from_qtt(eps, levels) if levels else eps
    with pytest.raises(qt.QTTError, match=r"divisor is .* at k=0 \(index 0\)"):
        1 / (eps + 2)
    with pytest.raises(qt.QTTError, match=rf"k=3.14159.* \(index {2 ** (bits - 1)}\)"):
        eps / (eps - 2)


class TestEstimates:
    @pytest.fixture
    def f(self):
        return qt.from_function(lambda x: 2 + np.cos(30 * x * x), A.interval("x", 30), tol=1e-3)

    @pytest.mark.parametrize(
        "change",
        [
            lambda f: f.compress(max_bond=1),
            lambda f: f[3].modify(data=2 * f[3].data),
            lambda f: f[3].data.fill(1.0),
            lambda f: setattr(f, "exponent", 1.0),
        ],
    )
    def test_none_after_a_change_in_place(self, f, change):
        assert pickle.loads(pickle.dumps(f)).error_estimate == f.error_estimate > 0
        change(f)
        assert f.error_estimate is None

    def test_inexact_operands(self, f):
        x = np.linspace(0, 0.999, 4000)
        mapped, exact = qt.map(np.exp, f), np.exp(2 + np.cos(30 * x * x))
        assert (1 / f).error_estimate is None
        assert 1 <= mapped.error_estimate / largest_error(mapped(x=x), exact) < 30


@pytest.mark.parametrize("style", [L.interleaved, L.serial, L.fused])
def test_the_search_for_the_peak(style):
    layout = style(A.interval("x", 20), A.interval("y", 20))
    f = qt.from_function(lambda x, y: np.exp(-((x - 0.3) ** 2 + (y - 0.7) ** 2) / 0.02), layout)
    assert qt.max_abs(f) == pytest.approx(1, abs=1e-7)


def test_inherited_methods_mind_the_layout():
    x = A.lattice("x", 5)
    f = qt.from_array(np.arange(32.0), x)
    assert f.distance(f.flip()) < 1e-4
    assert qt.operators.fourier(x).trace() == pytest.approx(32**0.5 * (1 + 1j))
    with pytest.raises(qt.QTTError, match="relayout"):
        qtn.tensor_network_distance(f, f.flip())
    shift = qt.operators.affine(x, [[1]], [1])
    assert (shift @ f).to_array() == pytest.approx(np.roll(np.arange(32), -1))
    assert (shift @ shift @ f).to_array() == pytest.approx(np.roll(np.arange(32), -2))


class TestBubble:
    NU = frequencies(14)

    def test_zero(self):
        assert qt.norm(P.bubble(qt.constant(0.0, self.NU))) == 0

    @pytest.mark.parametrize("weights", [(0.5, -0.5), (0.3, 0.4), (0.25, 0.75)])
    def test_any_weight_of_the_tail(self, weights):
        levels, weights = np.array([-0.7, 0.4]), np.array(weights)
        green, f = P.poles(self.NU, levels, weights), expit(-10 * levels)
        expected = weights**2 @ (10 * f * (1 - f)) + 2 * weights.prod() * (f[0] - f[1]) / 1.1
        assert P.bubble(green)(w=0) == pytest.approx(expected, abs=1e-5)
        assert P.bubble(green, tail=weights.sum())(w=0) == pytest.approx(expected, abs=1e-5)

    def test_a_tail_that_depends_on_k(self):
        k = A.momentum("k", 2)
        weights = np.array([1.0, 0.2, 0.5, -0.3])
        chi = P.bubble(qt.from_array(weights, k) * P.poles(self.NU, [0.4]))
        pairs = [weights @ np.roll(weights, -q) / 4 for q in range(4)]
        expected = 10 * expit(4) * expit(-4) * np.array(pairs)
        assert chi(k=points(k), w=0) == pytest.approx(expected, abs=1e-5)


def test_a_coordinate_that_is_not_on_the_axis():
    coarse, fine = (P.poles(A.imaginary_time("tau", n, 40.0, "fermion"), [-2.0]) for n in (8, 40))
    with pytest.warns(qt.AccuracyWarning, match="tau=40 is not on .* value at 39.8"):
        coarse(tau=40.0)
    assert fine(tau=40.0) == pytest.approx(-1)
    green = P.poles(frequencies(30), [1.0])
    with pytest.warns(qt.AccuracyWarning, match="nu=0 is not on"):
        green(nu=0)
    assert green(nu=0.314) == pytest.approx(1 / (1j * NU0 - 1))


def test_swapped_argument_names():
    layout = L.serial(A.lattice("x", 2), A.lattice("y", 2))
    with pytest.warns(qt.AccuracyWarning, match=r"\(y, x\).*by position"):
        assert qt.from_function(lambda y, x: x, layout).at(x=1, y=3) == pytest.approx(3)


@pytest.mark.parametrize("wrap", [np.vectorize, lambda fn: fn])
def test_functions_of_numbers(wrap):
    f = qt.from_function(wrap(lambda x: 0 if x < 0.5 else math.sin(x)), A.interval("x", 30))
    assert f(x=[0.25, 0.75]) == pytest.approx([0, math.sin(0.75)], abs=1e-8)


def test_contour_dyson_names_the_true_cause():
    def solved(bits, t_max, rtol, in_trains=True):
        tau = A.imaginary_time("tau", 6, 1.0, "fermion")
        level = P.ContourFunction.free(A.real_time("t", bits, t_max), tau, 0.3)
        sigma = level.weighted(3.0)
        # A copy holds the trains alone, so the equation is solved in them.
        return P.contour_dyson(level, replace(sigma) if in_trains else sigma, rtol=rtol)

    assert solved(14, 60.0, 1e-5).residual < 1e-5
    coarse = solved(5, 60.0, 1e-5, in_trains=False).value.retarded
    assert coarse(t=56.25, tp=0.0) == pytest.approx(
        -1j * np.exp(-0.3j * 56.25) * np.cos(3 * 56.25), abs=1e-4
    )
    with pytest.raises(qt.ConvergenceError, match="give t 11 bits"):
        solved(5, 60.0, 1e-5)
    with pytest.raises(qt.ConvergenceError, match="rounding errors.*raise rtol"):
        solved(8, 2.0, 1e-15)
    with pytest.raises(qt.ConvergenceError, match="rounding errors"):
        solved(8, 2.0, 1e-15, in_trains=False)
