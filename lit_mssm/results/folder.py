"""Who may write to a run folder, and whether it holds the run that is asked for."""

import hashlib
import shutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from lit_mssm.data.series import SeriesSet
from lit_mssm.errors import InputError
from lit_mssm.files import write_text
from lit_mssm.settings import Settings

CONFIG, SUMMARY, FINGERPRINT, LOCK = "config.yaml", "summary.json", "data.sha256", ".lock"
RUN_FILES = (
    SUMMARY,
    "*.ckpt",
    "model.npz",
    "series.npz",
    "assignments.csv",
    "scores.csv",
    "history.json",
    "report.html",
    "tensorboard",
    FINGERPRINT,
    CONFIG,
)


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """The system releases the lock when its process dies, so a killed run can be resumed."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock = FileLock(folder / LOCK)
        lock.acquire(timeout=0)
    except Timeout as error:
        raise InputError(f"another process is working in {folder}") from error
    except OSError as error:
        raise InputError(f"cannot write to {folder}: {error.strerror}") from error
    try:
        yield
    finally:
        lock.release()


def is_finished(folder: Path) -> bool:
    return (folder / SUMMARY).is_file()


def claim(folder: Path, settings: Settings, series: SeriesSet, overwrite: bool = False) -> None:
    """Make the locked `folder` this run's, unless it holds another."""
    if overwrite:
        clear(folder)
    for partial in folder.glob(".*.partial"):
        partial.unlink()
    way_out = "Choose another --out, or add --overwrite."
    digest = hashlib.sha256()
    for part in (series.values.tobytes(), series.inputs.tobytes(), repr(series.ids).encode()):
        digest.update(part)
    # Simulated data follow from the settings, and may differ in the last bit between machines.
    fingerprint = digest.hexdigest() if settings.data.path else "simulated"
    if (folder / CONFIG).is_file():
        changes = differences(Settings.from_file(folder / CONFIG), settings)
        if changes:
            raise InputError(f"{folder} holds a run with other settings ({changes}). {way_out}")
        if (folder / FINGERPRINT).is_file() and (folder / FINGERPRINT).read_text() != fingerprint:
            raise InputError(
                f"{folder} holds a run on other data than {settings.data.path}. {way_out}"
            )
    elif taken := [path.name for pattern in RUN_FILES for path in folder.glob(pattern)]:
        raise InputError(f"{folder} is not a run folder, but has {taken[0]} in it. {way_out}")
    if not is_finished(folder):
        write_text(folder / CONFIG, settings.to_yaml())
        write_text(folder / FINGERPRINT, fingerprint)


def clear(folder: Path) -> None:
    """Remove a run's own files, and nothing else."""
    for pattern in RUN_FILES:
        for path in folder.glob(pattern):
            shutil.rmtree(path) if path.is_dir() else path.unlink()


def differences(saved: Settings, wanted: Settings) -> str:
    """The settings that would change the result, in words. The hardware and a file's place may."""
    before, after = (
        {
            name: value
            for name, value in _flattened(asdict(settings)).items()
            if name != "data.path"
            and (name == "trainer.max_epochs" or not name.startswith("trainer."))
        }
        | {"data from a file": settings.data.path is not None}
        for settings in (saved, wanted)
    )
    changed = [name for name in before | after if before.get(name) != after.get(name)]
    return "; ".join(
        f"{name} was {before.get(name)}, now {after.get(name)}" for name in changed[:3]
    )


def _flattened(nested: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    flat = {}
    for name, value in nested.items():
        flat |= (
            _flattened(value, f"{prefix}{name}.")
            if isinstance(value, Mapping)
            else {prefix + name: value}
        )
    return flat
