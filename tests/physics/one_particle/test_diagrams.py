"""Diagrams on both kinds of frequency axis, against sums over poles and exact diagonalization."""

from functools import reduce

import numpy as np
import pytest
from scipy.special import dawsn, expit

import qttnet as qt
from qttnet.physics import orbitals
from qttnet.physics.one_particle import whole_zones

P, BETA = qt.physics, 4.0
HOP = np.array([[-1, 0.5], [0.3j, -0.5]])
CHAIN = P.TightBinding({(0,): [[0.3, 0.2j], [-0.2j, -0.3]], (1,): HOP, (-1,): HOP.conj().T})
PAIR = tuple(P.kanamori(2, 1.5, 0.25, channel) for channel in ("spin", "charge"))


@pytest.fixture(params=["arrays", "trains", "matsubara"])
def nu(request, monkeypatch):
    if request.param == "matsubara":
        return qt.Axis.matsubara("nu", 12, BETA, "fermion")
    if request.param == "trains":
        monkeypatch.setattr(whole_zones, "LARGEST_ARRAY", 0)
    return qt.Axis.dlr("nu", BETA, 12.0, "fermion")


def bosonic(nu):
    return (
        nu.on_basis("dlr", "boson")
        if nu.kind == "dlr"
        else qt.Axis.matsubara("w", 12, BETA, "boson")
    )


def lowest(f, name="nu"):
    """The frequency nearest to π/β, or to 2π/β for bosons, and the values there."""
    axis = f.layout[name]
    n = axis.index(np.pi / BETA * (1 + (axis.statistics == "boson")))
    return 1j * axis.coordinate(n), np.asarray(f.slice(**{name: int(n)}))


def test_sums_of_poles(nu):
    assert P.matsubara_sum(P.poles(nu, 0.7) + 3.0) == pytest.approx(expit(-0.7 * BETA), abs=1e-7)
    assert P.matsubara_sum(P.poles(bosonic(nu), 0.7)) == pytest.approx(
        -1 / np.expm1(0.7 * BETA), abs=1e-7
    )


def test_a_sum_on_40_bits_and_on_too_few():
    green = P.poles(qt.Axis.matsubara("nu", 40, BETA, "fermion"), 0.7)
    assert P.density(green) == pytest.approx(expit(-0.7 * BETA), abs=1e-8)
    with pytest.warns(qt.AccuracyWarning, match="more bits"):
        P.density(P.poles(qt.Axis.matsubara("nu", 4, 100.0, "fermion"), 0.7))


@pytest.mark.parametrize("tree", [False, True])
def test_one_band(nu, tree):
    k = qt.Axis.momentum("k", 3)
    q = k.coordinate(np.arange(8))
    layout = qt.TreeLayout.binary(k) if tree else k
    e1, e2, v = np.cos(q + 0.3) + 0.2, np.sin(q) - 0.4, 0.3 * np.cos(q - 1) + 0.1
    g1, g2 = (P.dyson(qt.from_array(e, layout), nu).value for e in (e1, e2))
    n1, n2, index = expit(-BETA * e1), expit(-BETA * e2), np.arange(8)
    plus, minus = (index[:, None] + index) % 8, (index[:, None] - index) % 8
    assert P.density(g1) == pytest.approx(n1.mean(), abs=1e-6)

    chi = P.bubble(g1, other=g2, tol=1e-7)
    w, found = lowest(chi, "w")
    expected = -((n1 - n2[plus]) / (w + e1 - e2[plus])).mean(1)
    assert abs(found - expected).max() < 1e-5
    static = qt.from_array(v, layout)
    assert abs(lowest(P.rpa(chi, static), "w")[1] - expected / (1 - v * expected)).max() < 1e-5

    z, found = lowest(P.self_energy(g1, static * (P.poles(bosonic(nu), 1.5) + 2.0), tol=1e-7))
    weights = 2 * n1 - (1 - n1 + 1 / np.expm1(1.5 * BETA)) / (z - e1 - 1.5)
    assert abs(found - (v[minus] * weights).mean(1)).max() < 1e-5
    assert abs(lowest(P.self_energy(g1, static))[1] - (v[minus] * n1).mean(1)).max() < 1e-5


