"""Noticing when the huge entries of an operator leave no digits for a sum or a solution.

A second difference on 30 bits has entries of 1e18, which cancel on a smooth function. Their
rounding errors do not cancel, and act as one more term of size 100.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from qttnet.functions.algebra import algebra_of, network_algebra
from qttnet.grids.layout import Layout
from qttnet.kernels.linalg import backend
from qttnet.kernels.rounding.driver import find_peak
from qttnet.support.errors import QTTError, warn_accuracy

# Relative errors: from the first we warn, and from the second a result counts as empty.
NOTICEABLE, EMPTY = 1e-6, 0.03
# The entries of a rounded sum are right to about so many ε.
_ROUNDINGS = 8
_PROBED_ROWS = 33
REMEDY = (
    "use fewer bits, or build second differences with qt.operators.laplacian, whose sums "
    "qt.apply and the solvers take term by term"
)


def peak(f: Any) -> float:
    """The largest entry of a function or an operator."""
    if isinstance(f.layout, Layout):
        return find_peak(f._chain().cores)[0]
    return algebra_of(f).summit(f)[0]


def mass(f: Any) -> float:
    """Σ|f|² / max|f|, which stands in for Σ|f|. Unlike the 2-norm it weighs a wide, low part."""
    size = algebra_of(f).norm(f)
    return size * (size / peak(f)) if size else 0.0


def row_size(op: Any) -> float:
    """The root mean square of the rows' norms."""
    size = algebra_of(op).norm(op)
    return math.exp(math.log(size) - math.log(op.layout.size) / 2) if size else 0.0


def _response(op: Any, phases: Sequence[np.ndarray]) -> float:
    """The median of |op f|, for the f of modulus 1 to which each site adds its phases."""
    layout, like = op.input_layout, op._arrays()[0]
    cores = [
        backend.convert(np.exp(1j * x).reshape(*[1] * len(below), -1, 1), like)
        for x, below in zip(phases, layout._children)
    ]
    if isinstance(layout, Layout):
        cores[0] = cores[0][None]
    image = op @ network_algebra(layout).from_cores(cores, layout)
    shape = np.array(image.layout.shape)[:, None]
    rows = np.random.default_rng(0).integers(0, shape, (len(shape), _PROBED_ROWS))
    return float(np.median(abs(backend.to_numpy(image._evaluate(rows)))))


def require_terms_kept(
    weights: Sequence[Any], terms: Sequence[Any], total: Any, context: str = ""
) -> None:
    """A term far below the others' rounding errors is missed only where those others cancel."""
    if len(terms) < 2:
        total._swallowed = terms[0]._swallowed * backend.to_float(abs(weights[0]))
        return
    factors = [backend.to_float(abs(weight)) for weight in weights]
    sizes = [factor * row_size(op) for factor, op in zip(factors, terms)]
    precision = _ROUNDINGS * backend.epsilon(total._arrays()[0])
    faint = [
        factor * peak(op)
        for factor, op, size in zip(factors, terms, sizes)
        if 0 < size * NOTICEABLE < precision * max(sizes)
    ]
    faint += [factor * op._swallowed for factor, op in zip(factors, terms)]
    if not (faint := list(filter(None, faint))):
        return
    layout, rng = total.input_layout, np.random.default_rng(0)
    rough = _response(total, [rng.uniform(0, 2 * np.pi, dim) for dim in layout.dims])
    slow = [2 * np.pi * x @ (1 / np.array(layout.shape)) for x in layout._site_offsets]
    alternating = [x + np.pi * (y % 2).sum(1) for x, y in zip(slow, layout._site_offsets)]
    noise, smooth = precision * rough, min(_response(total, x) for x in (slow, alternating))
    size = max(faint, key=lambda x: min(x, noise) / max(x, noise))
    total._swallowed, change = size, min(size, noise)
    message = (
        f"{context}this sum of operators has entries near {rough:.1g} that cancel on smooth "
        f"functions, so rounding changes its term of size {size:.1g} by about {change:.1g}; "
        f"{REMEDY}"
    )
    if (loss := change / max(size, smooth - noise)) > EMPTY:
        raise QTTError(message)
    if loss > NOTICEABLE:
        warn_accuracy(message, loss)
