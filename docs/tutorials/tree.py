# %% [markdown]
# # A tree beside a chain
#
# We store f = s(x) s(y) s(z) / (1 + 2 (x − z)² + y/2), with s(v) = 1 + sin(40 v²)/2, on 2^60 points
# of the unit cube. Each variable has ripples of its own, and they meet only at coarse scales.
#
# A chain must carry what x has to tell z through all the bits of y. A comb is a tree that gives
# each variable a branch, and joins the branches at their coarsest bits.

# %%
import numpy as np
from matplotlib import pyplot

import qttnet as qt


def function(x, y, z):
    ripples = [1 + np.sin(40 * v * v) / 2 for v in (x, y, z)]
    return np.prod(ripples, axis=0) / (1 + 2 * (x - z) ** 2 + y / 2)


axes = [qt.Axis.interval(name, 20) for name in "xyz"]
layouts = {"chain": qt.Layout.serial(*axes), "comb": qt.TreeLayout.comb(*axes)}
learned = {name: qt.from_function(function, x, tol=1e-8) for name, x in layouts.items()}

# %% [markdown]
# Only the layout differs: the same calls serve trees and chains. We compress each to several
# tolerances, count the numbers that it stores, and measure its error at random points.
#
# Put your own `function` here. If its variables are tied at every scale, as along a diagonal ridge,
# `qt.Layout.interleaved` does better than either. `qt.best_layout` tries them for you.

# %%
indices = np.random.default_rng(0).integers(2**20, size=(3, 5000))
exact = function(*(indices / 2**20))
sizes, errors = {name: [] for name in layouts}, {name: [] for name in layouts}
for name, f in learned.items():
    for tol in (1e-2, 1e-3, 1e-4, 1e-5, 1e-6):
        small = qt.compress(f, tol=tol)
        sizes[name].append(round(small.layout.size / small.compression_rate))
        errors[name].append(abs(small.at(**dict(zip("xyz", indices))) - exact).max() / exact.max())
    print(f"{name}: {sizes[name][-1]} numbers at an error of {errors[name][-1]:.1e}")

# %%
figure, ax = pyplot.subplots(figsize=(5, 3.6), layout="constrained")
for name in layouts:
    ax.loglog(errors[name], sizes[name], "o-", label=name)
ax.set(xlabel="largest relative error", ylabel="stored numbers", title="2⁶⁰ values in two networks")
ax.set(xlim=(1e-2, 1e-7), ylim=(1e3, 1e5))
ax.legend(frameon=False, loc="upper left")
figure.savefig("tree.png", dpi=80)

# %% [markdown]
# Both match the formula to the last tolerance, and the comb needs less than a fifth of the numbers.

# %%
assert max(errors["chain"][-1], errors["comb"][-1]) < 1e-6
assert sizes["comb"][-1] < sizes["chain"][-1] / 5
