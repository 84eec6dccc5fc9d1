"""The problems that every library is given, as plain arrays, and how an answer is judged.

Inputs and answers are lists of cores (left, site, right); operators have (left, row, column,
right). Converting to and from a library's own objects is never timed.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

import qttnet as qt
from benchmarks import workloads
from benchmarks.measure import largest_error
from benchmarks.workloads import SQUARE
from qttnet.kernels import cores as exact
from qttnet.kernels.rounding import driver as rounding


@dataclass
class Case:
    """``task`` names a function of each library's module, and ``inputs`` are its keywords."""

    task: str
    inputs: dict
    error: Callable
    allowed: float


def _near_best(task, inputs, reference):
    """Within 1.25 times the error that rounding the true product to bond 100 leaves."""

    def error(cores):
        return rounding.norm(exact.difference(reference._cores(), cores)) / qt.norm(reference)

    return Case(task, inputs, error, 1.25 * error(qt.compress(reference, max_bond=100)._cores()))


def bse_product():
    """Γ·(X⁰F), R = 9, bond 100"""
    gamma, right = workloads.bse_factors()
    op = []
    for nu, s, w in zip(*[iter(gamma._cores())] * 3):
        op.append(np.einsum("aib,bjc->aijc", nu, s))
        op.append(np.einsum("ab,ij->aijb", np.eye(len(w)), np.eye(2)))
        op.append(np.einsum("aib,ij->aijb", w, np.eye(2)))
    inputs = {"a": gamma, "b": right, "op": op, "x": right._cores(), "pointwise": False}
    return _near_best("product", inputs, qt.matmul(gamma, right, max_bond=260))


def pointwise_product():
    """G·G of the square lattice, R = 12, bond 100"""
    a, b = workloads.green_functions()
    op = qt.operators.diagonal(a)._cores()
    inputs = {"a": a, "b": b, "op": op, "x": b._cores(), "pointwise": True}
    return _near_best("product", inputs, qt.multiply(a, b, max_bond=260))


def _tt_svd(cutoff):
    cube, layout = workloads.vertex_cube()
    order = [axis * 8 + level for level in range(8) for axis in range(3)]

    def interleaved():
        return np.ascontiguousarray(cube.reshape([2] * 24).transpose(order))

    def error(cores):
        return np.linalg.norm(exact.to_vector(cores) - interleaved().ravel()) / np.linalg.norm(cube)

    inputs = {"cube": cube, "layout": layout, "interleaved": interleaved, "cutoff": cutoff}
    return Case("tt_svd", inputs, error, (23 * cutoff) ** 0.5)


def tt_svd():
    """TT-SVD of Γ, 256³ points, cutoff 1e-10"""
    return _tt_svd(1e-10)


def fine_tt_svd():
    """TT-SVD of Γ, 256³ points, cutoff 1e-24"""
    return _tt_svd(1e-24)


def fourier():
    """Fourier transform of an exponential, R = 40, each library's own operator"""
    axis = qt.Axis.interval("x", 40)
    f, op = qt.exponential(-5.0, axis), qt.operators.fourier(axis, sign=-1)
    k = np.concatenate([np.arange(200), 2 ** np.arange(8, 39), -np.arange(1, 200)])
    expected = np.expm1(-5.0) / np.expm1((-5 - 2j * np.pi * k) / axis.size)
    bits = (k % axis.size) >> np.arange(40)[:, None] & 1

    def error(cores):
        return largest_error(exact.evaluate(cores, bits), expected)

    return Case("fourier", {"f": f, "x": f._cores(), "op": op._cores()}, error, 1e-10)


def operator():
    """The same, with qttnet's operator lent to every library"""
    case = fourier()
    return Case("apply", case.inputs, case.error, case.allowed)


def dyson():
    """Dyson equation, 1D, β = 100, R = 20, to 1e-7"""
    axis, z = qt.Axis.momentum("k", 20), 1j * np.pi / 100
    eps = qt.physics.TightBinding({(1,): 1.0, (-1,): 1.0}).dispersion(axis)
    expected = 1 / (z - 2 * np.cos(axis.coordinate(np.arange(axis.size))))
    op = qt.operators.diagonal(z - eps)._cores()
    ones = qt.constant(1 + 0j, axis)._cores()
    inputs = {"eps": eps, "z": z, "op": op, "b": ones}
    return Case("dyson", inputs, lambda x: largest_error(exact.to_vector(x), expected), 1e-7)


def cross():
    """Cross interpolation of Re G, square lattice, β = 10, R = 15, to 1e-6"""
    function = workloads.real_green
    places = np.kron(2 * np.pi / 2 ** np.arange(1, 16)[:, None], np.eye(2))

    def of_bits(bits):
        return function(*(bits @ places).T)

    points = np.random.default_rng(3).integers(2, size=(100_000, 30))

    def error(cores):
        return largest_error(exact.evaluate(cores, points.T), of_bits(points))

    inputs = {"function": function, "layout": SQUARE.layout(15), "of_bits": of_bits}
    return Case("cross", inputs, error, 1e-6)


CASES = {
    case.__name__: case
    for case in (
        bse_product,
        pointwise_product,
        tt_svd,
        fine_tt_svd,
        fourier,
        operator,
        dyson,
        cross,
    )
}
