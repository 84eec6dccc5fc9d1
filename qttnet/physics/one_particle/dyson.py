"""The Dyson equation G = 1 / (z + μ − ε − Σ)."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from numbers import Number
from typing import TYPE_CHECKING, Any

import autoray as ar
import numpy as np

import qttnet as qt
from qttnet import QTT, Axis, Layout, QTTError, Solution
from qttnet.physics.frequencies import FREQUENCY_KINDS, network
from qttnet.physics.one_particle.whole_zones import as_array, compressed, fits, on_site
from qttnet.physics.orbitals import unit_matrix
from qttnet.toolkit import (
    check_number,
    check_real,
    check_rtol,
    check_spectrum,
    converged,
    orbital_names,
    require_same_grid,
)

if TYPE_CHECKING:
    from qttnet.support.atomic import FilePath

_LARGE_ZONE = 2**20


def _green_layout(
    functions: Sequence[QTT], frequency: Axis | None, orbitals: Sequence[str]
) -> Layout:
    """Orbitals first; then the frequency, unless Σ has k, since its scales decide G's
    width in k.
    """
    layout = qt.combine(
        [1] * len(functions), [qt.constant(1.0, f.layout) for f in functions]
    ).layout
    new = [frequency] if frequency and frequency.name not in layout else []
    if frequency and not new:
        require_same_grid(layout[frequency.name], frequency)
    if not isinstance(layout, Layout):
        return (qt.constant(1.0, layout) * (qt.constant(1.0, new[0]) if new else 1)).layout
    holders = [f.layout for f in functions if frequency and frequency.name in f.layout]
    local = all(axis.kind != "momentum" for holder in holders for axis in holder.axes)
    if frequency and frequency.kind == "dlr" and local and not orbitals:
        others = [axis for axis in layout.axes if axis.name != frequency.name]
        if [axis.kind for axis in others] == ["momentum"] * 2:
            # Between the coarse bits of both momenta, the site multiplies neither's bonds.
            x, y = (Layout.serial(axis).sites for axis in others)
            return Layout([*layout.axes, *new], [*x[::-1], frequency.name, *y])
    front = Layout.serial(frequency).sites if frequency and local else ()
    rest = (
        [d for d in site if d.name not in orbitals and (d,) not in front] for site in layout.sites
    )
    return Layout([*layout.axes, *new], [*orbitals, *front, *filter(None, rest)])


def beside(f: QTT, eps: QTT) -> QTT:
    """A train of NumPy arrays, in the array library and on the device of ``eps``."""
    if eps.backend == "numpy":
        return f
    device = eps.cores()[0].device
    cores = [ar.do("asarray", core, device=device, like=eps.backend) for core in f.cores()]
    return qt.from_cores(cores, f.layout)


def with_orbitals_of(eps: QTT, self_energy: Any) -> QTT:
    """``eps`` as a multiple of the unit matrix, if only the self-energy has orbitals."""
    if not isinstance(self_energy, QTT | qt.QTTree):
        return eps
    own, theirs = orbital_names(eps.layout), orbital_names(self_energy.layout, strict=False)
    if not theirs or any(name in eps.layout for name in theirs):
        return eps
    if not own:
        return eps * beside(unit_matrix(*(self_energy.layout[name] for name in theirs)), eps)
    if not any(name in self_energy.layout for name in own):
        raise QTTError(
            f"eps has the orbital axes {own} and self_energy {theirs}, but axes match by name; "
            f"use self_energy.rename({dict(zip(theirs, own))})"
        )
    return eps


def _equation(eps: QTT, z: Any, self_energy: Any, mu: float) -> tuple[QTT, QTT | float]:
    """The matrix and the weight of G = weight / matrix."""
    frequency, orbitals = z if isinstance(z, Axis) else None, orbital_names(eps.layout)
    if frequency and frequency.kind not in FREQUENCY_KINDS:
        raise QTTError(f"z={z!r} must be a complex number or a Matsubara axis, or a DLR axis")
    shift = check_real("mu", mu) + (0 if frequency else check_number("z", z))
    functions = [eps]
    if (
        self_energy is None
        or isinstance(self_energy, Number)
        or getattr(self_energy, "shape", None) == ()
    ):
        shift -= check_number("self_energy", 0.0 if self_energy is None else self_energy)
    else:
        functions.append(network("self_energy", self_energy))
    layout = _green_layout(functions, frequency, orbitals)
    unit = beside(qt.constant(1.0, layout), eps)
    if frequency and frequency.kind == "dlr" and isinstance(eps, QTT) and not orbitals:
        own = layout.without(*(name for name in layout.names if name not in eps.layout))
        if isinstance(own, Layout) and own.sites != eps.layout.sites:
            functions[0] = eps.relayout(Layout(eps.layout.axes, own.sites), cutoff=1e-28)
    if orbitals:
        unit = unit * beside(unit_matrix(*(eps.layout[name] for name in orbitals)), eps)
    for sigma in functions[1:]:
        if (held := sum(name in sigma.layout for name in orbitals)) == 1:
            raise QTTError(
                f"self_energy has the axes {sigma.layout.names}, "
                "but needs both orbital axes or neither"
            )
        functions[1] = unit * sigma if orbitals and not held else sigma
    # Without a self-energy no bond grows, so there is nothing to round.
    exact: Any = {"cutoff": 0} if len(functions) == 1 and isinstance(eps, QTT) else {}
    rest = qt.combine([shift, *[-1] * len(functions)], [unit, *functions], **exact)
    if frequency is None:
        return rest, 1.0
    # Divided by iν, the equation is as well conditioned for 2^60 frequencies as for a few.
    if frequency.kind == "dlr":
        nu = 1j * frequency.coordinate(np.arange(frequency.size))
        scale = np.where(nu == 0, 1 / frequency.basis.beta, nu)
        free, one = (beside(qt.from_array(x / scale, frequency, cutoff=0), eps) for x in (1, nu))
        scaled = [qt.multiply(f, g, cutoff=0) for f, g in ((unit, one), (rest, free))]
        return qt.add(*scaled, cutoff=1e-28), free
    if frequency.statistics == "fermion":
        free = beside(-1j / qt.coordinate(frequency), eps)
        return qt.add(unit, qt.multiply(rest, free, **exact), **exact), free
    zero = qt.delta(frequency, frequency.size // 2)
    free = beside(1 / (1j * qt.coordinate(frequency) + frequency.step * zero), eps)
    return unit * beside(1 - zero, eps) + rest * free, free


def _at_every_point(eps: QTT, nu: Axis, self_energy: Any, mu: float, rtol: float) -> Any:
    """The `Solution` on a DLR axis, or None if the zone is too large for arrays."""
    orbitals, is_function = orbital_names(eps.layout), hasattr(self_energy, "layout")
    functions = [eps, network("self_energy", self_energy)] if is_function else [eps]
    layout = _green_layout(functions, nu, orbitals)
    held = sum(name in getattr(self_energy, "layout", ()) for name in orbitals)
    if held == 1 or not fits(layout.axes, *functions):
        return None
    names = [nu.name, *(x for x in layout.names if x not in (nu.name, *orbitals)), *orbitals]
    unit = np.eye(layout[orbitals[0]].size) if orbitals else 1.0
    z = 1j * nu.coordinate(np.arange(nu.size)).reshape(-1, *[1] * (len(names) - 1))
    if is_function:
        sigma = as_array(self_energy, names) * (1.0 if held else unit)
    else:
        sigma = check_number("self_energy", 0.0 if self_energy is None else self_energy) * unit
    matrix = (z + check_real("mu", mu)) * unit - sigma - as_array(eps, names)
    try:
        with np.errstate(all="ignore"):
            green = np.linalg.inv(matrix) if orbitals else 1 / matrix
    except np.linalg.LinAlgError:
        return None
    if not np.isfinite(green).all():
        return None
    # Scaled by the matrix, an even error leaves each frequency its own digits.
    scale = abs(matrix).reshape(nu.size, -1).max(1)
    green *= scale.reshape(z.shape)
    allowed = check_rtol(rtol) / abs(green).max() / np.size(unit) ** 0.5
    found = on_site(compressed(green, names, layout, allowed), nu.name, np.diag(1 / scale))
    values = as_array(found, names)
    residual = abs((matrix @ values if orbitals else matrix * values) - unit).max()
    return converged(Solution(found, float(residual), 1), rtol, "the inversion", "raise rtol")


def dyson(
    eps: QTT,
    z: complex | Sequence[complex] | Axis,
    self_energy: Any = None,
    mu: float = 0.0,
    method: str = "auto",
    rtol: float = 1e-8,
    *,
    guess: QTT | None = None,
    max_bond: int | None = None,
    patch_bond: int | None = None,
    executor: Any = None,
    checkpoint: FilePath | None = None,
    seed: int = 0,
) -> Solution:
    """G = 1 / (z + μ − ε − Σ), a matrix inverse if there are two discrete axes of one size.

    Parameters
    ----------
    eps
        The dispersion, such as `TightBinding.dispersion` gives.
    z
        A complex frequency, such as ``1j * nu``. Or a list of them, for a list of results. Or a
        Matsubara or DLR axis, for G(k, iν) in one train; ``residual`` is then that of the equation
        divided by iν.
    self_energy
        A number or a train, whose axes match by name; for a list ``z`` also a list of those.
        Without orbital axes it acts on each orbital.
    mu
        The chemical potential.
    method, rtol, guess, max_bond, patch_bond, executor, checkpoint, seed
        As in `qt.invert`. An executor or a checkpoint serves patches, or a list of frequencies.

    Returns
    -------
    Solution
        With G as its value, which is a `PatchedQTT` if ``patch_bond`` is given. With
        orbitals, a large interleaved zone of three dimensions becomes serial. Without
        them, a DLR axis stands between two momenta, unless Σ(k, iν) has set the order.

    Examples
    --------
    >>> eps = qt.physics.TightBinding.square(dimension=1).dispersion(qt.Axis.momentum("k", 20))
    >>> round(float(qt.physics.dyson(eps, 0.1j).value(k=np.pi / 2).imag), 6)
    -10.0
    """
    network("eps", eps)
    for sigma in self_energy if isinstance(self_energy, list | tuple) else [self_energy]:
        eps = with_orbitals_of(eps, sigma)
    dlr = z if isinstance(z, Axis) and z.kind == "dlr" else None
    plain = method == "auto" and (max_bond, patch_bond, executor, checkpoint) == (None,) * 4
    if dlr and plain and (found := _at_every_point(eps, dlr, self_energy, mu, rtol)):
        check_spectrum(found.value, dlr.name)
        return found
    orbitals = orbital_names(eps.layout)
    if (
        orbitals
        and patch_bond is None
        and eps.layout.size > _LARGE_ZONE
        and len(eps.layout.axes) > 4
        and eps.layout == Layout.interleaved(*eps.layout.axes)
    ):
        # In three dimensions, G has a quarter of the bond with one momentum after the other.
        eps = eps.relayout(Layout.serial(*eps.layout.axes), cutoff=max(rtol / 1e4, 1e-13) ** 2)
    listed = isinstance(z, list | tuple) or (isinstance(z, np.ndarray) and z.ndim == 1)
    frequencies: Any = z if listed else [z]
    energies = (
        self_energy
        if listed and isinstance(self_energy, list | tuple | np.ndarray)
        else [self_energy] * len(frequencies)
    )
    if len(energies) != len(frequencies) or not len(frequencies):
        raise QTTError(
            f"z has {len(frequencies)} frequencies and self_energy {len(energies)} entries, "
            "but they need the same number, one or more"
        )
    equations = {
        f"frequency {n}, z={x}": _equation(eps, x, sigma, mu)
        for n, (x, sigma) in enumerate(zip(frequencies, energies))
    }
    sides: Any = [
        dict(zip(equations, side)) if listed else side[0] for side in zip(*equations.values())
    ]
    found = qt.invert(
        *sides,
        indices=orbitals,
        method=method,
        rtol=rtol,
        guess=guess,
        max_bond=max_bond,
        patch_bond=patch_bond,
        executor=executor,
        checkpoint=checkpoint,
        seed=seed,
    )
    if dlr:
        check_spectrum(found.value, dlr.name)
    return replace(found, value=list(found.value.values())) if listed else found
