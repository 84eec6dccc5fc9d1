"""Sums over products of trains, written as in ``numpy.einsum``."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from qttnet.functions.equations import Equation
from qttnet.functions.function import operand_names
from qttnet.functions.options import Options
from qttnet.grids.axis import Digit
from qttnet.kernels import cores as exact
from qttnet.kernels.chain import Chain
from qttnet.kernels.linalg.plans import pair_order
from qttnet.kernels.linalg.truncation import Truncation
from qttnet.kernels.products.contraction import Settings, contract, diagonal, with_addends
from qttnet.kernels.rounding.rearrange import rearrange
from qttnet.trains.matching import places_of, settings_of
from qttnet.trains.qtt import QTT, require_train

# The next factor and the sums may magnify the error of a partial product about this much.
PARTIAL_PRODUCT = 10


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
    return diagonal(chain, twins, truncation.before_cancellation()) if twins else chain


def pairing(widths: Sequence[int], equation: Equation) -> tuple[tuple[int, ...], ...]:
    """Plan on one length scale, where each axis has two values and each operand an open bond."""
    if len(widths) <= 2:
        return ((0, 1),)[: len(widths) - 1]
    bonds = dict(enumerate(widths))
    terms = tuple((*dict.fromkeys(labels), n) for n, labels in enumerate(equation.inputs))
    sizes: dict[Any, int] = {label: max(axis.radices) for label, axis in equation.axes.items()}
    planned, mine, steps = list(bonds), list(bonds), []
    for step in pair_order(terms, (*equation.output, *bonds), tuple((sizes | bonds).items())):
        taken = [planned[n] for n in step]
        planned = [x for x in planned if x not in taken] + taken[:1]
        # A step on one operand alone, which sums its own axes, is left to the next product.
        if len(taken) > 1:
            steps.append(tuple(map(mine.index, taken)))
            mine = [x for x in mine if x not in taken] + taken[:1]
    return tuple(steps)


def _names(chain: Chain) -> set[str]:
    return {digit.name for digit in chain.labels}


def contract_equation(equation: Equation, chains: list[Chain], settings: Settings) -> Chain:
    truncation = settings.truncation
    output = equation.result_axes
    if len(chains) == 1:
        chain = chains[0].reduced({d: None for d in chains[0].labels if d not in places_of(output)})
        unchanged = truncation.is_lossless and not settings.addends
        return chain if unchanged else with_addends(chain, settings)
    inner = Settings(
        truncation.tighter(PARTIAL_PRODUCT * len(chains)), settings.method, settings.seed
    )
    for step in pairing([max(exact.bonds(x.cores), default=1) for x in chains], equation):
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


def einsum(equation: Equation, operands: Sequence[Any], options: Options) -> Any:
    trains = map(require_train, operand_names(len(operands)), operands)
    chains = [labelled(f, labels, options.truncation) for f, labels in zip(trains, equation.inputs)]
    chain = contract_equation(equation, chains, settings_of(options))
    return QTT._of_chain(chain, equation.result_axes)
