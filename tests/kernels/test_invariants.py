"""What each kernel of rounding and multiplying promises, on bare cores and against dense arrays."""

import numpy as np
import pytest
from references import both_dtypes, noise

from qttnet.kernels.chain import Chain
from qttnet.kernels.linalg import backend
from qttnet.kernels.linalg.gauges import interpolating_basis
from qttnet.kernels.linalg.truncation import LargestError, Pointwise, TwoNorm
from qttnet.kernels.products.methods import contract_all, product
from qttnet.kernels.products.pairs import Pair
from qttnet.kernels.products.trees import Sketch, exact_product
from qttnet.kernels.rounding import driver as chains
from qttnet.kernels.rounding import tree_forms, trees
from qttnet.kernels.rounding.rearrange import rearrange
from qttnet.kernels.rounding.ttsvd import tt_svd
from qttnet.kernels.solvers.sweeps import solve_by_sweeps
from qttnet.kernels.trees.galerkin import swept
from qttnet.kernels.trees.ranges import levelled

PATH = [[], [0], [1], [2], [3], [4], [5]]
FORKED = [[], [], [0, 1], [], [], [3, 4], [2, 5]]
every_shape = pytest.mark.parametrize("children", [[[]], PATH, FORKED], ids=["one", "path", "tree"])


def network(rng, children, bond, dtype=float, site=(3,), decay=1.0):
    tops = [bond] * (len(children) - 1) + [1]
    return [
        noise(rng, (*([bond] * len(below) or [1]), *site, top), dtype) * decay ** np.arange(top)
        for below, top in zip(children, tops)
    ]


def dense(cores, children):
    """By one einsum, with a dimension for each node."""
    count, terms = len(cores), []
    for n, (core, below) in enumerate(zip(cores, children)):
        terms += [core, [*([count + c for c in below] or [2 * count + n]), n, count + n]]
    return np.einsum(*terms, list(range(count)), optimize=True)


@every_shape
@both_dtypes
def test_canonical_cores_are_orthonormal_and_hold_the_same_values(rng, children, dtype):
    cores = network(rng, children, 3, dtype)
    found, exponent = chains.canonical(cores, backend.qr, children)
    assert np.allclose(dense(found, children) * 2.0**exponent, expected := dense(cores, children))
    for matrix in (core.reshape(-1, core.shape[-1]) for core in found[:-1]):
        assert np.allclose(matrix.conj().T @ matrix, np.eye(matrix.shape[1]))
    assert np.isclose(chains.norm(cores, children), np.linalg.norm(expected.ravel()))
    assert np.allclose(dense(trees.real_part(cores, children), children), expected.real)
    assert np.allclose(tree_forms.to_dense(cores, children), expected.ravel())


@every_shape
@both_dtypes
def test_rounding_keeps_each_promise(rng, children, dtype):
    terms = [network(rng, children, 4, dtype, decay=0.03) for _ in range(2)]
    expected = sum(dense(term, children) for term in terms)

    def miss(accuracy):
        return abs(dense(chains.round_sum(terms, accuracy, children), children) - expected)

    assert (miss(TwoNorm(1e-6)) ** 2).sum() <= len(children) * 1e-6 * (abs(expected) ** 2).sum()
    assert miss(LargestError(1e-3)).max() <= 1e-3 * abs(expected).max()
    assert (miss(Pointwise()) <= 1e-9 * abs(expected)).all()


@every_shape
@pytest.mark.parametrize("accuracy", [TwoNorm(), LargestError(1e-9), Pointwise(max_bond=50)])
def test_rounding_finds_repeated_and_cancelled_terms(rng, children, accuracy):
    cores = network(rng, children, 2)
    assert chains.largest_bond(chains.round_sum([cores, cores], accuracy, children)) <= 2
    nothing = chains.round_sum([cores, [-cores[0], *cores[1:]]], accuracy, children)
    assert not dense(nothing, children).any()


def test_a_peak_is_a_value_and_near_the_largest(rng):
    values = abs(dense(cores := network(rng, PATH, 3), PATH))
    peak, point = chains.find_peak(cores)
    assert np.isclose(peak, values.max()) and np.isclose(peak, values[tuple(point)])
    largest = abs(dense(cores := network(rng, FORKED, 3), FORKED)).max()
    assert largest / 1.6 < trees.find_peak(cores, FORKED) < largest * (1 + 1e-12)


