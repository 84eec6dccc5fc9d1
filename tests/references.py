"""Dense references and random inputs that several test modules share."""

import numpy as np
import pytest
import quimb.tensor as qtn

import qttnet as qt

STYLES = [qt.Layout.interleaved, qt.Layout.fused, qt.Layout.serial]
every_style = pytest.mark.parametrize("style", STYLES, ids=lambda style: style.__name__)
both_dtypes = pytest.mark.parametrize("dtype", [float, complex])


def noise(rng, shape, dtype=float):
    values = rng.standard_normal(shape)
    return values + 1j * rng.standard_normal(shape) if dtype is complex else values


def shuffled_layout(rng, *axes):
    """The bits in random order, on sites of one to three."""
    bits = [f"{a.name}={level}" for a in axes for level in range(1, max(a.bits, 1) + 1)]
    bits, sites = rng.permutation(bits).tolist(), []
    while bits:
        count = int(rng.choice([1, 1, 2, 3]))
        sites, bits = [*sites, bits[:count]], bits[count:]
    return qt.Layout(axes, sites)


def random_pair(rng, layout, dtype=float):
    """A full-rank train and its array."""
    array = noise(rng, layout.shape, dtype)
    return qt.from_array(array, layout), array


def decaying_train(rng, layout, bond, dtype=float, decay=0.5):
    """A random train whose singular values fall off."""
    bonds = [1, *[bond] * (len(layout.dims) - 1), 1]
    cores = [
        noise(rng, (left, right, dim), dtype) * decay ** np.arange(right)[:, None]
        for left, right, dim in zip(bonds, bonds[1:], layout.dims)
    ]
    cores[0], cores[-1] = cores[0][0], cores[-1][:, 0]
    return qt.from_mps(qtn.MatrixProductState(cores), layout)


def points(axis):
    return axis.coordinate(np.arange(axis.size))


def mesh(layout):
    return np.meshgrid(*map(points, layout.axes), indexing="ij")


def dense(f):
    return f.to_array() if hasattr(f, "to_array") else np.asarray(f)


def error(f, reference):
    """Relative, in the 2-norm."""
    values = dense(f)
    assert values.shape == np.shape(reference)
    return np.linalg.norm((values - reference).ravel()) / np.linalg.norm(np.ravel(reference))


def largest_error(f, reference):
    return np.abs(dense(f) - reference).max() / np.abs(reference).max()
