"""The ``qttnet`` command. Parsing imports nothing heavy, so ``--help`` answers at once."""

from __future__ import annotations

import argparse
import json
import re
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module
from typing import Any, NoReturn

from qttnet import __version__
from qttnet.support.errors import AccuracyWarning, ConvergenceError, QTTError


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise QTTError(f"{message}; see '{self.prog} --help'")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="qttnet", description="Quantics tensor trains for correlation functions.")
    parser.add_argument("--version", action="version", version=f"qttnet {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str) -> Any:
        subparser = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        subparser.add_argument("--json", action="store_true", help="print the report as JSON")
        return subparser.add_argument

    option = command("bse", "evaluate or solve the Bethe-Salpeter equation of the Hubbard atom")
    option("--bits", type=int, default=9, help="bits per frequency axis (default: 9)")
    option("--max-bond", type=int, default=100, help="cap on the bonds (default: 100)")
    option("--U", type=float, default=3.0, help="interaction (default: 3)")
    option("--beta", type=float, default=1.0, help="inverse temperature (default: 1)")
    option("--channel", choices=["density", "magnetic"], default="density")
    option(
        "--solve", action="store_true", help="find F from Gamma instead of inserting the exact F"
    )
    option("--rtol", type=float, default=1e-4, help="residual for --solve (default: 1e-4)")
    option("--plot", metavar="FILE", help="draw F, the result and their difference")

    option = command("parquet", "solve the parquet approximation for a level in a flat band")
    option("--U", type=float, default=1.5, help="interaction (default: 1.5)")
    option("--beta", type=float, default=1.0, help="inverse temperature (default: 1)")
    option("--bits", type=int, default=14, help="bits per frequency axis (default: 14)")
    option("--hybridization", type=float, default=0.0, help="V (default: 0, the atom)")
    option("--half-bandwidth", type=float, default=5.0, help="D (default: 5)")
    option("--level", type=float, default=0.0, help="its energy (default: 0, half filling)")
    option("--tol", type=float, default=1e-4, help="accuracy of the vertices (default: 1e-4)")
    option("--max-bond", type=int, help="cap on the bonds")
    option("--checkpoint", metavar="FOLDER", help="keep the last iterate, and resume from it")
    option("--plot", metavar="FILE", help="draw the vertices and the self-energy")

    option = command("compress", "compress an array, a TRIQS Green's function or text columns")
    option("file", metavar="FILE", help=".npy, .npz, HDF5 or text")
    option("--dataset", metavar="NAME", help="the array or group within an .npz or HDF5 file")
    option("--bits", type=int, help="bits per axis (default: just enough; 18 for a text mesh)")
    option("--cutoff", type=float, help="discarded weight per bond")
    option(
        "--tol",
        type=float,
        help="the largest relative error (default: 1e-5 of the data's variation)",
    )
    option("--native", action="store_true", help="keep the points of an array or a TRIQS mesh")
    option("--pad", choices=["zero", "edge"], help="the values beyond the data")
    option("--max-bond", type=int, help="cap on the bonds")
    option("-o", "--output", metavar="OUT.h5", help="save the train")
    option("--force", action="store_true", help="overwrite the output")
    option("--columns", metavar="X,Y", help="text: Y, or X,Y, or X,RE,IM, from 1 (default: 1,2)")
    option("--block", type=int, help="text: which block between blank lines, from 1")
    option("--axis", choices=["interval", "imaginary_time", "matsubara"], help="text: what X is")
    option("--beta", type=float, help="text: inverse temperature of a thermal axis")
    option("--statistics", choices=["fermion", "boson"], help="text: default fermion")
    option("--noise", type=float, help="text: fit no closer than this standard deviation of Y")
    option("--delimiter", help="text: the column separator, if it is ambiguous")
    option("--header", choices=["yes", "no"], help="text: whether a first line 0,1 names columns")
    option("--decimal", help="text: the decimal mark, if it is ambiguous")

    option = command("info", "describe the trains and operators in a file")
    option("file", metavar="FILE")
    option("--name", help="one object of the file")

    option = command("expand", "write a saved train as a dense NumPy array")
    option("file", metavar="FILE")
    option("--name", help="one object of the file")
    option("-o", "--output", metavar="OUT.npy", required=True)
    option("--force", action="store_true", help="overwrite the output")
    return parser


def _text(value: Any) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{key} {_text(item)}" for key, item in value.items())
    if isinstance(value, list):
        separator = "; " if value and isinstance(value[0], str) else " "
        return separator.join(map(_text, value)) or "none"
    if value is None:
        return "not measured"
    return f"{value:.3g}" if isinstance(value, float) else str(value)


# The library's messages name its keywords, which here are flags.
_FLAGS = {
    r"\b(pad|decimal|delimiter)='(.+?)'": r"--\1 \2",
    r"\bheader=True": "--header yes",
    r"\bheader=False": "--header no",
    r"\bnative=True": "--native",
    r"\bmax_bond=?": "--max-bond ",
    r"\b(bits|cutoff|tol|rtol|noise)=": r"--\1 ",
    r"pass 1j \* y if it is Im G": "give --columns X,RE,IM if it is Im G",
    r"give load a layout": "read it in Python, by qt.load with a layout",
}


def _say(kind: str, message: Any) -> None:
    text = str(message)
    for keyword, flag in _FLAGS.items():
        text = re.sub(rf"(?<![^\s]){keyword}", flag, text)
    print(f"qttnet: {kind}: {' '.join(text.split())}", file=sys.stderr)


def main(argv: Sequence[str] | None = None) -> int:
    try:
        arguments = _parser().parse_args(argv)
        with warnings.catch_warnings():
            warnings.simplefilter("default", AccuracyWarning)
            warnings.showwarning = lambda message, *_, **__: _say("warning", message)
            report = import_module(f"qttnet.cli.{arguments.command}").run(arguments)
    except (QTTError, OSError) as error:
        _say("error", error)
        return 2
    except MemoryError as error:
        _say("error", f"this work does not fit in memory ({error}); use fewer bits or a lower bond")
        return 2
    except ConvergenceError as error:
        _say("error", error)
        return 1
    except KeyboardInterrupt:
        return 130
    if arguments.json:
        print(json.dumps(report))
    else:
        width = max(map(len, report))
        for key, value in report.items():
            print(
                f"{key if isinstance(value, dict) else key.replace('_', ' '):{width}}  "
                f"{_text(value)}"
            )
    return 0
