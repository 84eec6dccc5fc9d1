import numpy as np
import pytest
from references import error, every_style, mesh, noise, points

import qttnet as qt

CHAIN = qt.physics.TightBinding({(1,): 1.0, (-1,): 1.0})


def random_model(rng, orbitals, dimension):
    hoppings = {}
    for r in map(tuple, rng.integers(1, 4, (3, dimension)).tolist()):
        hoppings[r] = noise(rng, (orbitals, orbitals), complex) / 4
        hoppings[tuple(-x for x in r)] = hoppings[r].conj().T
    return hoppings


@every_style
@pytest.mark.parametrize("method", ["exact", "fourier"])
@pytest.mark.parametrize(("orbitals", "dimension"), [(1, 1), (1, 3), (3, 2)])
def test_dispersion(rng, style, method, orbitals, dimension):
    hoppings = random_model(rng, orbitals, dimension)
    model = qt.physics.TightBinding(hoppings)
    layout = style(*model.layout(3).axes)
    k = np.stack(mesh(qt.Layout.serial(*layout.axes[-dimension:])), axis=-1)
    expected = sum(np.multiply.outer(t, np.exp(1j * k @ r)) for r, t in hoppings.items()).reshape(
        layout.shape
    )
    eps = model.dispersion(layout, method)
    assert eps.layout == layout and np.isrealobj(eps.to_array()) == (orbitals == 1)
    assert error(eps, expected) < 1e-11


def pointwise_error(green, z, rng):
    k = green.layout["k"]
    near = k.size // 4 + (rng.choice([-1, 1], 3000) * 2 ** rng.uniform(0, k.bits - 2, 3000)).astype(
        int
    )
    i = np.concatenate([near, k.size - 1 - near, rng.integers(k.size, size=3000)])
    return abs(green.at(k=i) * (z - 2 * np.cos(k.coordinate(i))) - 1).max()


@pytest.mark.parametrize(
    ("method", "bound", "bits"), [("auto", 1e-7, 20), ("sweep", 1e-6, 20), ("gmres", 1e-5, 12)]
)
@pytest.mark.parametrize("n", [1, 11])
def test_chain(rng, method, bound, bits, n):
    found = qt.physics.dyson(
        CHAIN.dispersion(CHAIN.layout(bits)), n * 1j * np.pi / 100, method=method
    )
    assert pointwise_error(found.value, n * 1j * np.pi / 100, rng) < bound
    assert found.residual <= 1e-8


def test_cold_chain(rng):
    z = 1j * np.pi / 1e4
    assert (
        pointwise_error(qt.physics.dyson(CHAIN.dispersion(CHAIN.layout(30)), z).value, z, rng)
        < 1e-6
    )


def test_square_lattice():
    model = qt.physics.TightBinding.square()
    layout = model.layout(10)
    green = qt.physics.dyson(model.dispersion(layout), 0.1j * np.pi).value.to_array()
    assert abs(green * (0.1j * np.pi + 2 * np.cos(mesh(layout)).sum(0)) - 1).max() < 1e-6


@pytest.mark.parametrize("method", ["auto", "sweep"])
@pytest.mark.parametrize("statistics", ["fermion", "boson"])
def test_frequency_axis_with_self_energy(method, statistics):
    k, nu = qt.Axis.momentum("k", 6), qt.Axis.matsubara("nu", 6, 4.0, statistics)
    found = qt.physics.dyson(
        CHAIN.dispersion(k), nu, qt.physics.poles(nu, [0.5], [0.3]), mu=-3.0, method=method
    )
    z = 1j * points(nu)
    assert error(found.value, 1 / (z - 3 - 2 * np.cos(points(k))[:, None] - 0.3 / (z - 0.5))) < 1e-7


def test_2_to_the_40_frequencies():
    nu = qt.Axis.matsubara("nu", 40, 10.0, "fermion")
    green = qt.physics.dyson(CHAIN.dispersion(CHAIN.layout(12)), nu).value
    z = 1j * np.pi / 10 * np.array([1, -3, 1001])
    assert green(k=np.pi, nu=z.imag) == pytest.approx(1 / (z + 2), abs=1e-7)


@pytest.mark.parametrize("method", ["auto", "gmres"])
@pytest.mark.parametrize("on_axis", [False, True])
def test_matrix_inverse(rng, method, on_axis):
    model = qt.physics.TightBinding(random_model(rng, 3, 1))
    layout, nu = model.layout(5), qt.Axis.matsubara("nu", 2, 5.0, "fermion")
    sigma = noise(rng, (3, 3)) / 10
    found = qt.physics.dyson(
        model.dispersion(layout),
        nu if on_axis else 0.7j,
        qt.from_array(sigma, layout.without("k")),
        0.2,
        method,
    )
    z = 1j * points(nu)[:, None, None, None] if on_axis else 0.7j
    expected = np.linalg.inv((z + 0.2) * np.eye(3) - model(points(layout["k"])) - sigma)
    assert (
        error(
            found.value, expected.transpose(2, 3, 1, 0) if on_axis else expected.transpose(1, 2, 0)
        )
        < 1e-7
    )


def test_a_pole_on_the_grid_does_not_converge():
    with pytest.raises(qt.ConvergenceError):
        qt.physics.dyson(qt.from_array([1.0, 0, 2, 3], qt.Axis.momentum("k", 2)), 0.0)


def test_bad_input():
    eps = CHAIN.dispersion(CHAIN.layout(3))
    for call in (
        lambda: qt.physics.dyson(eps, np.nan),
        lambda: qt.physics.dyson(eps, qt.Axis.lattice("r", 3)),
        lambda: qt.physics.dyson(eps, 1j, method="newton"),
        lambda: CHAIN.dispersion(qt.Axis.lattice("r", 3)),
        lambda: qt.physics.TightBinding({(1,): 1.0, (1, 0): 1.0}),
        lambda: qt.physics.TightBinding({(0.5,): 1.0}),
        lambda: qt.physics.TightBinding({(1,): np.nan}),
    ):
        with pytest.raises(qt.QTTError):
            call()
