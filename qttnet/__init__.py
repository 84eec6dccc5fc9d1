"""Quantics tensor trains for the correlation functions of quantum many-body physics."""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    pass

# Names are imported on first use, so that the command line starts without quimb.
_HOMES = {
    "errors": "AccuracyWarning ConvergenceError QTTError",
    "grids.axis": "Axis",
    "grids.layout": "Layout",
    "io.samples": "from_samples",
    "io.storage": "load save",
    "io.table": "read_table",
    "io.triqs": "read_triqs",
    "patches.patched": "PatchedQTT",
    "trees.layout": "TreeLayout",
    "trees.qttree": "QTTree",
    "trains.arithmetic": "add compress distance max_abs multiply norm",
    "trains.constructors": "constant exponential from_mps",
    "trains.dense": "from_array",
    "trains.einsum": "einsum matmul",
    "trains.linear": "apply",
    "trains.operator": "QTTOperator",
    "trains.qtt": "QTT",
    "trains.sampling": "from_function map",
    "trains.solution": "Solution",
    "trains.solve": "solve",
    "transforms.affine": "affine reverse shift",
    "transforms.fourier": "convolve fourier",
    "transforms.matsubara": "to_imaginary_time to_matsubara",
    "transforms.ordering": "cumsum cumulative_integral heaviside",
    "transforms.substitute": "substitute",
}
_SUBMODULES = ("itensor", "operators", "physics", "plot")
_HOME_OF = {name: home for home, names in _HOMES.items() for name in names.split()}

__all__ = sorted([*_HOME_OF, *_SUBMODULES])


def __getattr__(name: str) -> Any:
    if name in _SUBMODULES:
        return import_module(f"qttnet.{name}")
    if name not in _HOME_OF:
        raise AttributeError(f"module 'qttnet' has no attribute {name!r}")
    globals()[name] = getattr(import_module(f"qttnet.{_HOME_OF[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
