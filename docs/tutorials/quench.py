# %% [markdown]
# # An interaction quench on the Bethe lattice
# Free electrons at half filling and β = 5 suddenly feel a Hubbard U = 2, from t = 0 on. In
# dynamical mean-field theory with hopping 1, the local G on the Kadanoff-Baym contour obeys
#
#     G = G₀ + G₀ ∗ (G + Σ) ∗ G,   Σ(z, z′) = U(z) U(z′) G(z, z′)² G(z′, z)
#
# Here G₀ is a lone level, and the G beside Σ is its hybridization with the rest of the lattice.

# %%
import numpy as np
from matplotlib import pyplot

import qttnet as qt

t = qt.Axis.real_time("t", bits=12, t_max=16.0)
tau = qt.Axis.imaginary_time("tau", bits=12, beta=5.0, statistics="fermion")
level = qt.physics.ContourFunction.free(t, tau, energy=0.0)


def scattering(g):
    return g.second_order_self_energy(2.0, initial=0.0)


green = qt.physics.contour_dyson(level, lambda g: g + scattering(g), rtol=1e-6).value

# %% [markdown]
# The solver chooses its own steps, so the axes only say where the result is wanted. For a ramp,
# give U as a function of time. For a driven hopping v(t), replace the first `g` by `g.weighted(v)`.
#
# The quench trades kinetic energy for interaction energy, and their sum must stay constant.
# Both are convolutions at equal times, here per site and for both spins.

# %%
kinetic = 2 * green.convolve(green).density().real
interaction = scattering(green).convolve(green).density().real
drift = np.ptp((kinetic + interaction).to_array())
print(f"the total energy changes by {drift:.1e}")
assert drift < 1e-5

# %% [markdown]
# The reference values were computed with NESSi (Schüler et al., 2020), and are good to 1e-5.

# %%
nessi = {(2.0, 1.0): (-0.426355j, -0.248552), (8.0, 5.0): (0.025301j, -0.029507)}
for (time, earlier), (retarded, lesser) in nessi.items():
    found = green.retarded(t=time, tp=earlier), green.lesser(t=time, tp=earlier).real
    print(f"at ({time:g}, {earlier:g}): G^R = {found[0].imag:.6f}i, Re G^< = {found[1]:.6f}")
    assert abs(found[0] - retarded) < 2e-5 and abs(found[1] - lesser) < 2e-5

# %%
figure, (left, right) = pyplot.subplots(1, 2, figsize=(8, 3.4), layout="constrained")
window = {"t": (0, 8), "tp": (0, 8)}
qt.plot.image(green.lesser, ax=left, part="real", window=window, samples=128)
left.set(xlabel="t", ylabel="t′", title="Real part of the lesser G")
figure.axes[-1].set_ylabel("")  # the colour bar
energies = {"kinetic": kinetic, "interaction": interaction, "total": kinetic + interaction}
for name, energy in energies.items():
    qt.plot.cut(energy - energy.at(t=0), ax=right, window={"t": (0, 8)}, label=name)
right.set(ylabel="change in energy", title="After the quench to U = 2")
right.legend(loc="center right", bbox_to_anchor=(1, 0.72))
figure.savefig("quench.png", dpi=80)
