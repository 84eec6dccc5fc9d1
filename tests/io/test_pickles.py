"""Pickles that the first release wrote must open in this one."""

import pickle
from pathlib import Path

import numpy as np
import pytest
from references import largest_error, mesh

import qttnet as qt


@pytest.fixture(scope="module")
def stored():
    return pickle.loads(Path(__file__).with_name("release1.pickle").read_bytes())


@pytest.mark.parametrize("name", ["train", "tree", "patched"])
def test_functions_still_compute(stored, name):
    f, expected = stored[name], np.cos(sum(mesh(stored["layout"])))
    assert f.error_estimate < 1e-8
    assert largest_error(f * f + 1, expected**2 + 1) < 1e-7
    assert f.at(x=5, y=3) == pytest.approx(expected[5, 3])
    assert largest_error(qt.shift(f, {"y": 1}), np.roll(expected, -1, 1)) < 1e-7


def test_everything_else(stored):
    axes = stored["layout"].axes
    assert stored["layout"] == qt.Layout.interleaved(*axes)
    assert stored["tree_layout"] == qt.TreeLayout.comb(*axes)
    assert (
        qt.distance(stored["operator"] @ stored["train"], stored["train"] * stored["train"]) < 1e-9
    )
    assert stored["solution"].iterations == 1 and stored["atom"].beta == 2
    assert stored["model"](0.0, 0.0) == -4
    assert stored["contour"].greater.at(t=1, tp=1) == pytest.approx(-0.5j)
