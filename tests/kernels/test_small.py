"""The compiled sweeps against dense NumPy, and what they decline."""

import copy
import pickle

import numpy as np
import pytest
import quimb.tensor as qtn
from hypothesis import given
from hypothesis import strategies as st
from references import both_dtypes, noise

import qttnet as qt
from qttnet.kernels import cores as exact
from qttnet.kernels import small
from qttnet.kernels.cross.small import rounded_pointwise
from qttnet.kernels.linalg.truncation import TwoNorm

seeds, dtypes = st.integers(0, 10**6), st.sampled_from([float, complex])
site_dims = st.lists(st.integers(1, 4), min_size=1, max_size=6)


def chain(rng, dims, dtype, bond=4):
    bonds = [1, *rng.integers(1, bond + 1, len(dims) - 1), 1]
    return [noise(rng, (a, *np.atleast_1d(d), b), dtype) for a, d, b in zip(bonds, dims, bonds[1:])]


@given(seeds, site_dims, dtypes, st.sampled_from([1e-24, 1e-3, 0.05]))
def test_rounding_drops_what_dense_svds_drop(seed, dims, dtype, cutoff):
    cores = chain(np.random.default_rng(seed), dims, dtype)
    rest, found = exact.to_vector(cores)[:, None], small.rounded_in_norm(cores, TwoNorm(cutoff))
    assert small.norm(cores) == pytest.approx(np.linalg.norm(rest), rel=1e-13)
    for core in found[:0:-1]:
        u, s, _ = np.linalg.svd(rest.reshape(-1, core[0].size), full_matrices=False)
        rank = TwoNorm(cutoff).rank(s**2)[0] if core.shape[1] > 1 else len(core)
        rows = core.reshape(len(core), -1)
        assert len(core) == rank and np.allclose(rows @ rows.conj().T, np.eye(rank))
        rest = u[:, :rank] * s[:rank]
    assert np.linalg.norm(found[0]) == pytest.approx(np.linalg.norm(rest))


@given(seeds, st.integers(1, 4), dtypes, st.booleans())
def test_products_with_shared_own_and_summed_digits(seed, sites, dtype, transformed):
    rng = np.random.default_rng(seed)
    p, i, j, c = rng.integers(1, 3, (4, sites))
    a, b = chain(rng, [*zip(p, i, c)], dtype, 3), chain(rng, [*zip(p, j, c)], float, 3)
    whole = [
        np.einsum("apicx,bpjcy->abpijxy", x, y).reshape(
            len(x) * len(y), -1, x.shape[4] * y.shape[4]
        )
        for x, y in zip(a, b)
    ]
    emits = [core.shape[1] > 1 or n == sites // 2 for n, core in enumerate(whole)]
    found = small.product_in_norm(a, b, emits, TwoNorm(transformed=transformed))
    expected = exact.to_vector(whole)
    assert len(found) == sum(emits)
    assert abs(exact.to_vector(found) - expected).max() < 1e-11 * abs(expected).max()


@both_dtypes
@pytest.mark.parametrize("factors", [1, 2])
def test_small_values_keep_their_digits(rng, dtype, factors):
    x, rate = qt.Axis.interval("x", 40), -150 + (3j if dtype is complex else 0)
    terms = [
        qt.exponential(rate, x),
        1e-70 * qt.exponential(140.0, x),
        1e-45 * qt.delta(x, 2**39 + 5),
    ]
    cores = exact.summed([f._cores() for f in terms * 2])
    found = rounded_pointwise([cores] * factors, [60] * 40, 5e-13, 4e-15, 0.0)
    points = np.append(rng.integers(2**40, size=2000), 2**39 + 5)
    t = points / 2**40
    expected = 2 * (np.exp(rate * t) + 1e-70 * np.exp(140 * t) + 1e-45 * (points == 2**39 + 5))
    assert abs(qt.from_cores(found, x).at(x=points) / expected**factors - 1).max() < 1e-10
    assert max(exact.bonds(found)) <= 3 * factors + 2


def test_what_the_sweeps_decline(rng):
    cores, allowed = chain(rng, [2] * 12, float), TwoNorm()
    wide = [np.ones((1, 2, 99)), np.ones((99, 2, 1))]
    # One bond value is too small to be squared, and still carries half of the function.
    uneven = [np.array([[[1, 0], [0, 1e-170]]]), np.array([[[1.0], [0]], [[0], [1e170]]])]
    for other in (wide, uneven, [x.astype(np.float32) for x in cores], [np.nan * x for x in cores]):
        assert small.rounded_in_norm(other, allowed) is None
    assert rounded_pointwise([cores, cores], [1] * 12, 5e-13, 4e-15, 0.0) is None


@pytest.mark.parametrize(
    "clone", [copy.copy, copy.deepcopy, lambda f: pickle.loads(pickle.dumps(f))]
)
def test_a_train_that_quimb_has_not_seen_yet(rng, clone):
    x = qt.Axis.lattice("x", 5)
    cores = chain(rng, [2] * 5, complex)
    values = exact.to_vector(cores)
    assert np.allclose(clone(qt.from_cores(cores, x)).to_dense().ravel(), values)
    f = qt.from_cores(cores, x)
    assert isinstance(f, qtn.MatrixProductState) and not hasattr(f, "no_such_name")
    f.exponent = 2.0
    assert np.allclose(f.to_array(), 100 * values)
    g = qt.from_cores(cores, x)
    g[2].modify(data=3 * g[2].data)
    g[1].add_tag("mine")
    assert np.allclose(g.to_array(), 3 * values) and g["mine"] is g[1]


@given(seeds, site_dims, dtypes)
def test_the_peak_is_the_largest_value(seed, dims, dtype):
    cores = chain(np.random.default_rng(seed), dims, dtype)
    values, (peak, point) = abs(exact.to_vector(cores)).reshape(dims), small.find_peak(cores, 512)
    assert peak == pytest.approx(values.max()) == values[tuple(point)]
