"""`map` for a function whose values are small tensors, such as matrices over orbitals."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from qttnet.functions.algebra import algebra_of, network_algebra
from qttnet.functions.options import Options
from qttnet.grids.axis import Axis
from qttnet.grids.layout import Layout
from qttnet.kernels import cores as exact
from qttnet.kernels.linalg import backend
from qttnet.kernels.linalg.backend import Cores
from qttnet.kernels.linalg.plans import planned
from qttnet.kernels.linalg.truncation import (
    POINTWISE,
    LargestError,
    Truncation,
    TwoNorm,
)
from qttnet.support.errors import QTTError, without_accuracy_warnings
from qttnet.trains import algebra as trains
from qttnet.trains.qtt import QTT

OnTensors = Callable[[np.ndarray], np.ndarray]

# Up to this many entries, in all or at one frequency, taking every point beats choosing among them.
ALL_ENTRIES, _ENTRIES_PER_FREQUENCY = 2**20, 2**19
_STEPS_PER_OCTAVE, _EXACT_FREQUENCIES = 3, 2**48
# The shares of tol for the basis, the coefficients and the compression of the basis.
_BASIS_SHARE, _COEFFICIENT_SHARE, _LAST_SHARE = 1 / 30, 1 / 10, 1 / 2


def _checked(fn: OnTensors) -> OnTensors:
    def call(tensors: np.ndarray) -> np.ndarray:
        values = np.asarray(fn(tensors))
        if values.shape != tensors.shape or not np.isfinite(values).all():
            raise QTTError(
                f"fn must return finite values of the shape {tensors.shape} that it was given, "
                f"but returned the shape {values.shape}, or an infinity"
            )
        return values

    return call


def _outside(basis: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """What the orthonormal rows of ``basis`` do not hold of ``rows``."""
    return rows - planned("ri,bi,bj->rj", rows, basis.conj(), basis) if len(basis) else rows


def _at_every_point(fn: OnTensors, f: Any, names: Sequence[str], truncation: Truncation) -> Any:
    own, last = [f.layout.names.index(name) for name in names], range(-len(names), 0)
    array = np.moveaxis(f.to_array(), own, last)
    values = fn(array.reshape(-1, *array.shape[array.ndim - len(names) :])).reshape(array.shape)
    return network_algebra(f.layout).from_array(
        np.moveaxis(values, last, own), f.layout, truncation, None
    )


class _ByFrequency:
    """Matsubara functions at different frequencies span only a few dozen functions of the rest.

    So that basis is found from whole slices, and its coefficients from as many single points.
    """

    def __init__(self, fn: OnTensors, f: QTT, names: Sequence[str], axis: Axis) -> None:
        self.fn, self.axis, self.layout, cores = fn, axis, f.layout, f._cores()
        self.start = f.layout.sites.index(axis._digits[:1])
        end = self.start + axis.bits
        self.front = exact.fuse([np.ones((1, 1, 1)), *cores[: self.start]])[0]
        self.head = cores[self.start : end]
        self.tail = exact.fuse(cores[end:])[:, :, 0]
        self.shape = tuple(f.layout[name].size for name in names)
        # For each point and component, its place among the values of the other sites.
        rest = f.layout.without(axis.name)
        places = rest._in_order(np.arange(rest.size), [d for site in rest.sites for d in site])
        own = [rest.names.index(name) for name in names]
        places = np.moveaxis(places.reshape(rest.shape), own, range(-len(own), 0))
        self.places = places.reshape(-1, math.prod(self.shape))

    def values(self, indices: np.ndarray, points: np.ndarray | None = None) -> np.ndarray:
        """As [frequency, point, component]."""
        weights = np.tile(self.front, (len(indices), 1))
        for core, digits in zip(self.head, Layout.serial(self.axis)._encode(indices[None])):
            weights = exact.advance_points(weights, core, digits.repeat(len(self.front)))
        places, tail = self.places, self.tail
        if points is not None:
            rows, columns = np.divmod(places[points], tail.shape[1])
            used, columns = np.unique(columns, return_inverse=True)
            places, tail = rows * len(used) + columns.reshape(rows.shape), tail[:, used]
        tensors = (weights @ tail).reshape(len(indices), -1).take(places, axis=1)
        return self.fn(tensors.reshape(-1, *self.shape)).reshape(tensors.shape)

    def _basis(self, tol: float, rng: np.random.Generator) -> np.ndarray | None:
        """Orthonormal rows that hold every slice, or None if new slices keep on adding to them."""
        half, basis, peak = self.axis.size // 2, np.zeros((0, self.places.size)), 0.0
        octaves = np.arange(0, math.log2(half), 1 / _STEPS_PER_OCTAVE)
        for attempt in range(8):
            # The first look is the coarsest, and later ones fall between the earlier frequencies.
            steps = 2 ** (octaves[attempt % 3 :: 3] + rng.random() * (attempt > 2))
            steps = np.append(steps, [4 * attempt + n for n in range(4)]).astype(np.int64)
            indices = np.unique(
                np.r_[half + steps, half - 1 - steps, 0].clip(0, self.axis.size - 1)
            )
            rows = self.values(indices).reshape(len(indices), -1)
            peak = max(peak, abs(rows).max())
            rows = _outside(basis, rows)
            if (errors := abs(rows).max(1)).max() <= tol * peak and attempt > 1:
                return basis
            rows, new = rows[errors > tol * peak / 3], [basis]
            while len(rows) and (errors := abs(rows).max(1)).max() > tol * peak / 3:
                # A Gram matrix resolves six digits at a time.
                weights, vectors = np.linalg.eigh(rows @ rows.conj().T)
                strong = weights > max(1e-12 * weights[-1], min((tol * peak) ** 2, weights[-1] / 2))
                found = vectors[:, strong].conj().T @ rows / np.sqrt(weights[strong, None])
                found = _outside(np.vstack(new), found)
                new.append(np.linalg.inv(np.linalg.cholesky(found @ found.conj().T)) @ found)
                rows = _outside(new[-1], rows)
            basis = np.vstack(new)
        return None

    def mapped(self, options: Options, weight: QTT | None) -> QTT | None:
        tol = max(options.truncation.amplitude, 1e-12)
        basis = self._basis(_BASIS_SHARE * tol, np.random.default_rng(options.seed))
        if basis is None or not len(basis):
            return None
        columns = backend.lu_basis(np.ascontiguousarray(basis.T))[1]
        points, entries = np.divmod(columns, self.places.shape[1])
        link = Axis.discrete(f"{self.axis.name}_term", len(basis))
        with without_accuracy_warnings():
            coefficients = trains.from_function(
                lambda x: self.values(self.axis.index(x), points)[
                    :, np.arange(len(points)), entries
                ],
                Layout([self.axis, link], [*self.axis._digits, link.name]),
                Options(
                    LargestError(_COEFFICIENT_SHARE * tol),
                    components=(link.name,),
                    thorough=False,
                ),
            )
        if weight is not None:
            allowed = LargestError(30 * tol).for_operands()
            coefficients = trains.multiply(coefficients, weight, Options(allowed))
        *head, last = coefficients._cores()
        slices = np.empty_like(basis)
        slices[:, self.places.ravel()] = np.linalg.solve(basis[:, columns], basis)
        return self._joined(
            [*head[:-1], exact.times_right(head[-1], last[:, :, 0])], slices, options
        )

    def _joined(self, head: Cores, slices: np.ndarray, options: Options) -> QTT:
        """The sites in front of the frequency pass their values through its bonds."""
        dims, count = self.layout.dims, len(self.front)
        later = dims[self.start + self.axis.bits :]
        axes = [
            Axis.discrete(f"site{n}", dim) for n, dim in enumerate([count * len(slices), *later])
        ]
        array = slices.reshape(len(slices), count, -1).swapaxes(0, 1).reshape(-1, *later)
        # A bound on the 2-norm bounds the largest error too, and takes a single sweep.
        allowed = TwoNorm(
            (_LAST_SHARE * options.truncation.amplitude * abs(array).max() / np.linalg.norm(array))
            ** 2
            + 1e-29
        )
        first, *tail = trains.from_array(array, Layout.serial(*axes), allowed, None)._cores()
        front = [
            np.eye(math.prod(dims[: n + 1])).reshape(-1, dims[n], math.prod(dims[: n + 1]))
            for n in range(self.start)
        ]
        head = [np.kron(np.eye(count)[:, None], core) for core in head]
        head[-1] = exact.times_right(head[-1], first[0])
        return QTT._of(backend.common_type([*front, *head, *tail]), self.layout)


def _by_cross(fn: OnTensors, f: Any, names: Sequence[str], options: Options) -> Any:
    """Each component is an operand of `map`, and one more says which is wanted."""
    algebra, axes = network_algebra(f.layout), [f.layout[name] for name in names]
    if not axes:
        return algebra.map(fn, [f], options)
    numbers = Layout.serial(*axes)
    entries = [
        algebra.combine(
            [1], [f.slice(**dict(zip(names, x)))], Options(options.truncation.for_operands())
        )
        for x in np.ndindex(numbers.shape)
    ]
    which = trains.from_array(
        np.arange(float(numbers.size)).reshape(numbers.shape), numbers, POINTWISE, None
    )

    def component(index: np.ndarray, *values: np.ndarray) -> np.ndarray:
        tensors = fn(np.stack(values, axis=-1).reshape(-1, *numbers.shape)).reshape(len(index), -1)
        return tensors[np.arange(len(index)), np.rint(index.real).astype(int) % numbers.size]

    return algebra_of(f).map(
        component, [algebra.constant(1.0, f.layout) * which, *entries], options
    )


def frequency_to_split(f: Any, options: Options) -> Axis | None:
    """A Matsubara axis that leads a train, if the other axes are small enough to be taken whole."""
    layout = f.layout
    axis = max(layout.axes, key=lambda axis: axis.size * (axis.kind == "matsubara"))
    sites = (
        [site for site in layout.sites if layout[site[0].name].bits] if isinstance(f, QTT) else []
    )
    fits = (
        axis.kind == "matsubara"
        and sites[: axis.bits] == list(zip(axis._digits))
        and 64 <= axis.size <= _EXACT_FREQUENCIES
        and 64 <= layout.size // axis.size <= _ENTRIES_PER_FREQUENCY
        and layout.size > ALL_ENTRIES
        and isinstance(options.truncation, LargestError)
        and not options.truncation.max_bond
    )
    together = (
        fits and layout.sites.index(sites[axis.bits - 1]) - layout.sites.index(sites[0]) < axis.bits
    )
    return axis if together and layout.sites[-1] != sites[axis.bits - 1] else None


def map_components(
    fn: OnTensors, f: Any, names: Sequence[str], options: Options, weight: QTT | None = None
) -> Any:
    """``fn`` takes an array (point, component …), and returns one of that shape.

    ``weight`` is for a function with a `frequency_to_split`: a factor on that axis.
    """
    backend.require_numpy(f._arrays()[0], "cross interpolation")
    fn, axis = _checked(fn), frequency_to_split(f, options)
    if f.layout.size <= ALL_ENTRIES or len(names) == len(f.layout.axes):
        return _at_every_point(fn, f, names, options.truncation)
    if axis and (found := _ByFrequency(fn, f, names, axis).mapped(options, weight)) is not None:
        return found
    found = _by_cross(fn, f, names, options)
    return found if weight is None else found * weight
