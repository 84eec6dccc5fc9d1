"""Work that any release can do, through public names alone. `benchmarks.release` times it.

Each workload prepares its inputs, and returns the call to time and a function that describes
the call's result.
"""

from functools import partial

import numpy as np
import quimb.tensor as qtn

import qttnet as qt
from benchmarks import contour, parquet
from benchmarks.measure import largest_error

SQUARE = qt.physics.TightBinding.square()
QUICK, LONG = {}, {}


def quick(workload):
    QUICK[workload.__name__] = workload
    return workload


def _against(reference):
    return lambda f: f"error {qt.distance(f, reference) / qt.norm(reference):.1e}"


def bse_factors():
    atom = qt.physics.HubbardAtom(3.0, 1.0)
    layout = atom.layout(9)
    gamma = qt.compress(atom.irreducible_vertex("density", layout, tol=1e-7), max_bond=100)
    full = qt.compress(atom.full_vertex("density", layout, tol=1e-7), max_bond=100)
    return gamma, qt.multiply(full, atom.bubble(layout, tol=1e-9), max_bond=100)


def green_functions():
    def green(mu, kx, ky):
        return 1 / (1j * np.pi / 20 + mu + 2 * np.cos(kx) + 2 * np.cos(ky))

    return [
        qt.compress(qt.from_function(partial(green, mu), SQUARE.layout(12), tol=1e-7), max_bond=100)
        for mu in (0.0, -0.5)
    ]


def vertex_cube():
    atom, n = qt.physics.HubbardAtom(3.0, 1.0), np.arange(256) - 128
    return atom.exact_irreducible_vertex("density", n[:, None, None], n[:, None], n), atom.layout(8)


def real_green(kx, ky):
    eps = 2 * np.cos(kx) + 2 * np.cos(ky)
    return eps / (eps * eps + (np.pi / 10) ** 2)


def operations(bits, bond):
    """On random trains that have this bond everywhere, with results capped at it."""
    x = qt.Axis.lattice("x", bits)
    f, g = (qt.from_mps(qtn.MPS_rand_state(bits, bond, seed=seed), x) for seed in (1, 2))
    indices, diagonal = np.arange(64), qt.operators.diagonal(g)
    return {
        "at": partial(f.at, x=indices),
        "sum": f.sum,
        "distance": partial(qt.distance, f, g),
        "compress": partial(qt.compress, f, max_bond=bond),
        "add": partial(qt.add, f, g, max_bond=bond),
        "multiply": partial(qt.multiply, f, g, max_bond=bond),
        "einsum": partial(qt.einsum, "i, i ->", f, g),
        "apply": partial(qt.apply, diagonal, f, max_bond=bond),
        "fourier": partial(qt.fourier, f, {"x": "k"}, max_bond=bond),
        "shift": partial(qt.shift, f, {"x": 5}, max_bond=bond),
    }


@quick
def bse_product():
    a, b = bse_factors()
    return partial(qt.matmul, a, b, max_bond=100), _against(qt.matmul(a, b, max_bond=200))


@quick
def pointwise_product():
    a, b = green_functions()
    return partial(qt.multiply, a, b, max_bond=100), _against(qt.multiply(a, b, max_bond=200))


def _tt_svd(cutoff):
    cube, layout = vertex_cube()
    return partial(qt.from_array, cube, layout, cutoff=cutoff), lambda f: f"bond {f.max_bond()}"


QUICK |= {"tt_svd": partial(_tt_svd, 1e-10), "fine_tt_svd": partial(_tt_svd, 1e-24)}


@quick
def fourier():
    f = qt.exponential(-5.0, qt.Axis.interval("x", 40))
    return partial(qt.fourier, f, {"x": "k"}, sign=-1), lambda g: f"bond {g.max_bond()}"


@quick
def dyson():
    axis, z = qt.Axis.momentum("k", 20), 1j * np.pi / 100
    eps = qt.physics.TightBinding({(1,): 1.0, (-1,): 1.0}).dispersion(axis)
    exact = 1 / (z - 2 * np.cos(axis.coordinate(np.arange(axis.size))))
    return (
        partial(qt.physics.dyson, eps, z, rtol=1e-7),
        lambda found: f"error {largest_error(found.value.to_array(), exact):.1e}",
    )


@quick
def cross():
    k = np.random.default_rng(3).integers(2**15, size=(2, 100_000)) * (2 * np.pi / 2**15)
    return (
        partial(qt.from_function, real_green, SQUARE.layout(15), tol=1e-6),
        lambda f: f"error {largest_error(f(kx=k[0], ky=k[1]), real_green(*k)):.1e}",
    )


def _operation(name, bits, bond):
    return operations(bits, bond)[name], lambda _: ""


QUICK |= {
    f"{name}_{bits}_bits_bond_{bond}": partial(_operation, name, bits, bond)
    for bits, bond in ((60, 8), (30, 64))
    for name in operations(6, 2)
}


