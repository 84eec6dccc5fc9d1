"""The invariants of the cross kernels, against dense arrays."""

import numpy as np
import pytest

from qttnet.kernels.cross import pivot_sets, states
from qttnet.kernels.cross.driver import Trial, converge, interpolate
from qttnet.kernels.cross.global_pivots import joint_pivots, pivots_of, sketched_pivots
from qttnet.kernels.cross.quotient import ZeroDivisor, quotient
from qttnet.kernels.cross.sweep import Sweeper
from qttnet.kernels.cross.terms import Expression, Network, identity, times, weighted_sum
from qttnet.kernels.cross.tolerance import PeakTolerance, PointwiseTolerance
from qttnet.kernels.linalg.truncation import LargestError
from qttnet.kernels.topology import NOTHING, path, tree

BRANCHED = tree([(), (0,), (), (2,), (1, 3), (), (5,), (4, 6)])
shapes = pytest.mark.parametrize("shape", [path(1), path(8), BRANCHED], ids=["one", "path", "tree"])
kinds = pytest.mark.parametrize("kind", [float, complex])


def random_cores(shape, bond, rng, kind=float):
    cores = []
    for n, below in enumerate(shape.children):
        size = (*([bond] * len(below) or [1]), 2, bond if n < shape.size - 1 else 1)
        cores.append(rng.random(size) + (1j * rng.random(size) if kind is complex else 0))
    return cores


def dense(cores, shape):
    """[site 0, site 1, …], by one einsum."""
    operands, count = [], shape.size
    for n, (core, below) in enumerate(zip(cores, shape.children)):
        operands += [core if below else core[0], [*(count + c for c in below), n, count + n]]
    return np.einsum(*operands, list(range(count)), optimize="greedy")


def ends(pivots, shape):
    """For each side, its points as tuples of (site, value)."""
    sides = {NOTHING: [()]}
    for step in shape.to_outsides:
        sides[step.target] = [
            (
                *(x for side, row in zip(step.sources, rows) for x in sides[side][row]),
                (step.node, v),
            )
            for *rows, v in pivots[step.target].T.tolist()
        ]
    return sides


def exponential(rate, bits):
    return [np.exp(rate * np.arange(2) / 2 ** (n + 1)).reshape(1, 2, 1) for n in range(bits)]


@shapes
@kinds
def test_a_network_has_the_values_of_its_contraction(shape, kind, rng):
    cores = random_cores(shape, 3, rng, kind)
    points = np.indices([2] * shape.size).reshape(shape.size, -1)
    np.testing.assert_allclose(Network(cores, shape).at(points), dense(cores, shape).ravel())


@pytest.mark.parametrize("sources", [1, 2])
@pytest.mark.parametrize("count", [1, 30])
def test_picked_states_are_rows_of_all_states(sources, count, rng):
    core, below = rng.random((2, *[3] * sources, 2, 4)), [rng.random((2, 5, 3))] * sources
    rows = rng.integers(2 * 5**sources, size=count)
    picked = states.carry_picked(core, below, pivot_sets.picks_of(rows, (*[5] * sources, 2)))
    np.testing.assert_allclose(picked, states.carry_all(core, below)[:, rows])


def test_the_perturbed_copy_shows_what_has_cancelled():
    cores = [np.full((1, 1, 2), 1e6), np.array([1.0, -1.0 + 1e-6]).reshape(2, 1, 1)]
    network = Network(cores, path(2), perturbed=True)
    state = network.start
    for step in path(2).upward:
        state = network.carry(step, [state], None)
    assert state[0].item() == pytest.approx(1)
    assert 1e4 < states.magnitudes(state).item() < 1e7


@shapes
def test_merged_pivots_hold_each_point_once(shape, rng):
    choices = [
        pivot_sets.through_points(rng.integers(2, size=(shape.size, n)), shape) for n in (5, 9)
    ]
    first, second = (ends(x, shape) for x in choices)
    for side, points in ends(pivot_sets.merged(choices, shape, [2] * shape.size), shape).items():
        assert sorted(points) == sorted({*first[side], *second[side]})


@shapes
def test_extra_points_leave_the_pivots_in_front(shape, rng):
    pivots, dims = pivots_of(Network(random_cores(shape, 2, rng), shape)), [2] * shape.size
    wider = pivot_sets.widened(pivots, shape, dims, [3] * shape.size, rng)
    tested = ends(pivot_sets.with_test_points(wider, shape, dims, 4, rng), shape)
    for side, points in ends(pivots, shape).items():
        assert tested[side][: len(points)] == points
    for points in ends(wider, shape).values():
        assert len(set(points)) == len(points)


@pytest.mark.parametrize("way", ["own", "joint", "sketched"])
def test_global_pivots_span_the_far_side(way, rng):
    shape = path(9)
    network = Network(random_cores(shape, 4, rng), shape)
    pivots = {
        "own": lambda: pivots_of(network),
        "joint": lambda: joint_pivots([network, network], rng),
        "sketched": lambda: sketched_pivots(network, shape, 4, rng),
    }[way]()
    values, sides = dense(network.cores, shape), ends(pivots, shape)
    for step in shape.upward[:-1]:
        columns = [values[(..., *(v for _, v in sorted(x)))].ravel() for x in sides[step.opposite]]
        matrix = values.reshape(len(columns[0]), -1)
        assert np.linalg.matrix_rank(columns) == np.linalg.matrix_rank(matrix)


