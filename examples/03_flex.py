# %% [markdown]
# # The half-filled Hubbard model in FLEX
# Figures 11 and 12 of Shinaoka et al. `qt.physics.flex` solves the model, and we compress
# G(k, iπT) and χ_s(q, 0) as the paper does.

# %%
import numpy as np
import study

import qttnet as qt

bits, temperature, cutoff = study.size(7, 10), study.size(0.1, 0.03), 1e-10
model = qt.physics.TightBinding.square()
layout = model.layout(bits)
state = qt.physics.flex(model, layout, U=1.1, filling=1.0, tol=1e-5, beta=1 / temperature).value
assert abs(state.mu) < 1e-4
lowest = state.green.layout["nu"].index(np.pi * temperature)
green = state.green.slice(nu=lowest).to_array()
chi_spin = state.chi_spin.slice(w=state.chi_spin.layout["w"].index(0.0)).to_array().real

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
