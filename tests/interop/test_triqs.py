"""With the real TRIQS and TPRF, which `make interop` installs."""

from importlib import import_module
from importlib.util import find_spec

import numpy as np
import pytest
from references import largest_error, noise

import qttnet as qt

REASON = "TRIQS is not installed; make interop runs these tests"
lattice, h5 = (pytest.importorskip(x, reason=REASON) for x in ("triqs.lattice", "h5"))
gf = import_module("triqs.gfs" if find_spec("triqs.gfs") else "triqs.gf")

BETA, H = 10.0, np.array([[0.3, 0.2 + 0.4j], [0.2 - 0.4j, -0.5]])
CELL = lattice.BravaisLattice([[1, 0, 0], [0.5, 1, 0]], [(0, 0, 0), (0.5, 0.2, 0)])
FERMION, BOSON = gf.MeshImFreq(BETA, "Fermion", 25), gf.MeshImFreq(BETA, "Boson", 4)
ZONE = gf.MeshBrZone(lattice.BrillouinZone(CELL), [6, 5, 1])
MESHES = {
    "fermion": FERMION,
    "boson": BOSON,
    "time": gf.MeshImTime(BETA, "Fermion", 201),
    "real frequency": gf.MeshReFreq(-1, 2, 100),
    "real time": gf.MeshReTime(-1, 2, 33),
    "momentum": ZONE,
    "lattice": gf.MeshCycLat(CELL, [1, 4, 1]),
    "k and nu": gf.MeshProduct(ZONE, FERMION),
    "w, k and k": gf.MeshProduct(BOSON, ZONE, ZONE),
    "vertex": gf.MeshProduct(BOSON, *[gf.MeshImFreq(BETA, "Fermion", 5)] * 2),
}


def both_ways(g, path):
    with h5.HDFArchive(str(path / "g.h5"), "w") as archive:
        archive["G"] = g
    return qt.from_triqs(g), qt.read_triqs(path / "g.h5", "G", native=True)


def poles(mesh):
    g = gf.Gf(mesh=mesh, target_shape=[2, 2])
    g.data[:] = np.linalg.inv(np.multiply.outer([complex(z) for z in mesh.values()], np.eye(2)) - H)
    return g


@pytest.mark.parametrize("target", [[], [1, 1], [2, 1, 3]], ids=str)
@pytest.mark.parametrize("name", MESHES)
def test_there_and_back(rng, tmp_path, name, target):
    g = gf.Gf(mesh=MESHES[name], target_shape=target)
    g.data[...] = noise(rng, g.data.shape, complex)
    for f in both_ways(g, tmp_path):
        qt.save(tmp_path / "f.h5", f)
        back = qt.to_triqs(1.0 * qt.load(tmp_path / "f.h5"))
        assert back.mesh == g.mesh and back.data.shape == g.data.shape
        assert largest_error(back.data, g.data) < 1e-12
        if name == "momentum":
            assert np.array(list(back.mesh.values())) == pytest.approx(
                np.array(list(ZONE.values()))
            )


def test_blocks_and_their_density(tmp_path):
    g = poles(gf.MeshImFreq(BETA, "Fermion", 1025))
    blocks = gf.BlockGf(name_list=["up", "dn"], block_list=[g, 2 * g])
    for f in both_ways(blocks, tmp_path):
        back = qt.to_triqs(f)
        assert (
            list(back.indices) == ["up", "dn"]
            and largest_error(back["dn"].data, 2 * g.data) < 1e-12
        )
        assert back["up"].density() == pytest.approx(g.density(), abs=1e-10)
    for f in both_ways(gf.Block2Gf(["u", "d"], ["u"], [[g], [3 * g]], make_copies=True), tmp_path):
        assert largest_error(qt.to_triqs(f)["d", "u"].data, 3 * g.data) < 1e-12
    with pytest.warns(UserWarning, match="by its tail"):
        padded = qt.read_triqs(tmp_path / "g.h5", "G/u_u")
    assert qt.to_triqs(padded).density() == pytest.approx(g.density(), abs=1e-6)


