"""qttnet beside its peers, each at the fastest of its settings that reaches the same accuracy.

    python -m benchmarks.compare [CASE ...] [LIBRARY ...]

Every setting runs in a forked process under a limit on time and memory, so this needs Linux.
"""

import multiprocessing
import statistics
import sys
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from importlib import import_module

import psutil

from benchmarks import flops
from benchmarks.cases import CASES
from benchmarks.measure import limit_memory, peak_gigabytes, timed

LIBRARIES = ("qttnet", "quimb", "seemps", "torchtt", "teneva")
TIME_LIMIT = 60
MEMORY_LIMIT = 8 * 2**30
ROUNDS = 7
LONG = 10
# quimb takes nearly this long to compile its kernels on first use.
COMPILING = 30


@dataclass
class Run:
    seconds: float = float("inf")
    details: str = ""
    failure: str = ""
    again: Callable | None = None

    def __str__(self):
        return self.failure or f"{self.seconds:.3g} s ({self.details})"


def _measure(call, judge, allowed, to_beat, pipe):
    process = psutil.Process().memory_info()
    limit_memory(process.vms + MEMORY_LIMIT)
    try:
        result, first = timed(call)
        pipe.send("first run done")
        memory, (error, bond) = peak_gigabytes() - process.rss / 1e9, judge(result)
        if not error <= allowed:
            return pipe.send(Run(failure=f"error {error:.1e}"))
        # The first run may compile or fill caches, so it counts only if it is long or has lost.
        repeats = 0 if first > min(1.3 * to_beat + 2, COMPILING) else min(int(1 / first) + 1, 50)
        seconds = statistics.median([timed(call)[1] for _ in range(repeats)] or [first])
        details = f"error {error:.1e}, bond {bond}, {max(memory, 0):.2f} GB"
        pipe.send(Run(seconds, details))
    except Exception as error:
        short = isinstance(error, MemoryError) or "alloc" in str(error)
        pipe.send(
            Run(failure="out of memory" if short else f"{type(error).__name__}: {error}"[:70])
        )


def _isolated(call, judge, allowed, to_beat):
    context = multiprocessing.get_context("fork")
    ours, theirs = context.Pipe(duplex=False)
    child = context.Process(target=_measure, args=(call, judge, allowed, to_beat, theirs))
    child.start()
    theirs.close()
    limit = min(TIME_LIMIT, 1.5 * to_beat + 3)
    try:
        if not ours.poll(limit):
            return Run(failure=f"stopped after {limit:.0f} s")
        answer = ours.recv()
        return answer if isinstance(answer, Run) else ours.recv()
    except EOFError:
        return Run(failure="crashed")
    finally:
        child.kill()
        child.join()


def best_run(library, case):
    try:
        module = import_module(f"benchmarks.libraries.{library}")
    except ImportError:
        return Run(failure="not installed")
    if not hasattr(module, case.task):
        return Run(failure="not offered")

    def judge(result):
        cores = module.cores(result)
        return case.error(cores), max(core.shape[0] for core in cores)

    runs = []
    for setting, call in getattr(module, case.task)(**case.inputs).items():
        to_beat = min((run.seconds for run in runs), default=float("inf"))
        run = _isolated(call, judge, case.allowed, to_beat)
        print(f"  {library}, {setting}: {run}", file=sys.stderr, flush=True)
        again = partial(_isolated, call, judge, case.allowed, float("inf"))
        runs.append(replace(run, details=f"{run.details}; {setting}", again=again))
    return min(runs, key=lambda run: run.seconds)


def head_to_head(ours, peer):
    """The ratios of rounds in which both run in turn, so that a busy machine slows both.

    Sets the time of each to its median.
    """
    count = ROUNDS if peer.seconds < LONG else 2
    rounds = [(ours.again().seconds, peer.again().seconds) for _ in range(count)]
    ours.seconds, peer.seconds = map(statistics.median, zip(*rounds))
    return [theirs / mine for mine, theirs in rounds]


def main(names):
    if unknown := set(names) - {*CASES, *LIBRARIES}:
        sys.exit(f"unknown: {', '.join(unknown)}; choose from {', '.join([*CASES, *LIBRARIES])}")
    warnings.simplefilter("ignore")
    libraries = [x for x in LIBRARIES if x == "qttnet" or x in names or not {*LIBRARIES} & {*names}]
    rate, rows = flops.machine_rate(), []
    for name in [name for name in names if name in CASES] or CASES:
        case = CASES[name]()
        print(f"{CASES[name].__doc__}: error up to {case.allowed:.1e}", file=sys.stderr)
        ours, *peers = runs = [best_run(library, case) for library in libraries]
        rival = min(peers, key=lambda run: run.seconds, default=Run(failure="none"))
        ratio = "none"
        if not (ours.failure or rival.failure):
            ratios = head_to_head(ours, rival)
            ratio = f"{statistics.median(ratios):.1f} ({min(ratios):.1f} to {max(ratios):.1f})"
        (call,) = getattr(import_module("benchmarks.libraries.qttnet"), case.task)(
            **case.inputs
        ).values()
        share = flops.count(call) / ours.seconds / rate
        rows.append([CASES[name].__doc__, ratio, f"{share:.0%}", *map(str, runs)])
        print(f"  ratio {ratio}, share {share:.0%}", file=sys.stderr, flush=True)
    print(f"\nMatrix products run at {rate / 1e9:.0f} GFLOP/s here.\n")
    header = ["Case", "Ratio", "Share", *libraries]
    for row in (header, ["---"] * len(header), *rows):
        print("|", " | ".join(row), "|")


if __name__ == "__main__":
    main(sys.argv[1:])
