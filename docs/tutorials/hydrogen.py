# %% [markdown]
# # The hydrogen atom on 2^90 points
#
# In atomic units the electron obeys (−∇²/2 − 1/r) ψ = E ψ. The ground state has E = −1/2, and
# ψ ∝ exp(−r) has a cusp at the nucleus. We make no use of the spherical symmetry: the grid is a
# cube with 2^30 points along each side.

# %%
import numpy as np
from matplotlib import pyplot

import qttnet as qt

axes = [qt.Axis.interval(name, 30, -8.0, 8.0) for name in "xyz"]
comb = qt.TreeLayout.comb(*axes)

# %% [markdown]
# A comb gives each coordinate a chain of its own. The potential is learned from samples. The small
# number under the root keeps it finite at the nucleus, and moves the energy by about 1e-5.


# %%
def coulomb(x, y, z):
    return -1 / np.sqrt(x * x + y * y + z * z + 1e-6)


potential = qt.from_function(coulomb, comb, tol=1e-7)
H = -0.5 * qt.operators.laplacian(comb) + qt.operators.diagonal(potential)

# %% [markdown]
# `rtol` is the error of the state. That of the energy goes as its square, so a loose one serves.
# For a molecular ion or a quantum dot, change `coulomb`, and keep the box close around the state.
# `count` asks for excited states too.

# %%
(energy,), (state,) = qt.eigensolve(H, rtol=2e-2).value
print(f"E = {energy:.5f}, at bond {state.max_bond()}")

# %% [markdown]
# Each state has Σ|ψ|² = 1, so we divide by the root of a cell's volume to compare with exp(−r)/√π.

# %%
psi = state / np.sqrt((16 / 2**30) ** 3)
line = np.linspace(-4, 4, 161)
x, y = np.meshgrid(line, line)
plane = abs(psi(x=x, y=y, z=0.0))

figure, ax = pyplot.subplots(figsize=(5, 3.6), layout="constrained")
image = ax.pcolormesh(x, y, plane, cmap="magma", shading="gouraud")
ax.contour(x, y, plane, np.exp([-3, -2, -1]) / np.sqrt(np.pi), colors="white", linewidths=0.6)
ax.set(xlabel="x", ylabel="y", aspect="equal", title=f"Hydrogen, E = {energy:.4f}")
figure.colorbar(image, label="ψ(x, y, 0)")
figure.savefig("hydrogen.png", dpi=80)

# %% [markdown]
# The white lines are where ψ takes the exact state's values at r = 1, 2 and 3. The energy is −1/2
# to three digits. A wider box and a smaller `rtol` give more, and each digit costs time.

# %%
assert abs(energy + 0.5) < 1e-3
