"""Who may write to a run folder, and whether it holds the run that is asked for."""

import hashlib
import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Any

from lit_mssm.data.series import SeriesSet
from lit_mssm.errors import AlreadyFinished, InputError
from lit_mssm.io.recorded import clock_settings
from lit_mssm.runtime.files import remove, write_text
from lit_mssm.runtime.locks import locked
from lit_mssm.settings import Settings

CONFIG, SUMMARY, FINGERPRINT = "config.yaml", "summary.json", "data.sha256"
SIMULATED = "simulated"
REPORT = "report.html"
BEST, SELECTION = "best", "selection.json"  # in a sweep's folder
FAILURE = "failure.txt"  # why a sweep's cell did not finish
RUN_FILES = (
    SUMMARY,
    "epoch-*.ckpt",
    "model.npz",
    "series.npz",
    "assignments.csv",
    "scores.csv",
    "series_params.csv",
    "history.json",
    REPORT,
    "tensorboard",
    FINGERPRINT,
    CONFIG,
)
_SCHEDULING = ("max_epochs", "min_epochs", "limit_train_batches", "fast_dev_run")


def is_finished(folder: Path) -> bool:
    return (folder / SUMMARY).is_file()


def fingerprint(settings: Settings, series: SeriesSet) -> str:
    """Two digests: of the values as read, inputs and ids, and of all else that places them."""
    # Simulated data follow from the settings, and may differ in the last bit between machines.
    # Series that are handed over beside such settings were read from somewhere, or lack labels.
    described = settings.data.simulation.sizes and not settings.data.path
    simulated = described and series.source is None and series.labels is not None
    values = series.values if series.original is None else series.original
    # The first digest is an earlier release's, which gave a table's blank rows no number.
    numbers = [str(row) for row in range(len(series.all_ids))]
    ids = numbers[: len(series)] if series.all_ids == numbers else series.ids
    content = _digest(values.tobytes(), series.inputs.tobytes(), repr(ids).encode())
    grid, clock = series.grid, None
    if grid is not None:
        origin = grid.origin if isinstance(grid.origin, str) else float(grid.origin)
        shifts = None if grid.shifts is None else grid.shifts.tolist()
        clock = [origin, float(grid.step), grid.unit, grid.offsets.tolist(), shifts]
    frame = [values.shape, series.lengths.tolist(), series.all_ids, clock, series.labels]
    frame += series.left_out
    if series.times is not None and not simulated:
        frame += [_digest(series.times.tobytes()), series.clock and clock_settings(series.clock)]
    if series.covariates is not None and not simulated:
        frame += [_digest(series.covariates.tobytes()), series.covariate_names]
    return f"{SIMULATED if simulated else content} {_digest(json.dumps(frame).encode())}"


def _digest(*parts: bytes) -> str:
    digest = hashlib.sha256()
    for part in parts:
        digest.update(part)
    return digest.hexdigest()


def same_data(saved: str, current: str) -> bool:
    """Compare fingerprints. An earlier release saved the first of the two digests only."""
    return saved in (current, current.partition(" ")[0], SIMULATED)


@contextmanager
def claimed(
    folder: Path, settings: Settings, series: SeriesSet, overwrite: bool = False
) -> Iterator[None]:
    """Lock `folder` and make it this run's, unless it holds another.

    Raises:
        AlreadyFinished: It holds this very run, complete, and has not been touched.
    """
    data = fingerprint(settings, series)
    if not overwrite and is_finished(folder):
        _check_vacant(folder, settings, data)
    with locked(folder):
        if (folder / "sweep.yaml").exists():
            raise InputError(f"{folder} holds a sweep. Choose another --out.")
        if overwrite:
            clear(folder)
        _check_vacant(folder, settings, data)
        for leftover in (*folder.glob(".*.partial"), *folder.glob(FAILURE)):
            leftover.unlink()
        write_text(folder / CONFIG, settings.to_yaml())
        write_text(folder / FINGERPRINT, data)
        yield


def _check_vacant(folder: Path, settings: Settings, data: str) -> None:
    way_out = "Choose another --out, or add --overwrite."
    if (folder / CONFIG).is_file():
        changes = differences(Settings.from_file(folder / CONFIG), settings)
        if changes:
            raise InputError(f"{folder} holds a run with other settings ({changes}). {way_out}")
        saved = folder / FINGERPRINT
        if saved.is_file() and not same_data(saved.read_text(), data):
            source = settings.data.path or "these"
            raise InputError(f"{folder} holds a run on other data than {source}. {way_out}")
    elif taken := [path.name for pattern in RUN_FILES for path in folder.glob(pattern)]:
        raise InputError(f"{folder} is not a run folder, but has {taken[0]} in it. {way_out}")
    if is_finished(folder):
        raise AlreadyFinished(
            f"{folder} already holds this run, finished; --overwrite fits it again"
        )


def clear(folder: Path) -> None:
    """Remove a run's own files, and nothing else."""
    for pattern in (*RUN_FILES, FAILURE):
        for path in folder.glob(pattern):
            remove(path)


def decisive_settings(settings: Settings) -> dict[str, Any]:
    """Those that would change the result, by dotted name. The hardware and a file's place may."""
    return {
        name: value
        for name, value in _flattened(asdict(settings.recorded())).items()
        if name != "data.path"
        and (not name.startswith("trainer.") or name.removeprefix("trainer.") in _SCHEDULING)
    } | {"data from a file": settings.data.path is not None}


def differences(saved: Settings, wanted: Settings) -> str:
    """The decisive settings that differ, in words."""
    before, after = decisive_settings(saved), decisive_settings(wanted)
    changed = [name for name in before | after if before.get(name) != after.get(name)]
    return "; ".join(
        f"{name} was {before.get(name)}, now {after.get(name)}" for name in changed[:3]
    )


def _flattened(nested: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for name, value in nested.items():
        flat |= (
            _flattened(value, f"{prefix}{name}.")
            if isinstance(value, Mapping)
            else {prefix + name: value}
        )
    return flat
