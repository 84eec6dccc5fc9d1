"""The parquet approximation against a dense solver."""

import json
import pickle
import shutil
from pathlib import Path

import dense_parquet
import numpy as np
import pytest

import qttnet as qt
from qttnet.cli import main
from qttnet.physics import parquet
from qttnet.physics.frequencies import telling_points
from qttnet.physics.two_particle import parquet_stages
from qttnet.physics.two_particle.sparse_grid import summation

STORED = Path(__file__).parents[2] / "io"


def atom(v):
    return -1j / v


def flat_band(v):
    return 1 / (1j * v - 0.3 + 0.2j * np.arctan(5 / v))


def on_axis(green0, bits, beta=1.0):
    return qt.from_function(green0, qt.Axis.matsubara("nu", bits, beta, "fermion"), tol=1e-12)


def at(f, n, p, m):
    half = f.layout.shape[0] // 2
    return f.at(nu=n + half, nup=p + half, w=m + half)


@pytest.mark.parametrize("order", [3, 6])
def test_a_rule_sums_polynomials_exactly(order):
    points, weights = summation(np.array([-70, -3, 0, 1, 5, 12, 20, 1000]), order)
    for power in range(order):
        exact = (np.arange(-70.0, 1001) ** power).sum()
        assert weights @ points.astype(float) ** power == pytest.approx(exact, rel=1e-12)


