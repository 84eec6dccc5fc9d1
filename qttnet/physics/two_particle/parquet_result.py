"""What `parquet` finds, and its trains on the user's axes."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from itertools import combinations
from typing import Any, NamedTuple, Protocol

import numpy as np

import qttnet as qt
from qttnet import QTT, Axis, Layout
from qttnet.physics.frequencies import from_integers
from qttnet.physics.two_particle.boson_exchange import InTrains
from qttnet.physics.two_particle.impurity import Impurity
from qttnet.physics.two_particle.ridges import WithRidges
from qttnet.physics.two_particle.sparse_grid import Curve, SparseGrid, doublings
from qttnet.physics.two_particle.tables import BARE, CHANNELS, PP, Tables, crossed
from qttnet.toolkit import check_choice, warn_accuracy, without_accuracy_warnings

NAMES = tuple(name for pair in CHANNELS for name in pair)
# A vertex has ridges where one of these is small: its four legs, and its three bosonic frequencies.
_RIDGES = np.array([[1, 0, 0], [0, 1, 0], [1, 0, 1], [0, 1, 1], [0, 0, 1], [1, -1, 0], [1, 1, 1]])
_PIVOTS, _TEST_POINTS, _ATTEMPTS, _CAP = 4000, 40_000, 4, 1000
# A cross ends well below its tolerance, and a tighter one would fit the seams of the interpolation.
_BOLDNESS = 3


def ridge_points(half: int, count: int, seed: int) -> np.ndarray:
    """(n, n′, m) inside ±half, at all distances from each line and point in which ridges meet."""
    rng, triples = np.random.default_rng(seed), np.array(list(combinations(_RIDGES, 3)))
    inverses = np.linalg.inv(triples[abs(np.linalg.det(triples)) > 0.5])
    # Half of the points lie where the vertices are large.
    bits = np.log2(half) + 1
    top = rng.uniform(0, np.where(rng.random(count) < 0.5, bits, min(bits, 10)))
    exponents = top * rng.permuted(np.vstack([rng.random((2, count)), np.ones(count)]), axis=0)
    distances = rng.choice([-1, 1], (3, count)) * np.floor(2**exponents - 1).astype(np.int64)
    doubled = np.round(2 * inverses).astype(np.int64)[rng.integers(len(inverses), size=count)]
    points = np.einsum("xij,jx->ix", doubled, distances.clip(-(2**60), 2**60)) // 2
    return points.clip(-half, half - 1)


class State(NamedTuple):
    """In units of U: n − ½, the rest of Σ on the first nodes, and the vertices."""

    hartree: np.ndarray
    dynamic: np.ndarray
    tables: Tables


class Source(Protocol):
    """A solution from which another can start. All is in units of U, and at Matsubara indices."""

    @property
    def U(self) -> float: ...
    @property
    def beta(self) -> float: ...
    @property
    def hartree(self) -> float: ...
    def dynamic(self, n: np.ndarray) -> np.ndarray: ...
    def reducible(self, kind: int, n: Any, p: Any, m: Any) -> np.ndarray: ...


@dataclass(frozen=True, eq=False)
class Tabulated:
    """A state on its grid, with G on the nodes, and the polarizations [kind, m, channel]."""

    U: float
    beta: float
    grid: SparseGrid
    state: State
    green: np.ndarray
    polarizations: np.ndarray

    @cached_property
    def _with_ridges(self) -> WithRidges:
        return WithRidges(self.U / self.beta, self.green, self.grid, self.state.tables)

    def __getstate__(self) -> dict[str, Any]:
        return {name: x for name, x in vars(self).items() if name != "_with_ridges"}

    @property
    def hartree(self) -> float:
        return float(self.state.hartree[0])

    def dynamic(self, n: np.ndarray) -> np.ndarray:
        return Curve(self.grid, self.state.dynamic, True)(n)

    def reducible(self, kind: int, n: Any, p: Any, m: Any) -> np.ndarray:
        return self._with_ridges(kind, n, p, m)

    def vertices(self, kind: int, points: Any, irreducible: bool, reducible: bool) -> np.ndarray:
        """[point, channel], with the user's sign of a pair's ω."""
        n, p, m = points[0], points[1], -points[2] if kind == PP else points[2]
        found = self.reducible(kind, n, p, m) if reducible else 0
        if irreducible:
            found = found + BARE[kind] + crossed(self.reducible, kind, n, p, m)
        return np.asarray(found)


def _line(formula: Callable[[np.ndarray], np.ndarray], axis: Axis, tol: float) -> QTT:
    """From its values at the indices ≥ 0. Those below are their conjugates."""
    shift, steps = int(axis.statistics == "fermion"), doublings(axis.size // 8)

    def both_sides(n: np.ndarray) -> np.ndarray:
        values = formula(np.where(n < 0, -n - shift, n))
        return np.where(n < 0, values.conj(), values)

    pivots = (axis.size // 2 + np.append(steps, -steps - 1)).clip(0, axis.size - 1)
    return from_integers(both_sides, Layout.serial(axis), pivots[None], thorough=True, tol=tol)


@dataclass(frozen=True, eq=False)
class OnBox:
    """Makes trains of ``found``, which may be off by ``error`` times U."""

    found: Tabulated
    box: Layout
    error: float
    max_bond: int | None

    @property
    def fine(self) -> float:
        """The tolerance for functions of one frequency."""
        return float(np.clip(self.error * 1e-4, 1e-13, 1e-8))

    def vertex(self, channel: str, irreducible: bool, reducible: bool) -> QTT:
        (kind, c), half = divmod(NAMES.index(channel), 2), self.box.shape[0] // 2

        def formula(*points: np.ndarray) -> np.ndarray:
            return self.found.vertices(kind, points, irreducible, reducible)[..., c]

        pivots = ridge_points(half, _PIVOTS, 0)
        if not self.found.U or not (size := abs(formula(*pivots)).max()):
            return qt.constant(0.0, self.box)
        tol, cap = min(_BOLDNESS * self.error / size, 0.1), self.max_bond or _CAP
        for attempt in range(_ATTEMPTS):
            with without_accuracy_warnings():
                f = from_integers(formula, self.box, pivots + half, tol=tol, max_bond=cap)
            points = ridge_points(half, _TEST_POINTS, 1 + attempt)
            errors = abs(f.at(**dict(zip(self.box.names, points + half))) - formula(*points))
            if errors.max() <= self.error or f.max_bond() >= cap:
                break
            pivots, tol = np.hstack([pivots, points[:, errors > self.error / 2]]), tol / 1.6
        if errors.max() > self.error:
            warn_accuracy(
                f"the train of this vertex is off by {errors.max():.1g} U at bond {f.max_bond()}; "
                "raise max_bond or tol",
                errors.max(),
            )
        return f * self.found.U

    def susceptibility(self, channel: str) -> QTT:
        (kind, c), found = divmod(NAMES.index(channel), 2), self.found
        curve = Curve(found.grid, found.polarizations[kind, :, c], False)

        def formula(m: np.ndarray) -> np.ndarray:
            polarization = curve(-m if kind == PP else m)
            return -polarization / (1 - BARE[kind, c] * found.U * polarization)

        return _line(formula, self.box["w"], self.fine)


@dataclass(frozen=True, eq=False)
class Parquet:
    """What `parquet` finds. Σ includes U (n − ½), and ``density`` is n for one spin.

    The channels "density" and "magnetic" are in particle-hole frequencies, and "singlet" and
    "triplet" in particle-particle ones. A vertex's train is made when it is first asked for.
    """

    U: float
    green: QTT
    self_energy: QTT
    density: float
    _parts: OnBox | InTrains = field(repr=False)
    _assembled: dict[Any, QTT] = field(repr=False, default_factory=dict)

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_state" in state:
            old = [state.pop(name) for name in ("_state", "_polarizations", "_budget")]
            state["_parts"] = InTrains(state["U"], state["density"] - 0.5, *old)
        vars(self).update(state)

    def _vertex(self, channel: str, irreducible: bool, reducible: bool) -> QTT:
        check_choice("channel", channel, NAMES)
        if (key := (channel, irreducible, reducible)) not in self._assembled:
            self._assembled[key] = self._parts.vertex(*key)
        return self._assembled[key]

    def full_vertex(self, channel: str) -> QTT:
        """F(ν, ν′, ω)."""
        return self._vertex(channel, True, True)

    def irreducible_vertex(self, channel: str) -> QTT:
        """Γ(ν, ν′, ω)."""
        return self._vertex(channel, True, False)

    def reducible_vertex(self, channel: str) -> QTT:
        """Φ(ν, ν′, ω) = F − Γ."""
        return self._vertex(channel, False, True)

    def susceptibility(self, channel: str) -> QTT:
        """χ(ω), as `qt.physics.susceptibility` gives it. A pair's bubble is ∓G(ν) G(ω − ν) / 2."""
        check_choice("channel", channel, NAMES)
        return self._parts.susceptibility(channel)


def delivered(parts: OnBox, impurity: Impurity) -> Parquet:
    found, U = parts.found, parts.found.U

    def sigma(n: np.ndarray) -> np.ndarray:
        values = U * found.dynamic(n)
        return 1j * values.imag if impurity.is_symmetric else values

    def green(n: np.ndarray) -> np.ndarray:
        return 1 / (1 / impurity.bare(n) - sigma(n) - U * found.hartree)

    zero = qt.constant(0j, impurity.axis)
    dynamic = _line(sigma, impurity.axis, parts.fine) if U else zero
    self_energy = dynamic + U * found.hartree if found.hartree else dynamic
    return Parquet(
        U, _line(green, impurity.axis, parts.fine), self_energy, 0.5 + found.hartree, parts
    )
