"""The accuracy promises at more cases than the tests have time for.

``python -m benchmarks.accuracy comparison 5000:6000`` runs the comparison on a range of seeds.
"""

import re
import sys
from collections import Counter
from pathlib import Path

import numpy as np

import qttnet as qt
from benchmarks.measure import run_named
from qttnet.support.progress import progress

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))


def _report(outcomes):
    print(dict(Counter(verdict for verdict, _ in outcomes)))
    for seed, (verdict, text) in enumerate(outcomes):
        if verdict != "right":
            print(f"seed {seed} is {verdict}: {text}")


def expressions():
    """3000 random expressions on 40 to 60 bits"""
    from expressions import outcome

    _report([outcome(seed) for seed in range(3000)])


def other_kinds():
    """300 such expressions on trees and on patches, half of them with sizes of 15 · 2^n"""
    from expressions import outcome

    for kind in ("tree", "patched"):
        _report([outcome(seed, kind=kind, odd=15 if seed % 2 else 1) for seed in range(300)])


def comparison(seeds=range(10_000)):
    """random programs on every kind of axis and of function, against NumPy"""
    from comparison import VERDICTS, compared

    counts = Counter(dict.fromkeys(VERDICTS, 0))
    for seed in progress(seeds, "cases"):
        verdict, text = compared(seed)
        counts[verdict] += 1
        if verdict != "right":
            print(f"seed {seed}, {verdict}: {text}", flush=True)
    print(dict(counts))


def edges():
    """five shapes on 6 to 12 bits, 100 seeds each, with the bits in turn"""
    from shapes import SHAPES, learned

    for shape in SHAPES:
        print(
            shape,
            dict(Counter(learned(shape, 6 + seed % 7, seed) for seed in range(100))),
            flush=True,
        )


def repetition():
    """the bond after 100 steps of x = x/2 + g · shift(g), and that which 2 g · shift(g) needs"""
    r, zone = qt.Axis.lattice("r", 50), qt.physics.TightBinding.square().layout(20)
    cases = {
        "peak": qt.from_function(
            lambda r: 1 + 5 / (1 + (r - 1e9) ** 2 / 9), r, tol=1e-12, pivots=[10**9]
        ),
        "tail": 1 / (qt.coordinate(r) + 0.5j),
        "sampled tail": qt.from_function(lambda r: 1 / (1 + r**2), r),
        "steep": 1 + qt.exponential(58 / r.size, r) * 1e-10,
        "two axes": qt.from_function(
            lambda kx, ky: 1 / (5 + np.cos(kx) + np.cos(ky)), zone, tol=1e-12
        ),
    }
    for name, g in cases.items():
        x, step = g, {g.layout.names[0]: 1}
        for _ in range(100):
            x = 0.5 * x + g * qt.shift(g, step)
        needed = 2 * g * qt.shift(g, step)
        print(f"{name}: {x.max_bond()}, needs {needed.max_bond()}")


if __name__ == "__main__":
    if seeds := re.fullmatch(r"comparison (\d+):(\d+)", " ".join(sys.argv[1:])):
        comparison(range(*map(int, seeds.groups())))
    else:
        run_named(expressions, other_kinds, comparison, edges, repetition)
