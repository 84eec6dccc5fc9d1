"""The invariants of the kernels that sample a function, against closed forms and dense arrays."""

import numpy as np
import pytest

import qttnet as qt
from qttnet.kernels import cores as exact
from qttnet.kernels.sampling import drawing, edges, problems
from qttnet.kernels.sampling.cache import BudgetSpent, Cache
from qttnet.kernels.sampling.climbing import climbed
from qttnet.kernels.sampling.roughness import noise_levels
from qttnet.kernels.sampling.search import Search
from qttnet.kernels.sampling.weighted import weighted_points
from qttnet.kernels.topology import path

NOWHERE = np.zeros((1, 0), np.int64)


def line(bits):
    return qt.Layout.serial(qt.Axis.interval("x", bits))


def test_the_cache_asks_for_each_point_once(rng):
    asked = []
    cache = Cache(lambda x: (asked.extend(zip(*x)), x[0] - 2.0 * x[1])[1], None)
    for _ in range(4):
        points = rng.integers(100, size=(2, 3000))
        np.testing.assert_array_equal(cache(points), points[0] - 2.0 * points[1])
    assert len(asked) == len(set(asked)) == cache.evaluations


def test_a_spent_budget_leaves_the_cache_whole():
    cache = Cache(lambda x: 1.0 * x[0], 5)
    cache([np.arange(3)])
    with pytest.raises(BudgetSpent):
        cache([np.arange(9)])
    assert cache([np.array([8, 2, 7])]).tolist() == [8, 2, 7]


def test_a_weighted_sample_sums_a_spike_and_its_background(rng):
    size, centre, width = 2**40, 2**38 + 12345, 1000.0
    points, weights = weighted_points((size,), np.array([[centre]]), 20_000, rng)
    spike = size / np.pi * width / ((points[0] - float(centre)) ** 2 + width**2)
    assert weights.sum() == pytest.approx(1, rel=0.05)
    assert weights @ spike == pytest.approx(1, rel=0.1)


def test_climbing_reaches_the_summit():
    top = np.array([[123_456_789], [987_654]])
    height, point = climbed(lambda x: 1 / (1 + abs(x - top).sum(0)), (2**30, 2**20), 0 * top)
    assert (height, point.tolist()) == (1, top[:, 0].tolist())


@pytest.mark.parametrize("jump", [1.0, 0.0])
def test_a_jump_is_found_to_the_grid_point_and_only_a_jump(jump):
    shape, place = (2**40,), 345_678_901_234

    def function(points):
        return np.sin(points[0] / 2**38) + jump * (points[0] >= place)

    lines = edges.scanned(function, np.array([[7]]), shape, 1e-8)
    found = set(edges.close_in(function, shape, lines, 1e-8)[0][0].tolist())
    assert {place - 1, place} <= found if jump else not found


def test_an_edge_is_traced_all_the_way():
    def step(points):
        return 1.0 * (points[0] > points[1])

    found = set(zip(*edges.traced(step, (64, 64), np.array([[30], [30]]), 0.1).tolist()))
    assert {(n, n) for n in range(64)} <= found
    assert all(abs(i - j) < 8 for i, j in found)


@pytest.mark.parametrize("noise", [0.0, 1e-6])
def test_noise_is_measured(noise, rng):
    def function(points):
        return 2 + np.sin(points[0] / 2**28) + noise * rng.standard_normal(points.shape[1])

    levels, _ = noise_levels(function, (2**30,), rng.integers(2**30, size=(1, 12)))
    assert noise / 3 <= np.median(levels) <= 3 * noise + 1e-15


@pytest.mark.parametrize("bits", [8, 40])
def test_a_search_sees_an_error_at_a_seed(bits, rng):
    search = Search(lambda x: 1.0 + (x[0] == 77), line(bits), np.array([[77]]), rng)
    verdict = search.test(lambda x: np.ones(x.shape[1]), NOWHERE)
    assert (verdict.error, search.peak, search.summit.item()) == (1, 2, 77)
    assert verdict.mean == pytest.approx(1, rel=0.3)


def test_points_are_drawn_from_the_square(rng):
    cores = [rng.standard_normal(shape) for shape in ((1, 2, 2), (2, 3, 2), (2, 2, 1))]
    weights = np.einsum("aib,bjc,ckd->ijk", *cores) ** 2
    counts = np.zeros(weights.shape)
    np.add.at(counts, tuple(drawing.drawn(cores, path(3).children, 20_000, rng)), 1)
    np.testing.assert_allclose(counts / 20_000, weights / weights.sum(), atol=0.012)


def test_landmarks_include_a_lone_spike():
    place, grid = 0x5A5A5A5A5A, line(40)
    spike = [np.eye(2)[int(bit)].reshape(1, 2, 1) for bit in f"{place:040b}"]
    cores = exact.difference([np.ones((1, 2, 1))] * 40, exact.scaled(spike, -3.0))
    assert place in drawing.landmarks(cores, grid._children, grid._site_offsets)


def test_a_learner_meets_tol_and_can_go_on(rng):
    def function(indices):
        return 1 / (indices[0] / 2**14 - 0.3 + 0.01j)

    learner = problems.of_indices(function, line(14), problems.Start(NOWHERE, rng))
    true = function([np.arange(2**14)])
    assert not learner.run(1e-4, 2, give_up=True).cores
    for tol in (1e-4, 1e-10):
        found = learner.run(tol, 50)
        assert found.meets(tol)
        assert abs(exact.to_vector(found.cores) - true).max() <= tol * abs(true).max()


@pytest.mark.parametrize("bits", [1, 2, 13, 14])
def test_a_map_on_pairs_of_bits_has_one_core_for_each(bits, rng):
    f = qt.exponential(1j, qt.Axis.interval("x", bits))
    start = problems.Start(NOWHERE, rng, guesses=[f._cores()])
    found = problems.of_networks(lambda x: np.exp(x[0]), [f._cores()], f.layout, start).run(
        1e-9, 50
    )
    assert [core.shape[1] for core in found.cores] == [2] * bits
    true = np.exp(np.exp(1j * np.arange(2**bits) / 2**bits))
    np.testing.assert_allclose(exact.to_vector(found.cores), true, rtol=0, atol=np.e * 1e-9)
