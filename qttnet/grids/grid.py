"""What chains and trees share: axes, and sites that carry their digits."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np

from qttnet.grids.axis import Axis, Digit
from qttnet.support.errors import QTTError
from qttnet.support.notebook import html_table

Site = tuple[Digit, ...]


def parse_digit(digit: Any) -> Digit:
    """Read "x=3" or ("x", 3). A bare name is level 1, which suits a discrete axis."""
    if isinstance(digit, Digit):
        return digit
    try:
        if isinstance(digit, str):
            name, _, level = digit.partition("=")
            return Digit(name.strip(), int(level or 1))
        name, level = digit
        return Digit(name, int(level))
    except (TypeError, ValueError):
        raise QTTError(f"bit {digit!r} must be written 'x=3' or ('x', 3)") from None


def parse_site(site: Any) -> Site:
    """Read one digit, or a collection of them."""
    pair = isinstance(site, tuple) and len(site) == 2 and isinstance(site[1], int | np.integer)
    if pair or isinstance(site, str) or not isinstance(site, Iterable):
        return (parse_digit(site),)
    return tuple(parse_digit(digit) for digit in site)


def checked_axes(axes: Iterable[Axis]) -> tuple[Axis, ...]:
    axes = (axes,) if isinstance(axes, Axis) else tuple(axes)
    if not axes or not all(isinstance(axis, Axis) for axis in axes):
        raise QTTError(f"axes={axes!r} must be one or more qt.Axis objects")
    for name, count in Counter(axis.name for axis in axes).items():
        if count > 1:
            raise QTTError(f"two axes are named {name!r}; give each axis its own name")
    return axes


def same_grid(first: Axis, second: Axis) -> bool:
    return first is second or first._same_grid(second)


def require_same_grid(first: Axis, second: Axis) -> None:
    if not same_grid(first, second):
        cause = ""
        if first._basis and second._basis and first.beta != second.beta:
            cause = "; they have different beta"
        elif (first._basis or second._basis) and first._basis != second._basis:
            cause = "; they do not share one basis, so bring one to the other with qt.resample"
        raise QTTError(f"{first!r} and {second!r} must be the same grid to be matched{cause}")


class Grid:
    """Axes whose digits are dealt out to sites. A site's first digit is its most significant."""

    axes: tuple[Axis, ...]
    sites: tuple[Site, ...]

    def __init__(self, axes: Iterable[Axis], sites: Iterable[Any]) -> None:
        self.__dict__.update(axes=checked_axes(axes), sites=tuple(map(parse_site, sites)))
        placed = Counter(digit for site in self.sites for digit in site)
        for digit in (*placed, *self._radices):
            if digit not in self._radices:
                raise QTTError(f"bit {digit} belongs to none of the axes {self.axes}")
            if placed[digit] != 1:
                fault = "is missing" if placed[digit] == 0 else "is doubled"
                raise QTTError(f"bit {digit} {fault}; put every bit on exactly one site")

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"a {type(self).__name__} is immutable")

    @property
    def _key(self) -> tuple[Any, ...]:
        return self.axes, self.sites

    def __eq__(self, other: Any) -> bool:
        return self is other or (type(other) is type(self) and self._key == other._key)

    def __hash__(self) -> int:
        return hash(self._key)

    @cached_property
    def names(self) -> tuple[str, ...]:
        """The names of the axes."""
        return tuple(axis.name for axis in self.axes)

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of points along each axis."""
        return tuple(axis.size for axis in self.axes)

    @property
    def size(self) -> int:
        """The number of grid points."""
        return math.prod(self.shape)

    @cached_property
    def dims(self) -> tuple[int, ...]:
        """The dimension of each site."""
        return tuple(math.prod(self._radices[digit] for digit in site) for site in self.sites)

    @property
    def _children(self) -> list[list[int]]:
        """For each site those directly below it. A chain hangs from its last site."""
        return [[n - 1] if n else [] for n in range(len(self.sites))]

    @cached_property
    def _radices(self) -> dict[Digit, int]:
        """Every digit with its number of values, in the order of a dense array."""
        return {d: radix for axis in self.axes for d, radix in zip(axis._digits, axis.radices)}

    @property
    def _axes_text(self) -> str:
        return ", ".join(f"{a.name}:{f'2^{a.bits}' if a._is_binary else a.size}" for a in self.axes)

    def _repr_html_(self) -> str:
        sites = " ".join("+".join(map(str, site)) or "·" for site in self.sites)
        return html_table(repr(self), {axis.name: axis for axis in self.axes} | {"sites": sites})

    def __getitem__(self, name: str) -> Axis:
        if name not in self.names:
            raise QTTError(f"unknown axis {name!r}; the axes are {', '.join(self.names)}")
        return self.axes[self.names.index(name)]

    def __contains__(self, name: object) -> bool:
        return name in self.names

    def _place_value(self, digit: Digit) -> int:
        return self[digit.name]._places[digit.level - 1]

    def _points(self, indices: Mapping[str, Any]) -> tuple[np.ndarray, tuple[int, ...]]:
        """Checked, broadcast indices as an array (axis, point), and their common shape."""
        columns = {name: self[name]._checked(value) for name, value in indices.items()}
        if missing := [name for name in self.names if name not in columns]:
            raise QTTError(f"no value for axis {', '.join(missing)}; give all, or use slice()")
        try:
            arrays = np.broadcast_arrays(*(columns[name] for name in self.names))
        except ValueError:
            shapes = {name: column.shape for name, column in columns.items()}
            raise QTTError(f"the shapes {shapes} do not broadcast against each other") from None
        return np.stack([array.ravel() for array in arrays]), arrays[0].shape

    def _in_order(self, values: Any, digits: Sequence[Any]) -> Any:
        """An array with these digits as its leading dimension, in the order of the axes instead."""
        order = [*(digits.index(digit) for digit in self._radices), len(digits)]
        unfolded = values.reshape(*(self._radices[digit] for digit in digits), -1)
        moved = (
            unfolded.permute(order) if hasattr(unfolded, "permute") else unfolded.transpose(order)
        )
        return moved.reshape(values.shape)

    def _point_text(self, point: np.ndarray) -> str:
        return ", ".join(
            f"{a.name}={a.coordinate(i):.15g} (index {i})" for a, i in zip(self.axes, point)
        )

    def _encode(self, points: np.ndarray) -> np.ndarray:
        """Axis indices (axis, point) as site values (site, point)."""
        if self._bit_places is not None:
            axes, shifts = self._bit_places
            values = points.take(axes, axis=0)
            values >>= shifts
            values &= 1
            return values
        values = np.zeros((len(self.sites), points.shape[1]), dtype=np.int64)
        for row, site in zip(values, self._digit_places):
            for n, (axis, place, radix) in enumerate(site):
                if n:
                    row *= radix
                if radix == 2 and not place & (place - 1):
                    row += points[axis] >> (place.bit_length() - 1) & 1
                else:
                    row += points[axis] // place % radix
        return values

    @cached_property
    def _bit_places(self) -> tuple[np.ndarray, np.ndarray] | None:
        """If each site is one bit of a binary axis: its axis, and its power of two as a column."""
        if set(self.dims) != {2} or not all(axis._is_binary for axis in self.axes):
            return None
        axes, places, _ = zip(*(site[0] for site in self._digit_places))
        return np.array(axes), np.array([[place.bit_length() - 1] for place in places])

    @cached_property
    def _digit_places(self) -> list[list[tuple[int, int, int]]]:
        """For each digit of each site: the number of its axis, its place value and its radix."""
        return [
            [(self.names.index(d.name), self._place_value(d), self._radices[d]) for d in site]
            for site in self.sites
        ]

    @cached_property
    def _site_offsets(self) -> list[np.ndarray]:
        """For each site an array (value, axis): what that value adds to the axis indices."""
        tables = []
        for site, dim in zip(self.sites, self.dims):
            table = np.zeros((dim, len(self.axes)), dtype=np.int64)
            rest = np.arange(dim)
            for digit in reversed(site):
                rest, value = np.divmod(rest, self._radices[digit])
                table[:, self.names.index(digit.name)] += value * self._place_value(digit)
            tables.append(table)
        return tables

    def _decode(self, values: np.ndarray) -> np.ndarray:
        """Site values (site, point) as axis indices (axis, point)."""
        if self._bit_places is not None:
            axes, shifts = self._bit_places
            shifted = values << shifts
            return np.array([shifted[axes == n].sum(0) for n in range(len(self.axes))])
        parts = (table.take(row, axis=0) for table, row in zip(self._site_offsets, values))
        return sum(parts).T  # type: ignore[union-attr]

    def _with_parts(self, axes: list[Axis], sites: list[Site]) -> Self:
        """A layout of the same shape, with these axes and these digits on its sites."""
        raise NotImplementedError

    def _with_site_axis(self, axis: Axis) -> Self:
        """With an undivided axis of any size in place of the one of its name."""
        axes = [axis if own.name == axis.name else own for own in self.axes]
        return self._with_parts(axes, list(self.sites))

    def rename(self, names: Mapping[str, str]) -> Self:
        """The same layout with axes renamed, as in ``{"nu": "s"}``."""
        if not isinstance(names, Mapping):
            raise QTTError(f"names={names!r} must map old names to new ones, as {{'x': 'y'}}")
        return self.replace({old: self[old].renamed(new) for old, new in names.items()})

    def replace(self, axes: Mapping[str, Axis]) -> Self:
        """The same order of bits, with named axes swapped for others of their size."""
        for name, axis in axes.items():
            if not isinstance(axis, Axis) or axis.radices != self[name].radices:
                raise QTTError(
                    f"{axis!r} must be an axis of the same size and digits as {self[name]!r}"
                )
        new = {a.name: axes[a.name]._following(a) if a.name in axes else a for a in self.axes}
        sites = [tuple(Digit(new[d.name].name, d.level) for d in site) for site in self.sites]
        return self._with_parts(list(new.values()), sites)

    def _require_axes(self, axes: Sequence[Axis]) -> None:
        """Insist on these very axes, in any order."""
        if sorted(axis.name for axis in axes) != sorted(self.names):
            names = tuple(axis.name for axis in axes)
            raise QTTError(f"layout has the axes {self.names}, but {names} are needed")
        for axis in axes:
            require_same_grid(axis, self[axis.name])
