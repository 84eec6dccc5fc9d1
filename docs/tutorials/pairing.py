# %% [markdown]
# # d-wave pairing from spin fluctuations
# The doped Hubbard model on the square lattice has strong spin fluctuations near q = (π, π). The
# fluctuation-exchange approximation (FLEX) finds them together with the self-energy:
#
#     χ₀ = −(T/N) Σ G G,   χ_s,c = χ₀ / (1 ∓ U χ₀),   Σ = (T/N) Σ U² (3χ_s/2 + χ_c/2 − χ₀) G
#
# We take hopping 1, U = 4, 0.85 electrons per site and T = 0.08, on 64 × 64 momenta.

# %%
import numpy as np
from matplotlib import pyplot

import qttnet as qt

model = qt.physics.TightBinding.square()
zone = model.layout(bits=6)
state = qt.physics.flex(model, zone, U=4.0, filling=0.85, beta=12.5, tol=1e-6).value
print(f"μ = {state.mu:.5f}, Stoner factor {state.stoner:.4f}")

# %% [markdown]
# The same fluctuations bind pairs. The linearized gap equation is an eigenvalue problem,
#
#     λ Δ(k) = −(T/N) Σ V(k − k′) G(k′) Δ(k′) G(−k′),   V = U + U² (3χ_s − χ_c)/2
#
# and the system superconducts where λ reaches 1. The function that we start from sets the symmetry.

# %%
eigenvalue, gap = qt.physics.eliashberg(state, lambda kx, ky: np.cos(kx) - np.cos(ky)).value
print(f"λ = {eigenvalue:.4f}")

# %% [markdown]
# For your own lattice, give `TightBinding` a dictionary of hoppings, or a Wannier90 file. To find
# the critical temperature, raise `beta` in steps, and pass the last state as `guess`.
# `spin="triplet"` with an odd start, such as sin kx, gives p-wave pairing.
#
# A dense FLEX code on sparse-ir's basis finds μ = −0.67426 and λ = 0.5324 on the same momenta.

# %%
assert abs(state.mu + 0.67426) < 1e-5 and abs(eigenvalue - 0.5324) < 1e-5

# %% [markdown]
# `qt.resample` turns the few DLR frequencies into a Matsubara box, from which we take the lowest.

# %%
figure, (left, right) = pyplot.subplots(1, 2, figsize=(8, 3.4), layout="constrained")
for ax, f, name, statistics, title, colours in [
    (left, state.chi_spin, "w", "boson", "Static spin susceptibility", "magma"),
    (right, gap, "nu", "fermion", f"Gap Δ(k, iπT), λ = {eigenvalue:.4f}", "RdBu_r"),
]:
    box = qt.Axis.matsubara(name, bits=1, beta=12.5, statistics=statistics)
    lowest = qt.resample(f, {name: box}).slice(**{name: 1})
    qt.plot.image(lowest, ax=ax, part="real", cmap=colours).set_title(title)
    figure.axes[-1].set_ylabel("")  # the colour bar
left.set(xlabel="qx", ylabel="qy")
figure.savefig("pairing.png", dpi=80)
