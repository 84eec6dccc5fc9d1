"""Discrete Fourier transforms."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import lru_cache
from typing import Any

from qttnet.functions.algebra import algebra_of, network_algebra
from qttnet.functions.function import Function, require_function
from qttnet.functions.options import Options
from qttnet.grids.axis import Axis
from qttnet.grids.grid import checked_axes
from qttnet.grids.layout import Layout, lone_axis
from qttnet.kernels.chain import Chain
from qttnet.kernels.linalg.truncation import (
    DEFAULT_CUTOFF,
    POINTWISE,
    LargestError,
    Truncation,
    truncation_of,
)
from qttnet.support.errors import QTTError, check_choice, check_real
from qttnet.trains.operator import QTTOperator
from qttnet.transforms.fourier_cores import CONSTRUCTIONS, fourier_cores

_NORM_POWERS = {"sum": 0.0, "ortho": 0.5, "mean": 1.0}
# The share of a cutoff that the errors of the operator itself may use.
_OPERATOR_SHARE = 0.01


def exact_number(name: str, value: Any) -> Fraction:
    check_real(name, value)
    return Fraction(value.item() if hasattr(value, "item") else value)


def _checked_sign(sign: int) -> int:
    check_choice("sign", sign, (1, -1))
    return int(sign)


def fourier_operator(
    axis: Axis, sign: int = 1, cutoff: float = 1e-25, *, method: str = "closed_form"
) -> QTTOperator:
    """The matrix exp(sign 2πi k r / N) on one axis, without normalization. Cached.

    Its rows have their bits in reverse order, which is what keeps the bond near 12. ``method``
    is "closed_form", or "circuit" for the slower product of phase gates.

    Parameters
    ----------
    axis, sign
        As in `qt.fourier`.
    cutoff, method
        The truncation of the operator, and how it is built.

    Returns
    -------
    QTTOperator
        It maps the axis to itself.

    Examples
    --------
    >>> qt.operators.fourier(qt.Axis.lattice("r", bits=1)).to_matrix().real.round(9)
    array([[ 1.,  1.],
           [ 1., -1.]])
    """
    axis = lone_axis("axis", axis)
    if not axis.bits:
        raise QTTError(f"axis={axis!r} has no bits to transform")
    check_choice("method", method, CONSTRUCTIONS)
    cutoff = truncation_of(cutoff, None, None).keywords.get("cutoff", DEFAULT_CUTOFF)
    cores = fourier_cores(
        axis.radices, _checked_sign(sign), cutoff, (Fraction(0), Fraction(0)), method
    )
    return QTTOperator._of(
        [c.copy() for c in cores], Layout([axis], axis._digits[::-1]), Layout.serial(axis)
    )


def _operator_cutoff(truncation: Truncation, size: int) -> float:
    """A power of ten, so that few operators are cached. A coarser one has a smaller bond."""
    if isinstance(truncation, LargestError):
        return 1e-26 if truncation.tol >= 1e-9 else 1e-29
    if truncation.cutoff < DEFAULT_CUTOFF:
        return 1e-29
    # At worst, all that the operator lacks falls on the one function that it is applied to.
    return max(10.0 ** math.floor(math.log10(_OPERATOR_SHARE * truncation.cutoff / size)), 1e-26)


@dataclass(frozen=True)
class AxisTransform:
    """``factor`` Σ_r exp(sign 2πi (k + k₀)(r + r₀) / N), with ``origins`` = (r₀, k₀)."""

    source: Axis
    target: Axis
    sign: int
    factor: float
    origins: tuple[Fraction, Fraction]

    def chain(self, truncation: Truncation) -> Chain:
        """The operator, with digits labelled ("row", digit) and ("column", digit)."""
        return _operator_chain(self, _operator_cutoff(truncation, self.source.size))

    def __call__(self, f: Any, truncation: Truncation) -> Any:
        axes = [
            self.target._following(axis) if axis.name == self.source.name else axis
            for axis in f.layout.axes
        ]
        options = Options(replace(truncation, transformed=self.source.size))
        op = self.chain(truncation)
        return network_algebra(f.layout).apply_chain(op, [self.source.name], f, axes, options)


@lru_cache(maxsize=64)
def _operator_chain(step: AxisTransform, cutoff: float) -> Chain:
    cores = fourier_cores(step.source.radices, step.sign, cutoff, step.origins)
    cores = [core.reshape(len(core), -1, core.shape[3]) for core in cores]
    digits = zip(step.target._digits[::-1], step.source._digits)
    sites = [(("row", k), ("column", r)) for k, r in digits]
    radices = {x: step.source.radices[x[1].level - 1] for site in sites for x in site}
    return Chain([cores[0] * step.factor, *cores[1:]], sites, radices)


def renaming(layout: Any, names: Any) -> dict[Axis, Any]:
    """The axes to transform with their new names, or new axes. Refuses a clash of names."""
    if isinstance(names, str | list | tuple):
        names = {name: name for name in ([names] if isinstance(names, str) else names)}
    if not isinstance(names, Mapping) or not names:
        raise QTTError(f"names={names!r} must map axes to their new names, as in {{'r': 'k'}}")
    renamed = {layout[old]: new for old, new in names.items()}
    checked_axes(a.renamed(getattr(new := renamed.get(a, a), "name", new)) for a in layout.axes)
    return renamed


def run_transforms(f: Any, steps: Sequence[Any], truncation: Truncation) -> Any:
    """Apply one transform after another. Each has a ``source`` and a ``target`` axis."""
    names = [step.source.name for step in steps]
    return algebra_of(f).along(f, names, lambda g, allowed: _in_turn(g, steps, allowed), truncation)


def _in_turn(f: Any, steps: Sequence[Any], truncation: Truncation) -> Any:
    # With names that are swapped, a new name would meet an old one on the way.
    taken = {step.target.name for step in steps if step.target.name != step.source.name} & set(
        f.layout.names
    )
    aside = {name: "_".join(["old", name, *f.layout.names]) for name in taken}
    f = f.rename(aside) if aside else f
    for n, step in enumerate(steps, 1):
        step = replace(
            step, source=step.source.renamed(aside.get(step.source.name, step.source.name))
        )
        # The next transform adds up this one's errors along its axis, which only a cutoff survives.
        inner = (
            POINTWISE
            if isinstance(truncation, LargestError)
            else truncation.widened(2).tighter(3 * len(steps))
        )
        f = step(f, truncation if n == len(steps) else inner)
    return f


def _conjugate_axis(source: Axis, name: str, origin: Fraction) -> Axis:
    if origin == 0 and source.kind in ("lattice", "momentum"):
        return (Axis.momentum if source.kind == "lattice" else Axis.lattice)(name, size=source.size)
    step = 2 * math.pi / source._period
    return Axis.interval(
        name, None, float(origin) * step, float(origin + source.size) * step, size=source.size
    )


def _origin(axis: Axis) -> Fraction:
    index, coordinate = axis._anchor
    return Fraction(coordinate / axis.step) - index


def fourier_steps(
    layout: Any, names: Any, sign: int, norm: str, origins: Any
) -> list[AxisTransform]:
    check_choice("norm", norm, _NORM_POWERS)
    renamed, origins, steps = renaming(layout, names), dict(origins or {}), []
    for source, target in renamed.items():
        if not source.bits or source.statistics:
            advice = (
                "use qt.to_matsubara or qt.to_imaginary_time" if source.bits else "it has no bits"
            )
            raise QTTError(f"fourier cannot transform {source!r}; {advice}")
        pair = origins.pop(source.name, None)
        if isinstance(target, Axis):
            turns = source._period * target.step / (2 * math.pi)
            if (
                pair is not None
                or (target.radices, target.bits) != (source.radices, source.bits)
                or abs(turns - 1) > 1e-13
            ):
                raise QTTError(
                    f"{target!r} must have {source.size} points and the step "
                    f"{target.step / turns!r} to be conjugate to {source!r}, "
                    "and sets the origins itself"
                )
            shifts = _origin(source), _origin(target)
        else:
            if pair is not None and (not isinstance(pair, tuple | list) or len(pair) != 2):
                raise QTTError(f"origins[{source.name!r}]={pair!r} must be a pair (r0, k0)")
            first, second = (exact_number("origin", x) for x in pair or (0, 0))
            shifts, target = (first, second), _conjugate_axis(source, target, second)
            target = replace(target, _order=source._order)
        steps.append(
            AxisTransform(
                source, target, _checked_sign(sign), source.size ** -_NORM_POWERS[norm], shifts
            )
        )
    if origins:
        raise QTTError(f"origins names {list(origins)}, which are not being transformed")
    return steps


def fourier(
    f: Function,
    names: Mapping[str, str | Axis] | Sequence[str],
    sign: int = 1,
    norm: str = "sum",
    *,
    origins: Mapping[str, tuple[float, float]] | None = None,
    cutoff: float | None = None,
    tol: float | None = None,
    max_bond: int | None = None,
) -> Function:
    """g[k] = Σ_r exp(sign 2πi k r / N) f[r] on grid indices, along one or more axes.

    The new axis has its bits in reverse order along the chain; its layout keeps track of that.

    Parameters
    ----------
    f
        A function of any kind.
    sign
        +1 or −1.
    names
        Maps each axis to its new name. Lattice and momentum axes turn into each other, and any
        other into angular frequencies from 0. Give an `Axis` instead of a name for the transform
        exp(sign i x y) between the two axes' coordinates.
    norm
        "sum", "mean" for a factor 1/N, or "ortho" for 1/√N.
    origins
        Maps an axis to (r₀, k₀), for the phase exp(sign 2πi (k + k₀)(r + r₀) / N).
    cutoff, tol, max_bond
        As in `compress`.

    Returns
    -------
    same kind as f
        On the new axes.

    Examples
    --------
    >>> wave = qt.exponential(-3j, qt.Axis.momentum("k", bits=40))
    >>> qt.fourier(wave, {"k": "r"}, norm="mean").at(r=[2, 3, 4]).real.round(9) + 0
    array([0., 1., 0.])
    """
    truncation = truncation_of(cutoff, tol, max_bond)
    return run_transforms(
        f, fourier_steps(require_function("f", f).layout, names, sign, norm, origins), truncation
    )
