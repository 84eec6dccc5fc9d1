"""Memory limits, read-only folders and threads."""

import os
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import qttnet as qt
from qttnet.support import memory
from qttnet.support.workers import Workers

LIMITED = """
import resource, psutil, qttnet as qt
f = qt.constant(1.0, qt.Axis.lattice("r", 28))
room = psutil.Process().memory_info().vms + 2**29
resource.setrlimit(resource.RLIMIT_AS, (room, room))
try:
    f.to_array()
except qt.QTTError as error:
    print(error)
"""
UNCACHED = """
import numba.core.caching as caching
caching.CacheImpl._locator_classes = []
import qttnet as qt
print(qt.from_function(abs, qt.Axis.interval("x", 4))(x=0.5))
"""


def run(code):
    return subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    ).stdout


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces this limit")
def test_ulimit_gets_the_usual_refusal():
    assert "needs about 4.29 GB" in run(LIMITED)


def test_no_folder_for_compiled_code():
    assert float(run(UNCACHED)) == pytest.approx(0.5)


@pytest.mark.parametrize(
    "membership, file",
    [
        ("0::/slurm/job/step", "slurm/job/memory.max"),
        ("7:cpu,memory:/job", "memory/job/memory.limit_in_bytes"),
    ],
)
def test_a_control_group_below_the_root(tmp_path, monkeypatch, membership, file):
    (tmp_path / "cgroup").write_text(membership + os.linesep)
    Path(tmp_path, file).parent.mkdir(parents=True)
    Path(tmp_path, file).write_text("1000000")
    monkeypatch.setattr(memory, "_MEMBERSHIPS", tmp_path / "cgroup")
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path)
    with pytest.raises(qt.QTTError, match="but 0 B is free"):
        qt.constant(1.0, qt.Axis.lattice("r", 24)).to_array()


def test_threads_leave_blas_as_it_was():
    f = qt.exponential(1.0, qt.Axis.interval("x", 40))
    with threadpool_limits(2, "blas"), ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda n: f.at(x=np.arange(n)), range(1000, 1200)))
        assert {x["num_threads"] for x in threadpool_info() if x["user_api"] == "blas"} == {2}


def blas_threads():
    return {x["num_threads"] for x in threadpool_info() if x["user_api"] == "blas"}


def test_an_error_between_two_results_leaves_blas_as_it_was():
    workers = Workers(None)
    for n in range(2):
        workers.add(n, "here", blas_threads)
    with threadpool_limits(2, "blas"):
        # A traceback keeps the iterator alive in just this way.
        results = iter(workers)
        assert next(results) == (0, {1}) and blas_threads() == {2}


def test_work_that_outlives_an_error_leaves_blas_as_it_was():
    started, failed = threading.Event(), threading.Event()

    def slow():
        started.set()
        failed.wait(30)

    with threadpool_limits(2, "blas"):
        with ThreadPoolExecutor(2) as pool:
            workers = Workers(pool)
            workers.add(0, "here", slow)
            workers.add(1, "there", lambda: started.wait(30) / 0)
            with pytest.raises(ZeroDivisionError, match="there"):
                list(workers)
            failed.set()
        assert blas_threads() == {2}
