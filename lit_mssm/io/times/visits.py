"""Times written as the names of visits: Baseline, Week 2, 6 months, t0."""

import re
from collections.abc import Sequence

BASELINE = r"base[ _-]?line|bl|pre"
# Each unit as a multiple of one that it converts to exactly.
_UNITS = {
    "seconds?|secs?": ("second", 1),
    "minutes?|mins?": ("second", 60),
    "hours?|hrs?|h": ("second", 3600),
    "days?|d": ("second", 86_400),
    "weeks?|wks?|w": ("second", 604_800),
    "months?|mos?|m": ("month", 1),
    "years?|yrs?|y": ("month", 12),
}
UNIT = "|".join(_UNITS)
_VISIT = re.compile(r"([^\W\d]*?)([ ._]*)(-?)(\d+(?:\.\d+)?)[ _-]?([^\W\d]*)")


def visit_times(names: Sequence[str]) -> list[float | None]:
    """Each name's time, in the smallest unit named. None for a name that is off the others' scale.

    The baseline is 0. Days convert to weeks and months to years, but weeks not to months.
    """
    texts = [name.casefold() for name in names]
    found = {text: match for text in texts if (match := _VISIT.fullmatch(text))}
    # In t-1, t-2 the hyphen joins; in t-1, t0 and in Day -1 it is a sign.
    joins = all(match[3] and match[1] and not match[2] for match in found.values())
    scales = {text: _scale(match[1], match[5]) for text, match in found.items()}
    kinds = [kind for kind, _ in scales.values()]
    usual = max(dict.fromkeys(kinds), key=kinds.count, default=None)
    smallest = min((size for kind, size in scales.values() if kind == usual), default=1)
    times = {
        text: float(match[4]) * (-1 if match[3] and not joins else 1) * scales[text][1] / smallest
        for text, match in found.items()
        if scales[text][0] == usual
    }
    return [0.0 if re.fullmatch(BASELINE, text) else times.get(text) for text in texts]


def _scale(before: str, after: str) -> tuple[str, int]:
    word = before + after
    return next((scale for unit, scale in _UNITS.items() if re.fullmatch(unit, word)), (word, 1))