def test_the_chain_of_tprf(nu):
    green = P.dyson(CHAIN.dispersion(CHAIN.layout(3)), nu, mu=0.2).value
    chi = P.bubble(green, tol=1e-7)
    at = {"k": np.pi / 4, "w": 2 * np.pi / BETA}
    assert chi(a=0, b=0, c=0, d=1, **at) == pytest.approx(0.013383 + 0.029957j, abs=3e-6)
    assert chi(a=0, b=1, c=0, d=0, **at) == pytest.approx(0.012524 - 0.037731j, abs=3e-6)
    legs = qt.Layout.serial(*chi.layout.axes[:4])
    spread = qt.from_array(PAIR[0], legs) * qt.constant(1.0, chi.layout["k"])
    for interaction in (PAIR[0], spread):
        found = P.rpa(chi, interaction)(a=0, b=0, c=0, d=1, **at)
        assert found == pytest.approx(0.014959 + 0.038472j, abs=5e-6)


def exact_self_energy(h, strength, z):
    """Of Kanamori's atom, with its exact G as poles, and its density matrix."""
    steps = np.diag([1.0, -1]), np.array([[0.0, 1], [0, 0]]), np.eye(2)
    c = [reduce(np.kron, [steps[1 + np.sign(m - n)] for m in range(4)]) for n in range(4)]
    c = np.reshape(c, (2, 2, 16, 16))
    hop = np.einsum("saji,tbjk->stabik", c, c)
    up, down, (U, J) = hop[0, 0], hop[1, 1], strength * np.array([1.5, 0.25])
    H = np.einsum("ab,abij->ij", h, up + down)
    for a, b in ((0, 1), (1, 0)):
        H = H + U * up[a, a] @ down[a, a] + (U - 2 * J) * up[a, a] @ down[b, b]
        H = H + J * up[a, b] @ (down[b, a] + down[a, b])
    H = H + (U - 3 * J) * (up[0, 0] @ up[1, 1] + down[0, 0] @ down[1, 1])
    energies, vectors = np.linalg.eigh(H)
    p, d = np.exp(-BETA * energies), vectors.conj().T @ c[0] @ vectors
    p /= p.sum()
    kernel = (p[:, None] + p) / (z + energies[:, None] - energies)
    green = np.einsum("amn,bmn,mn->ab", d, d.conj(), kernel)
    n = np.einsum("amn,bmn,n->ab", d, d.conj(), p)
    first = strength * orbitals.hartree_fock(n, *PAIR)
    return z * np.eye(2) - h - np.linalg.inv(green) - first


def test_second_order_of_an_atom_with_two_orbitals(nu):
    h = np.array([[0.3, 0.2 + 0.4j], [0.2 - 0.4j, -0.1]])
    layout = qt.Layout.serial(qt.Axis.discrete("a", 2), qt.Axis.discrete("b", 2))
    green = P.dyson(qt.from_array(h, layout), nu).value
    z, found = lowest(P.second_order_self_energy(green, PAIR, tol=1e-7))
    expected = sum(exact_self_energy(h, x, z) for x in (2e-4, -2e-4)) / 8e-8
    assert abs(found - expected).max() < 1e-5
    levels, vectors = np.linalg.eigh(h)
    n = vectors * expit(-BETA * levels) @ vectors.conj().T
    assert abs(P.density(green) - n).max() < 1e-6
    chi = P.bubble(green, tol=1e-7)
    same = qt.from_array(orbitals.interaction_tensor("U", 1.0, 2), chi.layout.without("w"))
    within = np.eye(2) * lowest(P.second_order_self_energy(green, 1.0))[1]
    assert abs(lowest(P.self_energy(green, chi * same, tol=1e-7))[1] - within).max() < 1e-5


def test_gw_of_the_dimer():
    nu, k = qt.Axis.dlr("nu", 200.0, 12.0, "fermion", 1e-11), qt.Axis.momentum("k", 1)
    green = P.dyson(qt.from_array([-1.0, 1.0], k), nu, rtol=1e-10).value
    screened = 4.0 - 16.0 * P.rpa(2 * P.bubble(green), -4.0, tol=1e-10)
    z, h = 1j * nu.coordinate(np.arange(nu.size)), np.sqrt(20.0)
    expected = 8 / h * (1 / (z - 1 - h) + 1 / (z + 1 + h)) - 2
    assert abs(P.self_energy(green, -screened).sum("k").to_array() / 2 - expected).max() < 1e-7


