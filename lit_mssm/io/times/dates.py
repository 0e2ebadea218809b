"""Dates in text. One order of day, month and year, and one century, serve a whole column."""

from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from lit_mssm.data.calendar import Times
from lit_mssm.data.series import Values
from lit_mssm.io.cells import CLOCK, MONTH, WEEKDAY
from lit_mssm.io.table import Column, Refuse, matches
from lit_mssm.io.times.weeks import week_starts

MONTHS = [name[:3] for name in MONTH.split("|") if not name.startswith("tember")]
LATEST_SHORT_YEAR = 2039  # that two digits can stand for
_WEEKDAYS = ["thu", "fri", "sat", "sun", "mon", "tue", "wed"]  # from 1970-01-01
_ZONE = r" ?(?P<name>[a-z]*) ?(?:(?P<sign>[-+])(?P<hours>\d\d?):?(?P<minutes>\d\d)?(?: |$))?"
_ZONES = {"z": 0, "utc": 0, "gmt": 0, "wet": 0, "cet": 1, "eet": 2, "aest": 10, "nzst": 12}
_ZONES |= {"bst": 1, "west": 1, "cest": 2, "eest": 3, "aedt": 11, "nzdt": 13}
_ZONES |= {f"{letter}st": hours for hours, letter in enumerate("pmce", -8)}
_ZONES |= {f"{letter}dt": hours for hours, letter in enumerate("pmce", -7)}
_TOKENS = r"^[^\w#]*(?P<a>\d+|#)[^\w#]+(?P<b>\d+|#)(?:[^\w#]+(?P<c>\d+|#))?[^\w#]*$"
_PERIOD = r"^(?P<year>\d\d|\d{4})\W*(?P<kind>[qhsmw])\W*(?P<number>\d\d?)(?:-(?P<day>[1-7]))?$"
_RESPELLINGS = [
    (r"([ a-z][-+]\d{4}) (?:\(.*\)|[a-z]+)$|\(((?:gmt|utc)[-+\d:]*)\)", r"\1\2"),
    (r"[(\[].*[)\]]|\b(at|on|of)\b|_", " "),
    (r"^(\d{4}-\d\d-\d\d)(z|[-+]\d\d:\d\d)$", r"\1 0:00\2"),
    (r"(\d:\d\d:\d\d):(\d{3})", r"\1.\2"),
    (r"(\d)(?:st|nd|rd|th)\b|(\d)t(\d)|\s+", r"\1\2 \3"),
    (r"^(\d{4}):?(\d\d):?(\d\d)[- ]", r"\1-\2-\3 "),
    (r"([/a-z]\d{4}|[a-z]\d\d):(\d\d:\d\d)", r"\1 \2"),  # as in SAS and web servers' logs
    # A time of day without colons, after a date: 0830, 08.30, 08h30, 8 am.
    (
        r"^(\d+[-/.]\d+[-/.]\d+|\d+-?[a-z]{3}-?\d+)[- ](\d\d?)(?:[-.h]?(\d\d)(?:[-.]?(\d\d))?)?"
        r"(z|[-+]\d{4}| .*|[ap]m)?$",
        r"\1 \2:0\3:0\4\5",
    ),
    (r"(^|[ ,])(\d\d?) ?([ap]m)\b", r"\1\2:00 \3"),
    (r"(w)(?:ee)?k|(q)(?:uarter|tr)", r"\1\2"),
    (r"^(?:([qhw]) ?(\d\d?)\W+|([qh])(\d)|(\d)(q))(\d\d|\d{4})$", r"\7\1\3\6\2\4\5"),
]
_NO_DATE = "which is not a date. Write dates like 2024-01-31."


