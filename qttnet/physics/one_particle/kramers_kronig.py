"""The real part of a causal function from its imaginary part."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.polynomial.chebyshev import chebpts1, chebvander

import qttnet as qt
from qttnet import QTT, Axis, Layout, QTTError
from qttnet.physics.frequencies import network
from qttnet.toolkit import check_accuracy

# 1/(2 + x) on [−1, 1] gains a factor of 3.7 with each node.
_NODES = 24


def _hilbert_matrix(row: Axis, column: Axis) -> QTT:
    """2 / π(j − i) where j − i is odd. Far entries keep their own digits, which no rounding would.

    The bond holds the difference of the blocks of j and i while that is −1, 0 or 1. From then on it
    holds 1/(j − i) at Chebyshev nodes of what the later digits can add. It holds the parity too.
    """
    nodes, cores, place, parities = chebpts1(_NODES), [], row.size, 1
    to_series = np.linalg.inv(chebvander(nodes, _NODES - 1))
    for radix in row.radices:
        place //= radix
        rest = nodes if place > 1 else np.zeros(1)
        before, parities = parities, 1 + place % 2
        core = np.zeros((3 + _NODES, before, radix, radix, 3 + len(rest), parities))
        for i, j, parity in np.ndindex(radix, radix, before):
            block = core[:, parity, i, j, :, (parity + (j - i) * place) % 2]
            block[3:, 3:] = (chebvander((j - i + rest) / radix, _NODES - 1) @ to_series).T
            for near in (-1, 0, 1):
                if abs(apart := near * radix + j - i) < 2:
                    block[near + 1, apart + 1] = 1
                else:
                    block[near + 1, 3:] = 1 / (place * (apart + rest))
        cores.append(core.reshape(before * (3 + _NODES), radix**2, -1))
    cores[0] = cores[0][1:2]
    cores[-1] = cores[-1] @ np.outer([-1, 0, 1, 1], [0, 2 / np.pi]).reshape(-1, 1)
    return qt.from_cores(cores, Layout.fused(row, column))


def kramers_kronig(
    imaginary_part: QTT,
    *,
    cutoff: float | None = None,
    tol: float | None = None,
    max_bond: int | None = None,
) -> QTT:
    """Re f(ω) = (1/π) P∫ Im f(ω′) / (ω′ − ω) dω′, for a retarded f with Im f zero beyond the axis.

    The principal value is Maclaurin's sum over every other point. Its error for a peak of half
    width γ falls as exp(−πγ/step). A constant in f, such as a Hartree term, is not included.

    Parameters
    ----------
    imaginary_part
        A train or a tree with one real-frequency axis, and any others.
    cutoff, tol, max_bond
        As in `compress`.

    Returns
    -------
    same kind as imaginary_part
        The real part, on the same layout.

    Examples
    --------
    >>> w = qt.Axis.real_frequency("w", bits=20, w_max=100.0)
    >>> peak = qt.from_function(lambda w: (1 / (w + 0.5j)).imag, w)
    >>> round(float(qt.physics.kramers_kronig(peak)(w=0.5)), 4)
    1.0
    """
    check_accuracy(cutoff, tol, max_bond)
    layout = network("imaginary_part", imaginary_part).layout
    found = [axis for axis in layout.axes if axis.kind == "real_frequency"]
    if len(found) != 1:
        raise QTTError(
            f"imaginary_part has the axes {layout.axes}, but needs exactly one real-frequency axis"
        )
    (w,), names = found, layout.names
    source = w.renamed("_".join([*names, "source"]))
    labels = " ".join(source.name if x == w.name else x for x in names)
    accuracy: Any = {"cutoff": cutoff, "tol": tol, "max_bond": max_bond}
    real_part = qt.einsum(
        f"{labels}, {w.name} {source.name} -> {' '.join(names)}",
        imaginary_part,
        _hilbert_matrix(w, source),
        **accuracy,
    )
    return real_part if real_part.layout == layout else real_part.relayout(layout, **accuracy)
