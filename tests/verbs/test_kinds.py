"""The manual's table of verbs against the kinds of function is true."""

import re
from pathlib import Path

import numpy as np
import pytest

import qttnet as qt

X, TAU = qt.Axis.interval("x", 4), qt.Axis.imaginary_time("tau", 2, 1.0, "fermion")
LAYOUT = qt.Layout.interleaved(X, TAU)
PAGE = (Path(__file__).parents[2] / "docs" / "trees.md").read_text()
ROWS = re.findall(r"^\| (`.*) \| (yes|no) \| (yes|no) \| (yes|no) \|$", PAGE, re.MULTILINE)
TABLE = {verb: answers for names, *answers in ROWS for verb in re.findall("`(.+?)`", names)}
CALLS = {
    "add": lambda f: qt.add(f, f),
    "combine": lambda f: qt.combine([2, -1j], [f, f]),
    "multiply": lambda f: qt.multiply(f, f),
    "/": lambda f: 1 / f,
    "compress": qt.compress,
    "norm": qt.norm,
    "distance": lambda f: qt.distance(f, 2 * f),
    "max_abs": qt.max_abs,
    "argmax": lambda f: qt.argmax(f)["x"],
    "sample": lambda f: len(qt.sample(f, 5)["x"]),
    "map": lambda f: qt.map(np.sqrt, f),
    "np.exp": np.exp,
    "real": lambda f: f.real,
    "imag": lambda f: f.imag,
    "einsum": lambda f: qt.einsum("x s, y s -> x y", f, f),
    "matmul": lambda f: qt.matmul(f, qt.einsum("x s -> s x", f).rename({"s": "tau", "x": "y"})),
    "apply": lambda f: qt.operators.affine(X, [[1]], [3]) @ f,
    "shift": lambda f: qt.shift(f, {"x": 3}),
    "reverse": lambda f: qt.reverse(f, "x"),
    "affine": lambda f: qt.affine(f, [[1, 1], [0, 1]]),
    "substitute": lambda f: qt.substitute(f, {"x": "x - tau"}),
    "cumsum": lambda f: qt.cumsum(f, "x"),
    "derivative": lambda f: qt.derivative(f, "x"),
    "resample": lambda f: qt.resample(f, {"x": qt.Axis.interval("x", 3)}),
    "fourier": lambda f: qt.fourier(f, "x"),
    "to_matsubara": lambda f: qt.to_matsubara(f, {"tau": "nu"}, "linear"),
    "convolve": lambda f: qt.convolve(f, f.slice(tau=0), "x"),
    "fixed_point": lambda f: qt.fixed_point(lambda g: f + g / 4, f, 1e-9).value,
    "solve": lambda f: qt.solve(qt.operators.identity(LAYOUT) * 2, f).value,
    "invert": lambda f: qt.invert(f).value,
}


def values(x, tau):
    return 2 + x * x + 1j * x * tau


@pytest.fixture(scope="module")
def kinds():
    train = qt.from_function(values, LAYOUT, tol=1e-13)
    patched = qt.PatchedQTT.from_function(values, LAYOUT, tol=1e-13, max_bond=2)
    assert len(patched.patches) > 1
    return train, train.relayout(qt.TreeLayout.comb(X, TAU)), patched


@pytest.mark.parametrize("verb", TABLE)
def test_the_table(kinds, verb):
    assert TABLE.keys() == CALLS.keys()
    expected = CALLS[verb](kinds[0])
    for f, answer in zip(kinds[1:], TABLE[verb][1:]):
        if answer == "no":
            with pytest.raises(qt.QTTError, match="merge"):
                CALLS[verb](f)
            continue
        found = CALLS[verb](f)
        assert type(found) is type(f) or not hasattr(expected, "layout")
        assert np.allclose(np.asarray(found), np.asarray(expected), atol=1e-6)
