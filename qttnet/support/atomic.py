"""Writing a file so that a crash or a full disk leaves its earlier content whole."""

from __future__ import annotations

import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO

from qttnet.support.errors import QTTError

FilePath = str | os.PathLike[str]


def checked_path(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise QTTError(f"path is a {type(path).__name__}, but must be a file name")
    return Path(path).expanduser()


def writable_path(path: FilePath) -> Path:
    """The file that ``path`` stands for, behind any symbolic link."""
    target = checked_path(path).resolve()
    if not target.parent.is_dir() or (target.exists() and not target.is_file()):
        raise QTTError(f"{path}: must name an ordinary file in a folder that exists")
    if not os.access(target.parent, os.W_OK) or (
        target.exists() and not os.access(target, os.W_OK)
    ):
        raise QTTError(f"{path}: no permission to write there")
    return target


@contextmanager
def replacing(path: FilePath) -> Iterator[BinaryIO]:
    """A new file that takes the place of ``path`` once it is complete and on disk."""
    target = writable_path(path)
    draft = target.with_name(f".{target.name[:100]}.{uuid.uuid4().hex[:8]}.tmp")
    try:
        with open(draft, "xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        os.replace(draft, target)
    except OSError as error:
        raise OSError(
            error.errno, f"{error.strerror or error}; nothing was changed", str(path)
        ) from None
    finally:
        draft.unlink(missing_ok=True)


@contextmanager
def one_writer(path: Path) -> Iterator[None]:
    """Make processes that update files in one folder take turns, where the system can lock."""
    folder = None
    with suppress(ImportError, OSError):
        import fcntl  # noqa: PLC0415

        folder = os.open(path.parent, os.O_RDONLY)
        fcntl.flock(folder, fcntl.LOCK_EX)
    try:
        yield
    finally:
        if folder is not None:
            os.close(folder)
