"""A tree from the mutual information between bits."""

from __future__ import annotations

from typing import Any

import networkx as nx
import numpy as np
from scipy.special import entr

from qttnet.grids.layout import Layout
from qttnet.kernels import cores as exact
from qttnet.kernels.linalg import backend
from qttnet.kernels.linalg.plans import planned
from qttnet.kernels.rounding import driver as rounding
from qttnet.support.errors import check_integer
from qttnet.trains.qtt import require_train


def _entropy(density: np.ndarray) -> float:
    weights = np.linalg.eigvalsh(density).clip(0)
    return float(entr(weights / (weights.sum() or 1)).sum())


def _mutual_information(cores: list[np.ndarray]) -> dict[tuple[int, int], float]:
    """S_m + S_n − S_mn for the function read as a quantum state."""
    cores = exact.mirror(rounding.canonical(exact.mirror(cores), backend.qr)[0])
    left, alone, joint = np.ones((1, 1)), [], {}
    for m, core in enumerate(cores):
        opened = planned("ab,aic,bjd->ijcd", left, core, core.conj())
        alone.append(_entropy(np.einsum("ijcc->ij", opened)))
        left = np.einsum("iicd->cd", opened)
        for n, later in enumerate(cores[m + 1 :], m + 1):
            half = planned("ijab,akc->ijbkc", opened, later)
            density = planned("ijbkc,blc->ikjl", half, later.conj())
            joint[m, n] = _entropy(density.reshape(core.shape[1] * later.shape[1], -1))
            opened = planned("ijbkc,bkd->ijcd", half, later.conj())
    return {(m, n): alone[m] + alone[n] - entropy for (m, n), entropy in joint.items()}


def proposed_graph(f: Any, max_degree: int) -> nx.Graph:
    """The spanning tree of most information, as in [Chow 1968], with bounded degrees."""
    max_degree = check_integer("max_degree", max_degree, 2)
    digits = [digit for site in require_train("f", f).layout.sites for digit in site]
    shared = _mutual_information(
        f.to_backend("numpy").relayout(Layout(f.layout.axes, digits))._cores()
    )

    def strength(pair: tuple[int, int]) -> float:
        # Fine bits share next to nothing with any other, so there the next scale wins.
        first, second = (digits[n] for n in pair)
        return shared[pair] + 1e-7 * (1 + (first.name == second.name)) / (
            1 + abs(first.level - second.level) ** 2 * 0.9
        )

    graph, pieces = nx.empty_graph(digits), nx.utils.UnionFind()
    for pair in sorted(shared, key=strength, reverse=True):
        a, b = (digits[n] for n in pair)
        if pieces[a] != pieces[b] and max(graph.degree[a], graph.degree[b]) < max_degree:
            pieces.union(a, b)
            graph.add_edge(a, b)
    return graph
