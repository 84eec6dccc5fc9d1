import json
import pickle
import signal
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
from references import both_dtypes, error, every_style, noise, random_pair

import qttnet as qt

X, Y = qt.Axis.interval("x", 3, -0.1, 0.7), qt.Axis.matsubara("nu", 2, 7.5, "boson")
ORBITAL = qt.Axis.discrete("orbital", 3)


def amplitude(f, bits):
    return f.at(n=int(bits, 2))


def expectation(data):
    h, psi = (qt.load(data / "itensor/cpp_heisenberg.h5", name) for name in ("H", "psi"))
    return psi.to_array() @ h.to_matrix() @ psi.to_array()


def test_check_values_of_cpp_files(data):
    x = np.arange(256) / 256
    assert (
        error(qt.load(data / "itensor/cpp_real_1d.h5"), np.exp(-3 * x) + np.cos(10 * np.pi * x))
        < 1e-12
    )
    x, y = np.ogrid[:32, :32]
    expected = np.exp(2j * np.pi * (3 * x + 5 * y) / 32) + x * y**2 / 32**3
    assert error(qt.load(data / "itensor/cpp_complex_2d.h5"), expected) < 1e-12
    for layout in (None, qt.Axis.interval("r", 7)):
        assert (
            error(
                qt.load(data / "itensor/cpp_reversed_1d.h5", layout=layout),
                1 / (np.arange(128) - 40 + 3j),
            )
            < 1e-12
        )
    assert expectation(data) == pytest.approx(-3.37493259868789, abs=1e-12)
    matrix = qt.load(data / "itensor/cpp_heisenberg.h5", "raise").to_matrix()
    assert [matrix[0, 128], matrix[0, 1], matrix[128, 0]] == pytest.approx([1, 8, 0], abs=1e-12)


def test_check_values_of_julia_files(data):
    state = qt.load(data / "itensor/julia_mps_complex.h5")
    assert qt.norm(state) == pytest.approx(1)
    assert amplitude(state, "00000000") == pytest.approx(
        -0.0724313861328378 - 0.12573081813358716j, abs=1e-14
    )
    assert amplitude(state, "10000000") == pytest.approx(
        0.0052439306725664695 + 0.0003867416879750999j, abs=1e-14
    )
    old = qt.load(data / "itensor/julia_mps_2020.h5")
    assert amplitude(old, "0000") == pytest.approx(
        -0.06172322905160416 + 0.1421503388597747j, abs=1e-14
    )
    assert qt.load(data / "itensor/julia_mpo_real.h5").layout.shape == (6,) * 5
    rho = qt.load(data / "itensor/julia_mpo_blocksparse.h5")
    assert (rho.trace(), rho.max_bond(), rho.L) == (pytest.approx(1.0853879954), 80, 12)


def ids(group, kind):
    found = set()
    group.visititems(
        lambda _, x: (
            found.add(int(x["id"][()]))
            if "id" in getattr(x, "keys", tuple)()
            and (b"Link" in x["tags/tags"][()]) == (kind == "link")
            else None
        )
    )
    return found


@pytest.mark.parametrize(
    "source",
    [
        "cpp_real_1d f",
        "cpp_complex_2d f",
        "cpp_reversed_1d f",
        "cpp_heisenberg H",
        "cpp_heisenberg psi",
        "cpp_heisenberg raise",
        "julia_mps_complex state",
        "julia_mps_2020 model",
        "julia_mpo_real V",
    ],
)
def test_foreign_files_survive_with_their_site_ids(data, tmp_path, source):
    stem, name = source.split()
    f = qt.load(path := data / f"itensor/{stem}.h5", name)
    qt.save(tmp_path / "a.h5", f)
    qt.save(tmp_path / "a.h5", qt.compress(f), "rounded")
    assert all(
        np.array_equal(a, b) for a, b in zip(qt.load(tmp_path / "a.h5", "f").arrays, f.arrays)
    )
    with h5py.File(path) as theirs, h5py.File(tmp_path / "a.h5") as ours:
        assert ids(ours["f"], "site") == ids(ours["rounded"], "site") == ids(theirs[name], "site")
        assert not ids(ours["f"], "link") & ids(ours["rounded"], "link")


