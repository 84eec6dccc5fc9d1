"""Whole contour functions in files: format 4."""

import json
import shutil
import subprocess
import sys
from dataclasses import dataclass, replace
from pathlib import Path

import h5py
import numpy as np
import pytest
from references import mesh
from scipy.special import expit

import qttnet as qt
from qttnet.cli import main
from qttnet.physics import ContourFunction, contour_dyson

STORED = Path(__file__).with_name("format4.h5")
NAMES = ("matsubara", "retarded", "lesser", "left_mixing")
T, TAU = qt.Axis.real_time("t", 3, 1.0), qt.Axis.imaginary_time("tau", 3, 2.0, "fermion")
K, H = qt.Axis.momentum("k", 2), np.array([[0.3, 0.5j], [-0.5j, -0.2]])
ZONE = qt.Layout.interleaved(K.renamed("kx"), K.renamed("ky"))


def level(**options):
    return ContourFunction.free(T, TAU, **{"energy": 0.7} | options)


FUNCTIONS = {
    "zero": lambda: 0 * level(),
    "40 bits": lambda: ContourFunction.free(qt.Axis.real_time("t", 40, 1.0), TAU, 0.7),
    "convolution": lambda: replace(level(), cutoff=1e-12).convolve(level()),
    "solved": lambda: contour_dyson(level(), lambda g: g).value,
    "orbitals": lambda: level(energy=H),
    "zone": lambda: level(energy=lambda t, kx, ky: np.cos(kx) - np.sin(ky), momenta=ZONE),
    "both": lambda: level(energy=lambda t, k: np.cos(k)[..., None, None] * H, momenta=K),
}


@pytest.mark.parametrize("make", FUNCTIONS.values(), ids=FUNCTIONS)
def test_a_function_comes_back_exactly(make, tmp_path):
    qt.save(path := tmp_path / "g.h5", g := make())
    back = qt.load(path)
    assert (back.cutoff, back.hermitian) == (g.cutoff, g.hermitian)
    assert isinstance(back.hermitian, bool)
    for name in NAMES:
        for f in (getattr(back, name), qt.load(path, f"f/{name}")):
            assert f.layout == getattr(g, name).layout
            assert all(map(np.array_equal, f.cores(), getattr(g, name).cores()))
    assert qt.max_abs(back.density() - g.density()) < 1e-5


def test_format_4_opens_before_physics_is_imported():
    program = f"import qttnet as qt; print(qt.load({str(STORED)!r}))"
    printed = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert printed.stdout.startswith("ContourFunction"), printed.stderr
    g = qt.load(STORED)
    t, tp, k = mesh(g.lesser.layout)
    exact = 1j * expit(-2 * np.cos(k)) * np.exp(-1j * np.cos(k) * (t - tp))
    assert abs(g.lesser.to_array() - exact).max() < 1e-7
    assert (g.cutoff, g.hermitian) == (1e-16, True)


def test_it_is_replaced_as_a_whole_or_not_at_all(tmp_path):
    qt.save(path := tmp_path / "g.h5", level().lesser, "run/g")
    qt.save(path, level(), "run/g")
    before = path.read_bytes()
    for f, name, cause in [
        (level().lesser, "run/g/lesser", "cannot hold"),
        (replace(level(), cutoff=None), "run/g", "f.cutoff=None"),
        (level(energy=H).convolve(level(energy=H)), "run/g", "no matsubara"),
    ]:
        with pytest.raises(qt.QTTError, match=cause):
            qt.save(path, f, name)
    assert path.read_bytes() == before
    with h5py.File(path, "a"):
        qt.save(path, 2 * level(), "run/g")
    assert qt.load(path).retarded.at(t=0, tp=0) == pytest.approx(-2j)
    with pytest.raises(qt.QTTError, match="takes no other"):
        qt.load(path, layout=T)


def swap(group):
    group.move("lesser", "spare")
    group.move("left_mixing", "lesser")
    group.move("spare", "left_mixing")


def nest(group):
    del group["lesser"]
    group["lesser"] = group


DAMAGE = {
    "no member 'lesser'": lambda g: g.pop("lesser"),
    "different grids": swap,
    "must be a train": nest,
    "attribute cutoff": lambda g: g.attrs.pop("cutoff"),
    "cutoff=-1": lambda g: g.attrs.modify("cutoff", -1.0),
    "hermitian=2 is no bool": lambda g: g.attrs.modify("hermitian", 2),
    "format version 5": lambda g: g.attrs.modify("qttnet_format", 5),
    "unknown type 'Other'": lambda g: g.attrs.create("type", "Other"),
}


@pytest.mark.parametrize("cause", DAMAGE)
def test_damage_is_named(cause, tmp_path):
    with h5py.File(path := shutil.copy(STORED, tmp_path), "a") as file:
        DAMAGE[cause](file["f"])
    with pytest.raises(qt.QTTError, match=f"format4.h5: /f.*{cause}"):
        qt.load(path)


def test_the_command_line(capsys, tmp_path):
    assert main(["info", str(STORED), "--json"]) == 0
    report, g = json.loads(capsys.readouterr().out), qt.load(STORED)
    assert (report["type"], report["cutoff"]) == ("ContourFunction", 1e-16)
    assert report["lesser"]["bonds"] == g.lesser.bond_sizes()
    expand = ["expand", str(STORED), "-o", str(tmp_path / "g.npy")]
    assert main(expand) == 2 and "--name: f/matsubara" in capsys.readouterr().err
    assert main([*expand, "--name", "f/lesser"]) == 0
    np.testing.assert_array_equal(np.load(tmp_path / "g.npy"), g.lesser.to_array())


def test_a_class_of_ones_own(tmp_path):
    @dataclass
    class State:
        wave: qt.QTT
        steps: int

    qt.toolkit.register_storable(State, ["wave"], {"steps": int})
    qt.save(tmp_path / "s.h5", State(qt.constant(2.0, T), 2**60 + 1))
    back = qt.load(tmp_path / "s.h5")
    assert (back.wave.at(t=1), back.steps) == (pytest.approx(2), 2**60 + 1)
    for name in ("ContourFunction", "MPS"):
        with pytest.raises(qt.QTTError, match="is taken"):
            qt.toolkit.register_storable(type(name, (), {}), ["wave"], {})
