"""−∇²u = 1 with u = 0 on the walls: the value at the centre, and the time against the bits.

python -m benchmarks.poisson
"""

import math

from threadpoolctl import threadpool_limits

import qttnet as qt
from benchmarks.measure import timed

# From the Fourier series, on the unit line, square and cube.
CENTRE = {1: 1 / 8, 2: 0.0736713533, 3: 0.0562128}


def centre(dimensions, bits):
    layout = qt.Layout.serial(*(qt.Axis.interval(name, bits) for name in "xyz"[:dimensions]))
    u = qt.solve(-qt.operators.laplacian(layout), qt.constant(1.0, layout), rtol=1e-7).value
    return u(**dict.fromkeys(layout.names, 0.5)), u.max_bond()


def main():
    centre(2, 6)  # Loads the compiled sweeps.
    for dimensions, exact in CENTRE.items():
        times = []
        for bits in (15, 30):
            (value, bond), seconds = timed(lambda d=dimensions, b=bits: centre(d, b))
            times.append(seconds)
            print(
                f"{dimensions}D, {bits} bits: {value:.10f}, off by {abs(value - exact):.1e}, "
                f"bond {bond}, {seconds:.2f} s",
                flush=True,
            )
        print(f"    time grows as bits^{math.log2(times[1] / times[0]):.1f}")


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
