"""Boxes, steps, tails and end points of the transforms between τ and ν."""

import re

import numpy as np
import pytest
from references import noise, points

import qttnet as qt
from qttnet.transforms import end_point

A, L, poles = qt.Axis, qt.Layout, qt.physics.poles
ORBITALS = A.discrete("a", 2), A.discrete("b", 2)


def bits_needed(caught):
    return int(re.search(r"(\d+) bits or more", str(caught[0].message))[1])


def matrix_green(axis, order="atb"):
    """Two mixed levels, as a train with its sites in this order."""
    levels, vectors = np.linalg.eigh([[0.3, 0.5], [0.5, -0.4]])
    lines = np.array([poles(axis, x).to_array() for x in levels])
    axes = dict(zip("abt", (*ORBITALS, axis)))
    layout = L([axes[x] for x in order], [s for x in order for s in L.serial(axes[x]).sites])
    return qt.from_array(
        np.einsum(f"an,nt,bn->{order}", vectors, lines, vectors), layout, tol=1e-12
    )


@pytest.mark.parametrize("rule", ["sum", "linear"])
def test_a_long_step_names_the_bits_that_mend_it(rule):
    def lowest(bits):
        g = poles(A.imaginary_time("tau", bits, 1000.0, "fermion"), [-3, 3], 0.5)
        return qt.to_matsubara(g, {"tau": "nu"}, rule)(nu=np.pi / 1000)

    with pytest.warns(qt.AccuracyWarning, match="step") as caught:
        lowest(12)
    assert lowest(bits_needed(caught)) == pytest.approx(-3.49e-4j, abs=2e-3 / 6)


@pytest.mark.parametrize(
    ("statistics", "energies"), [("fermion", [1.0]), ("fermion", [-2, 2]), ("boson", [0.5, -3])]
)
def test_a_short_box_names_its_error_and_the_bits_that_mend_it(statistics, energies):
    def error(bits):
        g = poles(A.matsubara("nu", bits, 100.0, statistics), energies)
        g = qt.to_imaginary_time(g, {"nu": "tau"}, len(energies))
        exact = poles(g.layout["tau"], energies)
        return qt.max_abs(g - exact) / qt.max_abs(exact)

    with pytest.warns(qt.AccuracyWarning, match="box") as caught:
        found = error(7)
    assert found / 3 < caught[0].message.error < 3 * found
    assert error(bits_needed(caught)) < 2e-3


@pytest.mark.parametrize("bits", [12, 40])
def test_a_constant_and_a_wrong_tail_are_named(bits):
    g = poles(A.matsubara("nu", bits, 2.0, "fermion"), 0.5)
    for tail in (0, 1):
        with pytest.warns(qt.AccuracyWarning, match="constant 2 "):
            qt.to_imaginary_time(g + 2, {"nu": "tau"}, tail)
    with pytest.warns(qt.AccuracyWarning, match=r"falls as 3/"):
        qt.to_imaginary_time(3 * g, {"nu": "tau"}, 1.0)


@pytest.mark.parametrize("order", ["abt", "tba"])
@pytest.mark.parametrize("tail", [1.0, np.eye(2)])
def test_a_number_as_tail_is_the_unit_matrix(order, tail):
    g = matrix_green(A.matsubara("t", 12, 2.0, "fermion"), order)
    exact = matrix_green(A.imaginary_time("t", 12, 2.0, "fermion"), order).to_array()
    for f in (g, qt.PatchedQTT.from_qtt(g)):
        assert abs(qt.to_imaginary_time(f, ["t"], tail).to_array() - exact).max() < 1e-4


def test_two_discrete_axes_that_are_no_matrix_keep_their_tail():
    g = poles(A.matsubara("nu", 12, 2.0, "fermion"), 0.0) * qt.constant(1.0, L.serial(*ORBITALS))
    assert abs(qt.to_imaginary_time(g, {"nu": "tau"}, 1.0).to_array() + 0.5).max() < 1e-9
    with pytest.raises(qt.QTTError, match="shape"):
        qt.to_imaginary_time(g, {"nu": "tau"}, np.eye(3))


@pytest.mark.parametrize("size", [2**13 + 1, 100001, 2**30 + 1])
def test_times_with_their_end_point(size):
    tau = A.imaginary_time("tau", None, 10.0, "fermion", size=size, endpoint=True)
    g = qt.to_matsubara(poles(tau, -1.0), {"tau": "nu"}, "linear")
    nu = np.pi / 10 * np.array([1, -3, 2001])
    assert g(nu=nu) == pytest.approx(1 / (1j * nu + 1), abs=max(20 / size**2, 1e-10))


@pytest.mark.parametrize("order", ["abt", "atb", "tab"])
def test_an_end_point_among_other_axes(order):
    closed = A.imaginary_time("t", None, 2.0, "fermion", size=1025, endpoint=True)
    g = matrix_green(closed, order)
    shorter = end_point.without_end_point(g, A.imaginary_time("t", 10, 2.0, "fermion"))
    assert abs(shorter.to_array() - np.delete(g.to_array(), -1, order.index("t"))).max() < 1e-12


def test_an_end_point_between_the_bits_of_a_momentum():
    tau = A.imaginary_time("tau", None, 5.0, "fermion", size=2**12 + 1, endpoint=True)
    weights = 1 + qt.coordinate(A.momentum("k", 2))
    g = qt.to_matsubara(poles(tau, 1.0) * weights, {"tau": "nu"}, "linear")
    assert qt.max_abs(g - poles(g.layout["nu"], 1.0) * weights) < 1e-5


def test_a_lattice_goes_to_time_and_back():
    model, nu = qt.physics.TightBinding.square(), A.matsubara("nu", 14, 10.0, "fermion")
    g = qt.physics.dyson(model.dispersion(model.layout(4)), nu).value
    back = qt.to_matsubara(qt.to_imaginary_time(g, {"nu": "tau"}, 1.0), {"tau": "nu"}, "linear")
    assert abs(back.slice(nu=2**13).to_array() - g.slice(nu=2**13).to_array()).max() < 1e-5


def test_a_product_with_orbitals_on_either_side_of_time():
    g = matrix_green(A.imaginary_time("t", 14, 10.0, "fermion"))
    a = g.to_array()
    for text in ("a t c, c t b -> a t b", "a t b, b t a -> t", "d t a, b t c -> a b c d t"):
        expected = np.einsum(text.replace(" ", ""), a, a)
        assert abs(qt.einsum(text, g, g).to_array() - expected).max() < 1e-10


def test_noise_is_named_and_transformed(rng):
    tau = A.imaginary_time("tau", 14, 5.0, "fermion")
    clean = poles(tau, 1.0).to_array()
    noisy = qt.from_array(clean + 1e-4 * noise(rng, tau.size), tau)
    with pytest.warns(qt.AccuracyWarning, match="noise=0.0001"):
        g = qt.to_matsubara(noisy, {"tau": "nu"}, "linear")
    assert abs(g.to_array() - 1 / (1j * points(g.layout["nu"]) - 1)).max() < 1e-4
    with pytest.warns(qt.AccuracyWarning, match="noise="):
        back = qt.to_imaginary_time(g, {"nu": "tau"}, 1.0)
    assert abs(back.to_array() - clean).max() < 1e-3