def structure(group):
    def kind(identifier):
        stored = identifier.get_type()
        string = isinstance(stored, h5py.h5t.TypeStringID)
        return ("variable" if stored.is_variable_str() else "fixed") if string else str(
            identifier.dtype
        ), len(identifier.shape)

    def entry(item):
        attributes = {
            key: (kind(item.attrs.get_id(key)), item.attrs[key])
            for key in item.attrs
            if not key.startswith("qttnet")
        }
        return attributes, kind(item.id) if isinstance(item, h5py.Dataset) else None

    found = {"": entry(group)}
    group.visititems(lambda name, item: found.update({name: entry(item)}))
    return found


@pytest.mark.parametrize("source", ["cpp_real_1d f", "cpp_complex_2d f", "cpp_heisenberg H"])
def test_same_groups_attributes_and_types_as_cpp(data, tmp_path, source):
    stem, name = source.split()
    f = qt.load(path := data / f"itensor/{stem}.h5", name)
    fresh = qt.Layout(f.layout.axes, f.layout.sites)
    qt.save(
        tmp_path / "a.h5", qt.from_mps(f, fresh) if name == "f" else qt.operators.from_mpo(f, fresh)
    )
    with h5py.File(path) as theirs, h5py.File(tmp_path / "a.h5") as ours:
        assert structure(ours["f"]) == structure(theirs[name])


@every_style
@both_dtypes
def test_round_trip_of_several_objects(rng, tmp_path, style, dtype):
    path, (f, array) = tmp_path / "a.h5", random_pair(rng, style(X, ORBITAL, Y), dtype)
    one_site = qt.from_array(noise(rng, 3, dtype), ORBITAL)
    with h5py.File(path, "w") as file:
        file["mine"] = [1, 2]
    for name, item in {
        "f": -f,
        "run/g": qt.fourier(f, "x"),
        "op": qt.operators.fourier(X),
        "one": one_site,
    }.items():
        qt.save(path, item, name)
        loaded = qt.load(path, name)
        assert loaded.layout == item.layout and qt.distance(loaded, item) < 1e-13
    qt.save(path, f)
    assert error(qt.load(path, "f"), array) < 1e-13 and h5py.File(path)["mine"][1] == 2
    assert pickle.loads(pickle.dumps(qt.load(path, "f"))).layout == f.layout
    for call, cause in [
        (lambda: qt.load(path), "choose with name=.*run/g"),
        (lambda: qt.save(path, f, "mine"), "other data"),
        (lambda: qt.save(path, f, "f/g"), "cannot hold"),
    ]:
        with pytest.raises(qt.QTTError, match=cause):
            call()


def test_tags_alone_give_the_layout_and_long_names_are_reported(rng, tmp_path):
    f, array = random_pair(rng, qt.Layout.interleaved(X, X.renamed("momentum")))
    with pytest.warns(UserWarning, match="momentum as momen"):
        qt.save(tmp_path / "a.h5", f)
    assert qt.load(tmp_path / "a.h5").layout == f.layout
    with h5py.File(tmp_path / "a.h5", "r+") as file:
        del file["f"].attrs["qttnet_format"]
    assert error(g := qt.load(tmp_path / "a.h5"), array) < 1e-13 and g.layout.names == (
        "x",
        "momen",
    )
    with pytest.raises(qt.QTTError, match="rename"):
        qt.load(tmp_path / "a.h5", layout=qt.Axis.lattice("r", 6))


