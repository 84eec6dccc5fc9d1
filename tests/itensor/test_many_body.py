"""OpSum, DMRG, evolution and measurements, against Kronecker products."""

from functools import reduce

import numpy as np
import pytest
from scipy.linalg import expm

import qttnet as qt
from qttnet import itensor as it

LOWER, PARITY = np.eye(2, k=1), np.diag([1.0, -1.0])
SPIN = {"Sz": PARITY / 2, "S+": LOWER, "S-": LOWER.T, "Sy": np.array([[0, -0.5j], [0.5j, 0]])}


def vector(state):
    return state.to_array().ravel()


def on(matrix, n, count, before=None):
    before = np.eye(2) if before is None else before
    return reduce(np.kron, [before] * n + [matrix] + [np.eye(2)] * (count - n - 1))


def close(found, expected, tol=1e-10):
    assert np.shape(found) == np.shape(expected)
    assert np.max(abs(found - expected)) < tol


def heisenberg(count):
    os = it.OpSum()
    for j in range(count - 1):
        os += "Sz", j, "Sz", j + 1
        os += 0.5, "S+", j, "S-", j + 1
        os += 0.5, "S-", j, "S+", j + 1
    return os


def twisted(count):
    """Complex, and with terms of long range."""
    os = heisenberg(count) + (0.7, "Sy", 0) - (0.3, "Sz", count - 1, "Sy", count // 2 - 1)
    sites = it.siteinds("S=1/2", count)
    return it.MPO(os, sites), sites


def test_eight_heisenberg_spins():
    sites = it.siteinds("S=1/2", 8)
    H = it.MPO(heisenberg(8), sites)
    neel = it.MPS(sites, lambda n: "Dn" if n % 2 else "Up")
    energy, psi = it.dmrg(H, neel, nsweeps=4, maxdim=[10, 20], cutoff=1e-14)
    assert abs(energy + 3.37493259868789) < 1e-12
    assert it.maxlinkdim(H) == 5 and it.siteinds(psi) == sites
    close(H.to_matrix() @ vector(psi), energy * vector(psi), 1e-6)


def test_a_chain_longer_than_any_axis():
    sites, os = it.siteinds("Fermion", 70), it.OpSum()
    for j in range(69):
        os = os - ("Cdag", j, "C", j + 1) - ("Cdag", j + 1, "C", j)
    psi = it.MPS(sites, ["Occ"] + ["Emp"] * 69)
    moved = it.apply(it.MPO(os, sites), psi, normalize=True)
    close(it.expect(moved, "N"), np.eye(70)[1])
    close(it.dot(moved, it.MPO(os, sites), psi), 1.0)


@pytest.mark.parametrize("count", [1, 2, 5])
@pytest.mark.parametrize("kind", ["S=1/2", "Fermion"])
def test_random_sums(kind, count):
    rng, os, dense = np.random.default_rng(count), it.OpSum(), 0
    table = SPIN if kind == "S=1/2" else {"C": LOWER, "Cdag": LOWER.T, "N": np.diag([0, 1])}
    for _ in range(40):
        factors = [
            (rng.choice(list(table)), rng.integers(count)) for _ in range(rng.integers(1, 5))
        ]
        coefficient = complex(*rng.normal(size=2))
        os += coefficient, *(x for factor in factors for x in factor)
        matrices = [on(table[x], n, count, PARITY if x[0] == "C" else None) for x, n in factors]
        dense = dense + coefficient * reduce(np.matmul, matrices)
    sites = it.siteinds(kind, count)
    close(it.MPO(os, sites).to_matrix(), dense)
    close(it.MPO(os - 2 * os / 4, sites).to_matrix(), dense / 2)
    assert it.norm(it.MPO(it.OpSum(), sites)) == 0


def test_electrons_are_two_fermions_on_a_site():
    electrons, modes = it.OpSum(), [on(LOWER, n, 6, PARITY) for n in range(6)]
    dense = 4 * sum(modes[n].T @ modes[n] @ modes[n + 1].T @ modes[n + 1] for n in (0, 2, 4))
    for i in range(3):
        electrons += 4, "Nupdn", i
        electrons += 0.3, "Sx", i
        dense += 0.15 * (modes[2 * i].T @ modes[2 * i + 1] + modes[2 * i + 1].T @ modes[2 * i])
        for j in {0, 1, 2} - {i}:
            for s, spin in enumerate(["up", "dn"]):
                electrons -= f"Cdag{spin}", i, f"C{spin}", j
                dense -= modes[2 * i + s].T @ modes[2 * j + s]
    order = np.arange(64).reshape([2] * 6).transpose(1, 0, 3, 2, 5, 4).ravel()
    close(it.MPO(electrons, it.siteinds("Electron", 3)).to_matrix(), dense[np.ix_(order, order)])


def test_two_spins_of_one_make_a_singlet():
    sites = it.siteinds("S=1", 2)
    energy, _ = it.dmrg(it.MPO(heisenberg(2), sites), it.MPS(sites, "Z0"), nsweeps=1)
    close(energy, -2.0)


@pytest.mark.parametrize("count", [2, 5])
def test_complex_ground_and_excited_states(count):
    H, sites = twisted(count)
    energies, vectors = np.linalg.eigh(H.to_matrix())
    start, found = it.random_mps(sites, linkdims=2, rng=0), []
    for n in range(2):
        energy, psi = it.dmrg([H / 2, H / 2], found, start, nsweeps=4, weight=9, noise=[1e-6, 0])
        close(energy, energies[n])
        close(abs(np.vdot(vectors[:, n], vector(psi))), 1.0)
        found.append(psi)


@pytest.mark.parametrize("t", [-0.8j, -0.6, 0.2 + 0.4j, 0])
def test_tdvp(t):
    H, sites = twisted(4)
    psi = it.MPS(sites, ["Up", "Dn", "X+", "Dn"]) * 3
    expected = expm(t * H.to_matrix()) @ vector(psi)
    close(vector(it.tdvp(H, t, psi)), expected, 1e-8)
    stepped = it.tdvp(H, t, psi, nsteps=2, cutoff=1e-14, normalize=True)
    close(vector(stepped), expected / np.linalg.norm(expected), 1e-6)


@pytest.mark.parametrize("dtype", [float, complex])
def test_measurements(dtype):
    for kind, names, string in [("S=1/2", ("Sy", "S+"), None), ("Fermion", ("Cdag", "C"), PARITY)]:
        psi = it.random_mps(dtype, it.siteinds(kind, 5), linkdims=3, rng=1)
        v, table = vector(psi), SPIN | {"C": LOWER, "Cdag": LOWER.T}
        close(np.linalg.norm(v), 1.0)
        a, b = ([on(table[x], n, 5, string) for n in range(5)] for x in names)
        expected = np.array([[v.conj() @ x @ y @ v for y in b] for x in a])
        close(it.correlation_matrix(2 * psi, *names), expected)
        close(it.correlation_matrix(psi, *names, sites=[3, 1]), expected[np.ix_([3, 1], [3, 1])])
        close(it.expect(2 * psi, " * ".join(names)), expected.diagonal())
        close(it.expect(psi, "Id", LOWER, sites=2)[1], v.conj() @ on(LOWER, 2, 5) @ v)


def test_outer_contract_and_dot():
    H, sites = twisted(4)
    x, y = (it.random_mps(complex, sites, linkdims=3, rng=seed) for seed in (1, 2))
    close(it.outer(x, y).to_matrix(), np.outer(vector(x), vector(y).conj()))
    close(it.dot(x, y), np.vdot(vector(x), vector(y)))
    close(it.dot(x * 1e200, H, y * 1e-200), vector(x).conj() @ H.to_matrix() @ vector(y))
    close(vector(it.contract(H, x)), H.to_matrix() @ vector(x))
    close(vector(it.linsolve(H, it.apply(H, x) + 5 * x, x, 5, ishermitian=True)), vector(x), 1e-8)
    close(it.MPO(sites, "Sy").to_matrix(), reduce(np.kron, [SPIN["Sy"]] * 4))


def test_diagonals_and_arrangements():
    x, primed, y = ([it.Index(2, f"Qubit,{name}={n}") for n in (1, 2)] for name in ("x", "x'", "y"))
    values = np.random.default_rng(0).normal(size=(4, 4, 4))
    f = it.MPS(values.ravel(), x + primed + y)
    fused = it.rearrange_siteinds(f, list(zip(y, x, primed)))
    assert fused.layout.dims == (8, 8)
    parted = it.rearrange_siteinds(fused, [[site] for site in y + primed + x])
    assert it.siteinds(parted) == y + primed + x
    close(parted.to_array(), values)
    for state in (f, fused):
        found = it.extractdiagonal(state, "x")
        close(found.to_array(), np.einsum(f"xxy->{''.join(found.layout.names)}", values))
    close(vector(it.extractdiagonal(it.cumsum(x, includeown=True), "x")), np.ones(4))


SPINS, FERMIONS = it.siteinds("S=1/2", 3), it.siteinds("Fermion", 3)
UP = it.MPS(SPINS, "Up")
REFUSED = {
    "quantum numbers": lambda: it.siteinds("S=1/2", 3, conserve_qns=True),
    "site type": lambda: it.siteinds("Boson", 3),
    "count from 0": lambda: it.MPO(heisenberg(4), SPINS),
    "'Sz' is not known": lambda: it.MPO(heisenberg(3), FERMIONS),
    "'Occ' is not known": lambda: it.MPS(SPINS, "Occ"),
    "pairs of an operator": lambda: it.OpSum() + ("CX", 0, 1),
    "is fermionic": lambda: it.MPO(FERMIONS, "C"),
    "or neither": lambda: it.correlation_matrix(it.MPS(FERMIONS, "0"), "C", "N"),
    "Hermitian": lambda: it.dmrg(it.MPO(SPINS, "S+"), UP, nsweeps=1),
    "whole nsteps": lambda: it.tdvp(it.MPO(SPINS, "Sz"), -1j, UP, time_step=0.1),
    "is zero": lambda: it.normalize(0 * UP),
    "each index": lambda: it.rearrange_siteinds(UP, [SPINS[:2]]),
}


@pytest.mark.parametrize("message", REFUSED)
def test_refusals(message):
    with pytest.raises(qt.QTTError, match=message):
        REFUSED[message]()
