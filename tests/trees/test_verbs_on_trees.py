"""Every verb on combs, binary trees and random trees, against NumPy."""

import networkx as nx
import numpy as np
import pytest

import qttnet as qt

A = qt.Axis
X, Y, Z = (A.lattice(name, 3) for name in "xyz")


def random_tree(*axes, seed=0):
    digits = [f"{a.name}={n + 1}" for a in axes for n in range(len(a.radices))]
    graph = nx.random_labeled_tree(len(digits) + 2, seed=seed + len(digits) + ord(axes[0].name[0]))
    nx.set_node_attributes(graph, {n: [d] for n, d in enumerate(digits)}, "bits")
    return qt.TreeLayout(graph, axes)


@pytest.fixture(
    params=[(qt.TreeLayout.comb, 1j), (qt.TreeLayout.binary, 0), (random_tree, 1j)],
    ids=["comb", "binary", "random"],
)
def build(request):
    shape, imaginary = request.param
    rng = np.random.default_rng(1)

    def tree_and_array(*axes):
        sizes = [axis.size for axis in axes]
        array = rng.uniform(1, 2, sizes) + imaginary * rng.normal(size=sizes)
        return qt.from_array(array, shape(*axes)), array

    return tree_and_array


def check(f, expected, bound=1e-9):
    assert isinstance(f, qt.QTTree)
    assert abs(f.to_array() - expected).max() <= bound * max(abs(expected).max(), 1)


@pytest.mark.parametrize("accuracy", [{}, {"tol": 1e-11}, {"cutoff": 1e-24}], ids=str)
def test_einsum(build, accuracy):
    (f, a), (g, b), (h, c) = build(X, Y, Z), build(X, Y, Z), build(Y, Z)
    for equation, count in [("xsz,syz->xyz", 2), ("xyz,xyz->zx", 2), ("xsz,syz,sz->xyz", 3)]:
        spaced = " ".join(equation).replace("- >", "->")
        found = qt.einsum(spaced, *(f, g, h)[:count], **accuracy)
        check(found, np.einsum(equation, *(a, b, c)[:count]))
    found = qt.einsum("x s z, s y z -> x y z", f, g, plus=f, guess=g, **accuracy)
    check(found, a + np.einsum("xsz,syz->xyz", a, b))


def test_traces_numbers_and_matrices(build):
    (f, a), (g, b) = build(X, Y), build(Y, Z)
    check(qt.einsum("i i -> i", f), a.diagonal())
    check(qt.einsum("i j -> j i", f), a.T)
    check(qt.einsum("i j, i j, k l -> l", f, f, g), (a * a).sum() * b.sum(0))
    assert qt.einsum("i j, j i ->", f, g) == pytest.approx(np.trace(a @ b), rel=1e-10)
    check(qt.matmul(f, g), a @ b)


def test_pointwise(build):
    (f, a), (g, b), (h, c) = build(X, Y), build(X, Y), build(Y, Z)
    check(qt.map(lambda u, v: u * np.exp(v), f, g), a * np.exp(b), 1e-7)
    check(np.sqrt(f), a**0.5, 1e-7)
    check(f / g, a / b)
    check(f.real, a.real)
    check(f.imag, a.imag)
    check(f * h, a[:, :, None] * c)
    check(f + qt.coordinate(Z), a[:, :, None] + np.arange(8))
    check(f - g.relayout(random_tree(X, Y, seed=5)), a - b)
    assert tuple(qt.argmax(f).values()) == np.unravel_index(abs(a).argmax(), a.shape)


def test_changes_of_argument(build):
    (f, a), (g, b) = build(X, Y), build(X, Y)
    i, j = np.indices(a.shape)
    check(qt.affine(f, [[1, 1], [1, -2]], [1, 0]), a[(i + j + 1) % 8, (i - 2 * j) % 8])
    check(qt.substitute(f, {"x": "x - y"}), a[i - j, j] * (i >= j))
    check(qt.shift(f, {"x": 1, "y": -3}), np.roll(a, (-1, 3), (0, 1)))
    check(qt.cumsum(f, "y"), a.cumsum(1))
    check(qt.fourier(f, ["x", "y"], -1), np.fft.fft2(a))
    check(qt.convolve(f, g), np.fft.ifft2(np.fft.fft2(a) * np.fft.fft2(b)))
    check(qt.operators.fourier(X, -1) @ f, np.fft.fft(a, axis=0))
    coarse = A.interval("x", 2, 0, 8)
    check(qt.resample(f, {"x": coarse}), a[::2])


