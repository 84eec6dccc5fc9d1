"""The promises of the manual's conventions, on grids that only a train can hold."""

import numpy as np
import pytest
from comparison import compared
from expressions import outcome
from hypothesis import given
from hypothesis import strategies as st
from references import points
from shapes import SHAPES, learned

import qttnet as qt

N = 2**50
R = qt.Axis.lattice("r", 50)
PEAK = 123456789012


@pytest.mark.parametrize("first", range(0, 50, 25))
def test_random_expressions(first):
    outcomes = [outcome(seed) for seed in range(first, first + 25)]
    assert [text for kind, text in outcomes if kind != "right"] == []


@pytest.mark.parametrize("kind, seed", [("tree", 4), ("tree", 8), ("patched", 3), ("patched", 5)])
def test_random_expressions_of_other_kinds(kind, seed):
    verdict, text = outcome(seed, kind=kind, odd=15)
    assert verdict == "right", text


@pytest.mark.parametrize("first", range(0, 300, 50))
def test_random_programs_against_numpy(first):
    outcomes = {seed: compared(seed) for seed in range(first, first + 50)}
    assert {seed: found for seed, found in outcomes.items() if found[0] != "right"} == {}


def test_the_valleys_of_one_term_do_not_hide_the_peak_of_another():
    kind, text = outcome(1162)
    assert kind == "right", text


@pytest.mark.parametrize("seed", [1, 2, 3, 4, 5, 32])
def test_random_expressions_of_two_axes(seed):
    kind, text = outcome(seed, two_axes=True)
    assert kind == "right", text


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("bits", [6, 7, 9])
def test_edges_are_exact(shape, bits):
    assert learned(shape, bits, seed=bits) == "exact"


@given(st.integers(1, 62), st.floats(-3, 1), st.floats(0.1, 5), st.integers(0, 2**32))
def test_coordinate(bits, start, length, seed):
    rng = np.random.default_rng(seed)
    for axis in (
        qt.Axis.interval("x", bits, start, start + length),
        qt.Axis.real_frequency("x", bits, length),
        qt.Axis.matsubara("x", bits, length, rng.choice(["fermion", "boson"]).item()),
        qt.Axis.lattice("x", bits),
        qt.Axis.discrete("x", bits),
    ):
        offsets = rng.choice([-1, 1], 50) * 2 ** rng.uniform(-1, axis.bits, 50)
        i = (axis._anchor[0] + offsets.astype(int)) % axis.size
        # On an interval, the axis's own arithmetic rounds relative to its ends.
        slack = 1e-15 * (axis.kind == "interval")
        f = qt.coordinate(axis)
        assert f.at(x=i) == pytest.approx(axis.coordinate(i), rel=1e-14, abs=slack * 4)
        assert f.max_bond() <= 2 + (axis.kind == "interval")


def _hard_functions():
    r = qt.coordinate(R)
    centred = qt.from_mps(qt.coordinate(qt.Axis.interval("r", 50, -PEAK, N - PEAK)), R)
    return {
        "peak": (
            1 + 5 / (1 + centred * centred / 9),
            lambda i: 1 + 5 / (1 + (i - PEAK) ** 2.0 / 9),
        ),
        "tail": (1 / (r + 0.5j), lambda i: 1 / (i + 0.5j)),
        "steep": (1 + qt.exponential(58 / N, R) * 1e-10, lambda i: 1 + np.exp(58 * i / N) * 1e-10),
    }


@pytest.fixture(scope="module")
def hard():
    return _hard_functions()


