"""Times as people write them: numbers, dates in many spellings, and dates over several columns."""

import re
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import NDArray

from lit_mssm.errors import InputError
from lit_mssm.io.cells import BLANKS, Table, is_number, is_text, name_key, plain
from lit_mssm.io.checks import listing
from lit_mssm.io.numerals import read_numbers
from lit_mssm.io.options import ReadOptions
from lit_mssm.io.times.visits import visit_times

Times = NDArray[Any]  # float64 or datetime64[us]
Refuse = Callable[[NDArray[np.bool_], str], None]

CLOCK = r"\d{1,2}:\d\d(?::\d\d(?:\.\d+)?)?(?: ?[AaPp][Mm])?"
NUMBERED = r"([^\W\d]+)[ ._-]?(\d+)"  # t0, day 12, V3
_PARTS = {
    "year": ("year", "yr", "jahr", "année", "año"),
    "quarter": ("quarter", "qtr", "quartal"),
    "month": ("month", "monat", "mois"),
    "week": ("week", "wk", "epiweek", "woche", "semaine", "semana"),
    "day": ("day", "doy", "jour", "día"),
    "hour": ("hour", "stunde"),
    "minute": ("minute",),
    "second": ("second",),
}
_MONTHS = "jan feb mar apr may jun jul aug sep oct nov dec".split()  # noqa: SIM905
_ZONE = r"(:\d\d(?:\.\d+)?(?: ?[AP]M)?) ?(?:Z|UTC|GMT|[-+]\d\d(?::?\d\d)?)$"
_RESPELLINGS = [
    (r"\s+", " "),
    (r"^(\d{4}) ?[年년] ?(\d\d?) ?[月월] ?(\d\d?) ?[日일]", r"\1-\2-\3"),
    (r"^(\d{4})[年M/](\d\d?)月?$", r"\1-\2"),
    (r"^(\d\d?)[/.-](\d{4})$", r"\2-\1"),
    (r"^(\d{1,4})\. (\d\d?)\. (\d{1,4})\.?", r"\1.\2.\3"),
    (r"^Q(\d)[- ]?(\d{4})$", r"\2Q\1"),
    (r"^(\d{4})[- ]Q(\d)$", r"\1Q\2"),
    (r"^([A-Z]{3})-([0-6]\d)$", r"\1 20\2"),
    (r"^([A-Z]{3})-([7-9]\d)$", r"\1 19\2"),
]


def calendar_part(name: str) -> str | None:
    """The part of a date that a column of this name holds."""
    key = re.sub(r"^(iso|mmwr|epi)_?(?=year|week)|_(of_.*|no|nr|number)$", "", name_key(name))
    return next((part for part, names in _PARTS.items() if key in names), None)


def read_times(table: Table, names: Sequence[str], options: ReadOptions) -> Times:
    """The time of each row."""
    options = replace(options, missing=[])  # a mark such as 0 or -1 is an ordinary time
    if len(names) == 1:
        return _column_times(table, names[0], options)
    parts = {calendar_part(name): name for name in names}
    if len(parts) == len(names) and "year" in parts and None not in parts:
        return _from_parts(table, parts, options)
    if len(names) == 2:
        day, clock = sorted(names, key=lambda name: table.kind(name) != "date")
        dates = _column_times(table, day, options)
        in_hours = calendar_part(clock) == "hour" and table.kind(clock) == "number"
        if dates.dtype.kind == "M" and (in_hours or holds_clock(table, clock)):
            seconds = _column_times(table, clock, options) * (3600 if in_hours else 1)
            return dates + np.rint(seconds * 1e6).astype("m8[us]")
    raise InputError(
        f"the columns {listing(names)} do not make a time. Give one column, a date and a time of "
        "day, or columns called year and quarter, month, week, day, hour, minute or second."
    )


def holds_clock(table: Table, name: str) -> bool:
    cells = table.sample(name)
    return bool(cells) and all(re.fullmatch(CLOCK, cell) for cell in cells)


