"""Sums over products of trains, written as in ``numpy.einsum``."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

from qttnet.grids.axis import Axis, Digit
from qttnet.grids.grid import require_same_grid
from qttnet.kernels import cores as exact
from qttnet.kernels.chain import Chain
from qttnet.kernels.linalg.plans import pair_order
from qttnet.kernels.linalg.truncation import FLOATING, Truncation
from qttnet.kernels.products.contraction import Settings, contract, diagonal
from qttnet.kernels.rounding.chains import round_cores
from qttnet.kernels.rounding.rearrange import rearrange
from qttnet.support.errors import QTTError
from qttnet.trains.arithmetic import checked_settings
from qttnet.trains.matching import places_of
from qttnet.trains.qtt import QTT, require_train
from qttnet.trains.verbs import verb


@dataclass(frozen=True)
class Equation:
    inputs: list[list[str]]
    output: list[str]
    axes: dict[str, Axis]


def parse(equation: str, layouts: list[Any]) -> Equation:
    """Check an equation against its operands' layouts, and find the axis of each label."""
    example = "as in 'i k, k j -> i j'"
    if not isinstance(equation, str) or equation.count("->") != 1:
        raise QTTError(f"equation={equation!r} must have exactly one '->', {example}")
    left, right = equation.split("->")
    terms = [*left.split(","), right]
    if len(terms) - 1 != len(layouts):
        raise QTTError(
            f"equation={equation!r} has {len(terms) - 1} operands, but {len(layouts)} were given"
        )
    *inputs, output = (term.split() for term in terms)
    if all(len(term.strip()) == len(x.axes) for term, x in zip(terms, layouts)) and all(
        len(labels) == 1 for labels in inputs
    ):
        *inputs, output = (list("".join(term.split())) for term in terms)
    axes: dict[str, Axis] = {}
    for n, (labels, layout) in enumerate(zip(inputs, layouts), 1):
        if len(labels) != len(layout.axes) or not all(label.isidentifier() for label in labels):
            raise QTTError(
                f"equation={equation!r} labels operand {n} with {labels}, but it has the axes "
                f"{layout.names}; give one name per axis, {example}"
            )
        for label, axis in zip(labels, layout.axes):
            require_same_grid(axes.setdefault(label, axis), axis)
    for label in output:
        if label not in axes or output.count(label) > 1:
            fault = "appears twice in the result" if label in axes else "is on no operand"
            raise QTTError(f"equation={equation!r}: the label {label!r} {fault}")
    return Equation(inputs, output, {label: axis.renamed(label) for label, axis in axes.items()})


def labelled(f: QTT, labels: list[str], truncation: Truncation) -> Chain:
    """The chain with its digits named by labels. A repeated label takes the diagonal."""
    names = {
        name: label if labels.index(label) == n else f"{label}#{n}"
        for n, (name, label) in enumerate(zip(f.layout.names, labels))
    }
    chain = f._chain().relabelled(lambda digit: Digit(names[digit.name], digit.level))
    digits: list[Any] = chain.labels
    twins: dict[Any, Any] = {
        d: Digit(d.name.split("#")[0], d.level) for d in digits if "#" in d.name
    }
    return (
        diagonal(chain, twins, FLOATING if truncation.tol else truncation.tighter(1e14))
        if twins
        else chain
    )


def _order(chains: list[Chain], equation: Equation) -> tuple[tuple[int, ...], ...]:
    """Plan on one length scale, where each axis has two values and each operand an open bond."""
    if len(chains) <= 2:
        return ((0, 1),)[: len(chains) - 1]
    bonds = {n: max(exact.bonds(chain.cores), default=1) for n, chain in enumerate(chains)}
    terms = tuple((*dict.fromkeys(labels), n) for n, labels in enumerate(equation.inputs))
    sizes: dict[Any, int] = {label: axis._radix for label, axis in equation.axes.items()}
    return pair_order(terms, (*equation.output, *bonds), tuple((sizes | bonds).items()))


def _names(chain: Chain) -> set[str]:
    return {digit.name for digit in chain.labels}


