# %% [markdown]
# # Green's functions in momentum space, with and without patches
# Figures 9 and 10 of Shinaoka et al., at the lowest Matsubara frequency.

# %%
import numpy as np
import study

import qttnet as qt

cutoff = 1e-10

# %% [markdown]
# A band with 34 Fermi points.

# %%
amplitudes = {1: 1.0, 5: 0.5, 20: 1.0}
chain = qt.physics.TightBinding({(s * r,): t for r, t in amplitudes.items() for s in (1, -1)})
k = qt.Axis.momentum("k", study.size(16, 20))
eps = chain(k.coordinate(np.arange(k.size)))

figure, (cut, bonds, patches) = study.panels(1, 3)
for beta in (1000, 10, 100):
    green = 1 / (1j * np.pi / beta - eps)
    whole = qt.from_array(green, k, cutoff=cutoff)
    qt.plot.bonds(whole, ax=bonds, label=f"β = {beta}")
patched = qt.PatchedQTT.from_array(green, k, levels=5, cutoff=cutoff)
print(f"1D, β = 100: bond {whole.max_bond()}, and {patched.max_bond()} in 32 patches")
assert patched.max_bond() < 10 < 40 < whole.max_bond()
qt.plot.cut(whole, ax=cut, part="imag").set_title("Im G at β = 100")
qt.plot.patches(patched, ax=patches)
study.finish(figure, "momentum_1d")

# %% [markdown]
# The square lattice, in β/4 patches per axis. Only those on the Fermi surface have large bonds.

# %%
square, patch_bits = qt.physics.TightBinding.square(), study.size(6, 8)
betas, largest, active = study.size((8, 16, 32), (8, 16, 32, 64, 128)), [], []
for levels, beta in enumerate(betas, 1):
    layout = square.layout(levels + patch_bits)
    kx = layout["kx"].coordinate(np.arange(layout.shape[0]))
    green = 1 / (1j * np.pi / beta + 2 * np.cos(kx)[:, None] + 2 * np.cos(kx))
    patched = qt.PatchedQTT.from_array(green, layout, levels, cutoff=cutoff)
    sizes = np.array([patch.max_bond() for patch in patched.patches])
    largest.append(sizes.max())
    active.append((sizes >= 12).sum())
    whole = qt.from_array(green, layout, cutoff=cutoff)
    print(
        f"2D, β = {beta}: bond {whole.max_bond()} unpatched; {largest[-1]} in {len(sizes)} "
        f"patches, {active[-1]} of them at 12 or more"
    )
assert largest[-1] <= largest[0] and largest[-1] < whole.max_bond()
assert active == [beta // 2 for beta in betas]

figure, (patches, growth, bonds) = study.panels(1, 3)
qt.plot.patches(patched, ax=patches).set_title(f"β = {beta}")
growth.plot(betas, largest, "o-", label="largest bond")
growth.plot(betas, active, "s-", label="patches with bond 12 or more")
growth.set(xlabel="β", ylabel="count")
growth.legend()
qt.plot.bonds(whole, ax=bonds, label="unpatched")
qt.plot.bonds(patched.patches[sizes.argmax()].train, ax=bonds, label="hardest patch")
study.finish(figure, "momentum_2d")
