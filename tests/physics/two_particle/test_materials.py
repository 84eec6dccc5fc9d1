"""Several orbitals, the RPA and the lattice BSE. The quoted values are TPRF 3.3.1's."""

import numpy as np
import pytest
from scipy.special import expit

import qttnet as qt
from qttnet.physics import TightBinding, bubble, dyson, kanamori, lattice_susceptibility, rpa

A = qt.Axis
HOP = np.array([[-1, 0.5], [0.3j, -0.5]])
CHAIN = TightBinding({0: [[0.3, 0.2j], [-0.2j, -0.3]], 1: HOP, -1: HOP.conj().T})
EPS = CHAIN.dispersion(CHAIN.layout(3))


@pytest.fixture(scope="module")
def green():
    return dyson(EPS, A.matsubara("nu", 13, 4.0, "fermion"), mu=0.2).value


def test_a_chain_that_fixes_every_index_and_sign(green):
    chi0, point = bubble(green, tol=1e-7), {"k": 1, "w": 2**12 + 1}
    assert chi0.layout.names == ("a", "b", "c", "d", "k", "w")
    found = chi0.at(a=0, b=[0, 1], c=0, d=[1, 0], **point)
    assert found == pytest.approx([0.013383 + 0.029957j, 0.012524 - 0.037731j], abs=2e-6)
    spin = rpa(chi0, kanamori(2, 1.5, 0.25))
    assert spin.at(a=0, b=0, c=0, d=1, **point) == pytest.approx(0.014959 + 0.038472j, abs=2e-6)
    with pytest.raises(qt.QTTError, match=r"instability at k=.*0\.\d+ times"):
        rpa(chi0, kanamori(2, 9.0, 1.0))
    with pytest.raises(qt.QTTError, match="shape"):
        rpa(chi0, np.eye(2))


def test_large_zones_and_trees_take_another_way_to_the_same_bubble(monkeypatch):
    small = dyson(EPS, A.matsubara("nu", 6, 2.0, "fermion"), mu=0.2).value
    expected = bubble(small, tol=1e-7).to_array()
    tree = small.relayout(qt.TreeLayout.comb(*small.layout.axes))
    monkeypatch.setattr("qttnet.physics.one_particle.small_zones._LARGEST_SLICE", 0)
    for g in (small, tree):
        assert abs(bubble(g, tol=1e-6).to_array() - expected).max() < 1e-6


def test_srvo3(data):
    model = TightBinding.from_wannier90(data / "wannier/srvo3_hr.dat")
    nu = A.matsubara("nu", 12, 10.0, "fermion")
    g = dyson(model.dispersion(model.layout(3)), nu, mu=12.334769, rtol=1e-6).value
    static, q = bubble(g, tol=1e-6).slice(w=2**11), {"kx": 4, "ky": 2, "kz": 0}
    found = static.at(a=0, b=[0, 1, 0], c=[0, 1, 1], d=[0, 0, 1], **q)
    assert found == pytest.approx([0.372486, 0.297057, 9.034e-5], abs=1e-5)
    for interaction, value in [
        (1.5, 0.84412),
        (kanamori(3, 1.5, 0.25), 0.901603),
        (kanamori(3, 1.5, 0.25, "charge"), 0.306187),
    ]:
        assert rpa(static, interaction).at(a=0, b=0, c=0, d=0, **q) == pytest.approx(
            value, abs=1e-5
        )


@pytest.mark.parametrize("k_bits, nu_bits", [(40, 0), (5, 40)])
def test_a_matrix_self_energy_on_forty_bits(k_bits, nu_bits, rng):
    eps, matrix = CHAIN.dispersion(CHAIN.layout(k_bits)), np.array([[0.4, 0.1j], [-0.1j, 0.2]])
    sigma, z = qt.from_array(matrix, qt.Layout.serial(*eps.layout.axes[:2])), np.full(50, 0.7j)
    k, point = rng.integers(2**k_bits, size=(50, 1, 1)), {}
    if nu_bits:
        nu = A.matsubara("nu", nu_bits, 4.0, "fermion")
        point = {"nu": 2**39 + (2 ** rng.uniform(-1, 39, (50, 1, 1))).astype(int)}
        z = 1j * nu.coordinate(point["nu"].ravel())
    g = dyson(
        eps, nu if nu_bits else 0.7j, sigma * (-1j / qt.coordinate(nu) if nu_bits else 1 / 0.7j)
    ).value
    inverse = (
        z[:, None, None] * np.eye(2)
        - CHAIN(2 * np.pi * k.ravel() / 2**k_bits)
        - matrix / z[:, None, None]
    )
    assert abs(inverse @ g.at(a=[[0], [1]], b=[0, 1], k=k, **point) - np.eye(2)).max() < 3e-8