def probes(count=1500):
    rng = np.random.default_rng(0)
    offsets = rng.choice([-1, 1], count) * 2 ** rng.uniform(-1, 50, count)
    return (rng.choice([0, PEAK, N // 2], count) + offsets.astype(int)) % N


SHIFT = qt.operators.affine(R, [[1]], [77])
VERBS = {
    "compress": (qt.compress, lambda g, i: g(i)),
    "roomy cap": (lambda f: qt.add(f, f, max_bond=90), lambda g, i: 2 * g(i)),
    "square": (lambda f: f * f, lambda g, i: g(i) ** 2),
    "inverse": (lambda f: 3 / f, lambda g, i: 3 / g(i)),
    "parts": (lambda f: f.real + 1j * f.imag, lambda g, i: g(i)),
    "shift": (lambda f: qt.shift(f, {"r": 77}), lambda g, i: g((i + 77) % N)),
    "reverse": (lambda f: qt.reverse(f, "r"), lambda g, i: g(-i % N)),
    "affine": (lambda f: qt.affine(f, [[3]], [5]), lambda g, i: g((3 * i + 5) % N)),
    "operator": (
        lambda f: (SHIFT + qt.operators.diagonal(f)) @ f,
        lambda g, i: g((i + 77) % N) + g(i) ** 2,
    ),
    "einsum": (lambda f: qt.einsum("r, r, r -> r", f, f, f), lambda g, i: g(i) ** 3),
    "convolve": (lambda f: qt.convolve(f, qt.exponential(-800.0, R)), lambda g, i: g(i)),
}


@pytest.mark.parametrize("name", ["peak", "tail", "steep"])
@pytest.mark.parametrize("verb", VERBS)
def test_each_verb_keeps_every_point(hard, name, verb):
    f, (call, expected), i = hard[name][0], VERBS[verb], probes()
    assert call(f).at(r=i) == pytest.approx(expected(lambda i: f.at(r=i), i), rel=1e-9, abs=0)


@pytest.mark.parametrize("name", ["peak", "tail", "steep"])
def test_the_hard_functions_themselves(hard, name):
    (f, formula), i = hard[name], probes()
    assert f.at(r=i) == pytest.approx(formula(i), rel=1e-9, abs=0)


@pytest.mark.parametrize("name", ["peak", "tail", "steep"])
@pytest.mark.parametrize("kind", ["patched", "tree"])
def test_other_kinds_of_function(hard, name, kind):
    f, i = hard[name][0], probes()
    g = (
        qt.PatchedQTT.from_qtt(f, 2)
        if kind == "patched"
        else qt.from_function(hard[name][1], qt.TreeLayout.binary(R), tol=1e-4, pivots=[PEAK])
    )
    a, b = g.at(r=i), g.at(r=(i + 77) % N)
    found = (g * g + 2 * g) / qt.shift(g, {"r": 77})
    assert found.at(r=i) == pytest.approx((a * a + 2 * a) / b, rel=3e-9, abs=0)


def test_running_sums_keep_their_small_beginnings(hard):
    i = probes()
    expected = (i + 1.0) + 1e-10 * np.expm1(58 * (i + 1.0) / N) / np.expm1(58 / N)
    assert qt.cumsum(hard["steep"][0], "r").at(r=i) == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize("style", [qt.Layout.serial, qt.Layout.fused])
def test_a_slanted_jump_through_26_orders_and_another_layout(style):
    x, y = qt.Axis.lattice("x", 22), qt.Axis.lattice("y", 22)
    rng, layout = np.random.default_rng(0), qt.Layout.interleaved(x, y)
    jump = qt.affine(qt.heaviside(layout), [[1, 0], [0, 2]], boundary="open")
    steep = qt.exponential(60 / x.size, x) * 1e-13
    f = (
        jump * steep + 1
        if style is qt.Layout.fused
        else steep + qt.coordinate(y) * jump.slice(x=77)
    )
    j = rng.integers(y.size // 2, size=2000) >> rng.integers(20, size=2000)
    i = (2 * j + rng.choice([-1, 0, 1, 10**6], 2000)).clip(0, x.size - 1)
    rise = np.exp(60 * i / x.size) * 1e-13
    expected = (i >= 2 * j) * rise + 1 if style is qt.Layout.fused else rise + j * (2 * j <= 77)
    assert f.relayout(style(x, y)).at(x=i, y=j) == pytest.approx(expected, rel=1e-9, abs=0)


def test_a_transform_keeps_a_line_that_other_axes_hide():
    x, y = qt.Axis.lattice("x", 10), qt.Axis.lattice("y", 60)
    z = y.renamed("z")
    wave, line = qt.exponential(0.3j, x), qt.exponential(-800.0, y) * qt.exponential(-800.0, z)
    f = (wave + line * qt.exponential(-0.01, x)) * qt.constant(1, qt.Layout.serial(x, y, z))
    expected = np.fft.fft(np.exp(0.3j * points(x)) + np.exp(-0.01 * points(x)))
    found = qt.fourier(f, "x", -1).slice(y=0, z=0).to_array()
    assert abs(found - expected).max() < 1e-9 * abs(expected).max()


def test_two_transforms_with_tol_do_not_add_up_the_first_one_s_errors():
    x, y = qt.Axis.lattice("x", 30), qt.Axis.lattice("y", 30)
    f = (
        qt.exponential(-800.0, x)
        * qt.exponential(-800.0, y)
        * qt.constant(1, qt.Layout.serial(x, y))
    )
    f = f + qt.exponential(-1e-3, x) * qt.exponential(-1e-8, y) * 1e-11
    total = 1 + 1e-11 / -np.expm1(-1e-3) * np.expm1(-1e-8 * y.size) / np.expm1(-1e-8)
    assert qt.fourier(f, ["x", "y"], tol=1e-6).at(x=0, y=0) == pytest.approx(total, rel=2e-6)


@pytest.mark.parametrize("name", ["peak", "tail", "steep"])
@pytest.mark.parametrize(
    "step", [lambda x, g: 0.5 * x + g * qt.shift(g, {"r": 1}), lambda x, g: (x + g) * g / (2 * g)]
)
def test_bonds_do_not_creep(hard, name, step):
    g = x = hard[name][0]
    bonds = [(x := step(x, g)).max_bond() for _ in range(34)]
    assert max(bonds[-5:]) <= 1.5 * step(0 * g, g).max_bond()


@pytest.mark.parametrize("build", [qt.from_function, qt.PatchedQTT.from_function])
@pytest.mark.parametrize("tol", [1e-3, 1e-8])
@pytest.mark.parametrize("power", [0.5, 1, 2])
def test_tol_bounds_the_summed_error(build, tol, power):
    def fn(x, y):
        return np.cos(y) / (1e-3 + abs(x - 0.3) * 2**14) ** power

    layout = qt.Layout.serial(qt.Axis.interval("x", 16), qt.Axis.interval("y", 3, 0, 3))
    exact = fn(points(layout["x"])[:, None], points(layout["y"]))
    errors = abs(build(fn, layout, tol=tol).to_array() - exact)
    assert errors.max() <= tol * abs(exact).max() and errors.sum() <= tol * abs(exact).sum()