@pytest.mark.filterwarnings("ignore:the Matsubara box")
def test_matsubara_transforms(build):
    f, a = build(A.imaginary_time("t", 4, 2.0, "fermion"), X)
    chain = qt.from_array(a, qt.Layout.serial(*f.layout.axes))
    check(qt.to_imaginary_time(qt.to_matsubara(f, {"t": "t"}), {"t": "t"}), a)
    g, h = (qt.to_matsubara(x, {"t": "n"}, "linear") for x in (f, chain))
    check(g, h.to_array())
    check(
        qt.to_imaginary_time(g, {"n": "t"}, 1.0),
        qt.to_imaginary_time(h, {"n": "t"}, 1.0).to_array(),
    )


def test_solvers(build):
    f, a = build(X, Y)
    layout = qt.Layout.interleaved(X, Y)
    matrix = np.random.default_rng(2).normal(size=(64, 64)) + 12 * np.eye(64)
    op = qt.operators.from_matrix(matrix, layout)
    check(op @ f, (matrix @ a.ravel()).reshape(8, 8))
    check(qt.solve(op, f).value, np.linalg.solve(matrix, a.ravel()).reshape(8, 8))
    check(
        qt.fixed_point(lambda g: f + 0.3 * qt.shift(g, {"x": 4}), f, 1e-10).value,
        (a + 0.3 * np.roll(a, 4, 0)) / 0.91,
    )


@pytest.mark.filterwarnings("ignore:the Matsubara box")
def test_physics_takes_trees():
    kx, ky = A.momentum("kx", 2), A.momentum("ky", 2)
    nu = A.matsubara("nu", 5, 2.0, "fermion")
    eps = qt.physics.TightBinding.square().dispersion(qt.Layout.serial(kx, ky))
    chain = qt.physics.dyson(eps, nu, mu=0.3).value
    tree = qt.physics.dyson(eps.relayout(qt.TreeLayout.comb(kx, ky)), nu, mu=0.3).value
    check(tree, 1 / (1j * nu.coordinate(np.arange(32)) + 0.3 - eps.to_array()[..., None]), 1e-7)
    check(qt.physics.bubble(tree), qt.physics.bubble(chain).to_array(), 1e-7)
    atom = qt.physics.HubbardAtom(U=2.0, beta=1.0)
    box = atom.layout(bits=3)
    operands = (
        atom.irreducible_vertex("density", box),
        atom.bubble(box),
        atom.full_vertex("density", box),
    )
    trees = [f.relayout(qt.TreeLayout.binary(f.layout)) for f in operands]
    check(qt.physics.bse_rhs(*trees, tol=1e-9), qt.physics.bse_rhs(*operands).to_array(), 1e-8)


def test_forty_bits():
    x, y = A.interval("x", 40), A.interval("y", 40)
    comb = qt.TreeLayout.comb(x, y)
    f = qt.constant(1.0, comb) + qt.delta(x, 5) * qt.delta(y, 2**39) * 3
    moved = qt.shift(f, {"x": -2})
    assert moved.at(x=[5, 7], y=2**39) == pytest.approx([1, 4], abs=1e-9)
    assert qt.max_abs(moved) == pytest.approx(4)
    wave = qt.constant(1.0, comb) * qt.exponential(1.0, x) * qt.exponential(-1.0, y)
    assert qt.einsum("x s, s y -> x y", wave, wave)(x=0.5, y=0.25) == pytest.approx(
        2**40 * np.exp(0.25)
    )


def test_fourier_on_a_binary_tree():
    f = qt.from_array(
        np.random.default_rng(0).normal(size=2048), qt.TreeLayout.binary(A.lattice("r", 11))
    )
    check(qt.fourier(f, "r", -1), np.fft.fft(f.to_array()))


def test_a_node_that_cannot_fit_is_refused(monkeypatch):
    f = qt.constant(1.0, qt.TreeLayout.binary(X))
    monkeypatch.setattr("qttnet.support.memory._ALWAYS_FITS", 0)
    monkeypatch.setattr("qttnet.support.memory.available_bytes", lambda: 0)
    with pytest.raises(qt.QTTError, match="needs about"):
        qt.einsum("r, r ->", f, f)
