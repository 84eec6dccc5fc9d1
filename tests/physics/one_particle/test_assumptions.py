"""What the physics must not take for granted: a long box, a metal, and the order of axes."""

import re

import numpy as np
import pytest
from scipy.special import expit

import qttnet as qt

A, L, P = qt.Axis, qt.Layout, qt.physics
K = A.momentum("k", 3)
HOPPING = np.array([[-1, 0.5], [0.3j, -0.5]])
MIXED = P.TightBinding({(0,): np.diag([0.3, -0.3]), (1,): HOPPING, (-1,): HOPPING.conj().T})


def fermions(bits, beta):
    return A.matsubara("nu", bits, beta, "fermion")


def bits_needed(caught):
    return int(re.search(r"(\d+) bits or more", str(caught[0].message))[1])


def listed(f, names):
    return qt.einsum(f"{' '.join(f.layout.names)} -> {names}", f)


@pytest.mark.parametrize("diagonalized", [2**22, 0])
def test_the_filling_does_not_depend_on_the_box(monkeypatch, diagonalized):
    monkeypatch.setattr("qttnet.physics.one_particle.filling._ALL_ENTRIES", diagonalized)
    chain = P.TightBinding.square(dimension=1).dispersion(A.momentum("k", 4))
    mu = P.chemical_potential(chain, fermions(7, 100.0), 0.6)
    assert 2 * expit(100 * (mu - chain.to_array())).mean() == pytest.approx(0.6, abs=3e-6)


def test_a_cold_square_lattice_in_a_short_box():
    model, nu = P.TightBinding.square(), fermions(8, 100.0)
    eps = model.dispersion(model.layout(4))
    mu = P.chemical_potential(eps, nu, 0.7, tol=1e-5)
    assert mu == pytest.approx(-0.6740, abs=1e-4)
    with pytest.warns(qt.AccuracyWarning, match="bits or more"):
        P.bubble(P.dyson(eps, nu, mu=mu).value, tol=1e-4)


def test_a_self_energy_ties_the_filling_to_its_box():
    def error(bits):
        nu = fermions(bits, 50.0)
        sigma = P.poles(nu.renamed("iw"), 1.0, 2.0)
        mu = P.chemical_potential(qt.constant(0.0, K), nu, 0.3 + 1, sigma, tol=1e-5)
        levels, vectors = np.linalg.eigh([[-mu, 2**0.5], [2**0.5, 1]])
        return abs(2 * vectors[0] ** 2 @ expit(-50 * levels) - 1.3)

    with pytest.warns(qt.AccuracyWarning, match="the filling") as caught:
        assert error(6) > 1e-4
    assert error(bits_needed(caught)) < 1e-4


def test_a_self_energy_in_a_short_box():
    def lowest(bits):
        green = P.poles(fermions(bits, 1000.0), [-2, 2], 0.5)
        return P.second_order_self_energy(green, 1.0, tol=1e-7)(nu=np.pi / 1000)

    with pytest.warns(qt.AccuracyWarning, match="box") as caught:
        lowest(12)
    assert lowest(bits_needed(caught)) == pytest.approx(-2.18e-5j, abs=2e-3 / 48)


def test_mu_in_a_gap_balances_the_tails():
    bands = P.TightBinding(
        {(0,): np.diag([2.0, -2, 7])} | {(r,): np.diag([-0.25, 0.25, 0.1]) for r in (1, -1)}
    )
    mu = P.chemical_potential(bands.dispersion(bands.layout(3)), fermions(10, 40.0), 2.0)
    assert mu == pytest.approx(0, abs=1e-3)


def test_the_gap_of_a_closed_shell_is_named():
    eps = P.TightBinding.square(dimension=1).dispersion(A.momentum("k", 2))
    with pytest.warns(qt.AccuracyWarning, match="gap"):
        mu = P.chemical_potential(eps, fermions(10, 40.0), 0.5)
    assert mu == pytest.approx(-1 - np.log(2) / 80, abs=1e-3)


