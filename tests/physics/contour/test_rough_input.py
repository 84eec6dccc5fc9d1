"""Drives that are not smooth, stops, checkpoints and refusals of the solver on panels."""

from contextlib import suppress
from functools import partial

import numpy as np
import pytest
from free_systems import axes, distance, exact

import qttnet as qt
from qttnet.physics import ContourFunction, contour_dyson

free = ContourFunction.free
# Each with the times at which the reference starts anew.
SHAPES = {
    "jump": (lambda t: 1.0 + (t > 1.2345), [1.2345]),
    "sign": (lambda t: np.where(t > 1.2345, -1.0, 1.0), [1.2345]),
    "kink": (lambda t: 0.5 + abs(t - 1.2345), [1.2345]),
    "pulse": (lambda t: 1 + 30 * np.exp(-(((t - 1.2345) / 0.001) ** 2)), [1.228, 1.2345, 1.241]),
}


def solved(place, drive, **options):
    level, bath = free(*axes(), 0.3), free(*axes(), -0.4)
    if place == "energy":
        return contour_dyson(free(*axes(), drive), bath, **options)
    if place == "matrix":
        return contour_dyson(free(*axes(), lambda t: [[drive(t)]]), free(*axes(), [[-0.4]]))
    if place == "bath":
        return contour_dyson(level, free(*axes(), drive), **options)
    if place == "mean_field":
        return contour_dyson(free(*axes()), bath, mean_field=lambda rho, t: drive(t), **options)
    if place == "weighted":
        return contour_dyson(level, bath.weighted(drive), **options)
    return contour_dyson(level, bath.pointwise(lambda g, _, t, tp: drive(t) * drive(tp) * g))


def expected(place, drive, cuts):
    def h(t):
        x = float(drive(t))
        if place in ("weighted", "pointwise"):
            return [[0.3, x], [x, -0.4]]
        return [[0.3, 1], [1, x]] if place == "bath" else [[x, 1], [1, -0.4]]

    return exact(*axes(), h, kept=int(place == "matrix"), cuts=cuts)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize(
    "place", ["energy", "matrix", "bath", "mean_field", "weighted", "pointwise"]
)
def test_an_undeclared_feature_is_found(place, shape):
    drive, cuts = SHAPES[shape]
    g = solved(place, drive).value
    assert distance(g, expected(place, drive, cuts), ["lesser", "density"]) < 1e-5


@pytest.mark.parametrize("place", ["energy", "bath", "weighted"])
def test_breakpoints_reveal_a_kick_of_any_width(place):
    cuts = [1.2345, 1.2345 + 1e-6]

    def kick(t):
        return np.where((cuts[0] < t) & (t < cuts[1]), 5e5, 1.0)

    g = solved(place, kick, breakpoints=cuts).value
    assert distance(g, expected(place, kick, cuts), ["lesser", "density"]) < 1e-5


def test_an_undeclared_jump_of_the_interaction_is_found():
    sigma = lambda g: g + g.second_order_self_energy(SHAPES["jump"][0])  # noqa: E731
    declared = contour_dyson(free(*axes()), sigma, rtol=1e-8, breakpoints=[1.2345]).value
    assert distance(contour_dyson(free(*axes()), sigma).value, declared) < 1e-5


@pytest.mark.parametrize(
    ("h", "cuts"),
    [(lambda t: [[abs(t - 1.2345)]], [1.2345]), (lambda t: [[0.3 if t < 1.1 else 1.0]], [1.1])],
)
def test_a_free_function_finds_kinks_and_jumps(h, cuts):
    assert distance(free(*axes(), h), exact(*axes(), h, cuts=cuts)) < 1e-8
    assert distance(free(*axes(), lambda t: h(t)[0][0]), exact(*axes(), h, None, 0, cuts)) < 1e-6


def test_a_drive_in_single_precision_is_taken_as_smooth():
    g = free(*axes(), lambda t: [[np.float32(np.cos(t))]])
    assert distance(g, exact(*axes(), lambda t: [[np.cos(t)]])) < 1e-6


def test_a_run_that_stops_at_once_leaves_its_equilibrium():
    with pytest.raises(qt.ConvergenceError, match="up to t = 0") as stopped:
        contour_dyson(free(*axes()), lambda g: g, max_iterations=2)
    g = stopped.value.solution.value
    assert g.matsubara.at(tau=0) == pytest.approx(-0.5)
    assert not g.lesser.to_array().any()


def test_an_interrupted_run_resumes(tmp_path):
    level, seen = free(*axes(4, 12.0), [[0.3, 0.5j], [-0.5j, 0]]), []

    def run(limit, **options):
        def hartree(rho, t):
            # Drives are probed with one density; only the solver passes others.
            seen.append(rho[0, 0])
            if t > limit and seen[-1] != seen[0]:
                raise KeyboardInterrupt
            return np.diag(rho.diagonal().real)

        return contour_dyson(level, lambda g: g, mean_field=hartree, **options)

    whole = run(np.inf)
    with pytest.raises(KeyboardInterrupt):
        run(9.0, checkpoint=tmp_path)
    del seen[1:]
    resumed = run(np.inf, checkpoint=tmp_path)
    assert distance(resumed.value, whole.value) < 1e-9
    assert resumed.iterations == whole.iterations


