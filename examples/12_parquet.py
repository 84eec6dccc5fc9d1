# %% [markdown]
# # The parquet approximation for the Anderson impurity
# A half-filled level in a flat band, of width Δ = 1 and half-bandwidth 1000 Δ, at βΔ = 100.
# The mass 1 − Im Σ(πT) / πT grows with u = U / πΔ. Yamada's series (1975) is exact at T = 0.
# Each U starts from the last one, and only a small box of the vertices is asked for.

# %%
import time

import numpy as np
import study

import qttnet as qt

beta, D = 100.0, 1000.0
nu = qt.Axis.matsubara("nu", 18, beta, "fermion")
green0 = qt.from_function(lambda v: 1 / (1j * v + 2j / np.pi * np.arctan(D / v)), nu, tol=1e-10)


def yamada(u):
    return 1 + (3 - np.pi**2 / 4) * u**2 + 0.055 * u**4


couplings, masses, solution, start = [0.25, 0.5, 0.75, 1.0], [], None, time.perf_counter()
for u in couplings:
    solution = qt.physics.parquet(green0, np.pi * u, study.size(1e-2, 1e-3), guess=solution, bits=4)
    masses.append(1 - solution.value.self_energy(nu=np.pi / beta).imag * beta / np.pi)
    print(f"u = {u}: mass {masses[-1]:.4f}, Yamada {yamada(u):.4f}, {solution.iterations} steps")
print(f"the scan took {time.perf_counter() - start:.0f} s")
assert abs(masses[1] - 1.1366) < 1e-3

# %%
figure, (mass, vertex) = study.panels(1, 2)
u = np.linspace(0, 1.05, 100)
mass.plot(u, yamada(u), label="Yamada's series")
mass.plot(couplings, masses, "o", label="parquet")
mass.set(xlabel="U / πΔ", ylabel="1 − Im Σ(πT) / πT")
mass.legend()
full = solution.value.full_vertex("magnetic")
qt.plot.image(full.slice(w=8), ax=vertex).set_title("magnetic vertex at U = πΔ and ω = 0")
study.finish(figure, "parquet")
