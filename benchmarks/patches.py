"""Patching the square lattice's Green's function at the lowest Matsubara frequency."""

import multiprocessing
import os
import threading
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np

import qttnet as qt
from benchmarks.measure import run_named, timed

COLD = 1000.0
zone = qt.physics.TightBinding.square().layout


def green(beta, kx, ky):
    return 1 / (1j * np.pi / beta + 2 * np.cos(kx) + 2 * np.cos(ky))


def error_near_the_fermi_surface(f, count=100_000):
    rng, k = np.random.default_rng(5), f.layout["kx"]
    i = rng.integers(k.size, size=count)
    beside = (rng.choice([-1, 1], count) * 2 ** rng.uniform(0, 13, count)).astype(int)
    j = (k.size // 2 + rng.choice([-1, 1], count) * i + beside) % k.size
    return (
        abs(f.at(kx=i, ky=j) - green(COLD, k.coordinate(i), k.coordinate(j))).max() * np.pi / COLD
    )


def describe(f, seconds):
    stored = 16 * f.layout.size / f.compression_rate / 1e6
    print(
        f"{seconds:.1f} s, {f}, {stored:.1f} MB stored, "
        f"error {error_near_the_fermi_surface(f):.2g}",
        flush=True,
    )


def cold(executor=None):
    return qt.PatchedQTT.from_function(
        partial(green, COLD), zone(20), tol=1e-5, max_bond=40, executor=executor
    )


def same(p, q):
    pairs = zip(p.patches, q.patches, strict=True)
    return all(
        np.array_equal(a, b) for x, y in pairs for a, b in zip(x.train.arrays, y.train.arrays)
    )


def patched():
    """β = 1000 on 2^20 x 2^20 points, tol 1e-5, max_bond 40"""
    describe(*timed(cold))


def unpatched():
    """the same as one train"""
    describe(
        *timed(lambda: qt.from_function(partial(green, COLD), zone(20), tol=1e-5, max_bond=2000))
    )


def warm_up(_):
    qt.from_function(partial(green, 30.0), zone(12), tol=1e-4)


def workers():
    """the patched case on one and on two processes"""
    runs = []
    for count in (1, 2):
        with ProcessPoolExecutor(count, multiprocessing.get_context("spawn")) as pool:
            list(pool.map(warm_up, range(2 * count)))
            runs.append(timed(partial(cold, pool)))
    (one, slow), (two, fast) = runs
    print(f"{slow:.1f} s and {fast:.1f} s, ratio {slow / fast:.2f}, identical: {same(one, two)}")


def lost_worker():
    """the patched case on Dask, with one of two workers ending abruptly half way"""
    from distributed import Client, LocalCluster

    expected, seconds = timed(cold)
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster,
        Client(cluster) as client,
    ):
        client.gather(client.map(warm_up, range(4)))
        victim, pid = min(client.run(os.getpid).items())
        client.run(exit_after, seconds / 4, workers=[victim])
        survivor, seconds = timed(partial(cold, client))
        lost = pid not in client.run(os.getpid).values()
    print(f"{seconds:.1f} s, worker lost: {lost}, identical: {same(expected, survivor)}")


def exit_after(seconds):
    threading.Timer(seconds, os._exit, [1]).start()


if __name__ == "__main__":
    run_named(patched, unpatched, workers, lost_worker)
