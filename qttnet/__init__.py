"""Quantics tensor trains for the correlation functions of quantum many-body physics."""

# Editors and type checkers read the imports below; at run time `__getattr__` serves the names.

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.2.0"

if TYPE_CHECKING:
    from qttnet import itensor, operators, physics, plot, toolkit
    from qttnet.evolution.evolve import evolve
    from qttnet.evolution.expectation import expectation, inner
    from qttnet.grids.axis import Axis
    from qttnet.grids.layout import Layout
    from qttnet.io.samples import from_samples
    from qttnet.io.storage import load, save
    from qttnet.io.table import read_table
    from qttnet.io.triqs.archives import read_triqs
    from qttnet.io.triqs.live import from_triqs, to_triqs
    from qttnet.patches.patched import PatchedQTT
    from qttnet.solvers.eigen.eigensolve import eigensolve
    from qttnet.solvers.fixed_point import fixed_point
    from qttnet.solvers.inverse import invert
    from qttnet.solvers.linear import solve
    from qttnet.support.errors import AccuracyWarning, ConvergenceError, QTTError
    from qttnet.trains.constructors import coordinate, delta, exponential, from_mps
    from qttnet.trains.operator import QTTOperator
    from qttnet.trains.qtt import QTT
    from qttnet.trains.solution import Solution
    from qttnet.transforms.affine import affine, reverse, shift
    from qttnet.transforms.calculus import derivative, resample
    from qttnet.transforms.convolution import convolve
    from qttnet.transforms.fourier import fourier
    from qttnet.transforms.matsubara import to_imaginary_time, to_matsubara
    from qttnet.transforms.ordering import cumsum, cumulative_integral, heaviside
    from qttnet.transforms.substitute import substitute
    from qttnet.trees.choice import best_layout
    from qttnet.trees.layout import TreeLayout
    from qttnet.trees.qttree import QTTree
    from qttnet.verbs.arithmetic import add, combine, compress, distance, max_abs, multiply, norm
    from qttnet.verbs.construction import constant, from_array, from_cores
    from qttnet.verbs.points import argmax, sample
    from qttnet.verbs.products import apply, einsum, matmul
    from qttnet.verbs.sampling import from_function, map

# Names are imported on first use, so that the command line starts without quimb.
_HOMES = {
    "evolution.evolve": "evolve",
    "evolution.expectation": "expectation inner",
    "grids.axis": "Axis",
    "grids.layout": "Layout",
    "io.samples": "from_samples",
    "io.storage": "load save",
    "io.table": "read_table",
    "io.triqs.archives": "read_triqs",
    "io.triqs.live": "from_triqs to_triqs",
    "patches.patched": "PatchedQTT",
    "solvers.eigen.eigensolve": "eigensolve",
    "solvers.fixed_point": "fixed_point",
    "solvers.inverse": "invert",
    "solvers.linear": "solve",
    "support.errors": "AccuracyWarning ConvergenceError QTTError",
    "trains.constructors": "coordinate delta exponential from_mps",
    "trains.operator": "QTTOperator",
    "trains.qtt": "QTT",
    "trains.solution": "Solution",
    "transforms.affine": "affine reverse shift",
    "transforms.calculus": "derivative resample",
    "transforms.convolution": "convolve",
    "transforms.fourier": "fourier",
    "transforms.matsubara": "to_imaginary_time to_matsubara",
    "transforms.ordering": "cumsum cumulative_integral heaviside",
    "transforms.substitute": "substitute",
    "trees.choice": "best_layout",
    "trees.layout": "TreeLayout",
    "trees.qttree": "QTTree",
    "verbs.arithmetic": "add combine compress distance max_abs multiply norm",
    "verbs.construction": "constant from_array from_cores",
    "verbs.points": "argmax sample",
    "verbs.products": "apply einsum matmul",
    "verbs.sampling": "from_function map",
}
_SUBMODULES = ("itensor", "operators", "physics", "plot", "toolkit")
_HOME_OF = {name: home for home, names in _HOMES.items() for name in names.split()}

# Written out, since type checkers take only a literal list for the exports.
__all__ = [
    "AccuracyWarning", "Axis", "ConvergenceError", "Layout", "PatchedQTT", "QTT", "QTTError",
    "QTTOperator", "QTTree", "Solution", "TreeLayout", "add", "affine", "apply", "argmax",
    "best_layout", "combine", "compress", "constant", "convolve", "coordinate", "cumsum",
    "cumulative_integral", "delta", "derivative", "distance", "einsum", "exponential",
    "fixed_point", "fourier", "from_array", "from_cores", "from_function", "from_mps",
    "from_samples", "from_triqs", "heaviside", "invert", "itensor", "load", "map", "matmul",
    "max_abs", "multiply", "norm", "operators", "physics", "plot", "read_table", "read_triqs",
    "resample", "reverse", "sample", "save", "shift", "solve", "substitute",
    "to_imaginary_time", "to_matsubara", "to_triqs", "toolkit",
    "eigensolve",
    "evolve", "expectation", "inner",
]  # fmt: skip


def __getattr__(name: str) -> Any:
    if name in _SUBMODULES:
        return import_module(f"qttnet.{name}")
    if name not in _HOME_OF:
        raise AttributeError(f"module 'qttnet' has no attribute {name!r}")
    globals()[name] = getattr(import_module(f"qttnet.{_HOME_OF[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
