import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from references import (
    STYLES,
    both_dtypes,
    decaying_train,
    error,
    every_style,
    largest_error,
    noise,
    random_pair,
    shuffled_layout,
)

import qttnet as qt

METHODS = ["auto", "exact", "fit", "sketch"]
every_method = pytest.mark.parametrize("method", METHODS)
AXES = {name: qt.Axis.lattice(name, bits) for name, bits in zip("ijkl", (3, 3, 2, 1))}
AXES |= {"o": qt.Axis.discrete("o", 3), "u": qt.Axis.discrete("u", 1)}
EQUATIONS = [
    "ik,kj->ij",
    "ikl,kjl->ijl",
    "ij,ij->ji",
    "i,k->ik",
    "ij,ji->",
    "ij,j->i",
    "io,ko->oki",
    "ijk->ki",
    "ii->i",
    "iji->j",
    "ik,k,kj->ij",
    "ij,k->i",
    "l,l->l",
    "iu,uk->iku",
    "ij,jk,ko,oi->",
    "ik,j->",
]


@given(st.integers(0, 10**6), st.sampled_from(METHODS), st.sampled_from([{}, {"tol": 1e-11}]))
def test_any_equation_in_any_layout(seed, method, options):
    rng = np.random.default_rng(seed)
    for equation in rng.choice(EQUATIONS, 5).tolist():
        trains, arrays = [], []
        for term in equation.split("->")[0].split(","):
            axes = [AXES[label].renamed(f"a{n}") for n, label in enumerate(term)]
            style = int(rng.integers(5))
            layout = STYLES[style](*axes) if style < 3 else shuffled_layout(rng, *axes)
            f, array = random_pair(rng, layout, [float, complex][rng.integers(2)])
            trains, arrays = [*trains, f], [*arrays, array]
        result = qt.einsum(equation, *trains, method=method, **options)
        assert error(result, np.einsum(equation, *arrays)) < 1e-10, equation


def cube(style, bits):
    return style(*(qt.Axis.lattice(name, bits) for name in ("nu", "nup", "w")))


@every_style
@every_method
def test_batched_product_keeps_the_layout(rng, style, method):
    (f, a), (g, b) = (random_pair(rng, cube(style, 2)) for _ in range(2))
    result = qt.matmul(f, g, method=method)
    assert result.layout == f.layout
    assert error(result, np.einsum("isw,sjw->ijw", a, b)) < 1e-12


@both_dtypes
@pytest.mark.parametrize("method", ["fit", "sketch"])
@pytest.mark.parametrize("decay", [0.5, 1.0])
def test_rank_grows_until_the_accuracy_is_met(rng, dtype, method, decay):
    f, g = (decaying_train(rng, cube(qt.Layout.interleaved, 5), 10, dtype, decay) for _ in range(2))
    expected = np.einsum("isw,sjw->ijw", f.to_array(), g.to_array())
    result = qt.matmul(f, g, cutoff=1e-14, method=method)
    assert result.max_bond() > 30
    assert error(result, expected) ** 2 < 14 * 1e-14
    assert largest_error(qt.matmul(f, g, tol=1e-7, method=method), expected) < 1e-7


@pytest.mark.parametrize(("method", "slack"), [("fit", 1.05), ("sketch", 1.25)])
def test_capped_error_is_near_the_best(rng, method, slack):
    f, g = (decaying_train(rng, cube(qt.Layout.interleaved, 5), 20, decay=0.6) for _ in range(2))
    expected = f.to_array() * g.to_array()
    best = error(qt.from_array(expected, f.layout, max_bond=20), expected)
    assert error(qt.multiply(f, g, max_bond=20, method=method), expected) < slack * best
    with pytest.warns(qt.AccuracyWarning):
        qt.multiply(f, g, max_bond=20, cutoff=1e-20, method=method)


@pytest.mark.parametrize(
    "options", [{"method": "sketch"}, {"method": "fit"}, {"method": "sketch", "tol": 1e-3}]
)
def test_recomputed_environments_change_nothing(rng, monkeypatch, options):
    f, g = (decaying_train(rng, cube(qt.Layout.interleaved, 5), 12, decay=0.3) for _ in range(2))
    stored = qt.matmul(f, g, max_bond=25, **options).to_array()
    monkeypatch.setattr("qttnet.kernels.products.sketch._STORED_BYTES", 0)
    assert error(qt.matmul(f, g, max_bond=25, **options), stored) < 1e-12