def test_a_box_beside_larger_dense_ones():
    tol, sizes = 1e-4, np.array([32, 48, 64])
    solution = parquet(on_axis(flat_band, 8), 1.0, tol, bits=3)
    found, dense = solution.value, [dense_parquet.solve(flat_band, 1.0, 1.0, x) for x in sizes]
    # The error of a dense Σ falls only as 1/size, so it is extrapolated.
    weights = np.linalg.inv(np.vander(1 / sizes))[-1]
    sigma = weights @ [x[0][size // 2 - 4 : size // 2 + 4] for x, size in zip(dense, sizes)]
    assert 0 < solution.residual < tol
    assert abs(found.self_energy.to_array() - sigma).max() < tol / 2
    assert found.density == pytest.approx(weights @ [x[3] for x in dense], abs=tol / 10)
    for channel, full in zip(("density", "magnetic"), dense[-1][1:]):
        assert abs(found.full_vertex(channel).to_array() - full[28:36, 28:36, 28:36]).max() < tol


@pytest.mark.parametrize(
    "green0, U, beta, expected",
    [
        (atom, 1.5, 1.0, [2.31849, -1.45754, -0.17537j, 0.5]),
        (
            flat_band,
            1.0,
            3.0,
            [1.65922 - 0.05683j, -0.95272 + 0.06663j, -0.11478 - 0.10691j, 0.41342],
        ),
    ],
)
def test_values_of_an_infinite_box_from_a_dlr_axis(green0, U, beta, expected):
    nu = qt.Axis.dlr("nu", beta, 6.0, "fermion")
    found = parquet(qt.from_function(green0, nu), U, 1e-3, bits=3).value
    d, m = (found.full_vertex(channel) for channel in ("density", "magnetic"))
    values = at(d, 0, 0, 0), at(m, 1, -2, 1), found.self_energy(nu=np.pi / beta), found.density
    assert abs(np.subtract(values, expected)).max() < 5e-5
    assert ("complex" in d.dtype) == (green0 is flat_band)


def test_crossing_symmetry_up_to_the_edges():
    U, tol = 0.9, 1e-3
    found = parquet(on_axis(flat_band, 5), U, tol).value
    d, mag, s, t = map(found.full_vertex, ("density", "magnetic", "singlet", "triplet"))
    n, p, m = np.indices((32,) * 3).reshape(3, -1) - 16
    for f, (q, w), expected in [
        (d, (n + m, p - n), -(d + 3 * mag) / 2),
        (s, (p, m + n + p + 1), (d - 3 * mag) / 2),
        (t, (p, m + n + p + 1), (d + mag) / 2),
    ]:
        inside = (q >= -16) & (q < 16) & (w >= -16) & (w < 16)
        moved = at(f, n[inside], q[inside], w[inside])
        assert abs(moved - expected.to_array().ravel()[inside]).max() < tol * U
    parts = found.irreducible_vertex("magnetic") + found.reducible_vertex("magnetic")
    assert qt.max_abs(parts - mag) < tol * U


def test_weak_coupling_on_40_bits_is_the_exact_atom():
    U, exact = 0.1, qt.physics.HubbardAtom(0.1, 1.0)
    nu = qt.Axis.matsubara("nu", 40, 1.0, "fermion")
    found = parquet(-1j / qt.coordinate(nu), U, 1e-3).value
    full = found.full_vertex("magnetic")
    points = telling_points(full.layout, 3000, 0) - 2**39
    assert abs(at(full, *points) - exact.exact_full_vertex("magnetic", *points)).max() < 1e-3 * U
    v = nu.coordinate(2**39 + 4 ** np.arange(19))
    assert found.self_energy(nu=v) * 1j * v == pytest.approx(U**2 / 4, rel=2e-3)
    chi = 0.5 / (1 + np.exp(-U / 2))
    assert found.susceptibility("magnetic")(w=0.0) == pytest.approx(chi, abs=1e-5)


def test_the_susceptibility_of_free_pairs():
    found = parquet(on_axis(lambda v: 1 / (1j * v - 0.3), 5), 0.0).value
    w = 2 * np.pi * np.arange(-16, 16)
    pair = np.tanh(0.15) / (0.6 - 1j * w)
    assert abs(found.susceptibility("singlet").to_array() - pair / 2).max() < 1e-7
    assert found.density == pytest.approx(1 / (1 + np.exp(0.3)), abs=1e-7)
    assert qt.max_abs(found.self_energy) == qt.max_abs(found.full_vertex("density")) == 0


def test_a_guess_a_checkpoint_and_a_failure(tmp_path):
    green0 = on_axis(atom, 3)
    with pytest.raises(qt.ConvergenceError, match="weaker U") as failure:
        parquet(green0, 1.0, tol=1e-3, max_iterations=2, checkpoint=tmp_path)
    assert failure.value.solution.value.density == 0.5
    with pytest.raises(qt.QTTError, match="another problem"):
        parquet(green0, 1.2, checkpoint=tmp_path)
    first = parquet(green0, 1.0, tol=1e-3, checkpoint=tmp_path)
    again = parquet(green0, 1.0, tol=1e-3, checkpoint=tmp_path)
    assert again.iterations == first.iterations + 1
    assert qt.max_abs(again.value.self_energy - first.value.self_energy) < 1e-5
    for U, beta in (1.02, 1.0), (1.0, 1.03):
        cold, warm = (parquet(on_axis(atom, 4, beta), U, 1e-3, guess=x) for x in (None, first))
        assert warm.iterations < cold.iterations
        assert qt.max_abs(warm.value.self_energy - cold.value.self_energy) < 1e-4
    copy = pickle.loads(pickle.dumps(warm)).value
    assert qt.distance(copy.full_vertex("triplet"), warm.value.full_vertex("triplet")) < 1e-12


def test_a_strong_interaction_is_reached_from_a_weak_one():
    found = parquet(on_axis(atom, 3), 3.0, 1e-2).value
    flipped = parquet(on_axis(atom, 3), -3.0, 1e-2).value
    # At half filling, the sign of U exchanges spin and charge.
    assert qt.max_abs(found.self_energy - flipped.self_energy) < 1e-3
    assert qt.max_abs(found.susceptibility("magnetic") - flipped.susceptibility("density")) < 1e-3


def test_a_divergence_names_its_channel_and_keeps_a_weaker_solution(monkeypatch):
    monkeypatch.setattr(parquet_stages, "_PATIENCE", 10)
    monkeypatch.setattr(parquet_stages, "_GROWTH", 30.0)
    monkeypatch.setattr(parquet_stages, "_LEAST_GROWTH", 10.0)
    with pytest.raises(qt.ConvergenceError, match="diverges beyond.*magnetic") as failure:
        parquet(on_axis(atom, 3), 60.0, tol=1e-2)
    assert 0.5 < failure.value.solution.value.U < 60


def test_a_result_and_a_checkpoint_in_trains_still_open(tmp_path):
    old = pickle.loads((STORED / "parquet2.pickle").read_bytes())
    full = old.value.full_vertex("density")
    assert full.at(nu=2, nup=1, w=3) == pytest.approx(0.506119 - 0.001775j, abs=1e-5)
    assert old.value.susceptibility("magnetic").at(w=2).real == pytest.approx(0.249032, abs=1e-6)
    nu = qt.Axis.matsubara("nu", 2, 1.0, "fermion")
    green0 = qt.from_array(1 / (1j * nu.coordinate(np.arange(4)) - 0.1), nu)
    folder = shutil.copytree(STORED / "checkpoints1" / "parquet", tmp_path / "run")
    cold = parquet(green0, 0.5)
    for start in {"guess": old}, {"checkpoint": folder}:
        warm = parquet(green0, 0.5, **start)
        assert warm.iterations < cold.iterations
        assert warm.value.density == pytest.approx(cold.value.density, abs=1e-5)


def test_a_checkpoint_of_tables_still_opens(tmp_path):
    folder = shutil.copytree(STORED / "checkpoints2" / "parquet", tmp_path / "run")
    resumed, cold = (parquet(on_axis(atom, 2), 1.0, 1e-2, checkpoint=x) for x in (folder, None))
    assert qt.max_abs(resumed.value.self_energy - cold.value.self_energy) < 1e-3


def test_bad_input():
    for green0, cause in [
        (on_axis(lambda v: -2j / v, 6), "must fall as"),
        (on_axis(lambda v: 1 / v**2, 6), "must fall as"),
        (qt.constant(1.0, qt.Axis.matsubara("w", 4, 1.0, "boson")), "fermion"),
        (on_axis(lambda v: 1 / (1j * v + 0.3j), 6), "must obey"),
        (qt.from_function(atom, qt.Axis.dlr("nu", 1.0, 5.0, "fermion")), "bits="),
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
