"""The Kadanoff-Baym equations on one panel of rows, for a given self-energy.

The unknowns are smooth across t = t′. They are G^<, G^⌉, and A = G^> − G^<, so that G^R = θ A.
With D = i∂_t − h(t) and S = Σ^> − Σ^<,

    D A(t, t′)   = ∫_t′^t S A                                       A(t, t) = −i
    D G^⌉(t, τ)  = ∫_0^t S G^⌉ + ∫_0^β Σ^⌉(t, σ) G^M(σ − τ)         G^⌉(0, τ) = −i G^M(β − τ)
    D G^<(t, t′) = ∫_0^t S G^< − ∫_0^t′ Σ^< A − i ∫_0^β Σ^⌉ G^⌈     G^<(0, t′) = −G^⌉(t′, 0)†

Each is integrated from the panel's start, and is made to hold on its nodes.
"""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np

from qttnet.physics.contour.formulas import Formula, Times, probe_of
from qttnet.physics.contour.history import History
from qttnet.physics.contour.imaginary import ImaginaryBranch
from qttnet.physics.contour.matrices import adjoint, along, joined, split
from qttnet.physics.contour.panels import Interpolation, Panels, inner_nodes, rule
from qttnet.physics.contour.space import Space
from qttnet.toolkit import packed, unpacked

# The share of the history's tolerance that the forgotten part of an integral over Σ may have.
_FORGOTTEN = 1e-4


class Rows(NamedTuple):
    """`joined` matrices: ``real`` is A and G^<, up to the end of the rows' own panel."""

    real: np.ndarray
    mixing: np.ndarray


def _antihermitian(x: np.ndarray) -> np.ndarray:
    return (x - adjoint(x)) / 2