@every_method
@pytest.mark.parametrize("options", [{}, {"tol": 1e-8}])
def test_zero_operand(rng, method, options):
    f = decaying_train(rng, cube(qt.Layout.interleaved, 4), 8)
    assert (
        not qt.matmul(
            f, qt.from_array(np.zeros(f.layout.shape), f.layout), method=method, **options
        )
        .to_array()
        .any()
    )


def test_a_product_too_large_is_refused(rng):
    f = decaying_train(rng, qt.Layout.serial(qt.Axis.lattice("r", 50)), 400, decay=1.0)
    with pytest.raises(qt.QTTError, match="needs about .* TB"):
        qt.multiply(f, f, method="exact")


@pytest.mark.parametrize(
    ("equation", "cause"),
    [
        ("i j, j k", "one '->'"),
        ("i j -> i", "1 operands, but 2"),
        ("i, j k -> i", "operand 1"),
        ("i j, j k -> i z", "'z' is on no operand"),
        ("i j, j k -> i i", "twice"),
        ("i j, j i -> i", "same grid"),
        ("i 2, i 2 -> i", "one name per axis"),
    ],
)
def test_malformed_equation(equation, cause):
    f = qt.constant(1, qt.Layout.fused(AXES["i"], AXES["k"]))
    g = (
        f
        if "same" in cause or "name" in cause
        else qt.constant(1, qt.Layout.fused(AXES["k"], AXES["i"]))
    )
    with pytest.raises(qt.QTTError, match=cause):
        qt.einsum(equation, f, g)


class TestOperators:
    X, Y = AXES["i"], AXES["k"]

    @every_style
    @pytest.mark.parametrize("other", STYLES)
    def test_apply_compose_add(self, rng, style, other):
        a, b = noise(rng, (2, 32, 32), complex)
        op, second = (
            qt.operators.from_matrix(a, style(self.X, self.Y)),
            qt.operators.from_matrix(b, other(self.X, self.Y)),
        )
        f, array = random_pair(rng, other(self.X, self.Y))
        assert error(op.to_matrix(), a) < 1e-13
        assert error(op.adjoint().to_matrix(), a.conj().T) < 1e-13
        assert error(qt.apply(op, f), (a @ array.ravel()).reshape(8, 4)) < 1e-12
        assert error((op - 2j * second).to_matrix(), a - 2j * b) < 1e-12
        assert error(qt.apply(op, op.adjoint()).to_matrix(), a @ a.conj().T) < 1e-12

    @every_style
    def test_apply_to_one_axis_of_two(self, rng, style):
        matrix = noise(rng, (4, 4))
        f, array = random_pair(rng, style(self.X, self.Y))
        result = qt.apply(qt.operators.from_matrix(matrix, self.Y), f)
        assert result.layout == f.layout
        assert error(result, array @ matrix.T) < 1e-13

    @every_style
    def test_diagonal_and_identity(self, rng, style):
        f, array = random_pair(rng, style(self.X, self.Y), complex)
        assert error(qt.operators.diagonal(f).to_matrix(), np.diag(array.ravel())) < 1e-13
        assert error(qt.operators.identity(f.layout).to_matrix(), np.eye(32)) == 0
        assert error(qt.operators.diagonal(f).apply(f), array**2) < 1e-12

    def test_adjoint_on_one_site(self):
        op = qt.operators.from_matrix([[0, 1j], [0, 0]], AXES["l"])
        assert op.adjoint().to_matrix().tolist() == [[0, 0], [-1j, 0]]


@pytest.mark.parametrize("count, accuracy", [(6, {}), (24, {"tol": 1e-4})])
@pytest.mark.parametrize("kind", ["chain", "tree"])
def test_spikes_that_only_a_sum_brings_together(rng, count, accuracy, kind):
    x, y = qt.Axis.lattice("x", 24), qt.Axis.lattice("y", 24)
    layout, (rows, middle, columns) = (
        qt.Layout.interleaved(x, y),
        rng.integers(2**24, size=(3, count)),
    )

    def spikes(first, second):
        terms = [qt.delta(x, int(i)) * qt.delta(y, int(j)) for i, j in zip(first, second)]
        f = qt.combine([1] * count, [term.relayout(layout) for term in terms]) + 2.0**-12
        return f if kind == "chain" else f.relayout(qt.TreeLayout.path(layout))

    product = qt.matmul(spikes(rows, middle), spikes(middle, columns), **accuracy)
    assert abs(product.at(x=rows, y=columns) - 2 - 2.0**-11).max() < accuracy.get("tol", 1e-9) * 2
