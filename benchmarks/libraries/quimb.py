from functools import partial

import quimb.tensor as qtn

from qttnet.functions.network import chain_cores
from qttnet.kernels.linalg import backend


def cores(mps):
    return [backend.floating(core) for core in chain_cores(mps, [mps.site_ind_id])]


def _lazy_product(op, x):
    dtype = (op[0][0, 0, 0, 0] * x[0][0, 0, 0]).dtype
    op, x = ([c[0][0], *c[1:-1], c[-1][..., 0]] for c in (op, x))
    mpo = qtn.MatrixProductOperator(op, shape="ludr")
    mps = qtn.MatrixProductState(x, shape="lpr")
    return mps.astype(dtype).gate_with_op_lazy(mpo)


def product(op, x, **_):
    """In single precision, which is accurate enough here and always the faster."""
    op, x = ([backend.single(core) for core in train] for train in (op, x))
    compress = partial(qtn.tensor_network_1d_compress, _lazy_product(op, x), max_bond=100, cutoff=0)
    settings = {
        f"{method}, {width}": partial(compress, method=method, max_bond_oversample=width, **extra)
        for method, widths, extra in (
            ("src-oversample", (125, 135, 150, 180), {"seed": 0}),
            ("srcmps-oversample", (125, 135, 150), {"seed": 0}),
            ("zipup-oversample", (200,), {}),
        )
        for width in widths
    }
    fit = partial(compress, method="fit", bsz=1, seed=0)
    return settings | {f"fit, {n} sweeps": partial(fit, max_iterations=n) for n in (2, 3)}


def tt_svd(interleaved, cutoff, **_):
    def run(method):
        options = {"cutoff": cutoff, "cutoff_mode": "rsum2", "method": method}
        return qtn.MatrixProductState.from_dense(interleaved(), dims=2, **options)

    return {method: partial(run, method) for method in ("svd:eig", "svd")}


def apply(op, x, **_):
    compress = partial(qtn.tensor_network_1d_compress, _lazy_product(op, x), cutoff=1e-24)
    return {m: partial(compress, method=m, cutoff_mode="rsum2") for m in ("direct", "zipup")}
