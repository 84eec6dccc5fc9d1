# %% [markdown]
# # From a Wannier90 model to the spin susceptibility
# `--file seedname_hr.dat` names the model. Without it, three t2g bands like those of SrVO₃ serve.
# The cell holds one electron, and the interaction is Kanamori's.

# %%
import numpy as np
import study

import qttnet as qt

beta, filling, U, J = study.size(4.0, 10.0), 1.0, study.size(1.0, 1.5), 0.2
hoppings = {
    tuple(sign * step): -0.28 * np.eye(3) + 0.25 * np.diag(step)
    for step in np.eye(3, dtype=int)
    for sign in (1, -1)
}
model = (
    qt.physics.TightBinding.from_wannier90(study.FILE)
    if study.FILE
    else qt.physics.TightBinding(hoppings)
)
eps = model.dispersion(model.layout(bits=study.size(2, 3)))
nu = qt.Axis.matsubara("nu", study.size(9, 14), beta, "fermion")

mu = qt.physics.chemical_potential(eps, nu, filling, tol=1e-5)
green = qt.physics.dyson(eps, nu, mu=mu, rtol=1e-6).value
static = qt.physics.bubble(green, tol=1e-6).slice(w=nu.size // 2)
spin = qt.physics.rpa(
    static, qt.physics.kanamori(model.orbitals, U, J) if model.orbitals > 1 else U
)
print(f"μ = {mu:.5f}")

# %% [markdown]
# The susceptibility that neutrons see is Σ χ_aabb, here along Γ, X, M, Γ and R.

# %%
corners = {"Γ": (0, 0, 0), "X": (1, 0, 0), "M": (1, 1, 0), "Γ ": (0, 0, 0), "R": (1, 1, 1)}
half, ends = eps.layout.shape[-1] // 2, np.array(list(corners.values()))
path = np.vstack(
    [*(a * half + np.outer(range(half), b - a) for a, b in zip(ends, ends[1:])), ends[-1] * half]
)
momenta = eps.layout.names[-model.dimension :]
figure, ax = study.panels(1, 1)
curves = []
for name, chi in {"bubble": static, "RPA": spin}.items():
    if model.orbitals > 1:
        chi = qt.einsum(f"a a b b {' '.join(momenta)} -> {' '.join(momenta)}", chi)
    curves.append(chi.at(**dict(zip(momenta, path.T))).real)
    ax.plot(curves[-1], "o-", label=name)
assert (curves[1] > curves[0]).all()
ax.set_xticks(half * np.arange(len(corners)), corners)
ax.set(ylabel="χ(q, 0) per spin", ylim=0)
ax.legend()
study.finish(figure, "materials")
