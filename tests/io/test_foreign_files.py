"""Files as other codes write them, and files that are in use."""

import subprocess
import sys

import h5py
import numpy as np
import pytest
import quimb.tensor as qtn
from references import error, noise, points

import qttnet as qt
from qttnet.cli import main

read_model = qt.physics.TightBinding.from_wannier90
HOP, LEVELS = np.array([[-1.0, 0.5j], [0.0, 0.25]]), np.diag([0.5, -0.5])
MODEL = {(-1, 0, 0): HOP.conj().T, (0, 0, 0): LEVELS, (1, 0, 0): HOP}


def rows(vector, zeros=True, prefix=True, weight=1):
    return "".join(
        " ".join(map(str, [*vector * prefix, m + 1, n + 1, t.real, t.imag])) + "\n"
        for (m, n), t in np.ndenumerate(MODEL[vector] * (weight if any(vector) else 1))
        if zeros or t
    )


DENSE, SPARSE = ("".join(rows(r, zeros) for r in MODEL) for zeros in (True, False))
DOUBLED = "".join(rows(r, False, weight=2) for r in MODEL)
FORMS = {
    "remarks and surplus degeneracies": "x\n2 !num_wann\n3 ! nrpts\n1 1 1 1 1 1 1\n" + DENSE,
    "zeros left out": "x\n2\n3\n2 1 2\n" + DOUBLED,
    "vectors left out": "x\n2\n9\n" + "1 " * 9 + "\n" + SPARSE,
    "sparse": "! x\n8 ! lines\n2 ! orbitals\n" + SPARSE,
    "sparse with degeneracies": "! x\n8\n2\n3\n2 1 2\n" + DOUBLED,
    "tb": "x\n1.0 0 0\n0 1.0 0\n0 0 1.0\n2\n3\n2 1 2\n"
    + "".join(f"\n{r[0]} 0 0\n" + rows(r, prefix=False, weight=2) for r in MODEL)
    + "\n-1 0 0\n1 1 0.1 0.0 0.2 0.0 0.3 0.0\n",
}


@pytest.mark.parametrize("form", FORMS)
def test_forms_of_hoppings(tmp_path, form):
    (path := tmp_path / "a_hr.dat").write_text(FORMS[form])
    found = read_model(path).hoppings
    assert found.keys() == MODEL.keys() and all((found[r] == MODEL[r]).all() for r in MODEL)
    path.write_text("\n".join(FORMS[form].splitlines()[:-4]))
    with pytest.raises(qt.QTTError, match="truncated"):
        read_model(path)


@pytest.mark.parametrize(
    "name, bands, expected",
    [
        ("bhz_hr", [0, 1, 2, 3], [-2.236068, -2.236068, 2.236068, 2.236068]),
        ("graphene_sparse_hr", [0, 121, 122, 243], [-12.4405241, -0.3541352, 0.3589363, 6.2789453]),
        ("gaas_tb", [0, 7, 8, 15], [-2.2629002, 5.7961773, 9.3095235, 15.6051161]),
        ("hwave_transfer", [0, 1], [-2.3380931, -0.4903340]),
    ],
)
def test_hoppings_of_other_codes(data, name, bands, expected):
    matrix = read_model(data / f"wannier/{name}.dat")(*np.pi / 4 * np.array([1, 3, 5]))
    assert np.linalg.eigvalsh(matrix)[bands] == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("method", ["exact", "fourier"])
def test_a_dispersion_finds_its_axes_by_name_and_kind(method):
    model = qt.physics.TightBinding({(1, 0): HOP, (0, 2): LEVELS})
    a, b, kx, ky = model.layout(size=(4, 8)).axes
    expected = model(points(kx)[:, None], points(ky)).transpose(1, 3, 0, 2)
    assert error(model.dispersion(qt.Layout.serial(ky, b, kx, a), method), expected) < 1e-12


@pytest.mark.parametrize(
    "text",
    [
        " it | occ | mu\n 0 | 0.5  -0.25 | 1.5\n 1 | 0.75  2.0 | 2.5\n",
        "| it | occ | mu |\n|---|---|---|\n| 0 | 0.5 -0.25 | 1.5 |\n| 1 | 0.75 2.0 | 2.5 |\n",
        "+------+\n│ it │ occ │ mu │\n│ 0 │ 0.5 -0.25 │ 1.5 │\n│ 1 │ 0.75 2.0 │ 2.5 │\n+------+\n",
    ],
)
def test_bars_between_groups_of_columns(tmp_path, text):
    (tmp_path / "t").write_text(text, "utf-8")
    table = qt.read_table(tmp_path / "t")
    assert table.values.tolist() == [[0, 0.5, -0.25, 1.5], [1, 0.75, 2, 2.5]]
    assert table.names == ["it", "occ 1", "occ 2", "mu"]


@pytest.mark.parametrize(
    "text",
    [
        "x,y,note\n0.5,1.5,to check\n2.5,3.5,ok\n",
        "site x y\nFe1 0,5 1,5\nO 2,5 3,5\n",
        "x;spin;y\n0,5;up;1,5\n2,5;dn;3,5\n",
    ],
)
def test_columns_of_text_are_left_out(tmp_path, text):
    (tmp_path / "t").write_text(text)
    with pytest.warns(UserWarning, match="left out the text in column"):
        table = qt.read_table(tmp_path / "t")
    assert table.values.tolist() == [[0.5, 1.5], [2.5, 3.5]] and table.names == ["x", "y"]


