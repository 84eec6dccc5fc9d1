"""Beside TPRF, in the environment of ``make interop``: .venv-interop/bin/python -m benchmarks.tprf

The study ``quick`` runs three of the cases in under a minute. It and ``srvo3`` read the Wannier90
file that the variable QTTNET_HR names.
"""

import os
from functools import partial

import numpy as np
from triqs.gf import Gf, MeshDLRImFreq, MeshImFreq, MeshProduct
from triqs_tprf import bse, lattice, lattice_utils
from triqs_tprf.tight_binding import TBLattice

import qttnet as qt
from benchmarks.measure import run_named, timed

# χ(π, π, 0) in the magnetic channel of Hubbard I at U = 3 and β = 1, extrapolated in the box.
LADDER = 0.3688942


def _dispersion(model, size):
    hoppings = {r: np.atleast_2d(t) for r, t in model.hoppings.items()}
    units, positions = np.eye(3)[: model.dimension].tolist(), [(0, 0, 0)] * model.orbitals
    theirs = TBLattice(units=units, hoppings=hoppings, orbital_positions=positions)
    return theirs.fourier(theirs.get_kmesh((*[size] * model.dimension, 1)[:3]))


def _bubbles(model, bits, beta, mu, tol):
    energies, eps = _dispersion(model, 2**bits), model.dispersion(model.layout(bits))

    def theirs():
        mesh = MeshDLRImFreq(beta, "Fermion", w_max=10.0, eps=tol)
        chi = lattice_utils.imtime_bubble_chi0_wk(
            lattice.lattice_dyson_g0_wk(mu, energies, mesh), nw=2, verbose=False
        )
        return chi.data[[w.index for w in chi.mesh[0]].index(0), :, 0, 0, 0, 0]

    def ours():
        nu = qt.Axis.dlr("nu", beta, 10.0, "fermion", tol)
        return qt.physics.bubble(qt.physics.dyson(eps, nu, mu=mu, rtol=tol).value, tol=tol)

    (reference, slow), (chi, seconds) = timed(theirs), timed(ours)
    orbitals = dict.fromkeys("abcd"[: 4 * (model.orbitals > 1)], 0)
    static = chi.slice(w=int(chi.layout["w"].index(0.0)), **orbitals)
    gap = abs(static.to_array().ravel() - reference).max() / abs(reference).max()
    print(
        f"β = {beta:g}, {2**bits}^{model.dimension}: TPRF {slow:.2f} s, qttnet {seconds:.2f} s, "
        f"apart by {gap:.0e}",
        flush=True,
    )


def square():
    """G and χ₀ of the square lattice to 1e-6, after a run that compiles"""
    for beta, sizes in ((10.0, (3, 6, 8, 10)), (100.0, (6, 8))):
        for bits in sizes:
            _bubbles(qt.physics.TightBinding.square(), bits, beta, -0.3, 1e-6)


def _srvo3(bits):
    model = qt.physics.TightBinding.from_wannier90(os.environ["QTTNET_HR"])
    _bubbles(model, bits, 10.0, 12.29, 1e-5)


def srvo3():
    """G and χ₀ of a three-band model at β = 10, to 1e-5"""
    for bits in (3, 4):
        _srvo3(bits)


def quick():
    """64² and 256² of the square lattice and 16³ of SrVO₃, each model after a small run"""
    for bits in (3, 6, 8):
        _bubbles(qt.physics.TightBinding.square(), bits, 10.0, -0.3, 1e-6)
    for bits in (2, 4):
        _srvo3(bits)


def _their_ladder(model, atom, size, count):
    half, n = count // 2, np.arange(count) - count // 2
    meshes = MeshImFreq(1.0, "Boson", 1), *[MeshImFreq(1.0, "Fermion", half)] * 2
    gamma = Gf(mesh=MeshProduct(*meshes), target_shape=[1] * 4)
    gamma.data[0, :, :, 0, 0, 0, 0] = -atom.exact_irreducible_vertex("magnetic", n[:, None], n, 0)
    sigma = Gf(mesh=MeshImFreq(1.0, "Fermion", 4 * half), target_shape=[1, 1])
    sigma.data[:, 0, 0] = [atom.U**2 / 4 / complex(w) for w in sigma.mesh]
    green = lattice.lattice_dyson_g_wk(0.0, _dispersion(model, size), sigma)
    return bse.solve_lattice_bse(green, gamma)[0].data.real.max()


def ladder():
    """The lattice BSE to 1e-3. TPRF takes one ω, and qttnet all 512"""
    model, atom = qt.physics.TightBinding.square(0.5), qt.physics.HubbardAtom(3.0, 1.0)

    def ours(bits):
        box = atom.layout(9)
        sigma = -2.25j / qt.coordinate(box["nu"])
        green = qt.physics.dyson(model.dispersion(model.layout(bits)), box["nu"], sigma, rtol=1e-4)
        gamma = atom.irreducible_vertex("magnetic", box, tol=3e-4)
        chi = qt.physics.lattice_susceptibility(gamma, green.value, tol=3e-4).value
        return chi(kx=np.pi, ky=np.pi, w=0.0).real

    for bits in (5, 8, 20):
        value, seconds = timed(partial(ours, bits))
        print(f"qttnet, {2**bits}²: {seconds:.1f} s, error {abs(value - LADDER):.1e}", flush=True)
    for count in (40, 80, 160):
        value, seconds = timed(partial(_their_ladder, model, atom, 32, count))
        print(
            f"TPRF, 32², {count} frequencies: {seconds:.1f} s, error {abs(value - LADDER):.1e}",
            flush=True,
        )


if __name__ == "__main__":
    run_named(quick, square, srvo3, ladder)
