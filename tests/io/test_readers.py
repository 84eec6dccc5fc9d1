import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from references import error, largest_error, noise, points

import qttnet as qt

CLEAN = "w re im\n-1.5 0.25 1e-3\n0.5 1.5e2 -2.0\n2.0 0.125 3.5\n"
VALUES = [[-1.5, 0.25, 1e-3], [0.5, 150, -2], [2, 0.125, 3.5]]
FORMS = {
    "tabs": CLEAN.replace(" ", "\t").encode(),
    "commas": CLEAN.replace(" ", ", ").encode(),
    "semicolons": CLEAN.replace(" ", ";").replace(".", ",").encode(),
    "spaces and decimal commas": CLEAN.replace(".", ",").encode(),
    "quotes": "\n".join(
        ",".join(f'"{x}"' for x in line.split()) for line in CLEAN.replace(".", ",").splitlines()
    ).encode(),
    "fortran": CLEAN.replace("e-3", "D-03").replace("1.5e2", "1.5d+02").encode(),
    "title": f"Run 7 at 3 µK\n\n# {CLEAN}! the end".encode("cp1252"),
    "blocks": CLEAN.replace("\n0.5", "\n \n\nw re im\n0.5").encode(),
    "trailing": CLEAN.replace(" ", ",").replace("\n", ",\r\n,,,\r\n").encode(),
    "old mac": CLEAN.replace("\n", "\r").replace("-1", "−1").encode(),
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
}


@pytest.mark.parametrize("form", FORMS)
def test_table_forms(tmp_path, form):
    (tmp_path / "t").write_bytes(FORMS[form])
    table = qt.read_table(tmp_path / "t")
    assert table.values.tolist() == VALUES and table.names == ["w", "re", "im"]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("1 2 3\n4 5\n", "line 2: is ragged"),
        ("1,2,3\n4,,6\n", "line 2: .*empty cell"),
        ("1 2\n3 ***\n5 6\n", r"line 2: '\*\*\*'"),
        ("1.0 2.O\n3 4\n5 6\n", "line 1: '2.O'"),
        ("0,5\n0,25\n", "two columns or one"),
        ("1\t1,234\n2\t2,500\n", "thousands"),
        ("1;1,5\n2;2.5\n", "one decimal mark"),
        ("1 2\n#DIV/0! 4\n", "line 2: .*spreadsheet"),
        ("# nothing\n", "no line of numbers"),
        ("\0\0\1\2\3\4\5\6", "binary"),
    ],
)
def test_table_faults(tmp_path, text, cause):
    (tmp_path / "t.dat").write_text(text)
    with pytest.raises(qt.QTTError, match=f"t.dat: .*{cause}"):
        qt.read_table(tmp_path / "t.dat")


def test_options_settle_what_is_ambiguous(tmp_path):
    (tmp_path / "t").write_text("0,5\n1,25\n")
    assert qt.read_table(tmp_path / "t", delimiter=",").values.tolist() == [[0, 5], [1, 25]]
    assert qt.read_table(tmp_path / "t", decimal=",").values.tolist() == [[0.5], [1.25]]


@given(
    st.integers(0, 10**6),
    st.integers(1, 11),
    st.sampled_from([float, complex]),
    st.sampled_from([{}, {"tol": 1e-3}, {"cutoff": 1e-8}]),
)
def test_samples_equal_numpy_interp(seed, bits, dtype, options):
    rng, axis = np.random.default_rng(seed), qt.Axis.real_frequency("w", bits, 1.0)
    x = np.sort(np.append(rng.uniform(-1.2, 1.2, 30) ** 3, [-0.6, 0.3]))
    y = noise(rng, len(x), dtype) * 1e-9
    f, expected = (
        qt.from_samples(x, y, axis, pad="zero", **options),
        np.interp(points(axis), x, y, 0, 0),
    )
    assert (
        largest_error(f, expected) < 1e-3
        if "tol" in options
        else error(f, expected) < (4e-4 if options else 1e-11)
    )