def _refuser(table: Table, names: Sequence[str], codes: NDArray[np.int64] | None = None) -> Refuse:
    """A function that stops at the first flagged row, or flagged distinct cell given `codes`."""

    def refuse(flagged: NDArray[np.bool_], cause: str) -> None:
        if flagged.any():
            row = int(np.argmax(flagged if codes is None else np.asarray(flagged)[codes]))
            cells = (table.columns[name][row].as_py() for name in names)
            text = " ".join("" if cell is None else str(cell)[:60] for cell in cells)
            raise InputError(f"{table.where(row)} has {text!r} in {listing(names)}, {cause}")

    return refuse


def _column_times(table: Table, name: str, options: ReadOptions) -> Times:
    column = table.columns[name]
    if pa.types.is_duration(column.type):
        times = column.to_numpy() / np.timedelta64(1, "s")
    elif pa.types.is_timestamp(column.type) and column.type.tz:
        zoned = column.to_pandas().dt
        local, utc = _naive(zoned.tz_localize(None)), _naive(zoned.tz_convert(None))
        times = _one_clock(local, utc, table, column.type.tz)
    elif pa.types.is_timestamp(column.type) or pa.types.is_date(column.type):
        times = column.to_numpy().astype("M8[us]")
    elif is_text(column) or pa.types.is_time(column.type):
        times = _written_times(table, name, options)
    else:
        times = read_numbers(table, [name], options)[:, 0]
    _refuser(table, [name])(np.isnan(times), "but every row needs a time")
    return _packed_dates(table, name, times) if times.dtype.kind == "f" else times


def _written_times(table: Table, name: str, options: ReadOptions) -> Times:
    if table.kind(name) in ("number", "empty"):
        return read_numbers(table, [name], options)[:, 0]
    with suppress(pa.ArrowInvalid, pa.ArrowNotImplementedError):
        return table.columns[name].cast(pa.timestamp("us")).to_numpy()
    codes, cells = table.categories([name])
    refuse = _refuser(table, [name], codes)
    texts = pd.Series(cells, dtype=object).str.upper()
    refuse(texts.str.lower().isin(BLANKS).to_numpy(), "but every row needs a time")
    if texts.str.fullmatch(CLOCK).all():
        moments = _parsed("1970-01-01 " + texts.str.replace(r"^24:00(:00)?$", "", regex=True))
        refuse(np.isnat(moments), "which is not a time of day")
        seconds = moments.astype(np.int64) / 1e6 + 86_400 * texts.str.startswith("24:").to_numpy()
        return seconds[codes]
    seasons = texts.str.extract(r"^(\d{4})[-/](?:\d\d)?(\d\d)$").astype(float)
    if len(texts) > 1 and ((seasons[0] + 1) % 100 == seasons[1]).all():
        table.notes.append(f"Read times such as {cells[0]} as their first year.")
        return seasons[0].to_numpy()[codes]
    if table.kind(name) != "text":
        return _dates(texts, options, refuse, table)[codes]
    visits = np.array(visit_times([plain(cell) for cell in cells]), dtype=np.float64)
    if np.isnan(visits).all() and texts.str.contains(r"\d\D+\d").any():
        return _dates(texts, options, refuse, table)[codes]
    refuse(
        np.isnan(visits),
        "which cannot be placed in time. Write times as numbers, or as Baseline, Week 2, Week 4 "
        f"in one unit; or take the rows in the order given, with --data.ignore {name!r} in place "
        "of --data.time.",
    )
    if not texts.str.fullmatch(NUMBERED).all():
        readings = (f"{cell!r} as {time:g}" for cell, time in zip(cells[:3], visits, strict=False))
        table.notes.append(f"Read the times {', '.join(readings)}.")
    return visits[codes]


def _dates(texts: pd.Series, options: ReadOptions, refuse: Refuse, table: Table) -> Times:
    for pattern, replacement in _RESPELLINGS:
        texts = texts.str.replace(pattern, replacement, regex=True)
    weeks = texts.str.extract(r"^(\d{4})[- ]?W(\d\d?)$")
    if weeks.notna().all(axis=None):
        year, week = weeks.astype(int).to_numpy().T
        return _week_starts(year, week, refuse, table.notes)
    texts = _year_first(texts, options, refuse)
    bare = texts.str.replace(_ZONE, r"\1", regex=True)
    dates = _parsed(bare)
    # The parser fills in what a fragment such as 12 or May lacks.
    fragment = np.array([is_number(text) for text in texts]) | ~texts.str.match(r".*\d\d.*\d")
    refuse(
        np.isnat(dates) | fragment.to_numpy() | (dates < np.datetime64("0002")),
        "which is not a date. Write dates like 2024-01-31.",
    )
    return dates if bare.equals(texts) else _one_clock(dates, _parsed(texts), table)


