"""Where cotengra plans the contractions of `dyson`, as the manual lists them."""

import cotengra
import numpy as np
import pytest

import qttnet as qt
from qttnet.kernels.linalg import plans

K, Z = qt.Axis.momentum("k", 6), 0.3 + 0.5j
EPS = 2 * np.cos(2 * np.pi * np.arange(64) / 64)


@pytest.fixture
def operands(monkeypatch):
    """The number of tensors in each contraction that is planned."""
    counts, plan = [], cotengra.einsum_expression

    def counted(equation, *shapes, **options):
        counts.append(len(shapes))
        return plan(equation, *shapes, **options)

    monkeypatch.setattr(cotengra, "einsum_expression", counted)
    plans._expression.cache_clear()
    return counts


@pytest.mark.parametrize("method", ["sweep", "gmres"])
def test_the_local_problems_are_planned_once(method, operands):
    eps = qt.from_array(EPS, K)
    green = qt.physics.dyson(eps, Z, method=method).value
    assert green.to_array() == pytest.approx(1 / (Z - EPS), abs=1e-6)
    first = len(operands)
    qt.physics.dyson(eps, Z, method=method)
    assert {3, 4} <= set(operands) and len(operands) == first


def test_the_default_plans_its_projections_on_a_long_matsubara_axis(operands):
    nu = qt.Axis.matsubara("nu", 16, 2.0, "fermion")
    green = qt.physics.dyson(qt.from_array(EPS, K), nu, rtol=1e-6).value
    found = green.at(k=np.arange(64), nu=nu.size // 2)
    assert found == pytest.approx(1 / (0.5j * np.pi - EPS), abs=1e-5)
    assert set(operands) == {3}


def test_a_division_has_nothing_to_plan(operands):
    green = qt.physics.dyson(qt.from_array(EPS, K), Z).value
    assert green.to_array() == pytest.approx(1 / (Z - EPS), abs=1e-6) and not operands