def contract_equation(equation: Equation, chains: list[Chain], settings: Settings) -> Chain:
    truncation = settings.truncation
    output = [equation.axes[label] for label in equation.output]
    if len(chains) == 1:
        chain = chains[0].reduced({d: None for d in chains[0].labels if d not in places_of(output)})
        return (
            chain
            if truncation.is_lossless
            else chain.with_cores(round_cores(chain.cores, truncation))
        )
    inner = Settings(truncation.tighter(10 * len(chains)), settings.method, settings.seed)
    for step in _order(chains, equation):
        a, b = (chains[n] for n in sorted(step))
        chains = [chain for n, chain in enumerate(chains) if n not in step]
        later = {name for chain in chains for name in _names(chain)} - set(equation.output)
        summed = [equation.axes[name] for name in equation.axes if name in later]
        if _names(a) < _names(b):
            a, b = b, a
        product = contract(
            a, b, places_of(output + summed), inner if chains else settings, places_of(summed)
        )
        if _names(a) == _names(product) and _names(b) <= _names(a):
            product = rearrange(product, a.sites, truncation)
        chains.append(product)
    return chains[0]


@verb
def einsum(
    equation: str,
    *operands: QTT,
    cutoff: float | None = None,
    tol: float | None = None,
    max_bond: int | None = None,
    method: str = "auto",
    seed: int = 0,
    guess: Any = None,
    plus: Any = None,
) -> Any:
    """Multiply trains and sum over the labels that the result lacks. Plain sums, no measure.

    Parameters
    ----------
    equation
        Such as ``"nu s w, s nup w -> nu nup w"``. Labels stand for each operand's axes by
        position, and name the result's axes. Single letters need no spaces: ``"ik,kj->ij"``.
    cutoff, tol, max_bond
        As in `compress`. With three or more operands they also apply to partial products.
    method
        "exact" forms the full product and rounds it. "sketch" projects it on the span of random
        samples, "fit" refines that variationally, and "auto" picks by the bonds. With ``tol``,
        "sketch" and "fit" both interpolate the product.
    seed
        For the random samples.

    Examples
    --------
    >>> x = qt.Axis.lattice("x", bits=20)
    >>> ones = qt.constant(1.0, x)
    >>> float(qt.einsum("i, i ->", ones, ones))
    1048576.0
    """
    settings = checked_settings(Truncation.of(cutoff, tol, max_bond), method, seed)
    trains = [require_train(f"operand {n}", f) for n, f in enumerate(operands, 1)]
    parsed = parse(equation, [f.layout for f in trains])
    chains = [labelled(f, labels, settings.truncation) for f, labels in zip(trains, parsed.inputs)]
    settings = replace(
        settings,
        addends=[labelled(x, parsed.output, FLOATING) for x in [plus] if x is not None],
        guesses=[labelled(x, parsed.output, FLOATING) for x in [guess] if x is not None],
    )
    chain = contract_equation(parsed, chains, settings)
    return QTT._of_chain(chain, [parsed.axes[label] for label in parsed.output])


def matmul(
    a: Any,
    b: Any,
    *,
    cutoff: float | None = None,
    tol: float | None = None,
    max_bond: int | None = None,
    method: str = "auto",
    seed: int = 0,
) -> Any:
    """Σ_s a(i, s, …) b(s, j, …). Further axes are batched, and match by name.

    The result's axes are a's first, b's second and the batched ones. If the first two have one
    name, the second takes that of a's second axis. A ``b`` with one axis is a vector.
    """
    for name, f, needed in (("a", a, 2), ("b", b, 1)):
        if len(getattr(f, "layout", None).axes if hasattr(f, "layout") else ()) < needed:  # type: ignore[union-attr]
            raise QTTError(f"{name}={f!r} must be a function of at least {needed} axes")
    (row, inner, *a_batch), (_, *column_and_batch) = a.layout.names, b.layout.names
    column, b_batch = column_and_batch[:1], column_and_batch[1:]
    column = [inner] if column == [row] else column
    output = [row, *column, *dict.fromkeys(a_batch + b_batch)]
    if len(set(output)) < len(output):
        raise QTTError(f"the result would have the axes {output}; rename one, or use qt.einsum")
    summed = "_".join(["sum", *output])
    terms = ([row, summed, *a_batch], [summed, *column, *b_batch])
    equation = f"{', '.join(map(' '.join, terms))} -> {' '.join(output)}"
    return einsum(
        equation, a, b, cutoff=cutoff, tol=tol, max_bond=max_bond, method=method, seed=seed
    )
