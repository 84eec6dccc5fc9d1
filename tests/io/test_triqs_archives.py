import subprocess
import sys
from types import ModuleType

import h5py
import numpy as np
import pytest
from references import error, largest_error, mesh, points

import qttnet as qt
from qttnet.io.triqs import live
from qttnet.io.triqs.ordering import arranged

H = np.array([[0.3, 0.2 + 0.4j], [0.2 - 0.4j, -0.5]])


def matrix_green(nu):
    return np.linalg.inv(1j * np.multiply.outer(nu, np.eye(2)) - H)


def archive(path, data, scheme="Gf", mesh_scheme=None, **members):
    with h5py.File(path / "g.h5", "w") as file:
        file["G/data"] = data
        for name, value in members.items():
            file[f"G/mesh/{name.replace('__', '/')}"] = value
        file["G"].attrs["Format"] = scheme
        if mesh_scheme:
            file["G/mesh"].attrs["Format"] = mesh_scheme
    return path / "g.h5"


def test_files_of_triqs_3(data):
    def read(name, **options):
        return qt.read_triqs(data / f"triqs/{name}.h5", "G", **options)

    g = read("matsubara", native=True)
    assert g.layout.shape == (2050,) and error(g, 1 / (1j * points(g.layout["nu"]) - 0.3)) < 1e-13
    up, down = read("blocks", native=True).values()
    assert error(down, 2 * matrix_green(points(up.layout["nu"]))) < 1e-13
    kx, ky, nu = mesh((g := read("lattice")).layout)
    assert error(g, 1 / (1j * nu + 2 * np.cos(kx) + np.cos(ky) - 0.3 * np.sin(kx))) < 1e-13
    assert read("real_frequency", native=True)(w=1.0) == pytest.approx(-50j)
    with pytest.warns(qt.AccuracyWarning, match="up to 0.15 .* native=True"):
        read("real_frequency")


@pytest.mark.parametrize("name", ["dlr", "legendre"])
def test_a_basis_goes_onto_2_to_the_30_frequencies(data, name):
    g = qt.read_triqs(data / f"triqs/{name}.h5", "G", bits=30)
    nu = g.layout["nu"].coordinate(2**29 + np.array([0, -1, 7, 10**4, -(10**8)]))
    found = g(nu=nu[:, None, None], a=[[0], [1]], b=[0, 1])
    assert found[0, 0, 1] == pytest.approx(-0.3147297947 - 0.9355443664j, abs=1e-8)
    # Thirty Legendre coefficients fix the tail less well than the values at low frequencies.
    bound = 1e-4 if "legendre" in name else 1e-7
    assert abs((found - matrix_green(nu)) * nu[:, None, None]).max() < bound


def test_old_files_on_their_own_meshes(data):
    path = data / "green/triqs_aim.h5"
    in_time = qt.read_triqs(path, "G_tau", native=True)["up"]
    with h5py.File(path) as file:
        assert error(in_time, file["G_tau/up/data"][:, 0, 0]) < 1e-13
    lowest = qt.read_triqs(path, "G_iw/up", native=True)(nu=np.pi / 50)
    assert qt.to_matsubara(in_time, {"tau": "nu"}, "linear")(nu=np.pi / 50) == pytest.approx(
        lowest, abs=0.01
    )
    assert qt.read_triqs(path, "G_l/up")(nu=np.pi / 50) == pytest.approx(lowest, abs=0.01)


def test_padding_continues_the_tail(tmp_path):
    nu = qt.Axis.matsubara("nu", size=2050, beta=10.0, statistics="fermion")
    for fn in (lambda nu: 5 + 0 * nu, lambda nu: 1 / (1j * nu - 0.3)):
        path = archive(tmp_path, fn(points(nu)), mesh_scheme="MeshImFreq", beta=10.0, statistic="F")
        with pytest.warns(UserWarning, match="padded nu from 2050 to 4096 points by its tail"):
            g = qt.read_triqs(path, "G")
        assert largest_error(g, fn(points(g.layout["nu"]))) < 1e-11
    assert qt.read_triqs(path, "G", pad="zero").at(nu=0) == pytest.approx(0, abs=1e-11)


