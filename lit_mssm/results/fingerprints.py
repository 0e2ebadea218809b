"""What tells one run from another: its data and its settings."""

import hashlib
import json
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import asdict, replace
from itertools import chain
from typing import Any

import numpy as np

from lit_mssm.data.clock import shared_fields
from lit_mssm.data.series import SeriesSet, Values
from lit_mssm.io.limits import MAX_CELLS
from lit_mssm.settings import Settings

SIMULATED = "simulated"
_CUT = "cut"
_SCHEDULING = ("max_epochs", "min_epochs", "limit_train_batches", "fast_dev_run")


def fingerprint(settings: Settings, series: SeriesSet) -> str:
    """Two digests: of the values as read, inputs and ids, and of all else that places them."""
    # Simulated data follow from the settings, and may differ in the last bit between machines.
    simulated = settings.data.simulates(series)
    # The first digest is an earlier release's, which gave a table's blank rows no number.
    numbers = [str(row) for row in range(len(series.all_ids))]
    ids = numbers[: len(series)] if series.all_ids == numbers else series.ids
    inputs = _padded(series, series.row_inputs, series.row_inputs[series.lasts, None])
    content = _digest(chain(_padded(series, series.as_read), inputs, [repr(ids).encode()]))
    grid, clock = series.grid, None
    if grid is not None:
        origin = grid.origin if isinstance(grid.origin, str) else float(grid.origin)
        shifts = None if grid.shifts is None else grid.shifts.tolist()
        clock = [origin, float(grid.step), grid.unit, grid.offsets.tolist(), shifts]
    shape = len(series), int(series.lengths.max()), series.row_values.shape[1]
    frame = [shape, series.lengths.tolist(), series.all_ids, clock, series.labels]
    frame += series.left_out
    layout = getattr(series.source, "layout", None)
    if series.row_times is not None and not simulated:
        longest: Any = series.take([series.lengths.argmax()]).row_times
        fill = longest if layout in ("wide", "columns") else np.nan
        counting = series.clock and shared_fields(replace(series.clock, pace=None))
        frame += [_digest(_padded(series, series.row_times, fill)), counting]
    if series.covariates is not None and not simulated:
        frame += [_digest([series.covariates.tobytes()]), series.covariate_names]
    frame += [_digest([x.tobytes()]) for x in (series.row_sides, series.outcomes) if x is not None]
    # Earlier releases also digested an array's inputs past a series' end, which are not kept.
    is_cut = series.input_names and np.ptp(series.lengths) and layout is None and not simulated
    digests = SIMULATED if simulated else content, _digest([json.dumps(frame).encode()])
    return " ".join([*digests, *[_CUT] * bool(is_cut)])


def _padded(series: SeriesSet, rows: Values, fill: Any = np.nan) -> Iterator[bytes]:
    """Yield the rows padded, a block at a time. Sets too large ever to have been padded are not."""
    longest = int(series.lengths.max())
    if len(series) * longest > MAX_CELLS:
        yield rows.tobytes()
        return
    fill = np.broadcast_to(fill, (len(series), longest, *rows.shape[1:]))
    for part in np.array_split(np.arange(len(series)), min(len(series), fill.size // 10**6 + 1)):
        block = fill[part]
        block[np.arange(longest) < series.lengths[part, None]] = rows[
            series.firsts[part[0]] : series.lasts[part[-1]] + 1
        ]
        yield block.tobytes()


def _digest(parts: Iterable[bytes]) -> str:
    digest = hashlib.sha256()
    for part in parts:
        digest.update(part)
    return digest.hexdigest()


def same_data(saved: str, current: str) -> bool:
    """Compare fingerprints. An earlier release saved the first of the two digests only."""
    if current.endswith(_CUT) and not saved.endswith(_CUT) and " " in saved:
        return saved.split()[1] == current.split()[1]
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
