"""The Hubbard atom at βU = 3: accuracy, time and memory from 2^21 to 2^60 points."""

from functools import cache
from itertools import product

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


def piece(f, leading):
    """``f``, interleaved, where the axes' coarsest bits are ``leading``: one tuple for each."""
    digits = [digit for scale in zip(*leading) for digit in scale]
    cores, row = f.cores(), np.ones((1, 1))
    for core, digit in zip(cores, digits):
        row = row @ core[:, digit]
    first, *rest = cores[len(digits) :]
    axes = (qt.Axis.lattice(x.name, x.bits - len(leading[0])) for x in f.layout.axes)
    return qt.from_cores([np.tensordot(row, first, 1), *rest], qt.Layout.interleaved(*axes))


def rhs_by_octants(gamma, weights, full, tol, depth):
    """Γ + Γ · weights · F for each choice of the ``depth`` coarsest bits of ν, ν′ and ω.

    Those of the summed frequency are fixed too, so an octant takes two small products.
    """
    operands = {"gamma": gamma, "full": full}
    peaks = {name: qt.max_abs(f) for name, f in operands.items()}

    def relative_to(f, name):
        """A piece needs no more digits than the whole."""
        return min(tol * peaks[name] / (qt.max_abs(f) or peaks[name]), 0.1)

    @cache
    def part(name, *leading):
        f = piece(operands[name], leading)
        return qt.compress(f, tol=relative_to(f, name))

    choices, pieces = list(product((0, 1), repeat=depth)), {}
    for nu, nup, w in product(choices, repeat=3):
        total, guess = part("gamma", nu, nup, w), part("full", nu, nup, w)
        for s in choices:
            total = qt.einsum(
                "nu s w, s w, s nup w -> nu nup w",
                part("gamma", nu, s, w),
                piece(weights, (s, w)),
                part("full", s, nup, w),
                plus=total,
                guess=guess,
                tol=relative_to(guess, "full"),
            )
        pieces[nu, nup, w] = total
    return pieces


def joined(pieces, layout, tol):
    """The pieces as one train."""
    terms = []
    for leading, f in pieces.items():
        front = [np.eye(2)[digit].reshape(1, 2, 1) for scale in zip(*leading) for digit in scale]
        terms.append(qt.from_cores([*front, *f.cores()], layout))
    return qt.combine([1] * len(terms), terms, tol=tol)


def octants(bits=20, bond=200, tol=1e-5, depth=1):
    """the one-shot BSE as a whole, and with the sign bits fixed first, to the same error"""
    layout = ATOM.layout(bits)
    gamma = ATOM.irreducible_vertex("density", layout, max_bond=bond)
    full = ATOM.full_vertex("density", layout, max_bond=bond)
    bubble = ATOM.bubble(layout, tol=1e-9)
    whole, seconds = timed(lambda: qt.physics.bse_rhs(gamma, bubble, full, max_bond=bond))
    wanted = sampled_error(whole, ATOM.exact_full_vertex)
    print(
        f"R = {bits}, whole: {seconds:.1f} s, bond {whole.max_bond()}, sampled error {wanted:.2g}",
        flush=True,
    )
    points = ATOM.test_points(layout, 50_000, seed=11)
    # Octants truncate more often, so they may need a smaller tol for the same error.
    for own in (tol, tol / 3, tol / 10):
        pieces, seconds = timed(
            lambda t=own: rhs_by_octants(gamma, bubble / ATOM.beta, full, t, depth)
        )
        result, joining = timed(lambda p=pieces, t=own: joined(p, layout, t))
        error = sampled_error(result, ATOM.exact_full_vertex)
        bonds = [f.max_bond() for f in pieces.values()]
        print(
            f"R = {bits}, {len(pieces)} pieces, tol {own:.1g}: {seconds:.1f} s at bonds "
            f"{min(bonds)} to {max(bonds)}, and {joining:.1f} s to join them at bond "
            f"{result.max_bond()}, sampled error {error:.2g}, "
            f"off the whole by {largest_error(result.at(**points), whole.at(**points)):.2g}",
            flush=True,
        )
        if error <= 1.25 * wanted:
            break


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
    run_named(
        huge_vertex, dense_sum, growth_with_bits, octants, against_dense, solution, largest_cube
    )
