"""What the examples share: their options, and where their figures go.

In a notebook, set ``study.FULL = True`` or ``study.FILE = "..."`` after the import.
"""

import argparse
import importlib
import sys
from pathlib import Path

from matplotlib import pyplot

_parser = argparse.ArgumentParser(description="An example of qttnet. Figures go to ./figures.")
_parser.add_argument("--full", action="store_true", help="run at the size of the paper")
_parser.add_argument("--file", help="your own data, for the examples that take some")
_NOTEBOOK = "ipykernel" in sys.modules
_is_example = Path(sys.argv[0]).resolve().parent == Path(__file__).resolve().parent
_options = _parser.parse_args(sys.argv[1:] if _is_example else [])
FULL, FILE = _options.full, _options.file


def size(quick, full):
    return full if FULL else quick


def require(module):
    try:
        return importlib.import_module(module)
    except ImportError:
        sys.exit(f"This example needs {module}. In the checkout, run: pip install '.[examples]'")


def panels(rows, columns):
    return pyplot.subplots(rows, columns, figsize=(4.3 * columns, 3.3 * rows), layout="constrained")


def finish(figure, name):
    if _NOTEBOOK:
        return pyplot.show()
    Path("figures").mkdir(exist_ok=True)
    figure.savefig(f"figures/{name}.png", dpi=100)
    return print(f"wrote figures/{name}.png")


def largest_error(values, reference):
    return abs(values - reference).max() / abs(reference).max()


def meets_cutoff(f, array, cutoff):
    """Each bond may discard that much of the squared norm."""
    lost = (abs(f.to_array() - array) ** 2).sum() / (abs(array) ** 2).sum()
    return lost <= cutoff * len(f.layout.sites)
