"""Run the tutorials, and store their pictures with a palette to keep them small.

    python docs/tools/redraw.py [name ...]

Without a name, all of them run.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from PIL import Image

TUTORIALS = Path(__file__).resolve().parents[1] / "tutorials"


def shrink(source, target):
    with Image.open(source) as picture:
        picture.convert("RGB").quantize(256, Image.Quantize.MEDIANCUT).save(target, optimize=True)


def redraw(script):
    picture, start = script.with_suffix(".png"), time.perf_counter()
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-W", "error::RuntimeWarning", script]
        run = subprocess.run(command, cwd=folder, env=os.environ | {"MPLBACKEND": "Agg"})
        if run.returncode:
            sys.exit(f"{script.name} failed, and its picture is unchanged")
        shrink(Path(folder, picture.name), picture)
    seconds, size = time.perf_counter() - start, picture.stat().st_size
    print(f"{picture.name}: {seconds:.0f} s, {size / 1000:.0f} kB", flush=True)


if __name__ == "__main__":
    scripts = {script.stem: script for script in sorted(TUTORIALS.glob("*.py"))}
    if unknown := set(sys.argv[1:]) - set(scripts):
        sys.exit(f"No tutorial is named {min(unknown)}. Choose from {', '.join(scripts)}.")
    for name in sys.argv[1:] or scripts:
        redraw(scripts[name])
