"""One variable of a function: its grid points and their coordinates."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from qttnet.grids.radices import checked_size, radices_of
from qttnet.support.errors import QTTError, check_choice, check_integer, check_positive, check_real
from qttnet.support.notebook import html_table

if TYPE_CHECKING:
    from qttnet.grids.dlr import Basis

KINDS = (
    "interval",
    "momentum",
    "lattice",
    "imaginary_time",
    "matsubara",
    "real_time",
    "real_frequency",
    "discrete",
    "nodes",
    "dlr",
    "dlr_time",
)


_UNDIVIDED = ("discrete", "nodes", "dlr", "dlr_time")


class Digit(NamedTuple):
    """Bit ``level`` of an axis, 1 being the most significant. A discrete axis is one digit."""

    name: str
    level: int

    def __str__(self) -> str:
        return f"{self.name}={self.level}"


@lru_cache(maxsize=1024)
def _digits_of(name: str, count: int) -> tuple[Digit, ...]:
    return tuple(Digit(name, level) for level in range(1, count + 1))


@dataclass(frozen=True, repr=False)
class Axis:
    """A named grid. Build one with a class method, such as `Axis.interval`.

    Give it ``bits`` for 2^bits points, or any ``size``, which gets one digit per prime factor.
    Point ``i`` lies at ``start + i * step``. ``stop`` is one step past the last point, or with
    ``endpoint`` the last point itself.
    """

    name: str
    kind: str
    size: int
    start: float
    stop: float
    beta: float | None = None
    statistics: str | None = None
    endpoint: bool = False
    # Of an axis of nodes: the points and their weights.
    _nodes: tuple[tuple[float, ...], ...] = ()
    # Of a part of a larger axis: its digits, if they are not the usual ones for its size.
    _order: tuple[int, ...] = ()
    # What another code knew of this axis, as pairs of a key and a value, for the way back.
    _notes: tuple[tuple[str, Any], ...] = field(default=(), compare=False)
    # Of a DLR axis: the poles and all the nodes, which a file keeps as they are.
    _basis: Basis | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or not self.name.isidentifier():
            raise QTTError(f"name={self.name!r} must be an identifier, such as 'x' or 'nu_1'")
        if self.endpoint and self.size < 2:
            raise QTTError("an axis with its end point needs a size of at least 2")
        if not 0 < self.step < math.inf:
            raise QTTError(f"stop={self.stop!r} must lie above start={self.start!r}")

    @classmethod
    def interval(
        cls,
        name: str,
        bits: int | None = None,
        start: float = 0.0,
        stop: float = 1.0,
        *,
        size: int | None = None,
        endpoint: bool = False,
    ) -> Axis:
        """Points on [start, stop), or with ``endpoint`` on [start, stop]."""
        start, stop = check_real("start", start), check_real("stop", stop)
        return cls(name, "interval", checked_size(bits, size), start, stop, endpoint=bool(endpoint))

    @classmethod
    def momentum(cls, name: str, bits: int | None = None, *, size: int | None = None) -> Axis:
        """k = 2π i / size. Coordinates wrap around the Brillouin zone."""
        return cls(name, "momentum", checked_size(bits, size), 0.0, 2 * math.pi)

    @classmethod
    def lattice(cls, name: str, bits: int | None = None, *, size: int | None = None) -> Axis:
        """The integers 0 … size − 1."""
        size = checked_size(bits, size)
        return cls(name, "lattice", size, 0.0, float(size))

    @classmethod
    def imaginary_time(
        cls,
        name: str,
        bits: int | None = None,
        beta: float | None = None,
        statistics: str | None = None,
        *,
        size: int | None = None,
        endpoint: bool = False,
    ) -> Axis:
        """τ on [0, β), or with ``endpoint`` on [0, β], for ``statistics`` "fermion" or "boson"."""
        size, beta = checked_size(bits, size), check_positive("beta", beta)
        check_choice("statistics", statistics, ("fermion", "boson"))
        return cls(name, "imaginary_time", size, 0.0, beta, beta, statistics, bool(endpoint))

    @classmethod
    def matsubara(
        cls,
        name: str,
        bits: int | None = None,
        beta: float | None = None,
        statistics: str | None = None,
        *,
        size: int | None = None,
    ) -> Axis:
        """ν = (2n + ξ) π / β with n = i − size // 2; ξ is 1 for "fermion", 0 for "boson"."""
        size, beta = checked_size(bits, size), check_positive("beta", beta)
        check_choice("statistics", statistics, ("fermion", "boson"))
        ends = -(size // 2), size - size // 2
        start, stop = ((2 * n + (statistics == "fermion")) * math.pi / beta for n in ends)
        return cls(name, "matsubara", size, start, stop, beta, statistics)

    @classmethod
    def real_time(
        cls,
        name: str,
        bits: int | None = None,
        t_max: float | None = None,
        *,
        size: int | None = None,
        t_min: float = 0.0,
        endpoint: bool = False,
    ) -> Axis:
        """Times on [t_min, t_max), or with ``endpoint`` on [t_min, t_max]."""
        start, stop = (
            check_real("t_min", t_min),
            (check_real if t_min else check_positive)("t_max", t_max),
        )
        return cls(
            name, "real_time", checked_size(bits, size), start, stop, endpoint=bool(endpoint)
        )

    @classmethod
    def real_frequency(
        cls,
        name: str,
        bits: int | None = None,
        w_max: float | None = None,
        *,
        size: int | None = None,
        w_min: float | None = None,
        endpoint: bool = False,
    ) -> Axis:
        """Frequencies from ``w_min``, by default −w_max, up to ``w_max``, as in `interval`."""
        stop = (check_positive if w_min is None else check_real)("w_max", w_max)
        start = -stop if w_min is None else check_real("w_min", w_min)
        return cls(
            name, "real_frequency", checked_size(bits, size), start, stop, endpoint=bool(endpoint)
        )

    @classmethod
    def discrete(cls, name: str, size: int) -> Axis:
        """The labels 0 … size − 1 on one undivided site, such as orbitals."""
        size = check_integer("size", size, 1, 2**31)
        return cls(name, "discrete", size, 0.0, float(size))

    @classmethod
    def nodes(cls, name: str, points: ArrayLike, weights: ArrayLike) -> Axis:
        """One undivided site at any points, such as Gauss's. ``integrate`` uses the weights."""
        arrays = [np.asarray(points), np.asarray(weights)]
        if not all(
            x.ndim == 1
            and x.size == arrays[0].size > 0
            and x.dtype.kind in "iuf"
            and np.isfinite(x).all()
            for x in arrays
        ):
            raise QTTError(f"the axis {name} needs finite real points, and one weight for each")
        if len(np.unique(arrays[0])) < (size := arrays[0].size):
            raise QTTError(f"the axis {name} has one point twice")
        nodes = tuple(tuple(x.astype(float).tolist()) for x in arrays)
        return cls(name, "nodes", size, 0.0, float(size), _nodes=nodes)

    @classmethod
    def dlr(cls, name: str, beta: float, w_max: float, statistics: str, tol: float = 1e-9) -> Axis:
        """One site of the Matsubara frequencies that fix any function with a spectrum in ±w_max.

        That is the discrete Lehmann representation, exact to about ``tol``. It goes wherever a
        Matsubara axis goes, and `to_imaginary_time` turns it into one site of times.

        Examples
        --------
        >>> nu = qt.Axis.dlr("nu", beta=10.0, w_max=4.0, statistics="fermion")
        >>> g = qt.to_imaginary_time(-1j / qt.coordinate(nu), {"nu": "tau"})
        >>> round(float(g(tau=1.234).real), 7)
        -0.5
        """
        # SciPy loads slowly, and the command line starts without it.
        from qttnet.grids.dlr import basis_for  # noqa: PLC0415

        beta, w_max = check_positive("beta", beta), check_positive("w_max", w_max)
        check_choice("statistics", statistics, ("fermion", "boson"))
        if not 1e-14 <= check_real("tol", tol) <= 0.1:
            raise QTTError(f"tol={tol!r} must lie between 1e-14 and 0.1")
        if beta * w_max > 1e12:
            raise QTTError(f"beta * w_max = {beta * w_max:g} must not be above 1e12")
        return cls._of_basis(name, "dlr", basis_for(beta, w_max, float(tol)), statistics)

    @classmethod
    def _of_basis(cls, name: str, kind: str, basis: Basis, statistics: str) -> Axis:
        """The basis's frequencies, or for "dlr_time" its times with the weights of ∫dτ."""
        if kind == "dlr":
            points = basis.frequencies(statistics)
            weights = np.zeros(len(points))
        else:
            points = np.array(basis.times)
            weights = basis.from_times(basis.in_frequency(0.0, "boson")).real
        nodes, size = (tuple(points.tolist()), tuple(weights.tolist())), len(points)
        return cls(name, kind, size, 0.0, size, basis.beta, statistics, _nodes=nodes, _basis=basis)

    @property
    def basis(self) -> Basis:
        """Of a DLR axis: its poles and nodes, with the matrices that read a function from them."""
        if self._basis is None:
            raise QTTError(f"{self!r} has no basis; see Axis.dlr")
        return self._basis

    def on_basis(self, kind: str, statistics: str | None = None) -> Axis:
        """For a DLR axis, the one of this basis and name for ``kind`` "dlr" or "dlr_time"."""
        check_choice("kind", kind, ("dlr", "dlr_time"))
        check_choice("statistics", statistics, (None, "fermion", "boson"))
        return self._of_basis(self.name, kind, self.basis, statistics or str(self.statistics))

    @cached_property
    def radices(self) -> tuple[int, ...]:
        """How many values each digit takes, the most significant first."""
        return (self.size,) if self.kind in _UNDIVIDED else self._order or radices_of(self.size)

    @property
    def bits(self) -> int:
        """The number of digits; 0 for an undivided axis."""
        return 0 if self.kind in _UNDIVIDED else len(self.radices)

    @property
    def step(self) -> float:
        """The distance between neighbouring points; 1 for nodes."""
        if self.kind == "matsubara" and self.beta:
            return 2 * math.pi / self.beta
        return (self.stop - self.start) / (self.size - self.endpoint)

    @cached_property
    def _digits(self) -> tuple[Digit, ...]:
        return _digits_of(self.name, len(self.radices))

    @cached_property
    def _places(self) -> tuple[int, ...]:
        """What one unit of each digit adds to the index."""
        return tuple(math.prod(self.radices[n + 1 :]) for n in range(len(self.radices)))

    @property
    def _is_binary(self) -> bool:
        return bool(self.bits) and set(self.radices) == {2}

    @property
    def _period(self) -> float:
        return self.size * self.step if self.endpoint else self.stop - self.start

    @property
    def _is_countable(self) -> bool:
        """Whether a function on this axis has no values between its points."""
        return self.kind in ("lattice", "matsubara", *_UNDIVIDED)

    @property
    def _anchor(self) -> tuple[int, float]:
        """An index and its coordinate. Counting from near zero keeps small coordinates exact."""
        if self.kind == "matsubara":
            return self.size // 2, self.step / 2 if self.statistics == "fermion" else 0.0
        if self.start == -self.stop:
            return self.size // 2, (self.size % 2 - self.endpoint) * -self.step / 2 + 0.0
        return 0, self.start

    def _noting(self, **notes: Any) -> Axis:
        return replace(self, _notes=tuple((dict(self._notes) | notes).items())) if notes else self

    def _following(self, source: Axis) -> Axis:
        """With the notes of the axis whose place it takes."""
        return self._noting(**dict(source._notes) | dict(self._notes))

    def renamed(self, name: str) -> Axis:
        """The same grid under another name."""
        return self if name == self.name else replace(self, name=name)

    def coordinate(self, i: ArrayLike) -> Any:
        """The coordinates of grid indices: integers on lattice and discrete axes, else floats."""
        return self._coordinates(self._checked(i))

    def _coordinates(self, indices: np.ndarray, start: int = 0) -> Any:
        if self.kind in ("lattice", "discrete"):
            return indices + start
        if self._nodes:
            return np.array(self._nodes[0])[indices + start]
        origin, offset = self._anchor
        x = offset + (indices + (start - origin)) * self.step
        if self.endpoint:
            # Rounding must not carry a point out of the user's range.
            x = np.where(indices + start == self.size - 1, self.stop, x).clip(self.start)[()]
        return x

    def index(self, x: ArrayLike) -> Any:
        """The indices of the grid points nearest to coordinates."""
        values = np.asarray(x)
        if values.dtype.kind not in "iuf" or not np.isfinite(values).all():
            raise QTTError(f"{self.name}={x!r} must be finite real coordinates")
        if self.kind in ("lattice", "discrete") and values.dtype.kind != "f":
            return self._checked(values)[()]
        if self._nodes:
            return abs(values[..., None] - np.array(self._nodes[0])).argmin(-1)[()]
        origin, offset = self._anchor
        steps = (values.astype(float) - offset) / self.step
        if self.kind == "momentum":
            return (np.rint(steps % self.size).astype(np.int64) % self.size)[()]
        # The half-open range of a continuous variable reaches a whole step past its last point.
        reach = 0.5 if self._is_countable or self.endpoint else 1 + 1e-9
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
            self._basis == other._basis
            and (self.radices, self.bits, self.statistics, self.endpoint, self._nodes)
            == (other.radices, other.bits, other.statistics, other.endpoint, other._nodes)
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
            "real_time": {"t_max": self.stop} | ({"t_min": self.start} if self.start else {}),
            "real_frequency": {"w_max": self.stop}
            | ({} if self.start == -self.stop else {"w_min": self.start}),
        }
        if basis := self._basis:
            return {
                "beta": self.beta,
                "w_max": basis.w_max,
                "statistics": self.statistics,
                "tol": basis.tol,
            }
        if self._nodes:
            return dict(zip(("points", "weights"), self._nodes))
        extent = {"bits": self.bits} if self._is_binary else {"size": self.size}
        return extent | extra.get(self.kind, {}) | ({"endpoint": True} if self.endpoint else {})

    def __repr__(self) -> str:
        arguments = ", ".join(f"{key}={value!r}" for key, value in self._arguments.items())
        shown = f"{self.size} points" if self.kind == "nodes" else arguments
        if self.kind == "dlr_time":
            return f"Axis.dlr({self.name!r}, {shown}).on_basis('dlr_time')"
        return f"Axis.{self.kind}({self.name!r}, {shown})"

    def _repr_html_(self) -> str:
        first, last = self.coordinate([0, self.size - 1])
        rows = {"points": self.size, "from": f"{first:g}", "to": f"{last:g}"}
        return html_table(repr(self), rows if self._nodes else rows | {"step": f"{self.step:g}"})