def test_the_chemical_potential_on_a_basis():
    nu, k = qt.Axis.dlr("nu", BETA, 8.0, "fermion"), qt.Axis.momentum("k", 4)
    eps = P.TightBinding.square(dimension=1).dispersion(k)
    sigma = P.poles(nu, 0.4, 0.5) + 0.3
    mu = P.chemical_potential(eps, nu, 0.8, sigma)
    levels, vectors = np.linalg.eigh(
        [[[e + 0.3 - mu, 0.5**0.5], [0.5**0.5, 0.4]] for e in eps.to_array()]
    )
    assert 2 * (vectors[:, 0] ** 2 * expit(-BETA * levels)).sum(1).mean() == pytest.approx(
        0.8, abs=2e-6
    )


def test_a_zone_of_40_bits_is_a_converged_small_one():
    nu, model = qt.Axis.dlr("nu", 1.0, 10.0, "fermion", 1e-6), P.TightBinding.square(0.5)
    small, large = (
        P.bubble(P.dyson(model.dispersion(model.layout(n)), nu, mu=0.3, rtol=1e-6).value, tol=1e-5)
        for n in (4, 20)
    )
    at = {"kx": np.pi, "ky": np.pi / 2, "w": 0.0}
    assert large(**at) == pytest.approx(small(**at), abs=1e-5)


def test_kramers_kronig():
    w = qt.Axis.real_frequency("w", 30, 1.0)
    peak = qt.from_function(lambda x: (1e-8 / (x + 1e-8j)).imag, w, tol=1e-12, pivots=[2**29])
    x = w.coordinate(2**29 + np.array([0, 1, 5, -6, 1000, -(10**7)]))
    assert abs(P.kramers_kronig(peak)(w=x) - (1e-8 / (x + 1e-8j)).real).max() < 1e-6


@pytest.mark.parametrize(("size", "tree"), [(2**40, False), (405, False), (360, True)])
def test_kramers_kronig_of_a_bell(size, tree):
    w, a = qt.Axis.real_frequency("w", w_max=8.0, size=size), qt.Axis.discrete("a", 2)
    layout = qt.TreeLayout.binary(a, w) if tree else qt.Layout.serial(a, w)
    bell = qt.from_function(lambda a, x: (1 + a) * np.exp(-x * x), layout, tol=1e-12)
    x = w.coordinate(np.arange(9) * (size // 9))
    assert abs(P.kramers_kronig(bell)(a=1, w=x) + 4 / np.sqrt(np.pi) * dawsn(x)).max() < 1e-8


def test_bad_input_is_named():
    nu = qt.Axis.dlr("nu", BETA, 4.0, "fermion")
    green = P.poles(nu, 0.0)
    with pytest.raises(qt.QTTError):
        P.bubble(green, other=P.poles(qt.Axis.dlr("nu", 5.0, 4.0, "fermion"), 0.0))
    with pytest.raises(qt.QTTError, match="Stoner factor is 2"):
        P.rpa(P.bubble(green), 2.0)
    with pytest.raises(qt.QTTError, match="DLR"):
        P.lattice_susceptibility(green, green)
    with pytest.warns(qt.AccuracyWarning, match="w_max"):
        P.dyson(qt.from_array([0.0, 30.0], qt.Axis.momentum("k", 1)), nu)


def test_real_hoppings_take_real_arithmetic_to_the_same_bubble():
    hop = np.array([[-1, 0.5], [0.2, -0.5]])
    model = P.TightBinding({(1,): hop, (-1,): hop.T})
    green = P.dyson(model.dispersion(model.layout(3)), qt.Axis.dlr("nu", BETA, 8.0, "fermion"))
    quick, plain = (P.bubble(green.value, **x) for x in ({"tol": 1e-6}, {"cutoff": 1e-24}))
    assert abs(quick.to_array() - plain.to_array()).max() < 1e-6
