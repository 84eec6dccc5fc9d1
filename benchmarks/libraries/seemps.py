from functools import partial

import numpy as np
from seemps.analysis import cross as tci
from seemps.operators import MPO
from seemps.qft import qft_mpo
from seemps.solve import dmrg_solve
from seemps.state import MPS, Simplification, Strategy

_SIMPLIFY = {"SVD": Simplification.CANONICAL_FORM, "variational": Simplification.VARIATIONAL}


def cores(mps):
    return list(mps)


def _strategy(cutoff, method="SVD", **limits):
    simplify = _SIMPLIFY[method]
    return Strategy(tolerance=cutoff, simplification_tolerance=cutoff, simplify=simplify, **limits)


def product(op, x, **_):
    strategy = _strategy(1e-24, "variational", max_bond_dimension=100, max_sweeps=2)
    return {"variational": partial(MPO(op).apply, MPS(x), strategy)}


def tt_svd(interleaved, cutoff, **_):
    def run(centre):
        return MPS.from_vector(interleaved(), [2] * 24, _strategy(cutoff), False, centre)

    return {f"center={centre}": partial(run, centre) for centre in (-1, 12, 0)}


def fourier(x, **_):
    state = MPS([core * 2**0.5 for core in x])
    strategies = {f"{m}, {c:g}": _strategy(c, m) for m in _SIMPLIFY for c in (1e-22, 1e-24, 1e-26)}
    return {name: partial(qft_mpo(len(x), -1, s).apply, state) for name, s in strategies.items()}


def apply(op, x, **_):
    return {m: partial(MPO(op).apply, MPS(x), _strategy(1e-24, m)) for m in _SIMPLIFY}


def dyson(op, b, **_):
    def run(method, rtol, cutoff):
        options = {"rtol": rtol, "strategy": _strategy(cutoff), "method": method}
        return dmrg_solve(MPO(op), MPS(b), **options)[0]

    return {
        f"{method}, rtol={rtol:g}, cutoff={cutoff:g}": partial(run, method, rtol, cutoff)
        for method in ("bicgstab", "bicg")
        for rtol, cutoff in ((1e-6, 1e-18), (1e-7, 1e-18), (1e-7, 1e-20), (1e-8, 1e-22))
    }


def cross(of_bits, **_):
    class Box(tci.black_box.BlackBox):
        def __getitem__(self, bits):
            self.record_evaluations(len(bits))
            return of_bits(bits)

    def run(kind, tol, **options):
        chosen = kind(tol=tol, rng=np.random.default_rng(0), **options)
        start = np.random.default_rng(0).integers(2, size=(1, 30))
        return tci.cross_interpolation(Box(of_bits, [2] * 30), chosen, start).mps

    settings = {
        f"dmrg, tol={tol:g}, cutoff={c:g}": partial(
            run, tci.CrossStrategyDMRG, tol, strategy=_strategy(c)
        )
        for tol, c in ((1e-6, 1e-16), (1e-6, 1e-18), (1e-7, 1e-20))
    }
    settings["maxvol"] = partial(run, tci.CrossStrategyMaxvol, 5e-7, rank_kick=(10, 20))
    return settings | {"greedy": partial(run, tci.CrossStrategyGreedy, 5e-7)}
