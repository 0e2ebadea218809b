"""Forecasts and states as long tables, with a row for each series, time and coordinate."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from lit_mssm.data.clock import time_labels
from lit_mssm.data.series import SeriesSet, by_length, steps_within, unpadded, with_left_out
from lit_mssm.errors import InputError
from lit_mssm.inference.prediction import Bands
from lit_mssm.results.asked import asked_times
from lit_mssm.results.fitted import FittedMixture

_PARTS = ("mean", "median", "lower", "upper")


def at_levels(
    model: FittedMixture, series: SeriesSet, horizon: int | None, level: Any, **given: Any
) -> Bands:
    """Return `model.forecast`. For a list of levels, `lower` and `upper` have an axis in front."""
    if not np.ndim(level):
        return model.forecast(series, horizon, level, **given)
    if np.ndim(level) > 1 or not len(level) or len(set(level)) < len(level):
        raise InputError(f"level must be a number, or a list of different ones; got {level}")
    if given.get("memberships") is None:
        given["memberships"] = model.assign(series).reported_memberships
    found = [model.forecast(series, horizon, one, **given) for one in level]
    ends = {name: torch.stack([getattr(bands, name) for bands in found]) for name in _PARTS[2:]}
    return found[0]._replace(**ends)


def forecast_columns(
    series: SeriesSet, bands: Bands, times: Any, level: Any = 0.9
) -> dict[str, Any]:
    """Return the table of forecasts: at `times`, or else at the steps after the last values."""
    horizon, parts = bands.mean.shape[1], {name: getattr(bands, name) for name in _PARTS}
    if np.ndim(level):
        ends = {name: parts.pop(name) for name in _PARTS[2:]}
        parts |= {
            f"{name}_{100 * one:.10g}": ends[name][at]
            for at, one in enumerate(level)
            for name in ends
        }
    rows = np.stack([np.concatenate(part.numpy()) for part in parts.values()], 1)
    if times is not None:
        return _columns(
            asked_times(series, times), rows, "channel", series.channels, None, list(parts)
        )
    return _columns(series, rows, "channel", series.channels, horizon, list(parts))


def state_columns(
    model: FittedMixture, series: SeriesSet, level: float, memberships: Any, times: Any
) -> dict[str, Any]:
    """Smooth the series, those of like lengths together, and return the table."""
    names = list(model.mixture.family.reported_names)
    steps = series if times is None else asked_times(series, times)
    groups = by_length(series.lengths) if times is None else [np.arange(len(series))]
    rows = np.empty((steps.lengths.sum(), len(_PARTS), len(names)))
    for group in groups:
        some = series.take(group) if len(groups) > 1 else series
        bands = model.smooth(
            some, level, None if memberships is None else memberships[group], times
        )
        parts = np.stack([getattr(bands, name).numpy() for name in _PARTS], 2)
        rows[np.isin(steps.owners, group)] = unpadded(parts, steps.lengths[group])
    return _columns(steps, rows, "state", names)


def _columns(
    series: SeriesSet,
    rows: NDArray[Any],
    kind: str,
    names: list[str],
    horizon: int | None = None,
    parts: Sequence[str] = _PARTS,
) -> dict[str, Any]:
    """A series that was left out has rows without times and numbers: one step, or the horizon's."""
    lengths = series.lengths if horizon is None else np.full(len(series), horizon)
    lengths = with_left_out(lengths, series.left_out, horizon or 1)
    places, steps = np.arange(len(lengths)).repeat(lengths), steps_within(lengths)
    owners = with_left_out(np.arange(len(series)), series.left_out, -1)[places]
    kept, times = owners >= 0, np.full(len(places), None)
    starts = 0 if horizon is None else series.observed_lengths[owners[kept]]
    times[kept] = time_labels(series, owners[kept], steps[kept] + starts)
    numbers = np.full((len(places), *rows.shape[1:]), np.nan)
    numbers[kept] = rows
    columns = {"series": np.array(series.all_ids, dtype=object)[places], "time": times}
    columns |= {} if horizon is None else {"horizon": steps + 1}
    table: dict[str, Any] = {name: column.repeat(len(names)) for name, column in columns.items()}
    table |= {"time": table["time"].tolist(), kind: np.tile(np.array(names, object), len(places))}
    return table | {name: numbers[:, part].ravel() for part, name in enumerate(parts)}
