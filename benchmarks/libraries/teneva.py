"""teneva is for real numbers, and has no operators."""

from functools import partial
from unittest import mock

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
        # Its log of the change per sweep needs rank^4 numbers, which no memory here holds.
        with mock.patch("teneva.accuracy", return_value=-1):
            return teneva.cross(of_bits, start, nswp=sweeps, dr_min=growth, dr_max=growth)

    plans = ((90, 0, 1), (100, 0, 1), (128, 0, 1), (160, 0, 1), (100, 0, 2), (40, 30, 2))
    return {"rank {}, growth {}, {} sweeps".format(*plan): partial(run, *plan) for plan in plans}
