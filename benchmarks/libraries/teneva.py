"""teneva is for real numbers, and has no operators."""

from functools import partial

import numpy as np
import teneva


def cores(train):
    return train


def tt_svd(interleaved, cube, cutoff, **_):
    accuracy = cutoff**0.5 * np.linalg.norm(cube)
    return {"svd": lambda: teneva.svd(interleaved(), e=accuracy)}


def cross(of_bits, **_):
    def run(rank, growth, sweeps):
        start = teneva.rand([2] * 30, rank, seed=0)
        return teneva.cross(of_bits, start, nswp=sweeps, dr_min=growth, dr_max=growth)

    plans = ((128, 0, 1), (160, 0, 1), (128, 0, 2), (160, 0, 2), (200, 0, 1), (40, 30, 2))
    return {"rank {}, growth {}, {} sweeps".format(*plan): partial(run, *plan) for plan in plans}
