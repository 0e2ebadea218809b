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
from lit_mssm.io.cells import BLANKS, CLOCK, DURATION, plain
from lit_mssm.io.names import NUMBERED, calendar_part
from lit_mssm.io.numerals import read_numbers
from lit_mssm.io.table import Column, Table, is_text, matches
from lit_mssm.io.times.dates import MONTHS, composed, fields, parse_dates, seconds_of, with_century
from lit_mssm.io.times.packed import seconds_of_packed, unpacked, year_and_part
from lit_mssm.io.times.visits import visit_times
from lit_mssm.io.times.weeks import week_starts
from lit_mssm.io.times.zones import offsets_in, on_one_clock
from lit_mssm.settings.reading import ReadOptions
from lit_mssm.wording import listing

_HIGHEST = {"year": 9999, "quarter": 4, "month": 12, "week": 53, "day": 366, "hour": 24}
_SECONDS = {"hour": 3600, "minute": 60, "second": 1}
_UNTIMED = "but every row needs a time"


def read_times(
    table: Table, names: Sequence[str], options: ReadOptions, series: Rows | None = None
) -> Times:
    """Return the time of each row. The order in its `series` settles what a clock leaves open."""
    options = replace(options, missing=[])  # a mark such as 0 or -1 is an ordinary time
    series = np.zeros(len(table), np.int64) if series is None else series
    parts = {calendar_part(name): name for name in names}
    day, *clocks = sorted(names, key=lambda n: (table.kind(n) != "date", holds_clock(table, n)))
    column = Column(day, table, options, table.refuser(names))
    if len(parts) == len(names) > 1 and "year" in parts and None not in parts:
        (times, offsets), clocks = (_from_parts(parts, column), None), []
    else:
        times, offsets = _column_times(table, day, options)
    if clocks and (times.dtype.kind != "M" or (seconds := _seconds(clocks, column)) is None):
        raise InputError(
            f"the columns {listing(names)} do not make a time. Give one column, a date and a time "
            "of day, or columns called year and quarter, month, week, day, hour, minute or second."
        )
    if times.dtype.kind != "M":
        if holds_clock(table, day) or table.settled.get("packed") == "clock":
            return _past_midnight(times, series, column)
        if calendar_part(day) == "hour" and times.max() == 23 and not (times % 1).any():
            with suppress(InputError):  # they may as well be hours since a start
                return _past_midnight(3600 * times, series, column) / 3600
        wraps = calendar_part(day) == "year" and times.max() == 99 and times.min() == 0
        return with_century(times, times < 100) if wraps and not np.isin(50, times) else times
    times = times + np.rint(seconds * 1e6).astype("m8[us]") if clocks else times
    if offsets is None and options.time_zone:
        offsets = offsets_in(options.time_zone, times, series, column.refuse)
    zone = getattr(table.columns[day].type, "tz", None)
    return on_one_clock(times, offsets, zone, table, options.time_zone)


def holds_clock(table: Table, name: str) -> bool:
    """Return whether a column holds times of day."""
    cells, is_elapsed = table.sample(name), pa.types.is_duration(table.columns[name].type)
    return bool(cells) and not is_elapsed and all(re.fullmatch(CLOCK, c.lower()) for c in cells)


def _column_times(table: Table, name: str, options: ReadOptions) -> tuple[Times, Values | None]:
    column = table.columns[name]
    table.refuser([name])(np.array(column.is_null()), _UNTIMED)
    if pa.types.is_duration(column.type):
        return column.to_numpy() / np.timedelta64(1, "s"), None
    if pa.types.is_timestamp(column.type) and column.type.tz:
        utc, local = (c.to_numpy().astype("M8[us]") for c in (column, pc.local_timestamp(column)))
        return local, (local - utc) / np.timedelta64(1, "s")
    if pa.types.is_timestamp(column.type) or pa.types.is_date(column.type):
        return column.to_numpy().astype("M8[us]"), None
    if is_number := table.kind(name) in ("number", "empty"):
        codes, cells = pd.factorize(read_numbers(table, [name], options)[:, 0])
        table.refuser([name])(codes < 0, _UNTIMED)
    else:
        codes, cells = table.codes([name])
    own = Column(name, table, options, table.refuser([name], codes))
    times, offsets = (unpacked(cells, own), None) if is_number else _written_times(cells, own)
    return times[codes], None if offsets is None else offsets[codes]


