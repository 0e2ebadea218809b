"""The time of each row of a table, from one column or from several."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from lit_mssm.data.calendar import DAY, Times
from lit_mssm.data.series import Rows, Values
from lit_mssm.errors import InputError
from lit_mssm.io.cells import BLANKS, plain
from lit_mssm.io.names import NUMBERED, calendar_part
from lit_mssm.io.numerals import read_numbers
from lit_mssm.io.table import Refuse, Table, is_text, matches
from lit_mssm.io.times.dates import CLOCK, MONTHS, composed, fields, parse_dates, seconds_of
from lit_mssm.io.times.packed import seconds_of_packed, unpacked
from lit_mssm.io.times.visits import visit_times
from lit_mssm.io.times.weeks import week_starts
from lit_mssm.io.times.zones import offsets_in, on_one_clock
from lit_mssm.settings.reading import ReadOptions
from lit_mssm.wording import listing

_DURATION = rf"^(?:(?P<days>\d+) days?,? ?)?(?:{CLOCK})?$"
_UNTIMED = "but every row needs a time"


def read_times(
    table: Table, names: Sequence[str], options: ReadOptions, series: Rows | None = None
) -> Times:
    """Return the time of each row. The order within its `series` settles what a clock leaves open."""
    options = replace(options, missing=[])  # a mark such as 0 or -1 is an ordinary time
    series, refuse = (
        np.zeros(len(table), np.int64) if series is None else series,
        table.refuser(names),
    )
    parts = {calendar_part(name): name for name in names}
    day, *clocks = sorted(names, key=lambda n: (table.kind(n) != "date", holds_clock(table, n)))
    if len(parts) == len(names) > 1 and "year" in parts and None not in parts:
        times, offsets = _from_parts(table, parts, options), None
    else:
        times, offsets = _column_times(table, day, options)
        seconds = _seconds_of_day(table, clocks, options) if times.dtype.kind == "M" else None
        if seconds is not None:
            times = times + np.rint(seconds * 1e6).astype("m8[us]")
        elif clocks:
            raise InputError(
                f"the columns {listing(names)} do not make a time. Give one column, a date and a "
                "time of day, or columns called year and quarter, month, week, day, hour, minute "
                "or second."
            )
    if times.dtype.kind != "M":
        return _past_midnight(times, series, table, refuse) if holds_clock(table, day) else times
    if offsets is None and options.time_zone:
        offsets = offsets_in(options.time_zone, times, series, refuse)
    zone = getattr(table.columns[day].type, "tz", None)
    return on_one_clock(times, offsets, zone, table, options.time_zone)


def holds_clock(table: Table, name: str) -> bool:
    """Return whether a column holds times of day."""
    cells = table.sample(name)
    is_duration = pa.types.is_duration(table.columns[name].type)
    return bool(cells) and not is_duration and all(re.fullmatch(CLOCK, c.lower()) for c in cells)


def _column_times(table: Table, name: str, options: ReadOptions) -> tuple[Times, Values | None]:
    column, kind = table.columns[name], table.kind(name)
    table.refuser([name])(np.array(column.is_null()), _UNTIMED)
    if pa.types.is_duration(column.type):
        return column.to_numpy() / np.timedelta64(1, "s"), None
    if pa.types.is_timestamp(column.type) and column.type.tz:
        utc, local = (c.to_numpy().astype("M8[us]") for c in (column, pc.local_timestamp(column)))
        return local, (local - utc) / np.timedelta64(1, "s")
    if pa.types.is_timestamp(column.type) or pa.types.is_date(column.type):
        return column.to_numpy().astype("M8[us]"), None
    if kind in ("number", "empty"):
        codes, numbers = pd.factorize(read_numbers(table, [name], options)[:, 0])
        table.refuser([name])(codes < 0, _UNTIMED)
        return unpacked(numbers, name, table, options, table.refuser([name], codes))[codes], None
    codes, cells = table.codes([name])
    times, offsets = _written_times(cells, name, table, options, table.refuser([name], codes))
    return times[codes], None if offsets is None else offsets[codes]


def _written_times(
    cells: pa.Array, name: str, table: Table, options: ReadOptions, refuse: Refuse
) -> tuple[Times, Values | None]:
    with suppress(pa.ArrowInvalid, pa.ArrowNotImplementedError):
        return cells.cast(pa.timestamp("us")).to_numpy(), None
    texts = pc.utf8_lower(cells if is_text(cells) else cells.cast(pa.string()))
    refuse(np.array(pc.is_in(texts, pa.array(BLANKS, texts.type))), _UNTIMED)
    if matches(texts, ":").any() and matches(texts, _DURATION).all():
        parts = fields(texts, _DURATION)
        seconds = np.where(matches(texts, ":"), seconds_of(parts), 0)
        refuse(np.isnan(seconds), "which is not a time of day")
        days = np.array(pc.utf8_lpad(parts["days"], 1, "0").cast(pa.float64()))
        return seconds + DAY * days, None
    if len(cells) > 1 and matches(texts, r"^\d{4}[-/](\d\d){1,2}$").all():
        first, second = np.array([(int(text[:4]), int(text[-2:])) for text in texts.to_pylist()]).T
        if ((first + 1) % 100 == second).all():
            table.notes.append(f"Read times such as {cells[0]} as their first year.")
            return first.astype(float), None
    if table.kind(name) != "text":
        return parse_dates(texts, table, options, refuse)
    words = cells.to_pylist()
    visits = np.array(visit_times([plain(word) for word in words]), dtype=np.float64)
    if np.isnan(visits).all() and matches(texts, r"\d\D+\d").any():
        return parse_dates(texts, table, options, refuse)
    refuse(
        np.isnan(visits),
        "which cannot be placed in time. Write times as numbers, or as Baseline, Week 2, Week 4 "
        f"in one unit; or take the rows in the order given, with --data.ignore {name!r} in place "
        "of --data.time.",
    )
    if not all(re.fullmatch(NUMBERED, word) for word in words):
        readings = (f"{word!r} as {time:g}" for word, time in zip(words[:3], visits, strict=False))
        table.notes.append(f"Read the times {', '.join(readings)}.")
    return visits, None


def _seconds_of_day(table: Table, names: Sequence[str], options: ReadOptions) -> Values | None:
    """Return the time of day beside a date: a clock, an hour, 1745, or an hour and a minute."""
    if [calendar_part(name) for name in names] == ["hour", "minute"]:
        return read_numbers(table, names, options) @ [3600, 60]
    if len(names) != 1 or table.kind(names[0]) == "date":
        return None
    if table.kind(names[0]) != "number":
        return _column_times(table, names[0], options)[0]
    numbers = read_numbers(table, names, options)[:, 0]
    seconds = 3600 * numbers if np.nanmax(numbers) <= 24 else seconds_of_packed(numbers)
    table.refuser(names)(~(seconds >= 0), "which is not a time of day")
    return seconds


def _past_midnight(seconds: Values, series: Rows, table: Table, refuse: Refuse) -> Values:
    """Add a day where the rows of a series run on in one direction, across midnight."""
    if seconds.max() > DAY:
        return seconds

    def each(values: Any, reduction: str) -> Any:
        return pd.Series(values).groupby(series).transform(reduction).to_numpy()

    changes = pd.Series(seconds).groupby(series).diff().fillna(0).to_numpy()
    forward, backward = (each((sign * changes) % DAY, "max") <= DAY / 2 for sign in (1, -1))
    turns = np.where(forward, changes < 0, backward * -1 * (changes > 0))
    days = each(turns, "cumsum") - np.minimum(each(turns, "sum"), 0)
    is_sorted = (each(changes, "min") >= 0) | (each(changes, "max") <= 0)
    days = np.where(is_sorted & ~forward, 0, days)
    hours = np.unique(seconds)
    straddles = np.diff(hours).max(initial=0) > max(DAY / 4, DAY - np.ptp(hours))
    refuse(
        ~(is_sorted | forward | backward) & (straddles | days.any()),
        "but the rows of its series are in no order of time, so nothing tells which come after "
        "midnight. Sort them, or add the date (--data.time).",
    )
    if not days.any():
        return seconds
    table.notes.append("The times of day pass midnight, and go on into the next day.")
    seconds, passes = seconds + DAY * days, each(days, "max") > 0
    # A series that misses the evening begins in the others' morning.
    is_late = (each(seconds, "max") < seconds[passes].min()) & (
        each(seconds, "min") + DAY <= seconds.max()
    )
    return seconds + DAY * is_late


def _from_parts(table: Table, parts: dict[Any, str], options: ReadOptions) -> Times:
    refuse = table.refuser(list(parts.values()))
    if len(parts.keys() & {"quarter", "month", "week"}) > 1:
        raise InputError("--data.time takes the year with one of quarter, month and week")
    number = {part: _part(table, name, options) for part, name in parts.items()}
    bounds = {"year": 9999, "quarter": 4, "month": 12, "week": 53, "day": 366}
    for part, values in number.items():
        low, high = (
            (int(part != "week"), bounds[part])
            if part in bounds
            else (0, 24 if part == "hour" else 60)
        )
        refuse(~((low <= values) & (values <= high)), f"but a {part} runs from {low} to {high}")
        if part in bounds:
            refuse(values % 1 != 0, f"but a {part} is a whole number")
    if "week" in number:
        dates = week_starts(number["year"], number["week"], table, options, refuse)
    else:
        dates = composed(number["year"], number.get("month", 3 * number.get("quarter", 1) - 2))
    if "day" in number:
        period = "M8[M]" if "month" in number else "M8[Y]"
        start, dates = dates, dates + (number["day"].astype(np.int64) - 1).astype("m8[D]")
        spilled = dates.astype(period) != start.astype(period)
        refuse(number["day"] > 7 if "week" in number else spilled, "which is not a date")
    for part, seconds in ("hour", 3600), ("minute", 60), ("second", 1):
        if part in number:
            dates = dates + np.rint(number[part] * seconds * 1e6).astype("m8[us]")
    return dates


def _part(table: Table, name: str, options: ReadOptions) -> Values:
    if table.kind(name) != "text":
        return read_numbers(table, [name], options)[:, 0]
    codes, cells = table.categories([name])
    months = {month: number for number, month in enumerate(MONTHS, 1)}
    numbers = [
        float(match[2]) if (match := re.fullmatch(NUMBERED, cell)) else months.get(cell[:3].lower())
        for cell in cells
    ]
    return np.array(numbers, dtype=np.float64)[codes]
