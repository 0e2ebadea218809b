"""The names of a wide table's columns, each split into what was measured and when."""

import re
from collections.abc import Callable, Collection, Iterator, Sequence
from functools import partial
from typing import Any

from lit_mssm.io.cells import MONTH, WEEKDAY, is_date, is_duration, is_number
from lit_mssm.io.names import NUMBERED
from lit_mssm.io.times.visits import BASELINE, UNIT, visit_times

# {measure: {column: its time, a number or the text of a date}}. Bare times have the measure "".
Measures = dict[str, dict[str, Any]]

_WORD = rf"time(point)?|wave|visit|step|round|{UNIT}|t|v"
_DATE = re.compile(
    rf"(?<!\d)(19|20)\d\d([-._/](0\d|1[012])([-._/]\d\d)?|[-._ ]?q\d|m\d\d)(?!\d)"
    rf"|(?<![a-z])({MONTH}|q\d)[-._ ](19|20)\d\d(?!\d)",
    re.IGNORECASE,
)
_VISIT = re.compile(
    rf"(?<![a-z\d])(({BASELINE})(?![a-z\d]|[ ._-]\d)|({_WORD})[ ._]?-?\d+(\.\d+)?"
    rf"|((?<!.)-)?\d+(\.\d+)?[ _]?({UNIT})(?![a-z\d]))|\d+",
    re.IGNORECASE,
)
_MARKED_YEAR = re.compile(r"(\d{4}) ?(?:\*+|[epr]|\([a-z]{1,4}\.?\)|\[YR\d{4}\])|\d{4}[-/]\d{4}")
# Stretches of one time line, as in pre1, pre2, post1 or day1_h1, day2_h1: not separate measures.
_STRETCH = re.compile(
    rf"pre|post|mid|fup?|follow[ _-]?up|before|during|after|am|pm|{MONTH}|{WEEKDAY}"
    r"|(day|week|month|year|hour|d|h)[ _]?\d+|\d{4}[ _]?q|t\d+z?|x_?\d+[._]\d+",
    re.IGNORECASE,
)
_ANONYMOUS = ("", "t", "v", "x")


def timed_columns(names: Sequence[str]) -> Measures:
    """The measures, if each of the names holds a time."""
    return next((found for found in _readings(names) if _size(found) == len(names)), {})


def repeated_measures(names: Sequence[str], numeric: Collection[str]) -> Measures:
    """The measures among `names` that share their times. `numeric` are the columns of numbers."""
    best = max((_main(found, numeric) for found in _readings(names)), key=_size)
    rest = set(numeric).difference(*best.values())
    in_words = any(map(_STRETCH.fullmatch, rest)) and _size(best) <= len(rest)
    return {} if in_words else best


def _size(measures: Measures) -> int:
    return sum(map(len, measures.values()))


def _readings(names: Sequence[str]) -> Iterator[Measures]:
    """The ways to find times in the names, the likeliest first."""
    yield _grouped(names, _split_at_date)
    bare = {name: time for name in names if (time := _bare_time(name))}
    yield {"": bare} if len(bare) > 1 else {}
    names = [name for name in names if name not in bare or re.fullmatch(NUMBERED, name)]
    for pick in -1, 0:
        found = _grouped(names, partial(_split_at_visit, pick=pick))
        # One scale for all measures, so that a week means the same in each.
        visits = list({visit: None for columns in found.values() for visit in columns.values()})
        shared = dict(zip(visits, visit_times(visits), strict=True))
        for measure, columns in found.items():
            own = list(columns.values())
            times = visit_times(own) if None in shared.values() else [shared[v] for v in own]
            found[measure] = dict(zip(columns, times, strict=True))
        yield {name: columns for name, columns in found.items() if None not in columns.values()}


def _bare_time(name: str) -> str | None:
    if marked := _MARKED_YEAR.fullmatch(name):
        return marked[1] or name
    if is_number(name) or is_date(name) or is_duration(name):
        return name
    return _hyphenated(name) if _DATE.fullmatch(name) else None


def _hyphenated(date: str) -> str:
    return re.sub("[._ ]", "-", date)


def _grouped(names: Sequence[str], split: Callable[[str], tuple[str, str] | None]) -> Measures:
    groups: Measures = {}
    spellings: dict[str, str] = {}
    for name in names:
        if parts := split(name):
            measure = spellings.setdefault(parts[0].casefold(), parts[0])
            groups.setdefault(measure, {})[name] = parts[1]
    groups = {measure: columns for measure, columns in groups.items() if len(columns) > 1}
    return {} if any(map(_STRETCH.fullmatch, groups)) else groups


def _without(match: re.Match[str]) -> str:
    sides = match.string[: match.start()], match.string[match.end() :]
    return "_".join(filter(None, (side.strip(" ._-/()[]") for side in sides)))


def _split_at_date(name: str) -> tuple[str, str] | None:
    match = _DATE.search(name)
    if match and re.fullmatch(r"[^\W\d][^:]*", measure := _without(match)):
        return measure, _hyphenated(match[0])
    return None


def _split_at_visit(name: str, pick: int) -> tuple[str, str] | None:
    matches = list(_VISIT.finditer(name))
    if not matches:
        return None
    # A year or a word such as wave marks the time better than the 25 of pm25 does.
    marked = [match for match in matches if re.fullmatch(r"(19|20)\d\d|\D\D.*|[tw]\d+", match[0])]
    match = (marked or matches)[pick]
    measure = _without(match)
    if not measure and re.fullmatch(r"[a-z][ ._]?-?[\d.]+", name, re.IGNORECASE):
        # h1, h2, w1, w2 are heights and weights sooner than hours and weeks.
        return name[0], f"t{name[1:]}"
    if re.search(r"(19|20)\d\d[ ._-][mw]?\d", name, re.IGNORECASE):
        return None  # in sales_2020_1, the year is only a part of the time
    return (measure, match[0]) if not measure or re.search(r"[^\W\d_]", measure) else None


def _main(found: Measures, numeric: Collection[str]) -> Measures:
    """The most often measured, and what was measured at half of its times or more."""
    found = {name: columns for name, columns in found.items() if any(c in numeric for c in columns)}
    if not found:
        return {}
    # Beside y1 and y2, time1 and time2 are no measure; so in a tie a named measure leads.
    main = max(found, key=lambda name: (len(found[name]), bool(name)))
    times = set(found[main].values())
    needed = len(times) if main.casefold() in _ANONYMOUS else len(times) / 2
    return {
        name: columns
        for name, columns in found.items()
        if name == main or (name and len(times.intersection(columns.values())) >= needed)
    }
