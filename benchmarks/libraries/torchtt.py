from functools import partial

import torch
import torchtt


def cores(train):
    return [core.resolve_conj().numpy() for core in train.cores]


def _train(arrays, like):
    # Copying with torch would start its threads here, and the forked runs would then hang.
    return torchtt.TT([torch.from_numpy(x.astype(like[0].dtype, order="C")) for x in arrays])


def _seeded(function, *args, **kwargs):
    torch.manual_seed(0)
    return function(*args, **kwargs)


def product(a, op, x, pointwise, **_):
    matrix, vector = _train(a._cores() if pointwise else op, op), _train(x, op)

    def run(sweeps, eps):
        if pointwise:
            return torchtt.dmrg_hadamard(matrix, vector, vector, sweeps, eps, 130).round(0, 100)
        return matrix.fast_matvec(vector, eps=eps, initial=vector, nswp=sweeps).round(0, 100)

    return {f"dmrg, {n} sweeps": partial(_seeded, run, n, 1e-5) for n in (1, 2)}


def tt_svd(interleaved, cutoff, **_):
    return {"svd": lambda: torchtt.TT(torch.from_numpy(interleaved()), eps=(23 * cutoff) ** 0.5)}


def apply(op, x, **_):
    matrix, vector = _train(op, op), _train(x, op)
    return {"exact, then rounded": lambda: (matrix @ vector).round(1e-11)}


def dyson(op, b, **_):
    solve = partial(_seeded, torchtt.solvers.amen_solve, _train(op, op), _train(b, op))
    return {f"amen, eps={eps:g}": partial(solve, eps=eps, max_full=2000) for eps in (1e-7, 1e-9)}


def cross(of_bits, **_):
    def function(bits):
        return torch.from_numpy(of_bits(bits.numpy()))

    run = partial(_seeded, torchtt.interpolate.dmrg_cross, function, [2] * 30)
    plans = ((1e-7, 10, 4), (1e-7, 20, 3), (3e-8, 10, 5), (3e-8, 2, 10))
    return {
        f"eps={eps:g}, kick={kick}, {n} sweeps": partial(run, eps=eps, kick=kick, nswp=n)
        for eps, kick, n in plans
    }
