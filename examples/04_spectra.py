# %% [markdown]
# # Spectra on the real axis
# Figure 13 of Shinaoka et al. The two lattice spectra at U = 8 come from DMFT with the non-crossing
# approximation, as in the paper. For its impurity a model stands in: two Hubbard bands and a Frota
# peak. `--file` adds your own table of ω and A(ω).

# %%
import nca
import numpy as np
import study

import qttnet as qt

bits, cutoff, width = 18, 1e-8, 2e-3


def kondo(w):
    bands = sum(2 / ((w - centre) ** 2 + 4) for centre in (-8, 8)) / 2
    return (np.sqrt(1j * width / (w + 1j * width)).real * np.exp(-(w**2) / 4) + bands) / np.pi


axis = qt.Axis.real_frequency("w", bits, 20.0)
spectra = {
    "Kondo model": qt.from_array(kondo(axis.coordinate(np.arange(axis.size))), axis, cutoff=cutoff)
}
assert abs(spectra["Kondo model"](w=0.0) / kondo(0.0) - 1) < 5e-3

t_max, steps, points = study.size((10.0, 100, 128), (120.0, 2400, 512))
lattices = {"antiferromagnet": (1 / 13, True, 0.0), "doped": (1 / 30, False, 2.7)}
for name, (temperature, ordered, doping) in lattices.items():
    states = [nca.equilibrium(8.0, temperature, n * points, ordered, doping) for n in (1, 2)]
    empty, up, down, double = nca.extrapolated(*(x.probabilities for x in states))
    print(f"{name}: magnetization {up - down:.5f}, filling {1 + double - empty:.5f}")
    retarded = nca.retarded_at_rest(states[0], t_max, steps).mean(0)
    # A window that falls to zero keeps the end of the run from ringing.
    retarded *= np.cos(np.linspace(0, np.pi / 2, steps + 1)) ** 2 * t_max / steps
    retarded[0] /= 2

    def spectrum(w, terms=retarded):
        return -np.polynomial.polynomial.polyval(np.exp(1j * w * t_max / steps), terms).imag / np.pi

    spectra[name] = qt.from_function(spectrum, axis, cutoff=cutoff)

if study.FILE:
    w, values = qt.read_table(study.FILE).values[:, :2].T
    own = qt.Axis.interval("w", bits, w[0], w[-1])
    spectra["your file"] = qt.from_samples(w, values, own, cutoff=cutoff)

# %%
figure, (whole, zoom, bonds) = study.panels(1, 3)
for name, f in spectra.items():
    print(
        f"{name}: bond {f.max_bond()}, rate {f.compression_rate:.0f}, "
        f"integral {f.integrate():.4f}, peak {qt.max_abs(f):.4f}"
    )
    qt.plot.cut(f, ax=whole, label=name, samples=20_001)
    if f.layout["w"].start < -0.02 and f.layout["w"].stop > 0.02:
        qt.plot.cut(f, ax=zoom, window={"w": (-0.02, 0.02)})
    qt.plot.bonds(f, ax=bonds, label=name)
whole.set_ylabel("A(ω)")
study.finish(figure, "spectra")
