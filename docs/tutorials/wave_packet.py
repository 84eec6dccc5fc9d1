# %% [markdown]
# # A wave packet on 2^30 points
#
# We solve i ∂ψ/∂t = (−∂²/∂x² + x²) ψ / 2 for a ground state that is displaced to x = 2. It is a
# coherent state: it keeps its shape while its centre follows the classical path 2 cos t. After one
# period it is minus itself, since the energy of the vacuum is 1/2.

# %%
import numpy as np
from matplotlib import pyplot

import qttnet as qt

x = qt.Axis.interval("x", 30, -10.0, 10.0)
potential = qt.from_function(lambda x: x**2 / 2, x, tol=1e-13)
H = -0.5 * qt.operators.laplacian(x) + qt.operators.diagonal(potential)
start = qt.from_function(lambda x: np.exp(-((x - 2) ** 2) / 2) / np.pi**0.25, x, tol=1e-10)

# %% [markdown]
# `evolve` chooses its own steps and returns the state at each time that we list. `tol` bounds the
# error in the 2-norm, so the start is learned more accurately than that.
#
# Any smooth potential will do, and an imaginary one absorbs. For a drive, pass a function from t to
# an operator in place of H.

# %%
times = np.linspace(0, 2 * np.pi, 33)
states = qt.evolve(H, start, times, tol=1e-4)
position = qt.operators.diagonal(qt.coordinate(x))
centres = np.array([qt.expectation(position, psi).real for psi in states])

# %%
points = np.linspace(-5, 5, 201)
density = np.array([abs(psi(x=points)) ** 2 for psi in states])

figure, ax = pyplot.subplots(figsize=(5, 3.6), layout="constrained")
image = ax.pcolormesh(times, points, density.T, cmap="magma", shading="gouraud")
ax.plot(times, centres, "k.", markersize=4)
ax.set(xlabel="t", ylabel="x", title="A coherent state, with ⟨x⟩ as dots")
figure.colorbar(image, label="|ψ(x, t)|²")
figure.savefig("wave_packet.png", dpi=80)

# %% [markdown]
# The centre is on the classical path, and the state returns with the right phase.

# %%
error = qt.distance(states[-1], -start) / qt.norm(start)
print(f"After one period the error is {error:.1e}, at bond {states[-1].max_bond()}")
assert abs(centres - 2 * np.cos(times)).max() < 1e-4
assert error < 1e-4