def test_samples_on_thermal_axes():
    tau, mesh = qt.Axis.imaginary_time("tau", 50, 4.0, "fermion"), np.linspace(0, 4, 9)
    for count in (9, 8):
        assert qt.from_samples(mesh[:count], 1 + mesh[:count], tau)(tau=[0, 3.99]) == pytest.approx(
            [1, 4.99]
        )
    for statistics in ("fermion", "boson"):
        nu = qt.Axis.matsubara("nu", 5, 3.0, statistics)
        x = abs(points(nu)[16::-1][statistics == "fermion" :])
        assert (
            error(qt.from_samples(x.round(5), 1 / (1j * x - 1), nu), 1 / (1j * points(nu) - 1))
            < 1e-11
        )
    with pytest.warns(qt.AccuracyWarning, match="cover only"):
        qt.from_samples(mesh[:4], 1 + mesh[:4], tau)
    for x, axis, cause in (
        ([0, 2, 1], tau, "restarts"),
        ([0, 1, 5], tau, "past beta"),
        ([0, 1, 2], nu, "not a bosonic"),
    ):
        with pytest.raises(qt.QTTError, match=cause):
            qt.from_samples(x, [1, 2, 3], axis)


def test_kondo_peak_and_integral(data):
    w, a = qt.read_table(data / "spectra/nrg_kondo.dat").values.T
    f = qt.from_samples(w, a, qt.Axis.real_frequency("w", 24, 10.0), cutoff=1e-8)
    assert qt.max_abs(f) == pytest.approx(2.6405, rel=1e-3) and f.integrate() == pytest.approx(
        0.99940, rel=1e-3
    )


def test_real_tables(data):
    assert qt.read_table(data / "spectra/dmft_dos.dat").names[:2] == [
        "Energy",
        "Total DOS of spin up",
    ]
    assert [block.shape for block in qt.read_table(data / "green/iqist_giw.dat").blocks] == [
        (8193, 6)
    ] * 2


@pytest.mark.filterwarnings("ignore:.*native=True keeps")
def test_triqs_files(data):
    with h5py.File(path := data / "green/triqs_aim.h5") as file:
        in_time, positive = file["G_tau/up/data"][:, 0, 0], file["G_iw/up/data"][:, 0, 0] @ [1, 1j]
    g = qt.read_triqs(path, "G_tau/up")
    assert error(g, np.interp(points(g.layout["tau"]), np.linspace(0, 50, 10001), in_time)) < 1e-11
    g, nu = qt.read_triqs(path, "G_iw/up"), (2 * np.arange(1025) + 1) * np.pi / 50
    assert error(g(nu=nu), positive) < 1e-11 and error(g(nu=-nu), positive.conj()) < 1e-11
    with h5py.File(path := data / "two-particle/anderson_g2.h5") as file:
        stored = file["G2_iw_inu_inup_ph_AABB/up_up/data"][:, :, :, 0, 0, 0, 0] @ [1, 1j]
    g = qt.read_triqs(path, "G2_iw_inu_inup_ph_AABB/up_up")
    assert (
        g.layout.names == ("w", "nu", "nup")
        and error(g.to_array()[4:13, 3:13, 3:13], stored) < 1e-11
    )
    assert qt.norm(qt.read_triqs(path, "G2_iw_inu_inup_ph_AABB/dn_up")) == 0
    assert qt.read_triqs(
        data / "two-particle/dimer_chi3.h5", "chi3_ph_AABB/up_up"
    ).layout.shape == (32, 32, 2, 2, 2, 2)
    for name, cause in (("G_l/up/mesh", "not a TRIQS"), ("G", "no member")):
        with pytest.raises(qt.QTTError, match=cause):
            qt.read_triqs(data / "green/triqs_aim.h5", name)


def test_newest_triqs_layout_with_positive_frequencies_of_a_matrix(rng, tmp_path):
    h, nu = noise(rng, (2, 2), complex), qt.Axis.matsubara("nu", 3, 2.0, "fermion")
    green = np.linalg.inv(1j * points(nu)[:, None, None] * np.eye(2) - h - h.conj().T)
    with h5py.File(tmp_path / "g.h5", "w") as file:
        for name, value in {
            "data": green[4:],
            "mesh/beta": 2.0,
            "mesh/statistic": "F",
            "mesh/size": 4,
            "mesh/positive_freq_only": 1,
        }.items():
            file[f"G/{name}"] = value
        file["G"].attrs["Format"], file["G/mesh"].attrs["Format"] = "Gf", "MeshImFreq"
    by_triqs_rule = np.concatenate([green[:3:-1].conj(), green[4:]])
    assert error(qt.read_triqs(tmp_path / "g.h5", "G"), by_triqs_rule) < 1e-13


@pytest.mark.parametrize(
    ("name", "band"), [("srvo3", (11.3636, 13.7956)), ("lco", (10.8358, 14.7889))]
)
def test_wannier_band_ranges(data, name, band):
    model = qt.physics.TightBinding.from_wannier90(data / f"wannier/{name}_hr.dat")
    eps = model.dispersion(model.layout(3)).to_array().reshape(model.orbitals, model.orbitals, -1)
    energies = np.linalg.eigvalsh(eps.transpose(2, 0, 1))
    assert (energies.min(), energies.max()) == pytest.approx(band, abs=1e-4)


