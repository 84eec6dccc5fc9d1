import numpy as np
import pytest
from references import every_style, largest_error, mesh, points
from scipy.integrate import cumulative_trapezoid

import qttnet as qt
from qttnet.io.triqs.meshes import Mesh, notes_of


def spread(axis, rng):
    return np.concatenate([[0, 1, axis.size - 1], rng.integers(axis.size, size=300)])


@pytest.mark.parametrize("bits", [8, 20, 40, 60])
def test_second_derivative_at_any_number_of_bits(rng, bits):
    x = qt.Axis.interval("x", bits)
    second = qt.derivative(qt.from_function(lambda x: np.sin(7 * x), x, tol=1e-13), "x", 2)
    i = spread(x, rng)
    assert abs(second.at(x=i) + 49 * np.sin(7 * x.coordinate(i))).max() < 1e-5


def test_derivative_of_a_narrow_peak_and_of_a_fast_wave():
    x, width = qt.Axis.interval("x", 36), 2.0**-22
    peak = qt.from_function(
        lambda x: 1 + x + 1 / (1 + ((x - 0.25) / width) ** 2), x, tol=1e-12, pivots=[2**34]
    )
    assert qt.derivative(peak, "x")(x=0.25 + width) == pytest.approx(1 - 0.5 / width, rel=1e-6)
    rate = 2j * np.pi * 2**20
    assert qt.derivative(qt.exponential(rate, x), "x")(x=0.5) == pytest.approx(rate, rel=1e-8)


@every_style
def test_derivatives_among_other_axes(style):
    layout = style(qt.Axis.momentum("k", size=120), qt.Axis.interval("x", size=45, endpoint=True))
    k, x = mesh(layout)
    f = qt.from_array(np.exp(1j * k + x), layout)
    assert largest_error(qt.derivative(f, "k", 3), -1j * np.exp(1j * k + x)) < 1e-6
    patched = qt.PatchedQTT.from_qtt(f, 1)
    assert largest_error(qt.derivative(patched, "x"), np.exp(1j * k + x)) < 1e-7


def test_derivatives_that_vanish_or_do_not_exist():
    x = qt.Axis.interval("x", 20)
    assert qt.max_abs(qt.derivative(qt.coordinate(x), "x", 2)) < 1e-9
    with pytest.warns(qt.AccuracyWarning, match="not smooth along x"):
        qt.derivative(qt.from_function(lambda x: 1.0 * (x > 0.3), x), "x")
    with pytest.raises(qt.QTTError, match="along orbital"):
        qt.derivative(qt.constant(1.0, qt.Axis.discrete("orbital", 20)), "orbital")


@pytest.mark.parametrize("endpoint", [False, True])
def test_integrals_of_higher_order(endpoint):
    x = qt.Axis.interval("x", 8, endpoint=endpoint)
    f = qt.exponential(1.0, x)
    errors = [abs(f.integrate("x", order=n) - np.e + 1) for n in (1, 2, 4, 6)]
    assert errors[0] > 1e-3 and errors[1] < 2e-5 and errors[2] < 1e-9 and errors[3] < 1e-13
    assert qt.constant(1.0, x).integrate() == pytest.approx(1)
    inner = (f * qt.coordinate(qt.Axis.interval("y", 3))).integrate("x", order=4)
    assert inner(y=0.5) == pytest.approx((np.e - 1) / 2, abs=1e-9)
    assert (points(x)[-1] == 1) == endpoint


def test_an_axis_of_nodes():
    x = qt.Axis.nodes("x", [0.0, 0.1, 0.5], [1, 2, 3])
    assert (qt.coordinate(x) * qt.exponential(1.0, x))(x=0.5) == pytest.approx(0.5 * np.exp(0.5))
    with pytest.warns(qt.AccuracyWarning, match="not on"):
        qt.coordinate(x)(x=0.11)
    with pytest.raises(qt.QTTError, match="nodes"):
        qt.substitute(qt.coordinate(x), {"x": "2 * x"})


@every_style
def test_resampling(style):
    def fn(x, k):
        return np.exp(x + 1j * np.sin(k))

    f = qt.from_function(
        fn, style(qt.Axis.interval("x", 6), qt.Axis.momentum("k", size=96)), tol=1e-11
    )
    for x, k in [
        (qt.Axis.interval("x", 9), qt.Axis.momentum("q", size=24)),
        (qt.Axis.interval("x", size=15, start=0.5, endpoint=True), qt.Axis.momentum("k", 7)),
    ]:
        g = qt.resample(f, {"x": x, "k": k})
        assert g.layout == style(x, k) and largest_error(g, fn(*mesh(g.layout))) < 1e-8
    with pytest.raises(qt.QTTError, match="reaches beyond"):
        qt.resample(f, {"x": qt.Axis.interval("x", 6, 0.0, 2.0)})


def test_resampling_keeps_a_spike():
    f = 1 + qt.delta(qt.Axis.interval("x", 30), 123456789)
    assert qt.resample(f, {"x": qt.Axis.interval("x", 40)}).at(
        x=123456789 * 2**10
    ) == pytest.approx(2)


KINDS = {
    "train": lambda f: f,
    "tree": lambda f: f.relayout(qt.TreeLayout.comb(*f.layout.axes)),
    "patched": lambda f: qt.PatchedQTT.from_qtt(f, 1),
}


