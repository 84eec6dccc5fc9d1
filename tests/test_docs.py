"""The manual's code blocks, the docstrings' examples and the list of public names."""

import doctest
import inspect
import pkgutil
import re
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest
from matplotlib import pyplot

import qttnet as qt

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
KEY = r"[A-ZŚ][^\W\d]+(?:[ -][^\W\d]+)? (?:19|20)\d\d[a-z]?"
PAGES = [
    x
    for x in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if BLOCK.search(x.read_text()) and x.name != "equations.md"
]

PUBLIC = {
    "qttnet": """AccuracyWarning Axis ConvergenceError Layout PatchedQTT QTT QTTError QTTOperator
        QTTree Solution TreeLayout add affine apply argmax best_layout combine compress constant
        convolve coordinate cumsum cumulative_integral delta derivative distance eigensolve einsum
        evolve expectation exponential fixed_point fourier from_array from_cores from_function
        from_mps from_samples from_triqs heaviside inner invert itensor load map matmul max_abs
        multiply norm operators physics plot read_table read_triqs resample reverse sample save
        shift solve substitute to_imaginary_time to_matsubara to_triqs toolkit""",
    "qttnet.operators": """affine diagonal fourier from_kernel from_matrix from_mpo function
        identity laplacian""",
    "qttnet.physics": """ContourFunction HubbardAtom TightBinding bse_rhs bubble change_channel
        chemical_potential contour_dyson density dyson eliashberg flex kanamori kramers_kronig
        lattice_susceptibility matsubara_sum parquet poles rpa second_order_self_energy self_energy
        solve_bse susceptibility to_relative_time""",
    "qttnet.plot": """against_bond bonds cut image patches singular_values""",
    "qttnet.itensor": """Bosonic Fermionic Index MPO MPS OpSum add affinetransform apply asdiagonal
        automul contract correlation_matrix cumsum dmrg dot expect expqtt extractdiagonal
        findallsiteinds_by_tag findallsites_by_tag fouriertransform inner linkdims linsolve
        maxlinkdim norm normalize orthogonalize outer phase_rotation poletomps random_mps
        rearrange_siteinds reverseaxis shiftaxis siteinds tdvp to_tau to_wn truncate""",
}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_code_blocks_run_and_their_assertions_hold(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(compile("\n".join(BLOCK.findall(page.read_text())), page.name, "exec"), {})
    pyplot.close("all")


def test_each_cited_work_is_in_the_bibliography():
    table = (ROOT / "docs" / "bibliography.md").read_text()
    keys = re.findall(rf"^\| ({KEY}) \|", table, re.MULTILINE)
    sources = ("*.md", "docs/**/*.md", "docs/**/*.py", "examples/*.py", "qttnet/**/*.py")
    text = " ".join(x.read_text() for pattern in sources for x in ROOT.glob(pattern))
    cited = set(re.findall(rf"\[({KEY})\]", " ".join(text.split())))
    assert len(keys) == len(set(keys)) and len(cited) > 20 and not cited - set(keys)


def test_links_lead_to_files_and_headings():
    for page in [*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")]:
        for name, anchor in re.findall(r"\]\(([\w/.]*)(?:#([\w-]+))?\)", page.read_text()):
            target = page.parent / name if name else page
            assert target.exists(), (page.name, name)
            if anchor:
                headings = re.findall(r"^#+ (.*)", target.read_text().lower(), re.MULTILINE)
                known = [re.sub(r"[^\w -]", "", x).replace(" ", "-") for x in headings]
                assert anchor in known, (page.name, name, anchor)


def test_the_citation_names_this_version():
    assert f"\nversion: {qt.__version__}\n" in (ROOT / "CITATION.cff").read_text()


def test_docstring_examples():
    names = [
        x.name for x in pkgutil.walk_packages(qt.__path__, "qttnet.") if "__main__" not in x.name
    ]
    finder, runner = doctest.DocTestFinder(), doctest.DocTestRunner()
    for name in names:
        for example in finder.find(import_module(name), globs={"qt": qt, "np": np}):
            runner.run(example)
            pyplot.close("all")
    assert runner.tries > 20 and runner.failures == 0


@pytest.mark.parametrize("name", PUBLIC)
def test_the_public_names_are_these(name):
    module = import_module(name)
    assert sorted(module.__all__) == PUBLIC[name].split()
    assert all(getattr(module, x).__doc__ for x in module.__all__)


def test_the_toolkit_is_what_its_table_lists():
    table = (ROOT / "docs" / "equations.md").read_text().partition("## The toolkit")[2]
    cells = " ".join(re.findall(r"^\| (`.*?) \|", table, re.MULTILINE))
    assert sorted(re.findall(r"`(\w+)", cells)) == sorted(qt.toolkit.__all__)


def test_the_own_equation_agrees_with_dense_numpy():
    (code,), names = BLOCK.findall((ROOT / "docs" / "equations.md").read_text()), {}
    assert len([line for line in code.splitlines() if line]) <= 15
    exec(code, names)
    U, beta, size = names["U"], names["beta"], 2**15
    nu = (2 * np.fft.fftfreq(size, 1 / size) + 1) * np.pi / beta
    tau = (np.arange(size) + 0.5) * beta / size
    half_step, twist = np.exp(1j * (nu - nu[0]) * tau[0]), np.exp(1j * nu[0] * tau)
    green = 1 / (1j * nu + 1j * np.sign(nu))
    for _ in range(60):
        g = (np.fft.fft((green - 1 / (1j * nu)) / half_step) / twist / beta).real - 0.5
        sigma = np.fft.ifft(U**2 * g * g * g[::-1] * twist) * half_step * beta
        green += 0.5 * (1 / (1j * nu - green - sigma) - green)
    assert abs(names["green"](names["sigma"])(nu=nu[:500]) - green[:500]).max() < 1e-6


@pytest.mark.parametrize("name", PUBLIC)
def test_public_functions_are_documented_in_full(name):
    module = import_module(name)
    for function in filter(inspect.isfunction, (getattr(module, x) for x in module.__all__)):
        text = function.__doc__
        assert all(f"{x}\n" in text for x in ("Returns", "Examples")), function
        listed = re.findall(r"\w+", " ".join(re.findall(r"^    ([\w, *]+)$", text, re.MULTILINE)))
        assert set(inspect.signature(function).parameters) <= set(listed), function
