"""Times kept as they were recorded: a step for each row, however uneven the gaps."""

from dataclasses import replace
from typing import Any

import numpy as np

from lit_mssm.data.calendar import TIME_UNITS, Times, elapsed, parse_step, shown, step_name
from lit_mssm.data.clock import (
    clock_times,
    parse_time,
    same_instants,
    shared_fields,
    since_origin,
    times_at,
)
from lit_mssm.data.series import Clock, SeriesSet, Values
from lit_mssm.data.staggered import usual_gap, without_padding
from lit_mssm.data.timeline import Timeline
from lit_mssm.errors import InputError
from lit_mssm.settings.reading import COMMON, OWN_START, ReadOptions


def with_times(series: SeriesSet, moments: Times, options: ReadOptions, **zone: Any) -> SeriesSet:
    """Give the series a number or a date for each row, and choose their origin and unit."""
    if np.isinf(moments).any():
        raise InputError("a time is infinite")
    rows, earliest = Timeline(series.owners, moments), moments.min(keepdims=True)
    if not rows.dated and options.time_unit:
        raise InputError("--data.time_unit is for dates, and the times are plain numbers")
    unit = (options.time_unit or _natural_unit(rows)) if rows.dated else "number"
    if rows.dated and (unit := unit.lower().removesuffix("s")) not in TIME_UNITS:
        raise InputError(
            f"--data.time_unit takes {', '.join(TIME_UNITS)}; got {options.time_unit!r}"
        )
    if (given := options.time_origin) not in (None, OWN_START, COMMON):
        earliest = np.array([parse_time(given, rows.dated, "--data.time_origin", Clock(**zone))])
    elif not rows.dated and not _are_stamps(moments):
        earliest = np.zeros(1)
    clock = Clock(str(shown(earliest)[0]) if rows.dated else float(earliest[0]), unit, **zone)
    gaps = series.changes(since_origin(moments, clock, 0))
    clock = replace(clock, gap=float(f"{usual_gap(gaps):.13g}"), pace=_pace(rows, clock))
    return _on_clock(series, rows, clock, given == OWN_START)


def with_recorded_times(series: SeriesSet, options: ReadOptions | None = None) -> SeriesSet:
    """Give series on a grid the times of their steps. Those without any times count from 0.

    Example:
        >>> from lit_mssm.io.containers import as_series
        >>> with_recorded_times(as_series([[5, 6, 7], [8]])).times.tolist()
        [[0.0, 1.0, 2.0], [0.0, nan, nan]]
    """
    if series.row_times is not None:
        return series
    if (grid := series.grid) is None:
        return replace(series, row_times=series.steps.astype(float))
    moments, options = times_at(grid, series.owners, series.steps), options or ReadOptions()
    return with_times(series, moments, options, zone=grid.zone, utc_offset=grid.utc_offset)


def on_fitted_clock(series: SeriesSet, fitted: dict[str, Any]) -> SeriesSet:
    """Count recorded times from a fit's origin, in its unit. `fitted` are its `shared_fields`."""
    series, wanted = with_recorded_times(series), dict(fitted)
    own = series.clock
    if (shared_fields(own) if own else {}) == wanted:
        return series
    series = without_padding(series) if wanted.get("skips_padding") else series
    assert series.row_times is not None
    own_starts = wanted.pop("own_starts", False)
    clock = Clock(**wanted)
    if own is None and (clock.origin or clock.gap != 1):
        raise InputError("the fit's series had times, and these have none (--data.time)")
    own = own or Clock()
    if (own.unit == "number") != (clock.unit == "number"):
        kinds = ["plain numbers", "dates"][:: 1 if clock.unit == "number" else -1]
        raise InputError(f"the fit's times are {kinds[0]}, but these series have {kinds[1]}")
    moments = same_instants(clock_times(own, series.owners, series.row_times), own, clock)
    return _on_clock(series, Timeline(series.owners, moments), clock, own_starts)


def _on_clock(series: SeriesSet, rows: Timeline, clock: Clock, own_starts: bool) -> SeriesSet:
    if own_starts:
        clock = replace(clock, starts=since_origin(rows.times[rows.first], clock, 0))
    if clock.pace and parse_step(clock.pace)[1] == "month":
        clock = replace(clock, anchors=rows.anchors())
    times = since_origin(rows.times, clock, rows.series)
    return replace(series, row_times=times, clock=clock, grid=None)


def _pace(rows: Timeline, clock: Clock) -> str | None:
    """Return the usual step, if the dates keep to a calendar whose steps differ in length."""
    if (unit := rows.unit()) not in ("month", "business day"):
        return None
    return step_name(
        usual_gap(np.diff(elapsed(rows.times, clock.origin, unit))[rows.continues]), unit
    )


def _are_stamps(numbers: Values, far: float = 1e6) -> bool:
    """Return whether zero is `far` from all of them, and beyond their range: it means nothing."""
    return bool(np.abs(numbers).min() >= max(far, np.ptp(numbers)))


def _natural_unit(rows: Timeline) -> str:
    """Return days, unless the usual gap is under half of one."""
    gaps = np.diff(rows.times)[rows.continues] / np.timedelta64(1, "s")
    usual = np.median(gaps[gaps > 0]) if (gaps > 0).any() else np.inf
    units = ("day", "hour", "minute")
    return next((unit for unit in units if 2 * usual >= TIME_UNITS[unit]), "second")
