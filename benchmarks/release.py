"""This checkout beside an earlier commit, by default the last release.

    python -m benchmarks.release [--commit HASH] [--limit SECONDS] [WORKLOAD ...]

The commit comes from ``git archive``. Each version runs in a process of its own, and the two take
turns, so that a busy machine slows both. Without names, all the quick workloads run.
A call that passes the limit is stopped, which leaves a bound on the ratio.
"""

import argparse
import multiprocessing
import os
import statistics
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

from benchmarks.measure import limit_memory, peak_gigabytes, timed

RELEASE = "ee15111"
ROOT = Path(__file__).parents[1]
MEMORY_LIMIT = 7 * 2**30
TIME_LIMIT = 1800
ROUNDS, SECONDS_PER_ROUND, LONG, COMPILING = 7, 0.2, 5, 40


def _serve(folder, name, pipe):
    """Answers each request with the time of one round."""
    limit_memory(MEMORY_LIMIT)
    sys.path.insert(0, folder)
    warnings.simplefilter("ignore")
    from benchmarks import workloads

    call, describe = (workloads.QUICK | workloads.LONG)[name]()
    if name in workloads.LONG:
        # Compiling is no part of the work.
        workloads.warm_up(name)
    pipe.send("ready")
    pipe.recv()
    result, first = timed(call)
    pipe.send((first, f"{describe(result)}, {peak_gigabytes():.2f} GB".lstrip(", ")))
    while pipe.recv():
        repeats = max(int(SECONDS_PER_ROUND / timed(call)[1]), 1)
        pipe.send(statistics.median(timed(call)[1] for _ in range(repeats)))


def _answer(pipe):
    if not pipe.poll(TIME_LIMIT):
        raise TimeoutError
    return pipe.recv()


def _asked(pipe):
    pipe.send(True)
    return _answer(pipe)


def _first(pipe, child, limit):
    pipe.send(True)
    if pipe.poll(limit):
        return pipe.recv()
    child.kill()
    return limit, "stopped unfinished"


def compare(name, folders, limit):
    context, pipes, children = multiprocessing.get_context("spawn"), [], []
    try:
        for folder in folders:
            ours, theirs = context.Pipe()
            children.append(context.Process(target=_serve, args=(folder, name, theirs)))
            children[-1].start()
            theirs.close()
            pipes.append(ours)
            _answer(ours)
        firsts, details = zip(*(_first(*pair, limit) for pair in zip(pipes, children)))
        # A first call may be long only because it compiles.
        once = min(firsts) > LONG or max(firsts) >= min(limit, COMPILING)
        rounds = [firsts] if once else [[*map(_asked, pipes)] for _ in range(ROUNDS)]
    finally:
        for child in children:
            child.kill()
    ratios = [then / now for then, now in rounds]
    times = [f"{statistics.median(x):.3g} s ({text})" for x, text in zip(zip(*rounds), details)]
    spread = f" ({min(ratios):.2f} to {max(ratios):.2f})" if len(ratios) > 1 else ""
    print(
        f"| {name} | {times[0]} | {times[1]} | {statistics.median(ratios):.2f}{spread} |",
        flush=True,
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--commit", default=RELEASE)
    parser.add_argument("--limit", type=float, default=TIME_LIMIT)
    parser.add_argument("workloads", nargs="*")
    arguments = parser.parse_args()
    listing = "from benchmarks.workloads import QUICK; print(*QUICK)"
    names = (
        arguments.workloads
        or subprocess.check_output([sys.executable, "-c", listing], text=True).split()
    )
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", arguments.commit, "qttnet"], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        print(f"| Workload | {arguments.commit} | Now | Times as fast |\n| --- | --- | --- | --- |")
        for name in names:
            compare(name, [folder, os.fspath(ROOT)], arguments.limit)


if __name__ == "__main__":
    main()
