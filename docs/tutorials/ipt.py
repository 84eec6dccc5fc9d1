# %% [markdown]
# # Dynamical mean-field theory down to T = 0.0001
# Iterated perturbation theory (IPT) solves the half-filled Hubbard model on the Bethe lattice with
# a self-energy of second order. With hopping 1, the loop is
#
#     1/G₀(iν) = iν − G(iν),   Σ(τ) = U² G₀(τ)³,   1/G(iν) = 1/G₀(iν) − Σ(iν)
#
# A uniform grid needs a number of frequencies in proportion to β. A DLR axis (the discrete Lehmann
# representation) needs only about log β of them, and the loop is written just as it reads.

# %%
import numpy as np
from matplotlib import pyplot

import qttnet as qt

U = 3.0


def solve(beta):
    """G and Σ. The axis must cover the spectrum of Σ, which is three times as wide as that of G."""
    z = 1j * qt.coordinate(qt.Axis.dlr("nu", beta, w_max=30.0, statistics="fermion", tol=1e-12))

    def sigma(g):
        weiss = qt.to_imaginary_time(1 / (z - g), {"nu": "tau"})
        # At half filling G₀(τ) is real and Σ(iν) imaginary. Saying so keeps that symmetry.
        return 1j * qt.to_matsubara(U**2 * weiss.real**3, {"tau": "nu"}).imag

    free = qt.map(lambda z: 2 / (z + z * np.sqrt(1 - 4 / z**2)), z)
    green = qt.fixed_point(lambda g: 1 / (z - g - sigma(g)), free, rtol=1e-10, tol=1e-13).value
    return green, sigma(green)


# %% [markdown]
# For another impurity solver, replace `sigma`. For another lattice, replace the last step by
# `qt.physics.dyson` and a sum over momenta.
#
# A DLR function can be read at any Matsubara frequency. As T falls, Σ becomes linear in ν, as in a
# Fermi liquid, and its slope gives the quasiparticle weight Z.

# %%
figure, ax = pyplot.subplots(figsize=(5, 3.6), layout="constrained")
for beta, style in [(1e4, "-"), (100.0, "o"), (5.0, "s")]:
    green, sigma = solve(beta)
    n = np.unique(np.geomspace(1, 10 * beta, 80 if style == "-" else 14).round())
    nu = (2 * n - 1) * np.pi / beta
    label = f"T = {1 / beta:g}, from {green.layout.size} frequencies"
    ax.loglog(nu, -sigma(nu=nu).imag, style, markersize=4, label=label)
    if beta == 1e4:
        weight = 1 / (1 - sigma(nu=nu[0]).imag / nu[0])
        double = 1 / 4 + qt.physics.matsubara_sum(sigma * green).real / U
ax.set(xlabel="ν", ylabel="−Im Σ(iν)", title=f"IPT at U = 3: Z = {weight:.5f}")
ax.legend(loc="lower right")

# %% [markdown]
# The double occupancy is ¼ + (T/U) Σ_ν Σ G. Both numbers at T = 0.0001 agree with those of the same
# loop in plain NumPy.

# %%
print(f"Z = {weight:.7f}, double occupancy {double:.7f}")
assert abs(weight - 0.5313448) < 1e-6 and abs(double - 0.1282849) < 1e-6
figure.savefig("ipt.png", dpi=80)
