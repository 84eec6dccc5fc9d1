"""The Bethe lattice out of equilibrium, solved self-consistently."""

import numpy as np
from scipy.special import expit, j1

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


def largest_errors(green, count=40_000):
    """On random points, half of them at all distances from the diagonal and from t′ = 0."""
    rng, t = np.random.default_rng(0), green.retarded.layout["t"]
    i, j = rng.integers(t.size, size=(2, count))
    near = (2 ** rng.uniform(-1, t.bits, count)).astype(int)
    j = np.choose(rng.integers(4, size=count), [j, j, (i - near).clip(0), near])
    expected = exact(t.coordinate(i), t.coordinate(j))
    found = (f.at(t=i, tp=j) for f in (green.retarded, green.lesser))
    return [abs(a - b).max() for a, b in zip(found, expected)]


def driven(bits=16, t_max=16.0):
    """v(t) = 1 + 0.5 sin t up to t = 16, on 2^16 times, at β = 5"""
    t = qt.Axis.real_time("t", bits, t_max)
    tau = qt.Axis.imaginary_time("tau", 14, BETA, "fermion")
    free = qt.physics.ContourFunction.free(t, tau)
    found, seconds = timed(lambda: qt.physics.contour_dyson(free, lambda g: g.weighted(hopping)))
    green = found.value
    parts = green.retarded, green.lesser, green.left_mixing
    stored = sum(16 * f.layout.size / f.compression_rate for f in parts)
    print(f"{seconds:.0f} s, {found.iterations} iterations, {green}")
    print("largest errors: retarded {:.2g}, lesser {:.2g}".format(*largest_errors(green)))
    print(f"{stored / 1e6:.1f} MB")


def _quench(U, bits, t_max):
    t, tau = qt.Axis.real_time("t", bits, t_max), qt.Axis.imaginary_time("tau", 14, BETA, "fermion")
    free = qt.physics.ContourFunction.free(t, tau)
    found, seconds = timed(
        lambda: qt.physics.contour_dyson(
            free, lambda g: g + g.second_order_self_energy(U, initial=0.0)
        )
    )
    print(
        f"to t = {t_max:g}: {seconds:.0f} s, {found.iterations} iterations, "
        f"{peak_gigabytes():.2f} GB",
        flush=True,
    )
    return found.value


def quench(ends=(16, 32, 64, 128)):
    """U from 0 to 2 at half filling and β = 5, in steps of 1/1024, beside NESSi's values"""
    for end in ends:
        green = _quench(2.0, 9 + end.bit_length(), float(end))
        gaps = [
            max(
                abs(green.retarded(t=t, tp=tp) - retarded),
                abs(green.lesser(t=t, tp=tp).real - lesser),
            )
            for (t, tp), (retarded, lesser) in NESSI.items()
            if t < end
        ]
        print(f"  {len(gaps)} points of NESSi within {max(gaps):.1e}", flush=True)


def strong_quench():
    """U from 0 to 3, up to t = 32"""
    green = _quench(3.0, 15, 32.0)
    correlation = green.second_order_self_energy(3.0, initial=0.0).convolve(green).density().real
    energy = 2 * green.convolve(green).density().real + correlation
    print(f"the energy varies by {np.ptp(energy.to_array()):.1e}")


if __name__ == "__main__":
    run_named(driven, quench, strong_quench)
