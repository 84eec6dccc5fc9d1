# %% [markdown]
# # A quasiperiodic chain of a billion sites
#
# The Aubry-André chain has H = −Σ (c†ᵣ cᵣ₊₁ + h.c.) + λ Σ cos(2π b r) nᵣ. With b the inverse of the
# golden ratio it never repeats, so there is no unit cell and no momentum. We want the density
# n(r) = ⟨r| 1 / (1 + exp(βH)) |r⟩ on each of 2^30 sites.

# %%
import numpy as np
from matplotlib import pyplot
from scipy.special import expit

import qttnet as qt

strength, beta, wave_number = 1.0, 2.0, np.pi * (np.sqrt(5) - 1)
r = qt.Axis.lattice("r", 30)
hop = qt.operators.affine(r, [[1]], [1], "open")
potential = strength * qt.exponential(1j * wave_number, r).real
H = qt.operators.diagonal(potential) - hop - hop.adjoint()

# %% [markdown]
# The shift by one site and the cosine both have bond 2. `operators.function` expands the Fermi
# function in Chebyshev polynomials of H, and gives the whole density matrix as an operator. Its
# bond grows with β, so a low temperature is slow.
#
# Change `potential` for a moiré pattern or a defect. A narrow Gaussian in place of the Fermi
# function gives the local spectrum at one energy.

# %%
density_matrix = qt.operators.function(lambda e: expit(-beta * e), H, tol=1e-4)
density = density_matrix.diagonal()
print(f"bond {density_matrix.max_bond()}, filling {density.sum() / r.size:.5f}")

# %% [markdown]
# A site feels only its surroundings, so the first sites are those of a short chain, which we
# diagonalize densely. The same holds for a piece that is cut from anywhere in the long chain.


# %%
def dense_density(sites):
    matrix = np.diag(strength * np.cos(wave_number * sites)) - np.eye(len(sites), k=-1)
    energies, modes = np.linalg.eigh(matrix)
    return modes**2 @ expit(-beta * energies)


first, far = np.arange(200), 10**9 + np.arange(-50, 150)
at_the_end, inside = dense_density(first)[:100], dense_density(far)[50:150]

# %%
figure, ax = pyplot.subplots(figsize=(5, 3.6), layout="constrained")
ax.plot(density.at(r=10**9 + np.arange(56)), ".-", linewidth=0.8, label="2³⁰ sites")
ax.plot(inside[:56], "o", fillstyle="none", markersize=7, label="dense, on a piece")
ax.set(xlabel="r − 1,000,000,000", ylabel="n(r)", ylim=(0.2, 0.87), title="Aubry-André chain")
ax.legend(ncols=2, loc="upper center", frameon=False)
figure.savefig("quasiperiodic.png", dpi=80)

# %% [markdown]
# Both pieces agree with dense diagonalization to `tol`.

# %%
errors = density.at(r=first[:100]) - at_the_end, density.at(r=far[50:150]) - inside
print(f"largest error {np.abs(errors).max():.1e}")
assert np.abs(errors).max() < 1e-4
