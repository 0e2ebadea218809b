"""Atomic writes: a reader sees the old file or the new one, never part of either."""

import json
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

from lit_mssm.errors import InputError


@contextmanager
def atomic_writer(path: str | Path) -> Iterator[IO[bytes]]:
    """Yield a binary file whose content `path` takes once the block has ended without an error.

    A file that is replaced keeps its mode and its links. A pipe or a device is written to directly.
    """
    try:
        with _writer(Path(path)) as file:
            yield file
    except BrokenPipeError:
        raise
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror or error}") from error


@contextmanager
def _writer(path: Path) -> Iterator[IO[bytes]]:
    if is_standard_output(path) or (path.exists() and not path.is_file()):
        with path.open("ab") as file:
            yield file
        return
    path = Path(os.path.realpath(path))
    partial = path.with_name(f".{path.name}.{os.getpid()}.partial")
    path.parent.mkdir(parents=True, exist_ok=True)
    try:
        with partial.open("wb") as file:
            if path.exists():
                _take_permissions(partial, path)
            yield file
            file.flush()
            os.fsync(file.fileno())
        if path.exists() and path.stat().st_nlink > 1:
            shutil.copyfile(partial, path)  # a rename would part it from its other names
        else:
            partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def _take_permissions(new: Path, old: Path) -> None:
    old.open("ab").close()  # a rename would get round a file's write protection
    with suppress(AttributeError, PermissionError):  # Windows has no owners, and few may set them
        os.chown(new, old.stat().st_uid, old.stat().st_gid)
    shutil.copymode(old, new)


def is_standard_output(path: Path) -> bool:
    """Return whether `path` is where this process prints, as /dev/stdout is."""
    try:
        return os.path.samestat(path.stat(), os.fstat(1))
    except OSError:
        return False


def write_bytes(path: str | Path, content: bytes) -> None:
    with atomic_writer(path) as file:
        file.write(content)


def write_text(path: str | Path, text: str) -> None:
    write_bytes(path, text.encode())


def write_json(path: str | Path, content: Any) -> None:
    write_text(path, json.dumps(content, indent=2, allow_nan=False) + "\n")


def read_json(path: str | Path) -> Any:
    try:
        return json.loads(Path(path).read_bytes())
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error
    except ValueError as error:
        raise InputError(f"{path} is not valid JSON: {error}") from error
