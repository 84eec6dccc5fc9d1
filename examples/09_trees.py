# %% [markdown]
# # When a tree pays
# Two functions of three variables at 20 bits each, stored to the same error in three networks.

# %%
import numpy as np
import study

import qttnet as qt

axes = [qt.Axis.interval(name, 20) for name in "xyz"]
networks = {
    "comb": qt.TreeLayout.comb(*axes),
    "serial": qt.Layout.serial(*axes),
    "interleaved": qt.Layout.interleaved(*axes),
}


def weakly_coupled(x, y, z):
    """Each variable has fine structure of its own, and they meet only at the coarsest scales."""
    ripples = [1 + np.sin(40 * v * v) / 2 for v in (x, y, z)]
    return np.prod(ripples, axis=0) / (1 + 2 * (x - z) ** 2 + y / 2)


def ridge(x, y, z):
    """The variables are tied to each other at every scale."""
    return 1 / (1 + 40 * (x + y - z) ** 2)


# %%
tol, stored = study.size(1e-4, 1e-5), {}
points = dict(zip("xyz", np.random.default_rng(0).integers(2**20, size=(3, 20_000))))
for function in (weakly_coupled, ridge):
    exact = function(*(axis.coordinate(points[axis.name]) for axis in axes))
    for name, layout in networks.items():
        f = qt.compress(qt.from_function(function, layout, tol=tol / 10, max_bond=800), tol=tol)
        stored[function, name] = round(layout.size / f.compression_rate)
        error = study.largest_error(f.at(**points), exact)
        print(f"{function.__name__}, {name}: {stored[function, name]} numbers, error {error:.1e}")
        assert error < 1.2 * tol

chains = min(stored[weakly_coupled, name] for name in ("serial", "interleaved"))
assert chains > 3 * stored[weakly_coupled, "comb"]
assert stored[ridge, "interleaved"] < stored[ridge, "comb"]
