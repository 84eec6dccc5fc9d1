import numpy as np
import pytest
from scipy.special import expit

import qttnet as qt
from qttnet.evolution.bounds import spectral_interval

operators = qt.operators


def hopping(r):
    forward = operators.affine(r, [[1]], [1], "open")
    return -forward - forward.adjoint()


def dense_function(fn, H):
    energies, modes = np.linalg.eigh(H.to_matrix())
    return (modes * fn(energies)) @ modes.conj().T


def test_the_fermi_density_of_a_quasiperiodic_chain():
    r = qt.Axis.lattice("r", 10)
    H = hopping(r) + operators.diagonal(qt.exponential(1j * np.pi * (5**0.5 - 1), r).real)
    density = operators.function(lambda e: expit(-e), H, 1e-5).diagonal().to_array()
    assert abs(density - dense_function(lambda e: expit(-e), H).diagonal()).max() < 1e-5


def test_one_impurity_among_2_to_the_40_sites():
    far, near = (
        hopping(r) + operators.diagonal(3 * qt.delta(r, r.size // 2))
        for r in (qt.Axis.lattice("r", 40), qt.Axis.lattice("r", 6))
    )
    found = operators.function(np.cos, far, 1e-3).diagonal().at(r=2**39)
    assert abs(found - dense_function(np.cos, near)[32, 32]) < 1e-3


def test_the_bounds_hold_a_lone_strong_bond():
    r = qt.Axis.lattice("r", 30)
    bond = operators.diagonal(qt.delta(r, 12345)) @ operators.affine(r, [[1]], [1], "open")
    low, high = spectral_interval(hopping(r) - bond - bond.adjoint())
    assert -2.8 < low < -2.5 and 2.5 < high < 2.8


def test_a_complex_function_on_a_tree():
    tree = qt.TreeLayout.comb(qt.Axis.lattice("x", 2), qt.Axis.lattice("y", 2))
    V = qt.from_array(np.random.default_rng(0).normal(size=(4, 4)), tree)
    H = -0.2 * operators.laplacian(tree, "periodic") + operators.diagonal(V)
    found = operators.function(lambda e: np.exp(1j * e), H).to_matrix()
    assert abs(found - dense_function(lambda e: np.exp(1j * e), H)).max() < 1e-6


def test_what_function_refuses():
    r = qt.Axis.lattice("r", 5)
    for fn, H, message in [
        (np.exp, operators.laplacian(qt.Axis.interval("x", 30)), "unbounded"),
        (np.exp, operators.affine(r, [[1]], [1]), "not Hermitian"),
        (lambda e: expit(2000 * e), hopping(r), r"about \d+ Chebyshev terms"),
        (np.sqrt, hopping(r), "not finite"),
    ]:
        with pytest.raises(qt.QTTError, match=message):
            operators.function(fn, H)


@pytest.mark.parametrize("boundary", ["dirichlet", "periodic", "neumann"])
@pytest.mark.parametrize("arrange", [qt.Layout.interleaved, qt.TreeLayout.comb])
def test_inner_and_expectation_against_arrays(arrange, boundary):
    x, y, rng = qt.Axis.interval("x", 3), qt.Axis.interval("y", 2), np.random.default_rng(0)
    layout, (a, b) = arrange(x, y), rng.normal(size=(2, 8, 4, 2)) @ [1, 1j]
    f, g = qt.from_array(a, layout), qt.from_array(b, layout)
    assert qt.inner(f, g) == pytest.approx(np.vdot(a, b))
    assert qt.inner(f, qt.from_array(b.T, qt.Layout.serial(y, x))) == pytest.approx(np.vdot(a, b))
    H = -operators.laplacian(layout, boundary) + operators.diagonal(g)
    exact = np.vdot(a, H.to_matrix() @ a.ravel()) / np.vdot(a, a)
    assert qt.expectation(H, f) == pytest.approx(exact, rel=1e-9)


@pytest.mark.parametrize("bits", [30, 40])
def test_the_energy_of_a_moving_packet(bits):
    x = qt.Axis.interval("x", bits, -10, 10)
    H = -0.5 * operators.laplacian(x) + operators.diagonal(
        qt.from_function(lambda x: x * x / 2, x, tol=1e-13)
    )
    f = qt.from_function(lambda x: np.exp(-x * x / 2 + 3j * x), x, tol=1e-10)
    assert qt.expectation(H, f) == pytest.approx(5.0, abs=1e-8)
    with pytest.raises(qt.QTTError, match="zero everywhere"):
        qt.expectation(H, 0 * f)


def test_a_function_that_is_huge_beyond_the_spectrum():
    r = qt.Axis.lattice("r", 9)
    H = hopping(r) + operators.diagonal(5 * qt.delta(r, 7))
    exact = dense_function(lambda e: np.exp(-4 * e), H)
    found = operators.function(lambda e: np.exp(-4 * e), H).to_matrix()
    assert abs(found - exact).max() < 2e-5 * exact.max()


def test_a_product_with_a_laplacian_has_no_expectation_value_on_30_bits():
    x = qt.Axis.interval("x", 30, -10, 10)
    f = qt.from_function(lambda x: np.exp(-x * x / 2), x)
    second = operators.laplacian(x)
    for left in second, operators.diagonal(f):
        with pytest.raises(qt.QTTError, match="product with a Laplacian"):
            left @ second
    ahead = (operators.affine(x, [[1]], [1]) - operators.identity(x)) / x.step
    with pytest.raises(qt.QTTError, match="cancel on f"):
        qt.expectation(ahead @ ahead, f)
