"""Self-consistent dynamics on two times, on one core. Times include the trains of G^R and G^<.

python -m benchmarks.contour [driven | quench | long_quench | energy | lattices | large_lattice]
"""

import numpy as np
from scipy.special import expit, j1
from threadpoolctl import threadpool_limits

import qttnet as qt
from benchmarks.measure import peak_gigabytes, run_named, timed

BETA = 5.0
# G^R and Re G^< of the quench, from NESSi (Schüler et al., Comput. Phys. Commun. 257, 107484).
NESSI = {
    (2, 1): (-0.426355j, -0.248552),
    (8, 5): (0.025301j, -0.029507),
    (16, 15): (-0.426109j, -0.246269),
    (64, 60): (-0.005162j, -0.003874),
}


def hopping(t):
    return 1 + 0.5 * np.sin(t)


def exact(t, tp):
    """G^R and G^<."""
    phase = t - tp + 0.5 * (np.cos(tp) - np.cos(t)) + 1e-300
    angles = np.pi * np.arange(1, 400) / 400
    eps, weights = 2 * np.cos(angles), np.sin(angles) ** 2 / 200
    lesser = 1j * np.exp(-1j * phase[:, None] * eps) @ (weights * expit(-BETA * eps))
    return -1j * (t >= tp) * j1(2 * phase) / phase, lesser


def largest_errors(green, count=4_000):
    """On random points, half of them at all distances from the diagonal and from t′ = 0."""
    rng, t = np.random.default_rng(0), green.retarded.layout["t"]
    i, j = rng.integers(t.size, size=(2, count))
    near = (2 ** rng.uniform(-1, t.bits, count)).astype(int)
    j = np.choose(rng.integers(4, size=count), [j, j, (i - near).clip(0), near])
    expected = exact(t.coordinate(i), t.coordinate(j))
    found = (f.at(t=i, tp=j) for f in (green.retarded, green.lesser))
    return [abs(a - b).max() for a, b in zip(found, expected)]


def _solved(bits, t_max, self_energy, free=None, **options):
    t, tau = qt.Axis.real_time("t", bits, t_max), qt.Axis.imaginary_time("tau", 14, BETA, "fermion")
    start = qt.physics.ContourFunction.free(t, tau, **(free or {}))
    found, solving = timed(lambda: qt.physics.contour_dyson(start, self_energy, **options))
    bonds, making = timed(
        lambda: [f.max_bond() for f in (found.value.retarded, found.value.lesser)]
    )
    print(
        f"to t = {t_max:g}: {solving + making:.2f} s, of which the trains take {making:.2f} s; "
        f"bonds {bonds}, {peak_gigabytes():.2f} GB",
        flush=True,
    )
    return found.value


def _scattering(U, initial=0.0):
    return lambda g: g.second_order_self_energy(U, initial=initial)


def bethe(g):
    return g + _scattering(2.0)(g)


def drive(g):
    return g.weighted(hopping)


def gaps_to_nessi(green):
    return [
        max(abs(green.retarded(t=t, tp=tp) - retarded), abs(green.lesser(t=t, tp=tp).real - lesser))
        for (t, tp), (retarded, lesser) in NESSI.items()
        if t < green.retarded.layout["t"].stop
    ]


def driven():
    """v(t) = 1 + 0.5 sin t up to t = 16, on 2^16 times"""
    green = _solved(16, 16.0, drive)
    print("  largest errors: retarded {:.2g}, lesser {:.2g}".format(*largest_errors(green)))


def quench(ends=(32, 64)):
    """U from 0 to 2 at half filling, on 1024 times per unit, beside NESSi's values"""
    for end in ends:
        gaps = gaps_to_nessi(_solved(9 + end.bit_length(), float(end), bethe))
        print(f"  {len(gaps)} points of NESSi within {max(gaps):.1e}", flush=True)


def long_quench():
    """The same up to t = 1024"""
    quench([1024])


def energy():
    """The total energy after that quench, up to t = 32"""
    for rtol in (1e-5, 1e-6):
        green = _solved(15, 32.0, bethe, rtol=rtol)
        total, seconds = timed(lambda g=green: (g + bethe(g)).convolve(g).density().real)
        print(f"  rtol {rtol:g}: varies by {np.ptp(total.to_array()):.1e}, in {seconds:.2f} s")


def _band(length, dimensions=1, field=lambda t: 0 * t):
    axes = [qt.Axis.momentum(name, size=length) for name in ("kx", "ky")[:dimensions]]
    return {
        "energy": lambda t, *ks: -2 * sum(np.cos(k - field(t)) for k in ks),
        "momenta": qt.Layout.interleaved(*axes),
    }


def _compare(name, values, expected):
    print(f"  {name} within {abs(np.subtract(values, expected)).max():.1e}", flush=True)


def lattices():
    """Momenta and orbitals, beside values at t = 2, 4 and 8 from a separate dense solver"""
    times = np.array([1024, 2048, 4096])
    n = _solved(13, 16.0, _scattering(1.0), _band(16)).density().to_array()[times]
    _compare("the chain's n", n[:, 3], [0.957234, 0.962958, 0.956836])
    kinetic = n @ np.cos(np.pi / 8 * np.arange(16)) / -4
    _compare("its kinetic energy", kinetic, [-1.214433, -1.216528, -1.215394])

    pulse = _band(16, field=lambda t: np.exp(-((t - 3) ** 2)) * np.sin(2 * (t - 3)) / 2)
    n = _solved(13, 16.0, _scattering(1.0, 1.0), pulse).density().to_array()[times]
    expected = [[0.967490, 0.959869, 0.960131], [0.968910, 0.954344, 0.960433]]
    _compare("the driven chain's n", n[:, [3, 13]].T, expected)

    dimer = {"energy": [[1.0, -1], [-1, 0]], "initial": [[0.0, -1], [-1, 0]]}
    hartree = {"mean_field": lambda rho, t: np.diag(rho.diagonal().real - 0.5)}
    n = _solved(13, 16.0, _scattering(1.0, 1.0), dimer, **hartree).density().to_array()[times]
    expected = [0.389796, 0.252446, 0.369482, 0.430241 + 0.161176j]
    _compare("the dimer's density", [*n[:, 0, 0], n[0, 0, 1]], expected)

    n = _solved(13, 16.0, _scattering(2.0), _band(8, 2)).density().at(t=times, kx=2, ky=1)
    _compare("n on 8 × 8", n, [0.946868, 0.940576, 0.934118])


def large_lattice():
    """U from 0 to 2 on 16 × 16 momenta, up to t = 32"""
    _solved(15, 32.0, _scattering(2.0), _band(16, 2))


if __name__ == "__main__":
    with threadpool_limits(1):
        # The first call loads the compiled sweeps.
        _solved(8, 1.0, bethe)
        run_named(driven, quench, long_quench, energy, lattices, large_lattice)
