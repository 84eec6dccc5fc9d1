import numpy as np
import pytest
from references import error, every_style, noise

import qttnet as qt

torch = pytest.importorskip("torch")

X, Y = qt.Axis.lattice("x", 4), qt.Axis.lattice("y", 4)


@pytest.fixture
def no_numpy(monkeypatch):
    """Any conversion of a tensor to NumPy fails."""

    def refuse(*_, **__):
        raise AssertionError("a torch tensor went through NumPy")

    monkeypatch.setattr(torch.Tensor, "numpy", refuse)
    monkeypatch.setattr(torch.Tensor, "__array__", refuse)


def values(f):
    tensor = f.to_array() if hasattr(f, "to_array") else f
    assert isinstance(tensor, torch.Tensor)
    return np.array(tensor.tolist()), tensor.dtype


@every_style
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128, torch.float32], ids=str)
def test_verbs_keep_tensors_and_their_dtype(rng, no_numpy, style, dtype):
    a, b = noise(rng, (16, 16), complex if dtype.is_complex else float), noise(rng, (16, 16))
    layout, single = style(X, Y), dtype == torch.float32
    f, g = (qt.from_array(torch.tensor(x).to(dtype), layout) for x in (a, b))
    shift, rtol = (
        qt.operators.affine(layout, np.eye(2, dtype=int), [1, 0]),
        1e-4 if single else 1e-10,
    )
    op = shift + 3 * qt.operators.identity(layout)
    cases = [
        (qt.compress(f, cutoff=1e-22), a),
        (qt.compress(f, tol=1e-10 if not single else 1e-5), a),
        (2 * f - g + 1, 2 * a - b + 1),
        (f * g, a * b),
        (f.sum("x"), a.sum(0)),
        (f.at(x=[1, 2], y=3), a[1:3, 3]),
        *(
            (qt.einsum("i k, k j -> i j", f, g, method=method), a @ b)
            for method in ("exact", "sketch", "fit")
        ),
        (qt.apply(shift, f), np.roll(a, -1, 0)),
        *((qt.apply(op, qt.solve(op, f, method, rtol).value), a) for method in ("sweep", "gmres")),
    ]
    for result, expected in cases:
        found, kind = values(result)
        assert kind == dtype and error(found, expected) < (3e-4 if single else 1e-9)
    found, kind = values(qt.fourier(f, {"x": "k"}, -1))
    assert kind == dtype.to_complex() and error(found, np.fft.fft(a, axis=0)) < (
        1e-4 if single else 1e-10
    )


def test_large_arrays_and_trees(no_numpy):
    axes = [qt.Axis.interval(name, 9) for name in "xy"]
    x = torch.arange(512, dtype=torch.float64) / 512
    array = 1 / (0.1 + x + x[:, None] ** 2)
    for layout in (qt.Layout.interleaved(*axes), qt.TreeLayout.comb(*axes)):
        f = qt.from_array(array, layout, cutoff=1e-18)
        assert error(values(f * f + f)[0], values(array**2 + array)[0]) < 1e-8


def test_bse_equals_numpy():
    atom = qt.physics.HubbardAtom(3.0, 1.0)
    layout = atom.layout(6)
    inputs = [
        atom.irreducible_vertex("density", layout, max_bond=50),
        atom.bubble(layout),
        atom.full_vertex("density", layout, max_bond=50),
    ]
    expected = qt.physics.bse_rhs(*inputs, max_bond=50)
    result = qt.physics.bse_rhs(*(f.to_backend("torch") for f in inputs), max_bond=50)
    assert error(values(result)[0], expected.to_array()) < 1e-8


@pytest.mark.parametrize(
    "layout", [qt.Layout.interleaved(X, Y), qt.TreeLayout.comb(X, Y)], ids=["chain", "tree"]
)
def test_gradient_matches_finite_differences(rng, layout):
    def loss(array):
        f = qt.from_array(array, layout)
        g = qt.matmul(f, f) if isinstance(f, qt.QTT) else f
        return (f * g + 2 * f).sum() + f.at(x=3, y=5) * f.slice(x=2).sum()

    array, direction = (
        torch.tensor(noise(rng, (16, 16)), requires_grad=True),
        torch.tensor(noise(rng, (16, 16))),
    )
    loss(array).backward()
    above, below = (loss(array.detach() + step * direction) for step in (1e-5, -1e-5))
    assert float((array.grad * direction).sum()) == pytest.approx(
        float(above - below) / 2e-5, rel=1e-6
    )


def test_mixed_backends_and_numpy_only_features():
    f = qt.constant(1.0, X)
    for call in (
        lambda g: f + g,
        lambda g: f * g,
        lambda g: qt.map(np.exp, g),
        lambda g: qt.PatchedQTT.from_qtt(g),
    ):
        with pytest.raises(qt.QTTError, match="to_backend"):
            call(f.to_backend("torch"))
