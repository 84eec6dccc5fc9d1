"""From panel to panel: their lengths and nodes, self-consistency on each, and checkpoints."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import astuple, dataclass, replace

import numpy as np

from qttnet.physics.contour.collocation import Panel, Rows, Solved
from qttnet.physics.contour.drives import SHORTEST, Scanner
from qttnet.physics.contour.formulas import BEFORE, Times
from qttnet.physics.contour.history import LEAF
from qttnet.physics.contour.imaginary import ImaginaryBranch
from qttnet.physics.contour.levels import Level, dyadic_length
from qttnet.physics.contour.matrices import along, at_equal_times, joined, split
from qttnet.physics.contour.problem import Problem
from qttnet.toolkit import Checkpoint, progress, require_memory, show_figure

# The shares of rtol for the last change of an iteration, the history's blocks and the drives.
_ITERATION, _HISTORY, _DRIVES = 1 / 20, 1 / 10, 1 / 30
_FINEST = 1e-13
# The first panels last so long, in units of the inverse of the largest energy.
_ANGLE = 6.0
_FEWEST_NODES, _MOST_NODES = 12, 24
# A panel gets fewer nodes if its error is below this share of rtol.
_AMPLE = 1 / 100
# A panel that needs more iterations is halved, and one that needs fewer may be doubled.
_HARD, _EASY = 40, 10
_PARTS = 256
# So many panels within next to no time mean that the run will not get any further.
_CROWD = 96
RECORD, _SPENT = "panels", "spent"


@dataclass(frozen=True)
class Pace:
    """The shape of the next panel, and the totals so far."""

    length: float
    size: int
    residual: float = 0.0
    iterations: int = 0


def memory_needed(problem: Problem, nodes: float, tau_nodes: int = 40) -> int:
    """Ranks of 8 are typical; a finite system without relaxation may need more."""
    blocks = LEAF + 8 * max(math.log2(nodes / LEAF), 0)
    return int(16 * problem.level.space.width * nodes * (tau_nodes + 2 * blocks + 30 * 16))


def _require_memory(problem: Problem, nodes: float) -> None:
    work = f"contour_dyson on {nodes:.0f} times or more"
    require_memory(memory_needed(problem, nodes), work, "shorten t_max, or take fewer momenta")


class Stepper:
    """``advice`` says why the run stopped, if it did."""

    def __init__(
        self, problem: Problem, rtol: float, max_iterations: int, breakpoints: Sequence[float]
    ) -> None:
        self.problem, self.rtol, self.max_iterations = problem, rtol, max_iterations
        self.t = problem.level.space.t
        # Even the probes of the drives may be too large.
        _require_memory(problem, _FEWEST_NODES)
        is_cheap = problem.level.space.is_scalar and problem.mean_field is None
        self.scanner = Scanner(
            problem.signal, self.t.stop, self._share(_DRIVES), breakpoints, is_cheap
        )
        for part in problem.self_energy.parts():
            if isinstance(part, Level):
                part.add_breakpoints(breakpoints)
        size = 2 * round(np.clip(3 - math.log10(rtol), 6, 11))
        self.pace = Pace(dyadic_length(self.t, _ANGLE / problem.energy), size)
        self.advice = ""
        # An earlier solution, from which each panel that it covers starts.
        self.guess: Solved | None = None

    def _share(self, share: float) -> float:
        return max(share * self.rtol, _FINEST)

    @property
    def nodes(self) -> float:
        return self.t.stop / self.pace.length * self.pace.size

    def require_memory(self) -> None:
        _require_memory(self.problem, self.nodes)

    def start(self, guess: Callable[[np.ndarray], np.ndarray], store: Checkpoint) -> Solved:
        space, tol = self.problem.level.space, max(self.rtol / 1000, 1e-10)
        # An unfinished panel is not kept, so its iterations are granted again.
        if (spent := store.read(_SPENT)) is not None:
            self.max_iterations += int(spent["iterations"])
        if (record := store.read(RECORD)) is not None:
            return self._resumed(record, store)
        branch, found, missed = self.problem.equilibrium(guess, tol)
        if missed > max(self.rtol, 1e-8):
            self.pace = replace(self.pace, residual=missed)
            self.advice = "the imaginary branch allows no less at this β; raise rtol"
        if not found.residual <= tol:
            self.pace = replace(self.pace, residual=max(found.residual, 2 * self.rtol))
            self.advice = "the imaginary branch has not settled; give a better guess"
        return Solved(space, branch, found.value, self._share(_HISTORY))

    def _fingerprint(self) -> np.ndarray:
        """Means of the signal over many short stretches, so that no pulse is passed over."""
        edges = np.linspace(0, self.t.stop, 65)
        means = [self.scanner.sampled(a, b, 2)[1].mean(0) for a, b in zip(edges, edges[1:])]
        return np.append(
            [*means, *self.problem.signal(np.array([BEFORE]))], self.problem.response()
        )

    def _on_each_panel(self, edges: np.ndarray) -> np.ndarray:
        """The signal, also where a pulse is known only by its breakpoints."""
        return self.problem.signal(np.append(0, (edges[1:] + edges[:-1]) / 2))

    def _resumed(self, record: dict[str, np.ndarray], store: Checkpoint) -> Solved:
        space, (w_max, rtol, energy) = self.problem.level.space, record["scales"]
        edges = record["edges"]
        present = {"drives": self._fingerprint(), "signal": self._on_each_panel(edges)}
        if not (
            all(np.allclose(record[name], x, 1e-9, 1e-9 * energy) for name, x in present.items())
            and math.isclose(energy, self.problem.energy)
        ):
            raise store.foreign("other energies, drives or interactions")
        branch = ImaginaryBranch(space.tau.stop, w_max)
        passed = (x for x in self.scanner.breakpoints if x < edges[-1])
        if rtol > self.rtol or any(abs(edges - x).min() > SHORTEST * self.t.stop for x in passed):
            # Its panels are too coarse, but its equilibrium is a good start.
            guess = lambda tau: along(branch.at(tau), record["matsubara"])  # noqa: E731
            return self.start(guess, Checkpoint(None, ""))
        green = Solved(space, branch, record["matsubara"], self._share(_HISTORY))
        again = self.problem.iterated(branch, green.matsubara, self.rtol).value
        if (misfit := abs(again - green.matsubara).max()) > 10 * self.rtol:
            raise store.foreign(f"its G misses this equation by {misfit:.1g}")
        green.restore(record)
        length, size, residual, iterations = record["pace"]
        self.pace = Pace(length, int(size), residual, int(iterations))
        return green

    def _iterated(self, panel: Panel) -> tuple[Rows, float, float, int]:
        """The rows, their last change, the error of their polynomials, and the iterations."""
        problem, green, rows = self.problem, panel.green, panel.predicted()
        d, bare = green.space.dimension, problem.level.h(panel.times)
        real = Times("real", panel.times, np.append(green.nodes, panel.times))
        mixed = Times("mixed", panel.times, green.branch.nodes)
        if self.guess is not None and panel.times[-1] <= self.guess.panels.edges[-1]:
            lesser, greater = joined(self.guess(real))
            rows = Rows(np.stack([greater - lesser, lesser]), joined(self.guess(mixed)[0]))
        fixed = [x for x in problem.self_energy.parts() if problem.unknown not in x.parts()]
        for count in range(1, min(self.max_iterations, _HARD) + 1):
            (a, lesser), mixing = split(rows.real, d), split(rows.mixing, d)
            sides = [lesser, lesser + a], [mixing, along(green.branch.mirror, mixing)]
            for times, values in zip((real, mixed), sides):
                times.known = {x: times.known[x] for x in fixed if x in times.known}
                times.known[problem.unknown] = np.stack(values)
            sigma = joined(problem.self_energy(real)), joined(problem.self_energy(mixed)[0])
            density = -1j * at_equal_times(lesser[..., -len(panel.times) :, :, :])
            previous, rows = rows, panel.solved(bare + problem.field(density, panel.times), *sigma)
            change = max(abs(x - y).max() for x, y in zip(rows, previous))
            change = 0.0 if problem.is_linear and np.isfinite(change) else float(change)
            # Accepting the first iteration would let the energy drift.
            settled = change <= self._share(_ITERATION) and (count > 1 or problem.is_linear)
            if settled or not change < 1e3:
                break
        # What the nodes miss of Σ acts for about the time between two of them.
        weight = 2 * panel.length / len(panel.times) / problem.energy
        return rows, change, max(panel.tail(*rows), weight * panel.tail(*sigma)), count

    def _advance(self, green: Solved) -> None:
        """Adds one panel, or changes the pace for another attempt."""
        pace, start, least = self.pace, green.panels.edges[-1], SHORTEST * self.t.stop
        regular = min(pace.length * (math.floor((start + least) / pace.length) + 1), self.t.stop)
        panel = Panel(green, self.scanner.end(start, regular, pace.size), pace.size)
        with np.errstate(over="ignore", invalid="ignore"):
            rows, change, error, count = self._iterated(panel)
        pace = replace(pace, iterations=pace.iterations + count)
        settled, allowed = change <= self._share(_ITERATION), max(self.rtol, 1e-11)
        stuck = panel.length < max(16 * least, 1e-9 / self.problem.energy)
        if not (settled and error <= allowed):
            if stuck or (not settled and count == self.max_iterations):
                self.advice = f"it holds up to t = {start:g}; raise max_iterations or rtol"
                self.pace = replace(pace, residual=max(2 * self.rtol, change, error))
            elif settled and error < 1e3 * allowed and pace.size < _MOST_NODES:
                self.pace = replace(pace, size=pace.size + (2 if error < 10 * allowed else 4))
            else:
                self.pace = replace(pace, length=dyadic_length(self.t, 0.75 * panel.length))
            return
        green.append(panel.end, rows)
        pace = replace(pace, residual=max(pace.residual, change, error))
        if error < _AMPLE * allowed and panel.length > 0.9 * pace.length:
            if pace.size > _FEWEST_NODES:
                pace = replace(pace, size=pace.size - 2)
            elif count <= _EASY and round(panel.end / pace.length) % 2 == 0:
                pace = replace(pace, length=2 * pace.length, size=pace.size + 4)
        self.pace = pace

    def run(self, green: Solved, store: Checkpoint) -> None:
        """Finished panels are stored as often as a tenth of the time allows, and at any stop."""
        kept, due = len(green.squares), 0.0
        fixed = (
            {}
            if store.folder is None
            else {
                "scales": np.array([green.branch.w_max, self.rtol, self.problem.energy]),
                "drives": self._fingerprint(),
            }
        )

        def keep() -> float:
            nonlocal kept
            began = time.monotonic()
            # An interruption may have come in the middle of an append.
            whole = green.history.size == len(green.nodes) * green.space.dimension
            if fixed and whole and len(green.squares) > kept:
                pace = replace(self.pace, residual=min(self.pace.residual, self.rtol))
                own = {
                    "pace": np.array(astuple(pace)),
                    "signal": self._on_each_panel(green.panels.edges),
                }
                store.write(RECORD, green.record() | fixed | own)
                kept = len(green.squares)
            return began + 10 * (time.monotonic() - began)

        try:
            for part in (bar := progress(range(1, _PARTS + 1), "stepping through time")):
                goal = self.t.stop * (part / _PARTS - SHORTEST)
                while green.panels.edges[-1] < goal and not self.advice:
                    self._advance(green)
                    show_figure(bar, "error", self.pace.residual)
                    due = keep() if time.monotonic() >= due else due
                    self._require_room(green)
        except (KeyboardInterrupt, Exception):
            keep()
            raise
        keep()
        if self.advice and self.max_iterations < _HARD:
            store.write(_SPENT, {"iterations": self.max_iterations})
        if not green.squares:
            # The last iterate is zero wherever the run did not get, and must still open.
            green.append(self.t.stop, Panel(green, self.t.stop, 2).predicted())

    def _require_room(self, green: Solved) -> None:
        """Panels may turn out far shorter than the first estimate had them."""
        edges = green.panels.edges[-_CROWD - 1 :]
        if len(edges) > _CROWD and edges[-1] - edges[0] < 1e-3 / self.problem.energy:
            self.advice = f"a drive is singular near t = {edges[-1]:g}"
            self.pace = replace(self.pace, residual=max(self.pace.residual, 2 * self.rtol))
        if len(green.squares) and len(green.squares) % 256 == 0:
            work = f"contour_dyson beyond t = {green.panels.edges[-1]:g}"
            advice = "look for a drive that is not smooth, or shorten t_max"
            require_memory(memory_needed(self.problem, len(green.nodes)), work, advice)
