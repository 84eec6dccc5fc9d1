import numpy as np
import pytest
from references import error, noise

import qttnet as qt
from qttnet import itensor as it

R, N = 3, 8


def qubits(tag):
    return [it.Index(2, f"Qubit,{tag}={n + 1}") for n in range(R)]


X, Y, Z = map(qubits, "xyz")


def matrix_state(array, rows, columns):
    bits = array.reshape([2] * 2 * R).transpose(0, 3, 1, 4, 2, 5)
    return it.MPS(bits, [site for pair in zip(rows, columns) for site in pair])


def test_states(rng):
    sites, a, b = it.siteinds("S=1", 4), noise(rng, 81, complex), noise(rng, 81)
    psi, phi = it.MPS(a, sites), it.MPS(b, sites)
    assert (
        it.siteinds(psi) == sites
        and it.linkdims(psi) == [3, 9, 3]
        and it.maxlinkdim(it.truncate(psi, maxdim=2)) == 2
    )
    assert it.inner(psi, phi) == pytest.approx(np.vdot(a, b)) and it.norm(psi) == pytest.approx(
        np.linalg.norm(a)
    )
    assert error(it.add(psi, phi, phi).to_array().ravel(), a + 2 * b) < 1e-12
    assert it.orthogonalize(psi, 2)[2].norm() == pytest.approx(it.norm(psi))


def test_operators(rng):
    a, lower = noise(rng, N, complex), np.tri(N, k=-1)
    psi, op = it.MPS(a, X), it.cumsum(X)
    assert (
        error(it.apply(op, psi, alg="naive"), lower @ a) < 1e-12
        and it.siteinds(it.apply(op, psi)) == X
    )
    assert it.inner(psi, op, psi) == pytest.approx(a.conj() @ lower @ a)
    assert (
        error(it.linsolve(op, psi, psi, 2.0, 1j), np.linalg.solve(2 * np.eye(N) + 1j * lower, a))
        < 1e-9
    )


def test_fourier_transform(rng):
    a, i = noise(rng, (N, N)), np.arange(N)
    result = it.fouriertransform(
        matrix_state(a, X, Y), sign=-1, tag="x", sitesdst=Z, originsrc=0.5, origindst=-2.0
    )
    assert it.siteinds(result)[::2] == Z[::-1] and it.findallsites_by_tag(
        it.siteinds(result), tag="z"
    ) == [4, 2, 0]
    assert error(result, np.exp(-2j * np.pi * np.outer(i - 2, i + 0.5) / N) @ a / N**0.5) < 1e-11
    sites = it.siteinds("Qubit", R)
    assert (
        error(
            it.fouriertransform(it.MPS(a[0], sites), sitessrc=sites),
            np.fft.ifft(a[0], norm="ortho"),
        )
        < 1e-11
    )


@pytest.mark.filterwarnings("ignore:the step")
def test_imaginary_time():
    tau, nu = np.arange(N) / 4, (2 * np.arange(N) - N + 1) * np.pi / 2
    g, expected = it.poletomps(X, 2.0, 0.7), -np.exp(-0.7 * tau) / (1 + np.exp(-1.4))
    giv = it.to_wn(it.Fermionic(), g, 2.0, tag="x", sitesdst=Y)
    assert error(giv, np.exp(1j * np.outer(nu, tau)) @ expected / 4) < 1e-11
    assert error(it.to_tau(it.Fermionic(), giv, 2.0, tag="y", sitesdst=X), expected) < 1e-11
    assert error(it.expqtt(X, -3.0), np.exp(-1.5 * tau)) < 1e-14


def test_products_and_changes_of_argument(rng):
    a, b, (x, y) = noise(rng, (N, N)), noise(rng, (N, N)), np.ogrid[:N, :N]
    f = matrix_state(a, X, Y)
    product = it.automul(f, matrix_state(b, Y, Z), tag_row="x", tag_shared="y", tag_col="z")
    assert (
        error(product, a @ b) < 1e-12 and error(it.automul(f, matrix_state(b, X, Y)), a * b) < 1e-12
    )
    assert (
        error(it.shiftaxis(f, 3, tag="y", bc=-1), a[x, (y + 3) % N] * (-1) ** ((y + 3) // N))
        < 1e-12
    )
    assert error(it.reverseaxis(f, tag="x"), a[-x, y]) < 1e-12
    assert error(it.phase_rotation(f, 0.3, tag="y"), a * np.exp(0.3j * y)) < 1e-12
    moved = it.affinetransform(f, ["x", "y"], [{"x": 1, "y": 1}, {"x": -1, "y": 0}], [1, 0], [1, 1])
    assert error(moved, a[(x + y + 1) % N, -x + 0 * y]) < 1e-12
    assert error(it.asdiagonal(it.MPS(a[0], X), Y, tag="x"), np.diag(a[0])) < 1e-12
    with pytest.raises(qt.QTTError, match="tag='k'"):
        it.shiftaxis(f, 1, tag="k")
