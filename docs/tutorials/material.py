# %% [markdown]
# # A material from a Wannier90 model
# In a cubic perovskite such as SrVO₃, one electron shares three t2g orbitals. Each hops well within
# its own plane and hardly out of it, so the Fermi surface is three crossed cylinders. We ask for
# the chemical potential, and for the static susceptibility of one spin,
#
#     χ₀(q) = −(T/N) Σ_k,ν Tr G(k, iν) G(k + q, iν)
#
# First we write a small model in eV, in the format of Wannier90's `seedname_hr.dat`. For your own
# material, drop this cell and give `from_wannier90` your file.

# %%
from itertools import product
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from matplotlib import pyplot

import qttnet as qt

steps = np.array(list(product((-1, 0, 1), repeat=3)))
edges, faces = ([r for r in steps if r @ r == length] for length in (1, 2))
# The orbitals are yz, zx and xy. A hop goes along an edge of the cube, or across a face.
hoppings = [np.diag(0.23 * r**2 - 0.26) for r in edges]
hoppings += [np.diag(0.095 * r**2 - 0.085) - 0.01 * np.outer(r, r) for r in faces]
cells = np.array(edges + faces)
lines = ["t2g model", "3", "18", "1 " * 15, "1 " * 3]
for (r, t), b, a in product(zip(cells, hoppings), range(3), range(3)):
    lines.append(f"{r[0]} {r[1]} {r[2]} {a + 1} {b + 1} {t[a, b]:.6f} 0.0")
with TemporaryDirectory() as folder:
    (path := Path(folder, "t2g_hr.dat")).write_text("\n".join(lines))
    model = qt.physics.TightBinding.from_wannier90(path)

# %% [markdown]
# G has two orbital axes, and χ₀ has four. `qt.physics.rpa` with `kanamori` would add interactions.

# %%
beta, nu = 10.0, qt.Axis.dlr("nu", beta=10.0, w_max=4.0, statistics="fermion", tol=1e-7)
eps = model.dispersion(model.layout(bits=3))
mu = qt.physics.chemical_potential(eps, nu, filling=1.0)
bubble = qt.physics.bubble(qt.physics.dyson(eps, nu, mu=mu).value, tol=1e-7)
chi = qt.einsum("a a c c x y z w -> x y z w", bubble)(x=np.pi, y=np.pi, z=np.pi, w=0.0).real

# %% [markdown]
# The check is Lindhard's sum in plain NumPy, on the same 8³ momenta, at q = (π, π, π).

# %%
k = np.array(list(product(np.arange(8) * np.pi / 4, repeat=3)))
e, u = np.linalg.eigh(np.tensordot(np.cos(k @ cells.T), hoppings, 1))
e2, u2 = np.linalg.eigh(np.tensordot(np.cos((k + np.pi) @ cells.T), hoppings, 1))
x, y = beta * (e[:, :, None] - mu) / 2, beta * (e2[:, None] - mu) / 2
slope = beta / 4 * np.sinc(1j * (x - y) / np.pi).real / (np.cosh(x) * np.cosh(y))  # −Δf/Δε
lindhard = np.sum((u.swapaxes(1, 2) @ u2) ** 2 * slope) / len(k)
print(f"μ = {mu:.5f} eV, χ₀ = {chi:.6f} / eV, and by Lindhard's sum {lindhard:.6f}")
assert abs(np.sum(1 - np.tanh(x)) / len(k) - 1) < 1e-5 and abs(chi - lindhard) < 1e-5

# %% [markdown]
# For the picture we put the same model on 2^30 momenta, and read a path and a plane.

# %%
fine, (a, b) = model.dispersion(model.layout(bits=10)), np.indices((3, 3))[..., None]
s, i = np.linspace(0, 4, 257), np.arange(-512, 513, 8)
line = [np.interp(s, range(5), c) for c in ([0, 1, 1, 0, 1], [0, 0, 1, 0, 1], [0, 0, 0, 0, 1])]
kx, ky, kz = np.int_(512 * np.array(line))
figure, (left, right) = pyplot.subplots(1, 2, figsize=(8, 3.4), layout="constrained")
left.plot(s, np.linalg.eigvalsh(fine.at(a=a, b=b, kx=kx, ky=ky, kz=kz).T) - mu)
left.axhline(0, color="grey", linewidth=0.8)
left.set(xticks=range(5), xticklabels=[*"ΓXMΓR"], xlabel="k", ylabel="ε − μ (eV)", title="Bands")
kx, ky = np.reshape(np.meshgrid(i, i), (2, -1)) % 1024
for n, band in enumerate(np.linalg.eigvalsh(fine.at(a=a, b=b, kx=kx, ky=ky, kz=0).T).T):
    right.contour(i / 512, i / 512, band.reshape(len(i), -1) - mu, levels=[0], colors=f"C{n}")
right.set(xlabel="kx / π", ylabel="ky / π", aspect=1, title="Fermi surface at kz = 0")
figure.savefig("material.png", dpi=80)
