"""The tables of axes, values and functions, and the judge of a result."""

import math
from dataclasses import dataclass

import networkx as nx
import numpy as np
from references import noise, shuffled_layout

import qttnet as qt

A = qt.Axis
PROMISE = 1e-9
# The rounding of a network whose cores were found in a norm, relative to its largest value.
ROUNDING = 3e-11
MOST_POINTS = 1500
SIZES = [1, 2, 2, 3, 4, 4, 5, 6, 7, 8, 8, 8, 9, 10, 12, 15, 16, 16, 18, 24, 30, 32, 64]

# Each takes a name and a size.
AXES = {
    "interval": lambda name, n: A.interval(name, size=n, start=-0.5, stop=1.5),
    "end point": lambda name, n: A.interval(name, size=n + 1, endpoint=True),
    "lattice": lambda name, n: A.lattice(name, size=n),
    "momentum": lambda name, n: A.momentum(name, size=n),
    "real frequency": lambda name, n: A.real_frequency(name, size=n, w_max=3.0),
    "real time": lambda name, n: A.real_time(name, size=n + 1, t_max=2.0, endpoint=True),
    "imaginary time": lambda name, n: A.imaginary_time(name, None, 2.0, "fermion", size=n),
    "fermionic": lambda name, n: A.matsubara(name, None, 2.0, "fermion", size=n),
    "bosonic": lambda name, n: A.matsubara(name, None, 2.0, "boson", size=n),
    "discrete": lambda name, n: A.discrete(name, 1 + n % 5),
    "nodes": lambda name, n: A.nodes(name, *np.polynomial.legendre.leggauss(2 + n % 5)),
    "dlr": lambda name, n: A.dlr(name, 2.0, 2.0, ("fermion", "boson")[n % 2]),
    "dlr time": lambda name, n: AXES["dlr"](name, n).on_basis("dlr_time"),
}


def _phase(rng, shape):
    """Rises or falls by up to 1 along each axis."""
    return sum(rng.uniform(-1, 1) * i / n for i, n in zip(np.indices(shape), shape))


def _spike(rng, shape):
    values = np.full(shape, rng.choice([0.0, 1.0]))
    values[tuple(rng.integers(shape))] = 5.0
    return values


# Each takes a generator and a shape.
VALUES = {
    "noise": noise,
    "complex noise": lambda rng, shape: noise(rng, shape, complex),
    "wave": lambda rng, shape: 2 + np.cos(9 * _phase(rng, shape)),
    "pole": lambda rng, shape: 1 / (_phase(rng, shape) + 0.1j),
    "steep": lambda rng, shape: np.exp(9 * _phase(rng, shape)) + np.exp(9 * _phase(rng, shape)),
    "edge": lambda rng, shape: 1.0 * (_phase(rng, shape) > 0),
    "spike": _spike,
    "constant": lambda rng, shape: np.full(shape, rng.choice([0.0, -2.5, 1e-30, 1e30])),
}


def _any_tree(draw, axes):
    sites = shuffled_layout(draw.rng, *axes).sites
    graph = nx.Graph((n, draw.integer(0, n)) for n in range(1, len(sites)))
    graph.add_nodes_from((n, {"bits": list(site)}) for n, site in enumerate(sites))
    return qt.TreeLayout(graph, axes)


# Each takes a `Draw` and axes.
CHAINS = {
    "interleaved": lambda draw, axes: qt.Layout.interleaved(*axes),
    "fine": lambda draw, axes: qt.Layout.interleaved(*axes, align="fine"),
    "fused": lambda draw, axes: qt.Layout.fused(*axes),
    "serial": lambda draw, axes: qt.Layout.serial(*axes),
    "shuffled": lambda draw, axes: shuffled_layout(draw.rng, *axes),
}
TREES = {
    "comb": lambda draw, axes: qt.TreeLayout.comb(*axes),
    "binary": lambda draw, axes: qt.TreeLayout.binary(*axes),
    "path": lambda draw, axes: qt.TreeLayout.path(*axes),
    "any tree": _any_tree,
}


@dataclass(frozen=True)
class Kind:
    """``maker`` has from_array and from_function. ``partners`` may be its fellow operands."""

    cls: type
    layouts: dict
    maker: object
    partners: tuple
    keywords: object = lambda draw, axes: {}


def _levels(draw, axes):
    return {"levels": {a.name: draw.integer(0, min(a.bits, 2)) for a in axes if a.bits}}


FUNCTIONS = {
    "train": Kind(qt.QTT, CHAINS, qt, ("train", "train", "tree", "patched")),
    "tree": Kind(qt.QTTree, TREES, qt, ("tree", "tree", "train")),
    "patched": Kind(qt.PatchedQTT, CHAINS, qt.PatchedQTT, ("patched", "patched", "train"), _levels),
}


