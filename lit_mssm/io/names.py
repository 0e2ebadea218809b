"""What a column's name says about its role."""

import re
import shlex
from collections.abc import Sequence

from lit_mssm.data.levels import COVARIATE_PREFIX
from lit_mssm.io.cells import name_key

NUMBERED = r"([^\W\d]+)[ ._-]?(\d+)"  # t0, day 12, V3
SERIES_NAMES = re.compile(r"id|series|(series|unique|item|ts)_?(id|name)")
OWNER_NAMES = re.compile(
    r".+_id|id_.+|(subject|patient|participant|individual|entity|item|product|sku|station|site"
    r"|sensor|device|machine|region|country|city|location|store|ticker|symbol|user|customer"
    r"|trial|run)(id)?|name"
)
LABEL_NAMES = re.compile(r"(true_|class_)?(label|class|cluster)s?")
DATE_NAMES = re.compile(r"date|date_?time|time_?stamp|ds|datum|fecha")
TIME_NAMES = re.compile(r"time(_?(step|point|index|idx)|_m?s|_sec|_min)?|zeit")
STEP_NAMES = re.compile(r"t|step|period|frame|tick|(second|minute|hour|day|week|month|year)s")
# These hold the time in some tables, and a measurement in others.
VISIT_NAMES = re.compile(
    r"(a?visit|wave|occasion|session|round|cycle|epoch|iteration)(_?(no|nr|num|number|name))?"
)
VISIT_OR_AGE_NAMES = re.compile(f"{VISIT_NAMES.pattern}|age")
ROW_NAMES = re.compile(r"row[_.]?(names?|num|number|no|nr|id|index)|\.\.\.1|_n|level_0")
COUNTER_NAMES = re.compile(
    r"(row|index|idx|obs|observation|record|line|entry|serial|seq|s|sl|sr)[_./]*(n|no|nr|num|number)?\.?"
    r"|no\.?|nr\.?|#|x(\.1)?"
)
CHANNEL_NAMES = re.compile(
    r"dvid|ytype|\w*testcd|paramcd|channel|(variable|measure|param(eter)?|analyte|metric)_(id|code)"
)
# Numbers under these names are measurements, but words say what was measured.
MEASURE_NAMES = re.compile(
    r"(variable|measure|param(eter)?|analyte|metric|element|test|assay|(bio)?marker)(_?name)?"
)
OCCASION_NAMES = re.compile(r"(occ(asion)?|period)(_?(no|nr|num|number))?")
REPLICATE_NAMES = re.compile(r"(rep(licate|eat|etition)?|duplicate)(_?(no|nr|num|number|id))?")
TOTAL_NAMES = re.compile(r"(.*_)?total(s|_.*)?|sum|all|average|avg|mean|annual|gesamt|summe")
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


def calendar_part(name: str) -> str | None:
    """The part of a date that a column of this name holds."""
    key = re.sub(r"^(iso|mmwr|epi)_?(?=year|week)|_(of_.*|no|nr|number)$", "", name_key(name))
    return next((part for part, names in _PARTS.items() if key in names), None)


def is_called(name: str, *patterns: re.Pattern[str]) -> bool:
    """Whether the name, without a unit in brackets, fits one of the patterns."""
    key = name_key(re.sub(r"\s*[(\[].*[)\]]$", "", name))
    return any(pattern.fullmatch(key) for pattern in patterns)


def is_time_name(name: str) -> bool:
    return bool(calendar_part(name)) or is_called(name, DATE_NAMES, TIME_NAMES, STEP_NAMES)


def is_clock_name(name: str) -> bool:
    """Return whether a column may tell the time of a visit, as an age or a visit's number does."""
    words = r"(.*_)?(age\w*|date|time|days|weeks|months|years)(_.*)?"
    return is_time_name(name) or is_called(name, VISIT_NAMES, re.compile(words))


def is_known_name(name: str) -> bool:
    owner = is_called(name, OWNER_NAMES) and not re.search(r"\d", name)
    return owner or is_time_name(name) or is_called(name, SERIES_NAMES, LABEL_NAMES)


def unused_covariates_note(unused: Sequence[str]) -> list[str]:
    """The prefix alone never makes a covariate: in a user's file it may mean anything."""
    marked = [name for name in unused if name.startswith(COVARIATE_PREFIX)]
    names = ",".join(name.removeprefix(COVARIATE_PREFIX) or name for name in marked)
    return [f"To use covariates, add --data.covariates {shlex.quote(names)}."] if marked else []
