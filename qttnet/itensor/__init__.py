"""The names of ITensorMPS.jl and Quantics.jl, for porting scripts line by line.

Everything here takes and returns plain `qt.QTT` and `qt.QTTOperator` objects.
"""

from qttnet.io.indices import Index
from qttnet.itensor.affine import (
    affinetransform,
    asdiagonal,
    cumsum,
    phase_rotation,
    reverseaxis,
    shiftaxis,
)
from qttnet.itensor.mps import (
    MPS,
    add,
    apply,
    inner,
    linkdims,
    linsolve,
    maxlinkdim,
    norm,
    orthogonalize,
    siteinds,
    truncate,
)
from qttnet.itensor.quantics import (
    Bosonic,
    Fermionic,
    automul,
    expqtt,
    fouriertransform,
    poletomps,
    to_tau,
    to_wn,
)
from qttnet.itensor.sites import findallsiteinds_by_tag, findallsites_by_tag

__all__ = [
    "MPS",
    "Bosonic",
    "Fermionic",
    "Index",
    "add",
    "affinetransform",
    "apply",
    "asdiagonal",
    "automul",
    "cumsum",
    "expqtt",
    "findallsiteinds_by_tag",
    "findallsites_by_tag",
    "fouriertransform",
    "inner",
    "linkdims",
    "linsolve",
    "maxlinkdim",
    "norm",
    "orthogonalize",
    "phase_rotation",
    "poletomps",
    "reverseaxis",
    "shiftaxis",
    "siteinds",
    "to_tau",
    "to_wn",
    "truncate",
]
