"""Free particles: h(t), and the Green's function that it gives."""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np

from qttnet import QTT, Axis, Layout, QTTError
from qttnet.physics.contour.drives import Scanner, as_function, summary
from qttnet.physics.contour.formulas import BEFORE, Formula, Times, probe_of
from qttnet.physics.contour.matrices import adjoint, joined, split
from qttnet.physics.contour.panels import Interpolation, Panels, rule
from qttnet.physics.contour.space import Space
from qttnet.toolkit import require_memory, warn_accuracy

# From times to [*momenta, time, a, b].
Hamiltonian = Callable[[np.ndarray], np.ndarray]

# So many nodes follow a phase through this angle to about 1e-12.
_NODES, _ANGLE = 20, 6.0


def hermitian(name: str, h: np.ndarray, space: Space) -> np.ndarray:
    if not np.isfinite(h).all():
        raise QTTError(f"{name} has values that are not finite")
    if (defect := abs(h - adjoint(h)).max()) > 1e-9 * abs(h).max() + space.negligible_energy:
        need = "real" if h.shape[-1] == 1 else "Hermitian"
        raise QTTError(f"{name} is not Hermitian, by {defect:.2g}; it must be {need} at all times")
    return (h + adjoint(h)) / 2


def _numbers(name: str, value: Any) -> np.ndarray:
    try:
        return np.asarray(value, complex)
    except (TypeError, ValueError):
        raise QTTError(
            f"{name} must be a number, a square matrix, or a function that gives one"
        ) from None


def _orbitals_of(name: str, value: Any) -> int:
    shape = _numbers(name, value).shape
    if shape and (len(shape) != 2 or shape[0] != shape[1] or not shape[0]):
        raise QTTError(f"{name} has the shape {shape}, but must be a number or a square matrix")
    return shape[0] if shape else 0


def _require_arguments(name: str, function: Any, *arguments: str) -> None:
    try:
        inspect.signature(function).bind(*arguments)
    except ValueError:
        # Some compiled functions have no signature.
        return
    except TypeError:
        raise QTTError(f"{name} must take the arguments {name}({', '.join(arguments)})") from None


def count_orbitals(energy: Any, momenta: Layout | None) -> int:
    """0 for a number."""
    if isinstance(energy, QTT):
        return 0
    if not callable(energy):
        return _orbitals_of("energy", energy)
    if momenta:
        _require_arguments("energy", energy, "t", *momenta.names)
        return _orbitals_of("energy", energy(*np.zeros(1 + len(momenta.axes))))
    try:
        value = energy(np.float64(0))
    except (TypeError, ValueError, IndexError):
        # One that takes only arrays of times gives numbers.
        return 0
    return _orbitals_of("energy", value) if np.ndim(value) > 1 else 0


