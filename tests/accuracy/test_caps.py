import numpy as np
from references import largest_error

import qttnet as qt


def test_what_a_cap_of_140_buys_for_the_bse():
    atom, n = qt.physics.HubbardAtom(U=3.0, beta=1.0), np.arange(-64, 64)
    box, cube = atom.layout(7), np.ix_(n, n, n)
    nu = (2 * n[:, None] + 1) * np.pi
    shifted = nu + 2 * np.pi * n
    bubble = -nu * shifted / (nu**2 + 2.25) / (shifted**2 + 2.25)
    gamma, full = (
        formula("density", *cube)
        for formula in (atom.exact_irreducible_vertex, atom.exact_full_vertex)
    )
    dense = gamma + np.einsum("asw,sbw->abw", gamma * bubble, full, optimize=True)
    found = qt.physics.bse_rhs(
        atom.irreducible_vertex("density", box, max_bond=140),
        atom.bubble(box, tol=1e-9),
        atom.full_vertex("density", box, max_bond=140),
        max_bond=140,
    )
    assert found.max_bond() <= 140 and largest_error(found, dense) < 3e-5
