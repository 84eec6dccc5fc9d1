"""Stages and side results of `fixed_point`."""

import pickle

import numpy as np
import pytest

import qttnet as qt
from qttnet.toolkit import Step


def towards(target):
    return lambda x: Step(x / 2 + target / 2, side=x * x)


def test_the_side_result_belongs_to_the_value():
    found = qt.fixed_point(lambda x: Step(np.cos(x), side=np.sin(x)), 1.0, 1e-10)
    assert found.value == pytest.approx(0.7390851332) and found.side == np.sin(found.value)


def test_each_step_gets_the_last_side_result_through_all_stages():
    def count(x, side):
        return Step(np.cos(x), side=side + 1)

    found = qt.fixed_point(count, 1.0, 1e-2, side=0, stages=[{"rtol": 1e-10}])
    assert found.side == found.iterations and found.residual <= 1e-10


def test_a_step_keeps_its_own_parameter_named_side():
    assert qt.fixed_point(lambda x, side=3.0: side, 1.0).value == pytest.approx(3.0)


def test_stages_widen_a_grid_until_two_agree_and_resume(tmp_path):
    calls = []

    def on(bits):
        x = qt.coordinate(qt.Axis.interval("x", bits))
        return {"step": lambda f: calls.append(bits) or (f + x) / 2, "start": 0 * x + 1}

    def wider(done):
        means = [np.mean(found.value) for found in done]
        settled = len(done) > 1 and abs(means[-1] - means[-2]) < 1e-4
        return None if settled else on(done[-1].value.layout["x"].bits * 2)

    first = qt.fixed_point(**on(5), rtol=1e-8, stages=wider, checkpoint=tmp_path)
    assert first.value.layout["x"].bits == 40 and first.iterations == len(calls)
    assert first.value(x=0.25) == pytest.approx(0.25)
    calls.clear()
    again = qt.fixed_point(**on(5), rtol=1e-8, stages=wider, checkpoint=tmp_path)
    assert calls == [5, 10, 20, 40] and again.iterations == first.iterations


def test_a_stage_that_fails_is_named_and_keeps_its_iterate():
    first = qt.fixed_point(towards(2.0), 1.0).iterations
    with pytest.raises(qt.ConvergenceError, match="stage 2") as failure:
        qt.fixed_point(towards(2.0), 1.0, 1e-6, first + 1, stages=[{"step": towards(3.0)}])
    last = failure.value.solution
    assert last.iterations == first + 1 and last.side == pytest.approx(4.0, rel=1e-5)


@pytest.mark.parametrize("stages", [3, {"rtol": 0.1}, [0.1], [{"rtoll": 0.1}]])
def test_bad_stages_are_refused_before_any_step(stages):
    with pytest.raises(qt.QTTError, match="stage"):
        qt.fixed_point(lambda x: 1 / 0, 1.0, stages=stages)


def test_a_solution_that_was_stored_without_a_side_result():
    found = qt.Solution(1.0, 0.0, 1)
    del vars(found)["side"]
    assert pickle.loads(pickle.dumps(found)).side is None
