# %% [markdown]
# # G₀W₀ for the Hubbard dimer
# The GW approximation screens the interaction with particle-hole pairs, and takes the self-energy
# to first order in the result. One shot from the free G is
#
#     χ₀ = −(T/N) Σ G G,   W = U / (1 + 2Uχ₀),   Σ(k, iν) = −(T/N) Σ W(q, iω) G(k − q, iν − iω)
#
# Two sites with hopping 1 are a ring with two momenta, whose energies are −1 and 1. At half filling
# and T → 0 the answer is known in closed form, which makes the dimer the usual test of a GW code.

# %%
import numpy as np
from matplotlib import pyplot

import qttnet as qt

P, beta = qt.physics, 200.0
nu = qt.Axis.dlr("nu", beta, w_max=12.0, statistics="fermion")
energies = qt.from_array([-1.0, 1.0], qt.Axis.momentum("k", bits=1))
green = P.dyson(energies, nu).value
polarization = 2 * P.bubble(green)  # both spins


def correlation(U):
    """The local Σ without its static Fock term, which is −U/2."""
    screened = U - U**2 * P.rpa(polarization, -U, tol=1e-9)
    return P.self_energy(green, -screened).sum("k") / 2 + U / 2


# %% [markdown]
# For a lattice, take the energies from `TightBinding.dispersion`; `rpa` also accepts an interaction
# that depends on q. For self-consistent GW, pass Σ to `dyson` inside `qt.fixed_point`.
#
# W has a single pole, at h = √(4 + 4U). So Σ has two, at ±(1 + h):
#
#     Σ(iν) = (U²/2h) [1/(iν − 1 − h) + 1/(iν + 1 + h)]


# %%
def closed_form(U, frequency):
    z, h = 1j * frequency, np.sqrt(4 + 4 * U)
    return U**2 / (2 * h) * (1 / (z - 1 - h) + 1 / (z + 1 + h))


figure, ax = pyplot.subplots(figsize=(5, 3.6), layout="constrained")
frequencies = (2 * np.arange(1000) + 1) * np.pi / beta
errors = []
for U in (6.0, 4.0, 2.0):
    found, exact = correlation(U)(nu=frequencies), closed_form(U, frequencies)
    errors.append(abs(found - exact).max())
    ax.plot(frequencies[::35], -found.imag[::35], "o", markersize=5, label=f"U = {U:g}")
    (line,) = ax.plot(frequencies, -exact.imag, color="black", linewidth=0.8)
line.set_label("closed form")
ax.set(xlabel="ν", ylabel="−Im Σ(iν)", title="G₀W₀ self-energy of the dimer")
ax.legend()

print(f"largest error {max(errors):.1e}")
assert max(errors) < 1e-6
figure.savefig("gw.png", dpi=80)
