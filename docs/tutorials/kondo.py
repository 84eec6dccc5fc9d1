# %% [markdown]
# # A Kondo peak and Kramers-Kronig
# A Kondo impurity has Hubbard bands at energies of order 1, and a resonance that can be many orders
# of magnitude narrower. Given Im G, causality fixes the real part:
#
#     Re G(ω) = (1/π) P∫ Im G(ω′) / (ω′ − ω) dω′
#
# A peak of width 1e-8 usually calls for a logarithmic mesh, made to measure. Here the grid is
# uniform, with 2^42 points. The model is Frota's line shape between two Gaussian bands. It is
# analytic in the upper half plane, so its own real part is the exact answer.

# %%
import numpy as np
from matplotlib import pyplot
from scipy.special import wofz

import qttnet as qt

width = 1e-8


def green(w):
    peak = np.sqrt(1j * width / (w + 1j * width)) * (1j / (w + 1j)) ** 4
    return -1j * (peak + 0.4 * (wofz(w - 3) + wofz(w + 3)))


w = qt.Axis.real_frequency("w", bits=42, w_max=64.0)
imaginary = qt.from_function(lambda w: green(w).imag, w, tol=1e-10, pivots=[(w.size // 2,)])
real = qt.physics.kramers_kronig(imaginary, tol=1e-9)
print(f"{w.size:.1e} points, with bonds {imaginary.max_bond()} and {real.max_bond()}")

# %% [markdown]
# `pivots` names the index of ω = 0, so that the sampling cannot miss the peak. For a table of your
# own, such as an NRG spectrum, use `qt.from_samples`. The step must be well below the narrowest
# width, and Im G counts as zero beyond the axis.
#
# We compare on points of the grid that are spread over all twelve decades, on both sides of zero.

# %%
offsets = np.unique(np.geomspace(1, w.size // 8, 400).astype(int))
indices = w.size // 2 + np.concatenate([-offsets[::-1], [0], offsets])
x = w.coordinate(indices)
error = abs(real.at(w=indices) - green(x).real).max()
print(f"largest error of Re G: {error:.1e}")
assert error < 1e-8

# %%
figure, ax = pyplot.subplots(figsize=(5, 3.6), layout="constrained")
ax.fill_between(x, -imaginary.at(w=indices), alpha=0.2)
ax.plot(x, -imaginary.at(w=indices), label="−Im G, given")
ax.plot(x, real.at(w=indices), color="C3", label="Re G, found")
ax.plot(x[::12], green(x[::12]).real, "k.", markersize=3, label="Re G, exact")
ax.set_xscale("symlog", linthresh=width / 10)
ax.set_xticks([-1, -1e-4, -1e-8, 1e-8, 1e-4, 1])
ax.set(xlabel="ω, on a logarithmic scale", ylabel="G(ω)", xlim=(x[0], x[-1]))
ax.set_title("A Kondo peak of width 10⁻⁸")
ax.legend(loc="upper left", fontsize="small")
figure.savefig("kondo.png", dpi=80)