SMALL = {
    "small_sum": lambda f: f + f,
    "small_product": lambda f: f * f,
    "small_shift": lambda f: qt.shift(f, {"x": 3}),
    "small_compress": lambda f: qt.compress(f, cutoff=1e-16),
    "small_fourier": lambda f: qt.fourier(f, {"x": "k"}),
    "small_exp": np.exp,
}


def _on_a_small_train(work):
    """A wave packet on 30 sites, with bonds of up to 9."""
    x = qt.Axis.interval("x", 30)
    f = qt.from_function(lambda x: np.exp(-30 * (x - 0.4) ** 2) * np.cos(20 * x), x, tol=1e-10)
    return partial(work, qt.compress(f, cutoff=1e-20)), lambda g: f"bond {g.max_bond()}"


QUICK |= {name: partial(_on_a_small_train, work) for name, work in SMALL.items()}


def _sampled_error(atom, channel):
    def described(f):
        points = atom.test_points(f.layout, 50_000, seed=11)
        integers = (i - f.layout.shape[0] // 2 for i in points.values())
        exact = atom.exact_full_vertex(channel, *integers)
        return f"error {largest_error(f.at(**points), exact):.1e}, bond {f.max_bond()}"

    return described


def one_shot_bse(bits, bond, channel="density", U=3.0):
    atom = qt.physics.HubbardAtom(U, 1.0)
    layout = atom.layout(bits)

    def call():
        gamma = atom.irreducible_vertex(channel, layout, max_bond=bond)
        full = atom.full_vertex(channel, layout, max_bond=bond)
        return qt.physics.bse_rhs(gamma, atom.bubble(layout, tol=1e-9), full, max_bond=bond)

    return call, _sampled_error(atom, channel)


def solved_bse(bits, bond, channel="density"):
    atom = qt.physics.HubbardAtom(3.0, 1.0)
    layout = atom.layout(bits)
    gamma, bubble = atom.irreducible_vertex(channel, layout, max_bond=bond), atom.bubble(layout)
    return lambda: qt.physics.solve_bse(gamma, bubble, max_bond=bond).value, _sampled_error(
        atom, channel
    )


LONG |= {
    "bse_9_bits": partial(one_shot_bse, 9, 100),
    "bse_20_bits": partial(one_shot_bse, 20, 200),
    "bse_20_bits_magnetic": partial(one_shot_bse, 20, 200, "magnetic"),
    "bse_20_bits_weak": partial(one_shot_bse, 20, 200, U=1.0),
    "bse_20_bits_strong": partial(one_shot_bse, 20, 200, U=4.3),
    "solve_bse_7_bits": partial(solved_bse, 7, 140),
    "solve_bse_12_bits": partial(solved_bse, 12, 140),
    "solve_bse_20_bits": partial(solved_bse, 20, 140),
}


def flex(bits):
    kx, ky = SQUARE.layout(bits).axes
    layout = qt.Layout.serial(kx, qt.Axis.matsubara("nu", 10, 12.5, "fermion"), ky)

    def call():
        state = qt.physics.flex(SQUARE, layout, U=4.0, filling=0.85).value
        return state.mu, state.green, state.self_energy, state.chi_spin

    return call, lambda found: f"μ {found[0]:.5f}, χ_s {qt.max_abs(found[3]):.3f}"


LONG |= {"flex_64": partial(flex, 6), "flex_1024": partial(flex, 10)}


def bethe_lattice(self_energy, t_max, bits, errors):
    t, tau = qt.Axis.real_time("t", bits, t_max), qt.Axis.imaginary_time("tau", 14, 5.0, "fermion")
    free = qt.physics.ContourFunction.free(t, tau)

    def call():
        green = qt.physics.contour_dyson(free, self_energy).value
        return green, green.retarded, green.lesser

    return call, lambda found: f"error {max(errors(found[0])):.1e}"


LONG |= {
    "driven_bethe_lattice": partial(bethe_lattice, contour.drive, 16.0, 16, contour.largest_errors),
    "quench_32": partial(bethe_lattice, contour.bethe, 32.0, 15, contour.gaps_to_nessi),
    "quench_64": partial(bethe_lattice, contour.bethe, 64.0, 16, contour.gaps_to_nessi),
}


def impurity(case):
    green0, U, tol, describe = parquet.CASES[case]()
    return partial(qt.physics.parquet, green0, U, tol), lambda found: describe(found.value)


LONG |= {f"parquet_{case}": partial(impurity, case) for case in parquet.CASES}


def warm_up(name):
    """Small problems, which compile what the workload needs."""
    one_shot_bse(3, 8)[0](), dyson()[0]()
    if name.startswith("parquet"):
        for level in 0.0, 0.1:
            qt.physics.parquet(parquet.flat_band(level, 0.0, 1.0, 1.0, 3), 0.2, 1e-2)
    if name.startswith(("quench", "driven")):
        bethe_lattice(contour.bethe, 0.25, 8, None)[0]()
