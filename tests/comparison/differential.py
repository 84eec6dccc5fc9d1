"""Entries for the Laplacian, its sums, and what is solved or evolved with them."""

import warnings
from contextlib import contextmanager
from importlib import import_module
from unittest import mock

import numpy as np
from references import noise
from scipy import linalg

import qttnet as qt
from comparison.dense import spread, top, verb
from comparison.operands import Expected, kind_of, needs

O = qt.operators  # noqa: E741
EVENLY_SPACED = ("interval", "lattice", "momentum", "real_time", "real_frequency")
MOST_ROWS = 200


def second_difference(axis, boundary):
    n = axis.size
    matrix = np.eye(n, k=1) + np.eye(n, k=-1) - 2 * np.eye(n)
    for row, column in {"periodic": [(0, -1), (-1, 0)], "neumann": [(0, 0), (-1, -1)]}.get(
        boundary, []
    ):
        matrix[row, column] += 1
    return matrix / axis.step**2


def _laplacian(draw, f):
    """On some axes of f, and its matrix."""
    needs(not hasattr(f, "patches") and f.layout.size <= MOST_ROWS)
    axes = draw.some([x for x in f.layout.axes if x.kind in EVENLY_SPACED and x.bits])[:3]
    walls = draw.note({x.name: draw.one(["dirichlet", "periodic", "neumann"]) for x in axes})
    matrix = 0
    for axis in axes:
        n, shape = f.layout.names.index(axis.name), f.layout.shape
        before, after = (np.eye(np.prod(x, dtype=int)) for x in (shape[:n], shape[n + 1 :]))
        matrix = matrix + np.kron(np.kron(before, second_difference(axis, walls[axis.name])), after)
    return O.laplacian(f.layout, walls, axes=list(walls)), matrix


def _potential(draw, f, hermitian):
    """Between 1 and 3, on some axes of f in a layout of its own, or on the layout of f."""
    axes = f.layout.axes if (alike := draw.integer(0, 3)) else draw.some(f.layout.axes)
    values = draw.rng.uniform(1, 3, [axis.size for axis in axes])
    if not hermitian and draw.note(draw.one(["real", "absorbing"])) == "absorbing":
        values = values + 1j * draw.rng.uniform(0, 1, values.shape)
    V = qt.from_array(values, f.layout if alike else draw.layout(kind_of(f), axes))
    diagonal = np.broadcast_to(spread(values, axes, f.layout.axes), f.layout.shape)
    return O.diagonal(V), np.diag(diagonal.ravel())


def _coupling(draw, f):
    """A Hermitian matrix of norm 1/2 on one axis."""
    axis, n = draw.axis(f, lambda axis: axis.size <= 16)
    small = noise(draw.rng, (axis.size,) * 2, draw.one([float, complex]))
    small = small + small.conj().T
    small /= 2 * np.linalg.norm(small, 2)
    shape = f.layout.shape
    before, after = (np.eye(np.prod(x, dtype=int)) for x in (shape[:n], shape[n + 1 :]))
    return O.from_matrix(small, axis), np.kron(np.kron(before, small), after)


def _hamiltonian(draw, f, hermitian=True, stiff=(True, True, False)):
    """An operator whose Hermitian part is at least 1/2, and its matrix."""
    needs(not hasattr(f, "patches") and f.layout.size <= MOST_ROWS)
    shift = draw.one([1.0, 2.5] if hermitian else [1.0, 1 - 2j])
    H, matrix = shift * O.identity(f.layout), shift * np.eye(f.layout.size)
    terms = draw.some(["potential", "coupling"])
    if draw.one(stiff):
        op, dense = _laplacian(draw, f)
        # The largest kinetic energy, which sets the cost of an evolution.
        weight = draw.note(draw.one([3, 30])) / (abs(dense).max() or 1)
        H, matrix, terms = H - weight * op, matrix - weight * dense, terms[draw.integer(0, 2) :]
    for term in draw.note(terms):
        op, dense = _potential(draw, f, hermitian) if term == "potential" else _coupling(draw, f)
        H, matrix = H + op, matrix + dense
    return H, matrix


@contextmanager
def _walls_are_meant():
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "the state .*reaches (a|the) wall")
        yield


def _on(f, values, **keywords):
    return Expected(values.reshape(f.layout.shape), f.layout.axes, **keywords)


@verb
def laplacian(draw, f, a):
    op, matrix = _laplacian(draw, f)
    size = top(a) * sum(4 / x.step**2 for x in f.layout.axes if x.kind in EVENLY_SPACED)
    return lambda: op @ f, _on(f, matrix @ a.ravel(), size=size)