def _on_the_zone(name: str, h: Any, space: Space, *trial: float) -> Callable[..., np.ndarray]:
    """h as [*momenta, a, b]. It gets whole arrays of momenta if that gives what single ones do."""
    d, zone = space.dimension, space.zone
    axes = space.momenta.axes if space.momenta else ()
    work = f"{name} on {math.prod(zone)} momenta"
    require_memory(1024 * space.width, work, "take fewer momenta")
    mesh = np.meshgrid(*(x.coordinate(np.arange(x.size)) for x in axes), indexing="ij")

    def checked(value: Any) -> np.ndarray:
        if (count := _orbitals_of(name, value)) != space.orbitals and (count or d > 1):
            raise QTTError(f"{name} has the shape {np.shape(value)}, but there are {d} orbitals")
        return _numbers(name, value).reshape(d, d)

    def one_by_one(*time: float) -> np.ndarray:
        values = [checked(h(*time, *k)) for k in zip(*(x.ravel() for x in mesh))]
        return np.reshape(values, (*zone, d, d))

    def orbitals_last(*time: float) -> np.ndarray:
        value = _numbers(name, h(*time, *mesh))
        return np.broadcast_to(value if space.orbitals else value[..., None, None], (*zone, d, d))

    def orbitals_first(*time: float) -> np.ndarray:
        return np.moveaxis(_numbers(name, h(*time, *mesh)), (0, 1), (-2, -1))

    if not callable(h):
        constant = np.broadcast_to(checked(h), (*zone, d, d))
        return lambda *_: constant
    if not zone:
        return lambda *time: checked(h(*time))

    def tried(way: Callable[..., np.ndarray], where: Any, *time: float) -> np.ndarray | None:
        """None unless it agrees with single momenta, at the index ``where`` or else at all."""
        try:
            found = way(*time)
        except (TypeError, ValueError, IndexError):
            return None
        if found.shape != (*zone, d, d):
            return None
        single = checked(h(*time, *(x[where] for x in mesh))) if where else one_by_one(*time)
        allowed = 1e-12 * abs(found).max() + space.negligible_energy
        return found if abs(found[where] - single).max() <= allowed else None

    ways = (x for x in (orbitals_last, orbitals_first) if tried(x, (), *trial) is not None)
    if (way := next(ways, None)) is None:
        return one_by_one

    def at_once(*time: float) -> np.ndarray:
        # A branch of h that the trial did not take may treat arrays in another way.
        found = tried(way, tuple(n // 3 for n in zone), *time)
        return one_by_one(*time) if found is None else found

    return at_once


def _warn_of_an_ignored_past(at: Callable[[Any], Any], span: float) -> None:
    """A quench that is written as `a if t < 0 else b` would start in the equilibrium of b."""
    # A function need not be defined before t = 0.
    with (
        suppress(ArithmeticError, AttributeError, LookupError, TypeError, ValueError),
        np.errstate(all="ignore"),
    ):
        before, start, later = (
            np.asarray(at(np.float64(t)), complex) for t in (BEFORE, 0, span / 3)
        )
        if abs(before - start).max() > 1e-6 * max(abs(x).max() for x in (before, start, later)):
            warn_accuracy(
                "energy jumps at t = 0, but the system starts in equilibrium with its value at "
                "t = 0, not with the earlier one; give that as initial=",
                1.0,
            )


def hamiltonian(energy: Any, initial: Any, space: Space) -> Hamiltonian:
    may_jump = initial is None and callable(energy) and not isinstance(energy, QTT)
    if space.is_scalar:
        level = as_function("energy", energy, initial, space.t)
        if may_jump:
            _warn_of_an_ignored_past(energy, space.t.stop)
        return lambda times: level(times)[:, None, None] + 0j
    if isinstance(energy, QTT) or isinstance(initial, QTT):
        raise QTTError(
            "with momenta, energy is a function h(t, k) and initial one of k, not a train"
        )
    if callable(initial):
        _require_arguments("initial", initial, *(space.momenta.names if space.momenta else ()))
    later = _on_the_zone("energy", energy, space, np.float64(0.37 * space.t.stop))
    if may_jump:
        _warn_of_an_ignored_past(later, space.t.stop)
    start = later(np.float64(0)) if initial is None else _on_the_zone("initial", initial, space)()
    before = hermitian("energy" if initial is None else "initial", start, space)

    def h(times: np.ndarray) -> np.ndarray:
        values = np.stack([before if t < 0 else later(t) for t in times], -3)
        return hermitian("energy", values, space)

    h(np.linspace(0, space.t.stop, 17, endpoint=False))
    return h


def largest_energy(h: np.ndarray) -> float:
    return float(abs(h).sum(-1).max())


def dyadic_length(t: Axis, longest: float) -> float:
    """t_max over a power of two, so that panels are what the coarse bits of t select."""
    return t.stop / 2 ** max(math.ceil(math.log2(t.stop / min(longest, t.stop))), 0)


class Level(Formula):
    """G₀ in closed form, from the propagator U(t)."""

    def __init__(self, space: Space, h: Hamiltonian) -> None:
        self.space, self.h = space, h
        self._breakpoints: set[float] = set()

    def add_breakpoints(self, times: Iterable[float]) -> None:
        """They may reveal a pulse that the scan passed over."""
        if new := set(times) - self._breakpoints:
            self._breakpoints |= new
            for name in ("panels", "_propagators"):
                vars(self).pop(name, None)

    @cached_property
    def energy(self) -> float:
        times = np.append(BEFORE, np.linspace(0, self.space.t.stop, 257, endpoint=False))
        return largest_energy(self.h(times))

    @cached_property
    def panels(self) -> Panels:  # type: ignore[override]
        t = self.space.t
        count = round(t.stop / dyadic_length(t, _ANGLE / (self.energy + 1e-300)))
        work = f"a free level through {count} panels of time"
        require_memory(64 * count * _NODES * self.space.width, work, "shorten t_max")
        scanner = Scanner(
            lambda times: summary(self.h(times)),
            t.stop,
            1e-11,
            self._breakpoints,
            self.space.is_scalar,
        )
        edges = list(scanner.edges(np.linspace(0, t.stop, count + 1), _NODES))
        # A tall pulse may lie between the times at which the energy was taken.
        for n in reversed(range(len(edges) - 1)):
            start, length = edges[n], edges[n + 1] - edges[n]
            angle = length * largest_energy(self.h(start + length * rule(_NODES).nodes[:-1]))
            parts = 2 ** math.ceil(math.log2(max(angle / (1.2 * _ANGLE), 1)))
            edges[n : n + 1] = start + length * np.arange(parts) / parts
        return Panels.uniform(np.array(edges), _NODES)

    @cached_property
    def _propagators(self) -> np.ndarray:
        d, zone = self.space.dimension, self.space.zone
        found = [np.broadcast_to(np.eye(d), (*zone, 1, d, d))]
        for length, times in zip(np.diff(self.panels.edges), self.panels.nodes.reshape(-1, _NODES)):
            steps = (
                length * rule(_NODES).running[:, :, None, None] * self.h(times)[..., None, :, :, :]
            )
            start = np.tile(found[-1][..., -1, :, :], (_NODES, 1))
            solved = np.linalg.solve(np.eye(_NODES * d) + 1j * joined(steps), start)
            found.append(split(solved, d)[..., 0, :, :])
        return np.concatenate(found[1:], -3)

    def _propagator(self, times: np.ndarray) -> np.ndarray:
        way = Interpolation(self.panels, times)
        return way(self._propagators[..., way.nodes, :, :], -3)

    def _matsubara(self, tau: np.ndarray) -> np.ndarray:
        """[2, *momenta, τ, a, b], at τ and at β − τ."""
        beta, (levels, vectors) = self.space.tau.stop, np.linalg.eigh(self.h(np.array([BEFORE])))
        norm = np.logaddexp(0, -beta * levels)
        weights = np.stack([np.exp(-levels * x[:, None] - norm) for x in (tau, beta - tau)])
        return -(vectors * weights[..., None, :]) @ adjoint(vectors)

    def _evaluate(self, times: Times) -> np.ndarray:
        if times.kind == "probe":
            change = self.h(times.rows) / (4 * self.energy or 1.0)
            return probe_of(self.space.generic_density + change / 2, times)
        if times.kind == "imaginary":
            return 1j * self._matsubara(times.columns)[..., None, :, :, :]
        forth = self._propagator(times.rows)[..., None, :, :]
        if times.kind == "mixed":
            return -1j * forth @ self._matsubara(times.columns)[::-1, ..., None, :, :, :]
        empty, filled = self._matsubara(np.zeros(1))
        ends = 1j * np.stack([-filled, empty]) @ adjoint(self._propagator(times.columns))
        return split(joined(forth) @ joined(ends[..., None, :, :, :]), self.space.dimension)