def test_chemical_potential():
    nu = A.matsubara("nu", 10, 4.0, "fermion")
    mu, bands = (
        qt.physics.chemical_potential(EPS, nu, 1.3),
        np.linalg.eigvalsh(CHAIN(np.pi / 4 * np.arange(8))),
    )
    assert expit(4 * (mu - bands)).sum() / 4 == pytest.approx(1.3, abs=3e-6)
    lopsided = TightBinding({1: HOP, -1: HOP}).dispersion(EPS.layout)
    for call in (
        lambda: qt.physics.chemical_potential(lopsided, nu, 1.0),
        lambda: bubble(dyson(lopsided + 3j, nu).value),
    ):
        with pytest.raises(qt.QTTError, match="not Hermitian"):
            call()


def test_the_lattice_bse_of_hubbard_one():
    model, atom = TightBinding.square(0.5), qt.physics.HubbardAtom(3.0, 1.0)
    box = atom.layout(12)
    g = dyson(model.dispersion(model.layout(3)), box["nu"], -2.25j / qt.coordinate(box["nu"])).value
    gamma = atom.irreducible_vertex("magnetic", box, tol=1e-4)
    chi = lattice_susceptibility(gamma, g, tol=3e-4).value
    found = chi.at(kx=[4, 0, 2, 4], ky=[4, 0, 1, 4], w=[2048, 2048, 2048, 2049])
    assert found == pytest.approx([0.3688942, 0.3084516, 0.3245712, 0.0142548], abs=3e-4)
    with pytest.raises(qt.QTTError, match="beta"):
        lattice_susceptibility(qt.constant(1.0, qt.physics.HubbardAtom(1.0, 2.0).layout(3)), g)


@pytest.mark.filterwarnings("ignore:the Matsubara box")
def test_a_constant_vertex_with_orbitals_is_the_rpa_of_the_box(rng):
    box = qt.physics.HubbardAtom(1.0, 1.0).layout(2)
    g = dyson(CHAIN.dispersion(CHAIN.layout(1)), A.matsubara("nu", 3, 1.0, "fermion")).value
    tensor, indices = (
        rng.normal(size=(2,) * 4) / 3,
        qt.Layout.serial(*(A.discrete(x, 2) for x in "abcd")),
    )
    chi = lattice_susceptibility(
        qt.from_array(-tensor, indices) * qt.constant(1.0, box), g, tol=1e-7
    ).value
    array = g.to_array()
    bare = (
        -np.einsum("dakn,bckn->abcd", array[..., 2:6], np.roll(array, -1, 2)[..., 3:7]).reshape(
            4, 4
        )
        / 2
    )
    expected = np.linalg.solve(np.eye(4) - bare @ tensor.transpose(1, 0, 3, 2).reshape(4, 4), bare)
    assert abs(chi.slice(k=1, w=3).to_array().reshape(4, 4) - expected).max() < 1e-6


def test_a_ladder_past_its_instability_is_refused():
    box = qt.physics.HubbardAtom(1.0, 1.0).layout(4)
    with pytest.raises(qt.QTTError, match="instability"):
        lattice_susceptibility(qt.constant(-6.0, box), qt.physics.poles(box["nu"], 0.0))
    with pytest.raises(qt.QTTError, match=r"critical interaction is (4|3\.99)"):
        rpa(bubble(qt.physics.poles(A.matsubara("nu", 12, 1.0, "fermion"), 0.0)), 6.0)
