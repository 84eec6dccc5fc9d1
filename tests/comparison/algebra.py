"""Entries for arithmetic, reductions, products and solvers."""

import math
import operator
import pickle
import tempfile
from pathlib import Path

import numpy as np
from references import noise, points

import qttnet as qt
from comparison.dense import (
    along,
    fellow,
    spread,
    top,
    twins,
    unused,
    verb,
    without,
)
from comparison.operands import FUNCTIONS, MOST_POINTS, Expected, kind_of, needs


@verb
def add(draw, f, a):
    (f, g, a, b, joint), keywords = fellow(draw, f, a), draw.accuracy()
    expected = Expected(a + b, size=top(a) + top(b), **joint, **keywords)
    return lambda: qt.add(f, g, **keywords) if keywords else f + g, expected


@verb
def combine(draw, f, a):
    (f, g, a, b, joint), keywords = fellow(draw, f, a), draw.accuracy()
    expected = Expected(2 * a - 1j * b + 1.5, size=top(a) + top(b) + 1, **joint, **keywords)
    return lambda: qt.combine([2, -1j, 0.5], [f, g, 3.0], **keywords), expected


@verb
def multiply(draw, f, a):
    (f, g, a, b, joint), keywords = fellow(draw, f, a), draw.accuracy()
    expected = Expected(a * b, size=top(a, b), **joint, **keywords)
    return lambda: qt.multiply(f, g, **keywords) if keywords else f * g, expected


@verb
def divide(draw, f, a):
    f, g, a, b, joint = fellow(draw, f, a, lambda shape: draw.rng.uniform(0.5, 2, shape))
    return lambda: f / g, Expected(a / b, **joint)


@verb
def with_a_number(draw, f, a):
    name, number = draw.note(draw.one(["add", "sub", "mul"])), draw.one([0, 3, -0.5, 2j])
    work = getattr(operator, name)
    size = top(a) + abs(number) if name != "mul" else 0
    return lambda: work(number, f), Expected(work(number, a), f.layout.axes, size)


@verb
def part(draw, f, a):
    name = draw.note(draw.one(["real", "imag", "conj"]))
    expected = Expected(getattr(np, name)(a), f.layout.axes, top(a))
    return f.conj if name == "conj" else lambda: getattr(f, name), expected


@verb
def mapped(draw, f, a):
    f, g, a, b, joint = fellow(draw, f, a)
    scales = top(a) or 1, top(b) or 1

    def fn(x, y):
        return np.exp(x / scales[0]) / (3 + y / scales[1])

    return lambda: qt.map(fn, f, g, tol=1e-8), Expected(fn(a, b), tol=1e-8, **joint)


@verb
def ufunc(draw, f, a):
    work, scale = draw.note(draw.one([np.exp, np.cos, np.square])), top(a) or 1
    return lambda: work(f / scale), Expected(work(a / scale), f.layout.axes, tol=1e-8)


@verb
def compress(draw, f, a):
    keywords = draw.accuracy()
    return lambda: qt.compress(f, **keywords), Expected(a, f.layout.axes, **keywords)


@verb
def relayout(draw, f, a):
    axes, keywords = draw.shuffled(f.layout.axes), draw.accuracy()
    kind = "patched" if hasattr(f, "patches") else draw.one(["train", "tree"])
    layout = draw.layout(FUNCTIONS[kind], axes)
    expected = Expected(spread(a, f.layout.axes, axes), axes, **keywords)
    return lambda: f.relayout(layout, **keywords), expected


@verb
def patch_or_merge(draw, f, a):
    needs(not isinstance(f, qt.QTTree))
    keywords = draw.accuracy()
    expected = Expected(a, f.layout.axes, **keywords)
    if hasattr(f, "patches"):
        return lambda: f.merge(**keywords), expected
    keywords |= FUNCTIONS["patched"].keywords(draw, f.layout.axes)
    return lambda: qt.PatchedQTT.from_qtt(f, **keywords), expected


@verb
def rename(draw, f, a):
    names = dict(zip(f.layout.names, draw.shuffled(f.layout.names)))
    axes = [axis.renamed(names[axis.name]) for axis in f.layout.axes]
    return lambda: f.rename(names), Expected(a, axes)


@verb
def stored(draw, f, a):
    def through_a_file():
        with tempfile.TemporaryDirectory() as folder:
            qt.save(Path(folder) / "f.h5", f)
            return qt.load(Path(folder) / "f.h5")

    call = through_a_file if draw.integer(0, 3) else lambda: pickle.loads(pickle.dumps(f))
    return call, Expected(a, f.layout.axes)


