"""The axes of a contour function: its times, and any momenta and orbitals."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from qttnet import QTT, Axis, Layout, QTTError
from qttnet.physics.contour.quadrature import Branches
from qttnet.toolkit import same_grid

_TAKEN = ("t", "tp", "tau", "a", "b")


@dataclass(frozen=True)
class Space(Branches):
    """``orbitals`` is 0 for a function without orbital axes."""

    momenta: Layout | None = None
    orbitals: int = 0

    def __post_init__(self) -> None:
        t, tau = self.t, self.tau
        if t.kind != "real_time" or (tau.kind, tau.statistics) != ("imaginary_time", "fermion"):
            raise QTTError(
                f"a contour needs an Axis.real_time and a fermionic Axis.imaginary_time, "
                f"not {t!r} and {tau!r}"
            )
        if t.start or any(axis.endpoint or set(axis.radices) != {2} for axis in (t, tau)):
            raise QTTError(
                f"a contour needs axes of bits on [0, t_max) and [0, β), not {t!r} and {tau!r}"
            )
        for axis in self.momenta.axes if self.momenta else ():
            if axis.kind != "momentum" or axis.name in _TAKEN:
                raise QTTError(
                    f"momenta has {axis!r}, but each of its axes must be an Axis.momentum, "
                    f"with a name other than {', '.join(_TAKEN)}"
                )

    @property
    def is_scalar(self) -> bool:
        return not (self.momenta or self.orbitals)

    @property
    def dimension(self) -> int:
        return self.orbitals or 1

    @property
    def zone(self) -> tuple[int, ...]:
        return tuple(self.momenta.shape) if self.momenta else ()

    @property
    def width(self) -> int:
        """How many numbers there are for each pair of times."""
        return math.prod(self.zone) * self.dimension**2

    @property
    def negligible_energy(self) -> float:
        return 1e-10 / max(self.t.stop, self.tau.stop)

    @cached_property
    def extra_axes(self) -> list[Axis]:
        orbitals = [Axis.discrete(name, self.orbitals) for name in "ab" if self.orbitals]
        return [*(self.momenta.axes if self.momenta else ()), *orbitals]

    @cached_property
    def extra_sites(self) -> list[Any]:
        orbitals = Layout.serial(*self.extra_axes[-2:]).sites if self.orbitals else ()
        return [*(self.momenta.sites if self.momenta else ()), *orbitals]

    @cached_property
    def layouts(self) -> dict[str, Layout]:
        """Momenta and orbitals sit beside the coarsest bits of t."""
        plain = {
            "matsubara": (Layout.serial(self.tau), 0),
            "retarded": (self.times, 0),
            "lesser": (self.times, 0),
            "left_mixing": (self.mixed, self.tau.bits),
            "density": (Layout.serial(self.t), 0),
        }
        return {
            name: Layout(
                [*x.axes, *self.extra_axes], [*x.sites[:n], *self.extra_sites, *x.sites[n:]]
            )
            for name, (x, n) in plain.items()
        }

    @cached_property
    def generic_density(self) -> np.ndarray:
        """[*momenta, 1, a, b], with no symmetry that could hide a drive."""
        d, rng = self.dimension, np.random.default_rng(0)
        noise = rng.uniform(-1, 1, (*self.zone, 1, d, d, 2)).view(complex)[..., 0]
        return 0.37 * np.eye(d) + (noise + noise.conj().swapaxes(-1, -2)) / (20 * d)

    def require_same(self, name: str, other: Space) -> None:
        for own, axis in ((self.t, other.t), (self.tau, other.tau)):
            if not same_grid(own, axis):
                raise QTTError(f"{name} is on {axis!r}, but must be on the same grid, {own!r}")
        if self.extra_axes != other.extra_axes:
            raise QTTError(
                f"{name} has the momenta and orbitals {other.extra_axes}, but must have the same "
                f"as the other function, {self.extra_axes}"
            )

    def placed(self, name: str, f: QTT) -> QTT:
        """A component, whose axes count by position, in its layout."""
        axes, layout = f.layout.axes, self.layouts[name]
        if len(axes) != len(layout.axes) or not all(map(same_grid, axes, layout.axes)):
            raise QTTError(
                f"the components are on different grids: {name} has {axes}, but needs {layout.axes}"
            )
        if f.layout == layout:
            return f
        return f.rename(dict(zip(f.layout.names, layout.names))).relayout(layout)

    def adjoint(self, f: QTT) -> QTT:
        swaps = {"t": "tp", "tp": "t"} | ({"a": "b", "b": "a"} if self.orbitals else {})
        return f.conj().rename(swaps).relayout(f.layout)