@pytest.mark.parametrize(
    "bits, tol, order", [(30, None, 1), (16, 1e-4, 1), (14, 1e-4, 2), (8, 1e-6, 2)]
)
def test_the_estimate_of_a_derivative_is_at_most_twice_too_low(rng, bits, tol, order):
    k = qt.Axis.momentum("k", bits)
    g = qt.derivative(2 * qt.from_function(lambda k: np.exp(np.cos(k)), k, tol=tol), "k", order)
    x = k.coordinate(i := rng.integers(k.size, size=20000))
    exact = 2 * np.exp(np.cos(x)) * (-np.sin(x) if order == 1 else np.sin(x) ** 2 - np.cos(x))
    error = abs(g.at(k=i) - exact).max() / abs(exact).max()
    assert g.error_estimate / 30 < error < min(2 * g.error_estimate, 100 * (tol or 1e-8))


def test_a_faint_ripple_keeps_its_slope():
    x, rate = qt.Axis.interval("x", 30), 2 * np.pi * 2**17
    f = qt.exponential(1.0, x) + 1e-9 * qt.exponential(1j * rate, x).imag
    assert qt.derivative(f, "x")(x=0.5) == pytest.approx(np.exp(0.5) + 1e-9 * rate, rel=1e-6)


def test_patches_of_small_values_are_not_called_rough():
    layout = qt.Layout.serial(qt.Axis.interval("x", 7), qt.Axis.interval("y", 3))
    x, y = mesh(layout)
    values = np.exp(-3 * x * x - 30 * y * y)
    noisy = values + 1e-11 * np.random.default_rng(0).standard_normal(layout.shape)
    g = qt.derivative(qt.PatchedQTT.from_array(noisy, layout, 2), "x")
    assert largest_error(g, -6 * x * values) < 2 * g.error_estimate < 1e-5


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("size", [11, 101, 2])
def test_resampling_onto_an_end_point(kind, size):
    x, y = qt.Axis.interval("x", size=100), qt.Axis.interval("y", 2)
    f = KINDS[kind](qt.exponential(1.0, x) * qt.exponential(2.0, y))
    g = qt.resample(f, {"x": qt.Axis.interval("x", size=size, endpoint=True)})
    x, y = mesh(g.layout)
    assert largest_error(g, np.exp(x + 2 * y)) < 1e-9


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    "size, target",
    [
        (2**30, qt.Axis.interval("x", 10)),
        (2**60, qt.Axis.interval("x", 1)),
        (10**9, qt.Axis.interval("x", size=1000)),
        (2**30, qt.Axis.interval("x", 8, 77 / 2**30, 77 / 2**30 + 0.75)),
        (2**30, qt.Axis.interval("x", 8, 0, 3**13 / 2**22)),
    ],
)
def test_resampling_by_a_large_ratio(kind, size, target):
    x, y = qt.Axis.interval("x", size=size), qt.Axis.interval("y", 2)
    f = KINDS[kind](qt.exponential(9j, x) * qt.exponential(2.0, y) + qt.coordinate(x))
    g = qt.resample(f, {"x": target})
    x, y = mesh(g.layout)
    assert largest_error(g, np.exp(9j * x + 2 * y) + x) < 1e-9 and g.max_bond() < 8


def test_thinning_out_keeps_small_values_and_wraps_around():
    k = qt.Axis.momentum("k", 40)
    around = qt.Axis.interval("k", 6, -np.pi, np.pi)
    g = qt.resample(1e-20 + qt.exponential(-9.0, k), {"k": around})
    expected = 1e-20 + np.exp(-9 * (points(around) % (2 * np.pi)))
    assert g.to_array() == pytest.approx(expected, rel=1e-9, abs=0)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("size", [4, 24])
def test_resampling_keeps_the_lattice_from_triqs(kind, size):
    lattice = {"units": [[1.0, 0.0], [0.5, 0.9]]}
    axes = Mesh("BrZone", 64, dims=(8, 8, 1), lattice=lattice).axes(None)
    f = KINDS[kind](qt.exponential(1j, axes[1]) * qt.constant(1.0, qt.Layout.serial(*axes)))
    g = qt.resample(f, {"ky": qt.Axis.momentum("q", size=size)})
    assert [notes_of(axis) for axis in g.layout.axes] == [notes_of(axis) for axis in axes]
    assert notes_of(g.layout["q"])["lattice"] == lattice


def test_tol_is_relative_to_the_result_where_a_step_leaves_small_values(rng):
    x, y = qt.Axis.interval("x", 5), qt.Axis.interval("y", 5)
    small, layout = 1e-5 * rng.standard_normal((32, 32)), qt.Layout.interleaved(x, y)
    f = qt.from_array(small + (-1.0) ** np.arange(32), layout)
    expected = cumulative_trapezoid(small, dx=y.step, initial=0)
    assert largest_error(qt.cumulative_integral(f, "y", tol=1e-3), expected) < 1e-3
    coarse = {name: qt.Axis.interval(name, 4) for name in "xy"}
    assert largest_error(qt.resample(f - 1, coarse, tol=1e-3), small[::2, ::2]) < 1e-3
