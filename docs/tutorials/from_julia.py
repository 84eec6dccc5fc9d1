# %% [markdown]
# # A script ported from Julia
#
# The second-order self-energy is Σ(τ) = U² G(τ)² G(β − τ). Here G has two poles of equal weight,
# and τ has 2^40 points. With ITensorMPS.jl and Quantics.jl one writes:
#
# ```julia
# R, β, U = 40, 50.0, 2.0
# sites = [Index(2, "Qubit,τ=$n") for n in 1:R]
# g = 0.5 * (Quantics.poletomps(sites, β, -0.4) + Quantics.poletomps(sites, β, 0.9))
# back = Quantics.reverseaxis(g; tag="τ", bc=-1)
# Σ = U^2 * Quantics.automul(Quantics.automul(g, g), back; cutoff=1e-25)
# Σiν = Quantics.to_wn(Quantics.Fermionic(), Σ, β; tag="τ", cutoff=1e-25)
# @show maxlinkdim(Σiν)
# ```
#
# `qttnet.itensor` has the same names and keywords, so the port goes line by line.

# %%
from itertools import product

import numpy as np
from matplotlib import pyplot

from qttnet import itensor as it

R, beta, U = 40, 50.0, 2.0
sites = [it.Index(2, f"Qubit,τ={n}") for n in range(1, R + 1)]
g = 0.5 * (it.poletomps(sites, beta, -0.4) + it.poletomps(sites, beta, 0.9))
back = it.reverseaxis(g, tag="τ", bc=-1)
sigma = U**2 * it.automul(it.automul(g, g), back, cutoff=1e-25)
sigma_iv = it.to_wn(it.Fermionic(), sigma, beta, tag="τ", cutoff=1e-25)
print(it.maxlinkdim(sigma_iv))

# %% [markdown]
# The results are ordinary trains, so the rest of qttnet takes them. `at` reads values by their grid
# index, and the first positive frequency is in the middle of the grid. In your own port, note that
# positions count from 0 and that every function returns a copy.

# %%
n = np.arange(60)
nu = (2 * n + 1) * np.pi / beta
found = sigma_iv.at(τ=2 ** (R - 1) + n)

# %% [markdown]
# In closed form, each three poles a, b and c of G give Σ a pole at a + b − c.

# %%
exact = 0
for a, b, c in product((-0.4, 0.9), repeat=3):
    fa, fb, fc = 1 / (1 + np.exp(beta * np.array([a, b, c])))
    weight = fa * fb * (1 - fc) + (1 - fa) * (1 - fb) * fc
    exact = exact + U**2 / 8 * weight / (1j * nu - (a + b - c))

figure, ax = pyplot.subplots(figsize=(5, 3.6), layout="constrained")
ax.plot(nu, found.real, "o", markersize=4, label="Re Σ")
ax.plot(nu, found.imag, "s", markersize=4, label="Im Σ")
ax.plot(nu, np.c_[exact.real, exact.imag], "k", linewidth=0.8, label=["closed form", None])
ax.set(xlabel="ν", ylabel="Σ(iν)", title="it.to_wn(it.Fermionic(), sigma, beta)")
ax.legend(frameon=False)
figure.savefig("from_julia.png", dpi=80)

# %%
print(f"largest error {abs(found - exact).max():.1e}")
assert abs(found - exact).max() < 1e-9
