"""Checkpoints that an earlier release wrote must resume in this one."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from references import mesh, points
from scipy.special import j1

import qttnet as qt

STORED = Path(__file__).with_name("checkpoints1")
X = qt.Axis.interval("x", 8)


def chirp(x):
    return np.sin(60 * x**2)


def patches(folder):
    return qt.PatchedQTT.from_function(chirp, X, tol=1e-6, max_bond=6, checkpoint=folder)


def flex(folder, **options):
    model, nu = qt.physics.TightBinding.square(), qt.Axis.matsubara("nu", 4, 1.0, "fermion")
    layout = qt.Layout.interleaved(*model.layout(1).axes, nu)
    return qt.physics.flex(model, layout, 1.0, 0.9, tol=1e-3, checkpoint=folder, **options)


def contour(folder, **options):
    axes = qt.Axis.real_time("t", 4, 0.5), qt.Axis.imaginary_time("tau", 4, 1.0, "fermion")
    free = qt.physics.ContourFunction.free(*axes)
    return qt.physics.contour_dyson(free, lambda g: g, rtol=1e-4, checkpoint=folder, **options)


def test_patches(tmp_path):
    folder = shutil.copytree(STORED / "patches", tmp_path / "run")
    before = {path: path.stat().st_mtime_ns for path in folder.iterdir()}
    assert abs(patches(folder).to_array() - chirp(points(X))).max() < 1e-5
    assert {path: path.stat().st_mtime_ns for path in folder.iterdir()} == before


@pytest.mark.parametrize("solve, part", [(flex, "green"), (contour, "lesser")])
def test_loops_that_were_stopped_after_one_iteration(solve, part, tmp_path):
    folder = shutil.copytree(STORED / solve.__name__, tmp_path / "run")
    with pytest.raises(qt.ConvergenceError) as stopped:
        solve(folder, max_iterations=1)
    assert stopped.value.solution.iterations == 2
    resumed, fresh = (getattr(solve(x).value, part).to_array() for x in (folder, None))
    assert abs(resumed - fresh).max() < 2e-3


def test_a_contour_run_that_was_stopped_before_its_first_record(tmp_path):
    shutil.copy(STORED / "contour" / "problem.npz", tmp_path)
    resumed, fresh = (contour(x).value.lesser.to_array() for x in (tmp_path, None))
    assert abs(resumed - fresh).max() < 2e-3


def test_a_contour_run_whose_input_was_rounded_otherwise(tmp_path):
    folder = shutil.copytree(STORED / "contour", tmp_path / "run")
    record = dict(np.load(folder / "problem.npz"))

    def resumed(factor):
        np.savez(folder / "problem.npz", **record | {"samples": record["samples"] * factor})
        return contour(folder)

    assert resumed(1 + 1e-6).residual <= 1e-4
    with pytest.raises(qt.QTTError, match="another problem"):
        resumed(1 + 1e-3)


def driven_lattice(folder, hopping=np.cos):
    axes = qt.Axis.real_time("t", 4, 8.0), qt.Axis.imaginary_time("tau", 4, 1.0, "fermion")
    free = qt.physics.ContourFunction.free(*axes)
    return qt.physics.contour_dyson(
        free, lambda g: g.weighted(hopping), rtol=1e-3, checkpoint=folder
    )


def test_panels_that_were_stopped_halfway(tmp_path):
    folder = shutil.copytree(STORED.with_name("checkpoints2") / "panels", tmp_path / "run")
    before = dict(np.load(folder / "panels.npz"))
    found, after = driven_lattice(folder).value, dict(np.load(folder / "panels.npz"))
    assert 0 < before["edges"][-1] < after["edges"][-1] == 8
    np.testing.assert_array_equal(after["square.0"], before["square.0"])
    t, tp = mesh(found.retarded.layout)
    phase = np.sin(t) - np.sin(tp) + 1e-300
    assert abs(found.retarded.to_array() + 1j * np.tril(j1(2 * phase) / phase)).max() < 1e-3
    with pytest.raises(qt.QTTError, match="another problem"):
        driven_lattice(folder, lambda t: np.cos(1.01 * t))


def test_a_feature_that_the_probes_miss_is_found_in_stored_patches(tmp_path):
    x = qt.Axis.interval("x", 16)

    def run(height):
        def spiked(x):
            return np.cos(x) + height * (x == 21841 / 2**16)

        return qt.PatchedQTT.from_function(spiked, x, 4, checkpoint=tmp_path)

    assert run(0.0).at(x=0) == run(0.0).at(x=0)
    with pytest.raises(qt.QTTError, match="patch .* does not fit"):
        run(1e-3)


@pytest.mark.parametrize("z, options", [([1j, 2j], {}), (1j, {"patch_bond": 20})])
def test_a_stored_inverse_is_tested_at_the_features(z, options, tmp_path):
    k = qt.Axis.momentum("k", 40)
    eps = qt.physics.TightBinding.square(dimension=1).dispersion(k)
    for _ in range(2):
        qt.physics.dyson(eps, z, checkpoint=tmp_path, **options)
    with pytest.raises(qt.QTTError, match="another problem.*(not solve|not fit)"):
        qt.physics.dyson(eps + qt.delta(k, 123456789012), z, checkpoint=tmp_path, **options)
