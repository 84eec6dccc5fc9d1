"""How trains fulfil `NetworkAlgebra`. Operators are added and compared here too."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from qttnet.functions.algebra import Transform
from qttnet.kernels.linalg.truncation import Truncation
from qttnet.kernels.sampling import drawing
from qttnet.trains.arithmetic import (
    applied_onto,
    combine,
    distance,
    from_chain,
    multiply,
    norm,
    summit,
)
from qttnet.trains.constructors import constant, from_cores
from qttnet.trains.dense import from_array
from qttnet.trains.einsum import einsum
from qttnet.trains.linear import apply, apply_chain, diagonal, stacked
from qttnet.trains.sampling import from_function, map, quotient

__all__ = [
    "along",
    "applied_onto",
    "apply",
    "apply_chain",
    "combine",
    "constant",
    "diagonal",
    "distance",
    "einsum",
    "from_array",
    "from_chain",
    "from_cores",
    "from_function",
    "landmarks",
    "sample",
    "map",
    "stacked",
    "summit",
    "multiply",
    "norm",
    "precedence",
    "quotient",
]

precedence = 0


def along(f: Any, names: Sequence[str], work: Transform, truncation: Truncation) -> Any:
    return work(f, truncation)


def landmarks(f: Any) -> np.ndarray:
    return drawing.landmarks(f._cores(), f.layout._children, f.layout._site_offsets)


def sample(f: Any, count: int, rng: np.random.Generator) -> np.ndarray:
    return f.layout._decode(drawing.drawn(f._cores(), f.layout._children, count, rng))
