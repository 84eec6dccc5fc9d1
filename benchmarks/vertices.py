"""The Hubbard atom at βU = 3: accuracy, time and memory from 2^21 to 2^60 points."""

import numpy as np

import qttnet as qt
from benchmarks.measure import largest_error, run_named, timed

ATOM = qt.physics.HubbardAtom(U=3.0, beta=1.0)


def integers(bits):
    return np.arange(2**bits) - 2 ** (bits - 1)


def dense_slice(channel, bits, m):
    """Γ, Γ G G / β and F at one bosonic frequency."""
    n = integers(bits)
    nu, nu_w = ((2 * k + 1) * np.pi / ATOM.beta for k in (n, n + m))
    bubble = -nu * nu_w / (nu**2 + ATOM.U**2 / 4) / (nu_w**2 + ATOM.U**2 / 4)
    gamma = ATOM.exact_irreducible_vertex(channel, n[:, None], n, m)
    return gamma, gamma * bubble / ATOM.beta, ATOM.exact_full_vertex(channel, n[:, None], n, m)


def sampled_error(f, formula, channel="density"):
    points = ATOM.test_points(f.layout, 50_000, seed=11)
    expected = formula(channel, *(i - f.layout.shape[0] // 2 for i in points.values()))
    return largest_error(f.at(**points), expected)


def one_shot(bits, bond, channel="density"):
    layout = ATOM.layout(bits)
    gamma = ATOM.irreducible_vertex(channel, layout, max_bond=bond)
    full = ATOM.full_vertex(channel, layout, max_bond=bond)
    return qt.physics.bse_rhs(gamma, ATOM.bubble(layout, tol=1e-9), full, max_bond=bond)


def dense_sum():
    """bse_rhs at R = 7, bond 140, against the dense sum on the same box"""
    for channel in ("density", "magnetic"):
        slices = (dense_slice(channel, 7, m) for m in integers(7))
        dense = np.stack([gamma + kernel @ full for gamma, kernel, full in slices], axis=-1)
        result = one_shot(7, 140, channel).to_array()
        two_norm = np.linalg.norm(result - dense) / np.linalg.norm(dense)
        print(
            f"{channel}: largest error {largest_error(result, dense):.2g}, "
            f"in the 2-norm {two_norm:.2g}"
        )


def largest_cube():
    """from_array on Γ at 1024^3 points, the largest case of Shinaoka et al."""
    n = integers(10)
    cube = np.empty((1024,) * 3)
    for i, row in zip(n, cube):
        row[...] = ATOM.exact_irreducible_vertex("density", i, n[:, None], n)
    for options in ({"max_bond": 110}, {"tol": 1e-4}):
        f, seconds = timed(lambda o=options: qt.from_array(cube, ATOM.layout(10), **o))
        error = (
            max(abs(f.slice(nu=i).to_array() - row).max() for i, row in enumerate(cube))
            / cube.max()
        )
        print(
            f"{options}: {seconds:.0f} s, bond {f.max_bond()}, rate {f.compression_rate:.0f}, "
            f"largest error {error:.2g}"
        )


def huge_vertex():
    """Γ on 2^60 points with tol 1e-5"""
    gamma, seconds = timed(lambda: ATOM.irreducible_vertex("density", ATOM.layout(20), tol=1e-5))
    print(
        f"{seconds:.1f} s, bond {gamma.max_bond()}, "
        f"sampled error {sampled_error(gamma, ATOM.exact_irreducible_vertex):.2g}"
    )


def growth_with_bits():
    """the one-shot BSE at bond 200"""
    for bits in (10, 20):
        result, seconds = timed(lambda b=bits: one_shot(b, 200))
        print(
            f"R = {bits}: {seconds:.0f} s, "
            f"sampled error {sampled_error(result, ATOM.exact_full_vertex):.2g}",
            flush=True,
        )


def against_dense():
    """the whole one-shot BSE at bond 100 beside dense NumPy, one bosonic slice at a time"""
    for bits in range(7, 12):

        def dense(bits=bits):
            for m in integers(bits)[:: 2 ** max(bits - 7, 0) if bits > 9 else 1]:
                gamma, kernel, full = dense_slice("density", bits, m)
                gamma + kernel @ full

        # All slices cost the same, so on the two largest boxes 128 of them stand for the rest.
        dense_seconds = timed(dense)[1] * (2 ** (bits - 7) if bits > 9 else 1)
        result, seconds = timed(lambda b=bits: one_shot(b, 100))
        error = sampled_error(result, ATOM.exact_full_vertex)
        print(
            f"R = {bits}: dense {dense_seconds:.1f} s, compressed {seconds:.1f} s, "
            f"sampled error {error:.2g}",
            flush=True,
        )


def solution():
    """solve_bse at bond 140: R = 7 against the dense solution, R = 12 against the exact F"""
    for channel, bits in (("density", 7), ("magnetic", 7), ("density", 12)):
        layout = ATOM.layout(bits)
        inputs = ATOM.irreducible_vertex(channel, layout, max_bond=140), ATOM.bubble(layout)
        found, seconds = timed(lambda x=inputs: qt.physics.solve_bse(*x, max_bond=140))
        if bits == 7:
            slices = (dense_slice(channel, 7, m) for m in integers(7))
            dense = np.stack([np.linalg.solve(np.eye(128) - k, g) for g, k, _ in slices], axis=-1)
            error = largest_error(found.value.to_array(), dense)
        else:
            error = sampled_error(found.value, ATOM.exact_full_vertex)
        print(
            f"{channel}, R = {bits}: {seconds:.0f} s, {found.iterations} iterations, "
            f"residual {found.residual:.2g}, largest error {error:.2g}",
            flush=True,
        )


if __name__ == "__main__":
    run_named(huge_vertex, dense_sum, growth_with_bits, against_dense, solution, largest_cube)