@pytest.mark.parametrize("name", ["train", "operator", "patched", "tree"])
def test_format_1_still_opens(name):
    f = qt.load(Path(__file__).parent / "format1.h5", name)
    x, y = np.ogrid[:4, :2]
    assert (
        error(
            np.diag(f.to_matrix()).reshape(4, 2) if name == "operator" else f, 1 / (1j + x + 2 * y)
        )
        < 1e-13
    )
    assert f.layout.axes == (
        qt.Axis.imaginary_time("tau", 2, 3.0, "fermion"),
        qt.Axis.discrete("spin", 2),
    )


def replace(file, name, value):
    del file[name]
    file[name] = value


DAMAGE = {
    "format version 5": lambda f: f["f"].attrs.modify("qttnet_format", 5),
    "links do not match": lambda f: replace(f, "f/MPS[2]/inds/index_1/id", np.uint64(5)),
    r"MPS\[1\]/storage/data.*dimensions": lambda f: replace(f, "f/MPS[1]/inds/index_1/dim", 2**40),
    "limit": lambda f: replace(f, "f/length", 10**9),
    "external link": lambda f: replace(f, "f/MPS[1]", h5py.ExternalLink("other.h5", "/")),
    "loop of links": lambda f: replace(f, "f/MPS[1]", h5py.SoftLink("/f/MPS[1]")),
    "no member 'MPS": lambda f: f.move("f/MPS[3]", "f/elsewhere"),
    "SeeMPS": lambda f: f.move("f/MPS[3]", "f/MPS[0]"),
    "NaN": lambda f: replace(f, "f/MPS[1]/storage/data", np.full(4, np.nan)),
    "qttnet_layouts is damaged": lambda f: f["f"].attrs.modify(
        "qttnet_layouts", json.dumps([{"axes": [{"kind": "index"}]}])
    ),
}


@pytest.mark.parametrize("cause", DAMAGE)
def test_damage_is_named(rng, tmp_path, cause):
    qt.save(tmp_path / "a.h5", random_pair(rng, qt.Layout.serial(X))[0])
    with h5py.File(tmp_path / "a.h5", "r+") as file:
        DAMAGE[cause](file)
    with pytest.raises(qt.QTTError, match=f"a.h5: .*{cause}"):
        qt.load(tmp_path / "a.h5")


def test_truncated_and_foreign_files_are_named_and_left_alone(tmp_path):
    qt.save(path := tmp_path / "a.h5", qt.constant(1, X))
    for content, cause in (
        (path.read_bytes()[:5000], "truncated"),
        (b"my thesis", "not an HDF5 file"),
    ):
        path.write_bytes(content)
        for call in (qt.load, lambda path: qt.save(path, qt.constant(1, X))):
            with pytest.raises(qt.QTTError, match=cause):
                call(path)
        assert path.read_bytes() == content


@pytest.mark.skipif(sys.platform == "win32", reason="needs a limit on file sizes")
@pytest.mark.parametrize("reaction", ["SIG_DFL", "SIG_IGN"])
def test_a_killed_save_or_a_full_disk_leaves_the_file_whole(tmp_path, reaction):
    qt.save(path := tmp_path / "a.h5", qt.constant(3, X))
    before = path.read_bytes()
    script = f"""
import resource, signal, qttnet as qt
f, save = qt.constant(1, qt.Axis.lattice("r", 40)), qt.save
signal.signal(signal.SIGXFSZ, signal.{reaction})
resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
resource.setrlimit(resource.RLIMIT_FSIZE, (2**17, 2**17))
save({str(path)!r}, f)
"""
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    if reaction == "SIG_DFL":
        assert run.returncode == -signal.SIGXFSZ
    else:
        assert "nothing was changed" in run.stderr and list(tmp_path.iterdir()) == [path]
    assert path.read_bytes() == before


def test_format_2_still_opens():
    f = qt.load(Path(__file__).parent / "format2.h5")
    assert f.layout.axes == (qt.Axis.lattice("r", size=6), qt.Axis.interval("x", 2, endpoint=True))
    assert error(f, np.arange(24.0).reshape(6, 4)) < 1e-13
