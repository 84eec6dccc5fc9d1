import decimal

import numpy as np
import pytest
from references import error, every_style, largest_error

import qttnet as qt

ATOM = qt.physics.HubbardAtom(U=3.0, beta=1.0)
both_channels = pytest.mark.parametrize("channel", ["density", "magnetic"])


def dense_parts(atom, channel, bits):
    n = np.arange(2**bits) - 2 ** (bits - 1)
    cube = (n[:, None, None], n[:, None], n)

    def green(k):
        z = 1j * (2 * k + 1) * np.pi / atom.beta
        return 1 / (z - atom.U**2 / 4 / z)

    bubble = (green(n[:, None]) * green(n[:, None] + n)).real
    return (
        atom.exact_irreducible_vertex(channel, *cube),
        bubble,
        atom.exact_full_vertex(channel, *cube),
    )


def test_values_from_the_literature():
    points = [0, 1, 2, 3], [0, -2, 2, -1], [0, 0, 1, 2]
    for formula, channel, expected in [
        (
            ATOM.exact_full_vertex,
            "density",
            [8.8671163099, 1.1161843931, 8.9692924890, 3.2684864194],
        ),
        (
            ATOM.exact_full_vertex,
            "magnetic",
            [-8.8671163099, -5.8470443638, -4.4071302288, -3.2684864194],
        ),
        (
            ATOM.exact_irreducible_vertex,
            "density",
            [24.1076617868, 1.9993770982, 9.1148202078, 3.0448603337],
        ),
        (
            ATOM.exact_irreducible_vertex,
            "magnetic",
            [-4.5556817163, -2.1604777338, -4.4386650407, -3.0484093295],
        ),
    ]:
        assert formula(channel, *points) == pytest.approx(expected, abs=1e-9)


@both_channels
@pytest.mark.parametrize(
    ("U", "beta"), [(3, 1), (-3, 1), (0.5, 2), (2, 4), (-2, 8), (4, 30), (2 * np.log(3), 1)]
)
@pytest.mark.parametrize(
    "point", [(0, 0, 0), (1, -2, 0), (0, 1, 1), (-1, -1, 3), (2, -4, 2), (3, 1, -500)]
)
def test_closed_forms_solve_the_equation(channel, U, beta, point):
    atom, (n, n2, m) = qt.physics.HubbardAtom(U, beta), point
    s = np.arange(-(2**14), 2**14)
    z, z_w = (1j * (2 * k + 1) * np.pi / beta for k in (s, s + m))
    terms = atom.exact_irreducible_vertex(channel, n, s, m) * atom.exact_full_vertex(
        channel, s, n2, m
    )
    terms = terms / ((z - U * U / 4 / z) * (z_w - U * U / 4 / z_w)).real / beta
    ladder = 2 * terms.sum() - terms[2**13 : -(2**13)].sum()  # Richardson, for the 1/N tail
    rhs = atom.exact_irreducible_vertex(channel, *point) + ladder
    assert rhs == pytest.approx(
        atom.exact_full_vertex(channel, *point), abs=2e-4 * abs(terms).sum() + 1e-4
    )


@pytest.mark.parametrize("beta", [3, 30, 100])
def test_static_vertex_keeps_its_digits_at_low_temperature(beta):
    with decimal.localcontext(prec=200):
        U, b_ = decimal.Decimal(2), decimal.Decimal(beta)
        b = 4 / (1 + (b_ * U / 2).exp()) - 1
        rho = (-4 * b).sqrt()
        tanh = 1 - 2 / (1 + (b_ * rho / 2).exp())
        ratio = float((b + 1) ** 2 / (U * tanh / rho - 1))
    x, y = (np.pi / beta) ** 2, (3 * np.pi / beta) ** 2
    expected = -2 - 2 * ratio / ((x - float(b)) * (y - float(b)))
    assert qt.physics.HubbardAtom(2, beta).exact_irreducible_vertex(
        "magnetic", 0, 1, 0
    ) == pytest.approx(expected, rel=1e-11)


@both_channels
@every_style
def test_right_hand_side_equals_the_dense_sum(channel, style):
    atom = qt.physics.HubbardAtom(1.5, 2.0)
    layout = style(*atom.layout(4).axes)
    trains = (
        atom.irreducible_vertex(channel, layout),
        atom.bubble(layout),
        atom.full_vertex(channel, layout),
    )
    arrays = dense_parts(atom, channel, 4)
    for f, array in zip(trains, arrays):
        assert error(f, array) < 1e-10
    rhs = qt.physics.bse_rhs(*trains)
    assert rhs.layout == layout
    assert error(rhs, arrays[0] + np.einsum("isw,sw,sjw->ijw", *arrays) / 2) < 1e-10