def _parsed(texts: pd.Series) -> Times:
    dates = _naive(pd.to_datetime(texts, format="ISO8601", errors="coerce", utc=True))
    if (rest := np.isnat(dates)).any():
        with warnings.catch_warnings(action="ignore"):
            loose = pd.to_datetime(texts[rest], format="mixed", errors="coerce", utc=True)
        dates[rest] = _naive(loose)
    return dates


def _naive(dates: pd.Series) -> Times:
    return dates.dt.tz_localize(None).to_numpy().astype("M8[us]")


def _one_clock(local: Times, utc: Times, table: Table, zone: str | None = None) -> Times:
    """Local time where it is evenly spaced: under one offset, or at one hour of the day.

    The table keeps the zone; of times written with offsets, the latest offset stands for it.
    """
    if np.isnat(local).any():
        return local
    offsets = (local - utc) / np.timedelta64(1, "s")
    steady = np.ptp(offsets) == 0
    latest = int(offsets[utc.argmax()]) // 60
    written = f"{'-' if latest < 0 else '+'}{abs(latest) // 60:02}:{abs(latest) % 60:02}"
    if len(np.unique(local - local.astype("M8[D]"))) == 1:
        table.clock = {"zone": zone or written} if zone or steady else {}
        return local
    table.clock = {"zone": zone or written, "utc_offset": float(offsets[0]) if steady else 0.0}
    return local if steady else utc


def _year_first(texts: pd.Series, options: ReadOptions, refuse: Refuse) -> pd.Series:
    """Rewrite dates such as 31/01/24 in the one order that fits the whole column."""
    found = texts.str.extract(r"^(\d\d?)([-/.])(\d\d?)\2(\d{4}|\d\d?)(?!\d)(.*)$").dropna()
    if found.empty:
        return texts
    orders = ["dmy"] if (found[1] == ".").all() else ["dmy", "mdy"]
    if len(orders) == 2 and (found[0].str.len() == 2).all() and (found[3].str.len() <= 2).all():
        orders.append("ymd")
    readings = {}
    for order in [options.date_order] if options.date_order else orders:
        part = dict(zip(order, (found[0], found[2], found[3]), strict=True))
        year = part["y"].astype(int)
        year += np.select([year < 69, year < 100], [2000, 1900])
        readings[order] = year.astype(str) + "-" + part["m"] + "-" + part["d"]
    invalid = {
        order: pd.to_datetime(reading, format="%Y-%m-%d", errors="coerce").isna()
        for order, reading in readings.items()
    }
    best = min(invalid, key=lambda order: invalid[order].sum())
    refuse(
        invalid[best].reindex(texts.index, fill_value=False).to_numpy(),
        f"which is not a date in the order {best} (--data.date_order)",
    )
    valid = [order for order in readings if not invalid[order].any()]
    for order in valid:
        differ = readings[order] != readings[best]
        flags = " or ".join(f"--data.date_order {order}" for order in valid)
        refuse(
            differ.reindex(texts.index, fill_value=False).to_numpy(),
            f"where day and month cannot be told apart. Add {flags}.",
        )
    return (readings[best] + found[4]).reindex(texts.index).fillna(texts).astype(object)


