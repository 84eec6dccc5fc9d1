"""ITensor's site indices, and the layouts that their tags describe."""

from __future__ import annotations

import hashlib
import re
import secrets
import warnings
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field

from qttnet.grids.axis import Axis, Digit
from qttnet.grids.layout import Layout
from qttnet.grids.radices import MAX_BITS
from qttnet.support.errors import QTTError, check_integer

# The limits of ITensor C++. Julia allows 16 characters.
_MAX_TAGS, _MAX_TAG_BYTES = 4, 7


@dataclass(frozen=True)
class Index:
    """ITensor's index: ``Index(2, "Qubit,x=1")``. Two are equal if their ids are."""

    dim: int = field(compare=False)
    tags: str = field(default="", compare=False)
    id: int = field(default_factory=lambda: secrets.randbits(64))

    def __post_init__(self) -> None:
        check_integer("dim", self.dim, 1)
        if not isinstance(self.tags, str):
            raise QTTError(f"tags={self.tags!r} must be a string, such as 'Qubit,x=1'")

    @property
    def _numbered(self) -> list[Digit]:
        """The tags of the form name=n."""
        matches = (
            re.fullmatch(r"(\w+)=(\d{1,9})", tag.replace(" ", "")) for tag in self.tags.split(",")
        )
        return [Digit(m[1], int(m[2])) for m in matches if m and m[1].isidentifier()]


def with_indices(layout: Layout, indices: Sequence[Index]) -> Layout:
    """An equal layout that remembers these indices, so that a saved result can meet its source."""
    copy = Layout(layout.axes, layout.sites)
    copy.__dict__["_indices"] = list(indices)
    return copy


def _short_names(layout: Layout) -> dict[str, str]:
    names: dict[str, str] = {}
    for position, axis in enumerate(layout.axes):
        room, name = _MAX_TAG_BYTES - (len(f"={axis.bits}") if axis.bits else 0), axis.name
        if len(name.encode()) > room:
            name = name.encode()[:room].decode(errors="ignore")
            if name in layout or name in names.values():
                name = f"a{position}"
        names[axis.name] = name
    return names


def indices_of(layout: Layout, for_file: bool = False) -> list[Index]:
    """The remembered indices, or else ones whose ids follow from the bits of each site."""
    if (remembered := getattr(layout, "_indices", None)) is not None:
        return list(remembered)
    names = _short_names(layout) if for_file else {name: name for name in layout.names}
    changes = [f"{old} as {new}" for old, new in names.items() if old != new]
    indices = []
    for n, (site, dim) in enumerate(zip(layout.sites, layout.dims), 1):
        tags = [
            f"{names[d.name]}={d.level}" if layout[d.name].bits else names[d.name] for d in site
        ]
        if for_file and len(tags) > _MAX_TAGS:
            tags = [f"n={n}"]
            changes.append("sites of more than four bits by their number")
        tags = ["Qubit" if dim == 2 else "Qudit", *tags][-_MAX_TAGS if for_file else 0 :]
        digest = hashlib.sha256(f"{dim}:{','.join(map(str, site))}".encode()).digest()
        indices.append(Index(dim, ",".join(tags), int.from_bytes(digest[:8], "big")))
    if changes:
        warnings.warn(
            f"ITensor allows {_MAX_TAGS} tags of {_MAX_TAG_BYTES} characters, "
            "so the file's tags give "
            f"{', '.join(dict.fromkeys(changes))}; qt.load restores the full layout",
            stacklevel=2,
        )
    return indices


def _counting_names(indices: Sequence[Index]) -> set[str]:
    """The names whose tags run from 1 without gap or repeat. That leaves out a spin's "S=1"."""
    levels = defaultdict(list)
    for digit in (digit for index in indices for digit in index._numbered):
        levels[digit.name].append(digit.level)
    return {
        name for name, found in levels.items() if sorted(found) == list(range(1, len(found) + 1))
    }


def layout_of(indices: Sequence[Index]) -> Layout:
    """Lattice axes from name=n tags. Sites that are no bits become discrete axes n1, n2, …"""
    names, digits = _counting_names(indices), []
    for position, index in enumerate(indices, 1):
        tags = [digit for digit in index._numbered if digit.name in names]
        tags = [digit for digit in tags if digit.name != "n"] or tags
        if len(tags) > 1 or (not tags and index.dim == 2 and index._numbered):
            raise QTTError(
                f"the tags {index.tags!r} of site {position} do not say which one bit it carries"
            )
        if not tags and not any(index._numbered for index in indices):
            raise QTTError("the sites have no tags like 'x=1'")
        digits.append(tags[0] if tags else Digit("site", position))
    axes, sites = [], [(digit,) for digit in digits]
    for name in dict.fromkeys(digit.name for digit in digits):
        held = [n for n, digit in enumerate(digits) if digit.name == name]
        complete = sorted(digits[n].level for n in held) == list(range(1, len(held) + 1))
        if complete and len(held) <= MAX_BITS and all(indices[n].dim == 2 for n in held):
            axes.append(Axis.lattice(name, len(held)))
            continue
        for n in held:
            axes.append(Axis.discrete(f"{name}{digits[n].level}", indices[n].dim))
            sites[n] = (axes[-1]._digits[0],)
    return with_indices(Layout(axes, sites), indices)
