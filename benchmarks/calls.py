"""How many points `from_function` asks for, on the three crosses that QuanticsTCI was run on.

python -m benchmarks.calls
"""

from functools import partial

import numpy as np

import qttnet as qt
from benchmarks.measure import largest_error, timed


def oscillating(x):
    return np.cos(2**24 * x) * np.cos(2**24 * x / (4 * 5**0.5)) * np.exp(-x * x) + 2 * np.exp(-x)


def green(kx, ky):
    return 1 / (1j * np.pi / 10 + 2 * np.cos(kx) + 2 * np.cos(ky) + 0.3)


def orbital(x, y, z):
    return np.exp(-np.sqrt(x * x + y * y + z * z))


CUBE = qt.Layout.interleaved(*(qt.Axis.interval(name, 12, -8.0, 8.0) for name in "xyz"))
CASES = [
    (oscillating, qt.Layout.serial(qt.Axis.interval("x", 40)), 2e-9),
    (green, qt.physics.TightBinding.square().layout(10), 1.5e-6),
    (orbital, CUBE, 1e-5),
]

if __name__ == "__main__":
    rng = np.random.default_rng(1)
    for fn, layout, tol in CASES:
        points = {a.name: rng.integers(a.size, size=100_000) for a in layout.axes}
        exact = fn(*(a.coordinate(points[a.name]) for a in layout.axes))
        for options in ({}, {"cache": False}, {"thorough": False}):
            runs = [
                timed(partial(qt.from_function, fn, layout, tol=tol, **options)) for _ in range(3)
            ]
            f, seconds = runs[0][0], min(run[1] for run in runs)
            error = largest_error(f.at(**points), exact)
            print(
                f"{fn.__name__} {options}: {f.evaluations} calls, {seconds:.3f} s, error "
                f"{error:.1e}, bond {f.max_bond()}"
            )
