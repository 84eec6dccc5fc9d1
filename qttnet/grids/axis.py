"""One variable of a function: its grid points and their coordinates."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from qttnet.support.errors import QTTError, check_choice, check_integer, check_positive, check_real
from qttnet.support.notebook import html_table

MAX_BITS = 62
KINDS = (
    "interval",
    "momentum",
    "lattice",
    "imaginary_time",
    "matsubara",
    "real_time",
    "real_frequency",
    "discrete",
)


class Digit(NamedTuple):
    """Bit ``level`` of an axis, 1 being the most significant. A discrete axis is one digit."""

    name: str
    level: int

    def __str__(self) -> str:
        return f"{self.name}={self.level}"


def _size(bits: int) -> int:
    return 2 ** check_integer("bits", bits, 1, MAX_BITS)


@dataclass(frozen=True, repr=False)
class Axis:
    """A named, equally spaced grid. Build one with a class method, such as `Axis.interval`.

    Point ``i`` lies at ``start + i * step``, and ``stop`` is one step past the last point.
    """

    name: str
    kind: str
    size: int
    start: float
    stop: float
    beta: float | None = None
    statistics: str | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or not self.name.isidentifier():
            raise QTTError(f"name={self.name!r} must be an identifier, such as 'x' or 'nu_1'")
        if not 0 < self.step < math.inf:
            raise QTTError(f"stop={self.stop!r} must lie above start={self.start!r}")

    @classmethod
    def interval(cls, name: str, bits: int, start: float = 0.0, stop: float = 1.0) -> Axis:
        """2^bits points on [start, stop)."""
        start, stop = check_real("start", start), check_real("stop", stop)
        return cls(name, "interval", _size(bits), start, stop)

    @classmethod
    def momentum(cls, name: str, bits: int) -> Axis:
        """k = 2π i / 2^bits. Coordinates wrap around the Brillouin zone."""
        return cls(name, "momentum", _size(bits), 0.0, 2 * math.pi)

    @classmethod
    def lattice(cls, name: str, bits: int) -> Axis:
        """The integers 0 … 2^bits − 1."""
        return cls(name, "lattice", _size(bits), 0.0, float(_size(bits)))

    @classmethod
    def imaginary_time(cls, name: str, bits: int, beta: float, statistics: str) -> Axis:
        """τ = β i / 2^bits, for ``statistics`` "fermion" or "boson"."""
        beta = check_positive("beta", beta)
        check_choice("statistics", statistics, ("fermion", "boson"))
        return cls(name, "imaginary_time", _size(bits), 0.0, beta, beta, statistics)

    @classmethod
    def matsubara(cls, name: str, bits: int, beta: float, statistics: str) -> Axis:
        """ν = (2n + ξ) π / β with n = i − 2^(bits − 1); ξ is 1 for "fermion", 0 for "boson"."""
        size, beta = _size(bits), check_positive("beta", beta)
        check_choice("statistics", statistics, ("fermion", "boson"))
        start, stop = ((n + (statistics == "fermion")) * math.pi / beta for n in (-size, size))
        return cls(name, "matsubara", size, start, stop, beta, statistics)

    @classmethod
    def real_time(cls, name: str, bits: int, t_max: float) -> Axis:
        """2^bits times on [0, t_max)."""
        return cls(name, "real_time", _size(bits), 0.0, check_positive("t_max", t_max))

    @classmethod
    def real_frequency(cls, name: str, bits: int, w_max: float) -> Axis:
        """2^bits frequencies on [−w_max, w_max)."""
        w_max = check_positive("w_max", w_max)
        return cls(name, "real_frequency", _size(bits), -w_max, w_max)

    @classmethod
    def discrete(cls, name: str, size: int) -> Axis:
        """The labels 0 … size − 1 on one undivided site, such as orbitals."""
        size = check_integer("size", size, 1, 2**31)
        return cls(name, "discrete", size, 0.0, float(size))

    @property
    def bits(self) -> int:
        """The number of bits; 0 for a discrete axis."""
        return 0 if self.kind == "discrete" else self.size.bit_length() - 1

    @property
    def step(self) -> float:
        """The distance between neighbouring points."""
        if self.kind == "matsubara" and self.beta:
            return 2 * math.pi / self.beta
        return (self.stop - self.start) / self.size

    @cached_property
    def _digits(self) -> tuple[Digit, ...]:
        return tuple(Digit(self.name, level) for level in range(1, max(self.bits, 1) + 1))

    @property
    def _radix(self) -> int:
        return self.size if self.kind == "discrete" else 2

    @property
    def _is_countable(self) -> bool:
        """Whether a function on this axis has no values between its points."""
        return self.kind in ("lattice", "discrete", "matsubara")

    @property
    def _anchor(self) -> tuple[int, float]:
        """An index and its coordinate. Counting from near zero keeps small coordinates exact."""
        if self.kind == "matsubara":
            return self.size // 2, self.step / 2 if self.statistics == "fermion" else 0.0
        if self.start == -self.stop:
            return self.size // 2, 0.0
        return 0, self.start

    def renamed(self, name: str) -> Axis:
        """The same grid under another name."""
        return self if name == self.name else replace(self, name=name)

    def coordinate(self, i: ArrayLike) -> Any:
        """The coordinates of grid indices: integers on lattice and discrete axes, else floats."""
        return self._coordinates(self._checked(i))

    def _coordinates(self, indices: np.ndarray, start: int = 0) -> Any:
        if self.kind in ("lattice", "discrete"):
            return indices + start
        origin, offset = self._anchor
        return offset + (indices + (start - origin)) * self.step

    def index(self, x: ArrayLike) -> Any:
        """The indices of the grid points nearest to coordinates."""
        values = np.asarray(x)
        if values.dtype.kind not in "iuf" or not np.isfinite(values).all():
            raise QTTError(f"{self.name}={x!r} must be finite real coordinates")
        if self.kind in ("lattice", "discrete") and values.dtype.kind != "f":
            return self._checked(values)[()]
        origin, offset = self._anchor
        steps = (values.astype(float) - offset) / self.step
        if self.kind == "momentum":
            return (np.rint(steps % self.size).astype(np.int64) % self.size)[()]
        # The half-open range of a continuous variable reaches a whole step past its last point.
        reach = 0.5 if self._is_countable else 1 + 1e-9
        outside = (steps < -origin - 0.5) | (steps > self.size - origin - 1 + reach)
        if outside.any():
            raise QTTError(
                f"{self.name}={values[outside].flat[0]} is off the grid, which runs from "
                f"{self.coordinate(0):g} to {self.coordinate(self.size - 1):g}"
            )
        return np.clip(np.rint(steps).astype(np.int64) + origin, 0, self.size - 1)[()]

    def _checked(self, i: ArrayLike) -> np.ndarray:
        indices = np.asarray(i)
        if indices.size and indices.dtype.kind not in "iu":
            raise QTTError(
                f"index {self.name}={i!r} must be integers from 0 to {self.size - 1}; "
                "axis.index(x) turns coordinates into indices"
            )
        outside = (indices < 0) | (indices >= self.size)
        if outside.any():
            raise QTTError(
                f"index {self.name}={indices[outside].flat[0]} is off the grid; "
                f"use 0 to {self.size - 1}"
            )
        return indices.astype(np.int64, copy=False)

    def _same_grid(self, other: Axis) -> bool:
        """Whether the points and statistics agree, up to rounding and whatever the names."""
        slack = 1e-14 * (self.stop - self.start)
        return (
            (self.size, self.bits, self.statistics) == (other.size, other.bits, other.statistics)
            and abs(self.start - other.start) <= slack
            and abs(self.stop - other.stop) <= slack
        )

    @property
    def _arguments(self) -> dict[str, Any]:
        """What the class method named by ``kind`` takes to build this axis again."""
        thermal = {"beta": self.beta, "statistics": self.statistics}
        extra: dict[str, dict[str, Any]] = {
            "interval": {"start": self.start, "stop": self.stop},
            "imaginary_time": thermal,
            "matsubara": thermal,
            "real_time": {"t_max": self.stop},
            "real_frequency": {"w_max": self.stop},
        }
        extent = {"size": self.size} if self.kind == "discrete" else {"bits": self.bits}
        return extent | extra.get(self.kind, {})

    def __repr__(self) -> str:
        arguments = ", ".join(f"{key}={value!r}" for key, value in self._arguments.items())
        return f"Axis.{self.kind}({self.name!r}, {arguments})"

    def _repr_html_(self) -> str:
        first, last = self.coordinate([0, self.size - 1])
        rows = {"points": self.size, "from": f"{first:g}", "to": f"{last:g}"}
        return html_table(repr(self), rows | {"step": f"{self.step:g}"})
