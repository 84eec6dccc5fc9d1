import json
import subprocess
import sys

import pytest

from qttnet.cli import main


def report(capsys, *arguments):
    assert main([*map(str, arguments), "--json"]) == 0
    return json.loads(capsys.readouterr().out)


def test_bse_reaches_the_floor_of_its_box(capsys, tmp_path):
    result = report(capsys, "bse", "--bits", 5, "--plot", tmp_path / "f.png")
    assert result["error"] == pytest.approx(result["box_error"], rel=1e-2)
    assert result["max_bond"] <= 100 and result["seconds"] > 0
    assert (tmp_path / "f.png").read_bytes().startswith(b"\x89PNG")


def test_bse_solves(capsys):
    result = report(capsys, "bse", "--bits", 3, "--solve", "--channel", "magnetic")
    assert result["error"] == pytest.approx(result["box_error"], rel=1e-2)


def test_bse_says_when_it_samples(capsys):
    assert main(["bse", "--bits", "21", "--max-bond", "8"]) == 0
    assert "ridge points" in capsys.readouterr().out


@pytest.mark.parametrize(
    "arguments",
    [
        ["bse", "--bits", "0"],
        ["bse", "--beta", "-1"],
        ["bse", "--max-bond", "x"],
        ["bse", "--plot", "no/such.png"],
        [],
    ],
)
def test_bad_input_is_one_line(capsys, arguments):
    assert main(arguments) == 2
    assert len(capsys.readouterr().err.splitlines()) == 1


def test_help_imports_nothing_heavy():
    run = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "qttnet", "--help"],
        capture_output=True,
        text=True,
    )
    assert "bse" in run.stdout and "numpy" not in run.stderr
