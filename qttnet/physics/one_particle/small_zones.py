"""The bubble where the momenta and orbitals are few enough to be taken whole.

G(k, iν) = Σ_l u_l(iν) V_l(k) has a few dozen terms. The u_l stay trains, on any number of bits,
and the V_l are arrays, for which a Fourier transform and a product cost next to nothing.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.fft

import qttnet as qt
from qttnet import QTT, Axis, Layout
from qttnet.toolkit import without_accuracy_warnings

_LARGEST_SLICE = 2**19


def is_small(green: Any, nu: Axis, orbitals: tuple[str, ...]) -> bool:
    entries = green.layout.size // nu.size * (green.layout.shape[0] ** 2 if orbitals else 1)
    return isinstance(green, QTT) and green.backend == "numpy" and 64 <= entries <= _LARGEST_SLICE


def _with_terms(cores: list[Any], times: Layout, name: str) -> QTT:
    """The train whose last core has one value of the axis ``name`` for each term."""
    link = Axis.discrete(name, cores[-1].shape[1])
    return qt.from_cores(cores, Layout([*times.axes, link], [*times.sites, name]))


def _factors(green: QTT, nu: Axis, tail: Any, cutoff: float) -> tuple[QTT, np.ndarray, np.ndarray]:
    """u(τ, l), orthonormal V[l, the other axes], and the tail's weights in that basis."""
    rest = green.layout.without(nu.name)
    cores = green.relayout(
        Layout(green.layout.axes, [*Layout.serial(nu).sites, *rest.sites]), cutoff=cutoff
    ).cores()
    link = Axis.discrete("_".join(green.layout.names), len(cores[nu.bits]))
    first, layout = np.eye(link.size)[None], Layout([link, *rest.axes], [link.name, *rest.sites])
    slices = qt.from_cores([first, *cores[nu.bits :]], layout).to_array().reshape(link.size, -1)
    weight = (qt.constant(1.0, rest) * tail).to_array().reshape(1, -1)
    basis, weights = np.linalg.qr(np.vstack([slices, weight]).T)
    u = _with_terms(
        [*cores[: nu.bits], weights.T[:-1, :, None]], Layout.serial(nu.renamed("tau")), "l"
    )
    tails = qt.from_array(weights[:, -1], u.layout["l"])
    with without_accuracy_warnings():
        u = qt.to_imaginary_time(u, {"tau": "tau"}, tails, cutoff=cutoff)
    return u, basis.T.reshape(-1, *rest.shape), weights[:, -1]


def _pairs(u: QTT, jump: np.ndarray, cutoff: float) -> list[np.ndarray]:
    """The cores of the transform of u_l(τ) u_m(β − τ). The last has the site (l, m)."""
    tau, times = u.layout["tau"], u.layout.without("l")
    backward = qt.reverse(u, "tau", "antiperiodic", cutoff=cutoff)
    product = qt.multiply(u, backward.rename({"l": "m"}), cutoff=cutoff)
    product = product.relayout(Layout(product.layout.axes, [*times.sites, ["l", "m"]]))
    bosonic = Axis.imaginary_time("tau", None, tau.beta, "boson", size=tau.size)
    pairs = _with_terms(product.cores(), times.replace({"tau": bosonic}), "lm")
    with without_accuracy_warnings():
        pairs = qt.to_matsubara(pairs, {"tau": "w"}, cutoff=cutoff)
    # At τ = 0 the reversal gave −G(0⁺) for G(β⁻) = −tail − G(0⁺). The mean of both ends is wanted.
    missed = np.outer(u.slice(tau=0).to_array(), jump) * (-tau.step / 2)
    pairs = qt.add(
        pairs,
        qt.from_array((missed + missed.T).ravel(), pairs.layout["lm"], cutoff=0),
        cutoff=cutoff,
    )
    layout = Layout(pairs.layout.axes, [*Layout.serial(pairs.layout["w"]).sites, "lm"])
    return pairs.relayout(layout, tol=max(cutoff**0.5, 1e-13)).cores()


def small_bubble(green: QTT, nu: Axis, tail: Any, layout: Layout, cutoff: float, tol: float) -> QTT:
    """``layout`` has the axes (orbitals …, momenta …, w), and starts with the sites of w."""
    u, slices, jump = _factors(green, nu, tail, cutoff)
    *head, last = _pairs(u, jump, cutoff)
    momenta, count = [axis.size for axis in layout.axes if axis.kind == "momentum"], len(slices)
    space, size = (
        range(-len(momenta), 0),
        layout.shape[0] if len(layout.axes) > len(momenta) + 1 else 1,
    )
    slices = slices.reshape(count, size**2, *momenta)
    here = scipy.fft.ifftn(slices, axes=space).reshape(count, size**2, 1, -1)
    there = scipy.fft.fftn(slices, axes=space, norm="forward").reshape(count, size**2, -1)
    chi = np.empty((len(last), size, size, size, size, *momenta), complex)
    for n, weights in enumerate(last.reshape(-1, count, count)):
        product = sum(x * y for x, y in zip(here, np.tensordot(weights, there, 1)))
        # From (b, c, d, a) to (a, b, c, d).
        chi[n] = np.moveaxis(np.reshape(product, chi.shape[1:]), 3, 0)
    link, rest = Axis.discrete("_".join(layout.names), len(chi)), layout.without(layout.names[-1])
    linked = Layout([link, *rest.axes], [link.name, *rest.sites])
    chi = scipy.fft.fftn(chi, axes=space, overwrite_x=True).reshape(linked.shape)
    # A bound on the 2-norm bounds the largest error too, and takes a single sweep.
    share = tol * abs(chi).max() / (np.linalg.norm(chi) or 1.0)
    first, *cores = qt.from_array(chi, linked, cutoff=max(share, 1e-14) ** 2).cores()
    return qt.from_cores([*head[:-1], head[-1] @ first[0], *cores], layout)
