import numpy as np
import pytest
from references import largest_error, noise

import qttnet as qt


def test_two_bells_on_real_frequencies():
    w = qt.Axis.real_frequency("w", 40, 8.0)
    bell = qt.from_function(lambda w: np.exp(-w * w), w, tol=1e-9)
    found = qt.convolve(bell, bell, "w", by="coordinate", tol=1e-9)(w=[0.0, 1.0]) * w.step
    assert found == pytest.approx(np.sqrt(np.pi / 2) * np.exp([0, -0.5]), rel=1e-7)


@pytest.mark.parametrize("kind", ["train", "tree", "patched"])
@pytest.mark.parametrize(
    "axis, zero",
    [
        (qt.Axis.real_frequency("x", 4, 2.0), 8),
        (qt.Axis.real_frequency("x", None, 2.0, size=15, endpoint=True), 7),
        (qt.Axis.interval("x", None, 2.0, 8.0, size=12), -4),
        (qt.Axis.lattice("x", size=10), 0),
        (qt.Axis.matsubara("x", 3, 5.0, "boson"), 4),
    ],
)
def test_by_coordinate(rng, kind, axis, zero):
    a, b = noise(rng, axis.size, complex), noise(rng, axis.size)
    layout = qt.TreeLayout.binary(axis) if kind == "tree" else axis
    g = qt.PatchedQTT.from_array(b, axis, 1) if kind == "patched" else qt.from_array(b, layout)
    expected = np.pad(np.convolve(a, b), 4)[4 + zero :][: axis.size]
    assert (
        largest_error(qt.convolve(qt.from_array(a, layout), g, by="coordinate"), expected) < 1e-11
    )


def test_the_default_warns_where_indices_are_not_coordinates():
    f = qt.delta(qt.Axis.real_frequency("w", 4, 2.0), 9)
    with pytest.warns(qt.AccuracyWarning, match="by='coordinate'"):
        assert qt.argmax(qt.convolve(f, f)) == {"w": 2}
    assert qt.argmax(qt.convolve(f, f, by="index")) == {"w": 2}
    assert qt.argmax(qt.convolve(f, f, by="coordinate")) == {"w": 10}


def test_momenta_wrap_around_by_coordinate_too():
    f = qt.delta(qt.Axis.momentum("k", 4), 9)
    assert qt.convolve(f, f, by="coordinate").at(k=2) == pytest.approx(1)


@pytest.mark.parametrize(
    "axis, by, message",
    [
        (qt.Axis.real_frequency("w", 4, 2.0, endpoint=True), "coordinate", "qt.resample"),
        (qt.Axis.matsubara("w", 4, 2.0, "fermion"), "coordinate", "qt.substitute"),
        (qt.Axis.matsubara("w", 4, 2.0, "boson"), None, "by='coordinate'"),
        (qt.Axis.lattice("w", 4), "value", "must be one of"),
    ],
)
def test_refusals(axis, by, message):
    f = qt.constant(1.0, axis)
    with pytest.raises(qt.QTTError, match=message):
        qt.convolve(f, f, by=by)