def _packed_dates(table: Table, name: str, numbers: NDArray[np.float64]) -> Times:
    """Dates written as 20240131, as 202401, as the week 202452, or as a spreadsheet's 45322."""
    low, high = numbers.min(), numbers.max()
    if name_key(name) in ("date", "datetime", "datum") and 10_000 < low <= high < 80_000:
        table.notes.append(f"Read the numbers in {name!r} as a spreadsheet's dates.")
        return np.datetime64("1899-12-30", "us") + np.rint(numbers * 86_400).astype("m8[s]")
    if low < 180_000 or high > 99_999_999 or (numbers % 1).any():
        return numbers
    codes, distinct = pd.factorize(numbers.astype(np.int64))
    if high < 220_000 and "week" in name_key(name):
        refuse = _refuser(table, [name], codes)
        return _week_starts(distinct // 100, distinct % 100, refuse, table.notes)[codes]
    if 18_000_000 < low < 22_000_000:
        dates = _naive(
            pd.to_datetime(pd.Series(distinct).astype(str), format="%Y%m%d", errors="coerce")
        )
    elif high < 220_000:
        dates = _naive(
            pd.to_datetime(
                pd.Series(distinct * 100 + 1).astype(str), format="%Y%m%d", errors="coerce"
            )
        )
    else:
        return numbers
    if np.isnat(dates).any():
        return numbers
    table.notes.append(f"Read numbers such as {distinct[0]} in {name!r} as dates.")
    return dates[codes]


def _from_parts(table: Table, parts: dict[Any, str], options: ReadOptions) -> Times:
    refuse = _refuser(table, list(parts.values()))
    if len(parts.keys() & {"quarter", "month", "week"}) > 1:
        raise InputError("--data.time takes the year with one of quarter, month and week")
    number = {part: _part(table, name, options) for part, name in parts.items()}
    bounds = {"year": 9999, "quarter": 4, "month": 12, "week": 53, "day": 366}
    for part, values in number.items():
        low, high = (1, bounds[part]) if part in bounds else (0, 24 if part == "hour" else 60)
        refuse(~((low <= values) & (values <= high)), f"but a {part} runs from {low} to {high}")
        if part in bounds:
            refuse(values % 1 != 0, f"but a {part} is a whole number")
    year = number["year"].astype(np.int64)
    if "week" in number:
        dates = _week_starts(year, number["week"].astype(np.int64), refuse, table.notes)
    else:
        month = number.get("month", 3 * number.get("quarter", np.ones(1)) - 2).astype(np.int64)
        dates = ((year - 1970) * 12 + month - 1).astype("M8[M]").astype("M8[us]")
    if "day" in number:
        period = "M8[M]" if "month" in number else "M8[Y]"
        start, dates = dates, dates + (number["day"].astype(np.int64) - 1).astype("m8[D]")
        spilled = dates.astype(period) != start.astype(period)
        refuse(number["day"] > 7 if "week" in number else spilled, "which is not a date")
    for part, seconds in ("hour", 3600), ("minute", 60), ("second", 1):
        if part in number:
            dates = dates + np.rint(number[part] * seconds * 1e6).astype("m8[us]")
    return dates


def _part(table: Table, name: str, options: ReadOptions) -> NDArray[np.float64]:
    if table.kind(name) != "text":
        return read_numbers(table, [name], options)[:, 0]
    codes, cells = table.categories([name])
    months = {month: number for number, month in enumerate(_MONTHS, 1)}
    numbers = [
        float(match[2]) if (match := re.fullmatch(NUMBERED, cell)) else months.get(cell[:3].lower())
        for cell in cells
    ]
    return np.array(numbers, dtype=np.float64)[codes]


def _week_starts(
    year: NDArray[np.int64], week: NDArray[np.int64], refuse: Refuse, notes: list[str]
) -> Times:
    """ISO and US epidemiological weeks give 53 weeks to different years; the data tell which."""

    def first_day(years: NDArray[np.int64], weekday: str) -> Times:
        fourth_of_january = (years - 1970).astype("M8[Y]").astype("M8[D]") + np.timedelta64(3, "D")
        return np.busday_offset(fourth_of_january, 0, roll="backward", weekmask=weekday)

    readings = []
    for weekday in "Mon", "Sun":
        dates = first_day(year, weekday) + (7 * (week - 1)).astype("m8[D]")
        readings.append(((week < 1) | (dates >= first_day(year + 1, weekday)), dates))
    (iso_wrong, iso), (us_wrong, us) = readings
    use_us = (us_wrong.sum(), np.ptp(us)) < (iso_wrong.sum(), np.ptp(iso))
    refuse(us_wrong if use_us else iso_wrong, "but that year has no such week")
    notes.append(f"Weeks are {'US epidemiological (MMWR)' if use_us else 'ISO'} weeks.")
    return (us if use_us else iso).astype("M8[us]")