def test_a_checkpoint_of_another_problem_is_refused(tmp_path):
    def run(U=1.0, pulse=1.0, beta=2.0, bath=0.5, cubic=True, **options):
        grid = axes(beta=beta)
        lead = free(*grid, bath).weighted(0.5, initial=0.0)

        def sigma(g):
            own = g.second_order_self_energy(U, 0.0) if cubic else g.weighted(U, 0.0)
            return own + lead + g.weighted(lambda t: np.where(abs(t - 1.1) < 0.01, pulse, 1.0))

        return contour_dyson(free(*grid), sigma, checkpoint=tmp_path, **options)

    first = run()
    for change in [{"U": 1.001}, {"pulse": 1.1}, {"beta": 2.1}, {"bath": 0.7}, {"cubic": False}]:
        with pytest.raises(qt.QTTError, match="another problem"):
            run(**change)
    assert run().iterations == first.iterations
    assert run(rtol=1e-8).residual < 1e-8


def test_bad_input_is_refused_by_name():
    grid, k = axes(), qt.Axis.momentum("k", 2)
    level, band = free(*grid), free(*grid, lambda t, k: np.cos(k), momenta=k)
    for work, cause in [
        (lambda: free(*grid, [[0, 1], [2, 0]]), "not Hermitian"),
        (lambda: free(*axes(4, 1e22, 1e22), [[0, 1e-22], [2e-22, 0]]), "not Hermitian"),
        (lambda: free(*grid, lambda t: [[0, 1], [np.exp(1j * t), 0]]), "not Hermitian"),
        (lambda: free(*grid, np.eye(2), [[0, 1j], [1j, 0]]), "initial is not Hermitian"),
        (lambda: free(*grid, lambda t, k: np.exp(1j * k), momenta=k), "not Hermitian"),
        (lambda: free(*grid, lambda k: np.cos(k), momenta=k), r"energy\(t, k\)"),
        (lambda: free(*grid, 0.0, lambda t, k: np.cos(k), momenta=k), r"initial\(k\)"),
        (lambda: free(*grid, np.ones(3)), "square matrix"),
        (lambda: free(*grid, np.eye(2), np.eye(3)), "2 orbitals"),
        (lambda: contour_dyson(level, level, mean_field=lambda rho, t: 1j), "not Hermitian"),
        (lambda: contour_dyson(band, band, mean_field=lambda rho, t: rho[:2]), "shape of rho"),
        (lambda: contour_dyson(band, level), "momenta"),
        (lambda: contour_dyson(band, lambda g: g * g.lesser.max_bond()), "read trains"),
        (lambda: contour_dyson(level, level, breakpoints=1.0), "list of times"),
        (lambda: contour_dyson(level, level.weighted(lambda t: np.sin(1e9 * t))), "noisy"),
        (lambda: level.pointwise(lambda g, back, t, tp: g * back), "odd"),
        (lambda: level.pointwise(lambda g, back, t, tp: t * g), "Hermitian"),
    ]:
        with pytest.raises(qt.QTTError, match=cause):
            work()


@pytest.mark.parametrize(("t_max", "bits"), [(1e9, 2), (100.0, 34)])
def test_a_run_that_cannot_fit_is_refused_with_the_estimate(t_max, bits):
    with pytest.raises(qt.QTTError, match=r"\d [GTP]i?B"):
        band = free(*axes(4, t_max), 1.0, momenta=qt.Axis.momentum("k", bits))
        contour_dyson(band, lambda g: g)


def test_a_few_iterations_suffice_with_a_guess_or_in_several_calls(tmp_path):
    t, tau = qt.Axis.real_time("t", 8, 2.0), qt.Axis.imaginary_time("tau", 8, 2.0, "fermion")
    solve = partial(qt.physics.contour_dyson, qt.physics.ContourFunction.free(t, tau), lambda g: g)
    whole = solve().value
    assert qt.max_abs(solve(guess=whole, max_iterations=3).value.lesser - whole.lesser) < 1e-5
    with pytest.raises(qt.ConvergenceError):
        solve(max_iterations=4, checkpoint=tmp_path)
    for _ in range(5):
        with suppress(qt.ConvergenceError):
            resumed = solve(max_iterations=4, checkpoint=tmp_path).value
    assert qt.max_abs(resumed.lesser - whole.lesser) < 1e-5


@pytest.mark.parametrize("momenta", [None, qt.Axis.momentum("k", 1)])
def test_a_quench_that_is_written_into_the_energy_gets_a_warning(momenta):
    t, tau = qt.Axis.real_time("t", 4, 2.0), qt.Axis.imaginary_time("tau", 4, 2.0, "fermion")
    with pytest.warns(qt.AccuracyWarning, match="initial="):
        qt.physics.ContourFunction.free(t, tau, lambda t, *k: 0.5 + (t >= 0), momenta=momenta)
