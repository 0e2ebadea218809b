"""Times kept as they were recorded: a step for each row, however uneven the gaps."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lit_mssm.data.clock import (
    TIME_UNITS,
    clock_times,
    parse_time,
    shown,
    since_origin,
    times_at,
)
from lit_mssm.data.series import Clock, SeriesSet
from lit_mssm.errors import InputError
from lit_mssm.io.checks import counted, observed_lengths
from lit_mssm.io.options import COMMON, OWN_START, ReadOptions
from lit_mssm.io.times.grid import Placement, SortedRows
from lit_mssm.io.times.staggered import without_padding


def place_as_recorded(
    series: NDArray[np.int64],
    times: NDArray[Any],
    where: Callable[[int], str],
    ids: list[str] | None = None,
) -> Placement:
    """Each row is a step of its series, in order of time. Rows of one time keep their order."""
    rows = SortedRows(series, times, where, ids)
    placement = rows.placement(np.arange(len(series)) - rows.first[rows.series], None)
    notes: tuple[str, ...] = ()
    if (twice := rows.continues & (rows.times[1:] == rows.times[:-1])).any():
        notes = (
            f"Kept {counted(int(twice.sum()), 'repeated time')} as further measurements: "
            f"{rows.pair(twice.argmax())}. If they are of different series, set --data.id.",
        )
    return replace(placement, times=times, notes=notes)


def recorded_fields(
    placement: Placement, series: NDArray[np.int64], options: ReadOptions, zone: dict[str, Any]
) -> dict[str, Any]:
    """The `times` and `clock` of a `SeriesSet`, from rows that were placed as recorded."""
    if placement.times is None:
        return {}
    moments = np.full(
        (len(placement.lengths), placement.lengths.max()), None, placement.times.dtype
    )
    moments[series, placement.steps] = placement.times
    clock = chosen_clock(moments, options, zone)
    return {"times": since_origin(moments, clock), "clock": clock}


def fields_of_array(
    given: NDArray[Any],
    values: NDArray[np.float64],
    lengths: NDArray[np.int64] | None,
    options: ReadOptions,
) -> dict[str, Any]:
    """`times` and `clock`, from numbers or dates shaped (time,) or (series, time)."""
    name, shape = options.time[0], values.shape[:2]
    if given.dtype.kind not in "iufM" or given.shape not in (shape, shape[1:]):
        raise InputError(
            f"the array {name!r} must hold numbers or dates, shaped {shape} or {shape[1:]}"
        )
    moments = np.broadcast_to(given, shape).astype("M8[us]" if given.dtype.kind == "M" else float)
    lengths = observed_lengths(values) if lengths is None else lengths
    empty = np.isnan(values).all((1, 2))
    valid = np.arange(shape[1]) < np.where(empty, 0, lengths)[:, None]
    moments[~valid] = None
    wrong = np.isnan(moments) & valid
    wrong[:, 1:] |= moments[:, 1:] < moments[:, :-1]
    if wrong.any():
        row, step = np.argwhere(wrong)[0]
        raise InputError(
            f"in {name!r}, the time of series {row} at step {step} (from 0) is missing, or "
            "earlier than the one before"
        )
    clock = chosen_clock(moments, options, {})
    return {"times": since_origin(moments, clock), "clock": clock}


def chosen_clock(moments: NDArray[Any], options: ReadOptions, zone: dict[str, Any]) -> Clock:
    """The origin and unit for (series, time) numbers or dates, which are padded with NaN or NaT."""
    if np.isinf(moments).any():
        raise InputError("a time is infinite")
    dated, earliest = moments.dtype.kind == "M", np.sort(moments[:, 0])[:1]
    if not dated and options.time_unit:
        raise InputError("--data.time_unit is for dates, and the times are plain numbers")
    unit = (options.time_unit or _natural_unit(moments)) if dated else "number"
    if dated and (unit := unit.lower().removesuffix("s")) not in TIME_UNITS:
        raise InputError(
            f"--data.time_unit takes {', '.join(TIME_UNITS)}; got {options.time_unit!r}"
        )
    given = options.time_origin
    if given not in (None, OWN_START, COMMON):
        earliest = np.array([parse_time(given, dated, "--data.time_origin", Clock(**zone))])
    elif not dated and not _are_stamps(moments):
        earliest = np.zeros(1)
    clock = Clock(str(shown(earliest)[0]) if dated else float(earliest[0]), unit, **zone)
    clock = replace(clock, gap=_usual_gap(since_origin(moments, clock)))
    return _from_own_starts(moments, clock) if given == OWN_START else clock


def with_recorded_times(series: SeriesSet, options: ReadOptions | None = None) -> SeriesSet:
    """Series on a grid with the times of their steps; those without any times count from 0.

    Example:
        >>> from lit_mssm.io.containers import as_series
        >>> with_recorded_times(as_series([[5, 6, 7], [8]])).times.tolist()
        [[0.0, 1.0, 2.0], [0.0, nan, nan]]
    """
    if series.times is not None:
        return series
    grid, steps = series.grid, np.arange(series.values.shape[1])
    valid = steps < series.lengths[:, None]
    if grid is None:
        return replace(series, times=np.where(valid, steps, np.nan))
    moments = times_at(grid, np.arange(len(series))[:, None], steps)
    moments[~valid] = None
    zone = {"zone": grid.zone, "utc_offset": grid.utc_offset}
    clock = chosen_clock(moments, options or ReadOptions(), zone)
    return replace(series, times=since_origin(moments, clock), clock=clock, grid=None)


def on_fitted_clock(series: SeriesSet, fitted: dict[str, Any]) -> SeriesSet:
    """Recorded times, counted from a fit's origin in its unit. See `clock_settings`."""
    series, wanted = with_recorded_times(series), dict(fitted)
    own = series.clock
    if (clock_settings(own) if own else {}) == wanted:
        return series
    series = without_padding(series) if wanted.get("skips_padding") else series
    assert series.times is not None
    own_starts = wanted.pop("own_starts", False)
    clock = Clock(**wanted)
    if own is None and (clock.origin or clock.gap != 1):
        raise InputError("the fit's series had times, and these have none (--data.time)")
    own = own or Clock()
    moments = clock_times(own, np.arange(len(series))[:, None], series.times)
    if (moments.dtype.kind == "M") != (clock.unit != "number"):
        kinds = ["plain numbers", "dates"][:: 1 if clock.unit == "number" else -1]
        raise InputError(f"the fit's times are {kinds[0]}, but these series have {kinds[1]}")
    if own.utc_offset is not None and clock.utc_offset is not None:
        moments = moments + np.timedelta64(round(clock.utc_offset - own.utc_offset), "s")
    clock = _from_own_starts(moments, clock) if own_starts else clock
    return replace(series, times=since_origin(moments, clock), clock=clock)


