# %% [markdown]
# # Two-particle functions with many orbitals
# After figures 17 and 18 of Shinaoka et al., whose CeB₆ data is not public. Two stand-ins:
# a j = 5/2 atom with one electron, and χ₀(q) of a t2g band, or of the Wannier90 `--file`.

# %%
from itertools import permutations

import fock
import numpy as np
import study
from scipy.special import expit

import qttnet as qt

beta, c = 10.0, fock.annihilators(6)


def hamiltonian(U, hund):
    """A cubic crystal field, and an interaction that depends on the total N and J."""
    m = np.arange(6) - 2.5
    raising = np.diag(np.sqrt(8.75 - m[:-1] * m[1:]), -1)
    spin = (raising + raising.T) / 2, (raising - raising.T) / 2j, np.diag(m)
    cubic = sum(np.linalg.matrix_power(j, 4) for j in spin).real
    number = fock.one_body(np.eye(6), c)
    total = sum(fock.one_body(j, c) @ fock.one_body(j, c) for j in spin).real - 8.75 * number
    field = 0.003 * (cubic - np.trace(cubic) / 6 * np.eye(6))
    return (
        fock.one_body(field, c) - 2 * number + U / 2 * number @ (number - np.eye(64)) - hund * total
    )


def time_ordered_integral(nodes, weights):
    """The divided difference of exp(βx), in which nodes 1 and 3, or 2 and 4, may meet."""
    (x1, x2, x3, x4), (f1, f2, f3, f4) = nodes, weights * [1, -1, 1, -1]

    def slope(x, y, f, g):
        apart = abs(x - y) > 1e-8
        return np.where(apart, (f - g) / np.where(apart, x - y, 1), beta * f)

    f13 = slope(x1, x3, f1, f3)
    f32 = (f3 - f2) / (x3 - x2)
    f24 = slope(x2, x4, f2, f4)
    return ((f13 - f32) / (x1 - x2) - (f32 - f24) / (x3 - x4)) / (x1 - x4)


def local_susceptibility(h, nu):
    """G(ν) and X = G⁽²⁾(ν, ν′, 0)/β − G(ν) G(ν′), by the Lehmann sum over degenerate levels."""
    energies, vectors = np.linalg.eigh(h)
    energies, lower = energies - energies[0], vectors.T @ c @ vectors
    weights = np.exp(-beta * energies) / np.exp(-beta * energies).sum()
    lehmann = (weights[:, None] + weights) / (1j * nu[:, None, None] + energies[:, None] - energies)
    green = np.einsum("aij,bij,nij->abn", lower, lower, lehmann, optimize=True)
    levels = np.split(np.arange(64), np.flatnonzero(np.diff(energies) > 1e-8) + 1)
    firsts = np.array([level[0] for level in levels])
    blocks = [
        [
            {j: x for j, q in enumerate(levels) if abs(x := op[:, p][:, :, q]).max() > 1e-9}
            for p in levels
        ]
        for op in (lower, lower.transpose(0, 2, 1))
    ]
    phases, total = (1j * nu[:, None], -1j * nu[:, None], 1j * nu), 0
    for order in permutations(range(3)):
        steps, paths = [blocks[n % 2] for n in (*order, 3)], [(i,) for i in range(len(levels))]
        for step in steps[:3]:
            paths = [(*path, j) for path in paths for j in step[path[-1]]]
        paths = [
            p for p in paths if p[0] in steps[3][p[3]] and weights[firsts[list(p)]].max() > 1e-12
        ]
        offsets = [0, *np.cumsum(np.broadcast_arrays(*(phases[n] for n in order)), 0)]
        orbital = []
        frequency = []
        for path in paths:
            factors = [step[i][j] for step, i, j in zip(steps, path, (*path[1:], path[0]))]
            halves = (np.einsum("aij,bjk->abik", *pair) for pair in (factors[:2], factors[2:]))
            trace = np.tensordot(*halves, [(2, 3), (3, 2)])
            orbital.append(trace.transpose(*np.argsort(order), 3).ravel())
            states = firsts[list(path)]
            nodes = [offset - e for offset, e in zip(offsets, energies[states])]
            frequency.append(time_ordered_integral(nodes, weights[states]).ravel())
        total += np.linalg.det(np.eye(3)[list(order)]) * np.array(orbital).T @ np.array(frequency)
    pair = green.reshape(36, -1)
    return green, total.reshape(36, 36, len(nu), -1) / beta - pair[:, None, :, None] * pair[:, None]


