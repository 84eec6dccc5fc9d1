"""The operators and states that ITensor's site types know by name."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache
from numbers import Integral
from typing import Any

import numpy as np

from qttnet.io.indices import Index
from qttnet.support.errors import QTTError, check_integer

DIMENSIONS = {"Qubit": 2, "S=1/2": 2, "S=1": 3, "Fermion": 2, "Electron": 4, "tJ": 3}
_FERMIONIC = {"C", "Cdag", "Cup", "Cdagup", "Cdn", "Cdagdn"}
_SPELLINGS = {"Splus": "S+", "Sminus": "S-", "S⁺": "S+", "S⁻": "S-", "Sᶻ": "Sz", "Sˣ": "Sx"}
_SPELLINGS |= {"Sʸ": "Sy", "σx": "X", "σy": "Y", "σz": "Z", "I": "Id", "n": "N", "ntot": "Ntot"}
_SPELLINGS |= {"c": "C", "c†": "Cdag", "c↑": "Cup", "c↓": "Cdn", "c†↑": "Cdagup", "c†↓": "Cdagdn"}
_SPELLINGS |= {"n↑": "Nup", "n↓": "Ndn", "n↑↓": "Nupdn"}
# The names of each basis state.
_BASES = {
    "Qubit": ["0 Up ↑ Z+", "1 Dn ↓ Z-"],
    "S=1/2": ["Up ↑ Z+ 0", "Dn ↓ Z- 1"],
    "S=1": ["Up ↑ Z+", "Z0 0", "Dn ↓ Z-"],
    "Fermion": ["Emp 0", "Occ 1"],
    "Electron": ["Emp 0", "Up ↑", "Dn ↓", "UpDn ↑↓"],
    "tJ": ["Emp 0", "Up ↑", "Dn ↓"],
}
_EQUATOR = {"+": 1, "-": -1, "X+": 1, "X-": -1, "i": 1j, "-i": -1j, "Y+": 1j, "Y-": -1j}

Table = dict[str, np.ndarray]


def _spin(up: np.ndarray) -> Table:
    down = up.T
    table = {"S+": up, "S-": down, "Sz": (up @ down - down @ up) / 2, "Sx": (up + down) / 2}
    return table | {"iSy": (up - down) / 2, "Sy": (up - down) / 2j}


def _electron() -> Table:
    lower, parity = np.eye(2, k=1), np.diag([1.0, -1.0])
    up, down = np.kron(np.eye(2), lower), np.kron(lower, parity)
    table = {"Cup": up, "Cdn": down, "Aup": up, "Adn": abs(down)}
    table |= {f"{name[0]}dag{name[1:]}": matrix.T for name, matrix in table.items()}
    ups, downs = up.T @ up, down.T @ down
    table |= {"Nup": ups, "Ndn": downs, "Nupdn": ups @ downs, "Ntot": ups + downs}
    table |= {"Fup": np.eye(4) - 2 * ups, "Fdn": np.eye(4) - 2 * downs}
    return table | _spin(up.T @ down) | {"F": np.kron(parity, parity)}


@cache
def _operators(kind: str | None, dim: int) -> Table:
    table = {"Id": np.eye(dim), "F": np.eye(dim)}
    if kind in ("Qubit", "S=1/2"):
        table |= _spin(np.eye(2, k=1))
        table |= {name: 2 * table[f"S{name.lower()}"] for name in "XYZ"}
        table |= {"iY": 2 * table["iSy"], "H": (table["X"] + table["Z"]) / np.sqrt(2)}
        table |= {name: np.diag([1.0, 0.0]) for name in ("Proj0", "ProjUp", "projUp")}
        table |= {name: np.diag([0.0, 1.0]) for name in ("Proj1", "ProjDn", "projDn")}
    elif kind == "S=1":
        table |= _spin(np.sqrt(2) * np.eye(3, k=1)) | {"Sz": np.diag([1.0, 0.0, -1.0])}
        table |= {f"{name}2": (table[name] @ table[name]).real for name in ("Sx", "Sy", "Sz")}
    elif kind == "Fermion":
        lower = np.eye(2, k=1)
        table |= {"C": lower, "A": lower, "Cdag": lower.T, "Adag": lower.T}
        table |= {"N": lower.T @ lower, "F": np.diag([1.0, -1.0])}
    elif kind is not None:
        table |= {name: matrix[:dim, :dim] for name, matrix in _electron().items()}
    return table


def _kind(site: Index) -> str | None:
    return next((tag for tag in site._tag_list if DIMENSIONS.get(tag) == site.dim), None)


def _unknown(what: str, name: Any, site: Index, known: Any) -> QTTError:
    untyped = f" Only the site types {', '.join(DIMENSIONS)} have more names." * (not _kind(site))
    return QTTError(
        f"the {what} {name!r} is not known on a site tagged {site.tags!r}: "
        f"give {', '.join([*known, 'an array'])} for its {site.dim} states.{untyped}"
    )


def _array(what: str, value: Any, shape: tuple[int, ...], site: Index, known: Any) -> np.ndarray:
    array = np.asarray(value)
    if array.shape != shape or array.dtype.kind not in "iufc" or not np.isfinite(array).all():
        raise _unknown(what, value, site, known)
    return array * 1.0


@dataclass(frozen=True)
class Local:
    """An operator on one site. A ``fermionic`` one carries the parity of all sites before it."""

    matrix: np.ndarray
    fermionic: bool = False


def local_operator(name: Any, site: Index) -> Local:
    """From a name, a product such as "Sz * Sx", or a matrix."""
    table = _operators(_kind(site), site.dim)
    if not isinstance(name, str):
        return Local(_array("operator", name, (site.dim, site.dim), site, table))
    matrix, fermionic = table["Id"], False
    for spelling in map(str.strip, name.split("*")):
        factor = _SPELLINGS.get(spelling, spelling)
        if factor not in table:
            raise _unknown("operator", spelling, site, table)
        matrix, fermionic = matrix @ table[factor], fermionic ^ (factor in _FERMIONIC)
    return Local(matrix if matrix.imag.any() else matrix.real, fermionic)


def without_string(name: Any, site: Index) -> np.ndarray:
    """The matrix of an operator that leaves the other sites alone."""
    if (local := local_operator(name, site)).fermionic:
        raise QTTError(
            f"{name!r} is fermionic, so it needs the signs of other sites: "
            "put it in an OpSum, or use correlation_matrix"
        )
    return local.matrix


def parity(site: Index) -> np.ndarray:
    return _operators(_kind(site), site.dim)["F"]


def local_state(name: Any, site: Index) -> np.ndarray:
    """From a name, a state's number from 1, or a vector."""
    kind, basis = _kind(site), np.eye(site.dim)
    if isinstance(name, Integral):
        return basis[check_integer("a state's number", name, 1, site.dim) - 1]
    spellings = _BASES[kind] if kind else []
    table = {x: vector for names, vector in zip(spellings, basis) for x in names.split()}
    if kind in ("Qubit", "S=1/2"):
        table |= {x: np.array([1, phase]) / np.sqrt(2) for x, phase in _EQUATOR.items()}
    if isinstance(name, str) and name in table:
        return table[name]
    return _array("state", name, (site.dim,), site, table)
