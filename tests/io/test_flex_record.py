"""FLEX's stored record "iterate2", which has Σ on a DLR basis, must resume in later releases."""

import shutil
from pathlib import Path

import pytest

import qttnet as qt

STORED = Path(__file__).with_name("checkpoints2") / "flex"


def flex(folder, **options):
    model = qt.physics.TightBinding.square()
    return qt.physics.flex(
        model, model.layout(1), 1.0, 0.9, tol=1e-3, beta=1.0, checkpoint=folder, **options
    )


def test_a_run_that_was_stopped_after_one_iteration(tmp_path):
    folder = shutil.copytree(STORED, tmp_path / "run")
    with pytest.raises(qt.ConvergenceError) as stopped:
        flex(folder, max_iterations=1)
    assert stopped.value.solution.iterations == 2
    resumed, fresh = (flex(x).value.green.to_array() for x in (folder, None))
    assert abs(resumed - fresh).max() < 2e-3