def parse_dates(cells: pa.Array, column: Column) -> tuple[Times, Values | None]:
    """Return the local times of distinct cells, and their offsets from UTC in seconds, if any."""
    cells = pc.utf8_lower(pc.utf8_normalize(cells, "NFKC"))
    for pattern, replacement in _RESPELLINGS:
        cells = pc.utf8_trim_whitespace(pc.replace_substring_regex(cells, pattern, replacement))
    if matches(cells, _PERIOD).any():
        return _periods(fields(cells, _PERIOD), column), None
    weekday, cells = _taken_out(cells, WEEKDAY, _WEEKDAYS, " ")
    month, cells = _taken_out(cells, MONTH, MONTHS, " # ")
    clock = fields(cells, CLOCK + _ZONE)
    cells = pc.replace_substring_regex(cells, CLOCK + _ZONE, " ", max_replacements=1)
    seconds = np.nan_to_num(seconds_of(clock), nan=-1) * np.array(clock["hour"].is_valid())
    column.refuse((seconds < 0) | (seconds > 86_400), "which has no such time of day")
    days = _days(cells, month + 1, weekday, column)
    return days + np.rint(seconds * 1e6).astype("m8[us]"), _offsets(clock, column.refuse)


def fields(cells: pa.Array, pattern: str) -> dict[str, pa.Array]:
    """Return each named group of the pattern, null where a cell does not match."""
    found = pc.extract_regex(cells, pattern)
    return dict(zip((item.name for item in found.type), found.flatten(), strict=True))


def seconds_of(clock: dict[str, pa.Array]) -> Values:
    """Return the seconds since midnight of the `fields` of `CLOCK`; NaN if there are none."""
    hour, minute, second = (_numbers(clock[name]) for name in ("hour", "minute", "second"))
    has_half, second = matches(clock["half"], "."), np.nan_to_num(second)
    is_wrong = (minute > 59) | (second >= 61) | (has_half & (hour > 12))
    hour = np.where(has_half, hour % 12 + 12 * matches(clock["half"], "p"), hour)
    return np.where(is_wrong, np.nan, 3600 * hour + 60 * minute + second)


def composed(year: Any, month: Any = 1, day: Any = 1) -> Times:
    """Return the dates with these parts, or NaT where there is no such day."""
    valid = (year >= 1) & (year <= 9999) & (month >= 1) & (month <= 12) & (day >= 1)
    months = np.where(valid, (year - 1970) * 12 + month - 1, 0).astype(np.int64).astype("M8[M]")
    dates = months + np.where(valid, day - 1, 0).astype(np.int64).astype("m8[D]")
    valid = valid & (dates.astype("M8[M]") == months)
    return np.where(valid, dates.astype("M8[us]"), np.datetime64("NaT", "us"))


def _days(cells: pa.Array, month: Values, weekday: Values, column: Column) -> Times:
    """Read three numbers, or two for a month. A month's name has left the mark # among them."""
    tokens, refuse = fields(cells, _TOKENS).values(), column.refuse
    numbers, rows = np.array([_numbers(token) for token in tokens]), np.arange(len(cells))
    named, long = (np.array([matches(t, kind) for t in tokens]) for kind in ("#", r"\d{4}"))
    is_pair, is_short = np.isnan(numbers[2]) & ~named[2], ~long.any(0)
    if is_pair.all() and is_short.all() and len(np.unique(month)) > 1:
        # Each year has several months, and a month would have more days than data have years.
        years = np.unique(np.fmax.reduce(numbers))
        are_days = len(years) > min(len(cells) / 1.5, 27) and 1 <= years[0] <= years[-1] <= 31
        refuse(is_pair & are_days, "which has no year. Write dates like 2024-01-31.")
    numbers = np.where(named, month, numbers)
    refuse(np.isnan(numbers[0]) | (is_pair & is_short & ~named.any(0)), _NO_DATE)
    numbers[2, is_pair], year_first = 1, long[0] | (is_pair & named[1])

    def reading(order: str) -> tuple[Times, NDArray[np.bool_]]:
        """A cell's own form settles its order where it can, and `order` that of the others."""
        own = [year_first, is_pair, named[0], named[1] & (long[2] | (order != "ymd")), rows >= 0]
        forms = "ymd", "myd", "mdy", "dmy", order
        places = np.select(own, [[[form.index(part)] for part in "ymd"] for form in forms])
        year, *others = numbers[places, rows]
        dates = composed(with_century(year, is_short), *others)
        slips = np.nan_to_num(dates.astype("M8[D]").astype(np.int64) % 7 - weekday) != 0
        return dates, np.isnat(dates) | slips | ~(is_short | long[places[0], rows])

    is_open = ~(year_first | is_pair | named.any(0))
    orders = ["dmy"] if matches(cells, r"^\d+\.")[is_open].all() else ["dmy", "mdy"]
    # Dots and names put the day first, unless the last number then runs through a month's days.
    are_days = len(np.unique(numbers[2])) > 20 and len(np.unique(numbers[0])) < 12 < len(cells) / 3
    if (len(orders) == 2 or are_days) and matches(cells, r"^\W*\d\d\D")[is_open].all():
        orders += ["ymd"] if is_short.any() else []
    given = column.options.date_order
    readings = {order: reading(order) for order in ([given] if given else orders)}
    best = min(readings, key=lambda order: readings[order][1].sum())
    dates, wrong = readings[best]
    refuse(wrong & is_open, f"which is not a date in the order {best} (--data.date_order)")
    refuse(wrong, _NO_DATE)
    valid = [order for order in readings if not readings[order][1].any()]
    flags = " or ".join(f"--data.date_order {order}" for order in valid)
    differs = np.any([readings[order][0] != dates for order in valid], 0)
    refuse(differs, f"where day and month cannot be told apart. Add {flags}.")
    if is_short.all():
        first, last = (date.astype("M8[Y]") for date in (dates.min(), dates.max()))
        column.table.notes.append(f"Took the years of two digits as {first} to {last}.")
    return dates


