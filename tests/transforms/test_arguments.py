import itertools
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from references import STYLES, dense, error, every_style, mesh, points, random_pair, shuffled_layout

import qttnet as qt

SIGNS = {"periodic": 1, "antiperiodic": -1, "open": 0}


def indexed(array, matrix, offset, boundaries, shape):
    result = np.zeros(shape, array.dtype)
    for i in itertools.product(*map(range, shape)):
        x = [sum(a * b for a, b in zip(row, i)) + c for row, c in zip(matrix, offset)]
        if all(value == int(value) for value in x):
            turns, inside = zip(*(divmod(int(value), n) for value, n in zip(x, array.shape)))
            result[i] = array[inside] * np.prod(
                [SIGNS[b] ** abs(w) for b, w in zip(boundaries, turns)]
            )
    return result


def random_layout(rng, names):
    axes = [qt.Axis.lattice(name, int(rng.integers(1, 4))) for name in names]
    style = int(rng.integers(4))
    return STYLES[style](*axes) if style < 3 else shuffled_layout(rng, *axes)


@settings(max_examples=150)
@given(st.integers(0, 10**6), st.booleans())
def test_affine_equals_indexing(seed, same_layout):
    rng = np.random.default_rng(seed)
    source = random_layout(rng, "xyz"[: rng.integers(1, 4)])
    target = source if same_layout else random_layout(rng, "yux"[: rng.integers(1, 4)])
    f, array = random_pair(rng, source, complex)
    denominators = rng.choice([1, 1, 1, 2, 3], len(source.axes)).tolist()
    matrix = [[Fraction(int(rng.integers(-2, 3)), d) for _ in target.axes] for d in denominators]
    offset = [Fraction(int(rng.integers(-9, 10)), d) for d in denominators]
    boundaries = rng.choice(list(SIGNS), len(source.axes)).tolist()
    expected = indexed(array, matrix, offset, boundaries, target.shape)
    g = qt.affine(f, matrix, offset, boundaries, layout=target)
    assert g.layout == target
    np.testing.assert_allclose(g.to_array(), expected, atol=1e-11)
    if same_layout and source.size <= 64:
        op = qt.operators.affine(source, matrix, offset, boundaries)
        np.testing.assert_allclose(op.to_matrix() @ array.ravel(), expected.ravel(), atol=1e-12)


def test_negative_offsets():
    array = np.arange(1.0, 17).reshape(4, 4)
    f = qt.from_array(
        array, qt.Layout.interleaved(qt.Axis.lattice("i", 2), qt.Axis.lattice("j", 2))
    )
    g = qt.affine(f, [[1, 1], [-1, 1]], [-2, 2], "open").to_array()
    assert (abs(g) > 1e-9).sum() == 8
    assert [g[1, 1], g[3, 2]] == pytest.approx([array[0, 2], array[3, 1]])


@pytest.mark.parametrize("steps", [4, -4, 4 + 8 * 10**30])
@pytest.mark.parametrize("boundary", SIGNS)
def test_shift_by_a_period(steps, boundary):
    f = qt.from_array([1, 2, 3, 4], qt.Axis.lattice("r", 2))
    assert qt.shift(f, {"r": steps}, boundary).to_array() == pytest.approx(
        SIGNS[boundary] * np.arange(1, 5)
    )


def test_shift_on_62_bits():
    spike = qt.shift(qt.exponential(-800.0, qt.Axis.lattice("r", 62)), {"r": -1})
    assert spike.at(r=[0, 1, 2]) == pytest.approx([0, 1, 0])
    assert spike.sum() == pytest.approx(1)


@every_style
def test_shift_reverse_and_running_sums(rng, style):
    nu = qt.Axis.matsubara("nu", 2, 1.0, "fermion")
    f, array = random_pair(rng, style(qt.Axis.interval("x", 4), qt.Axis.discrete("o", 3), nu))
    assert error(qt.shift(f, {"x": 5, "o": -1}), np.roll(array, (-5, 1), (0, 1))) < 1e-12
    assert error(qt.affine(f, [[1, 0], [0, -1]], [0, 3]), array[..., ::-1]) < 1e-12
    assert error(qt.reverse(f, "x"), np.roll(array[::-1], 1, 0)) < 1e-12
    assert error(qt.reverse(f, "nu"), array[..., ::-1]) < 1e-12
    assert error(qt.cumsum(f, "o"), array.cumsum(1)) < 1e-12
    assert error(qt.cumsum(f, "x", inclusive=False), array.cumsum(0) - array) < 1e-12
    assert (
        error(qt.cumulative_integral(f, "x"), (array.cumsum(0) - (array + array[0]) / 2) / 16)
        < 1e-12
    )


