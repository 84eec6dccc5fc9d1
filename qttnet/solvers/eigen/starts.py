"""Where the iteration of a stiff operator starts: long waves, and bumps in narrow wells."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterator
from functools import reduce
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse.linalg

from qttnet.differential.resolvent import resolvent
from qttnet.functions.algebra import algebra_of, network_algebra
from qttnet.grids.axis import Axis
from qttnet.grids.layout import Layout
from qttnet.kernels import cores as exact
from qttnet.kernels.linalg.truncation import POINTWISE
from qttnet.kernels.products.trees import exact_product
from qttnet.kernels.rounding import trees as tree
from qttnet.solvers.eigen.ritz import Pair, on_layout, summed, within
from qttnet.support.memory import require_memory
from qttnet.trains.constructors import delta
from qttnet.trains.matching import broadcast
from qttnet.trains.qtt import QTT
from qttnet.transforms.calculus import resample
from qttnet.trees.matching import cores_on
from qttnet.trees.qttree import QTTree
from qttnet.verbs.arithmetic import multiply
from qttnet.verbs.construction import from_array

# By the number of long axes: the waves per axis, and the bits that they are drawn on.
_WAVES, _DRAWING_BITS = (256, 36, 12, 6), (12, 8, 6, 4)
# A dip counts as unseen from this share of the kinetic energy of one coarse cell.
_UNSEEN_DIP = 0.03
_NARROWING, _MOST_PRODUCTS, _POLISHING_STEPS = 3.0, 20, 150


def _modes(boundary: str, size: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The first eigenvectors of a second difference are cos(angle · index + phase)."""
    k = np.arange(count)
    if boundary == "dirichlet":
        angles = np.pi * (k + 1) / (size + 1)
        return angles, angles - np.pi / 2
    if boundary == "neumann":
        return np.pi * k / size, np.pi * k / size / 2
    angles = 2 * np.pi * ((k + 1) // 2) / size
    return angles, angles / 2 - np.pi / 2 * (k % 2)


def _waves(boundary: str, size: int, count: int, points: np.ndarray) -> tuple[Any, np.ndarray]:
    """Their values at some indices, and their angles."""
    angles, phases = _modes(boundary, size, count)
    return np.cos(np.outer(points, angles) + phases), angles


def _along_axes(matrices: list[np.ndarray], values: np.ndarray) -> np.ndarray:
    for n, matrix in enumerate(matrices):
        values = np.moveaxis(np.tensordot(matrix, values, (1, n)), 0, n)
    return values


class CoarseProblem:
    """T + V among the longest waves of T, with V read at as many points. It is solved densely."""

    def __init__(self, stiff: dict, potential: Any, layout: Any, finer: int = 1) -> None:
        self.layout, self.stiff = layout, stiff
        kinds = {name: (boundary, value) for (name, boundary), value in stiff.items()}
        rank = min(max(sum(axis.size > _WAVES[2] for axis in layout.axes), 1), 4) - 1
        self._bits = _DRAWING_BITS[rank] + 2 * (finer > 1)
        self._boundaries, self.nodes, self._transforms, bases, kinetic = [], [], [], [], []
        for axis in layout.axes:
            boundary, value = kinds.get(axis.name, ("neumann", 0.0))
            count = min(axis.size, finer * _WAVES[rank]) if axis.bits else axis.size
            nodes = ((np.arange(count) + 0.5) * (axis.size / count)).astype(np.int64)
            waves, angles = _waves(boundary, axis.size, count, nodes)
            basis, triangle = np.linalg.qr(waves)
            basis = basis * np.sign(np.diag(triangle))
            self._boundaries.append(boundary)
            self.nodes.append(nodes)
            self._transforms.append(np.linalg.inv(waves))
            bases.append(basis)
            kinetic.append(-value * (2 * np.sin(angles / 2) / axis.step) ** 2)
        self._levels = kinetic
        self.shape = tuple(map(len, self.nodes))
        self._bases, size = bases, math.prod(self.shape)
        self.lowest_step = min((x[1] - x[0] for x in kinetic if len(x) > 1 and x[1] > 0), default=1)
        points = np.array(np.meshgrid(*self.nodes, indexing="ij")).reshape(len(self.shape), -1)
        self.potential = np.zeros(size) if potential is None else potential._evaluate(points).real

    def lowest(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        size = len(self.potential)
        require_memory(32 * size**2, "the coarse start of eigensolve", "use fewer or smaller axes")
        matrix = self.kinetic(np.eye(size)) + np.diag(self.potential)
        return scipy.linalg.eigh(matrix, subset_by_index=(0, min(count, size) - 1))

    def kinetic(self, vectors: np.ndarray) -> np.ndarray:
        return self._filtered(vectors, reduce(np.add.outer, self._levels))

    def _filtered(self, vectors: np.ndarray, gains: np.ndarray) -> np.ndarray:
        """With each wave multiplied by its gain."""
        waves = _along_axes([x.T for x in self._bases], vectors.reshape(*self.shape, -1))
        return _along_axes(self._bases, waves * gains[..., None]).reshape(vectors.shape)

    def polished(self, other: CoarseProblem, vectors: np.ndarray, shift: float) -> np.ndarray:
        """The lowest states among these waves, from those of a problem with fewer."""
        widenings = [own[:, : len(x)] @ x.T for own, x in zip(self._bases, other._bases)]
        start = _along_axes(widenings, vectors.reshape(*other.shape, -1))
        gains = 1 / (reduce(np.add.outer, self._levels) + shift)
        V = (self.potential - self.potential.min())[:, None]
        with warnings.catch_warnings():
            # It is only a start, so it need not have converged.
            warnings.simplefilter("ignore", UserWarning)
            energies, states = scipy.sparse.linalg.lobpcg(
                lambda x: self.kinetic(x) + V * x,
                start.reshape(len(V), -1),
                M=lambda x: self._filtered(x, gains),
                tol=1e-11 * shift,
                maxiter=_POLISHING_STEPS,
                largest=False,
            )
        return states[:, np.argsort(energies)]

    def refined(self, vector: np.ndarray, tol: float) -> Any:
        """Values at the nodes, as a function on the whole grid."""
        values, fine, coarse = _along_axes(self._transforms, vector.reshape(self.shape)), {}, {}
        for n, (axis, boundary) in enumerate(zip(self.layout.axes, self._boundaries)):
            points = np.arange(min(axis.size, 2**self._bits) if axis.bits else axis.size)
            if len(points) < axis.size:
                fine[axis.name] = Axis("x", "interval", axis.size, 0.0, 1.0, _order=axis._order)
                fine[axis.name] = fine[axis.name].renamed(axis.name)
                coarse[axis.name] = Axis.interval(axis.name, self._bits)
            waves = _waves(boundary, axis.size, self.shape[n], points * (axis.size / len(points)))
            values = np.moveaxis(np.tensordot(waves[0], values, (1, n)), 0, n)
        if not fine:
            return from_array(values, self.layout, tol=tol)
        unit = self.layout.replace(fine)
        f = resample(from_array(values, unit._resized(coarse), tol=tol), fine, tol=tol)
        return on_layout(f, unit)._on(self.layout)

    def pair(self, vector: np.ndarray, tol: float) -> Pair:
        """The same function with its image under T, as a sum of products of exact waves."""
        values = _along_axes(self._transforms, vector.reshape(self.shape))
        # The shortest waves show how far this start is from the state anyway.
        edges = [
            np.take(values, [-2, -1], n)
            for n, size in enumerate(self.shape)
            if size < self.layout.shape[n]
        ]
        rough = min(max(map(np.linalg.norm, edges), default=0.0), 0.1 * np.linalg.norm(values))
        return self._products(values, 0, tol, max(tol * np.linalg.norm(values), rough / 30))

    def _products(self, values: np.ndarray, n: int, tol: float, negligible: Any) -> Pair:
        if values.ndim == 1:
            axis, boundary = self.layout.axes[n], self._boundaries[n]
            series = (_series(axis, boundary, x, tol) for x in (values, values * self._levels[n]))
            return Pair(*(_spread(f, self.layout) for f in series))
        u, s, v = np.linalg.svd(values.reshape(len(values), -1), full_matrices=False)
        vectors, images, algebra = [], [], algebra_of(self.layout)
        options = within(tol, self.layout)
        for k in range(min(max(int((s > 10 * negligible).sum()), 1), _MOST_PRODUCTS)):
            first = self._products(u[:, k], n, tol, negligible)
            others = self._products(s[k] * v[k].reshape(values.shape[1:]), n + 1, tol, negligible)
            vectors.append(algebra.multiply(first.vector, others.vector, options))
            images.append(algebra.multiply(first.image, others.vector, options))
            images.append(algebra.multiply(first.vector, others.image, options))
        return Pair(*(summed([1] * len(terms), terms, tol) for terms in (vectors, images)))


def _series(axis: Axis, boundary: str, weights: np.ndarray, tol: float) -> Any:
    """Σ weight · wave on one axis. Each wave is the real part of an exponential, of bond 1."""
    count = len(weights)
    angles, phases = _modes(boundary, axis.size, count)
    start, cores = np.exp(1j * phases), []
    for radix, place in zip(axis.radices, axis._places):
        turns = np.exp(1j * np.outer(angles, np.arange(radix) * float(place)))
        core = turns[:, :, None] * np.eye(count)[:, None]
        cores.append(
            np.concatenate([np.dstack([core.real, core.imag]), np.dstack([-core.imag, core.real])])
        )
    cores[0] = np.tensordot(np.r_[weights * start.real, weights * start.imag], cores[0], 1)[None]
    cores[-1] = cores[-1][..., :count].sum(-1, keepdims=True)
    return summed([1], [QTT._of(cores, Layout.serial(axis))], tol)


def _spread(f: Any, layout: Any) -> Any:
    """A function of one axis, as constant along the layout's others."""
    if isinstance(layout, Layout):
        return QTT._of(broadcast(f, layout, POINTWISE), layout)
    return QTTree._of(cores_on(f, layout), layout)


def narrow_wells(coarse: CoarseProblem, V: Any, ceiling: float, most: int) -> Iterator[np.ndarray]:
    """The indices of dips below ``ceiling`` that fall between the coarse nodes, deepest first."""
    layout, algebra = V.layout, algebra_of(V)
    shape, cells = np.array(layout.shape), np.array(layout.shape) // coarse.shape
    costs = [
        -value / (cells[layout.names.index(name)] * layout[name].step) ** 2
        for (name, _), value in coarse.stiff.items()
    ]
    # The sums are left unrounded, which is cheaper for the few searches that they serve.
    peak, children = 1.5 * algebra.summit(V)[0], layout._children
    everywhere = exact.scaled(network_algebra(layout).constant(1.0, layout)._cores(), peak)
    depth = V._of(tree.difference(everywhere, V._cores(), children), layout)
    found: list[np.ndarray] = []
    for _ in range(most * 2 * len(shape)):
        point = algebra.summit(depth)[1]
        steps = np.hstack([np.diag(cells), -np.diag(cells)]) * np.tile(cells > 1, 2)
        around = (point[:, None] + steps).clip(0, shape[:, None] - 1)
        bottom = V._evaluate(point[:, None]).real[0]
        dip = V._evaluate(around).real.mean() - bottom
        if bottom > ceiling or dip <= _UNSEEN_DIP * min(costs):
            return
        # The flank of a well that has been taken out is the next lowest place, but is no well.
        beside = (point[:, None] + steps // 64).clip(0, shape[:, None] - 1)
        on_a_flank = found and V._evaluate(beside).real.min() < bottom - 1e-3 * dip
        if not on_a_flank and not any((abs(point - other) <= cells // 2).all() for other in found):
            found.append(point)
            yield point
            if len(found) == most:
                return
        inside = exact_product(
            *([x[..., None, :] for x in f._cores()] for f in (depth, _around(point, cells, layout)))
        )
        depth = V._of(tree.difference(depth._cores(), inside, children), layout)
        depth = summed([1], [depth], 1e-10)


def _around(point: np.ndarray, cells: np.ndarray, layout: Any) -> Any:
    """1 on the cells that hold or nearly touch the point, since a well may straddle them."""
    factors = []
    for axis, index, cell in zip(layout.axes, point, cells):
        line, blocks = Layout.serial(axis), {}
        for near in np.clip([index - cell // 8, index + cell // 8], 0, axis.size - 1):
            digits = tuple(
                near // place % radix if 2 * place > cell else None
                for radix, place in zip(axis.radices, axis._places)
            )
            rows = [np.ones(r) if d is None else np.eye(r)[d] for d, r in zip(digits, axis.radices)]
            blocks[digits] = QTT._of([row.reshape(1, -1, 1) for row in rows], line)
        factors.append(summed([1] * len(blocks), list(blocks.values()), 1e-14))
    return _product(factors, layout, 1e-14)


def widths(coarse: CoarseProblem, depth: float) -> Iterator[float]:
    """Kinetic energies from that of a few cells up to the depth of a well."""
    layout = coarse.layout
    cell, point = (
        min(
            -value * (counts[layout.names.index(name)] / layout[name]._period) ** 2
            for (name, _), value in coarse.stiff.items()
        )
        for counts in (coarse.shape, layout.shape)
    )
    energy = cell / _NARROWING**2
    while energy < _NARROWING**2 * min(max(depth, cell), point):
        yield energy
        energy *= _NARROWING**2


def _factors(
    stiff: dict, layout: Any, point: Any, energy: float, offsets: Any, tol: float
) -> tuple[list, dict[int, Any]]:
    """One bump per axis, and by the place of each stiff axis the image under T."""
    factors, images = [], {}
    for n, axis in enumerate(layout.axes):
        own = {key: value for key, value in stiff.items() if key[0] == axis.name}
        width = math.sqrt(-sum(own.values()) / energy) / axis.step
        f = delta(axis, int(np.clip(point[n] + round(offsets[n] * width), 0, axis.size - 1)))
        if own:
            smooth = resolvent(own, energy, f.layout, tol)
            source = smooth(f)
            source = source / algebra_of(source).norm(source)
            f = smooth(energy * source)
            images[n] = summed([energy, -energy], [source, f], tol)
        factors.append(f)
    return factors, images


def _product(parts: list[Any], layout: Any, tol: float) -> Any:
    spread = (_spread(f, layout) for f in parts)
    return reduce(lambda a, b: multiply(a, b, cutoff=tol**2), spread)


def rough_bump(stiff: dict, layout: Any, point: Any, energy: float) -> tuple[Any, float]:
    """A bump on a point, and its kinetic energy."""
    factors, images = _factors(stiff, layout, point, energy, 0 * point, 1e-6)
    kinetic = sum(Pair(factors[n], image).energy for n, image in images.items())
    return _product(factors, layout, 1e-4), kinetic


def bump(stiff: dict, layout: Any, point: Any, energy: float, offsets: Any, tol: float) -> Pair:
    """A product of one bump per axis, ``offsets`` widths off a point, with its image under T."""
    factors, images = _factors(stiff, layout, point, energy, offsets, tol)
    terms = [
        _product([*factors[:n], image, *factors[n + 1 :]], layout, tol)
        for n, image in images.items()
    ]
    return Pair(_product(factors, layout, tol), summed([1] * len(terms), terms, tol))
