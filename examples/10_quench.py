# %% [markdown]
# # An interaction quench on the Bethe lattice
# U jumps from 0 to 1.5 at t = 0, away from half filling. The second-order self-energy is iterated
# to self-consistency panel by panel, and conserves both particle number and energy. The axes only
# say where the result is wanted, and `rtol` covers the steps in time.
# The Hartree term is uniform and constant, so it only turns a phase, and is left out.

# %%
from dataclasses import replace

import numpy as np
import study

import qttnet as qt

U, beta, level = 1.5, 5.0, 0.4
t = qt.Axis.real_time("t", study.size(12, 16), study.size(4.0, 32.0))
tau = qt.Axis.imaginary_time("tau", 12, beta, "fermion")


def scattering(g):
    return g.second_order_self_energy(U, initial=0.0)


free = qt.physics.ContourFunction.free(t, tau, level)
solution = qt.physics.contour_dyson(free, lambda g: g + scattering(g))
green = solution.value
print(f"{solution.iterations} iterations: {green}")

# %% [markdown]
# With hopping 1 the hybridization is G itself. Energies are per site, for both spins.

# %%
number = 2 * green.density()
kinetic = 2 * green.convolve(green).density().real
correlation = scattering(green).convolve(green).density().real
drifts = [np.ptp(f.to_array()) for f in (number, kinetic + correlation, kinetic)]
print("changes in number {:.1e}, total energy {:.1e}, kinetic energy {:.1e}".format(*drifts))
assert max(drifts[:2]) < 1e-5 and drifts[2] > 0.05

# %% [markdown]
# The same equation in compressed form, as Shinaoka et al. propose it: each convolution is a
# product of trains. A copy of Σ holds its trains alone, so it is solved that way, to second order
# in the axes' steps.

# %%
in_trains = qt.physics.contour_dyson(free, replace(green + scattering(green), cutoff=1e-14)).value
difference = qt.max_abs(in_trains.lesser - green.lesser)
print(f"in trains: bond {in_trains.lesser.max_bond()}, difference in G^< {difference:.1e}")
assert difference < 1e-4

# %%
figure, (energies, lesser, spectrum) = study.panels(1, 3)
for name, f in {
    "kinetic": kinetic,
    "correlation": correlation,
    "total": kinetic + correlation,
}.items():
    qt.plot.cut(f - f.at(t=0), ax=energies, label=name).set_ylabel("change in energy")
energies.legend(loc="center right", bbox_to_anchor=(1, 0.7))
qt.plot.image(green.lesser, ax=lesser, part="imag").set_title("lesser")
omega = np.linspace(-6, 6, 300)
spectrum.plot(omega, green.spectral_function(omega, broadening=2 / t.stop))
spectrum.set(xlabel="ω", ylabel="A(ω) from t = 0")
study.finish(figure, "quench")
