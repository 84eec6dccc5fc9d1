"""What goes to ITensor and back loses our two attributes, and must stay the same function."""

import warnings

import h5py
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from references import STYLES, error, random_pair, shuffled_layout

import qttnet as qt
from qttnet import itensor as it

X, Y = qt.Axis.interval("x", 3), qt.Axis.interval("y", 3)
AXES = [
    X,
    Y,
    qt.Axis.discrete("orb", 3),
    qt.Axis.momentum("frequency", 2),
    qt.Axis.lattice("n", size=6),
]


def stripped(path, f, **options):
    path.unlink(missing_ok=True)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "ITensor allows")
        qt.save(path, f, **options)
    with h5py.File(path, "r+") as file:
        del file["f"].attrs["qttnet_format"], file["f"].attrs["qttnet_layouts"]
    return path


def site_indices(path):
    with h5py.File(path) as file:
        legs = [
            x
            for n in range(file["f/length"][()])
            for x in file[f"f/MPS[{n + 1}]/inds"].values()
            if "id" in getattr(x, "keys", tuple)()
        ]
        return {
            (x["id"][()], x["tags/tags"][()]) for x in legs if b"Link" not in x["tags/tags"][()]
        }


def changed(path, change):
    with h5py.File(path, "r+") as file:
        groups = []
        file.visititems(lambda _, x: groups.append(x) if "type" in x.attrs else None)
        for group in groups:
            change(group.attrs["type"].decode(), group)
    return path


def put(group, name, value):
    del group[name]
    group[name] = value


@settings(max_examples=30)
@given(st.integers(0, 10**6))
def test_any_layout_comes_back(tmp_path_factory, seed):
    rng = np.random.default_rng(seed)
    axes = [AXES[n] for n in rng.permutation(5)[: rng.integers(1, 6)]]
    layout = STYLES[seed % 3](*axes) if seed % 2 else shuffled_layout(rng, *axes)
    f, array = random_pair(rng, layout, complex)
    f = f.flip() if rng.random() < 0.5 else f
    path = stripped(tmp_path_factory.mktemp("trip") / "f.h5", f)
    assert error(qt.load(path, layout=f.layout), array) < 1e-10
    assert error(qt.load(path, layout=layout), array) < 1e-10


def test_equal_sites_keep_equal_ids(tmp_path):
    sites = [it.Index(2, f"Qubit,{name}={n}") for n in (1, 2) for name in "xy"]
    f = qt.load(path := stripped(tmp_path / "f.h5", it.MPS(np.arange(16.0), sites)))
    original, ones = (
        site_indices(path),
        qt.constant(1.0, qt.Layout.interleaved(*(qt.Axis.lattice(x, 2) for x in "xy"))),
    )
    assert {x for x, _ in original} == {site.id for site in sites}
    for g in (
        qt.shift(f, {"x": 1}),
        qt.einsum("x s, s y -> x y", f, f).relayout(f.layout),
        qt.fourier(f, ["x", "y"]),
        qt.map(np.cos, ones * f),
        qt.cumsum(f, "y") + 1,
        qt.PatchedQTT.from_qtt(f, 1).merge(),
    ):
        assert site_indices(stripped(path, g)) == original


def test_long_tags(tmp_path):
    f = it.expqtt([it.Index(2, f"Qubit,Site,a,b,frequency={n}") for n in (1, 2)], 1.0)
    with pytest.warns(UserWarning, match="frequency as frequ.*four tags.*tag_length=16"):
        qt.save(tmp_path / "f.h5", f)
    assert {tags for _, tags in site_indices(tmp_path / "f.h5")} == {
        b"Site,a,b,frequ=1",
        b"Site,a,b,frequ=2",
    }
    qt.save(tmp_path / "g.h5", qt.constant(1.0, qt.Axis.lattice("omega", 10)), tag_length=16)
    assert b"Qubit,omega=10" in {tags for _, tags in site_indices(tmp_path / "g.h5")}


def test_shared_ids_primes_and_integers(tmp_path):
    sites = [it.Index(2, f"{name}={n}", id=n) for n in (1, 2) for name in ("x", "ν′", "x'")]
    array = np.arange(64).reshape([2] * 6)
    f = qt.load(stripped(tmp_path / "f.h5", it.MPS(array, sites)))
    assert f.layout.names == ("x", "νp", "xp") and it.findallsites_by_tag(f, "ν′") == [1, 4]
    assert error(f, array.transpose(0, 3, 1, 4, 2, 5).reshape(4, 4, 4)) < 1e-12

    def to_integers(kind, group):
        if kind.startswith("Dense"):
            put(group, "data", group["data"][()].astype(np.int64))
            group.attrs["type"] = np.bytes_("Dense{Int64}")

    path = changed(stripped(tmp_path / "f.h5", 3 * qt.delta(X, 5)), to_integers)
    assert qt.load(path).to_array().tolist() == [0, 0, 0, 0, 0, 3, 0, 0]


def test_an_mpo_of_two_variables_is_a_function(rng, tmp_path):
    def unprime(kind, group):
        if kind == "Index" and b"Link" not in (tags := group["tags/tags"][()]):
            put(group, "tags/tags", tags if group["plev"][()] else tags.replace(b"x", b"y"))
            put(group, "plev", 0)

    matrix = rng.random((8, 8))
    f = qt.load(changed(stripped(tmp_path / "f.h5", qt.operators.from_matrix(matrix, X)), unprime))
    assert f.layout.names == ("x", "y") and error(f, matrix) < 1e-12


def test_the_order_of_quantics_grids(rng, tmp_path):
    """There the first variable is a site's lowest bit, and the tags only number the sites."""
    f, array = random_pair(rng, qt.Layout.fused(Y, X))
    numbered = it.MPS(
        qt.from_cores(
            f.cores(), qt.Layout.serial(*(qt.Axis.discrete(x, 4) for x in "abc"))
        ).to_array(),
        it.siteinds(4, 3),
    )
    assert (
        error(qt.load(stripped(tmp_path / "f.h5", numbered), layout=qt.Layout.fused(Y, X)), array)
        < 1e-12
    )


def test_forms_of_julia_scripts(rng):
    x, y, z = ([it.Index(2, f"Qubit,{name}={n}") for n in (1, 2, 3)] for name in "xyz")
    f, g = (it.MPS(rng.random(64), [s for pair in zip(*p) for s in pair]) for p in ((x, y), (y, z)))
    product = it.automul(f, g, tag_row="x", tag_shared="y", tag_col="z")
    assert it.siteinds(product) == [s for pair in zip(x, z) for s in pair]
    assert error(product, f.to_array() @ g.to_array()) < 1e-12
    v, op = it.MPS(a := rng.random(8), x), it.cumsum(x, includeown=True)
    assert it.inner(op, op) == pytest.approx(36)
    assert it.inner(op, v, op, v) == pytest.approx(a.cumsum() @ a.cumsum())
    assert it.linkdims(it.apply(op, v, cutoff=0.5, mindim=2, alg="fit", nsweeps=3)) == [2, 2]
    spectrum = it.fouriertransform(v, tag="x", alg="naive", cutoff_MPO=1e-25)
    assert error(spectrum, np.fft.ifft(a, norm="ortho")) < 1e-12