def kind_of(f):
    return next(kind for kind in FUNCTIONS.values() if isinstance(f, kind.cls))


class Unfit(Exception):
    """The verb is not meant for this function."""


def needs(condition):
    if not condition:
        raise Unfit


@dataclass
class Expected:
    """``size`` is that of the terms behind the values, and ``tol`` is relative to the values.

    The result must have ``axes``, in this order if ``ordered``. Without axes it is a number.
    """

    values: object
    axes: tuple = ()
    size: float = 0.0
    tol: float = 0.0
    ordered: bool = True

    def fault(self, f):
        found, names = f, tuple(axis.name for axis in self.axes)
        if names:
            own = f.layout.names
            if own != names and (self.ordered or sorted(own) != sorted(names)):
                return f"the axes are {own}, not {names}"
            if wrong := [a for a in self.axes if not a._same_grid(f.layout[a.name])]:
                return f"{f.layout[wrong[0].name]!r} should be {wrong[0]!r}"
            found = f.to_array().transpose([own.index(name) for name in names])
        if np.shape(found) != np.shape(self.values):
            return f"the shape is {np.shape(found)}, not {np.shape(self.values)}"
        peak = np.max(abs(self.values))
        allowed = PROMISE * abs(self.values) + ROUNDING * max(self.size, peak) + self.tol * peak
        excess = np.max(abs(found - self.values) / (allowed + 1e-300))
        return None if excess <= 1 else f"{excess:.2g} times the allowed error"


class Draw:
    """The random choices of one case, and their record."""

    def __init__(self, seed):
        self.rng, self.notes = np.random.default_rng(seed), []

    def __str__(self):
        return " ".join(self.notes)

    def note(self, value):
        self.notes.append(str(value))
        return value

    def integer(self, low, stop):
        return int(self.rng.integers(low, stop))

    def one(self, choices):
        needs(choices := list(choices))
        return choices[self.integer(0, len(choices))]

    def entry(self, table):
        return table[self.note(self.one(table))]

    def shuffled(self, items):
        return [items[n] for n in self.rng.permutation(len(items))]

    def some(self, items):
        needs(items)
        return self.shuffled(items)[: self.integer(1, len(items) + 1)]

    def axis(self, f, fits=lambda axis: True):
        """One of f's axes, and its position."""
        axis = self.one(filter(fits, f.layout.axes))
        return axis, f.layout.names.index(self.note(axis.name))

    def accuracy(self):
        """Keywords for a verb. Half of the time they are the default."""
        return self.note({"tol": self.one([1e-3, 1e-7])}) if self.integer(0, 2) else {}

    def new_axis(self, name):
        return self.one(AXES.values())(name, self.one(SIZES))

    def axes(self):
        """Some are the same grid, so that traces and matrix products find their pairs."""
        names = self.shuffled("xyzw")[: self.one([1, 2, 2, 2, 3, 3, 4])]
        while True:
            axes = [self.new_axis(name) for name in names]
            if len(axes) > 1 and not self.integer(0, 3):
                axes[-1] = axes[0].renamed(names[-1])
            if math.prod(axis.size for axis in axes) <= MOST_POINTS:
                return self.note(self.shuffled(axes))

    def layout(self, kind, axes):
        return self.entry(kind.layouts)(self, axes)

    def construction(self, axes, kinds=FUNCTIONS, values=None):
        """A call that builds a function from an array or from a callback, and what is expected."""
        kind = FUNCTIONS[self.note(self.one(kinds))]
        layout, keywords = self.layout(kind, axes), kind.keywords(self, axes)
        sampled = values is None and not self.integer(0, 4)
        if values is None:
            values = self.entry(VALUES)(self.rng, layout.shape)
        if not sampled:
            expected = Expected(values, axes)
            return lambda: kind.maker.from_array(values, layout, **keywords), expected

        def fn(*coordinates):
            return values[tuple(axis.index(x) for axis, x in zip(axes, coordinates))]

        # No search is bound to find a lone spike.
        peak = np.unravel_index(abs(values).argmax(), values.shape)
        keywords |= {"tol": 1e-10, "pivots": [peak]}
        self.note("sampled")
        expected = Expected(values, axes, tol=1e-10)
        return lambda: kind.maker.from_function(fn, layout, **keywords), expected

    def partner(self, f, axes, values=None):
        """Another operand for f, and its array. Its axes are in the given order."""
        self.note(f"with {' '.join(axis.name for axis in axes)}")
        if values is None:
            values = self.entry(VALUES)(self.rng, tuple(axis.size for axis in axes))
        g = self.construction(axes, kind_of(f).partners, values)[0]()
        return g, g.to_array()
