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
from qttnet.itensor.arrangement import extractdiagonal, rearrange_siteinds
from qttnet.itensor.construction import MPS, siteinds
from qttnet.itensor.mps import (
    add,
    apply,
    contract,
    dot,
    inner,
    linkdims,
    linsolve,
    maxlinkdim,
    norm,
    orthogonalize,
    truncate,
)
from qttnet.itensor.opsum import MPO, OpSum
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
from qttnet.itensor.states import correlation_matrix, expect, normalize, outer, random_mps
from qttnet.itensor.sweeps import dmrg, tdvp

__all__ = [
    "MPO",
    "OpSum",
    "contract",
    "correlation_matrix",
    "dmrg",
    "dot",
    "expect",
    "extractdiagonal",
    "normalize",
    "outer",
    "random_mps",
    "rearrange_siteinds",
    "tdvp",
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
