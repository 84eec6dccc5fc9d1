"""Folders in which long calculations keep their progress."""

from __future__ import annotations

import zipfile
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from qttnet.support.atomic import FilePath, checked_path, replacing
from qttnet.support.errors import QTTError

FORMAT = 1


class Checkpoint:
    """Named records of arrays. ``problem`` and ``samples`` of its input tell problems apart.

    Samples may differ by ``tol`` times the largest. With ``path=None`` nothing is kept.
    """

    def __init__(
        self, path: FilePath | None, problem: str, samples: Any = (), tol: float = 1e-11
    ) -> None:
        self.folder = None if path is None else checked_path(path)
        if self.folder is None:
            return
        samples = np.asarray(samples)
        if (stored := self.read("problem")) is None:
            empty = self.folder.is_dir() and all(
                x.name.startswith(".") for x in self.folder.iterdir()
            )
            if self.folder.exists() and not empty:
                raise QTTError(
                    f"checkpoint={path} exists, but is no checkpoint; name a new or empty folder"
                )
            self.folder.mkdir(parents=True, exist_ok=True)
            self.write("problem", {"format": FORMAT, "problem": problem, "samples": samples})
        elif stored.get("format") != FORMAT:
            raise QTTError(
                f"checkpoint={path} has format version {stored.get('format')}, "
                f"but this release reads {FORMAT}"
            )
        elif (
            stored["problem"] != problem
            or stored["samples"].shape != samples.shape
            or not np.allclose(
                stored["samples"], samples, rtol=1e-9, atol=tol * abs(samples).max(initial=0)
            )
        ):
            cause = "other input values" if stored["problem"] == problem else f"{stored['problem']}"
            raise self.foreign(cause)

    def foreign(self, cause: str) -> QTTError:
        """Samples can miss a difference, so each solver also tests what it reads back."""
        return QTTError(
            f"checkpoint={self.folder} is from another problem ({cause}); name a new folder"
        )

    def read(self, name: str) -> dict[str, np.ndarray] | None:
        if self.folder is None or not (path := self.folder / f"{name}.npz").is_file():
            return None
        try:
            with np.load(path, allow_pickle=False) as record:
                return dict(record)
        except (OSError, ValueError, EOFError, zipfile.BadZipFile) as error:
            raise QTTError(
                f"{path}: is damaged ({error}); delete it to do that work again"
            ) from None

    def write(self, name: str, record: Mapping[str, Any]) -> None:
        if self.folder is not None:
            with replacing(self.folder / f"{name}.npz") as file:
                np.savez(file, **record)


def packed(name: str, arrays: Sequence[Any]) -> dict[str, np.ndarray]:
    return {f"{name}.{n}": array for n, array in enumerate(arrays)}


def unpacked(name: str, record: Mapping[str, np.ndarray]) -> list[np.ndarray]:
    return [record[f"{name}.{n}"] for n in range(sum(key.startswith(f"{name}.") for key in record))]
