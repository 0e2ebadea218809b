"""A table as read from any source, before its columns have been given a meaning."""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from lit_mssm.errors import InputError, NameNotFound
from lit_mssm.io import cells as grammar
from lit_mssm.io.cells import BLANKS, is_date, is_number, name_key, plain, tidy_name, unflagged
from lit_mssm.settings.reading import ReadOptions
from lit_mssm.wording import listing

Refuse = Callable[[Any, str], None]  # stops at the first of the flagged cells, with the cause
_SAMPLE_SIZE = 60


class Codes(NamedTuple):
    """Cells numbered in order of first appearance."""

    of_rows: NDArray[np.int64]
    cells: pa.Array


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
    file_ids: list[str] = field(default_factory=list)  # if each file is a series
    file_of_row: NDArray[np.int64] | None = None
    pairs: dict[str, tuple[str, str]] = field(default_factory=dict)  # of names in two levels
    level_names: tuple[str, str] = ("", "")
    clock: dict[str, Any] = field(default_factory=dict)  # the times' zone, as fields of a TimeGrid
    blank_rows: list[int] = field(default_factory=list)  # dropped, but maybe series without values
    # By their type in a data frame or file that holds its numbers as numbers.
    declared_categories: frozenset[str] = frozenset()
    declared_texts: frozenset[str] = frozenset()
    declared_orders: dict[str, list[str]] = field(default_factory=dict)  # of ordered categories
    value_labels: dict[str, dict[float, str]] = field(default_factory=dict)  # as Stata has them
    day_numbers: str | None = None  # the program that saved the file, if that says how days count
    settled: dict[str, Any] = field(default_factory=dict)  # options that new data are to share
    _codes: dict[tuple[str, ...], Codes] = field(default_factory=dict, init=False)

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
        self.rows, self._codes = self.rows[kept], {}
        self.file_of_row = None if self.file_of_row is None else self.file_of_row[kept]

    def where(self, row: Any) -> str:
        if self.file_of_row is None:
            return f"{self.row_word} {self.rows[row]}"
        return f"row {self.rows[row]} of {self.files[self.file_of_row[row]]}"

    def refuser(self, names: Sequence[str], codes: NDArray[np.int64] | None = None) -> Refuse:
        """Return a function that stops at the first flagged row; with `codes`, distinct cell."""

        def refuse(flagged: Any, cause: str) -> None:
            if np.any(flagged):
                row = int(np.argmax(flagged if codes is None else np.asarray(flagged)[codes]))
                text = " ".join(_spelled(self.columns[name][row].as_py())[:60] for name in names)
                raise InputError(f"{self.where(row)} has {text!r} in {listing(names)}, {cause}")

        return refuse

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
        # A value beyond a limit, or a spreadsheet's formula, stands where a number should.
        if re.search(r"\d", "".join(cells)):
            cells = ["0" if re.match(f"=|{grammar.CENSORED}", c.lower()) else c for c in cells]
        # Among ids, 1 b and 2 b are no flagged numbers.
        if any(is_number(cell) or cell[0] == ":" or re.search(r"\d[.,]\d", cell) for cell in cells):
            cells = [bare for cell in cells if (bare := unflagged(cell)) != ":"] or ["0"]
        for kind, test in ("number", is_number), ("date", is_date):
            if 2 * sum(map(test, cells)) >= len(cells):
                return kind
        return "text"

    def codes(self, names: Sequence[str]) -> Codes:
        """Number the distinct rows of some columns. Texts that look alike are one."""
        if (key := tuple(names)) not in self._codes:
            if len(names) > 1:
                first, last = self.codes(names[:-1]), self.codes(names[-1:])
                codes, pairs = pd.factorize(first.of_rows * len(last.cells) + last.of_rows)
                self._codes[key] = Codes(codes, pa.array(pairs))
            else:
                self._codes[key] = _encoded(
                    self.columns[names[0]]
                    if names
                    else pa.chunked_array([np.zeros(len(self), bool)])
                )
        return self._codes[key]

    def distinct(self, names: Sequence[str]) -> int:
        return len(self.codes(names).cells)

    def categories(self, names: Sequence[str]) -> tuple[NDArray[np.int64], list[str]]:
        """Return the `codes` of the rows, and the text of each code."""
        codes, cells = self.codes(names)
        if len(names) == 1:
            return codes, [_spelled(cell) for cell in cells.to_pylist()]
        firsts, lasts = self.categories(names[:-1])[1], self.categories(names[-1:])[1]
        pairs = (divmod(pair, len(lasts)) for pair in cells.to_pylist())
        return codes, ["/".join(filter(None, (firsts[a], lasts[b]))) for a, b in pairs]


class Column(NamedTuple):
    """A column of times while it is read."""

    name: str
    table: Table
    options: ReadOptions
    refuse: Refuse

    def settle(self, option: str, value: str, note: str) -> None:
        """Note a reading, and keep it for new data."""
        self.table.settled[option] = value
        self.table.notes.append(f"{note} (--data.{option}).")


def position_name(position: int) -> str:
    return f"column {position + 1}"


def is_text(column: Any) -> bool:
    return pa.types.is_string(column.type) or pa.types.is_large_string(column.type)


def matches(cells: Any, pattern: str) -> NDArray[np.bool_]:
    return np.array(pc.match_substring_regex(cells, pattern).fill_null(False))


def filled_cells(column: pa.ChunkedArray) -> NDArray[np.bool_]:
    filled = pc.not_equal(column, "") if is_text(column) else column.is_valid()
    return filled.to_numpy()


def joined(pieces: Sequence[pa.ChunkedArray]) -> pa.ChunkedArray:
    """Columns end to end; as text, if their types differ."""
    if len({piece.type for piece in pieces}) > 1:
        pieces = [piece.cast(pa.string()).fill_null("") for piece in pieces]
    return pa.chunked_array([chunk for piece in pieces for chunk in piece.chunks])


def _encoded(column: Any) -> Codes:
    encoded = column.combine_chunks().dictionary_encode(null_encoding="encode")
    codes, cells = encoded.indices.to_numpy().astype(np.int64), encoded.dictionary
    if not is_text(cells) or not matches(cells, r"[^ -~]|  |^['=]|^-?\d+\.0$").any():
        return Codes(codes, cells)
    looks = [grammar.look_of(cell or "") for cell in cells.to_pylist()]
    spellings: dict[str, str] = {}
    for look, text in looks:
        if look not in spellings or text == look:  # the plainest spelling is shown
            spellings[look] = text
    merged = pd.factorize(np.array([look for look, _ in looks], dtype=object))[0]
    return Codes(merged[codes], pa.array(spellings.values()))


def _spelled(cell: Any) -> str:
    if cell is None or isinstance(cell, str):
        return cell or ""
    return str(cell).removesuffix(".0").removesuffix(" 00:00:00")