def clock_settings(clock: Clock) -> dict[str, Any]:
    """What all series share, as plain data to save."""
    names = ("origin", "unit", "zone", "utc_offset", "gap")
    shared = {name: value for name in names if (value := getattr(clock, name)) is not None}
    flags = {"own_starts": clock.starts is not None, "skips_padding": clock.skips_padding}
    return shared | {name: True for name, is_set in flags.items() if is_set}


def describe_clock(clock: Clock | None) -> list[str]:
    """A sentence on the origin and the unit, unless times are the file's own numbers."""
    if clock is None or (not clock.origin and clock.starts is None):
        return []
    origin = clock.origin if isinstance(clock.origin, str) else f"{clock.origin:.15g}"
    start = origin if clock.starts is None else "each series' first time"
    if clock.unit == "number":
        return [f"Times are counted from {start} (--data.time_origin)."]
    return [
        f"Times are counted in {clock.unit}s from {start} (--data.time_unit, --data.time_origin)."
    ]


def _from_own_starts(moments: NDArray[Any], clock: Clock) -> Clock:
    return replace(clock, starts=since_origin(moments[:, :1], clock)[:, 0])


def _are_stamps(numbers: NDArray[np.float64], far: float = 1e6) -> bool:
    """Whether zero is `far` from all of them, and beyond their range: it then means nothing."""
    return bool(np.nanmin(np.abs(numbers)) >= max(far, np.nanmax(numbers) - np.nanmin(numbers)))


def _usual_gap(times: NDArray[np.float64]) -> float:
    """A median that is one of the gaps, so that whole days stay whole."""
    gaps = np.diff(times, axis=1)
    gaps = gaps[gaps > 0]
    return float(f"{np.quantile(gaps, 0.5, method='lower'):.13g}") if len(gaps) else 1.0


def _natural_unit(moments: NDArray[Any]) -> str:
    """Days, unless the usual gap is under half of one."""
    gaps = np.diff(moments, axis=1) / np.timedelta64(1, "s")
    usual = np.median(gaps[gaps > 0]) if (gaps > 0).any() else np.inf
    units = ("day", "hour", "minute")
    return next((unit for unit in units if 2 * usual >= TIME_UNITS[unit]), "second")
