"""Random programs on small grids, run on compressed functions and on NumPy's arrays.

A case draws its axes from `AXES`, its operands from `FUNCTIONS` and `VALUES`, and up to three verbs
from `VERBS`. A new feature adds one entry to its table. Each verb is judged on the dense values of
the operands that it was given, so that errors neither add up nor hide each other.
"""

import traceback
import warnings
from pathlib import Path

import qttnet as qt
from comparison import algebra, differential, transforms  # noqa: F401  (they fill the table)
from comparison.dense import VERBS
from comparison.operands import Draw, Unfit

VERDICTS = ("right", "warned", "refused", "silent miss", "crash")
_PACKAGE = str(Path(qt.__file__).parent)


def _step(draw, f):
    """A verb that fits f: its name, its call and what is expected."""
    for name in draw.rng.permutation(list(VERBS)):
        try:
            return name, *VERBS[name](draw, f, f.to_array())
        except Unfit:
            pass
    raise AssertionError("no verb fits")


def compared(seed):
    """One of `VERDICTS`, and what was computed."""
    draw = Draw(seed)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        warnings.simplefilter("ignore", ResourceWarning)
        try:
            call, expected = draw.construction(draw.axes())
            for left in range(draw.integer(2, 5))[::-1]:
                f = call()
                fault = expected.fault(f)
                if other := [x for x in caught if not issubclass(x.category, qt.AccuracyWarning)]:
                    return "crash", f"{draw}: {other[0].category.__name__}: {other[0].message}"
                if caught:
                    return "warned", f"{draw}: {caught[0].message}"
                if fault:
                    return "silent miss", f"{draw}: {fault}"
                if not left or not hasattr(f, "layout"):
                    break
                name, call, expected = _step(draw, f)
                draw.note(f"-> {name}")
        except (qt.QTTError, qt.ConvergenceError) as error:
            return "refused", f"{draw}: {error}"
        except Exception as error:
            frames = traceback.extract_tb(error.__traceback__)
            last = [x for x in frames if x.filename.startswith(_PACKAGE)][-1:] or frames[-1:]
            return "crash", f"{draw}: {error!r} in {Path(last[0].filename).name}:{last[0].lineno}"
    return "right", str(draw)
