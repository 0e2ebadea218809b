"""A table as read from any source, before its columns have been given a meaning."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from lit_mssm.errors import InputError
from lit_mssm.io.checks import NameNotFound, listing

BLANKS = frozenset(
    ["", "na", "n/a", "n.a.", "#n/a", "#na", "<na>", "nan", "-nan", "null", "none", "\\n"]
    + ["?", ".", "..", "...", "\u2026", ":", "-", "--", "\u2013", "\u2014"]
)
CURRENCY = "$€£¥₹"
_NUMBER = re.compile(
    rf"\(?[-+\u2212{CURRENCY} ]*"
    r"(?:(?:\d{1,3}(?:[.,'\u2019\s]\d{2,3})*[.,'\u2019\s]\d{3}|\d+)(?:[.,]\d*)?|[.,]\d+)"
    rf"(?:e[-+]?\d+)?\s?[-%{CURRENCY}]?\)?|[-+]?inf(?:inity)?|true|false",
    re.IGNORECASE,
)
_MONTH = "(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_DATE = re.compile(
    r"\d{1,4}([-/.]) ?\d\d?\1 ?\d{1,4}(?!\d).*|\d{4}[-/]\d\d?|\d\d?/\d{4}|\d{8}t\d+z?|\d{4}[年년].*"
    rf"|\d{{4}}[- ]?[qwm]\d\d?|q\d[- ]?\d{{4}}|(?=.*\d\d)(?:.*[^a-z])?{_MONTH}[-., /]*\d.*",
    re.IGNORECASE,
)
_SAMPLE_SIZE = 60
# What statistical offices write after a number, or after the colon that stands for none:
# 1.4 b, 1.4p, 1.4 (e), 1.4*, : c. No k, m or capitals, which are as likely to multiply it.
FLAGGED = r"^(.*\d|:) ?(?: [bcdefnprsuz]{1,3}|[epr]|\([a-z]\)|\[[a-z]\]|[*†‡]+)$|^(:) ?@?[a-zA-Z]+$"
_INVISIBLE = dict.fromkeys(map(ord, "\u00ad\u200b\u200e\u200f\u202a\u202c\u2060\ufeff"))
_NO_BREAKS = str.maketrans("\u00a0\u202f", "  ")
_LOOKALIKES = str.maketrans("\u2018\u2019\u02bc\u2010\u2011\u2013", "'''---")


def is_number(text: str) -> bool:
    return bool(_NUMBER.fullmatch(text))


def is_date(text: str) -> bool:
    return bool(_DATE.fullmatch(text))


def unflagged(text: str) -> str:
    return re.sub(FLAGGED, r"\1\2", text)


def is_text(column: Any) -> bool:
    return pa.types.is_string(column.type) or pa.types.is_large_string(column.type)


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


def position_name(position: int) -> str:
    return f"column {position + 1}"


@dataclass
class Table:
    """Named columns of equal length. Text is trimmed, and an empty cell is '' or null."""

    columns: dict[str, pa.ChunkedArray]
    rows: NDArray[np.int64]  # the numbers that the user sees
    headed: bool = True
    semicolons: bool = False  # common where 1.234 means over a thousand
    notes: list[str] = field(default_factory=list)
    row_word: str = "row"
    files: list[str] = field(default_factory=list)  # of a table joined from several files
    file_of_row: NDArray[np.int64] | None = None
    pairs: dict[str, tuple[str, str]] = field(default_factory=dict)  # of names in two levels
    level_names: tuple[str, str] = ("", "")
    clock: dict[str, Any] = field(default_factory=dict)  # the times' zone, as fields of a TimeGrid
    blank_rows: list[int] = field(default_factory=list)  # dropped, but maybe series without values
    # By their type in a data frame or file that holds its numbers as numbers.
    declared_categories: frozenset[str] = frozenset()
    declared_texts: frozenset[str] = frozenset()

    @classmethod
    def of(cls, names: Sequence[str], columns: Sequence[Any], rows: Any, **fields: Any) -> "Table":
        """Tidy raw columns: trim text, drop empty rows, and name or drop unnamed columns."""
        kept: list[tuple[str, pa.ChunkedArray]] = []
        used = np.zeros(len(rows), dtype=bool)
        for position, (name, column) in enumerate(zip(names, columns, strict=True)):
            column = pa.chunked_array([column]) if isinstance(column, pa.Array) else column
            if is_text(column):
                column = pc.utf8_trim_whitespace(column).fill_null("")
            filled = filled_cells(column)
            used |= filled
            # Without names, an empty column between others is a step that is missing throughout.
            if plain(name) or filled.any() or not fields.get("headed", True):
                kept.append((tidy_name(name) or position_name(position), column))
        if not used.any():
            raise InputError("there are no rows of data")
        if len(dict(kept)) < len(kept):
            name, count = Counter(name for name, _ in kept).most_common(1)[0]
            raise InputError(f"{count} columns are called {name!r}. Give each its own name.")
        table = cls(dict(kept), np.asarray(rows), **fields)
        if not used.all():
            table.blank_rows = table.rows[~used].tolist()
            table.keep_rows(used)
        return table

    def __len__(self) -> int:
        return len(self.rows)

    def keep_rows(self, kept: NDArray[np.bool_]) -> None:
        mask = pa.array(kept)
        self.columns = {name: column.filter(mask) for name, column in self.columns.items()}
        self.rows = self.rows[kept]
        self.file_of_row = None if self.file_of_row is None else self.file_of_row[kept]

    def where(self, row: Any) -> str:
        if self.file_of_row is None:
            return f"{self.row_word} {self.rows[row]}"
        return f"row {self.rows[row]} of {self.files[self.file_of_row[row]]}"

    def is_unnamed(self, name: str) -> bool:
        return self.headed and bool(re.fullmatch(r"column \d+|Unnamed: \d+", name))

    def matching(self, wanted: str) -> list[str]:
        """The columns that `wanted` may mean. Case and spacing matter only to break a tie."""
        if wanted in self.columns:
            return [wanted]
        keys = (name_key(wanted), name_key(f"column {wanted}"))
        return [name for name in self.columns if name_key(name) in keys]

    def find(self, wanted: str, flag: str) -> str:
        found = self.matching(wanted)
        if len(found) != 1:
            raise NameNotFound(
                f"there is no column {wanted!r} (--data.{flag}). "
                f"The columns are {listing(list(self.columns), 40)}."
            )
        return found[0]

    def sample(self, name: str, missing: Sequence[str] = ()) -> list[str]:
        """Some distinct, non-missing cells from all over a column."""
        column = self.columns[name]
        marks = BLANKS.union(mark.casefold() for mark in missing)
        # An odd stride does not fall in step with series of round lengths.
        cells = column.take(np.arange(0, len(self), len(self) // _SAMPLE_SIZE | 1))
        for _ in range(2):
            texts = (plain(str(cell)) for cell in cells.unique()[:_SAMPLE_SIZE].to_pylist())
            if found := [text for text in texts if text.casefold() not in marks]:
                return found
            cells = column
        return []

    def kind(self, name: str, missing: Sequence[str] = ()) -> str:
        """One of number, date, text and empty, going by most of the column's cells."""
        cells = self.sample(name, missing)
        if not cells:
            return "empty"
        # Among ids, 1 b and 2 b are no flagged numbers.
        if any(is_number(cell) or cell[0] == ":" or re.search(r"\d[.,]\d", cell) for cell in cells):
            cells = [bare for cell in cells if (bare := unflagged(cell)) != ":"] or ["0"]
        for kind, test in ("number", is_number), ("date", is_date):
            if 2 * sum(map(test, cells)) >= len(cells):
                return kind
        return "text"

    def categories(self, names: Sequence[str]) -> tuple[NDArray[np.int64], list[str]]:
        """A code for each row, in order of first appearance, and the text of each code."""
        codes, texts = _categories(self.columns[names[0]])
        for name in names[1:]:
            more, more_texts = _categories(self.columns[name])
            codes, pairs = pd.factorize(codes * len(more_texts) + more)
            firsts, seconds = np.divmod(pairs, len(more_texts))
            texts = [
                "/".join(filter(None, (texts[first], more_texts[second])))
                for first, second in zip(firsts, seconds, strict=True)
            ]
        return codes, texts