@pytest.mark.parametrize("names", ["k a b", "b k a"])
def test_orbitals_may_stand_anywhere(names):
    eps, nu = MIXED.dispersion(MIXED.layout(3)), fermions(10, 4.0)
    h = np.moveaxis(eps.to_array(), 2, 0)
    green = P.dyson(listed(eps, names), 0.5j).value
    assert abs(listed(green, "k a b").to_array() - np.linalg.inv(0.5j * np.eye(2) - h)).max() < 1e-7
    mu = P.chemical_potential(listed(eps, names), nu, 1.3, tol=1e-4)
    assert 4 * expit(4 * (mu - np.linalg.eigvalsh(h))).mean() == pytest.approx(1.3, abs=2e-4)
    green = P.dyson(eps, nu).value
    chi0 = P.bubble(green, tol=1e-5)
    assert qt.max_abs(P.bubble(listed(green, f"nu {names}"), np.eye(2), tol=1e-5) - chi0) < 1e-4
    static, U = chi0.slice(w=nu.size // 2), P.kanamori(2, 1.0, 0.2)
    assert qt.max_abs(P.rpa(listed(static, "k d a c b"), U) - P.rpa(static, U)) < 1e-5


def test_orbitals_that_only_the_self_energy_has():
    sigma = qt.from_array(HOPPING, L.serial(A.discrete("i", 2), A.discrete("j", 2)))
    green = P.dyson(qt.constant(0.5, K), 1j, sigma).value.slice(k=1)
    assert green.to_array() == pytest.approx(np.linalg.inv((1j - 0.5) * np.eye(2) - HOPPING))
    with pytest.raises(qt.QTTError, match="rename"):
        P.dyson(MIXED.dispersion(MIXED.layout(2)), 1j, sigma)


def test_a_vertex_may_list_its_axes_in_any_order():
    atom = P.HubbardAtom(1.0, 1.0)
    nu, nup, w = (box := atom.layout(3)).axes
    other = L([w, nup, nu], box.sites)
    full, bubble = atom.full_vertex("density", other), atom.bubble(other)
    assert full.layout == other and bubble.layout.names == ("w", "nu")
    assert qt.max_abs(full - atom.full_vertex("density", box)) < 1e-9
    assert qt.max_abs(bubble - atom.bubble(box)) < 1e-9
    lopsided = full * qt.coordinate(nu)
    crossed = (
        P.change_channel(f, "ph", "ph_bar") for f in (lopsided, listed(lopsided, "nu nup w"))
    )
    assert qt.distance(*crossed) < 1e-8


def test_ladders_in_a_short_box_name_their_error():
    atom = P.HubbardAtom(0.0, 20.0)
    box = atom.layout(4)
    with pytest.warns(qt.AccuracyWarning, match="box") as caught:
        chi = P.susceptibility(qt.constant(0.0, box), atom.bubble(box))(w=0.0)
    assert caught[0].message.error == pytest.approx(5 / chi - 1, rel=0.1)
    with pytest.warns(qt.AccuracyWarning, match="gamma and green") as caught:
        chi = P.lattice_susceptibility(qt.constant(-0.1, box), P.poles(box["nu"], 0.0), 1e-4).value
    assert caught[0].message.error == pytest.approx(10 / chi(w=0.0).real - 1, rel=0.2)
    with pytest.warns(qt.AccuracyWarning, match="vertex"):
        P.bse_rhs(qt.constant(1.0, box), atom.bubble(box), qt.constant(1.0, box))


def test_a_tail_that_compression_has_drowned_is_no_short_box():
    green = qt.compress(P.poles(fermions(34, 2.0), 0.5), tol=1e-9)
    occupied = expit(-1.0)
    assert P.bubble(green, tol=1e-6)(w=0.0) == pytest.approx(2 * occupied * (1 - occupied), 1e-4)


def test_the_bubble_of_an_empty_band_vanishes_quietly():
    assert qt.max_abs(P.bubble(P.poles(fermions(20, 100.0), 1.0), tol=1e-6)) < 1e-8


def test_a_wide_quotient_is_checked_on_a_sample(monkeypatch):
    model = P.TightBinding.square()
    eps = model.dispersion(model.layout(7))
    monkeypatch.setattr("qttnet.solvers.pointwise._WIDEST_PRODUCT", 10)
    found = P.dyson(eps, -0.5 + 0.3j, rtol=1e-3)
    errors = (-0.5 + 0.3j - eps.to_array()) * found.value.to_array() - 1
    assert found.residual == pytest.approx(np.sqrt(np.mean(abs(errors) ** 2)), rel=0.2)
