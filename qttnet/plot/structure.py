"""Plots of the compression: bonds, singular values and patches."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection

from qttnet.kernels import cores as exact
from qttnet.kernels.linalg import backend
from qttnet.kernels.rounding import driver as rounding
from qttnet.plot.frames import label_of, new_axes, plotted_axes
from qttnet.support.errors import QTTError, check_integer
from qttnet.trains.operator import Operator, require_operator
from qttnet.trains.qtt import require_train


def _flat_cores(f: Any) -> list:
    return (require_operator if isinstance(f, Operator) else require_train)("f", f)._chain().cores


def bonds(f: Any, *, ax: Axes | None = None, label: str | None = None) -> Axes:
    """The bonds along a train or operator, under the dashed line of maximal entanglement.

    Parameters
    ----------
    f
        A train or an operator.
    ax, label
        Where to draw, and the text for the legend.

    Returns
    -------
    Axes
        Those that were drawn on.

    Examples
    --------
    >>> f = qt.from_function(np.sqrt, qt.Axis.interval("x", bits=8))
    >>> qt.plot.bonds(f).get_ylabel()
    'bond dimension'
    """
    cores, ax = _flat_cores(f), new_axes(ax)
    sizes, positions = exact.bonds(cores), np.arange(1, len(cores))
    bits = np.cumsum([math.log2(core.shape[1]) for core in cores])
    limit = 2 ** np.minimum(bits, bits[-1] - bits)[:-1].clip(max=500)
    top = max(3 * max(sizes, default=1), ax.get_ylim()[1])
    ax.plot(positions, limit, "--", color="0.6", linewidth=1, label=None if ax.lines else "maximal")
    ax.plot(positions, sizes, ".-", label=label)
    ax.set(xlabel="bond", ylabel="bond dimension", yscale="log", ylim=(0.8, top))
    ax.yaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
    ax.yaxis.set(major_formatter="{x:g}", minor_formatter=ticker.NullFormatter())
    ax.xaxis.set_major_locator(ticker.MaxNLocator(integer=True))
    ax.legend(fontsize="small")
    return ax


def singular_values(
    f: Any, bond: int | None = None, *, ax: Axes | None = None, label: str | None = None
) -> Axes:
    """The singular values after the first ``bond`` sites; by default at the largest bond.

    Parameters
    ----------
    f, bond
        A train or an operator, and where to cut it.
    ax, label
        Where to draw, and the text for the legend.

    Returns
    -------
    Axes
        Those that were drawn on.

    Examples
    --------
    >>> f = qt.from_function(np.sqrt, qt.Axis.interval("x", bits=8))
    >>> qt.plot.singular_values(f, 4).get_xlabel()
    'index at bond 4'
    """
    cores = _flat_cores(f)
    if len(cores) == 1:
        raise QTTError("f has a single site, and so no bond")
    bond = (
        int(np.argmax(exact.bonds(cores))) + 1
        if bond is None
        else check_integer("bond", bond, 1, len(cores) - 1)
    )
    halves = (cores[:bond], exact.mirror(cores[bond:]))
    left, right = (rounding.canonical(half, backend.qr)[0][-1] for half in halves)
    centre = left.reshape(-1, left.shape[2]) @ right.reshape(-1, right.shape[2]).T
    values = np.array(backend.svd(centre)[1][: left.shape[2]].tolist())
    ax = new_axes(ax)
    ax.semilogy(
        np.arange(1, len(values) + 1),
        values / values[0] if values[0] else values + 1,
        ".-",
        label=label,
    )
    ax.set(xlabel=f"index at bond {bond}", ylabel="singular value / largest")
    ax.xaxis.set_major_locator(ticker.MaxNLocator(integer=True))
    if label:
        ax.legend()
    return ax


def against_bond(
    trains: Sequence[Any],
    errors: Sequence[float] | None = None,
    *,
    ax: Axes | None = None,
    label: str | None = None,
) -> Axes:
    """``errors``, or without them the compression rates, against the trains' largest bonds.

    Parameters
    ----------
    trains, errors
        Several functions, and a number for each.
    ax, label
        Where to draw, and the text for the legend.

    Returns
    -------
    Axes
        Those that were drawn on.

    Examples
    --------
    >>> f = qt.from_function(np.sqrt, qt.Axis.interval("x", bits=8))
    >>> qt.plot.against_bond([qt.compress(f, max_bond=n) for n in (2, 3)]).get_ylabel()
    'compression rate'
    """
    if errors is not None and len(errors) != len(trains):
        raise QTTError(f"errors has {len(errors)} entries, but there are {len(trains)} trains")
    values = [f.compression_rate for f in trains] if errors is None else errors
    ax = new_axes(ax)
    ax.semilogy([f.max_bond() for f in trains], values, "o-", label=label)
    ax.set(xlabel="largest bond", ylabel="compression rate" if errors is None else "error")
    if label:
        ax.legend()
    return ax


def patches(f: Any, *, ax: Axes | None = None) -> Axes:
    """The patches of a `PatchedQTT` of one or two axes, coloured by their largest bonds.

    Parameters
    ----------
    f, ax
        A patched function, and where to draw it.

    Returns
    -------
    Axes
        Those that were drawn on.

    Examples
    --------
    >>> f = qt.from_function(np.sqrt, qt.Axis.interval("x", bits=8))
    >>> len(qt.plot.patches(qt.PatchedQTT.from_qtt(f, levels=2)).patches)
    4
    """
    if not hasattr(f, "patches"):
        raise QTTError(f"f is a {type(f).__name__}, but must be a qt.PatchedQTT")
    axes, ax = plotted_axes(f, min(len(f.layout.axes), 2), None), new_axes(ax)
    sizes = np.array([patch.max_bond() for patch in f.patches])
    edges = np.array(
        [
            [
                [axis.start + axis.step * i for i in (span.start, span.stop)]
                for axis, span in zip(axes, patch.ranges)
            ]
            for patch in f.patches
        ]
    )
    if len(axes) == 1:
        ax.bar(edges[:, 0, 0], sizes, np.diff(edges[:, 0])[:, 0], align="edge", edgecolor="white")
        ax.set(xlabel=label_of(axes[0]), ylabel="largest bond")
        return ax
    corners = np.stack([edges[:, 0, [0, 1, 1, 0]], edges[:, 1, [0, 0, 1, 1]]], axis=-1)
    tiles = PolyCollection(list(corners), array=sizes, edgecolors="white", linewidths=0.2)
    ax.add_collection(tiles)
    ax.figure.colorbar(tiles, ax=ax, label="largest bond", ticks=ticker.MaxNLocator(integer=True))
    ax.set(xlabel=label_of(axes[0]), ylabel=label_of(axes[1]))
    ax.set(xlim=(edges[:, 0].min(), edges[:, 0].max()), ylim=(edges[:, 1].min(), edges[:, 1].max()))
    return ax
