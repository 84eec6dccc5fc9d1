"""Fermionic functions of two times on the Kadanoff-Baym contour.

The conventions are those of [Aoki 2014].
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property, lru_cache, partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import expit

import qttnet as qt
from qttnet import QTT, Axis, Layout, QTTError
from qttnet.physics.contour import formulas, langreth
from qttnet.physics.contour.collocation import Solved
from qttnet.physics.contour.components import Sampler
from qttnet.physics.contour.drives import Drive, as_function, as_train, phase_of
from qttnet.physics.contour.formulas import BEFORE, Formula
from qttnet.physics.contour.levels import Level, count_orbitals, hamiltonian
from qttnet.physics.contour.quadrature import FINE
from qttnet.physics.contour.space import Space
from qttnet.physics.contour.spectrum import spectral_function
from qttnet.physics.models.poles import poles
from qttnet.toolkit import as_layout, check_accuracy, check_real, check_type, html_table, lone_axis

COMPONENTS = ("matsubara", "retarded", "lesser", "left_mixing")
_CUTOFF = 1e-18
_DEEPEST = 48
# From the name of a component, or "density", to its train. None leaves the density to G^<.
Maker = Callable[[str], QTT | None]


@lru_cache(maxsize=16)
def _space(t: Axis, tau: Axis, momenta: Layout | None = None, orbitals: int = 0) -> Space:
    return Space(t.renamed("t"), tau.renamed("tau"), momenta, orbitals)


def _free_trains(space: Space, energy: Drive, initial: float) -> dict[str, QTT]:
    if isinstance(energy, QTT) or callable(energy):
        phase = phase_of("energy", energy, space.t)
        wave = qt.map(lambda x: np.exp(-1j * x), phase, tol=1e-11)
    else:
        wave = qt.exponential(-1j * energy, space.t)
    phases = (wave * wave.conj().rename({"t": "tp"})).relayout(space.times)
    mixing = qt.multiply(wave, poles(space.tau, -initial, -1j))
    return {
        "matsubara": poles(space.tau, initial),
        "retarded": -1j * phases * qt.heaviside(space.times),
        "lesser": 1j * float(expit(-initial * space.tau.stop)) * phases,
        "left_mixing": mixing,
    }


@dataclass(frozen=True, eq=False, repr=False)
class ContourFunction:
    """The trains G^M(τ), G^R(t, t′), G^<(t, t′) and G^⌉(t, τ), on axes named t, tp and tau.

    Any momenta follow the times, and then the orbitals ``a`` and ``b``. The axes of given trains
    count by position. ``retarded`` is zero for t < t′, and holds its limit from above at t = t′.
    Operations truncate with their operands' largest ``cutoff``, and make each train when it is
    first asked for. ``hermitian`` says that the other components follow by conjugation.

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
    cutoff: float = _CUTOFF
    hermitian: bool = True

    def __post_init__(self) -> None:
        check_accuracy(self.cutoff, None, None)
        for name in COMPONENTS:
            if (backend := check_type(name, getattr(self, name), QTT).backend) != "numpy":
                raise QTTError(
                    f"ContourFunction needs NumPy arrays, but {name} is on {backend}; "
                    "use to_backend('numpy')"
                )
        vars(self).update({x: self._grid.placed(x, getattr(self, x)) for x in COMPONENTS})

    @classmethod
    def _lazy(
        cls,
        space: Space,
        make: Maker,
        formula: Formula | None,
        cutoff: float = _CUTOFF,
        hermitian: bool = True,
    ) -> ContourFunction:
        g = object.__new__(cls)
        vars(g).update(
            _grid=space, _make=make, _formula=formula, cutoff=cutoff, hermitian=hermitian
        )
        return g

    def _derived(
        self, make: Maker, formula: Formula | None, *others: ContourFunction, hermitian: bool = True
    ) -> ContourFunction:
        operands = self, *others
        cutoff, hermitian = (
            max(g.cutoff for g in operands),
            hermitian and all(g.hermitian for g in operands),
        )
        g = self._lazy(self._grid, make, formula, cutoff, hermitian)
        vars(g)["_depth"] = depth = 1 + max(vars(x).get("_depth", 0) for x in operands)
        # A user's own loop would pile up waiting operations until Python's stack overflows.
        if depth < _DEEPEST:
            return g
        kept = formula if formula and formula.depth < _DEEPEST else None
        if kept and not self._grid.is_scalar:
            return self._of_formula(kept, cutoff)
        g = g._with_components(g._components)
        vars(g)["_formula"] = kept
        return g

    @classmethod
    def _of_formula(cls, formula: Formula, cutoff: float = _CUTOFF) -> ContourFunction:
        sampler = Sampler(max(cutoff**0.5, 1e-12), formula)
        return cls._lazy(formula.space, sampler.train, formula, cutoff)

    def __getattr__(self, name: str) -> Any:
        if name in ("_make", "_formula"):
            return None
        if name not in COMPONENTS or self._make is None:
            raise AttributeError(f"a ContourFunction has no attribute {name!r}")
        return vars(self).setdefault(name, self._grid.placed(name, self._make(name)))

    def __getstate__(self) -> dict[str, Any]:
        """A formula holds the user's functions, so only the trains are kept."""
        return {name: getattr(self, name) for name in (*COMPONENTS, "cutoff", "hermitian")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({name: x for name, x in state.items() if name != "_grid"})

    def __copy__(self) -> ContourFunction:
        return self

    @cached_property
    def _grid(self) -> Space:
        layout = self.matsubara.layout
        tau, *others = layout.axes
        orbitals = [x for x in others[-2:] if x.kind == "discrete"]
        momenta = None
        if len(others) > len(orbitals):
            momenta = layout.without(tau.name, *(x.name for x in orbitals))
        return _space(
            self.retarded.layout.axes[0], tau, momenta, orbitals[0].size if orbitals else 0
        )

    @property
    def _components(self) -> list[QTT]:
        return [getattr(self, name) for name in COMPONENTS]

    def _joint_cutoff(self, name: str, other: Any) -> float:
        if not isinstance(other, ContourFunction):
            raise QTTError(f"{name} is a {type(other).__name__}, but must be a ContourFunction")
        self._grid.require_same(name, other._grid)
        return max(self.cutoff, other.cutoff)

    def _require_hermitian(self, name: str) -> None:
        if not self.hermitian:
            raise QTTError(
                f"{name} is a convolution, which lacks Hermitian symmetry and can only be a left "
                "factor: write a.convolve(b).convolve(c), not a.convolve(b.convolve(c))"
            )

    def _required_formula(self, work: str) -> Formula:
        if self._formula is None:
            raise QTTError(
                f"with momenta or orbitals, {work} needs a function that comes from "
                "ContourFunction.free or contour_dyson, not one that was loaded or made of trains; "
                "contour_dyson gives a finished run back from its checkpoint"
            )
        return self._formula

    @classmethod
    def free(
        cls,
        t: Axis,
        tau: Axis,
        energy: Any = 0.0,
        initial: Any = None,
        momenta: Axis | Layout | None = None,
    ) -> ContourFunction:
        """Free particles at ``energy`` above μ: a number, a Hermitian matrix, or a function of t.

        They start in equilibrium at the energy ``initial``, by default the one at t = 0. With
        ``momenta`` these are h(t, k) or h(t, kx, ky), and h₀(k). A lone level may also be a train.
        """
        zone = None if momenta is None else check_type("momenta", as_layout(momenta), Layout)
        space = _space(lone_axis("t", t), lone_axis("tau", tau), zone, count_orbitals(energy, zone))
        level = Level(space, hamiltonian(energy, initial, space))
        if not space.is_scalar:
            return cls._of_formula(level)
        before = float(level.h(np.array([BEFORE])).real.item())
        trains = cache(lambda: _free_trains(space, energy, before))
        return cls._lazy(space, lambda name: trains().get(name), level)

    @property
    def advanced(self) -> QTT:
        """G^A(t, t′), the adjoint of G^R(t′, t)."""
        self._require_hermitian("this function")
        return self._grid.adjoint(self.retarded)

    @property
    def greater(self) -> QTT:
        """G^> = G^< + G^R − G^A, continuous across t = t′."""
        self._require_hermitian("this function")
        half = qt.multiply(self.retarded, self._grid.retarded_weights, cutoff=self.cutoff)
        spectral = qt.add(half, -self._grid.adjoint(half), cutoff=self.cutoff)
        return qt.add(spectral, self.lesser, cutoff=self.cutoff)

    @cached_property
    def _density(self) -> QTT:
        if self._make is not None and (found := self._make("density")) is not None:
            return found
        others = " ".join(x.name for x in self._grid.extra_axes)
        return -1j * qt.einsum(f"t t {others} -> t {others}", self.lesser)

    def density(self) -> QTT:
        """n(t) = −i G^<(t, t), for one spin. Real for a Hermitian function without orbitals."""
        return self._density.real if self.hermitian and not self._grid.orbitals else self._density

    def spectral_function(
        self, omega: ArrayLike, time: float = 0.0, broadening: float = 0.0
    ) -> np.ndarray:
        """A(ω) = −Im ∫ ds exp(iωs − broadening · s) G^R(time + s, time) / π, over the window.

        The axes of ``omega`` come first, and then any momenta and orbitals. Of a matrix, Im takes
        the anti-Hermitian part.
        """
        return spectral_function(self._grid, lambda: self.retarded, omega, time, broadening)

    def convolve(self, other: ContourFunction) -> ContourFunction:
        """∫ ds A(t, s) B(s, t′) along the contour, by the Langreth rules.

        With momenta or orbitals only its `density` is offered, which gives the energies.
        """
        cutoff, space = self._joint_cutoff("other", other), self._grid
        other._require_hermitian("other")
        pair = [
            g._formula if space.is_scalar else g._required_formula("convolve")
            for g in (self, other)
        ]
        on_panels = None not in pair and (
            not space.is_scalar or any(isinstance(x, Solved) for f in pair for x in f.parts())
        )

        def make(name: str) -> QTT | None:
            if name == "density":
                return (
                    Sampler(max(cutoff**0.5, 1e-12), *pair).convolved_density()
                    if on_panels
                    else None
                )
            if not space.is_scalar:
                raise QTTError(
                    f"a convolution with momenta or orbitals has a density(), but no {name}"
                )
            return langreth.convolution(self, other, cutoff, name)

        return self._derived(make, None, other, hermitian=False)

    def weighted(self, factor: Drive, initial: float | None = None) -> ContourFunction:
        """v(t) G(t, t′) v(t′), such as the Bethe lattice's hybridization for a hopping v.

        ``initial`` is v on the imaginary branch, by default its value at t = 0.
        """
        return self._weighted("factor", factor, initial)

    def _weighted(self, label: str, factor: Drive, initial: float | None) -> ContourFunction:
        t, times = self._grid.t, partial(qt.multiply, cutoff=self.cutoff)
        function, train = (
            as_function(label, factor, initial, t),
            cache(lambda: as_train(label, factor, t)),
        )
        before = function(np.array(BEFORE)).item()

        def make(name: str) -> QTT:
            if name == "matsubara":
                return self.matsubara * before**2
            if name == "left_mixing":
                return times(self.left_mixing, train() * before)
            if name == "density":
                return times(self._density, train() * train())
            # Two factors of a small bond cost far less than their product.
            return times(times(getattr(self, name), train()), train().rename({"t": "tp"}))

        formula = self._formula and formulas.Weighted(self._formula, function)
        return self._derived(make, formula)

    def _mapped(
        self, work: str, make: Maker, formula_of: Callable[[Formula], Formula]
    ) -> ContourFunction:
        self._require_hermitian("this function")
        if not self._grid.is_scalar:
            return self._of_formula(formula_of(self._required_formula(work)), self.cutoff)
        formula = self._formula and formula_of(self._formula)
        if formula and any(isinstance(x, Solved) for x in formula.parts()):
            return self._of_formula(formula, self.cutoff)
        return self._derived(lambda name: None if name == "density" else make(name), formula)

    def second_order_self_energy(self, U: Drive, initial: float | None = None) -> ContourFunction:
        """Σ_ij(z, z′) = U(z) U(z′) G_ij(z, z′)² G_ji(z′, z), without the Hartree term.

        The sites are the orbitals, on each point of the momenta's lattice. ``initial`` is U on the
        imaginary branch, by default its value at t = 0.
        """
        make = partial(langreth.pointwise, self, lambda g, back: g * g * back, False)
        loop = self._mapped("second_order_self_energy", make, formulas.SecondOrder)
        return loop._weighted("U", U, initial)

    def pointwise(self, function: Callable[..., ArrayLike]) -> ContourFunction:
        """``function(g, back, t, tp)`` of g = G(z, z′) and back = G(z′, z), for all components.

        Both are arrays [momenta…, t, t′], followed by [a, b] if there are orbitals, and the times
        broadcast against them. On the imaginary branch a time is negative, and just below 0.
        The function must be odd in G, and keep its Hermitian symmetry.
        """
        if not callable(function):
            raise QTTError(f"function is a {type(function).__name__}, but must be callable")
        formulas.require_fermionic(function, self._grid)
        make = partial(langreth.pointwise, self, function, True)
        return self._mapped("pointwise", make, lambda g: formulas.Pointwise(g, function))

    def _with_components(self, components: list[QTT]) -> ContourFunction:
        matsubara, retarded, lesser, left_mixing = components
        return ContourFunction(
            matsubara, retarded, lesser, left_mixing, self.cutoff, self.hermitian
        )

    def _part(self, name: str) -> QTT:
        return self._density if name == "density" else getattr(self, name)

    def __add__(self, other: ContourFunction) -> ContourFunction:
        cutoff = self._joint_cutoff("other", other)

        def make(name: str) -> QTT:
            parts = self._part(name), other._part(name)
            return qt.add(*parts, cutoff=FINE if name == "matsubara" else cutoff)

        formula = (
            self._formula and other._formula and formulas.Sum([1, 1], self._formula, other._formula)
        )
        return self._derived(make, formula, other)

    def __mul__(self, factor: float) -> ContourFunction:
        factor = check_real("factor", factor)
        formula = self._formula and formulas.Sum([factor], self._formula)
        return self._derived(lambda name: self._part(name) * factor, formula)

    def __truediv__(self, divisor: float) -> ContourFunction:
        if check_real("divisor", divisor) == 0:
            raise QTTError("divisor=0 would make the function infinite")
        return self * (1 / divisor)

    __rmul__ = __mul__
    __array_ufunc__ = None

    def __neg__(self) -> ContourFunction:
        return self * -1

    def __sub__(self, other: ContourFunction) -> ContourFunction:
        return self + -other

    def _made(self) -> dict[str, QTT]:
        return {name: f for name, f in vars(self).items() if name in COMPONENTS}

    def __repr__(self) -> str:
        parts = [repr(x) for x in (self._grid.t, self._grid.tau, *self._grid.extra_axes)]
        bonds = [f.max_bond() for f in self._made().values()]
        return (
            f"ContourFunction({', '.join(parts + [f'max_bond={max(bonds)}'] if bonds else parts)})"
        )

    def _repr_html_(self) -> str:
        rows = dict.fromkeys(COMPONENTS, "made when first asked for") | self._made()
        return html_table("ContourFunction", rows)
