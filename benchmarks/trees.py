"""Trees beside the best chain, at the same tolerance."""

import tracemalloc
from functools import partial

import networkx as nx
import numpy as np

import qttnet as qt
from benchmarks.measure import largest_error, run_named, timed


def _report(name, f, seconds, error):
    print(
        f"{name}: {seconds:.1f} s, {f.layout.size / f.compression_rate:.0f} numbers, error "
        f"{error:.1e}"
    )


def fourier():
    """On binary trees: noise on 2^11 points, and a wave packet on 2^30"""
    noise = np.random.default_rng(0).normal(size=2048)
    small, large = (qt.TreeLayout.binary(qt.Axis.interval("x", bits)) for bits in (11, 30))
    packet = qt.from_function(
        lambda x: np.exp(-900 * (x - 0.4) ** 2) * np.cos(200 * x) + 1 / (1 + x), large, tol=1e-10
    )
    for f in (qt.from_array(noise, small), packet):
        tracemalloc.start()
        seconds = timed(partial(qt.fourier, f, "x"))[1]
        print(f"{f.layout}: {seconds:.1f} s, {tracemalloc.get_traced_memory()[1] / 1e6:.0f} MB")
        tracemalloc.stop()


def lattice():
    """G of the cubic lattice at β = 3, with 20 bits per axis and rtol=1e-5"""
    model, z = qt.physics.TightBinding.square(dimension=3), 1j * np.pi / 3
    axes, k = model.layout(20).axes, np.random.default_rng(0).integers(2**20, size=(3, 5000))
    eps, exact = (
        model.dispersion(qt.Layout.serial(*axes)),
        1 / (z - model(*(2 * np.pi * k / 2**20))),
    )
    for name, f in {"serial chain": eps, "comb": eps.relayout(qt.TreeLayout.comb(*axes))}.items():
        g, seconds = timed(partial(qt.physics.dyson, f, z, rtol=1e-5))
        _report(name, g.value, seconds, largest_error(g.value.at(kx=k[0], ky=k[1], kz=k[2]), exact))


def _with_leaves(layout):
    """The fermionic digits form a path, from which the bosonic ones hang."""
    levels, names = range(1, layout.axes[0].bits + 1), layout.names
    graph = nx.path_graph([f"{name}={n}" for n in levels for name in names[:-1]])
    graph.add_edges_from((f"{names[-2]}={n}", f"w={n}") for n in levels)
    return qt.TreeLayout(graph, layout.axes)


def vertex():
    """The atom's bse_rhs at βU = 3, R = 9 and tol=1e-3, against dense sums of the same operands"""
    atom = qt.physics.HubbardAtom(3.0, 1.0)
    box = atom.layout(9)
    chains = (
        atom.irreducible_vertex("density", box, tol=1e-4),
        atom.bubble(box),
        atom.full_vertex("density", box, tol=1e-4),
    )
    trees = [
        f.relayout(_with_leaves(f.layout), tol=tol) for f, tol in zip(chains, (1e-4, 1e-9, 1e-4))
    ]
    for name, operands in {"interleaved chain": chains, "tree": trees}.items():
        rhs, seconds = timed(partial(qt.physics.bse_rhs, *operands, tol=1e-3))
        slices = [
            [f.slice(w=m).to_array() for f in (*operands, rhs)] for m in (256, 257, 250, 100, 511)
        ]
        dense = np.array([gamma + gamma * pair @ full for gamma, pair, full, _ in slices])
        _report(name, rhs, seconds, largest_error(np.array([x[-1] for x in slices]), dense))


if __name__ == "__main__":
    run_named(fourier, lattice, vertex)