def _written_times(cells: pa.Array, column: Column) -> tuple[Times, Values | None]:
    with suppress(pa.ArrowInvalid, pa.ArrowNotImplementedError):
        return cells.cast(pa.timestamp("us")).to_numpy(), None
    name, table, _, refuse = column
    texts = pc.utf8_lower(cells if is_text(cells) else cells.cast(pa.string()))
    refuse(np.array(pc.is_in(texts, pa.array(BLANKS, texts.type))), _UNTIMED)
    if matches(texts, ":").any() and matches(texts, DURATION).all():
        parts = fields(texts, DURATION)
        seconds = np.where(matches(texts, ":"), seconds_of(parts), 0)
        refuse(np.isnan(seconds), "which is not a time of day")
        days = np.array(pc.utf8_lpad(parts["days"], 1, "0").cast(pa.float64()))
        return np.where(matches(parts["sign"], "-"), -seconds, seconds) + DAY * days, None
    if matches(texts, r"^(\d{4}[-/:_](\d{1,3}|\d{4})|\d\d?[-/]\d{4})$").all():
        pairs = [sorted(re.split(r"\D", text), key=lambda n: -len(n)) for text in texts.to_pylist()]
        (year, part), n_digits = np.array(pairs, float).T, min(len(pair[1]) for pair in pairs)
        if len(cells) > 1 and n_digits > 1 and ((year + 1) % 100 == part % 100).all():
            table.notes.append(f"Read times such as {cells[0]} as their first year.")
            return year, None
        if (dates := year_and_part(year, part, n_digits, True, column)) is not None:
            return dates, None
    if table.kind(name) != "text":
        return parse_dates(texts, column)
    words = cells.to_pylist()
    visits = np.array(visit_times([plain(word) for word in words]), dtype=np.float64)
    if np.isnan(visits).all() and matches(texts, r"\d\D+\d").any():
        return parse_dates(texts, column)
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


def _seconds(names: Sequence[str], column: Column) -> Any:
    """Return the time of day beside a date: a clock, an hour, 1745, or an hour and a minute."""
    _, table, options, refuse = column
    if [calendar_part(name) for name in names] == ["hour", "minute"]:
        return read_numbers(table, names, options) @ [3600, 60]
    if len(names) != 1 or table.kind(names[0]) == "date":
        return None
    if table.kind(names[0]) != "number":
        return _column_times(table, names[0], options)[0]
    numbers = read_numbers(table, names, options)[:, 0]
    unit = DAY if np.nanmax(numbers) < 1 else 3600  # a spreadsheet's is a share of the day
    seconds = np.round(unit * numbers) if np.nanmax(numbers) <= 24 else seconds_of_packed(numbers)
    refuse(~(seconds >= 0), "which is not a time of day")
    return seconds


def _past_midnight(seconds: Values, series: Rows, column: Column) -> Values:
    """Add a day where the rows of a series run on in one direction, across midnight."""

    def each(values: Any, reduction: str) -> Any:
        return pd.Series(values).groupby(series).transform(reduction).to_numpy()

    changes, hours = np.nan_to_num(each(seconds, "diff")), np.unique(seconds)
    is_sorted = (each(changes, "min") >= 0) | (each(changes, "max") <= 0)
    half = DAY / 2 + (each(seconds, "nunique") < each(seconds, "size"))  # as in 8, 20, 8, 20
    forward, backward = (each((sign * changes) % DAY, "max") < half for sign in (1, -1))
    is_jumbled = ~(is_sorted | forward | backward)
    # The hours of a night leave their longest gap by day. So do those of a twelve-hour clock.
    has_gap = np.diff(hours).max(initial=0) > max(DAY / 4, DAY - np.ptp(hours))
    lacks_half = hours[0] < 2 * 3600 and hours[-1] // 3600 == 12 and hours[0] >= 3600
    column.refuse(
        is_jumbled & (has_gap or lacks_half) & (hours[-1] <= DAY),
        "but the rows of its series are in no order of time, so nothing tells which come after "
        "midnight or noon. Sort them, or add the date or AM and PM.",
    )
    turns = np.where(forward, changes < 0, backward * -1 * (changes > 0))
    days = each(turns, "cumsum") - np.minimum(each(turns, "sum"), 0)
    if is_jumbled.any() or hours[-1] > DAY or not (days := days * (forward | ~is_sorted)).any():
        return seconds
    column.table.notes.append("The times of day pass midnight, and go on into the next day.")
    seconds = seconds + DAY * days
    # A series that misses the evening begins in the others' morning.
    is_early = each(seconds, "max") < seconds[each(days, "max") > 0].min()
    return seconds + DAY * (is_early & (each(seconds, "min") + DAY <= seconds.max()))


def _from_parts(parts: dict[Any, str], column: Column) -> Times:
    _, table, options, refuse = column
    if len(parts.keys() & {"quarter", "month", "week"}) > 1:
        raise InputError("--data.time takes the year with one of quarter, month and week")
    number = {part: _part(table, name, options) for part, name in parts.items()}
    year = number["year"] = with_century(number["year"], number["year"] < 100)
    for part, values in number.items():
        low, high = int(part not in ("week", *_SECONDS)), _HIGHEST.get(part, 60)
        refuse(~((low <= values) & (values <= high)), f"but a {part} runs from {low} to {high}")
        refuse((values % 1 != 0) & (part not in _SECONDS), f"but a {part} is a whole number")
    if "week" in number:
        dates = week_starts(year, number["week"], column)
    else:
        dates = composed(year, number.get("month", 3 * number.get("quarter", 1) - 2))
    if "day" in number:
        period = "M8[M]" if "month" in number else "M8[Y]"
        start, dates = dates, dates + (number["day"].astype(np.int64) - 1).astype("m8[D]")
        spilled = dates.astype(period) != start.astype(period)
        refuse(number["day"] > 7 if "week" in number else spilled, "which is not a date")
    seconds = sum(number.get(part, 0) * size for part, size in _SECONDS.items())
    return dates + np.rint(seconds * 1e6).astype("m8[us]")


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