def filled_cells(column: pa.ChunkedArray) -> NDArray[np.bool_]:
    filled = pc.not_equal(column, "") if is_text(column) else column.is_valid()
    return filled.to_numpy()


def joined(pieces: Sequence[pa.ChunkedArray]) -> pa.ChunkedArray:
    """Columns end to end; as text, if their types differ."""
    if len({piece.type for piece in pieces}) > 1:
        pieces = [piece.cast(pa.string()).fill_null("") for piece in pieces]
    return pa.chunked_array([chunk for piece in pieces for chunk in piece.chunks])


def _categories(column: pa.ChunkedArray) -> tuple[NDArray[np.int64], list[str]]:
    encoded = column.combine_chunks().dictionary_encode(null_encoding="encode")
    cells = encoded.dictionary.to_pylist()
    texts = [
        "" if cell is None else _unarmoured(cell) if isinstance(cell, str) else _spelled(cell)
        for cell in cells
    ]
    # Texts that look alike are one, under the plainest of their spellings.
    texts = [text.translate(_NO_BREAKS) for text in texts]
    looks = [_spaced(text).translate(_LOOKALIKES) for text in texts]
    merged, distinct = pd.factorize(np.array(looks, dtype=object))
    spellings: dict[str, str] = {}
    for look, text in zip(looks, texts, strict=True):
        if look not in spellings or text == look:
            spellings[look] = text
    codes = merged[encoded.indices.to_numpy()].astype(np.int64)
    return codes, [spellings[look] for look in distinct]


def _spelled(cell: Any) -> str:
    return str(cell).removesuffix(".0").removesuffix(" 00:00:00")
