"""What the text of one cell can be: blank, a number, a date or a name."""

import re
import unicodedata
from collections.abc import Sequence

BLANKS = frozenset(
    ["", "na", "n/a", "n.a.", "#n/a", "#na", "<na>", "nan", "-nan", "null", "none", "\\n"]
    + ["?", ".", "..", "...", "\u2026", ":", "-", "--", "\u2013", "\u2014"]
)
_DIGITS = r"(?:[1-9]\d{0,2}(?:G\d{2,3})*G\d{3}|\d+)(?:[D]\d*)?|[D]\d+"
WITH_POINT = _DIGITS.replace("G", "[,' ’\u00a0\u202f]").replace("D", ".")
WITH_COMMA = _DIGITS.replace("G", "[.' ’\u00a0\u202f]").replace("D", ",")
# The one grammar of numbers, in lower case. Python and Arrow both read it.
NUMBER = (
    rf"^'?(?P<before>[-+−($€£¥₹ ]*)(?P<digits>{WITH_POINT}|{WITH_COMMA}|inf|infinity|true|false)"
    r"(?P<exponent>(?:e[-+]?\d+)?)(?P<after> ?[-%$€£¥₹]?\)?)$"
)
CENSORED = r"^(?:[<>≤≥]=? ?[-\w.,]+|bl?q|bql|blo[dq]|[lu]?lo[dq]|bdl|n\.?d\.?)$"
# What statistical offices write after a number, or after the colon that stands for none:
# 1.4 b, 1.4p, 1.4 (e), 1.4*, : c. No k, m or capitals, which are as likely to multiply it.
FLAGGED = r"^(.*\d|:) ?(?: [bcdefnprsuz]{1,3}|[epr]|\([a-z]\)|\[[a-z]\]|[*†‡]+)$|^(:) ?@?[a-zA-Z]+$"
MONTH = (
    "jan(?:uary)?|feb(?:ruary)?|mar(?:ch)?|apr(?:il)?|may|june?|july?|aug(?:ust)?|sep(?:t|tember)?"
    "|oct(?:ober)?|nov(?:ember)?|dec(?:ember)?"
)
CLOCK = (
    r"(?P<hour>\d{1,3}):(?P<minute>\d{1,3})(?::(?P<second>\d+(?:[.,]\d+)?))?"
    r" ?(?:(?P<half>[ap])\.?m\.?)?"
)
DURATION = rf"^(?:(?P<days>-?\d+) days?,? ?\+?)?(?P<sign>-?)(?:{CLOCK})?$"
WEEKDAY = "(?:mon|tues?|wed(?:nes)?|thu(?:rs?)?|fri|sat(?:ur)?|sun)(?:day)?"
_NUMBER = re.compile(NUMBER, re.IGNORECASE)
_DATE = re.compile(
    rf"(?:(?:{WEEKDAY}|\d\d?:[\d:.]+(?: ?[ap]m)?)\W+)*(?:"
    r"\d{1,4}([-/.]) ?\d\d?\1 ?\d{1,4}(?!\d).*|\d{4}[-/]\d{1,3}|\d\d?[-/]\d{4}|\d{8}[t _]\d\d.*"
    r"|\d{4}\W?(?:[qhsmw]|wk|week)\W?\d\d?(?:-\d)?|(?:[qh]\d\W?|\dq)(?:\d\d){1,2}|\d\dq\d"
    rf"|(?:w|wk|week) ?\d\d?\W+\d{{4}}|\d{{4}} ?[年년].*|\d{{2,4}}\W?(?:{MONTH})\.?"
    rf"|(?=.*\d\d)(?:.*[^a-z])?(?:{MONTH})[-.,' /]*\d.*)",
    re.IGNORECASE,
)
_INVISIBLE = dict.fromkeys(map(ord, "\0\u00ad\u200b\u200e\u200f\u202a\u202c\u2060\ufeff"))
_NO_BREAKS = str.maketrans("\u00a0\u202f", "  ")
_LOOKALIKES = str.maketrans("\u2018\u2019\u02bc\u2010\u2011\u2013", "'''---")


def blanked(texts: Sequence[str], missing: Sequence[str]) -> list[str]:
    """Empty the levels that mark a missing value. As a treatment or a result, None and - do not."""
    marks = (BLANKS - {"none", "-"}).union(mark.casefold() for mark in missing)
    return ["" if text.casefold() in marks else text for text in texts]


def is_number(text: str) -> bool:
    return bool(_NUMBER.match(text))


def is_date(text: str) -> bool:
    return bool(_DATE.fullmatch(text))


def is_duration(text: str) -> bool:
    return ":" in text and bool(re.match(DURATION, text.lower()))


def unflagged(text: str) -> str:
    return re.sub(FLAGGED, r"\1\2", text)


def plain(text: str) -> str:
    """Text as it looks: with one kind of space, and nothing invisible."""
    return _unarmoured(text if text.isascii() else _spaced(text))


def _spaced(text: str) -> str:
    return " ".join(text.translate(_INVISIBLE).split())


def _unarmoured(text: str) -> str:
    """Text without the armour that keeps a spreadsheet from reading it as a formula or number."""
    text = unicodedata.normalize("NFC", text.strip())
    if text[:1] in ("'", "="):
        return re.sub(r"""^'(?=[-=+@\d])|^="(.*)"$""", r"\1", text)
    return text


def tidy_name(name: str) -> str:
    return " ".join(plain(name).split())


def name_key(name: str) -> str:
    """What spellings of one name share: 'Series ID' and 'series_id' give the same key."""
    return re.sub(r"[\s_-]+", "_", plain(name).casefold())


def look_of(text: str) -> tuple[str, str]:
    """Return what texts that look alike share, and this one as it is to be shown."""
    text = _unarmoured(text).translate(_NO_BREAKS)
    look = _spaced(unicodedata.normalize("NFKC", text)).translate(_LOOKALIKES)
    return re.sub(r"^(-?\d+)\.0$", r"\1", look), text