@shapes
@kinds
@pytest.mark.parametrize("pointwise", [False, True])
def test_a_product_meets_its_accuracy(shape, kind, pointwise, rng):
    a, b, c = (Network(random_cores(shape, 2, rng, kind), shape, pointwise, n) for n in range(3))
    accuracy = PointwiseTolerance() if pointwise else LargestError(1e-6)
    fit, error = interpolate(times(a, b, [c]), shape, accuracy, 20, rng)
    true = dense(a.cores, shape) * dense(b.cores, shape) + dense(c.cores, shape)
    allowed = 1e-10 * abs(true) if pointwise else 1e-6 * abs(true).max()
    assert (abs(dense(fit.pieces, shape) - true) <= allowed).all()
    assert error <= (1 if pointwise else 1e-6)


@pytest.mark.parametrize("compiled", [False, True])
def test_a_product_keeps_small_values_on_forty_bits(compiled, rng):
    shape = path(40)
    a, b = (Network(exponential(rate, 40), shape, True, n) for n, rate in enumerate((-90, -110)))
    pivots = [] if compiled else [joint_pivots([a, b], rng)]
    fit, _ = interpolate(times(a, b), shape, PointwiseTolerance(), 8, rng, pivots)
    points = rng.integers(2, size=(40, 50))
    true = np.exp(-200 * 0.5 ** np.arange(1, 41) @ points)
    np.testing.assert_allclose(Network(fit.pieces, shape).at(points), true, rtol=1e-11)
    assert max(fit.bonds) == 1


@shapes
def test_zero_stays_zero(shape, rng):
    zero = Network([0 * x for x in random_cores(shape, 2, rng)], shape)
    fit, error = interpolate(Expression([zero]), shape, LargestError(1e-8), 5, rng)
    assert not dense(fit.pieces, shape).any()
    assert error == 0


def test_a_cap_is_kept_and_its_cost_is_told(rng):
    cores = [x - 0.5 for x in random_cores(path(10), 6, rng)]
    expression = weighted_sum([2.0], [Network(cores, path(10))], False)
    fit, error = interpolate(expression, path(10), LargestError(1e-10), 3, rng)
    true = 2 * dense(cores, path(10))
    actual = abs(dense(fit.pieces, path(10)) - true).max() / abs(true).max()
    assert max(fit.bonds) == 3
    assert actual / 3 < error < 3 * actual


def test_giving_up_leaves_no_cores(rng):
    network = Network(random_cores(BRANCHED, 3, rng), BRANCHED, perturbed=True)
    fit, miss = interpolate(identity(network), BRANCHED, PointwiseTolerance(), 1, rng, give_up=True)
    assert not fit.cores
    assert miss > 1


def test_a_node_of_several_parts_is_split_into_its_sites(rng):
    cores = random_cores(path(6), 3, rng)
    nodes = [np.tensordot(a, b, 1).reshape(len(a), 4, -1) for a, b in zip(cores[::2], cores[1::2])]
    expression = Expression([Network(nodes, path(3))])
    fit, _ = interpolate(expression, path(3), LargestError(1e-11), 9, rng, parts=[(2, 2)] * 3)
    np.testing.assert_allclose(dense(fit.pieces, path(6)), dense(cores, path(6)), rtol=1e-10)


@shapes
def test_a_quotient_has_all_digits_or_names_a_zero(shape, rng):
    a, b = (random_cores(shape, 2, rng) for _ in range(2))
    offsets = [np.array([[0], [2**n]]) for n in range(shape.size)]
    fit, miss = quotient(a, b, shape, offsets, PointwiseTolerance(), 50, rng)
    np.testing.assert_allclose(dense(fit.pieces, shape), dense(a, shape) / dense(b, shape), 1e-10)
    assert miss <= 1
    b[0][:, 1] = 0
    with pytest.raises(ZeroDivisor) as caught:
        quotient(a, b, shape, offsets, PointwiseTolerance(), 50, rng)
    assert caught.value.point.item() % 2 == 1


@pytest.mark.parametrize(
    ("script", "winner", "sweeps"),
    [
        ([Trial("a", 1), Trial("b", 2, final=True), Trial("c", 0)], "b", 2),
        ([Trial("a", 2), Trial("b", 1), Trial("c", 3)], "b", 3),
        ([Trial("a", 1), Trial("b", 5, supersedes=True), Trial("c", 6)], "b", 3),
        ([Trial("a", 1), Trial("b", 2, hopeless=True), Trial("c", 0)], "a", 2),
    ],
)
def test_the_driver_returns_the_final_trial_or_the_best(script, winner, sweeps, rng):
    network = Network(random_cores(path(3), 2, rng), path(3))

    class Scripted:
        test_points = 0

        def global_pivots(self):
            return [pivots_of(network)]

        def test(self, fit, best):
            return script[fit.sweeps - 1]

        def refine(self, fit, trial):
            assert not (trial.final or trial.hopeless)

    sweeper = Sweeper(Expression([network]), path(3), PeakTolerance(1e-9), 4, rng)
    assert converge(sweeper, Scripted(), 3, False).result == winner
    assert sweeper.sweeps == sweeps