class Solved(Formula):
    """G on the panels that are done, and zero beyond them."""

    panels: Panels

    def __init__(self, space: Space, branch: ImaginaryBranch, matsubara: np.ndarray, tol: float):
        self.space, self.branch, self.matsubara, self.tol = space, branch, matsubara, tol
        self.panels = Panels(np.zeros(1), np.zeros(0, int))
        self.history = History((2, *space.zone), tol)
        self.nodes, self.weights = np.zeros((2, 0))
        # Each panel's own square, which the history leaves out.
        self.squares: list[np.ndarray] = []
        start = -1j * joined(along(branch.mirror, matsubara)[..., None, :, :, :])
        self.last = Rows(np.zeros((2, *start.shape[:-1], 0), complex), start)
        self._mixing = start[..., :0, :]
        self._runs: list[tuple[slice, np.ndarray]] = []
        self._columns: Interpolation | None = None

    @property
    def mixing(self) -> np.ndarray:
        return self._mixing[..., : self.history.size, :]

    @cached_property
    def kernel(self) -> np.ndarray:
        return self.branch.kernel(self.matsubara)

    def append(self, end: float, rows: Rows) -> None:
        old, count = self.history.size, rows.mixing.shape[-2]
        if old + count > self._mixing.shape[-2]:
            room = np.zeros((*self.space.zone, old // 4 + count, rows.mixing.shape[-1]))
            self._mixing = np.concatenate([self._mixing, room], -2)
        self._mixing[..., old : old + count, :] = rows.mixing
        self.history.append(rows.real[..., :old])
        self.last = rows
        self._add_square(end, rows.real[..., old:].copy())

    def _add_square(self, end: float, square: np.ndarray) -> None:
        d, start = self.space.dimension, self.panels.edges[-1]
        size, old = square.shape[-1] // d, d * len(self.nodes)
        self.panels = Panels(np.append(self.panels.edges, end), np.append(self.panels.sizes, size))
        self.nodes = np.append(self.nodes, inner_nodes(start, end, size))
        self.weights = np.append(self.weights, (end - start) * rule(size).running[-1])
        self.squares.append(square)
        # Integrals of A end inside the square: over its first time from t′, over its second to t.
        share = np.kron(rule(size).running / rule(size).running[-1], np.ones((d, d)))
        a, lesser = square
        factors = np.stack([(1 - share.T) * a, lesser, adjoint(share * a)])[..., None, :, :]
        # Squares of one size are multiplied in one call.
        if self._runs and self._runs[-1][1].shape[-1] == size * d:
            columns, earlier = self._runs.pop()
            old, factors = columns.start, np.concatenate([earlier, factors], -3)
        self._runs.append((slice(old, d * len(self.nodes)), factors))

    def integrals(self, memory: np.ndarray, scattering: np.ndarray) -> np.ndarray:
        """∫ S A, and ∫ S G^< − ∫ Σ^< A, over the past. S and Σ^< come with their weights."""
        both = np.array([scattering, memory], order="C")
        # Once a system relaxes, Σ forgets the distant past altogether.
        sizes = abs(both.view(float)).max(tuple(range(both.ndim - 1)), initial=0)
        start = int(np.searchsorted(np.cumsum(sizes), _FORGOTTEN * self.tol)) // 2
        found, crossed = self.history.products(memory, both, start)
        found[1] += crossed[0] - crossed[1]
        for columns, factors in self._runs:
            size = factors.shape[-1]
            if (skipped := max(start - columns.start, 0) // size) >= factors.shape[-3]:
                continue
            columns = slice(columns.start + skipped * size, columns.stop)
            factors, shape = factors[..., skipped:, :, :], (*memory.shape[:-1], -1, size)
            s, sigma = (
                x[..., columns].reshape(shape).swapaxes(-2, -3) for x in (memory, scattering)
            )
            own = s @ factors[:2]
            own[1] += sigma @ factors[2]
            found[..., columns] += own.swapaxes(-2, -3).reshape(*found.shape[:-1], -1)
        return found

    def _on_nodes(self, rows: slice, columns: slice) -> np.ndarray:
        d, offsets = self.space.dimension, self.panels.offsets
        found = self.history.antisymmetrized(
            *(slice(d * x.start, d * x.stop) for x in (rows, columns))
        )
        shared = max(rows.start, columns.start), min(rows.stop, columns.stop)
        for n in range(*np.searchsorted(offsets, shared)):
            i, j = (slice(*d * (offsets[n : n + 2] - x.start)) for x in (rows, columns))
            found[..., i, j] = self.squares[n]
        return split(found, d)

    def _evaluate(self, times: Times) -> np.ndarray:
        d = self.space.dimension
        if times.kind == "probe":
            # The last values tell one solution from another.
            mark = np.tanh(abs(self.last.real).mean() + abs(self.matsubara).mean())
            return probe_of(self.space.generic_density * (1 + mark / 2), times)
        if times.kind != "real":
            sides = [self.branch.at(x) for x in (times.columns, self.branch.beta - times.columns)]
        if times.kind == "imaginary":
            return 1j * np.stack([along(x, self.matsubara) for x in sides])[..., None, :, :, :]
        rows = Interpolation(self.panels, times.rows)
        if times.kind == "mixed":
            mixing = rows(split(self.mixing, d)[..., rows.nodes, :, :, :], -4)
            return np.stack([along(x, mixing) for x in sides])
        if self._columns is None or not np.array_equal(self._columns.points, times.columns):
            self._columns = Interpolation(self.panels, times.columns)
        a, lesser = self._columns(rows(self._on_nodes(rows.nodes, self._columns.nodes), -4), -3)
        return np.stack([lesser, lesser + a])

    def record(self) -> dict[str, np.ndarray]:
        own = {"edges": self.panels.edges, "mixing": self.mixing, "matsubara": self.matsubara}
        return (
            own | self.history.record() | packed("square", self.squares) | packed("last", self.last)
        )

    def restore(self, record: Mapping[str, np.ndarray]) -> None:
        self.history.restore(record)
        self._mixing, self.last = record["mixing"], Rows(*unpacked("last", record))
        for end, square in zip(record["edges"][1:], unpacked("square", record)):
            self._add_square(end, square)


class Panel:
    """The next ``size`` rows of ``green``, up to the time ``end``."""

    def __init__(self, green: Solved, end: float, size: int) -> None:
        start, d = green.panels.edges[-1], green.space.dimension
        self.green, self.end, self.length, self.rule = green, end, end - start, rule(size)
        self.times, self.running = inner_nodes(start, end, size), self.length * self.rule.running
        self._weights = np.repeat(green.weights, d)
        self._overlap = -1j * np.kron(green.branch.crossed_overlap, np.eye(d))
        self._integral = np.kron(self.running, np.eye(d))
        self._partial = np.kron(self.running, np.ones((d, d)))
        self._constant = np.tile(np.eye(d), (size, 1))
        # [j, i, l]: the weight of node l in the integral from node j to node i.
        since = self.running - self.running[:, None]
        self._since = np.kron(since, np.eye(d)), np.kron(since, np.ones((d, d)))

    def predicted(self) -> Rows:
        """The last rows moved along the diagonal, if they have this shape, and else zero."""
        (real, mixing), count = self.green.last, len(self._constant)
        moved = np.zeros((*real.shape[:-2], count, real.shape[-1] + count), complex)
        if mixing.shape[-2] != count:
            return Rows(moved, np.zeros((*mixing.shape[:-2], count, mixing.shape[-1]), complex))
        moved[..., count:] = real
        return Rows(moved, mixing)

    def solved(self, h: np.ndarray, sigma: np.ndarray, sigma_mixing: np.ndarray) -> Rows:
        """For h [*momenta, t, a, b], and `joined` matrices of Σ^<, Σ^> and Σ^⌉."""
        green, d, old = self.green, h.shape[-1], len(self._weights)
        spectral, unit = sigma[1] - sigma[0], np.eye(len(self._constant))
        memory, scattering = (x[..., :old] * self._weights for x in (spectral, sigma[0]))
        spectral, thermal = spectral[..., old:], sigma_mixing @ self._overlap
        h = joined(np.eye(len(self.times))[:, :, None, None] * h[..., None, :, :])
        inverse = np.linalg.inv(unit + 1j * self._integral @ (h + self._partial * spectral))
        carry, drive = inverse @ self._constant, -1j * inverse @ self._integral

        edge = Rows(*(x[..., -d:, :] for x in green.last))
        mixing = carry @ edge.mixing + drive @ (memory @ green.mixing + sigma_mixing @ green.kernel)
        sources = green.integrals(memory, scattering)
        sources[1] += adjoint(green.mixing @ adjoint(thermal))
        a, lesser = past = carry @ edge.real + drive @ sources

        # In its own square, each column of A starts from the diagonal, and so has its own equation.
        kernels = h[..., None, :, :] + self._since[1] * spectral[..., None, :, :]
        columns = np.linalg.solve(unit + 1j * self._since[0] @ kernels, -1j * self._constant)
        own_a = _antihermitian(columns.swapaxes(-3, -2).reshape(spectral.shape))
        source = scattering @ adjoint(a) - memory @ adjoint(lesser) + thermal @ adjoint(mixing)
        source += sigma[0, ..., old:] @ adjoint(self._partial * own_a)
        if old:
            corner = lesser[..., -d:]
        else:
            corner = mixing @ np.kron(green.branch.at(np.zeros(1)).T, np.eye(d))
        own_lesser = _antihermitian(drive @ source - carry @ adjoint(corner))
        return Rows(np.concatenate([past, np.stack([own_a, own_lesser])], -1), mixing)

    def tail(self, *matrices: np.ndarray) -> float:
        """The error of polynomials in t through these `joined` rows."""
        size = len(self.times)
        return max(self.rule.tail(x.reshape(*x.shape[:-2], size, -1)) for x in matrices)
