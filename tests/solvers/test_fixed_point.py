import numpy as np
import pytest
from references import both_dtypes, largest_error, points, random_pair

import qttnet as qt

X = qt.Axis.interval("x", 6)


@both_dtypes
def test_a_linear_map_that_plain_iteration_cannot_solve(rng, dtype):
    (b, dense), ones = random_pair(rng, qt.Layout.serial(X), dtype), qt.constant(1.0, X)
    found = qt.fixed_point(lambda f: b + 0.2 * f - ones * (3 * f.integrate()), b, rtol=1e-9)
    assert largest_error(found.value, np.linalg.solve(0.8 * np.eye(64) + 3 / 64, dense)) < 1e-8
    assert found.residual <= 1e-9 and found.iterations < 20


def test_functions_and_numbers_with_a_checkpoint(tmp_path):
    x, calls = qt.coordinate(X), []

    def step(state):
        f, level = state
        calls.append(level)
        return 1 / (2 + level + x * f), f.integrate()

    start = qt.constant(0.0, X), 0.0
    with pytest.raises(qt.ConvergenceError, match="max_iterations") as stopped:
        qt.fixed_point(step, start, 1e-8, 3, tmp_path)
    assert stopped.value.solution.iterations == 3 and len(stopped.value.solution.value) == 2
    found = qt.fixed_point(step, start, 1e-8, checkpoint=tmp_path)
    f, level = found.value
    assert found.iterations == len(calls) and calls[3] != 0
    assert largest_error(f, 1 / (2 + level + points(X) * f.to_array())) < 1e-7
    assert level == pytest.approx(f.integrate(), abs=1e-7)
    with pytest.raises(qt.QTTError, match="another problem"):
        qt.fixed_point(step, (x, 0.0), checkpoint=tmp_path)


def test_a_slow_mode_on_one_point_of_2_to_the_50():
    r = qt.Axis.lattice("r", 50)
    gain = 0.1 + 0.85 * qt.delta(r, 123456789012)
    found = qt.fixed_point(lambda f: 1 + gain * f, qt.constant(1.0, r)).value
    assert found.at(r=[5, 123456789012]) == pytest.approx([1 / 0.9, 20], rel=1e-4)


def test_a_small_entry_counts_against_the_scale():
    one = qt.constant(1.0, X)

    def step(state):
        return 0.1 * state[0] + one, 0.7 * state[1] + 1e-4 * one

    own, scaled = (
        qt.fixed_point(step, (one, 0 * one), 1e-6, mixing=1, memory=1, scale=scale)
        for scale in (None, 1.0)
    )
    assert scaled.iterations < own.iterations / 2
    assert scaled.value[1].at(x=3) == pytest.approx(1e-4 / 0.3, abs=5e-6)


def test_steps_are_told_their_accuracy():
    source, asked = qt.exponential(3.0, X), []

    def step(f, tol):
        asked.append(tol)
        return qt.map(lambda f, s: np.cos(f) + s, f, source, tol=tol, guess=f)

    f = qt.fixed_point(step, source, 1e-7).value.to_array()
    assert abs(np.cos(f) + source.to_array() - f).max() < 3e-6
    assert asked[0] > 1e-3 and asked[-1] < 1e-7


def test_patched_functions_and_zero():
    p = qt.PatchedQTT.from_function(lambda x: 1 + (x > 0.3), X, 1)
    assert largest_error(qt.fixed_point(lambda f: 0.5 * f + p, p).value, 2 * p.to_array()) < 1e-5
    assert qt.max_abs(qt.fixed_point(lambda f: 0.5 * f, qt.constant(1.0, X)).value) < 1e-9


@pytest.mark.parametrize("step", [lambda f: f + 1, lambda f: f * f + 1])
def test_no_solution_is_no_success(step):
    with pytest.raises(qt.ConvergenceError):
        qt.fixed_point(step, qt.constant(0.3, X), 1e-4, 40)


def test_bad_input():
    one = qt.constant(1.0, X)
    for call, cause in [
        (lambda: qt.fixed_point(lambda f: f, np.ones(3)), "start must be"),
        (lambda: qt.fixed_point(lambda f: (f, 1.0), one), "step returned"),
        (lambda: qt.fixed_point(lambda f: f.rename({"x": "y"}), one), "has the axes"),
        (lambda: qt.fixed_point(lambda f: f, one, rtol=0), "rtol=0"),
    ]:
        with pytest.raises(qt.QTTError, match=cause):
            call()


