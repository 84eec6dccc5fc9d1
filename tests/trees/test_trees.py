import pickle

import networkx as nx
import numpy as np
import pytest
import quimb.tensor as qtn
from hypothesis import given, settings
from hypothesis import strategies as st
from references import error, every_style, largest_error, mesh, noise, shuffled_layout

import qttnet as qt

X, Y, BAND = qt.Axis.lattice("x", 3), qt.Axis.interval("y", 3), qt.Axis.discrete("band", 3)
CUBE = [qt.Axis.interval(name, 5) for name in "xyz"]


def random_tree(rng, *axes):
    sites = [*shuffled_layout(rng, *axes).sites, (), ()]
    graph = nx.Graph()
    for n, k in enumerate(rng.permutation(len(sites))):
        graph.add_node(n, bits=sites[k])
        graph.add_edges_from([(n, int(rng.integers(n)))] if n else [])
    return qt.TreeLayout(graph, axes)


def smooth(x, y, z):
    return 1 / (0.05 + (x - 0.3) ** 2 + x * y + (z - y) ** 2)


@given(st.integers(0, 10**6), st.sampled_from([float, complex]))
def test_every_verb_equals_numpy(seed, dtype):
    rng = np.random.default_rng(seed)
    tree, other, chain = (
        random_tree(rng, X, BAND, Y),
        random_tree(rng, X, BAND, Y),
        shuffled_layout(rng, X, BAND, Y),
    )
    a, b = noise(rng, tree.shape, dtype), noise(rng, tree.shape)
    f, g, (i, j) = qt.from_array(a, tree), qt.from_array(b, tree), rng.integers(8, size=(2, 9))
    for result, expected in [
        (f, a),
        (f.at(x=i, y=j, band=2), a[i, 2, j]),
        (f.slice(x=5), a[5]),
        (f.slice(band=1).sum("y"), a[:, 1].sum(1)),
        (f.integrate(), a.sum() / 8),
        (f - 2 * g + 1, a - 2 * b + 1),
        (f * g, a * b),
        (qt.multiply(f, g, method="sketch"), a * b),
        (qt.compress(f + f), 2 * a),
        (qt.distance(f, g), np.linalg.norm(a - b)),
        (f.to_chain(chain), a),
        (qt.from_array(a, chain).relayout(tree), a),
        (f.relayout(other), a),
        (qt.from_function(lambda x, band, y: a[x, band, Y.index(y)], tree, tol=1e-12), a),
        (qt.fourier(f, {"x": "k"}, -1), np.fft.fft(a, axis=0)),
        (qt.shift(f, {"y": 3, "band": 1}), np.roll(a, (-1, -3), (1, 2))),
    ]:
        assert error(result, expected) < 1e-10
    assert qt.norm(f - f) == 0 == qt.norm(qt.from_array(0 * a, tree))


@settings(max_examples=4)
@given(st.integers(0, 10**6), st.sampled_from([1e-2, 1e-5]))
def test_truncation(seed, tol):
    tree = [qt.TreeLayout.comb, qt.TreeLayout.binary][seed % 2](*CUBE)
    array = smooth(*mesh(tree)) * np.cos(seed % 7 * mesh(tree)[0])
    f = qt.from_array(array, tree)
    for result in (
        qt.compress(f, tol=tol),
        qt.from_array(array, tree, tol=tol),
        qt.QTTree.from_chain(f.to_chain(), tree, tol=tol),
    ):
        assert largest_error(result, array) < tol and result.compression_rate > f.compression_rate
    assert error(qt.multiply(f, f, cutoff=tol**2), array**2) < tol * len(tree.sites) ** 0.5
    with pytest.warns(qt.AccuracyWarning):
        assert qt.compress(f, cutoff=1e-12, max_bond=3).max_bond() == 3


@every_style
def test_a_path_gives_the_bonds_of_the_chain(style):
    chain = style(*CUBE)
    array = smooth(*mesh(chain))
    f, t = (
        qt.from_array(array, layout, cutoff=1e-12) for layout in (chain, qt.TreeLayout.path(chain))
    )
    assert t.bond_sizes() == f.bond_sizes()
    assert qt.compress(t, cutoff=1e-6).bond_sizes() == qt.compress(f, cutoff=1e-6).bond_sizes()


def test_comb_on_2_to_the_60_points(rng):
    axes = [qt.Axis.interval(name, 20) for name in "xyz"]
    f = qt.from_function(smooth, qt.TreeLayout.comb(*axes), tol=1e-6)
    i = rng.integers(2**20, size=(3, 2000))
    assert abs(f.at(x=i[0], y=i[1], z=i[2]) - smooth(*i / 2**20)).max() < 20e-6
    back = qt.fourier(qt.fourier(f, {"y": "q"}), {"q": axes[1]}, -1, "mean")
    assert back.layout == f.layout and qt.distance(back, f) < 1e-10 * qt.norm(f)


def test_quimb_files_and_one_node(rng, tmp_path):
    f = qt.from_array(array := noise(rng, (8, 8), complex), qt.TreeLayout.binary(X, Y))
    qt.save(tmp_path / "t.h5", f)
    assert (
        isinstance(f, qtn.TensorNetwork)
        and isinstance(f["x=2"], qtn.Tensor)
        and f.norm() == pytest.approx(np.linalg.norm(array))
    )
    for copy in (
        f.copy(),
        pickle.loads(pickle.dumps(f)),
        qt.load(tmp_path / "t.h5"),
        f.canonize_around("y=1"),
        f.equalize_norms(1.0),
    ):
        assert copy.layout == f.layout and error(copy, array) < 1e-12
    assert not isinstance(f.isel({"k0": 0}), qt.QTTree)
    single = qt.from_function(lambda band: band + 1, qt.TreeLayout.comb(BAND))
    assert error(single * single + qt.constant(1, single.layout), [2, 5, 10]) < 1e-13


def test_proposal_keeps_independent_axes_apart():
    chain = qt.Layout.interleaved(*CUBE)
    array = np.prod([np.cos(30 * x**2 + n) for n, x in enumerate(mesh(chain))], axis=0)
    f = qt.from_array(array, chain)
    proposed = f.relayout(qt.TreeLayout.from_mutual_information(f))
    assert error(proposed, array) < 1e-10 and proposed.compression_rate > 10 * f.compression_rate


def test_bad_input():
    bits, comb = ["x=1", "x=2", "x=3"], qt.constant(1, qt.TreeLayout.comb(X, Y))
    assert (
        qt.TreeLayout(nx.path_graph(bits[::-1]), X)
        == qt.TreeLayout.comb(X)
        == qt.TreeLayout(qt.TreeLayout.comb(X).graph, X)
    )
    for call, cause in [
        (lambda: qt.TreeLayout(nx.cycle_graph(bits), X), "cycle"),
        (lambda: qt.TreeLayout(nx.empty_graph(bits), X), "3 pieces"),
        (lambda: qt.TreeLayout(nx.path_graph(bits[:2]), X), "x=3 is missing"),
        (lambda: qt.TreeLayout(nx.path_graph([*bits, ("x", 1)]), X), "x=1 is doubled"),
        (lambda: comb + qt.constant(1, qt.TreeLayout.binary(Y.renamed("x"))), "same grid"),
    ]:
        with pytest.raises(qt.QTTError, match=cause):
            call()
