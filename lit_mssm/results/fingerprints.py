"""What tells one run from another: its data and its settings."""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

from lit_mssm.data.series import SeriesSet
from lit_mssm.io.times.recorded import clock_settings
from lit_mssm.settings import Settings

SIMULATED = "simulated"
_SCHEDULING = ("max_epochs", "min_epochs", "limit_train_batches", "fast_dev_run")


def fingerprint(settings: Settings, series: SeriesSet) -> str:
    """Two digests: of the values as read, inputs and ids, and of all else that places them."""
    # Simulated data follow from the settings, and may differ in the last bit between machines.
    simulated = settings.data.simulates(series)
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