def test_stored_samples_stay(rng, tmp_path):
    path = archive(
        tmp_path, values := rng.random(1024), mesh_scheme="MeshReFreq", min=-3.0, max=3.0
    )
    assert error(qt.read_triqs(path, "G"), values) < 1e-12
    path = archive(
        tmp_path,
        values := np.linspace(1, 2, 129),
        mesh_scheme="MeshImTime",
        beta=2.0,
        statistic="F",
    )
    assert qt.read_triqs(path, "G", native=True)(tau=2.0) == pytest.approx(2)
    with pytest.warns(UserWarning, match="left out the last sample"):
        qt.read_triqs(path, "G")


def test_layouts_of_version_1(tmp_path):
    nu, thermal = np.arange(1.0, 16, 2), {"domain__beta": np.pi, "domain__statistic": "F"}
    path = archive(tmp_path, -1j / nu, "GfImFreq", min=1.0, max=17.0, kind=2, **thermal)
    assert qt.read_triqs(path, "G")(nu=[1, -3]) == pytest.approx([-1j, 1j / 3])
    parts = {f"MeshComponent{n}__{key}": x for n in (0, 1) for key, x in thermal.items()}
    path = archive(tmp_path, np.outer([1, 2], [-np.pi / 2, 0]), "GfImFreq_x_Legendre_s", **parts)
    assert qt.read_triqs(path, "G")(nu=1, nup=3) == pytest.approx(2 / 3j)
    with pytest.raises(qt.QTTError, match="'Chebyshev_s'"):
        qt.read_triqs(archive(tmp_path, np.ones((2, 2)), "GfImFreq_x_Chebyshev_s", **parts), "G")


def test_an_archive_that_is_still_open(tmp_path):
    path = archive(tmp_path, np.ones(3), mesh_scheme="MeshReTime", min=0.0, max=1.0)
    code = f"import h5py; f = h5py.File({str(path)!r}, 'a'); print(flush=True); input()"
    with subprocess.Popen([sys.executable, "-c", code], stdin=-1, stdout=-1) as writer:
        writer.stdout.readline()
        with pytest.raises(qt.QTTError, match="close it first"):
            qt.read_triqs(path, "G")
        writer.communicate(b"\n")


def test_a_vertex_in_the_order_of_triqs():
    atom = qt.physics.HubbardAtom(1.0, 1.0)
    nu = qt.Axis.matsubara("nu", size=10, beta=1.0, statistics="fermion")
    ours = qt.Layout.interleaved(
        nu, nu.renamed("nup"), w := qt.Axis.matsubara("w", None, 1.0, "boson", size=9)
    )
    gamma, bubble = atom.irreducible_vertex("density", ours), atom.bubble(ours)
    theirs = gamma.relayout(qt.Layout.interleaved(w, *ours.axes[:2]))
    full = qt.physics.solve_bse(theirs, bubble.relayout(qt.Layout.serial(w, nu)), rtol=1e-7).value
    kernel = np.einsum("isw,sw->wis", gamma.to_array(), bubble.to_array())
    assert error(full, np.linalg.solve(np.eye(10) - kernel, theirs.to_array())) < 1e-6
    assert error(qt.physics.bse_rhs(theirs, bubble, full), full.to_array()) < 1e-6


def test_times_at_half_steps(data):
    path, first = data / "green/triqs_old_tau.h5", [-0.02749578, -0.02656829]
    assert qt.read_triqs(path, "up_xy", native=True)(tau=[0.05, 0.15]) == pytest.approx(first)
    with pytest.warns(UserWarning, match="half steps"):
        g = qt.read_triqs(path, "up_xy", bits=14, tol=1e-6)
    assert g(tau=[0.05, 0.15]) == pytest.approx(first, abs=3e-5)