@verb
def evaluated(draw, f, a):
    where = [draw.rng.integers(axis.size, size=20) for axis in f.layout.axes]
    named = draw.shuffled(
        [(axis.name, axis.coordinate(i)) for axis, i in zip(f.layout.axes, where)]
    )
    return lambda: f(**dict(named)), Expected(a[tuple(where)], size=top(a))


@verb
def sliced(draw, f, a):
    axes = draw.some(f.layout.axes)
    fixed = draw.note({axis.name: draw.integer(0, axis.size) for axis in axes})
    values = a[tuple(fixed.get(name, slice(None)) for name in f.layout.names)]
    return lambda: f.slice(**fixed), Expected(values, without(f, axes), top(a))


@verb
def summed(draw, f, a):
    axes = draw.some(f.layout.axes)
    names = draw.note([axis.name for axis in axes])
    where = tuple(map(f.layout.names.index, names))
    return lambda: f.sum(*names), Expected(a.sum(where), without(f, axes), abs(a).sum(where).max())


@verb
def integrate(draw, f, a):
    axis, n = draw.axis(f, lambda axis: not axis._basis)
    weights = np.array(axis._nodes[1]) if axis._nodes else np.full(axis.size, axis.step)
    weights[-1] *= not axis.endpoint
    values, size = np.tensordot(weights, a, (0, n)), top(a) * weights.sum()
    return lambda: f.integrate(axis.name), Expected(values, without(f, [axis]), size)


@verb
def numpy_reduction(draw, f, a):
    work = getattr(np, draw.note(draw.one(["sum", "mean"])))
    return lambda: work(f), Expected(work(a), size=work(abs(a)))


@verb
def norms(draw, f, a):
    def found():
        return np.array([qt.norm(f), qt.max_abs(f), abs(f.at(**qt.argmax(f)))])

    return found, Expected(np.array([np.linalg.norm(a.ravel()), top(a), top(a)]))


@verb
def distance(draw, f, a):
    f, g, a, b, _ = fellow(draw, f, a)
    size = np.linalg.norm(a.ravel()) + np.linalg.norm(b.ravel())
    return lambda: qt.distance(f, g), Expected(np.linalg.norm((a - b).ravel()), size=size)


@verb
def einsum(draw, f, a):
    own = draw.some(f.layout.axes)
    extra = draw.new_axis(unused(f))
    own += [extra] * (draw.integer(0, 2) and f.layout.size * extra.size <= MOST_POINTS)
    (g, b), keywords = draw.partner(f, draw.shuffled(own)), draw.accuracy()
    output = draw.shuffled(list(dict.fromkeys([*f.layout.axes, *own])))[draw.integer(0, 3) :]
    labels = ["".join(x.layout.names) for x in (f, g)], "".join(axis.name for axis in output)
    dense = draw.note(f"{','.join(labels[0])}->{labels[1]}")
    size = top(a, b) * np.einsum(dense, np.ones(a.shape), np.ones(b.shape)).max()
    expected = Expected(np.einsum(dense, a, b), output, size, **keywords)
    return lambda: qt.einsum(dense, f, g, **keywords), expected


@verb
def trace(draw, f, a):
    kept, gone = twins(draw, f)
    output = draw.shuffled(without(f, [gone] if draw.integer(0, 2) else [gone, kept]))
    labels = "".join(f.layout.names).replace(gone.name, kept.name)
    equation = draw.note(f"{labels}->{''.join(axis.name for axis in output)}")
    expected = Expected(np.einsum(equation, a), output, top(a) * kept.size)
    return lambda: qt.einsum(equation, f), expected


@verb
def matmul(draw, f, a):
    needs(len(axes := f.layout.axes) > 1)
    column = draw.new_axis(unused(f))
    needs(f.layout.size * column.size <= 4 * MOST_POINTS)
    (g, b), keywords = draw.partner(f, [axes[1], column, *draw.shuffled(axes[2:])]), draw.accuracy()
    b = spread(b, g.layout.axes, [axes[1], column, *axes[2:]])
    values, size = np.einsum("is...,sj...->ij...", a, b), top(a, b) * axes[1].size
    expected = Expected(values, [axes[0], column, *axes[2:]], size, **keywords)
    return lambda: qt.matmul(f, g, **keywords), expected


@verb
def apply(draw, f, a):
    axes, keywords = draw.some(f.layout.axes), draw.accuracy()
    needs((count := math.prod(axis.size for axis in axes)) <= 36)
    layout, matrix = draw.layout(FUNCTIONS["train"], axes), noise(draw.rng, (count, count))
    order = [*axes, *without(f, axes)]
    moved = spread(a, f.layout.axes, order)
    values = spread((matrix @ moved.reshape(count, -1)).reshape(moved.shape), order, f.layout.axes)
    expected = Expected(values, f.layout.axes, top(a, matrix) * count, **keywords)
    return lambda: qt.apply(qt.operators.from_matrix(matrix, layout), f, **keywords), expected


