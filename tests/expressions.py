"""Random expressions of functions with closed forms, on grids of 40 to 60 bits.

Each node holds a compressed function and a formula. The formula returns the exact values at grid
indices, and the error that the floating-point promise allows there.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

import qttnet as qt

PROMISE = 1e-9
# An operand's error varies from point to point, and a result may have its largest one nearby.
CARRIED = 10.0

# How a leaf, which is built as a train, is held.
HELD_AS = {
    "train": lambda f: f,
    "tree": lambda f: f.relayout(qt.TreeLayout.binary(f.layout)),
    "patched": lambda f: qt.PatchedQTT.from_qtt(f, 1),
}


@dataclass
class Node:
    f: object
    formula: Callable
    features: np.ndarray
    text: str
    positive: bool = False


def _leaf(rng, layout, held):
    """A closed form of the indices. Its own error is measured, and counts as carried."""
    names, size = layout.names, layout.shape[0]
    axis = int(rng.integers(len(names)))
    own, centre = layout.axes[axis], rng.integers(size // 8, size - size // 8, (len(names), 1))
    kinds = ["peak", "tail", "steep", "wave", "line", "constant", *["jump"] * (len(names) - 1)]
    kind, at, positive = rng.choice(kinds), int(centre[axis, 0]), True
    if kind == "peak":
        width, height = 2.0 ** rng.uniform(0, 20), 10.0 ** rng.uniform(-2, 4)

        def exact(i):
            return 1 + height / (1 + ((i[axis] - at) / width) ** 2)

        f = qt.from_function(lambda r: exact({axis: r}), own, tol=1e-12, pivots=[at])
    elif kind == "tail":
        pole, positive = 0.5 + 1j * rng.uniform(0.1, 30), False
        centre[axis] = size // 2

        def exact(i):
            return 1 / (i[axis] - size // 2 + pole)

        middle = qt.coordinate(qt.Axis.interval(own.name, None, -size / 2, size / 2, size=size))
        f = 1 / (qt.from_mps(middle, own) + pole)
    elif kind == "steep":
        rate = rng.choice([-1, 1]) * rng.uniform(20, 58) / size

        def exact(i):
            return np.exp(rate * (i[axis] - size // 2))

        f = qt.exponential(rate, own) * np.exp(-rate * (size // 2))
    elif kind == "wave":
        rate = rng.uniform(1, 60) / size

        def exact(i):
            return 2 + np.cos(rate * i[axis])

        f = 2 + qt.exponential(1j * rate, own).real
    elif kind == "line":
        centre[axis] = 0

        def exact(i):
            return i[axis] + 0.25

        f = qt.coordinate(own) + 0.25
    elif kind == "jump":
        centre[1], low = centre[0], rng.choice([0.0, 0.5])
        positive = low > 0

        def exact(i):
            return low + (i[0] >= i[1])

        f = qt.heaviside(layout) + low
    else:
        value = rng.uniform(0.5, 3)

        def exact(i):
            return value + 0.0 * i[0]

        f = qt.constant(value, own)
    f = f * qt.constant(1.0, layout)

    def formula(i):
        values = exact(i)
        return values, CARRIED * abs(f.at(**dict(zip(names, i))) - values) + 1e-14 * abs(values)

    def moved_formula(i):
        values, errors = formula(i)
        return values, errors + PROMISE * abs(values)

    g = held(f)
    return Node(g, formula if g is f else moved_formula, centre, f"{kind}({own.name})", positive)


def _moved(rng, a, layout):
    size, axis = layout.shape[0], int(rng.integers(len(layout.axes)))
    name, sign, steps = layout.names[axis], -1, 0
    if rng.random() < 0.6:
        sign, steps = 1, int(rng.choice([-1, 1]) * 2 ** rng.uniform(0, layout.axes[0].bits - 2))
    f = qt.shift(a.f, {name: steps}) if steps else qt.reverse(a.f, name)

    def formula(i):
        source = i.copy()
        source[axis] = (sign * i[axis] + steps) % size
        values, errors = a.formula(source)
        return values, errors + PROMISE * abs(values)

    features = np.hstack([a.features, 0 * a.features[:, :1]])
    features[axis] = sign * (features[axis] - steps) % size
    return Node(f, formula, features, f"{'shift' if steps else 'reverse'}({a.text})", a.positive)


def _combined(symbol, a, b):
    def formula(i):
        (x, dx), (y, dy) = a.formula(i), b.formula(i)
        if symbol in "+-":
            return x + y if symbol == "+" else x - y, dx + dy + PROMISE * (abs(x) + abs(y))
        if symbol == "*":
            return x * y, dx * abs(y) + abs(x) * dy + dx * dy + PROMISE * abs(x * y)
        return x / y, (dx + abs(x / y) * dy) / abs(y) + PROMISE * abs(x / y)

    f = {"+": a.f.__add__, "-": a.f.__sub__, "*": a.f.__mul__, "/": a.f.__truediv__}[symbol](b.f)
    features, positive = np.hstack([a.features, b.features]), a.positive and b.positive
    return Node(f, formula, features, f"({a.text} {symbol} {b.text})", positive and symbol != "-")


def _expression(rng, layout, held, depth):
    if not depth:
        return _leaf(rng, layout, held)
    a, symbol = _expression(rng, layout, held, depth - 1), rng.choice([*"++-**//", "move", "move"])
    if symbol == "move":
        return _moved(rng, a, layout)
    b = _expression(rng, layout, held, int(rng.integers(depth) * (rng.random() < 0.5)))
    a, b = (a, b) if rng.random() < 0.5 else (b, a)
    if symbol == "/" and not (b.positive or b.text.startswith("tail")):
        a, b, symbol = b, a, "/" if a.positive else "*"
    return _combined(symbol, a, b)


def _points(rng, features, size, count=1500):
    """At the features and the ends, at every distance from them, and along their diagonals."""
    centres = np.hstack([features, 0 * features[:, :1], 0 * features[:, :1] + size // 2])
    shape = (len(centres), count)
    offsets = rng.choice([-1, 1], shape) * (2 ** rng.uniform(-2, np.log2(size), shape)).astype(int)
    origins = np.take_along_axis(centres, rng.integers(centres.shape[1], size=shape), 1)
    points = np.hstack([centres, origins + offsets])
    if len(points) > 1:
        gaps = rng.choice(centres[0] - centres[1], count // 3) + rng.integers(-1, 2, count // 3)
        points[1, -len(gaps) :] = points[0, -len(gaps) :] - gaps
    return points % size


def outcome(seed, two_axes=False, kind="train", odd=1):
    """ "right", "warned" or "wrong", and what was computed. ``odd`` is a factor of each size."""
    rng = np.random.default_rng(seed)
    bits = int(rng.integers(40, 61))
    size = odd << bits // (1 + two_axes) - (odd - 1).bit_length()
    axes = [qt.Axis.lattice(name, size=size) for name in "xy"[: 1 + two_axes]]
    layout = rng.choice([qt.Layout.interleaved, qt.Layout.fused])(*axes)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", qt.AccuracyWarning)
        try:
            node = _expression(rng, layout, HELD_AS[kind], int(rng.integers(1, 5)))
        except qt.QTTError as error:
            return "warned", str(error)
    points = _points(rng, node.features, layout.shape[0])
    values, allowed = node.formula(points)
    excess = (abs(node.f.at(**dict(zip(layout.names, points))) - values) / (allowed + 1e-300)).max()
    text = f"{node.text} on {layout!r}: bond {node.f.max_bond()}, {excess:.2g} of the allowed error"
    return "warned" if caught else "right" if excess <= 1 else "wrong", text