@pytest.mark.parametrize("symmetric", [False, True])
@pytest.mark.parametrize("statistic", ["Fermion", "Boson"])
def test_dlr(tmp_path, statistic, symmetric):
    sampled = poles(gf.MeshDLRImFreq(BETA, statistic, 5.0, 1e-10, symmetric))
    coefficients = gf.make_gf_dlr(sampled)
    for g in (sampled, coefficients, gf.make_gf_dlr_imtime(coefficients)):
        for back in map(qt.to_triqs, both_ways(g, tmp_path)):
            assert largest_error(back.data, poles(back.mesh).data) < 1e-8
    assert back.density() == pytest.approx(poles(back.mesh).density(), abs=1e-6)


def test_legendre_and_a_product_with_a_dlr(rng, tmp_path):
    g = gf.Gf(mesh=gf.MeshLegendre(BETA, "Fermion", 40), target_shape=[2, 2])
    g.data[:] = noise(rng, g.data.shape) * 0.7 ** np.arange(40)[:, None, None]
    for back in map(qt.to_triqs, both_ways(g, tmp_path)):
        expected = back.copy()
        expected << gf.LegendreToMatsubara(g)
        assert largest_error(back.data, expected.data) < 1e-10
    dlr, eps = gf.MeshDLRImFreq(BETA, "Fermion", 5.0, 1e-10), rng.uniform(-2, 2, 30)
    g = gf.Gf(mesh=gf.MeshProduct(dlr, ZONE), target_shape=[])
    g.data[:] = 1 / np.subtract.outer([complex(z) for z in dlr.values()], eps)
    f = qt.from_triqs(g, bits=30).slice(nu=2**29)
    assert largest_error(f, 1 / (1j * np.pi / BETA - eps.reshape(6, 5))) < 1e-8


def test_the_atom_and_the_bubble_equal_those_of_tprf():
    solution = pytest.importorskip("triqs_tprf.analytic_hubbard_atom")
    tprf = pytest.importorskip("triqs_tprf.lattice")
    beta, atom = 2.0, qt.physics.HubbardAtom(1.5, 2.0)
    theirs = solution.analytic_hubbard_atom(beta=beta, U=1.5, nw=3, nwf=5, nwf_gf=20)
    w, nu, nup = (gamma := qt.from_triqs(theirs.gamma_m)).layout.axes
    box = qt.Layout.interleaved(nu, nup, w)
    ours = atom.irreducible_vertex("magnetic", box)
    assert qt.max_abs(ours + beta**2 * gamma) < 1e-7
    x, unit = atom.bubble(box), qt.from_array(np.eye(10), box.without("w"))
    chi = -beta * x * unit - x * atom.full_vertex("magnetic", box) * x.rename({"nu": "nup"})
    assert qt.max_abs(chi - qt.from_triqs(theirs.chi_m)) < 1e-7

    zone = gf.MeshBrZone(lattice.BrillouinZone(CELL), [6, 4, 1])
    eps = gf.Gf(mesh=zone, target_shape=[1, 1])
    model = qt.physics.TightBinding(
        {(1, 0): -1 + 0.3j, (-1, 0): -1 - 0.3j, (0, 1): 0.5, (0, -1): 0.5}
    )
    dispersion = model.dispersion(model.layout(size=(6, 4)))
    eps.data[:, 0, 0] = dispersion.to_array().ravel()
    lindhard = qt.from_triqs(tprf.lindhard_chi00(eps, gf.MeshImFreq(beta, "Boson", 4), 0.2))
    green = qt.physics.dyson(
        dispersion, qt.Axis.matsubara("nu", 16, beta, "fermion"), mu=0.2, rtol=1e-10
    ).value
    chi0 = qt.resample(qt.physics.bubble(green, tol=1e-8), {"w": lindhard.layout["w"]})
    assert qt.max_abs(chi0 - lindhard.conj()) < 1e-7


@pytest.mark.parametrize("statistic", ["Fermion", "Boson"])
@pytest.mark.parametrize("w_max, eps", [(2.0, 1e-6), (3.0, 1e-8), (10.0, 1e-12)])
def test_symmetrized_coefficients_keep_their_own_poles(statistic, w_max, eps):
    g = gf.make_gf_dlr(poles(gf.MeshDLRImFreq(BETA, statistic, w_max, eps, True)))
    back = qt.to_triqs(qt.from_triqs(g))
    assert largest_error(back.data, poles(back.mesh).data) < 100 * eps


