"""Between imaginary time and Matsubara frequency."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import lru_cache, partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qttnet.functions.algebra import added, multiplied, network_algebra
from qttnet.functions.function import (
    Function,
    GridFunction,
    checked_scalar,
    is_scalar,
    require_function,
)
from qttnet.grids.axis import Axis
from qttnet.grids.layout import Layout
from qttnet.grids.orbitals import orbital_names
from qttnet.grids.resolution import (
    ALLOWED,
    Box,
    check_step,
    check_sum_over_frequencies,
    noise_along,
)
from qttnet.kernels.linalg import backend
from qttnet.kernels.linalg.truncation import (
    POINTWISE,
    LargestError,
    Pointwise,
    Truncation,
    TwoNorm,
    truncation_of,
)
from qttnet.support.errors import QTTError, check_choice, warn_accuracy
from qttnet.trains.constructors import coordinate, delta
from qttnet.trains.matching import broadcast
from qttnet.trains.qtt import QTT
from qttnet.transforms.end_point import without_end_point
from qttnet.transforms.fourier import AxisTransform, renaming, run_transforms
from qttnet.transforms.lehmann import conjugated, truncated
from qttnet.verbs.construction import from_array
from qttnet.verbs.sampling import from_function

_HALF_HAT_SERIES = [1 / math.factorial(k + 2) for k in range(30)]
# A train of this bond that is hardly smaller than its array is transformed as that array.
_WIDE_BOND, _POOR_COMPRESSION = 100, 8


def _lowest_frequency(axis: Axis) -> Fraction:
    return Fraction(axis.statistics == "fermion", 2) - axis.size // 2


@lru_cache(maxsize=32)
def _half_hat(nu: Axis, digits: int) -> tuple[QTT, QTT]:
    """h = ∫₀¹ (1 − u) exp(−iθu) du at θ = ν Δτ, and the whole hat's transform 2 Re h."""

    def half(frequency: np.ndarray) -> np.ndarray:
        return np.polynomial.polynomial.polyval(
            -2j * np.pi * frequency / (nu.step * nu.size), _HALF_HAT_SERIES
        )

    tol = 10.0**-digits
    return from_function(half, nu, tol=tol), from_function(lambda x: 2 * half(x).real, nu, tol=tol)


