"""Sums of operators that remember their terms.

On 30 bits a second difference is 1e18 times a potential, and the cores of their sum are of no use.
So the sum keeps its terms apart, and whatever acts with it takes them one by one.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from qttnet.functions.algebra import algebra_of, network_algebra
from qttnet.functions.options import Options
from qttnet.grids.axis import Axis
from qttnet.grids.layout import Layout
from qttnet.kernels.linalg import backend
from qttnet.kernels.linalg.truncation import POINTWISE
from qttnet.support.errors import QTTError, warn_accuracy
from qttnet.trains.stiffness import EMPTY, NOTICEABLE, require_terms_kept

# From an axis's name and its boundary to the coefficient of its second difference over step².
Stiff = dict[tuple[str, str], Any]
# A second difference is right to about so many ε of the function, over step².
_ROUNDINGS = 16


@dataclass(frozen=True)
class Terms:
    """Σ stiff · second difference + shift + diagonal(potential) + rest, on ``layout``."""

    layout: Any
    stiff: Stiff = field(default_factory=dict)
    shift: Any = 0.0
    potential: Any = None
    rest: Any = None

    def bounded(self) -> Any:
        """All but the stiff terms as one plain operator, or None."""
        parts = [self.shift * identity_on(self.layout)] if self.shift else []
        if self.potential is not None:
            parts.append(network_algebra(self.potential.layout).diagonal(self.potential))
        if self.rest is not None:
            parts.append(self.rest)
        return _sum([1] * len(parts), parts, Options(POINTWISE))

    def mapped(self, number: Callable[[Any], Any], network: Any, rest: Any = None) -> Terms:
        """With the numbers and the networks changed. ``rest`` may have a change of its own."""
        return Terms(
            self.layout,
            {key: number(c) for key, c in self.stiff.items() if number(c)},
            number(self.shift),
            None if self.potential is None else network(self.potential),
            None if self.rest is None else (rest or network)(self.rest),
        )

    def scaled(self, factor: Any) -> Terms:
        return self.mapped(lambda c: c * _number(factor), lambda x: x * factor)

    def conj(self) -> Terms:
        return self.mapped(lambda c: c.conjugate(), lambda x: x.conj())

    def adjoint(self) -> Terms:
        return self.mapped(lambda c: c.conjugate(), lambda x: x.conj(), lambda x: x.adjoint())


def _number(value: Any) -> Any:
    return value.item() if hasattr(value, "item") else value


def _sum(weights: Sequence[Any], parts: Sequence[Any], options: Options) -> Any:
    if len(parts) == 1 and weights[0] == 1 and options.truncation == POINTWISE:
        return parts[0]
    return algebra_of(*parts).combine(weights, parts, options) if parts else None


def identity_on(layout: Any) -> Any:
    algebra = network_algebra(layout)
    return remember(algebra.diagonal(algebra.constant(1.0, layout)), Terms(layout, shift=1.0))


def remember(op: Any, terms: Terms | None) -> Any:
    """The terms are noted with the cores that they describe, since quimb may change those."""
    cores = op._cores()
    if terms is not None and (terms.stiff or backend.is_numpy(cores[0])):
        op._record = terms, [backend.to_numpy(core).copy() for core in cores]
    return op


def remembered(op: Any) -> Terms | None:
    if op._record is None:
        return None
    (terms, noted), cores = op._record, [backend.to_numpy(core) for core in op._cores()]

    def agree(then: np.ndarray, now: np.ndarray) -> bool:
        dtype = np.result_type(now, np.complex64) if np.iscomplexobj(then) else now.dtype
        return np.array_equal(then.astype(dtype, copy=False), now)

    if terms.stiff or cores[0].dtype == noted[0].dtype:
        if all(map(agree, noted, cores)):
            return terms
        if all(map(agree, noted, map(np.conj, cores))):
            return terms.conj()
    _require_cores(op, terms, "after a change to its cores, it no longer knows its terms")
    return None


def terms_of(op: Any) -> Terms:
    """Of an operator that remembers nothing, all is ``rest``."""
    return remembered(op) or Terms(op.input_layout, rest=op)


def is_stiff(op: Any) -> bool:
    return op._record is not None and bool(op._record[0].stiff and terms_of(op).stiff)


def _require_cores(op: Any, terms: Terms, reason: str) -> float:
    """Returns the size of a term that the cores have lost, where that does no harm yet."""
    if not terms.stiff or (bounded := terms.bounded()) is None:
        return 0.0
    parts = [_side_by_side(Terms(terms.layout, terms.stiff)), bounded]
    require_terms_kept([1, 1], parts, total := _side_by_side(terms), f"{reason}, and ")
    return total._swallowed


def plain(op: Any, use: str) -> Any:
    """The operator as its cores alone, for a ``use`` that cannot go term by term."""
    if not is_stiff(op):
        return op
    swallowed = _require_cores(op, terms_of(op), f"{use} cannot keep the terms apart")
    bare = op._scaled(1.0)
    bare._swallowed = swallowed
    return bare


def factors(*operators: Any) -> list[Any]:
    """The plain factors of a product, whose huge entries must not empty its image of a wave."""
    if not (stiff := list(filter(is_stiff, operators))):
        return list(operators)
    loss = 4 * backend.epsilon(operators[0]._arrays()[0])
    for terms in map(terms_of, stiff):
        axes = [terms.layout[name] for name, _ in terms.stiff]
        # On a lattice the entries are of order 1, and functions need not be smooth.
        loss *= max([1.0, *((x.size / (2 * np.pi)) ** 2 for x in axes if x.kind != "lattice")])
    message = (
        f"in a product with a Laplacian, rounding changes the image of a smooth function by "
        f"{loss:.1g} of itself; use fewer bits, or a sum with operators.laplacian"
    )
    if loss > EMPTY:
        raise QTTError(message)
    if loss > NOTICEABLE:
        warn_accuracy(message, loss)
    return [plain(op, "a product of operators") for op in operators]


def second_difference(axis: Axis, boundary: str) -> Any:
    """f[i − 1] − 2 f[i] + f[i + 1] on one axis, whose cores hold whole numbers."""
    # What the finer digits must do: agree, carry up, carry down, all be first, all be last.
    start = {"dirichlet": [1, 0, 0], "periodic": [1, 1, 1], "neumann": [1, 0, 0, 1, 1]}[boundary]
    cores, count = [], len(start)
    for radix in axis.radices:
        core = np.zeros((5, radix, radix, 5))
        for state, offset in enumerate((0, -1, 1)):
            core[0, :, :, state] = np.eye(radix, k=offset)
        core[1, 0, -1, 1] = core[2, -1, 0, 2] = core[3, 0, 0, 3] = core[4, -1, -1, 4] = 1
        cores.append(core[:count, :, :, :count])
    cores[0] = np.tensordot(start, cores[0], 1)[None]
    cores[-1] = (cores[-1] @ [-2, 1, 1, 1, 1][:count])[..., None]
    return identity_on(Layout.serial(axis))._like(cores)


def _differences(terms: Terms) -> list[tuple[Any, Any]]:
    """Pairs of a weight and an operator on one axis."""
    return [
        (c / terms.layout[name].step ** 2, second_difference(terms.layout[name], boundary))
        for (name, boundary), c in terms.stiff.items()
    ]


def _side_by_side(terms: Terms) -> Any:
    """The sum without rounding, so that no term is missing from the cores."""
    unit, bounded = identity_on(terms.layout), terms.bounded()
    parts = _differences(terms) + ([] if bounded is None else [(1.0, bounded)])
    return algebra_of(unit).stacked(unit, parts)  # type: ignore[attr-defined]


def assembled(terms: Terms) -> Any:
    """The operator that these terms add up to."""
    if terms.stiff:
        return remember(_side_by_side(terms), terms)
    unit = identity_on(terms.layout)
    return 0.0 * unit if (bounded := terms.bounded()) is None else 0.0 * unit + bounded


def _added(
    weights: Sequence[Any], records: Sequence[Terms], layout: Any, options: Options
) -> Terms:
    stiff: Stiff = {}
    for weight, terms in zip(weights, records):
        for key, c in terms.stiff.items():
            stiff[key] = stiff.get(key, 0.0) + _number(weight) * c

    def total(name: str, unit: Callable[[], Any]) -> Any:
        pairs = [(w, x) for w, t in zip(weights, records) if (x := getattr(t, name)) is not None]
        if any(x.layout != layout for _, x in pairs):
            pairs.insert(0, (0.0, unit()))
        return _sum([w for w, _ in pairs], [x for _, x in pairs], options)

    return Terms(
        layout,
        {key: c for key, c in stiff.items() if c},
        sum(_number(weight) * terms.shift for weight, terms in zip(weights, records)),
        total("potential", lambda: network_algebra(layout).constant(1.0, layout)),
        total("rest", lambda: identity_on(layout)._scaled(1.0)),
    )


def combined(
    weights: Sequence[Any], operators: Sequence[Any], options: Options, by_cores: Callable[..., Any]
) -> Any:
    """Σ weight · operator. ``by_cores(weights, operators)`` adds plain ones."""
    records = [terms_of(op) for op in operators]
    options = Options(options.truncation)
    if any(terms.stiff for terms in records):
        layout, *others = layouts = [terms.layout for terms in records]
        if any(other != layout for other in others):
            layout = by_cores([1] * len(layouts), list(map(identity_on, layouts))).layout
        return assembled(_added(weights, records, layout, options))
    total = by_cores(weights, operators)
    if options.truncation == POINTWISE and all(terms.rest is None for terms in records):
        remember(total, _added(weights, records, total.layout, options))
    return total


def applied(op: Any, f: Any, axes: Sequence[Axis], options: Options) -> Any:
    """op f for a function f, term by term. It is refused if rounding has left nothing of it."""
    terms, exact = terms_of(op), Options(POINTWISE)
    parts = differences = _differences(terms)
    if (bounded := terms.bounded()) is not None:
        parts = [*parts, (1.0, bounded)]
    images = [algebra_of(x, f).apply(x, f, axes, exact) for _, x in parts]
    algebra = algebra_of(*images)
    image = algebra.combine([weight for weight, _ in parts], images, options)
    if not (size := algebra.norm(f)):
        return image
    noise = _ROUNDINGS * backend.epsilon(f._arrays()[0]) * sum(abs(w) for w, _ in differences)
    # A result of zero is measured against that for a function which bends once across the box.
    gentle = sum(abs(weight) / x.layout.size**2 for weight, x in differences)
    loss = noise / max(algebra.norm(image) / size - noise, gentle)
    message = (
        f"rounding errors in f, divided by step², change its second difference by {loss:.1g} of "
        "the result; use fewer bits, or qt.solve, qt.eigensolve or qt.evolve, which never form it"
    )
    if loss > EMPTY:
        raise QTTError(message)
    if loss > max(NOTICEABLE, options.truncation.promised or 0.0):
        warn_accuracy(message, loss)
    return image
