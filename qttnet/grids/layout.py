"""The order of bits along a chain."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

from qttnet.grids.axis import Axis, Digit
from qttnet.grids.grid import Grid, Site, checked_axes
from qttnet.support.errors import QTTError, check_choice


def _discrete_sites(axes: tuple[Axis, ...]) -> list[Site]:
    return [axis._digits for axis in axes if not axis.bits]


def _scales(axes: tuple[Axis, ...], align: str) -> list[Site]:
    """The bits of each length scale, coarsest first."""
    check_choice("align", align, ("coarse", "fine"))
    depth = max(axis.bits for axis in axes)
    scales: list[list[Digit]] = [[] for _ in range(depth)]
    for axis in axes:
        first = 0 if align == "coarse" else depth - axis.bits
        for level in range(axis.bits):
            scales[first + level].append(Digit(axis.name, level + 1))
    return [tuple(scale) for scale in scales]


class Layout(Grid):
    """Which bits of which axes each site of a chain carries.

    `interleaved`, `fused` and `serial` give the usual orders. For any other, list the sites:

    >>> x, y = qt.Axis.interval("x", 2), qt.Axis.interval("y", 1)
    >>> qt.Layout([x, y], ["x=2", ["x=1", "y=1"]]).dims
    (2, 4)
    """

    def __init__(self, axes: Iterable[Axis], sites: Iterable[Any]) -> None:
        super().__init__(axes, sites)
        if not all(self.sites):
            raise QTTError("sites holds an empty site; give each site at least one bit")

    @classmethod
    def interleaved(cls, *axes: Axis, align: str = "coarse") -> Layout:
        """One bit per site, scale by scale: x=1, y=1, x=2, y=2, …

        Axes with fewer bits end early, or with ``align="fine"`` start late.
        """
        axes = checked_axes(axes)
        bits = [(digit,) for scale in _scales(axes, align) for digit in scale]
        return cls(axes, _discrete_sites(axes) + bits)

    @classmethod
    def fused(cls, *axes: Axis, align: str = "coarse") -> Layout:
        """One site per length scale, holding that scale's bit of every axis."""
        axes = checked_axes(axes)
        return cls(axes, _discrete_sites(axes) + _scales(axes, align))

    @classmethod
    def serial(cls, *axes: Axis) -> Layout:
        """One axis after the other: x=1 … x=R, y=1 … y=R."""
        axes = checked_axes(axes)
        bits = [(digit,) for axis in axes if axis.bits for digit in axis._digits]
        return cls(axes, _discrete_sites(axes) + bits)

    def _with_parts(self, axes: list[Axis], sites: list[Site]) -> Any:
        return Layout(axes, sites)

    def _resized(self, axes: Mapping[str, Axis]) -> Layout:
        """In the same style, with named axes swapped for others of any size."""
        new = [axes.get(axis.name, axis) for axis in self.axes]
        for style in (Layout.serial, Layout.interleaved, Layout.fused):
            if style(*self.axes) == self:
                return style(*new)
        successors, sites = dict(zip(self.names, new)), []
        for site in self.sites:
            sites.append(
                [
                    x
                    for digit in site
                    for x in successors[digit.name]._digits[digit.level - 1 : digit.level]
                ]
            )
            for digit in site:
                if digit == self[digit.name]._digits[-1]:
                    sites += [[x] for x in successors[digit.name]._digits[digit.level :]]
        return Layout(new, filter(None, sites))

    def without(self, *names: str) -> Layout:
        """The layout that is left when these axes are taken out."""
        if not names:
            return self
        gone = {self[name].name for name in names}
        sites = [tuple(digit for digit in site if digit.name not in gone) for site in self.sites]
        return Layout([axis for axis in self.axes if axis.name not in gone], filter(None, sites))

    def __repr__(self) -> str:
        axes = self._axes_text
        for style in (Layout.serial, Layout.interleaved, Layout.fused):
            if style(*self.axes) == self:
                return f"Layout.{style.__name__}({axes})"
        sites = ["+".join(map(str, site)) for site in self.sites]
        shown = sites if len(sites) <= 12 else [*sites[:8], "…", *sites[-3:]]
        return f"Layout({axes}; {' '.join(shown)})"


def as_layout(layout: Layout | Axis) -> Layout:
    if isinstance(layout, Axis):
        return Layout.serial(layout)
    if not isinstance(layout, Layout):
        raise QTTError(f"layout={layout!r} must be a qt.Layout or a qt.Axis")
    return layout


def lone_axis(name: str, axis: Any) -> Axis:
    if isinstance(axis, Layout) and len(axis.axes) == 1:
        return axis.axes[0]
    if not isinstance(axis, Axis):
        raise QTTError(f"{name}={axis!r} must be a qt.Axis")
    return axis
