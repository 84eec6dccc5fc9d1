import numpy as np
import pytest
from references import largest_error, mesh

import qttnet as qt

ZONE = qt.physics.TightBinding.square().layout(8)


def green(kx, ky):
    return 1 / (0.3j + 2 * np.cos(kx) + 2 * np.cos(ky))


def logged(fn, log):
    return lambda *x: log.append(np.array(x)) or fn(*x)


@pytest.mark.parametrize("layout", [ZONE, qt.TreeLayout.comb(*ZONE.axes)], ids=["chain", "tree"])
def test_only_the_points_tried_alone_are_asked_for_twice(layout):
    f = qt.from_function(logged(green, log := []), layout, tol=1e-5)
    asked = np.hstack(log)
    assert [x.shape[1] for x in log[1:4]] == [1, 1, 1]
    assert f.evaluations == asked.shape[1] == np.unique(asked, axis=1).shape[1] + 3 < ZONE.size
    assert largest_error(f, green(*mesh(ZONE))) < 1e-5


@pytest.mark.parametrize("budget, worst", [(30, 2), (3000, 2), (30_000, 0.01)])
def test_a_spent_budget_gives_the_best_so_far(budget, worst):
    with pytest.warns(qt.AccuracyWarning, match=f"max_evaluations={budget}"):
        f = qt.from_function(logged(green, log := []), ZONE, tol=1e-9, max_evaluations=budget)
    assert f.evaluations == np.hstack(log).shape[1] <= budget
    assert largest_error(f, green(*mesh(ZONE))) < min(worst, 30 * f.error_estimate)


def test_all_components_come_from_one_call():
    a, b, x = qt.Axis.discrete("a", 2), qt.Axis.discrete("b", 3), qt.Axis.interval("x", 30)

    def matrix(x):
        return np.exp(1j * x[:, None, None] * np.arange(6).reshape(2, 3))

    f = qt.from_function(
        logged(matrix, log := []), qt.Layout.serial(b, x, a), components=("a", "b")
    )
    assert f(a=1, b=2, x=0.5) == pytest.approx(np.exp(2.5j))
    assert f.evaluations == len(np.unique(np.hstack(log))) + 3 == np.hstack(log).size
    with pytest.raises(qt.QTTError, match=r"return shape \(points, 3, 2\)"):
        qt.from_function(matrix, qt.Layout.serial(b, x, a), components=("b", "a"))
