"""Transforms, calculus and resampling of a DLR axis. On that site each is one small matrix."""

from __future__ import annotations

from functools import lru_cache
from typing import Any

import numpy as np

from qttnet.functions.algebra import algebra_of, network_algebra
from qttnet.functions.options import Options
from qttnet.functions.spectrum import NOISE, check_spectrum, checked_coordinates, reader, terms_at
from qttnet.grids.axis import Axis, Digit
from qttnet.grids.layout import Layout
from qttnet.grids.resolution import ALLOWED, along
from qttnet.kernels.chain import Chain
from qttnet.kernels.linalg import backend
from qttnet.kernels.linalg.truncation import Truncation
from qttnet.support.errors import QTTError, warn_accuracy
from qttnet.trains.qtt import QTT
from qttnet.transforms.lehmann_bits import expansion, fit, projection
from qttnet.verbs.products import einsum

_ON_BITS = {"dlr": "matsubara", "dlr_time": "imaginary_time"}


def truncated(f: Any, truncation: Truncation) -> Any:
    return f if truncation.is_lossless else algebra_of(f).combine([1], [f], Options(truncation))


@lru_cache(maxsize=64)
def _conjugate(axis: Axis) -> tuple[np.ndarray, Axis]:
    target = axis.on_basis("dlr_time" if axis.kind == "dlr" else "dlr")
    return reader(axis, terms_at(target, target._nodes[0])), target


def conjugated(f: Any, axis: Axis) -> Any:
    """From frequencies to times or back, under the same name."""
    check_spectrum(f, axis.name, constant=False)
    matrix, target = _conjugate(axis)
    return f._acted(matrix, target._following(axis))


def _through_the_basis(f: Any, axis: Axis, terms: np.ndarray, truncation: Truncation) -> Any:
    check_spectrum(f, axis.name)
    return truncated(f._acted(reader(axis, terms), axis), truncation)


def mirrored(f: Any, axis: Axis, truncation: Truncation) -> Any:
    """f(−ν), or f(β − τ)."""
    x = (axis.kind == "dlr_time") * axis.basis.beta - np.array(axis._nodes[0])
    return _through_the_basis(f, axis, terms_at(axis, x), truncation)


def differentiated(f: Any, axis: Axis, order: int, truncation: Truncation) -> Any:
    rates = -np.array([*axis.basis.poles, 0.0])
    return _through_the_basis(f, axis, terms_at(axis, axis._nodes[0]) * rates**order, truncation)


def integrated(f: Any, axis: Axis, truncation: Truncation) -> Any:
    """From 0 to τ. Each pole's term is taken at the end where it is larger, so none overflows."""
    times, poles = np.array(axis._nodes[0]), np.array([*axis.basis.poles, 1.0])
    larger = np.where(poles > 0, terms_at(axis, 0.0), terms_at(axis, times))
    terms = larger * -np.expm1(-np.outer(times, abs(poles))) / abs(poles)
    return _through_the_basis(f, axis, terms, truncation)


def check_pair(source: Axis, target: Axis) -> None:
    """Whether one can be resampled onto the other, of which at least one is a DLR axis."""
    small, other = (source, target) if source._basis else (target, source)
    refusal = f"{source!r} cannot be resampled onto {target!r}"
    if source.kind == "dlr_time" and target.kind in ("nodes", "interval"):
        checked_coordinates(
            source, target._nodes[0] if target._nodes else target.coordinate([0, target.size - 1])
        )
    elif other.kind not in (small.kind, _ON_BITS[small.kind]):
        raise QTTError(
            f"{refusal}, which is of another kind; between frequency and time, use "
            "qt.to_imaginary_time or qt.to_matsubara"
        )
    elif source.statistics != target.statistics:
        raise QTTError(f"{refusal}, which has other statistics")
    elif abs(float(other.beta or 0) / small.basis.beta - 1) > 1e-14:
        raise QTTError(f"{refusal}, which has another beta")


def _expanded_layout(layout: Any, target: Axis) -> Any:
    """The new bits stay together, with the coarsest on the side of the other axes."""
    digit, bits = target._digits[0], list(zip(target._digits))
    n = next(n for n, site in enumerate(layout.sites) if digit in site)
    rest = [tuple(d for d in layout.sites[n] if d != digit)]
    middle = bits[::-1] + rest if 2 * n < len(layout.sites) - 1 else rest + bits
    axes = [target if axis.name == target.name else axis for axis in layout.axes]
    return Layout(axes, filter(None, [*layout.sites[:n], *middle, *layout.sites[n + 1 :]]))


def _on_a_tree(f: Any, op: Chain, source: Axis, target: Axis, truncation: Truncation) -> Any:
    """As a product, in which the operator stays a branch of its own."""
    names, old = " ".join(f.layout.names), source.renamed("_".join(["old", *f.layout.names]))
    sites = [[Digit(old.name, d.level) if side == "column" else d] for ((side, d),) in op.sites]
    cores = [backend.convert(core, f._arrays()[0]) for core in op.cores]
    kernel, f = QTT._of(cores, Layout([old, target], sites)), f.rename({source.name: old.name})
    equation = f"{' '.join(f.layout.names)}, {old.name} {target.name} -> {names}"
    return truncated(einsum(equation, f, kernel), truncation)


def _warn_of_a_poor_fit(f: Any, source: Axis, target: Axis) -> None:
    indices, matrix, residual = fit(source, target)
    lines, terms = along(f, source, indices), terms_at(target, target._nodes[0])
    misfit = abs(lines @ residual.T).max() / (abs(lines).max() or 1)
    lost = abs(matrix @ terms_at(target, source._coordinates(indices)) - terms).max(0)
    unseen = (lost / (abs(terms).max(0) + 1e-300)).max()
    error = max(unseen, misfit * np.linalg.norm(matrix, axis=1).max())
    if misfit > max(NOISE, 10 * target.basis.tol):
        warn_accuracy(
            f"the basis of {target!r} misses the function by {misfit:.1g} of its size: its "
            f"spectrum passes w_max, or it holds errors of that size; "
            f"try w_max={4 * target.basis.w_max:g}",
            misfit,
        )
    elif error > ALLOWED / 10:
        warn_accuracy(
            f"{source!r} has too few points to fix a function with a spectrum up to "
            f"w_max={target.basis.w_max:g}, so the result may be off by {error:.1g} of its size; "
            f"give {source.name} more bits, or use a smaller w_max",
            error,
        )


def resampled(f: Any, target: Axis, truncation: Truncation) -> Any:
    """With ``target`` for the axis of its name, for a pair that has passed `check_pair`."""
    name, source = target.name, f.layout[target.name]
    if source._same_grid(target):
        return truncated(f, truncation)
    check_spectrum(f, name)
    if not target.bits and not source.bits:
        g = f._acted(
            reader(source, terms_at(source, checked_coordinates(source, target._nodes[0]))), target
        )
        check_spectrum(g, name)
        return truncated(g, truncation)
    if source.bits:
        _warn_of_a_poor_fit(f, source, target)
    op = (projection if source.bits else expansion)(source, target)

    def work(g: Any, allowed: Truncation) -> Any:
        if not isinstance(g.layout, Layout):
            return _on_a_tree(g, op, source, target, allowed)
        layout = (
            g.layout._resized({name: target}) if source.bits else _expanded_layout(g.layout, target)
        )
        return network_algebra(layout).applied_onto(op, [name], g, layout, Options(allowed))

    return algebra_of(f).along(f, [name], work, truncation)
