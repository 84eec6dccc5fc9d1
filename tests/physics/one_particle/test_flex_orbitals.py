import numpy as np
import pytest
from scipy.linalg import expm

import qttnet as qt

P, BETA = qt.physics, 2.0
LOWEST = np.pi / BETA
K = 2 * np.pi * np.arange(8) / 8
ONSITE, NEXT = np.array([[0.3, 0.2j], [-0.2j, -0.3]]), np.array([[-1, 0.5], [0.3j, -0.5]])


def chain(onsite, forward):
    return P.TightBinding({(0,): onsite, (1,): forward, (-1,): np.conj(forward).T})


def kanamori(U, J):
    return P.kanamori(2, U, J, "spin"), P.kanamori(2, U, J, "charge")


def solved(model, U, filling, size=8, **options):
    layout = model.layout(size=size)
    return P.flex(model, layout, U, filling, 1e-6, beta=BETA, **options).value


def matrices(f, nu=LOWEST):
    a, b = np.indices((2, 2))
    return f(a=a, b=b, k=K[:, None, None], nu=nu)


def extended(k):
    return np.cos(k)


def test_decoupled_orbitals_equal_one():
    one = solved(chain(0.0, -1.0), 2.0, 0.8)
    two = solved(chain(np.zeros((2, 2)), -np.eye(2)), 2.0, 1.6)
    assert two.mu == pytest.approx(one.mu + 0.8, abs=1e-5)
    expected = (one.self_energy(k=K, nu=LOWEST) + 0.8)[:, None, None] * np.eye(2)
    assert abs(matrices(two.self_energy) - expected).max() < 1e-5
    for name in ("chi_spin", "chi_charge"):
        chi = getattr(two, name)(a=1, b=1, c=1, d=1, k=K, w=0.0)
        assert abs(chi - getattr(one, name)(k=K, w=0.0)).max() < 1e-5
    for start, spin in ((extended, "singlet"), (np.sin, "triplet")):
        found = [P.eliashberg(x, start, spin).value[0] for x in (one, two)]
        assert found[0] == pytest.approx(found[1], abs=1e-4)


def test_a_rotation_of_the_orbitals_rotates_the_result():
    R, U = expm(1j * np.array([[0.3, 0.5 - 0.7j], [0.5 + 0.7j, -0.1]])), kanamori(1.5, 0.3)
    turned = tuple(np.einsum("ai,bj,ck,dl,ijkl->abcd", R.conj(), R, R.conj(), R, x) for x in U)
    plain = solved(chain(ONSITE, NEXT), U, 1.7)
    other = solved(chain(*(R @ t @ R.conj().T for t in (ONSITE, NEXT))), turned, 1.7)
    assert other.mu == pytest.approx(plain.mu, abs=1e-5)
    expected = R @ matrices(plain.self_energy) @ R.conj().T
    assert abs(matrices(other.self_energy) - expected).max() < 1e-5
    first = P.eliashberg(plain, extended).value[0]
    second = P.eliashberg(other, lambda k: np.cos(k)[:, None, None] * (R @ R.T)).value[0]
    assert first == pytest.approx(second, abs=1e-4)


def test_a_doubled_cell_folds_the_zone():
    t = -1 + 0.3j
    one = solved(chain(0.0, t), 2.0, 0.8, size=16)
    two = solved(chain([[0, t], [np.conj(t), 0]], np.array([[0, 0], [t, 0]])), 2.0, 1.6)
    assert two.mu == pytest.approx(one.mu + 0.8, abs=1e-5)
    low, high = (one.green(k=K / 2 + shift, nu=LOWEST) for shift in (0, np.pi))
    green = matrices(two.green)
    assert abs(green[:, 0, 0] - (low + high) / 2).max() < 1e-5
    assert abs(green[:, 0, 1] - (low - high) / 2 * np.exp(-0.5j * K)).max() < 1e-5
    found = [
        P.eliashberg(one, lambda k: np.cos(2 * k)).value[0],
        P.eliashberg(two, extended).value[0],
    ]
    assert found[0] == pytest.approx(found[1], abs=1e-4)


def test_weak_coupling_gives_second_order():
    U = kanamori(0.02, 0.005)
    state = solved(chain(ONSITE, NEXT), U, 1.7)
    second = P.second_order_self_energy(state.green, U)
    found, expected = (matrices(f) - matrices(f, 5 * LOWEST) for f in (state.self_energy, second))
    assert abs(found - expected).max() < 0.02 * abs(expected).max()


def test_orbitals_on_a_matsubara_box_resume_and_take_a_guess(tmp_path):
    model, U = chain(ONSITE, NEXT), kanamori(1.5, 0.3)
    state = solved(model, U, 1.7)
    nu = qt.Axis.matsubara("nu", 4, BETA, "fermion")
    layout = qt.Layout.interleaved(*model.layout(3).axes, nu)
    for options in ({"guess": state}, {}):
        found = P.flex(model, layout, U, 1.7, checkpoint=tmp_path, **options)
        assert found.iterations <= 2 and found.value.green.layout == layout
        assert abs(matrices(found.value.green) - matrices(state.green)).max() < 1e-4
    assert found.value.chi_spin.layout.names == ("a", "b", "c", "d", "k", "w")
    with pytest.raises(qt.QTTError, match="another problem"):
        P.flex(model, layout, kanamori(1.5, 0.2), 1.7, checkpoint=tmp_path)


def test_a_huge_zone_is_refused_with_the_estimate():
    with pytest.raises(qt.QTTError, match="needs about"):
        solved(chain(ONSITE, NEXT), 1.0, 1.7, size=2**40)