def test_meshes_follow_names_and_kinds(rng):
    sizes = {"kx": 2, "ky": 3, "qx": 4, "qy": 5}
    axes = [
        qt.Axis.matsubara("w", None, BETA, "boson", size=3),
        qt.Axis.matsubara("nu", 1, BETA, "fermion"),
        *(qt.Axis.momentum(name, size=size) for name, size in sizes.items()),
        *(qt.Axis.discrete(name, 2) for name in "ab"),
    ]
    values = noise(rng, [axis.size for axis in axes], complex)
    for order in (range(8), [3, 7, 5, 1, 6, 2, 0, 4]):
        layout = qt.Layout.serial(*(axes[n] for n in order))
        g = qt.to_triqs(qt.from_array(values.transpose(order), layout))
        w, nu, k, q = g.mesh.components
        assert (w.statistic, nu.statistic) == ("Boson", "Fermion")
        assert (list(k.dims), list(q.dims)) == ([2, 3, 1], [4, 5, 1])
        assert largest_error(g.data, values.reshape(3, 2, 6, 20, 2, 2)) < 1e-12


def test_tprf_takes_a_green_function_of_k_and_nu(rng):
    tprf = pytest.importorskip("triqs_tprf.lattice")
    axes = [qt.Axis.discrete(name, 2) for name in "ab"]
    axes += [qt.Axis.momentum("k", 2), qt.Axis.matsubara("nu", 3, BETA, "fermion")]
    values = noise(rng, (2, 2, 4, 8), complex)
    in_space = tprf.fourier_wk_to_wr(qt.to_triqs(qt.from_array(values, qt.Layout.serial(*axes))))
    assert largest_error(in_space.data[:, 0], values.mean(2).transpose(2, 0, 1)) < 1e-12


def test_the_interaction_that_tprf_takes_for_each_bubble(rng):
    tprf = pytest.importorskip("triqs_tprf.lattice")
    bare = gf.Gf(mesh=gf.MeshProduct(gf.MeshImFreq(BETA, "Boson", 1), ZONE), target_shape=[2] * 4)
    values, u = 0.02 * noise(rng, bare.data.shape, complex), noise(rng, (2,) * 4, complex)
    orbitals = [qt.Axis.discrete(name, 2) for name in "abcd"]
    layout = qt.Layout.serial(*orbitals, qt.Axis.momentum("k", size=30))
    ours = qt.physics.rpa(qt.from_array(np.moveaxis(values[0], 0, -1), layout), u, tol=1e-10)
    ours = np.moveaxis(ours.to_array(), -1, 0)[None]
    for theirs, interaction in (
        (lambda chi: chi, np.einsum("badc->abcd", u)),
        (np.conj, np.einsum("badc->abcd", u).conj()),
        (lambda chi: np.einsum("wkcdab->wkabcd", chi), np.einsum("dcba->abcd", u)),
    ):
        bare.data[:] = theirs(values)
        assert largest_error(tprf.solve_rpa_PH(bare, interaction.copy()).data, theirs(ours)) < 1e-8


def test_resampling_keeps_the_lattice():
    g = gf.Gf(mesh=gf.MeshBrZone(lattice.BrillouinZone(CELL), [8, 8, 1]), target_shape=[1, 1])
    g.data[:, 0, 0] = np.arange(64)
    back = qt.to_triqs(qt.resample(qt.from_triqs(g), {"kx": qt.Axis.momentum("kx", 2)}))
    assert back.mesh.bz.units == pytest.approx(g.mesh.bz.units)
    assert largest_error(back.data, g.data.reshape(8, 8)[::2].reshape(32, 1, 1)) < 1e-12


@pytest.mark.parametrize("form", ["make_gf_dlr_imfreq", "make_gf_dlr_imtime", None])
def test_dlr_meshes_onto_a_dlr_axis_and_back(form):
    coefficients = gf.make_gf_dlr(poles(gf.MeshDLRImFreq(BETA, "Fermion", 4.0, 1e-10)))
    g = getattr(gf, form)(coefficients) if form else coefficients
    back = qt.to_triqs(qt.from_triqs(g, dlr=True))
    assert back.mesh == g.mesh
    values = gf.make_gf_imfreq(gf.make_gf_dlr(back) if form else back, 25).data
    assert abs(values - poles(FERMION).data).max() < 1e-7
