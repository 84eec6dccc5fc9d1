# %% [markdown]
# # The parquet approximation for an impurity
# A level in a flat band, away from half filling. The second U starts from the first.

# %%
import numpy as np
import study

import qttnet as qt

nu = qt.Axis.matsubara("nu", study.size(3, 10), study.size(1.0, 3.0), "fermion")
green0 = qt.from_function(lambda v: 1 / (1j * v - 0.3 + 0.2j * np.arctan(5 / v)), nu, tol=1e-10)
figure, (sigma, vertex) = study.panels(1, 2)
solution = None
for U in (0.8, 1.0):
    solution = qt.physics.parquet(green0, U, tol=1e-3, guess=solution)
    found = solution.value
    chi = found.susceptibility("magnetic")(w=0.0).real
    print(f"U = {U}: {solution.iterations} iterations, n = {found.density:.4f}, χ_m = {chi:.4f}")
    assert 0.35 < found.density < 0.5
    qt.plot.cut(found.self_energy, ax=sigma, part="imag", label=f"U = {U}").set_ylabel("Im Σ")
qt.plot.image(found.full_vertex("density").slice(w=nu.size // 2), ax=vertex, part="real")
study.finish(figure, "parquet")