@pytest.mark.parametrize("bits", [1, 3, 12])
def test_no_interaction_gives_zero(bits):
    atom = qt.physics.HubbardAtom(0.0, 1.0)
    layout = atom.layout(bits)
    gamma, bubble = atom.irreducible_vertex("density", layout), atom.bubble(layout)
    assert qt.norm(qt.physics.bse_rhs(gamma, bubble, atom.full_vertex("density", layout))) == 0
    assert qt.norm(qt.physics.solve_bse(gamma, bubble).value) == 0


def sampled_error(f, formula):
    points = ATOM.test_points(f.layout, seed=7)
    expected = formula("density", *(i - f.layout.shape[0] // 2 for i in points.values()))
    return largest_error(f.at(**points), expected)


def test_vertex_on_2_to_the_60_points():
    gamma = ATOM.irreducible_vertex("density", ATOM.layout(20), tol=1e-5)
    assert sampled_error(gamma, ATOM.exact_irreducible_vertex) < 3e-5


def test_a_cap_alone_keeps_low_frequencies_on_a_huge_box():
    layout = ATOM.layout(24)
    gamma, full = (
        ATOM.irreducible_vertex("density", layout, max_bond=40),
        ATOM.full_vertex("density", layout, max_bond=40),
    )
    rhs = qt.physics.bse_rhs(gamma, ATOM.bubble(layout, tol=1e-6), full, max_bond=40)
    assert sampled_error(rhs, ATOM.exact_full_vertex) < 2e-2


@both_channels
def test_solution_equals_the_dense_one(channel):
    layout = ATOM.layout(4)
    gamma, bubble, _ = dense_parts(ATOM, channel, 4)
    kernel = (gamma * bubble).transpose(2, 0, 1)
    expected = np.linalg.solve(np.eye(16) - kernel, gamma.transpose(2, 0, 1)).transpose(1, 2, 0)
    trains = ATOM.irreducible_vertex(channel, layout), ATOM.bubble(layout)
    solution = qt.physics.solve_bse(*trains, rtol=1e-6)
    assert largest_error(solution.value, expected) < 1e-5
    F = solution.value.to_array()
    assert solution.residual == pytest.approx(
        error(F - np.einsum("wis,sjw->ijw", kernel, F), gamma), rel=0.3
    )
    assert qt.physics.solve_bse(*trains, rtol=1e-4, guess=solution.value).iterations == 0


def test_a_cap_too_low_to_converge():
    layout = ATOM.layout(4)
    with pytest.raises(qt.ConvergenceError, match="max_bond") as caught:
        qt.physics.solve_bse(
            ATOM.irreducible_vertex("density", layout), ATOM.bubble(layout), max_bond=12
        )
    assert 1e-4 < caught.value.solution.residual < 1


@both_channels
def test_susceptibility_is_that_of_a_conserved_quantity(channel):
    layout = ATOM.layout(14)
    chi = qt.physics.susceptibility(
        ATOM.full_vertex(channel, layout, tol=1e-4), ATOM.bubble(layout, tol=1e-7), tol=1e-5
    )
    static = 0.5 / (1 + np.exp(1.5 if channel == "density" else -1.5))
    assert chi(w=2 * np.pi * np.array([0, 1, -3])) == pytest.approx([static, 0, 0], abs=1e-4)


def test_bad_input():
    layout = ATOM.layout(2)
    gamma, bubble = ATOM.irreducible_vertex("density", layout), ATOM.bubble(layout)
    for call, cause in [
        (lambda: ATOM.full_vertex("spin", layout), "channel='spin'"),
        (lambda: ATOM.full_vertex("density", qt.physics.HubbardAtom(3, 2).layout(2)), "beta=2"),
        (lambda: qt.physics.HubbardAtom(np.nan, 1), "U=nan"),
        (lambda: qt.physics.bse_rhs(gamma, gamma, gamma), "bubble has the axes"),
        (lambda: qt.physics.bse_rhs(gamma, ATOM.bubble(ATOM.layout(3)), gamma), "same grid"),
        (lambda: qt.physics.solve_bse(gamma, bubble, rtol=0), "rtol=0"),
    ]:
        with pytest.raises(qt.QTTError, match=cause):
            call()


def test_the_steep_flanks_of_a_vertex_are_not_taken_for_noise():
    full = ATOM.full_vertex("density", ATOM.layout(9), tol=1e-5)
    assert sampled_error(full, ATOM.exact_full_vertex) < 1e-5


def test_near_an_instability_and_at_it():
    layout = ATOM.layout(3)
    bubble = ATOM.bubble(layout)
    critical = 1 / bubble.slice(w=4).sum()
    with pytest.warns(qt.AccuracyWarning, match="box"):
        found = qt.physics.solve_bse(qt.constant(0.999 * critical, layout), bubble)
    assert found.value.at(nu=1, nup=2, w=4) == pytest.approx(999 * critical, rel=1e-3)
    with pytest.raises(qt.ConvergenceError, match="residual") as caught:
        qt.physics.solve_bse(qt.constant(critical, layout), bubble, max_iterations=12)
    assert caught.value.solution.value.layout == layout