@every_style
def test_step_function(style):
    layout = style(
        qt.Axis.real_time("t", 4, 1.0), qt.Axis.lattice("r", 2), qt.Axis.real_time("s", 4, 1.0)
    )
    t, _, s = mesh(layout)
    assert error(qt.heaviside(layout, "s", "t", at_zero=0.5), np.heaviside(s - t, 0.5)) < 1e-13


def test_crossing_symmetry_and_channels():
    atom = qt.physics.HubbardAtom(3.0, 1.0)
    density, magnetic = (atom.full_vertex(c, atom.layout(4)) for c in ("density", "magnetic"))
    crossed = (
        qt.substitute(density + 3 * magnetic, {"nup": "nu + w", "w": "nup - nu"}).to_array() / -2
    )
    n, n2, m = np.meshgrid(*[np.arange(-8, 8)] * 3, indexing="ij")
    inside = (abs(n + m + 0.5) < 8) & (abs(n2 - n + 0.5) < 8)
    np.testing.assert_allclose(crossed, density.to_array() * inside, atol=1e-9)
    in_ph = {"ph": (n, n2, m), "pp": (n, n2, m - n - n2 - 1), "ph_bar": (n, n + m, n2 - n)}
    arrays = {
        channel: atom.exact_full_vertex("density", *where) for channel, where in in_ph.items()
    }
    for source, target in itertools.product(arrays, repeat=2):
        moved = qt.physics.change_channel(
            qt.from_array(arrays[source], density.layout), source, target
        )
        assert error(dense(moved)[6:10, 6:10, 6:10], arrays[target][6:10, 6:10, 6:10]) < 1e-10


def test_substitute_on_huge_grids():
    nu, w = qt.Axis.matsubara("nu", 60, 2.0, "fermion"), qt.Axis.matsubara("w", 60, 2.0, "boson")
    g = qt.substitute(
        qt.physics.poles(nu, [1.0]),
        {"nu": "nu - w + 2 * pi / beta"},
        layout=qt.Layout.interleaved(nu, w),
        tol=1e-10,
    )
    assert g.at(nu=2**59 + 10**15, w=2**59 + 10**15) == pytest.approx(1 / (1.5j * np.pi - 1))
    k = qt.Axis.momentum("k", 50)
    assert qt.substitute(qt.exponential(1j, k), {"k": "pi - 3*k"}, "periodic")(
        k=0.5
    ) == pytest.approx(-np.exp(-1.5j))


def test_relative_and_average_times():
    layout = qt.Layout.fused(qt.Axis.real_time("t", 5, 3.0), qt.Axis.real_time("tp", 5, 3.0))
    t, tp = mesh(layout)
    g = qt.physics.to_relative_time(qt.from_array(np.cos(t - tp) + t, layout))
    average, relative = mesh(g.layout)
    last = points(layout["t"])[-1]
    inside = (average - abs(relative) / 2 > -1e-9) & (average + abs(relative) / 2 < last + 1e-9)
    assert error(g, (np.cos(relative) + average + relative / 2) * inside) < 1e-11


@pytest.mark.parametrize(
    ("expressions", "cause"),
    [
        ({"w": "nu"}, "not a bosonic"),
        ({"nu": "nu + nup"}, "not a fermionic"),
        ({"w": "nu * nup"}, "not linear"),
        ({"w": "w ** 2"}, "not linear"),
        ({"w": "w / 0"}, "not linear"),
        ({"w": "print(1)"}, "not linear"),
        ({"w": "q"}, "uses 'q'"),
        ({"w": "w +"}, "not a formula"),
        ({"q": "w"}, "unknown axis"),
        ({"w": 3}, "string"),
    ],
)
def test_bad_substitutions(expressions, cause):
    with pytest.raises(qt.QTTError, match=cause):
        qt.substitute(qt.constant(1, qt.physics.HubbardAtom(1, 1).layout(3)), expressions)


def test_bad_maps():
    x, y = qt.Axis.interval("x", 20), qt.Axis.interval("y", 20)
    f = qt.constant(1, qt.Layout.serial(x, y))
    for call, cause in [
        (lambda: qt.affine(f, [[1, 0]]), "shape"),
        (lambda: qt.affine(f, [[1, 0], [0, np.nan]]), "nan"),
        (lambda: qt.affine(f, [[1, 0], [0, 1 / 3]]), "Fraction"),
        (lambda: qt.affine(f, np.eye(2), [1]), "offset"),
        (lambda: qt.shift(f, {"x": 0.5}), "integer"),
        (lambda: qt.shift(f, {"x": 1}, "wrap"), "boundary="),
        (lambda: qt.substitute(f, {"x": "x + 0.1"}), "never lands"),
        (lambda: qt.operators.affine(f.layout, [[1, 1], [0, 1]]), "interleaved"),
    ]:
        with pytest.raises(qt.QTTError, match=cause):
            call()
