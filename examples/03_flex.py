# %% [markdown]
# # The half-filled Hubbard model in FLEX
# Figures 11 and 12 of Shinaoka et al. As there, sparse-ir solves the model and we compress the
# result. `qt.physics.flex` must agree with it on the quick grid. On the paper's grid, the sharp
# Fermi surface makes its trains slow: see docs/flex.md.

# %%
import numpy as np
import sparse_flex
import study

import qttnet as qt

bits, temperature, cutoff = study.size(7, 10), study.size(0.1, 0.03), 1e-10
layout = qt.physics.TightBinding.square().layout(bits)
mu, green, chi_spin = sparse_flex.solve(2**bits, 1 / temperature, U=1.1, filling=1.0, tol=1e-6)
assert abs(mu) < 1e-5
if not study.FULL:
    model = qt.physics.TightBinding.square()
    state = qt.physics.flex(model, layout, U=1.1, filling=1.0, beta=1 / temperature).value
    assert abs(state.chi_spin(kx=np.pi, ky=np.pi, w=0.0) / chi_spin.max() - 1) < 1e-3

# %%
patched = qt.PatchedQTT.from_array(green, layout, levels=2, cutoff=cutoff)
rates = [patch.train.compression_rate for patch in patched.patches]
error = np.median(abs(patched.to_array() - green))
print(f"G: bond {patched.max_bond()}, rates {min(rates):.2f} to {max(rates):.2f}")
print(f"G: median error {error:.1e}")

chi = qt.from_array(chi_spin, layout, cutoff=cutoff)
print(f"χ_s: peak {chi_spin.max():.2f}, bond {chi.max_bond()}, rate {chi.compression_rate:.0f}")
for looser in (1e-8, 1e-6):
    coarse = qt.compress(chi, cutoff=looser)
    print(f"χ_s at cutoff {looser}: bond {coarse.max_bond()}, rate {coarse.compression_rate:.0f}")
assert study.meets_cutoff(patched, green, cutoff) and study.meets_cutoff(chi, chi_spin, cutoff)


# %%
def lookup(array):
    return lambda kx, ky: array[layout["kx"].index(kx), layout["ky"].index(ky)]


figure, (top, bottom) = study.panels(2, 3)
qt.plot.image(patched, ax=top[0]).set_title("G(k, iπT)")
qt.plot.image(patched, ax=top[1], reference=lookup(green))
qt.plot.patches(patched, ax=top[2])
qt.plot.image(chi, ax=bottom[0], log=True).set_title("χ_s(q, 0)")
qt.plot.cut(chi.slice(ky=2**bits // 2), ax=bottom[1], label="ky = π")
qt.plot.cut(chi.slice(ky=2**bits // 4), ax=bottom[1], label="ky = π/2").set_yscale("log")
qt.plot.bonds(chi, ax=bottom[2], label="χ_s")
study.finish(figure, "flex")
