"""Always the default method."""

from functools import partial

import qttnet as qt


def cores(f):
    return f._cores()


def product(a, b, pointwise, **_):
    return {"default": partial(qt.multiply if pointwise else qt.matmul, a, b, max_bond=100)}


def tt_svd(cube, layout, cutoff, **_):
    return {"default": partial(qt.from_array, cube, layout, cutoff=cutoff)}


def fourier(f, **_):
    return {"default": partial(qt.fourier, f, {"x": "k"}, sign=-1)}


apply = fourier


def dyson(eps, z, **_):
    return {"rtol=1e-7": lambda: qt.physics.dyson(eps, z, rtol=1e-7).value}


def cross(function, layout, **_):
    return {"tol=1e-6": partial(qt.from_function, function, layout, tol=1e-6)}
