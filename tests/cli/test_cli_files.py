import json
from pathlib import Path

import numpy as np
import pytest
from references import error, noise

import qttnet as qt
from qttnet.cli import main


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        status, (out, err) = main([*map(str, arguments), "--json"]), capsys.readouterr()
        assert status == 0 or (status == 2 and err.count("\n") == 1)
        return json.loads(out) if status == 0 else err

    return run


def test_array_there_and_back(run, rng):
    np.savez("in.npz", a=(array := noise(rng, (3, 20, 16), complex)), b=[1])
    assert "choose with --dataset: a, b" in run("compress", "in.npz")
    report = run("compress", "in.npz", "--dataset", "a", "--cutoff", 1e-2, "-o", "f.h5")
    assert "padded" in report["notes"][0] and run("info", "f.h5")["max_bond"] == report["max_bond"]
    run("expand", "f.h5", "-o", "out.npy")
    assert error(np.load("out.npy"), array) == pytest.approx(report["error"], rel=0.2)


def test_nothing_is_overwritten(run):
    np.save("in.npy", np.arange(8))
    assert "is the input" in run("compress", "in.npy", "-o", "./in.npy", "--force")
    assert run("compress", "in.npy", "-o", "f.h5")["max_bond"] == 2
    assert "--force" in run("compress", "in.npy", "-o", "f.h5") and "--force" in run(
        "expand", "f.h5", "-o", "in.npy"
    )
    assert run("compress", "in.npy", "-o", "f.h5", "--force")["error"] < 1e-14
    np.save("objects.npy", np.array([{}]))
    assert "objects.npy" in run("compress", "objects.npy") and "not an HDF5" in run(
        "info", "in.npy"
    )


@pytest.mark.parametrize(
    "command",
    [
        "spectra/nrg_kondo.dat",
        "spectra/dmft_dos.dat --columns 1,3",
        "green/srvo3_gtau.dat --axis imaginary_time --beta 37.5",
        "green/iqist_giw.dat --columns 2,3,4 --block 2 --axis matsubara --beta 10",
        "green/triqs_aim.h5 --dataset G_tau/up",
        "green/triqs_aim.h5 --dataset G_iw/up",
        "green/contour_aim.h5 --dataset gf/0/data",
        "two-particle/dimer_chi3.h5 --dataset chi3_ph_AABB/up_up",
        "two-particle/anderson_g2.h5 --dataset G2_iw_inu_inup_ph_AABB/up_up",
        "two-particle/anderson_g2.h5 --dataset G2_iw_inu_inup_ph_AABB/dn_up",
        "two-particle/chiq_bse.h5 --dataset bse/input/X_loc/w0/0_0",
    ],
)
def test_other_codes_files_come_back_within_the_cutoff(run, data, command):
    name, *options = command.split()
    report = run("compress", data / name, *options)
    assert report["compression_error"] ** 2 <= 1e-8 * len(report["bonds"]) and report["notes"]


def test_a_mesh_that_restarts_is_named(run, data):
    assert "line 8196: the mesh restarts" in run(
        "compress", data / "green/iqist_giw.dat", "--columns", "2,3"
    )


def test_defaults_keep_a_small_part_and_every_row(run):
    nu = (2 * np.arange(1000) + 1) * np.pi / 20
    sigma = 50 + 5 / (1j * nu - 3) + 5 / (1j * nu + 5)
    np.savetxt("s.dat", np.transpose([nu, sigma]))
    report = run("compress", "s.dat", "--axis", "matsubara", "--beta", 20, "-o", "f.h5")
    assert abs(qt.load("f.h5")(nu=nu) - sigma).max() < 1e-4 and report["largest_error"] < 1e-6
    fewer = run("compress", "s.dat", "--axis", "matsubara", "--beta", 20, "--bits", 10)
    assert "left out 488 rows" in fewer["notes"][-1]


def test_a_real_self_energy_and_a_sharp_peak(run, data):
    options = "--columns", "1,2,3", "--axis", "matsubara", "--beta", 23.2, "-o", "f.h5"
    run("compress", data / "green/edmft_sigma.dat", *options)
    assert qt.load("f.h5")(nu=np.pi / 23.2) == pytest.approx(51.892209 - 0.059073j, abs=1e-4)
    peak = data / "triqs/real_frequency.h5"
    assert run("compress", peak)["largest_error"] > 0.1
    assert run("compress", peak, "--native")["largest_error"] < 1e-5
    assert run("compress", data / "triqs/dlr.h5", "--bits", 30)["largest_error"] < 1e-8


def test_long_rows_and_the_index_of_pandas(run):
    w = np.linspace(1, -1, 50)
    np.savetxt("rows.dat", (w, w**2))
    np.savetxt(
        "pandas.csv", np.transpose([np.arange(50), w, w**2]), "%d,%f,%f", header=",0,1", comments=""
    )
    for name in ("rows.dat", "pandas.csv"):
        run("compress", name, "-o", "f.h5", "--force")
        assert qt.load("f.h5")(x=w[9]) == pytest.approx(w[9] ** 2, abs=1e-4)


def test_advice_names_flags(run, capsys):
    np.savetxt("short.dat", [[0, 1], [1, 1], [2, 1]])
    main(["compress", "short.dat", "--axis", "imaginary_time", "--beta", "10"])
    assert "--pad zero or --pad edge" in capsys.readouterr().err
    Path("t.csv").write_text("0,5\n1,25\n")
    assert "--delimiter , or --decimal ," in run("compress", "t.csv")