@lru_cache(maxsize=32)
def inverse_frequency(nu: Axis) -> QTT:
    """1/(iν), and 0 at ν = 0."""
    if nu.statistics == "fermion":
        return -1j / coordinate(nu)
    zero = delta(nu, nu.size // 2)
    return (1 - zero) / (coordinate(nu) + zero) * -1j


@lru_cache(maxsize=32)
def _sawtooth(tau: Axis) -> QTT:
    return coordinate(tau) / tau.stop - 0.5


def _lossless(truncation: Truncation) -> Truncation:
    """As fine as the caller's own measure resolves."""
    return (
        TwoNorm(1e-28)
        if truncation.promised and not isinstance(truncation, LargestError)
        else POINTWISE
    )


def _like(constant: QTT, f: QTT) -> QTT:
    like = backend.floating(f._arrays()[0])
    return QTT._of([backend.convert(core, like) for core in constant._cores()], constant.layout)


def _outer(others: Any, own: Any, like: Any, truncation: Truncation) -> Any:
    """A function of the other axes times one of the transformed axis, with the bits of ``like``.

    Left to itself, their product would interleave the two, at a far higher bond.
    """
    if isinstance(others, QTT) and isinstance(like.layout, Layout) and not is_scalar(own):
        others = QTT._of(broadcast(others, like.layout, POINTWISE), like.layout)
    return multiplied(others, own, truncation)


def _is_incompressible(g: Any) -> bool:
    return (
        isinstance(g, QTT)
        and backend.is_numpy(g._arrays()[0])
        and (g.max_bond() or 1) >= _WIDE_BOND
        and g.compression_rate < _POOR_COMPRESSION
    )


def _compressed(values: np.ndarray, name: str, layout: Layout, truncation: Truncation) -> QTT:
    """From an array whose last dimension is the named axis."""
    values = np.moveaxis(values, -1, layout.names.index(name))
    allowed = (
        TwoNorm(1e-26, max_bond=truncation.max_bond)
        if isinstance(truncation, Pointwise)
        else truncation
    )
    return network_algebra(layout).from_array(values, layout, allowed, None)


def _twist(nu: Axis) -> np.ndarray:
    """exp(iντ) at the lowest frequency, for each τ."""
    turns = int(2 * _lowest_frequency(nu)) * np.arange(nu.size) % (2 * nu.size)
    return np.exp(1j * np.pi * turns / nu.size)


@dataclass(frozen=True)
class _ToFrequency:
    source: Axis
    target: Axis
    rule: str

    def _as_an_array(self, g: QTT, truncation: Truncation) -> QTT:
        tau, nu = self.source, self.target
        layout = self(network_algebra(g.layout).constant(1.0, g.layout), POINTWISE).layout
        array = np.moveaxis(g.to_array(), g.layout.names.index(tau.name), -1)
        values = np.fft.ifft(array[..., : nu.size] * _twist(nu)) * tau.stop
        if self.rule == "linear":
            at_beta = array[..., -1:] if tau.endpoint else 2 * array[..., -1:] - array[..., -2:-1]
            jump = (-1 if tau.statistics == "fermion" else 1) * at_beta - array[..., :1]
            angles = nu.coordinate(np.arange(nu.size)) * tau.step
            half = np.polynomial.polynomial.polyval(-1j * angles, _HALF_HAT_SERIES)
            values = 2 * half.real * values + half * jump * tau.step
        return _compressed(values, nu.name, layout, truncation)

    def __call__(self, g: QTT, truncation: Truncation) -> QTT:
        if _is_incompressible(g) and self.target.size > 1:
            return self._as_an_array(g, truncation)
        tau, nu, at_beta = self.source, self.target, None
        if tau.endpoint:
            at_beta = g.slice(**{tau.name: tau.size - 1})
            tau = Axis.imaginary_time(tau.name, None, tau.beta, tau.statistics, size=nu.size)
            g = without_end_point(g, tau)
        plain_sum = AxisTransform(tau, nu, 1, tau.step, (Fraction(0), _lowest_frequency(nu)))
        if self.rule == "sum":
            return plain_sum(g, truncation)
        # The interpolant is a sum of hat functions, less half a hat at 0, plus half a hat at β.
        # Where G(β) is not on the grid, the last segment continues the one before it.
        inner = truncation.before_a_sum()
        first, before_last, last = (
            g.slice(**{tau.name: i}) for i in (0, tau.size - 2, tau.size - 1)
        )
        sign = -1 if tau.statistics == "fermion" else 1
        if at_beta is None:
            at_beta = added(2 * last, -before_last, _lossless(truncation))
        jump = added(sign * at_beta, -first, truncation.for_operands())
        digits = (
            13
            if isinstance(inner, Pointwise)
            else math.ceil(-math.log10(inner.amplitude / 10 + 1e-13))
        )
        half, whole = (_like(weight, g) for weight in _half_hat(nu, digits))
        hats = multiplied(plain_sum(g, inner), whole, inner)
        return added(hats, _outer(jump * tau.step, half, hats, inner), truncation)


@dataclass(frozen=True)
class _ToTime:
    source: Axis
    target: Axis
    tail: Any

    def _image(self) -> Any:
        """The transform of 1/(iν)."""
        return -0.5 if self.target.statistics == "fermion" else _sawtooth(self.target)

    def _as_an_array(self, g: QTT, truncation: Truncation) -> QTT:
        nu, tau = self.source, self.target
        one = network_algebra(g.layout).constant(1.0, g.layout)
        layout = replace(self, tail=0.0)(one, POINTWISE).layout
        array, tail = (
            np.moveaxis(x.to_array(), g.layout.names.index(nu.name), -1)
            for x in (g, one * self.tail)
        )
        values = np.fft.fft(array - tail * inverse_frequency(nu).to_array()) / _twist(nu) / tau.stop
        return _compressed(values + tail * np.asarray(self._image()), tau.name, layout, truncation)

    def __call__(self, g: QTT, truncation: Truncation) -> QTT:
        if _is_incompressible(g):
            return self._as_an_array(g, truncation)
        nu, tau = self.source, self.target
        plain_sum = AxisTransform(nu, tau, -1, 1 / tau.stop, (_lowest_frequency(nu), Fraction(0)))
        if is_scalar(self.tail) and self.tail == 0:
            return plain_sum(g, truncation)
        # The sum over frequencies adds up their errors, so the subtraction must lose nothing.
        finest = _lossless(truncation)
        pole = _outer(-self.tail, _like(inverse_frequency(nu), g), g, finest)
        in_time = plain_sum(added(g, pole, finest), truncation.before_a_sum())
        image = x if is_scalar(x := self._image()) else _like(x, g)
        return added(in_time, _outer(self.tail, image, in_time, finest), truncation)

    def on_patches(self, g: Any, truncation: Truncation) -> Any:
        """A tail that depends on the other axes is taken off before they are cut into patches."""
        finest = _lossless(truncation)
        pole = _outer(-self.tail, inverse_frequency(self.source), g, finest)
        plain = [replace(self, tail=0.0)]
        in_time = run_transforms(added(g, pole, finest), plain, truncation.before_a_sum())
        return added(in_time, _outer(self.tail, self._image(), in_time, finest), truncation)


def _checked_tail(tail: Any, g: Any, nu: Axis) -> Any:
    """A number, or a function of g's other axes. For matrices, a number is a multiple of 1."""
    others = {axis.name: axis for axis in g.layout.axes if axis.name != nu.name}
    orbitals = orbital_names(g.layout, strict=False)
    if isinstance(tail, GridFunction):
        if not all(x.name in others and x._same_grid(others[x.name]) for x in tail.layout.axes):
            raise QTTError(
                f"tail has the axes {tail.layout.axes}, but may have only g's other axes"
            )
    elif isinstance(tail, list | tuple) or (hasattr(tail, "ndim") and tail.ndim > 0):
        discrete = tuple(name for name in others if others[name].kind == "discrete")
        shapes = {tuple(others[n].size for n in x): x for x in (others, discrete, orbitals) if x}
        if (shape := tuple(np.shape(tail))) not in shapes:
            raise QTTError(
                f"tail has the shape {shape}, but must be a number, a function of g's other axes, "
                f"or an array of one of the shapes {list(shapes)}"
            )
        tail = from_array(tail, Layout.serial(*(others[name] for name in shapes[shape])))
        tail = _like(tail, g) if tail.backend == "numpy" else tail
    elif (tail := checked_scalar("tail", tail)) == 0:
        return tail
    if not orbitals or any(name in getattr(tail, "layout", ()) for name in orbitals):
        return tail
    # Two discrete axes need not be a matrix's. If every entry has the weight, it keeps it.
    box = Box(g, nu)
    weights = abs(box.weights[:, -1])
    apart = (box.points[orbitals[0]] != box.points[orbitals[1]])[:, 0]
    if not apart.any() or (weights[apart] > 0.9 * weights[~apart].min()).all() and weights.all():
        return tail
    pair = Layout.serial(*(others[name] for name in orbitals))
    return _like(from_array(np.eye(pair.shape[0]), pair), g) * tail


def _warned_of_noise(g: Any, axis: Axis) -> bool:
    if noise := noise_along(g, axis) if (g.max_bond() or 1) >= _WIDE_BOND else 0.0:
        warn_accuracy(
            f"the function holds noise of about {noise:.1g} along {axis.name}, which gives it the "
            f"bond {g.max_bond()} and makes all work on it slow; build it with "
            f"from_samples(…, noise={noise:.1g}), or compress it with a tol above the noise",
            noise,
        )
    return bool(noise)


def _allowed(truncation: Truncation) -> float:
    return max(ALLOWED, truncation.amplitude)


def _paired_axes(g: Any, names: Any, kind: str, conjugate: Any) -> list[tuple[Axis, Axis]]:
    pairs = []
    for axis, name in renaming(require_function("g", g).layout, names).items():
        if axis.kind != kind:
            raise QTTError(f"{axis!r} is of the wrong kind; this transform needs an Axis.{kind}")
        pairs.append(
            (
                axis,
                conjugate(name, None, axis.beta, axis.statistics, size=axis.size - axis.endpoint),
            )
        )
    return pairs


def _through_bases(
    g: Any, names: Any, kind: str, truncation: Truncation, on_bits: Callable[[Any, Any], Any]
) -> Any:
    """If some of the named axes are of this DLR kind, the whole transform; else None."""
    renamed = renaming(require_function("g", g).layout, names)
    if not (small := {axis.name: new for axis, new in renamed.items() if axis.kind == kind}):
        return None
    for name in small:
        g = conjugated(g, g.layout[name])
    new = {axis.name: name for axis, name in renamed.items()}
    rest = [name for name in new if name not in small]
    return (on_bits(g, rest) if rest else truncated(g, truncation)).rename(new)


def to_matsubara(
    g: Function,
    names: Mapping[str, str],
    rule: str = "sum",
    *,
    cutoff: float | None = None,
    tol: float | None = None,
    max_bond: int | None = None,
) -> Function:
    """G(iν) = ∫₀^β exp(iντ) G(τ) dτ, as in ``to_matsubara(g, {"tau": "nu"})``.

    ``rule="sum"`` is the plain sum over the grid, with an error of first order in the step.
    ``rule="linear"`` integrates the piecewise linear interpolant exactly: its error is of second
    order, and it has the right 1/(iν) tail. An `AccuracyWarning` names the bits needed if the step
    is too long for the function's energies. The times of an `Axis.dlr` are transformed through
    their basis, whatever the rule.

    Parameters
    ----------
    g
        A function of any kind.
    names
        Maps each imaginary-time axis to the name of its frequency.
    rule
        "sum" or "linear".
    cutoff, tol, max_bond
        As in `compress`.

    Returns
    -------
    same kind as g
        With as many frequencies as there were times below β.

    Examples
    --------
    >>> tau = qt.Axis.imaginary_time("tau", bits=20, beta=np.pi, statistics="fermion")
    >>> g = qt.to_matsubara(qt.constant(-0.5, tau), {"tau": "nu"}, rule="linear")
    >>> round(float(g(nu=1.0).imag), 6)
    -1.0
    """
    check_choice("rule", rule, ("sum", "linear"))
    truncation = truncation_of(cutoff, tol, max_bond)
    on_bits = partial(to_matsubara, rule=rule, cutoff=cutoff, tol=tol, max_bond=max_bond)
    if (done := _through_bases(g, names, "dlr_time", truncation, on_bits)) is not None:
        return done
    pairs = _paired_axes(g, names, "imaginary_time", Axis.matsubara)
    for tau, _ in pairs:
        _warned_of_noise(g, tau)
        check_step(g, tau, rule, _allowed(truncation))
    return run_transforms(g, [_ToFrequency(*pair, rule) for pair in pairs], truncation)


def to_imaginary_time(
    g: Function,
    names: Mapping[str, str],
    tail: ArrayLike | GridFunction = 0.0,
    *,
    cutoff: float | None = None,
    tol: float | None = None,
    max_bond: int | None = None,
) -> Function:
    """G(τ) = (1/β) Σ_ν exp(−iντ) G(iν): the inverse of `to_matsubara`'s plain sum.

    ``tail`` is the c in G(iν) → c/(iν). That part is transformed analytically. Without it,
    G(τ = 0) comes out as the middle of the jump. An `AccuracyWarning` says if the box is too short
    for the function's energies, if the function has another tail, or if it tends to a constant.
    An `Axis.dlr` is transformed through its basis, which needs no ``tail``, onto one site of times.

    Parameters
    ----------
    g
        A function of any kind.
    names
        Maps each Matsubara axis to the name of its time.
    tail
        A number, a function of the other axes, or an array over them or over the orbitals. With
        two orbital axes, a weight that lacks them stands for a multiple of the unit matrix.
    cutoff, tol, max_bond
        As in `compress`.

    Returns
    -------
    same kind as g
        With as many times as there were frequencies.

    Examples
    --------
    >>> nu = qt.Axis.matsubara("nu", bits=20, beta=1.0, statistics="fermion")
    >>> g = qt.to_imaginary_time(-1j / qt.coordinate(nu), {"nu": "tau"}, tail=1.0)
    >>> round(float(g(tau=0.0).real), 6)
    -0.5
    """
    truncation = truncation_of(cutoff, tol, max_bond)
    on_bits = partial(to_imaginary_time, tail=tail, cutoff=cutoff, tol=tol, max_bond=max_bond)
    if (done := _through_bases(g, names, "dlr", truncation, on_bits)) is not None:
        return done
    pairs = _paired_axes(g, names, "matsubara", Axis.imaginary_time)
    tail = _checked_tail(tail, g, pairs[0][0])
    if len(pairs) > 1 and (isinstance(tail, GridFunction) or tail != 0):
        raise QTTError("tail belongs to one frequency; transform the axes one at a time")
    for nu, _ in pairs:
        if not _warned_of_noise(g, nu):
            check_sum_over_frequencies(g, nu, tail, _allowed(truncation))
    steps = [_ToTime(*pair, tail) for pair in pairs]
    if hasattr(g, "patches") and isinstance(tail, GridFunction):
        return steps[0].on_patches(g, truncation)
    return run_transforms(g, steps, truncation)
