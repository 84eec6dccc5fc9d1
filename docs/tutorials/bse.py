# %% [markdown]
# # The Bethe-Salpeter equation on 2^60 points
# The full vertex F of a Hubbard atom follows from its irreducible vertex Γ by
#
#     F(ν, ν′, ω) = Γ(ν, ν′, ω) + T Σ_s Γ(ν, s, ω) G(s) G(s + ω) F(s, ν′, ω)
#
# A dense code cuts the sum off at some hundreds of frequencies, and pays with an error of about
# 1e-3. Here each of the three axes has 2^20 frequencies, and no array of that size is ever formed.

# %%
import numpy as np
from matplotlib import pyplot

import qttnet as qt

atom = qt.physics.HubbardAtom(U=3.0, beta=1.0)
layout = atom.layout(bits=20)
gamma = atom.irreducible_vertex("density", layout, max_bond=140)
bubble = atom.bubble(layout, tol=1e-9)

full = qt.physics.solve_bse(gamma, bubble, max_bond=140).value
print(f"F on {layout.size:.1e} points has bond {full.max_bond()}")

# %% [markdown]
# For your own impurity, make `gamma` and `bubble` with `qt.from_function` or `qt.from_array`.
# Limit a vertex with `max_bond` or `tol`: on so large a box, a `cutoff` sees only its background.
#
# The atom's F is known in closed form (Thunström et al., Phys. Rev. B 98, 235107 (2018)). Uniform
# random points would all lie in the background, so the test points follow the ridges ν = ν′,
# ν + ν′ + ω = 0 and ω = 0, through every octave of frequency.

# %%
centre = 2**19  # the index of ν = πT, and of ω = 0
points = atom.test_points(layout)
exact = atom.exact_full_vertex("density", *(index - centre for index in points.values()))
errors = abs(full.at(**points) - exact) / abs(exact).max()
lowest = full(nu=np.pi, nup=np.pi, w=0.0)
print(f"F(πT, πT, 0) = {lowest:.4f}, largest relative error {errors.max():.1e}")
assert abs(lowest - 8.8671) < 2e-3 and errors.max() < 2e-4

# %% [markdown]
# The picture shows the middle of one of the 2^20 planes, and the error out to the edge of the box.

# %%
figure, (plane, misses) = pyplot.subplots(1, 2, figsize=(8, 3.4), layout="constrained")
figure.get_layout_engine().set(wspace=0.08)
window = {"nu": (-35 * np.pi, 25 * np.pi), "nup": (-35 * np.pi, 25 * np.pi)}
qt.plot.image(full.slice(w=centre + 5), ax=plane, window=window, cmap="RdYlBu_r")
plane.set(xlabel="ν", ylabel="ν′", title="F in the density channel, ω = 10πT")
figure.axes[-1].set_ylabel("")  # the colour bar
reach = np.max([abs(index - centre) for index in points.values()], axis=0)
octaves = np.log2(reach + 1).astype(int)
for name, statistic in {"largest": np.max, "median": np.median}.items():
    values = [statistic(errors[octaves == n]) for n in np.unique(octaves)]
    misses.loglog(2 ** np.unique(octaves), values, "o-", markersize=4, label=name)
misses.legend()
misses.set(xlabel="Matsubara index, by octaves", ylabel="error / max |F|", ylim=(1e-7, 1e-3))
misses.set_title("Against the closed form")
figure.savefig("bse.png", dpi=80)
