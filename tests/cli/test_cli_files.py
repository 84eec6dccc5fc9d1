import json

import numpy as np
import pytest
from references import error, noise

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
    assert report["error"] ** 2 <= 1e-8 * len(report["bonds"]) and report["notes"]


def test_a_mesh_that_restarts_is_named(run, data):
    assert "line 8196: the mesh restarts" in run(
        "compress", data / "green/iqist_giw.dat", "--columns", "2,3"
    )
