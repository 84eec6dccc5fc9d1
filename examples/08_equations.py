# %% [markdown]
# # Transforms and equations in compressed form
# Figures 4 and 22 to 25 of Shinaoka et al.

# %%
import time
import warnings

import numpy as np
import study

import qttnet as qt

beta = 100.0
figure, (top, bottom) = study.panels(2, 3)

# %% [markdown]
# The bonds of the Fourier operator do not grow with the number of bits.

# %%
for bits in (10, 20, 30):
    op = qt.operators.fourier(qt.Axis.lattice("r", bits), cutoff=1e-25)
    print(f"Fourier operator, R = {bits}: bond {op.max_bond()}")
    assert op.max_bond() <= 14
    qt.plot.bonds(op, ax=top[0], label=f"R = {bits}").set_title("Fourier operator")


# %% [markdown]
# One pole, there and back. `rule="linear"` and `tail=1` remove the errors of the plain sums.


# %%
def pole(nu):
    return 1 / (1j * nu - 1)


tau = qt.Axis.imaginary_time("tau", 24, beta, "fermion")
for rule, allowed in (("sum", 4e-6), ("linear", 1e-9)):
    g = qt.to_matsubara(qt.physics.poles(tau, 1.0), {"tau": "nu"}, rule)
    nu = g.layout["nu"].coordinate(
        np.r_[: tau.size : 1001, tau.size // 2 - 99 : tau.size // 2 + 99]
    )
    error = abs(g(nu=nu) - pole(nu)).max()
    print(f"to_matsubara, rule={rule}: error {error:.1e}")
    assert error < allowed
    qt.plot.cut(g, ax=top[1], reference=pole, label=rule).set_title("G(iν) from G(τ), R = 24")

for bits, tail in ((8, 0), (12, 0), (16, 0), (24, 0), (24, 1)):
    g = qt.physics.poles(qt.Axis.matsubara("nu", bits, beta, "fermion"), 1.0)
    # The smallest boxes are too short on purpose, and the warning says by how much.
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", qt.AccuracyWarning)
        back = qt.to_imaginary_time(g, {"nu": "tau"}, tail)
    for warning in caught:
        print(warning.message)
    print(f"to_imaginary_time, R = {bits}, tail={tail}: error {abs(back.at(tau=0) + 1):.1e} at 0")
    label = f"R = {bits}" + ", tail=1" * tail
    qt.plot.cut(
        back, ax=top[2], reference=lambda x: -np.exp(-x), window={"tau": (0, 10)}, label=label
    )
top[2].set_title("G(τ) from G(iν)")
assert abs(back.at(tau=0) + 1) < 1e-5

# %% [markdown]
# The Dyson equation for ε = 2 cos k, on 2^20 points.

# %%
k = qt.Axis.momentum("k", 20)
eps = qt.physics.TightBinding({(1,): 1.0, (-1,): 1.0}).dispersion(k, method="fourier")
for n in study.size((11,), (1, 11)):

    def exact(k, z=1j * n * np.pi / beta):
        return 1 / (z - 2 * np.cos(k))

    for method, allowed in (("auto", 1e-7), ("gmres", 1e-5)):
        g = qt.physics.dyson(eps, 1j * n * np.pi / beta, method=method).value
        error = study.largest_error(g.to_array(), exact(k.coordinate(np.arange(k.size))))
        print(f"Dyson at ν = {n}π/β, {method}: bond {g.max_bond()}, error {error:.1e}")
        assert error < allowed
        qt.plot.cut(g, ax=bottom[0], reference=exact, label=f"{n}π/β, {method}")
bottom[0].set_title("Dyson equation")

# %% [markdown]
# The right-hand side of the atom's Bethe-Salpeter equation. Its error falls with the bond until
# it meets that of the finite box.

# %%
atom = qt.physics.HubbardAtom(U=3.0, beta=1.0)
for bits in study.size((5,), (7, 8, 9)):
    layout, results, errors, seconds = atom.layout(bits), [], [], []
    points, bubble = atom.test_points(layout, 50_000), atom.bubble(layout, tol=1e-9)
    exact_full = atom.exact_full_vertex("density", *(i - 2 ** (bits - 1) for i in points.values()))
    for bond in study.size((10, 40), (25, 50, 75, 100, 140)):
        gamma = atom.irreducible_vertex("density", layout, max_bond=bond)
        full = atom.full_vertex("density", layout, max_bond=bond)
        start = time.perf_counter()
        results.append(qt.physics.bse_rhs(gamma, bubble, full, max_bond=bond))
        seconds.append(time.perf_counter() - start)
        errors.append(study.largest_error(results[-1].at(**points), exact_full))
        print(f"BSE, R = {bits}, bond {bond}: sampled error {errors[-1]:.1e}, {seconds[-1]:.1f} s")
    assert errors[-1] < errors[0] / 3
    qt.plot.against_bond(results, errors, ax=bottom[1], label=f"R = {bits}").set_title("BSE")
    qt.plot.against_bond(results, seconds, ax=bottom[2], label=f"R = {bits}").set_ylabel("seconds")
study.finish(figure, "equations")
