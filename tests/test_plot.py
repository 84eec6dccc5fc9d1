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
