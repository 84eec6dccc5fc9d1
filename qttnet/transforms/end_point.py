"""Taking the last point off an axis, which changes all its digits."""

from __future__ import annotations

from typing import Any

import numpy as np

from qttnet.grids.axis import Axis
from qttnet.grids.layout import Layout
from qttnet.kernels import cores as exact
from qttnet.kernels.linalg import backend
from qttnet.kernels.linalg.backend import Cores
from qttnet.trains.qtt import QTT
from qttnet.transforms.substitute import substitute
from qttnet.verbs.construction import from_array
from qttnet.verbs.sampling import from_function

# An adder between two kinds of digits has about as many carries as the axis has points.
_LARGEST_BY_ADDER = 300
_ALL_ENTRIES = 2**24


def _orthonormal(cores: Cores) -> tuple[Cores, np.ndarray]:
    """Orthonormal functions of these sites, and the matrix that gives the old ones from them."""
    result, rest = [], np.ones((1, 1))
    for core in cores:
        core = exact.times_left(rest, core)
        basis, rest = np.linalg.qr(core.reshape(-1, core.shape[2]))
        result.append(basis.reshape(*core.shape[:2], -1))
    return result, rest


def _by_factors(f: QTT, axis: Axis) -> QTT:
    """f = Σ_l V_l(other axes) u_l(axis), and only the few u_l are compressed anew."""
    old = f.layout[axis.name]
    own = list(zip(old._digits))
    others = [x for site in f.layout.sites if (x := [d for d in site if d.name != axis.name])]
    leads = bool(others) and list(f.layout.sites[: len(own)]) == own
    if leads:
        f, own, others = f.flip(), own[::-1], others[::-1]
    cores = f.relayout(Layout(f.layout.axes, [*others, *own]))._cores()
    head, weights = _orthonormal(cores[: len(others)])
    link = Axis.discrete(f"{axis.name}_term", len(weights))
    factors = QTT._of(
        backend.common_type([weights[None], *cores[len(others) :]]),
        Layout([link, old], [link.name, *own]),
    )
    sites = list(zip(axis._digits))[:: -1 if leads else 1]
    layout = Layout([link, axis], [link.name, *sites])
    if layout.size <= _ALL_ENTRIES:
        factors = from_array(factors.to_array()[:, :-1], layout, cutoff=1e-28)
    else:
        terms, source = np.arange(link.size), factors
        factors = from_function(
            lambda i: source.at(**{link.name: terms, axis.name: i[:, None]}),
            layout.replace({axis.name: Axis.lattice(axis.name, size=axis.size)}),
            components=[link.name],
            tol=1e-13,
        )
    first, second, *tail = factors._cores()
    result = QTT._of(
        backend.common_type([*head, exact.times_left(first[0], second), *tail]),
        Layout([axis if x is old else x for x in f.layout.axes], [*others, *sites]),
    )
    return result.flip() if leads else result


def without_end_point(f: Any, axis: Axis) -> Any:
    """``f`` on ``axis``, which is its own axis of that name less the last point."""
    layout = f.layout._resized({axis.name: axis})
    if axis.size <= _LARGEST_BY_ADDER or not backend.is_numpy(f._arrays()[0]):
        return substitute(f, {}, layout=layout)
    if isinstance(f, QTT):
        return _by_factors(f, axis)
    return _by_factors(f.to_chain(), axis).relayout(layout)