def test_a_bad_cell_is_no_column_of_text(tmp_path):
    (tmp_path / "t").write_text("0.5,1.5,ok\n1.5,2.5,ok\n2.5,n/a,ok\n")
    with pytest.raises(qt.QTTError, match="not a number"):
        qt.read_table(tmp_path / "t")


def test_spaced_thousands_are_no_two_columns(tmp_path):
    (tmp_path / "t").write_text("1 | 1 234.5\n2 | 2 345.5\n")
    with pytest.raises(qt.QTTError, match="not a number"):
        qt.read_table(tmp_path / "t")


def test_the_observables_of_solid_dmft(data):
    table = qt.read_table(data / "spectra/dmft_observables.dat")
    assert table.values.shape == (9, 9) and table.values[8, 8] == 0.98236
    assert table.names[8] == "impurity occ"


def test_a_legacy_code_page(tmp_path):
    (path := tmp_path / "t.dat").write_text(
        "# at 20 °C\n# φ I\n0 1.5\n1 2.5\n", "cp1252", "replace"
    )
    assert qt.read_table(path).values.tolist() == [[0, 1.5], [1, 2.5]]
    assert main(["compress", str(path), "--bits", "4", "-o", str(tmp_path / "t.h5")]) == 0
    assert qt.load(tmp_path / "t.h5")(x=0.5) == pytest.approx(2)


def test_lone_itensors_contract_as_in_itensor(rng, tmp_path):
    values = noise(rng, (2, 3), complex)
    layout = qt.Layout.serial(qt.Axis.discrete("a", 2), qt.Axis.discrete("b", 3))
    qt.save(tmp_path / "f.h5", qt.from_array(values, layout))
    for n in (1, 2):
        with h5py.File(tmp_path / "f.h5") as chain, h5py.File(tmp_path / f"{n}.h5", "w") as file:
            file.copy(chain[f"f/MPS[{n}]"], "T")
    first, second = qt.load(tmp_path / "1.h5"), qt.load(tmp_path / "2.h5", "T")
    assert isinstance(first, qtn.Tensor) and (first @ second).data == pytest.approx(values)
    with pytest.raises(qt.QTTError, match="taken by other data"):
        qt.save(tmp_path / "1.h5", qt.constant(1.0, layout), "T")


def test_the_tensors_of_a_state_from_julia(data):
    path = data / "itensor/julia_mps_complex.h5"
    state = qtn.TensorNetwork([qt.load(path, f"state/MPS[{n + 1}]") for n in range(8)])
    assert state.contract().data.flat[0] == pytest.approx(-0.07243138613 - 0.12573081813j)


def test_complex_coordinates_of_an_xarray():
    xarray = pytest.importorskip("xarray")
    nu = qt.Axis.matsubara("nu", 3, 2.0, "fermion")

    def read(coordinates, axis=nu):
        return qt.from_array(xarray.DataArray(np.arange(8.0), {"nu": coordinates}, ["nu"]), axis)

    assert error(read(1j * points(nu)), np.arange(8)) < 1e-13
    for wrong in (2j * points(nu), -1j * points(nu), points(nu) + 0.1j):
        with pytest.raises(qt.QTTError, match="array has .*nu="):
            read(wrong)
    with pytest.raises(qt.QTTError, match="Matsubara axis"):
        read(1j * np.arange(8), qt.Axis.lattice("nu", 3))


@pytest.mark.parametrize("options", [{}, {"locking": False}, {"driver": "core"}], ids=str)
def test_saving_into_a_file_that_this_process_holds_open(tmp_path, options):
    path, x = tmp_path / "run.h5", qt.Axis.interval("x", 3)
    with h5py.File(path, "w", **options) as file:
        file["before"] = 1
        for value in (1.0, 2.0):
            qt.save(path, qt.constant(value, x), "run/f")
        with pytest.raises(qt.QTTError, match="taken by other data"):
            qt.save(path, qt.constant(3.0, x), "before")
        assert qt.load(path)(x=0.5) == pytest.approx(2)
        file["after"] = 2
    with h5py.File(path) as file:
        assert {*file} == {"after", "before", "run"} and file["after"][()] == 2
    assert qt.load(path, "run/f")(x=0.5) == pytest.approx(2)


def test_a_file_that_another_process_writes_is_not_replaced(tmp_path, capsys):
    path = tmp_path / "run.h5"
    np.save(tmp_path / "a.npy", np.ones(8))
    code = f"import h5py; f = h5py.File({str(path)!r}, 'w'); print(flush=True); input(); f['a'] = 1"
    with subprocess.Popen([sys.executable, "-c", code + "; f.close()"], stdin=-1, stdout=-1) as job:
        job.stdout.readline()
        with pytest.raises(qt.QTTError, match="close it first"):
            qt.save(path, qt.constant(1.0, qt.Axis.interval("x", 3)))
        assert main(["compress", str(tmp_path / "a.npy"), "-o", str(path), "--force"]) == 2
        job.communicate(b"\n")
    with h5py.File(path) as file:
        assert list(file) == ["a"] and "close it first" in capsys.readouterr().err