def test_wannier_degeneracies_and_faults(tmp_path):
    text = "remark\n1\n2\n2 2\n1 0 0 1 1 -1.0 0.5\n-1 0 0 1 1 -1.0 -0.5\n"
    (path := tmp_path / "hr.dat").write_text(text)
    assert qt.physics.TightBinding.from_wannier90(path).hoppings == {
        (1, 0, 0): -0.5 + 0.25j,
        (-1, 0, 0): -0.5 - 0.25j,
    }
    for broken, cause in (
        (text[:-22], "truncated"),
        (text.replace("-1 0", "1 0"), "line 6: .*repeated"),
        ("a\nb\n", "line 2"),
    ):
        path.write_text(broken)
        with pytest.raises(qt.QTTError, match=cause):
            qt.physics.TightBinding.from_wannier90(path)


SAMPLES = np.array([[-1.5, 0.25, -12.5], [0.5, 150.0, -2.0], [2.0, -0.125, 3.5]])


def _lines(form):
    return "".join(form.format(*row) + "\n" for row in SAMPLES)


@pytest.mark.parametrize(
    "text",
    [
        _lines(" ({:.18e}+0.0e+00j)  ({:.18e}{:+.18e}j)"),
        _lines("{},{}{:+}j"),
        _lines("{} ( {:.8E} , {:.8E})"),
        "@ title x\n@TYPE xy\n" + _lines("{} {} {}") + "&\n",
        "3\n" + _lines("{} {} {}"),
        _lines("{:10.6f}{:10.6f}{:10.6f}"),
        "0,1,2\n" + _lines("{},{},{}"),
    ],
)
def test_ordinary_files_give_the_clean_result(tmp_path, text):
    (tmp_path / "t").write_text(text)
    assert qt.read_table(tmp_path / "t").values.tolist() == SAMPLES.tolist()


def test_a_header_that_may_be_a_sample_and_a_descending_mesh(tmp_path):
    (tmp_path / "t").write_text("0,1\n0.5,0.9\n1.0,0.7\n")
    with pytest.raises(qt.QTTError, match="pandas.*header=True"):
        qt.read_table(tmp_path / "t")
    assert [len(qt.read_table(tmp_path / "t", header=x).values) for x in (True, False)] == [2, 3]
    assert qt.from_samples([1, 0.5, 0], [3, 1, 1], qt.Axis.interval("x", 9))(
        x=0.75
    ) == pytest.approx(2)


def test_silicon_needs_its_companion_file(data):
    def bands(**options):
        model = qt.physics.TightBinding.from_wannier90(data / "wannier/silicon_hr.dat", **options)
        return np.linalg.eigvalsh(model(*np.pi / 4 * np.array([1, 3, 5])))

    expected = [-2.28793, -0.73372, 2.15030, 3.10664, 8.75917, 11.30068, 12.20782, 13.51918]
    assert (
        bands() == pytest.approx(expected, abs=1e-5)
        and abs(bands(wsvec=False) - expected).max() > 0.1
    )


def test_wannier_with_a_companion_and_touching_columns(tmp_path):
    (tmp_path / "a_hr.dat").write_text(
        "remark\n1\n1\n1\n    2    0    0    1    1-1000.000000-2000.000000\n"
    )
    (tmp_path / "a_wsvec.dat").write_text(text := "remark\n2 0 0 1 1\n2\n0 0 0\n-4 0 0\n")
    hoppings = qt.physics.TightBinding.from_wannier90(tmp_path / "a_hr.dat").hoppings
    assert hoppings == dict.fromkeys([(2, 0, 0), (-2, 0, 0)], -500 - 1000j)
    (tmp_path / "a_wsvec.dat").write_text(text[:-7])
    with pytest.raises(qt.QTTError, match="a_wsvec.dat.*truncated"):
        qt.physics.TightBinding.from_wannier90(tmp_path / "a_hr.dat")


def test_a_bad_cell_in_the_first_row_is_no_title(tmp_path):
    (tmp_path / "g.csv").write_text("tau,G\nn/a,-0.5\n0.25,-0.41\n0.5,-0.38\n")
    with pytest.raises(qt.QTTError, match="line 2: 'n/a'"):
        qt.read_table(tmp_path / "g.csv")
