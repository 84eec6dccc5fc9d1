"""Files with DLR axes: format 3 as it was first written, and TRIQS's archives."""

from pathlib import Path

import numpy as np
from references import points

import qttnet as qt
from qttnet.cli import main

STORED = Path(__file__).with_name("format3.h5")


def test_format_3_opens_with_its_basis():
    f, nu, tau = qt.load(STORED), 201 * np.pi / 10, np.linspace(0, 10, 7)
    exact = -np.exp(-1.5 * tau) / (1 + np.exp(-15)) / (1j * nu - 1.5)
    assert abs(f(nu=nu, tau=tau) - exact).max() < 1e-7


def test_info_names_the_basis(capsys):
    assert main(["info", str(STORED)]) == 0
    assert "Axis.dlr('nu', beta=10.0, w_max=4.0" in capsys.readouterr().out


def test_an_archive_on_a_basis_agrees_with_the_same_on_bits(data):
    small = qt.read_triqs(data / "triqs/dlr.h5", "G", dlr=True)
    box = qt.read_triqs(data / "triqs/dlr.h5", "G", bits=8)
    assert small.layout["nu"].kind == "dlr"
    for a, b in np.ndindex(2, 2):
        values = small(nu=points(box.layout["nu"]), a=a, b=b)
        assert abs(values - box.slice(a=a, b=b).to_array()).max() < 1e-7
