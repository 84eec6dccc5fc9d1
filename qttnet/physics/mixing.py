"""Anderson mixing, also known as DIIS, for self-consistent loops on trains."""

from __future__ import annotations

from collections import deque
from dataclasses import dataclass

import numpy as np

from qttnet.kernels import cores as exact
from qttnet.kernels.linalg.backend import Cores
from qttnet.kernels.linalg.truncation import Truncation
from qttnet.kernels.rounding.chains import round_many
from qttnet.trains.qtt import QTT


@dataclass
class _Step:
    target: Cores
    change: Cores
    number: float
    number_change: float


class Anderson:
    """Proposes the next input of x → f(x), where x is a train and, beside it, a real number."""

    def __init__(self, damping: float, memory: int = 6) -> None:
        self.damping, self.steps = damping, deque[_Step](maxlen=memory)

    def forget(self) -> None:
        self.steps.clear()

    def _weights(self, number_weight: float) -> np.ndarray:
        """Real weights of sum 1 that make the combined change smallest."""
        numbers = number_weight * np.array([step.number_change for step in self.steps])
        gram = np.outer(numbers, numbers) + [
            [exact.inner(a.change, b.change).real for a in self.steps] for b in self.steps
        ]
        sizes = np.sqrt(gram.diagonal())
        if not sizes.all():
            return np.eye(len(sizes))[sizes.argmin()]
        # The ridge keeps the weights, and with them the truncation errors, from blowing up.
        scaled = gram / np.outer(sizes, sizes) + 1e-4 * np.eye(len(sizes))
        weights = np.linalg.solve(scaled, 1 / sizes) / sizes
        return weights / weights.sum()

    def propose(
        self,
        x: QTT,
        change: QTT,
        truncation: Truncation,
        number: float = 0.0,
        number_change: float = 0.0,
        number_weight: float = 1.0,
    ) -> tuple[QTT, float]:
        """``change`` is f(x) − x, on the layout of x."""
        target = round_many([x._cores(), exact.scaled(change._cores(), self.damping)], truncation)
        self.steps.append(_Step(target, change._cores(), number + number_change, number_change))
        pairs = list(zip(self._weights(number_weight).tolist(), self.steps))
        cores = round_many([exact.scaled(step.target, w) for w, step in pairs], truncation)
        return QTT._of(cores, x.layout), sum(w * step.number for w, step in pairs)
