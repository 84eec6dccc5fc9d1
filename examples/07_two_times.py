# %% [markdown]
# # Green's functions of two times
# Figures 19 to 21 of Shinaoka et al.: the Hubbard model at U = 6 by DMFT with the non-crossing
# approximation, as a paramagnet at rest and as an antiferromagnet under a pulse. `nca.py` makes
# the data. Two runs are extrapolated in the steps, and splines bring them to the paper's grid.

# %%
import nca
import numpy as np
import study
from scipy.interpolate import make_interp_spline

import qttnet as qt

t = qt.Axis.real_time("t", study.size(8, 12), study.size(4.0, 30.0))
steps, points = study.size(32, 512), study.size(128, 256)
cases = {"at rest": (0.2, False, np.zeros_like), "pulse": (0.05, True, nca.pulse)}


def on_grid(array, *axes):
    for n, axis in enumerate(axes):
        spline = make_interp_spline(np.linspace(0, 1, array.shape[n]), array, k=5, axis=n)
        array = spline(np.arange(axis.size) / axis.size)
    return array


def solved(temperature, ordered, potential):
    states = [nca.equilibrium(6.0, temperature, n * points, ordered) for n in (1, 2)]
    coarse, fine = (nca.evolve(x, t.stop, n * steps, potential) for n, x in enumerate(states, 1))
    every_other = (x[(slice(None, None, 2),) * x.ndim] for x in fine)
    double = nca.extrapolated(*(x.probabilities[3] for x in states))
    return double, *map(nca.extrapolated, coarse, every_other)


# %%
square = qt.Layout.interleaved(t, t.renamed("tp"))
figure, rows = study.panels(2, 5)
for (state, case), row in zip(cases.items(), rows):
    double, order, lesser, greater, mixing = solved(*case)
    print(f"{state}: double occupancy {double:.6f}, magnetization {order[:: steps // 2].round(5)}")
    assert abs(order[0] - 0.94507 if case[1] else double - 0.013980) < study.size(1e-2, 1e-3)
    tau = qt.Axis.imaginary_time("tau", study.size(6, 10), 1 / case[0], "fermion")
    components = {
        "lesser": (on_grid(lesser, t, t), square),
        "retarded": (np.tril(on_grid(greater - lesser, t, t)), square),
        "left-mixing": (on_grid(mixing, t, tau), qt.Layout.interleaved(t, tau)),
    }
    for (name, (array, layout)), ax in zip(components.items(), row):
        fine = qt.from_array(array, layout, cutoff=1e-12)
        trains = [qt.compress(fine, cutoff=cutoff) for cutoff in (1e-4, 1e-6, 1e-8, 1e-10)]
        errors = [study.largest_error(f.to_array(), array) for f in trains]
        g = trains[-1]
        print(
            f"{state}, {name}: bond {g.max_bond()}, rate {g.compression_rate:.0f}, error "
            f"{errors[-1]:.1e}"
        )
        if name == "lesser":
            relative = qt.physics.to_relative_time(fine, cutoff=1e-10)
            print(f"  bond {relative.max_bond()} in relative and average times")
        assert errors[-1] < 1e-2
        qt.plot.image(g, ax=ax, part="imag").set_title(f"{name}, {state}")
        qt.plot.against_bond(trains, errors, ax=row[3], label=name)
        qt.plot.against_bond(trains, ax=row[4], label=name)
study.finish(figure, "two_times")
