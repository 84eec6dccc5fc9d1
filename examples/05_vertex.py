# %% [markdown]
# # The irreducible vertex of the Hubbard atom
# Figures 14 to 16 of Shinaoka et al. The vertex is learned from samples, far more accurately than
# any cutoff below, so the cube of 2^30 numbers is never formed.

# %%
import numpy as np
import study

import qttnet as qt

bits, cutoffs = study.size(5, 10), (1e-6, 1e-8, 1e-10, 1e-12, 1e-14)
centre = 2 ** (bits - 1)
series = {}
for U in (3.0, 3.62):
    atom = qt.physics.HubbardAtom(U, beta=1.0)
    gamma = atom.irreducible_vertex("density", atom.layout(bits), tol=1e-9)
    points = atom.test_points(gamma.layout, 50_000)
    exact = atom.exact_irreducible_vertex("density", *(i - centre for i in points.values()))
    trains = [qt.compress(gamma, cutoff=cutoff) for cutoff in cutoffs]
    errors = [study.largest_error(f.at(**points), exact) for f in trains]
    series[atom] = trains, errors
    for cutoff, f, error in zip(cutoffs, trains, errors):
        print(
            f"U = {U}, cutoff {cutoff:.0e}: bond {f.max_bond()}, rate {f.compression_rate:.0f}, "
            f"sampled error {error:.1e}"
        )
    assert errors[-1] < 1e-4

# %%
figure, (maps, misses, curves) = study.panels(3, 3)
reach = np.pi * (min(2**bits, 64) - 1)
window = {"nu": (-reach, reach), "nup": (-reach, reach)}
ordinary, critical = series
for (atom, m), above, below in zip([(ordinary, 0), (critical, 0), (ordinary, 10)], maps, misses):

    def reference(nu, nup, atom=atom, m=m):
        n, n_prime = (np.rint((x / np.pi - 1) / 2).astype(int) for x in (nu, nup))
        return atom.exact_irreducible_vertex("density", n, n_prime, m)

    plane = series[atom][0][-1].slice(w=centre + m)
    qt.plot.image(plane, ax=above, window=window, log=atom is critical)
    above.set_title(f"Γ_d at U = {atom.U}, m = {m}")
    qt.plot.image(plane, ax=below, window=window, reference=reference)
for atom, (trains, errors) in series.items():
    qt.plot.against_bond(trains, errors, ax=curves[0], label=f"U = {atom.U}")
    qt.plot.against_bond(trains, ax=curves[1], label=f"U = {atom.U}")
    qt.plot.bonds(trains[-1], ax=curves[2], label=f"U = {atom.U}")
study.finish(figure, "vertex")
