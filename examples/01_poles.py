# %% [markdown]
# # Green's functions of 100 random poles
# Figures 6 to 8 of Shinaoka et al.: G(τ), G(iν), and G(iν) without its tail, against β.

# %%
import numpy as np
import study

import qttnet as qt

energies, weights = np.random.default_rng(0).standard_normal((2, 100))
bits, cutoff, betas = 12, 1e-20, study.size((10, 1000), (10, 100, 1000, 10000))


def in_time(beta):
    tau = qt.Axis.imaginary_time("tau", bits, beta, "fermion")
    x = tau.coordinate(np.arange(tau.size))[:, None]
    return tau, -np.exp(-x * energies - np.logaddexp(0, -beta * energies)) @ weights


def in_frequency(beta, tail=0.0):
    nu = qt.Axis.matsubara("nu", bits, beta, "fermion")
    z = 1j * nu.coordinate(np.arange(nu.size))
    return nu, 1 / (z[:, None] - energies) @ weights - tail / z


functions = {
    "G(τ)": in_time,
    "G(iν)": in_frequency,
    "G(iν) − tail": lambda beta: in_frequency(beta, weights.sum()),
}

# %%
figure, rows = study.panels(3, 3)
for (name, function), (spectrum, bonds, errors) in zip(functions.items(), rows):
    for beta in betas:
        axis, values = function(beta)
        g = qt.from_array(values, axis, cutoff=cutoff)
        error = study.largest_error(g.to_array(), values)
        print(f"{name}, β = {beta}: bond {g.max_bond()}, largest error {error:.1e}")
        assert error < 1e-8
        qt.plot.singular_values(g, 5, ax=spectrum, label=f"β = {beta}")
        qt.plot.bonds(g, ax=bonds, label=f"β = {beta}")
    qt.plot.cut(g, ax=errors, reference=qt.from_array(values, axis, cutoff=0))
    spectrum.set_title(name)
    errors.set_title(f"β = {beta}")
study.finish(figure, "poles")

# %% [markdown]
# `qt.physics.poles` builds the same function without an array, on any number of bits.

# %%
tau = qt.Axis.imaginary_time("tau", 50, 1000.0, "fermion")
fine = qt.physics.poles(tau, energies, weights, cutoff=cutoff)
print(fine)
assert abs(fine(tau=500.0) - in_time(1000.0)[1][2048]) < 1e-8
