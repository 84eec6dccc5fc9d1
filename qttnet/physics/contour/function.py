"""Fermionic functions of two times on the Kadanoff-Baym contour.

The conventions are those of Aoki et al., Rev. Mod. Phys. 86, 779 (2014).
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import expit

import qttnet as qt
from qttnet import QTT, Axis, Layout, QTTError
from qttnet.physics.contour.quadrature import FINE, Branches, dagger, unit_matrix
from qttnet.physics.models.poles import poles
from qttnet.toolkit import check_accuracy, check_real, check_type, html_table, lone_axis, same_grid

COMPONENTS = ("matsubara", "retarded", "lesser", "left_mixing")

Drive = float | Callable[[np.ndarray], ArrayLike] | QTT


@lru_cache(maxsize=16)
def _branches(t: Axis, tau: Axis) -> Branches:
    if t.kind != "real_time" or (tau.kind, tau.statistics) != ("imaginary_time", "fermion"):
        raise QTTError(
            f"a contour needs an Axis.real_time and a fermionic Axis.imaginary_time, "
            f"not {t!r} and {tau!r}"
        )
    if t.start or any(axis.endpoint or set(axis.radices) != {2} for axis in (t, tau)):
        raise QTTError(
            f"a contour needs axes of bits on [0, t_max) and [0, β), not {t!r} and {tau!r}"
        )
    return Branches(t.renamed("t"), tau.renamed("tau"))


def _placed(name: str, f: QTT, layout: Layout) -> QTT:
    axes = check_type(name, f, QTT).layout.axes
    if f.backend != "numpy":
        raise QTTError(
            f"ContourFunction needs NumPy arrays, but {name} is on {f.backend}; "
            "use to_backend('numpy')"
        )
    if len(axes) != len(layout.axes) or not all(map(same_grid, axes, layout.axes)):
        raise QTTError(
            f"the components are on different grids: {name} has {axes}, but needs {layout.axes}"
        )
    if f.layout == layout:
        return f
    return f.rename(dict(zip(f.layout.names, layout.names))).relayout(layout)


def _on_time(name: str, drive: Drive, t: Axis) -> QTT:
    if isinstance(drive, QTT):
        f = _placed(name, drive, Layout.serial(t))
    elif callable(drive):
        f = qt.from_function(drive, t, tol=1e-11)
    else:
        f = qt.constant(check_real(name, drive), t)
    if "complex" not in f.dtype:
        return f
    if qt.norm(f.imag) > 1e-10 * qt.norm(f):
        raise QTTError(f"{name} has an imaginary part, but must be a real function of time")
    return f.real


@dataclass(frozen=True, eq=False, repr=False)
class ContourFunction:
    """The trains G^M(τ), G^R(t, t′), G^<(t, t′) and G^⌉(t, τ), on axes named t, tp and tau.

    The axes of given trains count by position. ``retarded`` is zero for t < t′, and holds its
    limit from above at t = t′. Operations truncate with their operands' largest ``cutoff``.
    ``hermitian`` says that the other components follow by conjugation, as for G and Σ.

    Examples
    --------
    >>> t, tau = qt.Axis.real_time("t", 20, 10.0), qt.Axis.imaginary_time("tau", 12, 5.0, "fermion")
    >>> g = qt.physics.ContourFunction.free(t, tau, np.sin)
    >>> round(float(g.density()(t=3.0).real), 6)
    0.5
    """

    matsubara: QTT
    retarded: QTT
    lesser: QTT
    left_mixing: QTT
    cutoff: float = 1e-18
    hermitian: bool = True

    def __post_init__(self) -> None:
        check_accuracy(self.cutoff, None, None)
        grid = self._grid
        layouts = Layout.serial(grid.tau), grid.times, grid.times, grid.mixed
        for name, layout in zip(COMPONENTS, layouts):
            object.__setattr__(self, name, _placed(name, getattr(self, name), layout))

    @cached_property
    def _grid(self) -> Branches:
        t, tau = (check_type(x, getattr(self, x), QTT).layout.axes[0] for x in COMPONENTS[1::-1])
        return _branches(t, tau)

    @property
    def _components(self) -> list[QTT]:
        return [getattr(self, name) for name in COMPONENTS]

    def _joint_cutoff(self, name: str, other: Any) -> float:
        if not isinstance(other, ContourFunction):
            raise QTTError(f"{name} is a {type(other).__name__}, but must be a ContourFunction")
        for own, axis in ((self._grid.t, other._grid.t), (self._grid.tau, other._grid.tau)):
            if not same_grid(own, axis):
                raise QTTError(f"{name} is on {axis!r}, but must be on the same grid, {own!r}")
        return max(self.cutoff, other.cutoff)

    def _require_hermitian(self, name: str) -> None:
        if not self.hermitian:
            raise QTTError(
                f"{name} is a convolution, which lacks Hermitian symmetry and can only be a left "
                "factor: write a.convolve(b).convolve(c), not a.convolve(b.convolve(c))"
            )

    @classmethod
    def free(
        cls, t: Axis, tau: Axis, energy: Drive = 0.0, initial: float | None = None
    ) -> ContourFunction:
        """One level at ``energy`` above μ: a number, a function of time, or a train.

        It starts in equilibrium at the energy ``initial``, by default the one at t = 0.
        """
        grid = _branches(lone_axis("t", t), lone_axis("tau", tau))
        level = _on_time("energy", energy, grid.t)
        initial = float(level.at(t=0)) if initial is None else check_real("initial", initial)
        if isinstance(energy, QTT) or callable(energy):
            wave = qt.map(lambda x: np.exp(-1j * x), qt.cumulative_integral(level, "t"), tol=1e-11)
        else:
            wave = qt.exponential(-1j * energy, grid.t)
        phases = (wave * wave.conj().rename({"t": "tp"})).relayout(grid.times)
        return cls(
            poles(grid.tau, initial),
            -1j * phases * qt.heaviside(grid.times),
            1j * float(expit(-initial * grid.tau.stop)) * phases,
            qt.multiply(wave, poles(grid.tau, -initial, -1j)),
        )

    @property
    def advanced(self) -> QTT:
        """G^A(t, t′), the conjugate of G^R(t′, t)."""
        self._require_hermitian("this function")
        return dagger(self.retarded)

    @property
    def greater(self) -> QTT:
        """G^> = G^< + G^R − G^A, continuous across t = t′."""
        self._require_hermitian("this function")
        half = qt.multiply(self.retarded, self._grid.retarded_weights, cutoff=self.cutoff)
        return qt.add(
            qt.add(half, -dagger(half), cutoff=self.cutoff), self.lesser, cutoff=self.cutoff
        )

    @property
    def _right_mixing(self) -> QTT:
        """G^⌈(τ, t), with its axes as (t, τ)."""
        return self._grid.mirrored(self.left_mixing).conj()

    def density(self) -> QTT:
        """n(t) = −i G^<(t, t), for one spin. Real for a Hermitian function."""
        diagonal = -1j * qt.einsum("t t -> t", self.lesser)
        return diagonal.real if self.hermitian else diagonal

    def spectral_function(
        self, omega: ArrayLike, time: float = 0.0, broadening: float = 0.0
    ) -> np.ndarray:
        """A(ω) = −Im ∫ ds exp(iωs − broadening · s) G^R(time + s, time) / π, over the window."""
        t, frequencies = self._grid.t, np.asarray(omega)
        if frequencies.dtype.kind not in "iuf" or not np.isfinite(frequencies).all():
            raise QTTError(f"omega={omega!r} must be finite real frequencies")
        if check_real("broadening", broadening) < 0:
            raise QTTError(f"broadening={broadening!r} must not be negative")
        start = int(t.index(check_real("time", time)))
        if start == t.size - 1:
            raise QTTError(f"time={time!r} leaves none of the window to integrate over")
        weights = 1 - (qt.delta(t, 0) + qt.delta(t, t.size - 1 - start)) / 2
        later = qt.shift(self.retarded.slice(tp=start), {"t": start}, "open") * weights
        # Summed against exp(rate · s), each core is one matrix for each frequency.
        rates = 1j * frequencies.reshape(-1, 1) - broadening
        sums = np.ones((frequencies.size, 1))
        for level, core in enumerate(later.cores(), 1):
            sums = sums @ core[:, 0] + np.exp(rates * t.stop / 2**level) * (sums @ core[:, 1])
        return -sums.imag.reshape(frequencies.shape)[()] * t.step / np.pi

    def convolve(self, other: ContourFunction) -> ContourFunction:
        """∫ ds A(t, s) B(s, t′) along the contour, by the Langreth rules and the trapezoid rule."""
        cutoff, grid = self._joint_cutoff("other", other), self._grid
        other._require_hermitian("other")
        running = qt.multiply(self.retarded, grid.running_weights, cutoff=cutoff)
        halves = [
            qt.multiply(f.retarded, grid.retarded_weights, cutoff=cutoff) for f in (self, other)
        ]
        # At t = t′ the integral is empty, which half weights on both factors do not give.
        excess = qt.multiply(
            *(qt.einsum("t t -> t", f, cutoff=cutoff) for f in halves), cutoff=cutoff
        )
        retarded = qt.add(
            grid.matmul(halves[0], halves[1], cutoff),
            -qt.multiply(unit_matrix(grid.times), excess, cutoff=0),
            cutoff=cutoff,
        )
        kernel = grid.matsubara_kernel(self.matsubara)
        return ContourFunction(
            qt.einsum("tau s, s -> tau", kernel, other.matsubara, cutoff=FINE),
            retarded * grid.t.step,
            qt.add(
                grid.matmul(running, other.lesser, cutoff),
                self._lesser_source(other, cutoff),
                cutoff=cutoff,
            ),
            qt.add(
                grid.matmul(running, other.left_mixing, cutoff),
                grid.times_matsubara(self.left_mixing, other.matsubara, cutoff),
                cutoff=cutoff,
            ),
            cutoff,
            hermitian=False,
        )

    def _lesser_source(self, other: ContourFunction, cutoff: float) -> QTT:
        """A^< B^A − i A^⌉ B^⌈: the terms of (A ∗ B)^< that do not hold B^<."""
        grid = self._grid
        advanced = dagger(qt.multiply(other.retarded, grid.running_weights, cutoff=cutoff))
        mixing = grid.over_tau(self.left_mixing, other._right_mixing, cutoff)
        return qt.add(grid.matmul(self.lesser, advanced, cutoff), -1j * mixing, cutoff=cutoff)

    def weighted(self, factor: Drive, initial: float | None = None) -> ContourFunction:
        """v(t) G(t, t′) v(t′), such as the Bethe lattice's hybridization for a hopping v.

        ``initial`` is v on the imaginary branch, by default its value at t = 0.
        """
        v = _on_time("factor", factor, self._grid.t)
        before = float(v.at(t=0)) if initial is None else check_real("initial", initial)
        # Two factors of a small bond cost far less than their product.
        columns = v.rename({"t": "tp"})
        times = partial(qt.multiply, cutoff=self.cutoff)
        squares = [times(times(f, v), columns) for f in (self.retarded, self.lesser)]
        return self._with_components(
            [self.matsubara * before**2, *squares, times(self.left_mixing, v * before)]
        )

    def second_order_self_energy(self, U: Drive, initial: float | None = None) -> ContourFunction:
        """Σ(t, t′) = U(t) U(t′) G(t, t′)² G(t′, t) of a Hubbard site, without the Hartree term.

        ``initial`` is U on the imaginary branch, by default its value at t = 0.
        """
        grid = self._grid
        accuracy: Any = {"tol": min(max(self.cutoff**0.5, 1e-12) * 10, 0.1), "thorough": False}
        _on_time("U", U, grid.t)

        def loop(forward: np.ndarray, backward: np.ndarray) -> np.ndarray:
            return forward * forward * backward

        def retarded(g: np.ndarray, lesser: np.ndarray) -> np.ndarray:
            return loop(lesser, np.conj(g + lesser)) - loop(g + lesser, lesser.conj())

        causal = qt.multiply(self.lesser, qt.heaviside(grid.times), cutoff=self.cutoff)
        components = [
            qt.multiply(
                qt.multiply(self.matsubara, self.matsubara, cutoff=FINE),
                grid.mirrored(self.matsubara),
                cutoff=FINE,
            ),
            qt.map(retarded, self.retarded, causal, **accuracy),
            -qt.map(loop, self.lesser, self.greater.conj(), **accuracy),
            qt.map(loop, self.left_mixing, self._right_mixing, **accuracy),
        ]
        return self._with_components(
            [qt.compress(f, cutoff=self.cutoff) for f in components]
        ).weighted(U, initial)

    def _with_components(self, components: list[QTT]) -> ContourFunction:
        matsubara, retarded, lesser, left_mixing = components
        return ContourFunction(
            matsubara, retarded, lesser, left_mixing, self.cutoff, self.hermitian
        )

    def __add__(self, other: ContourFunction) -> ContourFunction:
        cutoff = self._joint_cutoff("other", other)
        matsubara, *others = zip(self._components, other._components)
        retarded, lesser, mixing = (qt.add(a, b, cutoff=cutoff) for a, b in others)
        hermitian = self.hermitian and other.hermitian
        return ContourFunction(
            qt.add(*matsubara, cutoff=FINE), retarded, lesser, mixing, cutoff, hermitian
        )

    def __mul__(self, factor: float) -> ContourFunction:
        return self._with_components([f * check_real("factor", factor) for f in self._components])

    def __truediv__(self, divisor: float) -> ContourFunction:
        return self._with_components([f / check_real("divisor", divisor) for f in self._components])

    __rmul__ = __mul__
    __array_ufunc__ = None

    def __neg__(self) -> ContourFunction:
        return self * -1

    def __sub__(self, other: ContourFunction) -> ContourFunction:
        return self + -other

    def __repr__(self) -> str:
        bond = max(f.max_bond() for f in self._components)
        return f"ContourFunction({self._grid.t!r}, {self._grid.tau!r}, max_bond={bond})"

    def _repr_html_(self) -> str:
        return html_table("ContourFunction", dict(zip(COMPONENTS, self._components)))