# Without interaction, Wick's theorem checks the whole sum.
green, free = local_susceptibility(hamiltonian(0, 0), np.pi / beta * np.array([-1, 1, 3]))
wick = -np.einsum("adn,cbn,nm->abcdnm", green, green, np.eye(3)).reshape(free.shape)
assert study.largest_error(free, wick) < 1e-8

# %%
pairs = [qt.Axis.discrete(name, 36) for name in "IJ"]
nu = qt.Axis.matsubara("nu", study.size(4, 7), beta, "fermion")
local = local_susceptibility(hamiltonian(6.2, 0.05), nu.coordinate(np.arange(nu.size)))[1]
x = qt.from_array(local, qt.Layout.interleaved(*pairs, nu, nu.renamed("nup")), cutoff=1e-8)
error = study.largest_error(x.to_array(), local)
print(f"X_loc {local.shape}: bond {x.max_bond()}, rate {x.compression_rate:.0f}, error {error:.1e}")
assert study.meets_cutoff(x, local, 1e-8)

# %% [markdown]
# χ₀ is the integral over τ of G(r, τ) G(−r, β − τ), at one electron per site.

# %%
hoppings = {}
for n, step in enumerate(np.eye(3, dtype=int)):
    others = np.roll(np.eye(3, dtype=int), -n, 0)[1:]
    mixing = np.outer(*others) + np.outer(*others[::-1])
    for s in (1, -1):
        hoppings[tuple(s * step)] = -0.28 * np.eye(3) + 0.25 * np.diag(step)
        for r in (1, -1):
            hoppings[tuple(s * others[0] + r * others[1])] = (
                -0.09 * np.diag(step) + 0.01 * s * r * mixing
            )
model = (
    qt.physics.TightBinding.from_wannier90(study.FILE)
    if study.FILE
    else qt.physics.TightBinding(hoppings)
)

momenta, count = [qt.Axis.momentum(f"q{name}", study.size(3, 5)) for name in "xyz"], model.orbitals
mesh = np.meshgrid(*(q.coordinate(np.arange(q.size)) for q in momenta), indexing="ij")
bands, states = np.linalg.eigh(model(*mesh).reshape(*mesh[0].shape, count, count))
bands -= np.quantile(bands, 1 / (2 * count))
times, quadrature = np.polynomial.legendre.leggauss(32)
decay = np.exp(-beta * (1 + times) / 2 * bands[..., None]) * expit(beta * bands)[..., None]
in_space = np.fft.ifftn(
    np.einsum("...an,...bn,...nt->...abt", states, states.conj(), decay), axes=(0, 1, 2)
)
backward = in_space.conj()[..., ::-1] * quadrature * beta / 2
bubble = np.fft.fftn(
    np.einsum("...act,...bdt->abcd...", in_space, backward, optimize=True), axes=(4, 5, 6)
)
bubble = bubble.reshape(count**2, count**2, *mesh[0].shape)

pairs = [qt.Axis.discrete(name, count**2) for name in "IJ"]
chi = qt.from_array(bubble, qt.Layout.interleaved(*pairs, *momenta), cutoff=1e-8)
error = study.largest_error(chi.to_array(), bubble)
print(
    f"χ₀ {bubble.shape}: bond {chi.max_bond()}, rate {chi.compression_rate:.0f}, error {error:.1e}"
)
assert study.meets_cutoff(chi, bubble, 1e-8)

# %%
figure, (top, bottom) = study.panels(2, 3)
qt.plot.image(x.slice(I=0, J=0), ax=top[0], log=True).set_title("X_loc, first element")
qt.plot.image(
    x.slice(I=0, J=0), ax=top[1], reference=lambda a, b: local[0, 0][nu.index(a), nu.index(b)]
)
qt.plot.bonds(x, ax=top[2], label="X_loc")
qt.plot.image(chi.slice(I=0, J=0, qx=0), ax=bottom[0], part="real").set_title("χ₀, first element")
qt.plot.singular_values(chi, ax=bottom[1])
qt.plot.bonds(chi, ax=bottom[2], label="χ₀")
study.finish(figure, "orbitals")
