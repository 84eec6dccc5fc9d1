"""The parquet approximation against a dense solver."""

import json

import dense_parquet
import numpy as np
import pytest

import qttnet as qt
from qttnet.cli import main
from qttnet.physics import change_channel, parquet


def flat_band(v):
    return 1 / (1j * v - 0.3 + 0.2j * np.arctan(5 / v))


def on_axis(green0, bits, beta=1.0):
    return qt.from_function(green0, qt.Axis.matsubara("nu", bits, beta, "fermion"), tol=1e-12)


def test_a_box_of_32_cubed():
    tol, found = 2e-4, parquet(on_axis(flat_band, 5), 1.0, tol=2e-4).value
    sigma, density_vertex, magnetic_vertex, density = dense_parquet.solve(flat_band, 1.0, 1.0, 32)
    assert abs(found.self_energy.to_array() - sigma).max() < tol / 2
    assert found.density == pytest.approx(density, abs=tol / 2)
    d, m = (found.full_vertex(channel) for channel in ("density", "magnetic"))
    assert abs(d.to_array() - density_vertex).max() < 2 * tol
    assert abs(m.to_array() - magnetic_vertex).max() < 2 * tol
    crossed = change_channel(-(d + 3 * m) / 2, "ph", "ph_bar")
    assert abs((crossed - d).to_array()[12:20, 12:20, 12:20]).max() < tol


def test_a_guess_a_checkpoint_and_a_failure(tmp_path):
    atom = on_axis(lambda v: -1j / v, 3)
    with pytest.raises(qt.ConvergenceError, match="weaker U") as failure:
        parquet(atom, 1.0, tol=1e-3, max_iterations=2, checkpoint=tmp_path)
    assert failure.value.solution.value.density == 0.5
    with pytest.raises(qt.QTTError, match="another problem"):
        parquet(atom, 1.2, checkpoint=tmp_path)
    first = parquet(atom, 1.0, tol=1e-3, checkpoint=tmp_path)
    again = parquet(atom, 1.0, tol=1e-3, checkpoint=tmp_path)
    assert qt.max_abs(again.value.self_energy - first.value.self_energy) < 1e-6
    second = parquet(atom, 1.02, tol=1e-3, guess=first)
    assert second.iterations < first.iterations
    sigma = dense_parquet.solve(lambda v: -1j / v, 1.02, 1.0, 8)[0]
    assert abs(second.value.self_energy.to_array() - sigma).max() < 1e-3
    assert second.value.full_vertex("triplet").dtype == "float64"
    assert second.value.susceptibility("magnetic")(w=0.0) > 0.25


def test_bad_input():
    for green0, cause in [
        (on_axis(lambda v: -2j / v, 6), "must fall as"),
        (on_axis(lambda v: 1 / v**2, 6), "must fall as"),
        (qt.constant(1.0, qt.Axis.matsubara("w", 4, 1.0, "boson")), "fermion"),
    ]:
        with pytest.raises(qt.QTTError, match=cause):
            parquet(green0, 1.0)
    with pytest.raises(qt.AccuracyWarning, match=r"1[5-8] bits"):
        parquet(on_axis(lambda v: 1 / (1j * v + 2j / np.pi * np.arctan(1000 / v)), 8, 100.0), 1.0)


def test_the_command(tmp_path, capsys):
    picture = tmp_path / "parquet.png"
    assert (
        main(
            [
                "parquet",
                "--U",
                "0.5",
                "--bits",
                "2",
                "--tol",
                "1e-2",
                "--json",
                "--plot",
                str(picture),
            ]
        )
        == 0
    )
    report = json.loads(capsys.readouterr().out)
    assert (
        report["self_energy"]["imag"] == pytest.approx(-1 / (16 * np.pi), rel=0.3)
        and picture.exists()
    )