def with_century(years: Values, is_short: Any) -> Values:
    """Give years of two digits the centuries that keep them closest together."""
    if not is_short.any():
        return years
    distinct = np.unique(years % 100)
    last = distinct[np.diff(distinct, append=distinct[0] + 100).argmax()]
    near = LATEST_SHORT_YEAR if is_short.all() else np.median(years[~is_short]) + 50
    latest = near - (near - last) % 100
    return np.where(is_short, latest - (latest - years) % 100, years)


def _periods(parts: dict[str, pa.Array], column: Column) -> Times:
    kind = parts["kind"].drop_null()[0].as_py()
    column.refuse(~matches(parts["kind"], kind), "which is not written as the other periods are")
    year, number = _numbers(parts["year"]), _numbers(parts["number"])
    year = with_century(year, year < 100)
    if kind == "w":
        days = np.nan_to_num(_numbers(parts["day"]) - 1).astype(np.int64).astype("m8[D]")
        return week_starts(year, number, column) + days
    dates = composed(year, (number - 1) * {"m": 1, "q": 3, "h": 6, "s": 6}[kind] + 1)
    column.refuse(np.isnat(dates), _NO_DATE)
    return dates


def _offsets(clock: dict[str, pa.Array], refuse: Refuse) -> Values | None:
    written = _numbers(clock["hours"]) + np.nan_to_num(_numbers(clock["minutes"])) / 60
    written *= np.where(matches(clock["sign"], "-"), -1, 1)
    known = np.array([*_ZONES.values(), np.nan])[_positions(clock["name"], list(_ZONES), -1)]
    hours = np.where(np.isnan(written), known, written)
    names = set(clock["name"].drop_null().unique().to_pylist())
    # One name throughout is local time, wherever that is: CST is Chicago's and China's.
    if np.isnan(written).all() and len(names) < 2 and not names & (_ZONES.keys() - {"cst", "bst"}):
        return None
    refuse(np.isnan(hours), "whose time zone is not known, unlike others'. Write it like +01:00.")
    return 3600 * hours


def _taken_out(cells: pa.Array, pattern: str, names: list[str], mark: str) -> tuple[Values, Any]:
    """Return the position of the name in each cell, or NaN, and the cells with `mark` for it."""
    word = f"(?P<before>^|[^a-z])(?P<name>{pattern})(?P<after>[^a-z]|$)"
    found = _positions(pc.utf8_slice_codeunits(fields(cells, word)["name"], 0, 3), names, np.nan)
    return found, pc.replace_substring_regex(cells, word, rf"\1{mark}\3")


def _positions(texts: pa.Array, among: list[str], otherwise: Any) -> NDArray[Any]:
    found = pc.index_in(texts, pa.array(among, texts.type)).fill_null(-1).to_numpy()
    return np.where(found < 0, otherwise, found)


def _numbers(texts: pa.Array) -> Values:
    digits = pc.if_else(matches(texts, r"\d"), pc.replace_substring(texts, ",", "."), None)
    return np.array(digits.cast(pa.float64()))
