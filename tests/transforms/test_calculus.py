import numpy as np
import pytest
from references import every_style, largest_error, mesh, points

import qttnet as qt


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
