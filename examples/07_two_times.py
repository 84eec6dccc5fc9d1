# %% [markdown]
# # Green's functions of two times
# After figures 19 to 21 of Shinaoka et al., whose DMFT data is not public. Two stand-ins, each at
# rest and under the paper's pulse: the free Bethe lattice, and three Hubbard sites at U = 6.

# %%
import fock
import numpy as np
import study
from scipy.integrate import cumulative_trapezoid
from scipy.special import expit

import qttnet as qt

beta = 5.0
t = qt.Axis.real_time("t", study.size(8, 12), study.size(16.0, 32.0))
tau = qt.Axis.imaginary_time("tau", study.size(6, 10), beta, "fermion")
times, taus = (axis.coordinate(np.arange(axis.size)) for axis in (t, tau))


def pulse(time):
    """The vector potential."""
    return 0.8 / 6 * np.exp(-((time - 12) ** 2) / 18) * np.sin(6 * (time - 12))


def bethe(potential):
    angles = np.pi * np.arange(1, 120) / 120
    eps, density = 2 * np.cos(angles), np.sin(angles) ** 2 / 60
    phase = cumulative_trapezoid(np.cos(potential(times)), times, initial=0)
    waves = np.exp(-1j * phase[:, None] * eps)
    occupied = density * expit(-beta * eps)
    lesser, retarded = ((waves * w) @ waves.conj().T for w in (1j * occupied, -1j * density))
    return lesser, np.tril(retarded), 1j * (waves * occupied) @ np.exp(eps[:, None] * taus)


def cluster(potential):
    c = fock.annihilators(6)
    n = c.transpose(0, 2, 1) @ c - np.eye(64) / 2
    interaction, hop = 6 * sum(n[::2] @ n[1::2]), -fock.one_body(np.eye(6, k=2), c)

    def diagonalized(angle):
        return np.linalg.eigh(interaction + np.exp(1j * angle) * hop + np.exp(-1j * angle) * hop.T)

    energies, vectors = diagonalized(0.0)

    def boltzmann(x):
        return (vectors * np.exp(-x * (energies - energies[0]))) @ vectors.conj().T

    # c(t) takes away one particle of spin up, so most of its entries are zero.
    charge = np.einsum("aii,a->i", n, [1, 10] * 3)
    allowed, Z = charge[:, None] == charge - 1, np.trace(boltzmann(beta))
    evolution = np.eye(64)
    root = boltzmann(beta / 2) / Z**0.5
    holes = []
    particles = []
    plain = []
    for time in times:
        moved = evolution.conj().T @ c[0] @ evolution
        for history, matrix in ((holes, moved @ root), (particles, root @ moved), (plain, moved)):
            history.append(matrix[allowed])
        levels, basis = diagonalized(potential(time + t.step / 2))
        evolution = (basis * np.exp(-1j * levels * t.step)) @ basis.conj().T @ evolution
    lesser, greater = (
        s * (x := np.array(h)) @ x.conj().T for s, h in ((1j, holes), (-1j, particles))
    )
    creators = np.array([(boltzmann(beta - x) @ c[0].T @ boltzmann(x)).T[allowed] for x in taus])
    return lesser, np.tril(greater - lesser), 1j * np.array(plain) @ creators.T / Z


# %%
square = qt.Layout.interleaved(t, t.renamed("tp"))
layouts = {"lesser": square, "retarded": square, "left-mixing": qt.Layout.interleaved(t, tau)}
for system in (bethe, cluster):
    figure, rows = study.panels(2, 5)
    for (state, potential), row in zip({"at rest": np.zeros_like, "pulse": pulse}.items(), rows):
        arrays = system(potential)
        assert np.allclose(arrays[1].diagonal(), -1j) and np.isclose(arrays[0][0, 0], 0.5j)
        assert np.isclose(arrays[2][0, 0], 0.5j)
        for (name, layout), array, ax in zip(layouts.items(), arrays, row):
            fine = qt.from_array(array, layout, cutoff=1e-12)
            trains = [qt.compress(fine, cutoff=cutoff) for cutoff in (1e-4, 1e-6, 1e-8, 1e-10)]
            errors = [study.largest_error(f.to_array(), array) for f in trains]
            g = trains[-1]
            text = f"bond {g.max_bond()}, rate {g.compression_rate:.0f}, error {errors[-1]:.1e}"
            if layout is square:
                relative = qt.physics.to_relative_time(fine, cutoff=1e-10)
                text += f"; bond {relative.max_bond()} in relative and average times"
            print(f"{system.__name__}, {state}, {name}: {text}")
            assert errors[-1] < 1e-2
            qt.plot.image(g, ax=ax, part="imag").set_title(f"{name}, {state}")
            qt.plot.against_bond(trains, errors, ax=row[3], label=name)
            qt.plot.against_bond(trains, ax=row[4], label=name)
    study.finish(figure, f"two_times_{system.__name__}")
