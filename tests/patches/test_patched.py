import numpy as np
import pytest
from references import both_dtypes, error, every_style, largest_error, mesh, noise, points

import qttnet as qt

X, Y, BAND = qt.Axis.lattice("x", 4), qt.Axis.interval("y", 4), qt.Axis.discrete("band", 3)


def green(kx, ky, beta=30):
    return 1 / (1j * np.pi / beta + 2 * np.cos(kx) + 2 * np.cos(ky))


def zone(bits):
    return qt.physics.TightBinding.square().layout(bits)


@every_style
@both_dtypes
def test_verbs_between_different_patchings(rng, tmp_path, style, dtype):
    a, b, c = noise(rng, (16, 16, 3), dtype), noise(rng, (16, 16)), noise(rng, 16)
    p = qt.PatchedQTT.from_array(a, style(X, Y, BAND), {"x": 2, "y": 1})
    q = qt.PatchedQTT.from_array(b, qt.Layout.serial(Y, X), {"y": 3})
    f, bt = qt.from_array(c, Y), b.T[:, :, None]
    qt.save(tmp_path / "p.h5", p)
    i, j = rng.integers(16, size=(2, 50))
    for result, expected in [
        (p.at(x=i, y=j, band=1), a[i, j, 1]),
        (qt.load(tmp_path / "p.h5"), a),
        (p.merge(), a),
        (p.slice(x=13), a[13]),
        (p.sum("y"), a.sum(1)),
        (p.integrate(), a.sum() / 16),
        (2 * p - q + 1, 2 * a - bt + 1),
        (f * p * q, a * bt * c[:, None]),
        (p / (q * q + 1), a / (bt**2 + 1)),
        (qt.map(np.add, p.imag, f), a.imag + c[:, None]),
        (qt.einsum("x y b, y z -> b z x", p, q), np.einsum("xyb,yz->bzx", a, b)),
        (qt.einsum("x y b, y x ->", p.conj(), q), (a.conj() * bt).sum()),
        (qt.fourier(p, {"x": "k"}, -1), np.fft.fft(a, axis=0)),
        (qt.shift(q, {"x": 1, "y": 5}), np.roll(b, (-5, -1), (0, 1))),
        (qt.distance(p, q), np.linalg.norm(a - bt)),
        (p.relayout(qt.Layout.fused(BAND, Y, X)), a.transpose(2, 1, 0)),
    ]:
        assert error(result, expected) < 1e-9


def test_diagonal_and_zero(rng):
    a = noise(rng, (16, 16))
    p = qt.PatchedQTT.from_array(a, qt.Layout.fused(X, X.renamed("z")), {"x": 2, "z": 1})
    assert error(qt.einsum("i i -> i", p), np.diag(a)) < 1e-12 and qt.norm(
        p - p
    ) == 0 == qt.max_abs(0 * p)


@pytest.mark.parametrize("source", ["array", "function", "qtt", "map"])
def test_splitting_until_each_patch_fits(source):
    layout, options = zone(7), {"tol": 1e-4, "max_bond": 14}
    array = green(*mesh(layout))
    p = {
        "array": lambda: qt.PatchedQTT.from_array(array, layout, **options),
        "function": lambda: qt.PatchedQTT.from_function(green, layout, **options),
        "qtt": lambda: qt.PatchedQTT.from_qtt(qt.from_array(array, layout), **options),
        "map": lambda: qt.map(
            np.reciprocal, qt.PatchedQTT.from_array(1 / array, layout, 1), **options
        ),
    }[source]()
    assert p.max_bond() <= 14 and 4 < len(p.patches) <= 256 and largest_error(p, array) < 1e-4
    assert largest_error(p.merge(tol=1e-4), array) < 2e-4


def test_tol_is_global_and_cutoff_is_per_patch():
    axis = qt.Axis.interval("x", 12)
    array = np.exp(-60 * points(axis)) * np.cos(900 * points(axis) ** 2)
    by_cutoff = qt.PatchedQTT.from_array(array, axis, 3, cutoff=1e-12)
    assert error(by_cutoff.patches[-1].train, array[-512:]) < 1e-5
    for p in (qt.PatchedQTT.from_array(array, axis, 3, tol=1e-6), qt.compress(by_cutoff, tol=1e-6)):
        assert p.patches[-1].max_bond() == 1 and largest_error(p, array) < 2e-6


def test_chain_model_of_the_paper():
    axis = qt.Axis.momentum("k", 20)
    k = points(axis)
    array = 1 / (1j * np.pi / 100 - 2 * np.cos(k) - np.cos(5 * k) - 2 * np.cos(20 * k))
    p = qt.PatchedQTT.from_array(array, axis, levels=5, cutoff=1e-10)
    assert (
        len(p.patches) == 32
        and p.max_bond() < 10
        and qt.from_array(array, axis, cutoff=1e-10).max_bond() == 43
    )


@pytest.mark.parametrize("method", ["auto", "sweep"])
def test_dyson(method):
    eps = qt.physics.TightBinding.square().dispersion(layout := zone(6))
    found = qt.physics.dyson(eps, 1j * np.pi / 30, method=method, rtol=1e-6, patch_bond=16)
    expected = green(*mesh(layout))
    assert found.value.max_bond() <= 16 < qt.from_array(expected, layout).max_bond()
    assert found.residual == pytest.approx(
        error(found.value.to_array() / expected, np.ones(layout.shape)), abs=1e-10
    )
    assert found.residual < 1e-6


def test_bad_input(rng):
    p = qt.PatchedQTT.from_array(np.arange(16), X, 2)
    halves = [((range(n, n + 8),), qt.constant(n, qt.Axis.interval("x", 3))) for n in (0, 8)]
    assert qt.PatchedQTT(X, halves).sum() == pytest.approx(64)
    for call, cause in [
        (lambda: qt.PatchedQTT(X, p.patches[1:]), "gap at x=0:4"),
        (lambda: qt.PatchedQTT(X, [*p.patches, halves[1]]), "overlap at x=8:12"),
        (lambda: qt.PatchedQTT(X, [((range(1, 9),), halves[0][1])]), "halving"),
        (lambda: qt.PatchedQTT.from_array(np.arange(16), X, 4), "levels=4"),
        (
            lambda: qt.PatchedQTT.from_array(
                noise(rng, (16, 3)), qt.Layout.serial(X, BAND), max_bond=1
            ),
            "no split meets max_bond=1",
        ),
        (
            lambda: qt.PatchedQTT.from_function(
                lambda x, y: np.sin(1e13 * x * y), zone(25), max_bond=8
            ),
            "noise",
        ),
        (lambda: qt.solve(qt.operators.identity(X), p), "merge"),
    ]:
        with pytest.raises(qt.QTTError, match=cause):
            call()


@pytest.mark.parametrize("keywords", [{"tol": 1e-4}, {"cutoff": 1e-10}, {"max_bond": 6}])
def test_relayout_truncates(keywords):
    x, y = qt.Axis.interval("x", 7), qt.Axis.interval("y", size=96)
    values = np.exp(-20 * np.add.outer(np.linspace(0, 1, 128), np.linspace(0, 1, 96)) ** 2)
    f = qt.PatchedQTT.from_array(values, qt.Layout.serial(x, y), 1)
    whole, small = (f.relayout(qt.Layout.interleaved(y, x), **own) for own in ({}, keywords))
    assert abs(small.to_array().T - values).max() < (1e-3 if "max_bond" in keywords else 1e-4)
    assert small.max_bond() < whole.max_bond() and len(small.patches) == len(f.patches)
