"""How time and memory grow with the bits and with the bond, and how long starting takes."""

import statistics
import subprocess
import sys
import tracemalloc
from functools import partial
from pathlib import Path

import numpy as np

import qttnet as qt
from benchmarks.measure import run_named, timed
from benchmarks.workloads import operations


def median_seconds(call, budget=0.3):
    repeats = max(3, int(budget / timed(call)[1]))
    return statistics.median(timed(call)[1] for _ in range(repeats))


def medians_in_turn(*calls, budget=1.0):
    """Alternates between the calls, so that a busy moment of the machine slows them all."""
    repeats = max(3, int(budget / sum(timed(call)[1] for call in calls) / 3))
    rounds = [[min(timed(call)[1] for _ in range(3)) for call in calls] for _ in range(repeats)]
    return np.median(rounds, axis=0)


def peak_bytes(call):
    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def with_bits():
    """R = 6 to 60 at bond 8"""
    short, long = operations(6, 8), operations(60, 8)
    for name in short:
        times = medians_in_turn(short[name], long[name])
        memory = peak_bytes(long[name]) / peak_bytes(short[name])
        print(
            f"{name:9} {1e3 * times[0]:6.2f} to {1e3 * times[1]:6.2f} ms: "
            f"{times[1] / times[0]:4.1f} times the time, {memory:4.1f} times the memory"
        )


def with_bond():
    """bond 32 to 64 at R = 30, as the power of the bond that time grows with"""
    small, large = operations(30, 32), operations(30, 64)
    for name in small:
        times = medians_in_turn(small[name], large[name])
        power = np.log2(times[1] / times[0])
        print(f"{name:9} {1e3 * times[0]:7.1f} to {1e3 * times[1]:7.1f} ms: power {power:.1f}")


def fourier_with_bits():
    """the transform of an exponential, and the bond of the operator at cutoff 1e-25"""
    for bits in (10, 20, 30, 40, 50):
        x = qt.Axis.interval("x", bits)
        seconds = median_seconds(partial(qt.fourier, qt.exponential(-5.0, x), {"x": "k"}))
        print(f"R = {bits}: {1e3 * seconds:.1f} ms, bond {qt.operators.fourier(x).max_bond()}")


def start():
    """what a new process takes"""
    clock = "import time, quimb.tensor; t = time.perf_counter(); {}; print(time.perf_counter() - t)"
    for code in ("import qttnet", "import qttnet; qttnet.from_function, qttnet.fourier"):
        command = [sys.executable, "-c", clock.format(code)]
        seconds = statistics.median(float(subprocess.check_output(command)) for _ in range(3))
        print(f"{code}: {seconds:.3f} s after quimb's import")
    command = [Path(sys.executable).with_name("qttnet"), "--help"]
    print(f"qttnet --help: {median_seconds(partial(subprocess.check_output, command)):.3f} s")


if __name__ == "__main__":
    run_named(with_bits, with_bond, fourier_with_bits, start)
