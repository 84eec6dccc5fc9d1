from functools import partial

import torch
import torchtt
from torchtt._dmrg import dmrg_matvec

from qttnet.kernels.linalg import backend


def cores(train):
    return [backend.floating(core.resolve_conj().numpy()) for core in train.cores]


def _train(arrays, like):
    # Copying with torch would start its threads here, and the forked runs would then hang.
    return torchtt.TT([torch.from_numpy(x.astype(like[0].dtype, order="C")) for x in arrays])


def _seeded(function, *args, **kwargs):
    torch.manual_seed(0)
    return function(*args, **kwargs)


def product(a, op, x, pointwise, **_):
    method = torchtt.dmrg_hadamard if pointwise else dmrg_matvec

    def run(matrix, vector, sweeps, width):
        # The initial guess is overwritten, so it must not be the operand itself.
        return method(matrix, vector, vector.clone(), sweeps, 1e-6, width).round(0, 100)

    settings = {}
    for precision, like in (("single", [backend.single(op[0])]), ("double", op)):
        trains = _train(a._cores() if pointwise else op, like), _train(x, like)
        for sweeps, width in ((1, 100), (1, 115), (1, 130), (2, 100)):
            name = f"dmrg, {precision} precision, {sweeps} sweeps at {width}"
            settings[name] = partial(_seeded, run, *trains, sweeps, width)
    return settings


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