@verb
def sum_of_terms(draw, f, a):
    H, matrix = _hamiltonian(draw, f, hermitian=False)
    if draw.integer(0, 2):
        H, matrix = draw.note("adjoint") and H.adjoint(), matrix.conj().T
    return lambda: H @ f, _on(f, matrix @ a.ravel(), size=4 * top(a, matrix))


@verb
def diagonal_of_an_operator(draw, f, a):
    H, matrix = _hamiltonian(draw, f, hermitian=False)
    return H.diagonal, _on(f, matrix.diagonal(), ordered=False)


@verb
def solve_with_a_laplacian(draw, f, a):
    H, matrix = _hamiltonian(draw, f, hermitian=False, stiff=[True])
    return lambda: qt.solve(H, f, rtol=1e-7).value, _on(
        f, linalg.solve(matrix, a.ravel()), tol=1e-6
    )


@verb
def poisson(draw, f, a):
    op, matrix = _laplacian(draw, f)
    needs(np.linalg.matrix_rank(matrix) == a.size)
    expected = _on(f, linalg.solve(matrix, a.ravel()), tol=1e-6)
    return lambda: qt.solve(op, f, rtol=1e-7).value, expected


@verb
def eigensolve(draw, f, a):
    needs(a.size <= 100)
    H, matrix = _hamiltonian(draw, f)
    energies, count = linalg.eigvalsh(matrix), draw.note(min(draw.integer(1, 4), a.size))
    near = draw.note(
        None if draw.integer(0, 4) else float(draw.rng.uniform(0, np.median(energies)))
    )
    wanted = np.sort(energies[np.argsort(abs(energies - (near or 0)))[:count]])

    # Grids this small are diagonalized densely, so most draws lower that limit.
    limit = 0 if a.size >= 16 and draw.integer(0, 4) and draw.note("iterated") else a.size

    def energies_residuals_and_overlaps():
        module = import_module("qttnet.solvers.eigen.eigensolve")
        with mock.patch.object(module, "_DENSE_POINTS", limit), _walls_are_meant():
            found, states = qt.eigensolve(H, count=count, rtol=1e-8, near=near).value
        vectors = np.array([spread(x.to_array(), x.layout.axes, f.layout.axes) for x in states])
        vectors = vectors.reshape(count, -1).T
        # An energy is right to the square of its state's error.
        residuals = np.linalg.norm(matrix @ vectors - vectors * found, axis=0) ** 2
        return np.array([*np.sort(found), *residuals, *(vectors.conj().T @ vectors).ravel()])

    expected = np.array([*wanted, *np.zeros(count), *np.eye(count).ravel()])
    return energies_residuals_and_overlaps, Expected(expected, tol=1e-6)


@verb
def evolve(draw, f, a):
    needs(a.size <= 100)
    H, matrix = _hamiltonian(draw, f)
    imaginary = draw.note(draw.one(["real time", "imaginary time"])) == "imaginary time"
    t = draw.note(draw.one([0.05, 0.3] if imaginary else [0.05, 0.3, -0.2]))
    values = linalg.expm(-(1 if imaginary else 1j) * t * matrix) @ a.ravel()
    # tol is relative to the 2-norm.
    expected = _on(f, values, tol=1e-5 * np.sqrt(a.size))

    def evolved():
        with _walls_are_meant():
            return qt.evolve(H, f, t, tol=1e-5, imaginary=imaginary)

    return evolved, expected


@verb
def function_of_an_operator(draw, f, a):
    needs(a.size <= 64)
    H, matrix = _hamiltonian(draw, f, stiff=[False])
    fn = draw.entry({"Fermi": lambda e: 1 / (1 + np.exp(e - 3)), "phase": lambda e: np.exp(1j * e)})
    energies, vectors = linalg.eigh(matrix)
    values = (vectors * fn(energies)) @ vectors.conj().T @ a.ravel()
    return lambda: O.function(fn, H, tol=1e-6) @ f, _on(f, values, tol=1e-5 * np.sqrt(a.size))


@verb
def inner(draw, f, a):
    g, b = draw.partner(f, draw.shuffled(f.layout.axes))
    b = spread(b, g.layout.axes, f.layout.axes)
    return lambda: qt.inner(f, g), Expected(np.vdot(a, b), size=top(a, b) * a.size)


@verb
def expectation(draw, f, a):
    needs(top(a))
    (H, matrix), v = _hamiltonian(draw, f, hermitian=False), a.ravel() / top(a)
    expected = Expected(np.vdot(v, matrix @ v) / np.vdot(v, v), size=top(matrix))
    return lambda: qt.expectation(H, f), expected
