"""Small helpers for scripts that print one line per measurement."""

import resource
import sys
import time


def timed(work):
    start = time.perf_counter()
    result = work()
    return result, time.perf_counter() - start


def peak_gigabytes():
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def limit_memory(size):
    """Cap the address space of this process, unless it has a tighter cap already."""
    soft, hard = resource.getrlimit(resource.RLIMIT_AS)
    if soft == resource.RLIM_INFINITY or size < soft:
        resource.setrlimit(resource.RLIMIT_AS, (size, hard))


def largest_error(values, reference):
    return abs(values - reference).max() / abs(reference).max()


def run_named(*studies):
    """Run the studies named on the command line, or all. Peak memory is that of the process."""
    by_name = {study.__name__: study for study in studies}
    for name in sys.argv[1:] or by_name:
        if name not in by_name:
            sys.exit(f"unknown study {name!r}; choose from {', '.join(by_name)}")
        print(f"== {name}: {by_name[name].__doc__}", flush=True)
        by_name[name]()
        print(f"   peak memory so far {peak_gigabytes():.2f} GB", flush=True)
