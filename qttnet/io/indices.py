"""ITensor's site indices, and the layouts that their tags describe."""

from __future__ import annotations

import hashlib
import re
import secrets
import warnings
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import permutations

from qttnet.grids.axis import Axis, Digit
from qttnet.grids.grid import Site
from qttnet.grids.layout import Layout
from qttnet.grids.radices import MAX_BITS
from qttnet.support.errors import QTTError, check_integer

# An index has four tags, of 7 bytes in ITensor C++ and of 16 characters in Julia.
_MAX_TAGS, CPP_TAGS, JULIA_TAGS = 4, 7, 16
_NUMBERED = re.compile(r"([\w'′″]+)=(\d{1,9})")
_PRIMES = str.maketrans({"'": "p", "′": "p", "″": "pp"})


def axis_name(tag: str) -> str:
    """A prime is no part of an identifier, so ν′ becomes νp."""
    return tag.translate(_PRIMES)


@dataclass(frozen=True, eq=False)
class Index:
    """ITensor's index: ``Index(2, "Qubit,x=1")``. Two are equal if their ids and tags are."""

    dim: int
    tags: str = ""
    id: int = field(default_factory=lambda: secrets.randbits(64))

    @property
    def _tag_list(self) -> list[str]:
        return list(filter(None, self.tags.replace(" ", "").split(",")))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Index) and (self.id, {*self._tag_list}) == (
            other.id,
            {*other._tag_list},
        )

    def __hash__(self) -> int:
        return hash(self.id)

    def __post_init__(self) -> None:
        check_integer("dim", self.dim, 1)
        if not isinstance(self.tags, str):
            raise QTTError(f"tags={self.tags!r} must be a string, such as 'Qubit,x=1'")

    @property
    def _numbered(self) -> list[Digit]:
        """The tags of the form name=n."""
        matches = filter(None, map(_NUMBERED.fullmatch, self._tag_list))
        return [
            Digit(axis_name(m[1]), int(m[2])) for m in matches if axis_name(m[1]).isidentifier()
        ]


def with_indices(layout: Layout, indices: Sequence[Index]) -> Layout:
    """An equal layout whose axes remember these indices, so that results can meet their source."""
    held = tuple(zip(layout.sites, indices))
    axes = [
        a._noting(indices=tuple(x for x in held if x[0][0].name == a.name)) for a in layout.axes
    ]
    return Layout(axes, layout.sites)


def _cut(text: str, room: int, length: int) -> str:
    return text[:room] if length > CPP_TAGS else text.encode()[:room].decode(errors="ignore")


def _short_names(layout: Layout, length: int) -> dict[str, str]:
    names: dict[str, str] = {}
    for position, axis in enumerate(layout.axes):
        name = _cut(axis.name, length - (len(f"={axis.bits}") if axis.bits else 0), length)
        clashes = name != axis.name and (name in layout or name in names.values())
        names[axis.name] = f"a{position}" if clashes else name
    return names


def _tag(layout: Layout, digit: Digit, names: Mapping[str, str]) -> str:
    return f"{names[digit.name]}={digit.level}" if layout[digit.name].bits else names[digit.name]


def _own_id(site: Sequence[Digit], dim: int) -> int:
    return int.from_bytes(
        hashlib.sha256(f"{dim}:{','.join(map(str, site))}".encode()).digest()[:8], "big"
    )


def _remembered(layout: Layout) -> dict[Site, Index]:
    # Pickles of the first release hold the indices on the layout.
    known = dict(zip(layout.sites, getattr(layout, "_indices", ())))
    return known | dict(x for axis in layout.axes for x in dict(axis._notes).get("indices", ()))


def indices_of(layout: Layout, names: Mapping[str, str] | None = None) -> list[Index]:
    """The remembered indices, or else ones whose ids follow from the bits of each site."""
    known, names, indices = _remembered(layout), names or {x: x for x in layout.names}, []
    for site, dim in zip(layout.sites, layout.dims):
        tags = ["Qubit" if dim == 2 else "Qudit", *(_tag(layout, digit, names) for digit in site)]
        own = Index(dim, ",".join(tags), _own_id(site, dim))
        indices.append(
            known[site]
            if site in known and known[site].dim == dim and known[site].id != own.id
            else own
        )
    return indices


def _shortened(tag: str, length: int) -> str:
    name, sign, number = tag.rpartition("=") if _NUMBERED.fullmatch(tag) else (tag, "", "")
    return _cut(name, length - len(sign + number), length) + sign + number


def indices_for_file(layout: Layout, length: int) -> list[Index]:
    """Within ITensor's limits, with a warning if that takes changes."""
    indices, changes = [], []
    for n, (whole, index) in enumerate(
        zip(indices_of(layout), indices_of(layout, _short_names(layout, length))), 1
    ):
        tags = [_shortened(tag, length) for tag in index._tag_list]
        changes += [
            f"{a.partition('=')[0]} as {b.partition('=')[0]}"
            for a, b in zip(whole._tag_list, tags)
            if a != b
        ]
        if len(layout.sites[n - 1]) > _MAX_TAGS:
            tags = [tags[0], f"n={n}"]
            changes.append("sites of more than four bits by their number")
        elif len(tags) > _MAX_TAGS:
            tags = sorted(tags, key=lambda tag: "=" in tag)[-_MAX_TAGS:]
            changes += ["only four tags of each site"] * (len(tags) > len(layout.sites[n - 1]))
        indices.append(Index(index.dim, ",".join(tags), index.id))
    if changes:
        julia = f". For Julia alone, tag_length={JULIA_TAGS} keeps more" * (length < JULIA_TAGS)
        warnings.warn(
            f"ITensor allows {_MAX_TAGS} tags of {length} characters, so the file's tags give "
            f"{', '.join(dict.fromkeys(changes))}; qt.load restores the full layout{julia}",
            stacklevel=4,
        )
    return indices


def sites_within(wanted: Layout, indices: Sequence[Index]) -> Layout | None:
    """The axes of ``wanted`` in the file's order, if its ids or tags say which digits each site
    has.

    Tags have no order, so within a site that is told by the id, or else taken from ``wanted``.
    """
    digits = [digit for site in wanted.sites for digit in site]
    spellings = [
        {x: x for x in wanted.names},
        *(_short_names(wanted, n) for n in (JULIA_TAGS, CPP_TAGS)),
    ]
    by_tag = {_tag(wanted, digit, names): digit for names in spellings[::-1] for digit in digits}
    by_id = {index.id: site for index, site in zip(indices_of(wanted), wanted.sites)}
    sites = []
    for index in indices:
        tagged = {by_tag.get(axis_name(tag)) for tag in index._tag_list}
        site = tuple(digit for digit in digits if digit in tagged)
        orders = permutations(site) if len(site) <= _MAX_TAGS else ()
        known = next((x for x in orders if _own_id(x, index.dim) == index.id), None)
        sites.append(known or max(site, by_id.get(index.id, ()), key=len))
    return (
        Layout(wanted.axes, sites)
        if all(sites) and sorted(x for site in sites for x in site) == sorted(digits)
        else None
    )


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
