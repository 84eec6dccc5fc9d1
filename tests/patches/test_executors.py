import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from references import error, points

import qttnet as qt

AXIS = qt.Axis.interval("x", 16)


def patched(before=lambda x: None, rate=2000, **options):
    def chirp(x):
        before(x)
        return np.sin(rate * x**2)

    return qt.PatchedQTT.from_function(chirp, AXIS, tol=1e-6, max_bond=8, **options)


def same(p, q):
    return [x.ranges for x in p.patches] == [x.ranges for x in q.patches] and np.array_equal(
        p.to_array(), q.to_array()
    )


def fail_late(x):
    if x.min() >= 0.75:
        raise ZeroDivisionError("my own fault")


@pytest.mark.parametrize("kind", ["threads", "processes"])
def test_pools(kind):
    eps = qt.physics.TightBinding.square(dimension=1).dispersion(k := qt.Axis.momentum("k", 8))
    with (
        ThreadPoolExecutor(3)
        if kind == "threads"
        else ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool
    ):
        assert same(patched(executor=pool), patched())
        greens = qt.physics.dyson(eps, [1j, 3j], [0.5, eps], executor=pool).value
        with pytest.raises(ZeroDivisionError, match=r"in the patch x=49152:65536"):
            patched(lambda x: 1 / int(x.min() < 0.75), executor=pool)
    band = -2 * np.cos(points(k))
    assert (
        error(greens[0], 1 / (1j - 0.5 - band)) < 1e-7
        and error(greens[1], 1 / (3j - 2 * band)) < 1e-7
    )


def test_dask_with_a_worker_that_dies(tmp_path):
    distributed, marker = pytest.importorskip("distributed"), str(tmp_path / "died")

    def die_once(x):
        if x.min() >= 0.75 and not Path(marker).exists():
            Path(marker).touch()
            os._exit(1)

    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with (
        distributed.LocalCluster(
            **options, scheduler_kwargs={"dashboard_address": "127.0.0.1:0"}
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        assert same(patched(die_once, executor=client), patched()) and Path(marker).exists()


def test_resuming(tmp_path):
    fresh, resumed = [], []
    with pytest.raises(ZeroDivisionError):
        patched(lambda x: fail_late(x) if np.ptp(x) < 1 / 16 else None, checkpoint=tmp_path / "run")
    assert same(patched(resumed.append, checkpoint=tmp_path / "run"), patched(fresh.append))
    assert len(resumed) < 0.9 * len(fresh)
    for options in ({"rate": 2001}, {"seed": 1}):
        with pytest.raises(qt.QTTError, match="another problem"):
            patched(checkpoint=tmp_path / "run", **options)
    with pytest.raises(qt.QTTError, match="no checkpoint"):
        patched(checkpoint=tmp_path)