@both_dtypes
def test_an_interpolating_basis_is_small_and_exact(rng, dtype):
    basis, rows = interpolating_basis(matrix := noise(rng, (40, 7), dtype))
    assert np.allclose(basis @ matrix[rows], matrix) and abs(basis).max() <= 1.2


@every_shape
def test_the_svd_of_an_array_finds_its_ranks(rng, children):
    array = dense(network(rng, children, 2), children)
    peak, sites = abs(array).max(), [[n] for n in range(array.ndim)]
    cores = tree_forms.from_dense(array.ravel(), array.shape, children, peak, TwoNorm())
    assert chains.largest_bond(cores) <= 2 and np.allclose(dense(cores, children), array)
    assert np.allclose(dense(tt_svd(array, sites, peak, TwoNorm()), PATH[: array.ndim]), array)


@pytest.mark.parametrize("accuracy", [TwoNorm(), LargestError(1e-12), Pointwise()])
def test_rearranging_transposes(rng, accuracy):
    cores, order = network(rng, PATH[:5], 2), [3, 0, 4, 2, 1]
    chain = Chain(cores, [(n,) for n in range(5)], dict.fromkeys(range(5), 3))
    moved = rearrange(chain, [(n,) for n in order], accuracy).cores
    assert np.allclose(dense(moved, PATH[:5]), dense(cores, PATH[:5]).transpose(order))


@both_dtypes
@pytest.mark.parametrize("method", ["unrounded", "exact", "sketch", "fit"])
def test_a_product_of_chains(rng, dtype, method):
    a, b = (network(rng, PATH, 3, dtype) for _ in range(2))
    expected = dense(a, PATH) * dense(b, PATH)
    pairs = [Pair(x[:, :, None, None], y[:, :, None, None], 0, True) for x, y in zip(a, b)]
    assert np.allclose(dense(product(pairs, TwoNorm(), method, 0), PATH), expected)
    summed = [Pair(x[:, None, None], y[:, None, None], 0, False) for x, y in zip(a, b)]
    assert np.isclose(contract_all(summed, 1).item(), 2 * expected.sum())


@every_shape
@both_dtypes
def test_a_sketch_on_a_tree_is_a_projection_that_a_fit_enlarges(rng, children, dtype):
    a, b = (network(rng, children, 3, dtype, (3, 2)) for _ in range(2))
    whole, sketch = dense(exact_product(a, b), children), Sketch(a, b, children, 4, rng)
    first = sketch.projected()
    rough, fit = (dense(x, children) * 2.0**power for x, power in (first, sketch.fitted(*first)))
    for part in (rough, fit):
        assert np.isclose(np.vdot(part, whole), np.vdot(part, part))
    assert np.vdot(fit, fit).real >= np.vdot(rough, rough).real * (1 - 1e-12)


@every_shape
def test_levelling_changes_no_value(rng, children):
    cores = network(rng, children, 2)
    skewed = [cores[0] * 1e200, *cores[1:]]
    skewed[-1] = skewed[-1] * 1e-200
    assert np.allclose(dense(levelled(skewed, children), children), dense(cores, children))


def test_sweeps_solve_a_system_of_known_solution(rng):
    blocks = [np.eye(3) + 0.1 * noise(rng, (3, 3), float) for _ in PATH]
    for children in (PATH, FORKED):
        x, guess = network(rng, children, 2), network(rng, children, 2)
        b = [np.einsum("ij,...jb->...ib", block, core) for block, core in zip(blocks, x)]
        op = [m.reshape(*[1] * (core.ndim - 2), 3, 3, 1) for m, core in zip(blocks, x)]
        if children is PATH:
            guess = solve_by_sweeps(op, b, guess, 1e-10, 10, 20, 0)[0]
        for _ in range(4 * (children is FORKED)):
            guess = swept(op, b, guess, children, 1e-12)
        assert np.allclose(dense(guess, children), dense(x, children), atol=1e-6)