@pytest.mark.filterwarnings("ignore:.*native=True keeps")
@pytest.mark.parametrize("size", [64, 100])
@pytest.mark.parametrize("kind, shift", [(0, 0.5), (2, 0.0)])
@pytest.mark.parametrize("scheme, low", [("GfImTime", 0.0), ("GfReFreq", -1.0), ("GfReTime", 1.0)])
def test_old_meshes_without_their_ends(tmp_path, scheme, low, kind, shift, size):
    times = low + (np.arange(size) + shift) * (4 - low) / size
    path = archive(
        tmp_path, 2 + times, scheme, kind=kind, min=low, max=4.0, beta=4.0, statistic="F"
    )
    own = qt.read_triqs(path, "G", native=True)
    assert points(own.layout.axes[0]) == pytest.approx(times) and error(own, 2 + times) < 1e-12
    g = qt.read_triqs(path, "G")
    assert error(g, 2 + points(g.layout.axes[0])) < 1e-12


def test_two_legendre_meshes_are_refused(data):
    with pytest.raises(qt.QTTError, match="two Legendre meshes.*from_array"):
        qt.read_triqs(data / "two-particle/cthyb_g2.h5", "G2_iwll_pp")


@pytest.mark.parametrize("kind", ["DLR", "DLRImFreq", "DLRImTime"])
def test_a_bosonic_dlr_with_a_pole_at_zero(tmp_path, kind):
    beta, weights, fractions = 3.0, np.array([0.3, 0.5, 0.9]), np.array([0.1, 0.5, 0.8])

    def exact(w):
        poles = np.tanh(beta / 2) * (0.9 / (1j * w - 1) - 0.3 / (1j * w + 1))
        return poles - 0.5 * beta / 2 * (w == 0)

    rates = beta * np.array([-1.0, 0.0, 1.0])
    held = {
        "DLR": weights,
        "DLRImFreq": exact(2 * np.pi / beta * np.arange(-1, 2)),
        "DLRImTime": -np.exp(-np.outer(fractions, rates)) / (1 + np.exp(-rates)) @ weights,
    }
    nodes = {"dlr_freq": rates, "dlr_if__if": [-1, 0, 1], "dlr_it__it": fractions}
    path = archive(tmp_path, held[kind], "Gf", f"Mesh{kind}", beta=beta, statistic="B", **nodes)
    g, w = qt.read_triqs(path, "G", bits=40), 2 * np.pi / beta * np.array([0, 1, -1, 2, 10**6])
    assert g(w=w) == pytest.approx(exact(w), rel=1e-8)


@pytest.mark.parametrize(
    "names, expected",
    [
        ("kx ky qx qy", "kx ky, qx qy"),
        ("ky qy qx kx", "kx ky, qx qy"),
        ("k q", "k, q"),
        ("k2 k1", "k1 k2"),
        ("kyp kx nup ky nu kxp w", "w, nu, nup, kx ky, kxp kyp"),
    ],
)
def test_axes_form_meshes_by_name_and_kind(names, expected):
    axes = [
        qt.Axis.momentum(name, 2)
        if name[0] in "kq"
        else qt.Axis.matsubara(name, 2, 1.0, "boson" if name == "w" else "fermion")
        for name in names.split()
    ]
    meshes = [" ".join(axis.name for axis in mesh.values()) for mesh in arranged(axes)[0]]
    assert ", ".join(meshes) == expected


def test_the_module_of_triqs_4_comes_first(monkeypatch):
    for name in ("triqs", "triqs.gf", "triqs.gfs"):
        monkeypatch.setitem(sys.modules, name, ModuleType(name))
    assert live._green_functions().__name__ == "triqs.gfs"
    monkeypatch.setitem(sys.modules, "triqs.gfs", None)
    assert live._green_functions().__name__ == "triqs.gf"
