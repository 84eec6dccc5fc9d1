"""The names for writing one's own equations, and what an editor knows about them."""

import subprocess
import sys
from functools import partial
from pathlib import Path

import cotengra
import numpy as np
import pytest
from references import both_dtypes, decaying_train, error, every_style, largest_error, random_pair

import qttnet as qt
from qttnet.kernels.linalg import plans

X, Y = qt.Axis.interval("x", 4), qt.Axis.interval("y", 4)


@every_style
@both_dtypes
def test_cores_axes_and_sums(rng, style, dtype):
    layout = style(X, Y)
    (f, a), (g, b) = random_pair(rng, layout, dtype), random_pair(rng, qt.Layout.serial(Y))
    cores = f.cores()
    assert error(qt.from_cores(cores, layout), a) < 1e-11
    cores[0] *= 0
    assert error(f, a) < 1e-11
    moved = f.with_axes({"y": qt.Axis.momentum("k", 4)})
    assert moved.layout.names == ("x", "k") and error(moved, a) < 1e-11
    assert error(qt.combine([2, -1j, 3], [f, g, 1.0]), 2 * a - 1j * b + 3) < 1e-11
    assert error(qt.einsum("i j, j -> i", f, g, plus=2.0), a @ b + 2) < 1e-10
    assert error(qt.einsum("i j -> j", f, plus=g.rename({"y": "j"})), a.sum(0) + b) < 1e-10


def test_cores_of_a_tree(rng):
    f, array = random_pair(rng, qt.TreeLayout.comb(X, Y))
    assert error(qt.from_cores(f.cores(), f.layout), array) < 1e-11
    assert error(qt.combine([2, 1], [f, f]).with_axes({"x": X.renamed("z")}), 3 * array) < 1e-11


@pytest.mark.parametrize("guessed", [False, True])
def test_wide_terms_may_cancel(rng, guessed):
    layout = qt.Layout.serial(qt.Axis.interval("x", 14))
    f, g, small = (decaying_train(rng, layout, bond, decay=0.8) for bond in (50, 50, 3))
    small = small * (1e-6 * qt.max_abs(f + g) / qt.max_abs(small))
    terms = [f, g, small, f + g]
    found = qt.combine([1, 1, 1, -1], terms, tol=1e-3, guess=f if guessed else None)
    assert largest_error(found, small.to_array()) < 1e-3 and found.max_bond() <= 3


@pytest.mark.parametrize("kind", ["zero", "poor", "good"])
def test_a_guess_changes_no_promise(rng, kind):
    layout = qt.Layout.interleaved(qt.Axis.interval("x", 7), qt.Axis.interval("y", 7))
    f, g = (decaying_train(rng, layout, 14, decay=0.3) for _ in range(2))
    a, b = f.to_array(), g.to_array()
    for verb, expected in [
        (partial(qt.matmul, f, g), a @ b),
        (partial(qt.multiply, f, g), a * b),
        (partial(qt.add, f, g), a + b),
        (partial(qt.apply, qt.operators.diagonal(f), g), a * b),
        (partial(qt.map, np.square, f), a * a),
        (partial(qt.from_function, lambda x, y: f(x=x, y=y), layout), a),
    ]:
        guess = {"zero": 0 * f, "poor": g, "good": qt.from_array(expected, layout, tol=1e-4)}[kind]
        assert largest_error(verb(tol=1e-5, guess=guess), expected) <= 1e-5
        with pytest.raises(qt.QTTError, match="guess has the axes"):
            verb(guess=f.rename({"y": "z"}))


def test_bad_input(rng):
    f = qt.constant(1.0, X)
    for call, cause in [
        (lambda: qt.combine([1], [f, f]), "1 weights and 2 terms"),
        (lambda: qt.from_cores(f.cores()[1:], X), "shapes"),
        (lambda: qt.from_cores([np.nan * c for c in f.cores()], X), "NaN"),
        (lambda: f.with_axes({"x": qt.Axis.interval("x", 5)}), "same size"),
        (lambda: qt.compress(f, tol=0), "needs a max_bond"),
    ]:
        with pytest.raises(qt.QTTError, match=cause):
            call()


def _bse():
    atom = qt.physics.HubbardAtom(1.0, 1.0)
    box = atom.layout(4)
    qt.physics.solve_bse(atom.irreducible_vertex("density", box), atom.bubble(box), rtol=1e-2)


def _dyson():
    model = qt.physics.TightBinding.square()
    qt.physics.dyson(model.dispersion(model.layout(5)), 1j)


@pytest.mark.parametrize("workflow", [_bse, _dyson])
def test_cotengra_plans_each_contraction_once(workflow, monkeypatch):
    planned, plan = [], cotengra.array_contract_path
    monkeypatch.setattr(
        cotengra, "array_contract_path", lambda *a, **k: planned.append(a) or plan(*a, **k)
    )
    plans.pair_order.cache_clear()
    workflow()
    first = len(planned)
    workflow()
    assert 0 < first == len(planned)


SCRIPT = """
from typing import assert_type
import qttnet as qt

x = qt.Axis.interval("x", 4)
op = qt.operators.identity(x)
f = qt.constant(1.0, x)
p = qt.PatchedQTT.from_qtt(f, 1)
t = qt.from_function(abs, qt.TreeLayout.comb(x))
assert_type(qt.add(f, p), qt.PatchedQTT)
assert_type(qt.apply(op, op), qt.QTTOperator)
"""
CALLS = "qt.add(@, @)|qt.add(1, @)|qt.multiply(@, 2.0, tol=1e-3)|qt.einsum('i -> i', @)|"
CALLS += "qt.compress(@)|qt.apply(op, @)|qt.fourier(@, 'x')|1 - 2 * @ / @"


def test_strict_mypy_infers_the_kind_of_function(tmp_path):
    pytest.importorskip("mypy")
    kinds = {"f": "QTT", "p": "PatchedQTT", "t": "QTTree"}
    lines = [
        f"assert_type({call.replace('@', name)}, qt.{kind})"
        for name, kind in kinds.items()
        for call in CALLS.split("|")
    ]
    (script := tmp_path / "script.py").write_text(SCRIPT + "\n".join(lines))
    root = Path(qt.__file__).parents[1]
    command = [sys.executable, "-m", "mypy", "--strict", "--follow-imports=silent", script]
    command += ["--cache-dir", tmp_path / "cache"]
    run = subprocess.run(command, cwd=root, capture_output=True, text=True)
    assert run.returncode == 0, run.stdout
    assert (root / "qttnet" / "py.typed").exists()