def test_invert_and_kernels_against_numpy(rng):
    a, b = qt.Axis.discrete("a", 2), qt.Axis.discrete("b", 2)
    f, dense = random_pair(rng, qt.Layout([X, a, b], [*qt.Layout.serial(X).sites, "b", "a"]))
    found = qt.invert(f + 9 * qt.from_array(np.eye(2), qt.Layout.serial(a, b)), 2.0, indices="ab")
    assert largest_error(found.value, 2 * np.linalg.inv(dense + 9 * np.eye(2))) < 1e-7
    kernel, matrix = random_pair(rng, qt.Layout.serial(X.renamed("s"), X))
    assert largest_error(qt.operators.from_kernel(kernel, {"x": "s"}).to_matrix(), matrix.T) < 1e-9


@pytest.mark.parametrize("start", [1e6, -3e12, 1e-9, 0.0])
def test_the_start_does_not_set_the_scale(start):
    assert qt.fixed_point(np.cos, start).value == pytest.approx(0.7390851332, rel=3e-6)
    found = qt.fixed_point(lambda v: v / 2 + 1e-9, start)
    assert found.value == pytest.approx(2e-9, rel=1e-5)
    f = qt.fixed_point(lambda f: f / 2 + 1e-9, qt.constant(start, X)).value
    assert largest_error(f, np.full(64, 2e-9)) < 1e-5


@pytest.mark.parametrize("plain", [{}, {"mixing": 1, "memory": 1}])
def test_each_entry_has_its_own_size(plain):
    def step(state):
        f, small, large = state
        return f / 3 + 1, 1e-12 * np.cos(1e12 * small), large / 2 + 1e9

    found = qt.fixed_point(step, (qt.constant(0.0, X), 0.0, 0.0), **plain).value
    assert found[1:] == pytest.approx([0.7390851332e-12, 2e9], rel=1e-5, abs=0)


def test_an_entry_that_is_noise_around_zero_ends(rng):
    found = qt.fixed_point(lambda x: (np.cos(x[0]), x[1] / 2 + 1e-13 * rng.normal()), (0.0, 0.4))
    assert found.value == pytest.approx([0.7390851332, 0], abs=3e-6) and found.iterations < 40
    assert abs(qt.fixed_point(lambda v: 0.9 * v, 1.0).value) < 1e-9


@pytest.mark.parametrize(
    "step", [lambda f: f + 1 + 0.1 * np.sin(f), lambda f: f + 1 / (1 + f), lambda f: f + 1e-9]
)
@pytest.mark.parametrize("rtol", [1e-3, 1e-6])
def test_a_runaway_is_never_converged(step, rtol, tmp_path):
    for _ in range(2):
        with pytest.raises(qt.ConvergenceError):
            qt.fixed_point(step, 0.0, rtol, checkpoint=tmp_path)
    with pytest.raises(qt.ConvergenceError):
        qt.fixed_point(step, qt.constant(0.0, qt.Axis.interval("x", 2)), rtol, 30)


def test_a_distant_solution_is_no_runaway():
    assert qt.fixed_point(lambda v: 0.999 * v + 1, 0.0).value == pytest.approx(1000, rel=2e-3)
    assert qt.fixed_point(lambda v: 1 + 100 * np.log1p(v), 0.0).value == pytest.approx(
        648.6, rel=1e-3
    )


def test_a_measure_of_ones_own():
    found = qt.fixed_point(np.cos, 0.0, 1e-9, measure=lambda old, new: 1e3 * abs(new - old))
    assert found.residual == 1e3 * abs(np.cos(found.value) - found.value) <= 1e-9
    with pytest.raises(qt.QTTError, match="measure returned"):
        qt.fixed_point(np.cos, 0.0, measure=lambda old, new: (old, new))


def test_the_folder_of_another_step_gives_ones_own_result(tmp_path):
    qt.fixed_point(lambda v: v / 2 + 1e3, 0.0, checkpoint=tmp_path)
    found = qt.fixed_point(lambda v: v / 2 + 1e-3, 0.0, checkpoint=tmp_path)
    assert found.value == pytest.approx(2e-3, rel=1e-5)
