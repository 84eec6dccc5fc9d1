"""The result of a FLEX calculation."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

import qttnet as qt
from qttnet import QTT, Axis, Layout
from qttnet.physics.one_particle.flex_boxes import on_box
from qttnet.physics.one_particle.flex_problem import Problem, Sizes, working_layout
from qttnet.physics.orbitals import ladder
from qttnet.toolkit import orbital_names


def frequency_of(layout: Layout) -> Axis:
    return next(axis for axis in layout.axes if axis.statistics)


def with_orbitals(orbitals: list[Axis], layout: Layout) -> Layout:
    return Layout([*orbitals, *layout.axes], [*(x.name for x in orbitals), *layout.sites])


def _with_one_site(layout: Layout, name: str) -> list[Any]:
    """The layout's sites, with one for the whole axis where its first digit is."""
    sites = [[x for x in site if x.name != name] for site in layout.sites]
    first = next(n for n, site in enumerate(layout.sites) if any(x.name == name for x in site))
    return [site for site in (*sites[:first], name, *sites[first:]) if site]


def sampled(f: Any, sizes: Sizes, rows: np.ndarray | None = None) -> np.ndarray:
    """[frequency, k …] of an array or a working train, nearest to the points of a smaller zone."""
    own = f.layout.shape[:-1] if isinstance(f, QTT) else f.shape[1:]
    # Rounding k and −k alike keeps the symmetries.
    signed = [np.rint(np.fft.fftfreq(m) * n).astype(np.int64) for n, m in zip(own, sizes)]
    points = [indices % n for indices, n in zip(signed, own)]
    if not isinstance(f, QTT):
        return f[np.ix_(np.arange(len(f)), *points)]
    *names, nu = f.layout.names
    rows = np.arange(f.layout[nu].size) if rows is None else rows
    return f.at(**dict(zip([nu, *names], np.ix_(rows, *points))))


@dataclass(frozen=True, eq=False)
class FlexState:
    """The functions at the chemical potential ``mu`` and the interaction ``U`` that was reached.

    Each is brought to the layout that was asked for when it is first read.
    """

    mu: float
    U: Any
    # Arrays or trains at the frequencies of the problem's basis. A state from a release
    # without `_problem` has trains on a Matsubara box.
    _green: Any = field(repr=False)
    _sigma: Any = field(repr=False)
    _chi: Any = field(repr=False)
    _layout: Layout = field(repr=False)
    _tol: float = field(repr=False)
    _problem: Problem | None = field(default=None, repr=False)
    # The sizes of the last zone that was solved densely, and G and χ₀ on it if they are known.
    _coarse: Sizes = field(default=(), repr=False)
    _on_coarse: tuple[np.ndarray, ...] = field(default=(), repr=False)
    _stoner: float | None = field(default=None, repr=False)

    @property
    def stoner(self) -> float:
        """The Stoner factor: the largest eigenvalue of the static U χ₀, for spin or charge."""
        return abs(self.U) * qt.max_abs(self._chi) if self._stoner is None else self._stoner

    def _delivered(self, f: Any, layout: Layout) -> QTT:
        target, cutoff = frequency_of(layout), (self._tol / 20) ** 2
        if self._problem is None:
            working = working_layout(list(f.layout.axes[:-1]), target)
            return qt.substitute(f, {}, layout=working, cutoff=cutoff).relayout(
                layout, cutoff=cutoff
            )
        # Values between the nodes are sums of those at the nodes, so these keep more digits.
        nu, finer = self._problem.nu.on_basis("dlr", target.statistics), max(cutoff / 100, 1e-28)
        working = working_layout(self._problem.momenta, nu)
        if isinstance(f, QTT):
            f = qt.from_cores(f.cores(), working)
        else:
            count = len(working.axes)
            orbitals = [layout[name] for name in orbital_names(layout, f.ndim - count)]
            f = f.transpose(*range(count, f.ndim), *range(1, count), 0)
            axes = [*orbitals, *working.axes]
            f = qt.from_array(f, Layout(axes, _with_one_site(layout, nu.name)), cutoff=finer)
        if target.kind != "dlr":
            f = on_box(f, target, cutoff**0.5 / 3)
        return f.relayout(layout, cutoff=finer if target.kind == "dlr" else cutoff)

    def _susceptibility(self, channel: str) -> QTT:
        layout, nu, chi = self._layout, frequency_of(self._layout), self._chi
        if names := orbital_names(layout):
            assert self._problem is not None
            orbitals = [layout[names[0]].renamed(name) for name in "abcd"]
            layout = with_orbitals(orbitals, layout.without(*names))
            chi = ladder(chi, getattr(self._problem, channel))
        else:
            u = self.U if self._problem is None else self._problem.spin.item().real
            u = u if channel == "spin" else -u
            tol = max(self._tol / 100, 1e-13)
            chi = (
                qt.map(lambda x: x / (1 - u * x), chi, tol=tol)
                if isinstance(chi, QTT)
                else chi / (1 - u * chi)
            )
        if nu.kind == "dlr":
            w = nu.on_basis("dlr", "boson")
        else:
            w = Axis.matsubara(nu.name, None, nu.beta, "boson", size=nu.size)
        chi = self._delivered(chi, Layout([w if x == nu else x for x in layout.axes], layout.sites))
        return chi if "w" in layout else chi.rename({nu.name: "w"})

    @cached_property
    def green(self) -> QTT:
        """G(k, iν)."""
        return self._delivered(self._green, self._layout)

    @cached_property
    def self_energy(self) -> QTT:
        """Σ(k, iν). One orbital's has no Hartree term; that of several includes Hartree-Fock."""
        return self._delivered(self._sigma, self._layout)

    @cached_property
    def chi_spin(self) -> QTT:
        """χ₀ / (1 − U χ₀), with the bosonic frequency ``w``, and any orbitals ``a`` to ``d``."""
        return self._susceptibility("spin")

    @cached_property
    def chi_charge(self) -> QTT:
        """χ₀ / (1 + U χ₀), with the axes of `chi_spin`."""
        return self._susceptibility("charge")