@verb
def diagonal(draw, f, a):
    needs(not hasattr(f, "patches"))
    expected = Expected(a * a, f.layout.axes)
    return lambda: qt.operators.diagonal(f) @ f, expected


@verb
def solve(draw, f, a):
    needs(not hasattr(f, "patches") and a.size <= 64)
    axes = draw.shuffled(f.layout.axes)
    layout = draw.layout(FUNCTIONS["train"], axes)
    matrix = np.eye(a.size) + noise(draw.rng, (a.size, a.size)) / (4 * a.size)
    values = np.linalg.solve(matrix, spread(a, f.layout.axes, axes).ravel()).reshape(layout.shape)
    expected = Expected(spread(values, axes, f.layout.axes), f.layout.axes, tol=1e-6)
    return lambda: qt.solve(qt.operators.from_matrix(matrix, layout), f, rtol=1e-8).value, expected


@verb
def invert(draw, f, a):
    needs(not hasattr(f, "patches"))
    scale = 2 * top(a) or 1
    expected = Expected(1 / (1 + a / scale), f.layout.axes, tol=1e-6)
    return lambda: qt.invert(1 + f / scale, rtol=1e-8).value, expected


@verb
def fixed_point(draw, f, a):
    needs(a.size <= 200)
    expected = Expected(2 * a, f.layout.axes, tol=1e-6)
    return lambda: qt.fixed_point(lambda x: x / 2 + f, f, rtol=1e-8).value, expected


@verb
def times_a_closed_form(draw, f, a):
    axis, n = draw.axis(f)
    x, index = points(axis), draw.integer(0, axis.size)
    forms = {
        "coordinate": (lambda: qt.coordinate(axis), x),
        "exponential": (lambda: qt.exponential(0.01 + 2j, axis), np.exp((0.01 + 2j) * x)),
        "delta": (lambda: qt.delta(axis, index), 1.0 * (x == x[index])),
    }
    build, values = draw.entry(forms)
    return lambda: f * build(), Expected(
        along(np.diag(values), a, n), f.layout.axes, top(a, values)
    )


@verb
def times_a_step(draw, f, a):
    pair = twins(draw, f)
    layout, size = draw.layout(FUNCTIONS["train"], pair), pair[0].size
    values = a * spread(np.tri(size) - np.eye(size) / 2, pair, f.layout.axes)
    return lambda: f * qt.heaviside(layout, at_zero=0.5), Expected(values, f.layout.axes, top(a))


@verb
def einsum_of_three(draw, f, a):
    g, b = draw.partner(f, draw.some(f.layout.axes))
    output, keywords = draw.some(f.layout.axes), draw.accuracy()
    needs(not isinstance(g, qt.QTTree) or isinstance(f, qt.QTTree))
    plus, c = draw.partner(g if hasattr(g, "patches") else f, draw.shuffled(output))
    needs(kind_of(plus) in (kind_of(f), kind_of(g)))
    labels = ",".join("".join(x.layout.names) for x in (f, g, f))
    equation = draw.note(f"{labels}->{''.join(axis.name for axis in output)}")
    values = np.einsum(equation, a, b, a) + spread(c, plus.layout.axes, output)
    expected = Expected(values, output, top(a, b, a) * a.size / values.size + top(c), **keywords)
    return lambda: qt.einsum(equation, f, g, f, plus=plus, **keywords), expected


@verb
def with_a_cutoff(draw, f, a):
    f, g, a, b, joint = fellow(draw, f, a)
    work, values = draw.entry({"add": (qt.add, a + b), "multiply": (qt.multiply, a * b)})
    # Each of a few dozen bonds may discard 1e-7 of the 2-norm.
    size = top(a) + top(b) if work is qt.add else top(a, b)
    expected = Expected(values, size=size, tol=1e-6 * np.sqrt(a.size), **joint)
    return lambda: work(f, g, cutoff=1e-14), expected


@verb
def sample(draw, f, a):
    needs(top(a))
    axis, n = draw.axis(f)
    weights = np.moveaxis(abs(a / top(a)) ** 2, n, 0).reshape(axis.size, -1).sum(1)

    def share_up_to_each_point():
        return np.bincount(qt.sample(f, 2000)[axis.name], minlength=axis.size).cumsum() / 2000

    # By the Dvoretzky–Kiefer–Wolfowitz bound, a fair draw fails once in 10^8.
    return share_up_to_each_point, Expected(weights.cumsum() / weights.sum(), tol=0.07)
