import numpy as np
import pytest
from matplotlib.figure import Figure

import qttnet as qt

X, Y = qt.Axis.interval("x", 30, -1.0, 1.0), qt.Axis.interval("y", 30)


@pytest.fixture
def ax():
    return Figure().subplots()


@pytest.fixture(scope="module")
def wave():
    return qt.from_function(lambda x, y: np.sin(x + 2 * y), qt.Layout.interleaved(X, Y))


def test_a_cut_shows_values_at_their_coordinates(ax, wave):
    assert qt.plot.cut(wave.slice(y=0), ax=ax, window={"x": (0.1, 0.2)}) is ax
    x, values = ax.lines[0].get_data()
    np.testing.assert_allclose([x[0], x[-1]], [0.1, 0.2], atol=1e-8)
    np.testing.assert_allclose(values, np.sin(x), atol=1e-7)


def test_an_image_has_its_first_axis_across(ax, wave):
    qt.plot.image(wave, ax=ax, samples=3)
    expected = np.sin(np.array([-1, 0, 1]) + 2 * np.array([[0], [0.5], [1]]))
    np.testing.assert_allclose(ax.collections[0].get_array(), expected, atol=1e-7)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("x", "y")


def test_singular_values_and_bonds_are_those_of_the_array(ax, rng):
    array = rng.standard_normal(64)
    f = qt.from_array(array, qt.Axis.lattice("r", 6))
    expected = np.linalg.svd(array.reshape(4, 16))[1]
    qt.plot.singular_values(f, 2, ax=ax)
    np.testing.assert_allclose(ax.lines[0].get_ydata(), expected / expected[0])
    limit, bonds = qt.plot.bonds(f, ax=Figure().subplots()).lines
    assert list(limit.get_ydata()) == list(bonds.get_ydata()) == [2, 4, 8, 4, 2]


def test_a_patch_map_has_a_tile_for_each_patch(ax, wave):
    qt.plot.patches(qt.PatchedQTT.from_qtt(wave, levels=1), ax=ax)
    assert len(ax.collections[0].get_paths()) == 4


def test_the_wrong_number_of_axes_says_how_to_slice(wave):
    with pytest.raises(qt.QTTError, match=r"f\.slice\(y=0\)"):
        qt.plot.cut(wave)


def test_notebook_views_name_the_axes(wave):
    tree = qt.constant(1.0, qt.TreeLayout.comb(X, Y))
    for shown in (X, wave.layout, wave, tree, tree.layout, qt.PatchedQTT.from_qtt(wave)):
        assert "interval" in shown._repr_html_() and len(repr(shown)) < 100


def test_a_cut_finds_the_peak_of_a_green_function(ax):
    nu = qt.Axis.matsubara("nu", 20, 3.0, "fermion")
    qt.plot.cut(qt.physics.poles(nu, 0.0), ax=ax)
    x, imag = ax.lines[1].get_data()
    assert abs(imag).max() == pytest.approx(3 / np.pi) and 10 < x.max() < 200


def test_a_cut_draws_two_far_spikes_and_a_dip(ax):
    r = qt.Axis.lattice("r", 50)
    f = 1 + qt.delta(r, 10**14) + 2 * qt.delta(r, 7 * 10**14) - qt.delta(r, 4 * 10**14)
    y = qt.plot.cut(f, ax=ax, color="red").lines[0].get_ydata()
    assert set(y.round(6)) == {0, 1, 2, 3}


def test_an_image_centres_a_function_of_distance(ax):
    model = qt.physics.TightBinding.square()
    green = qt.physics.dyson(model.dispersion(model.layout(16)), 0.8j, rtol=1e-5).value
    in_space = qt.fourier(green, {"kx": "x", "ky": "y"}, norm="mean", cutoff=1e-12)
    values = qt.plot.image(in_space, ax=ax).collections[0].get_array()
    assert values.max() == pytest.approx(abs(in_space.at(x=0, y=0)))
    assert (values > 0.02 * values.max()).mean() > 0.1 and ax.get_xlim()[0] < 0 < ax.get_xlim()[1]


def test_a_vertex_keeps_its_antidiagonal(ax):
    atom = qt.physics.HubbardAtom(3.0, 1.0)
    box = atom.layout(12).without("w")

    def static(nu, nup):
        return atom.exact_full_vertex("density", *(box["nu"].index([nu, nup]) - 2**11), 0)

    f = qt.from_function(static, box, tol=1e-4, pivots=[(9, 9), (9, 4086), (2048, 2048)])
    for window in None, dict.fromkeys(["nu", "nup"], (-3001 * np.pi, 3001 * np.pi)):
        values = np.fliplr(qt.plot.image(f, ax=ax, window=window).collections[-1].get_array())
        assert (abs(values.diagonal()[:-1] - values.diagonal(1))[:25] > 0.3).all()
        assert window or len(values) <= 128


def test_zones_are_square_and_marked_in_units_of_pi(ax):
    model = qt.physics.TightBinding.square()
    mesh = qt.plot.image(
        model.dispersion(model.layout(size=24)), ax=ax, cmap="gray", vmin=-1
    ).collections[0]
    assert ax.get_aspect() == 1 and (mesh.cmap.name, mesh.norm.vmin) == ("gray", -1)
    assert {"0", "π/2", "π", "3π/2"} <= {x.get_text() for x in ax.get_yticklabels()}


def test_logarithmic_scales_and_operator_views(ax):
    f = qt.physics.poles(qt.Axis.matsubara("nu", 30, 1.0, "fermion"), 0.0)
    x = qt.plot.cut(f, ax=ax, log=True, xscale="log").lines[0].get_xdata()
    assert ax.get_yscale() == "log" and ((x > 1e3) & (x < 1e4)).sum() > 20
    for shown in (f, qt.operators.diagonal(f)):
        assert "memory" in shown._repr_html_() and "error estimate" in shown._repr_html_()


@pytest.mark.parametrize("tree", [False, True])
def test_an_operator_is_drawn_as_its_matrix(tree):
    x, y = qt.Axis.lattice("x", 2), qt.Axis.lattice("y", size=3)
    layout = (qt.TreeLayout.comb if tree else qt.Layout.interleaved)(x, y)
    weights = qt.from_array(np.arange(12.0).reshape(4, 3), layout)
    ax = qt.plot.image(qt.operators.diagonal(weights) @ qt.operators.affine(x, [[1]], [1]))
    matrix = np.diag(np.arange(12.0)) @ np.roll(np.eye(12), 3, 1)
    assert np.allclose(ax.collections[0].get_array(), matrix)
    assert ax.yaxis_inverted() and (ax.get_xlabel(), ax.get_ylabel()) == ("column", "row")


def test_a_huge_operator_shows_its_diagonal():
    op = qt.operators.identity(qt.Axis.lattice("r", 40))
    assert np.allclose(qt.plot.image(op, samples=20).collections[0].get_array(), np.eye(20))
