"""Finding sites by their tags, and lending them to an axis for one operation."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from qttnet.grids.axis import Axis, Digit
from qttnet.grids.layout import Layout
from qttnet.io.indices import Index, axis_name, indices_of, layout_of, with_indices
from qttnet.support.errors import QTTError
from qttnet.trains.qtt import QTT, require_train

Sites = Sequence[Index]


def checked_sites(sites: Any) -> list[Index]:
    sites = indices_of(sites.layout) if isinstance(sites, QTT) else sites
    if (
        not isinstance(sites, Sequence)
        or not sites
        or not all(isinstance(s, Index) for s in sites)
        or len(set(sites)) < len(sites)
    ):
        raise QTTError(f"sites={sites!r} must be a list of different Index objects")
    return list(sites)


def layout_for(sites: Sites) -> Layout:
    """From the tags; sites without any count as the bits of an axis ``n``."""
    if any(site._numbered for site in sites):
        return layout_of(sites)
    return with_indices(
        layout_of([Index(site.dim, f"n={n}") for n, site in enumerate(sites, 1)]), sites
    )


def findallsites_by_tag(sites: Sites | QTT, tag: str = "x") -> list[int]:
    """The positions, from 0, of the sites tagged ``tag=1``, ``tag=2``, …

    Parameters
    ----------
    sites, tag
        Indices or a state, and the name in their tags.

    Returns
    -------
    list of int
        From the most significant bit.

    Examples
    --------
    >>> it = qt.itensor
    >>> sites = [it.Index(2, f"Qubit,x={n}") for n in (1, 2)]
    >>> it.findallsites_by_tag(sites[::-1], tag="x")
    [1, 0]
    """
    found = [
        (d.level, n)
        for n, site in enumerate(checked_sites(sites))
        for d in site._numbered
        if d.name == axis_name(tag)
    ]
    if sorted(level for level, _ in found) != list(range(1, len(found) + 1)):
        raise QTTError(f"the tags {tag}=1, {tag}=2, … must each be on exactly one site")
    return [n for _, n in sorted(found)]


def findallsiteinds_by_tag(sites: Sites | QTT, tag: str = "x") -> list[Index]:
    """The indices tagged ``tag=1``, ``tag=2``, …

    Parameters
    ----------
    sites, tag
        Indices or a state, and the name in their tags.

    Returns
    -------
    list of Index
        From the most significant bit.

    Examples
    --------
    >>> it = qt.itensor
    >>> sites = [it.Index(2, f"Qubit,x={n}") for n in (1, 2)]
    >>> it.findallsiteinds_by_tag(sites[::-1], tag="x") == sites
    True
    """
    indices = checked_sites(sites)
    return [indices[n] for n in findallsites_by_tag(indices, tag)]


def target_sites(state: QTT, tag: str, given: Sites | None = None) -> list[Index]:
    sites = checked_sites(require_train("the state", state))
    found = findallsiteinds_by_tag(sites, tag) if given is None else checked_sites(given)
    if not found or not set(found) <= set(sites) or any(site.dim != 2 for site in found):
        chosen = f"tag={tag!r}" if given is None else "the given sites"
        raise QTTError(
            f"{chosen} must pick sites of dimension 2 from {[site.tags for site in sites]}"
        )
    return found


class Workspace:
    """Named groups of sites become axes. Every other site is a discrete axis of its own."""

    def __init__(self, groups: Mapping[Axis, Sites]) -> None:
        self.axes = {axis.name: axis for axis in groups}
        self.digits = {
            site: digit
            for axis, sites in groups.items()
            for site, digit in zip(sites, axis._digits)
        }

    @classmethod
    def of_lattices(cls, **groups: Sites) -> Workspace:
        return cls({Axis.lattice(name, len(sites)): sites for name, sites in groups.items()})

    def layout(self, sites: Sites) -> Layout:
        for site in sites:
            if site not in self.digits:
                name = f"s{len(self.digits)}"
                axis = self.axes[name] = Axis.discrete(name, site.dim)
                self.digits[site] = axis._digits[0]
        names = {self.digits[site].name for site in sites}
        return Layout(
            [axis for name, axis in self.axes.items() if name in names],
            [self.digits[site] for site in sites],
        )

    def enter(self, state: QTT) -> QTT:
        return QTT._of(state._cores(), self.layout(checked_sites(state)))

    def leave(self, result: QTT, like: QTT | None = None, **new: Sites) -> QTT:
        """``new`` gives axes other sites. On the sites of ``like``, its coordinates are kept."""
        indices = {digit: site for site, digit in self.digits.items()}
        indices |= {
            Digit(name, n): site for name, sites in new.items() for n, site in enumerate(sites, 1)
        }
        if any(len(site) > 1 for site in result.layout.sites):
            result = result.relayout(
                Layout(result.layout.axes, [d for site in result.layout.sites for d in site])
            )
        sites = checked_sites([indices[digit] for (digit,) in result.layout.sites])
        return QTT._of(
            result._cores(),
            like.layout if like is not None and checked_sites(like) == sites else layout_for(sites),
        )
