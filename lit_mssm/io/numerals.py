"""Numbers as people write them: decimal commas, grouped thousands, marks for missing."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from lit_mssm.errors import InputError
from lit_mssm.io.cells import BLANKS, CURRENCY, FLAGGED, Table, is_text
from lit_mssm.io.layout.arrays import blank_marks
from lit_mssm.io.options import ReadOptions

_EITHER = r"^[-+]?[1-9]\d{0,2}[.,]\d{3}$"
_STYLE = (
    r"^[-+]?((\d+D\d*|D\d+)(e[-+]?\d+)?|[1-9]\d{0,2}(G\d{2,3})*G\d{3}D\d*"
    r"|[1-9]\d{0,2}(G\d{2,3})+G\d{3})$"
)
_POINT_STYLE = _STYLE.replace("D", r"\.").replace("G", ",")
_COMMA_STYLE = _STYLE.replace("D", ",").replace("G", r"\.")
_PLAIN = r"^[-+]?((\d+\.?\d*|\.\d+)(e[-+]?\d+)?|inf|infinity|nan)$"
_GROUP_SPACE = "[ '\u2019]"
_RESPELLINGS = [
    ("\u2212", "-"),
    ("[\u200b\u200e\u200f\u202a\u202c\u2060]", ""),
    (f"^'| *[{CURRENCY}%] *", ""),
    (r"^\((.+)\)$", r"-\1"),
    (r"^([\d.,]+)-$", r"-\1"),
    (rf"{_GROUP_SPACE}(\d{{3}})\b", r"\1"),
    ("^true$", "1"),
    ("^false$", "0"),
]


def read_numbers(table: Table, names: Sequence[str], options: ReadOptions) -> NDArray[np.float64]:
    """The columns as a (row, column) array, NaN where missing."""
    numbers = np.empty((len(names), len(table)))
    written = np.array([is_text(table.columns[name]) for name in names], dtype=bool)
    for position in np.flatnonzero(~written).tolist():
        column = table.columns[names[position]]
        if pa.types.is_temporal(column.type):
            raise InputError(f"the column {names[position]!r} holds times, not numbers")
        numbers[position] = column.cast(pa.float64(), safe=False).to_numpy()
    if written.any():
        texts = [names[position] for position in np.flatnonzero(written).tolist()]
        numbers[written] = _Texts(table, texts, options).numbers().reshape(len(texts), -1)
    infinite = np.isinf(blank_marks(numbers, options.missing))
    if infinite.any():
        position, row = divmod(int(infinite.argmax()), len(table))
        raise InputError(
            f"{table.where(row)}, column {names[position]!r} is infinite. "
            "Correct it, or treat it as a gap with --data.missing inf,-inf."
        )
    return numbers.T


def evident_marks(
    table: Table, names: Sequence[str], given: Sequence[str], min_cells: int = 10
) -> list[str]:
    """The X of statistical offices, if it fills too many cells of these columns to be a slip."""
    texts = [table.columns[name] for name in names if is_text(table.columns[name])]
    cells = _end_to_end(texts)
    marks = cells.filter(pc.is_in(cells, pa.array(["X", "x", "(X)"], cells.type)))
    if len(marks) < min_cells or marks[0].as_py().lower() in map(str.lower, given):
        return []
    table.notes.append(f"Took {marks[0].as_py()!r} as missing, in {len(marks):,} cells.")
    return list(marks.unique().to_pylist())


class _Texts:
    """Text columns end to end, so that a table of thousands of columns takes one pass."""

    def __init__(self, table: Table, names: Sequence[str], options: ReadOptions) -> None:
        self.table, self.names, self.options = table, names, options
        self.cells = _end_to_end([table.columns[name] for name in names])

    def numbers(self) -> NDArray[np.float64]:
        marks = BLANKS.union(mark.strip().lower() for mark in self.options.missing)
        blanks = pa.array([*marks, *self.options.missing], self.cells.type)
        cells = _lower_or_null(self.cells, blanks)
        if self.options.decimal != "comma" and not self.table.semicolons:
            with suppress(pa.ArrowInvalid):
                return cells.cast(pa.float64()).to_numpy()
        # Only distinct cells go through the patterns, which are slow.
        encoded = (
            pc.if_else(cells.is_valid(), self.cells, None).combine_chunks().dictionary_encode()
        )
        self.codes = encoded.indices
        distinct = _lower_or_null(self.unflagged(encoded.dictionary), blanks).fill_null("nan")
        return self.spelled_out(distinct).take(self.codes).to_numpy(False)

    def unflagged(self, cells: pa.Array) -> pa.Array:
        flagged = _matches(cells, FLAGGED)
        # Letters after every number are units, which may differ.
        if not flagged.any() or flagged.all():
            return cells
        place, cell = self.first(flagged)
        self.table.notes.append(f"Dropped the flags after values, as in {cell!r} ({place}).")
        return pc.replace_substring_regex(cells, FLAGGED, r"\1\2")

    def spelled_out(self, cells: pa.Array) -> pa.Array:
        percent = pc.ends_with(cells, "%")
        cells = _respelled(cells)
        either = _matches(cells, _EITHER)
        comma_style = _matches(cells, _COMMA_STYLE) & ~either
        point_style = _matches(cells, _POINT_STYLE) & ~either
        if either.any():
            pointed = either & _matches(cells, r"\.")
            mark = self.options.decimal or self.decimal_mark(either, pointed)
            (comma_style if mark == "comma" else point_style)[either] = True
        from_comma = pc.replace_substring(pc.replace_substring(cells, ".", ""), ",", ".")
        cells = pc.if_else(point_style, pc.replace_substring(cells, ",", ""), cells)
        cells = pc.if_else(comma_style, from_comma, cells)
        if (wrong := ~_matches(cells, _PLAIN)).any():
            place, cell = self.first(wrong)
            raise InputError(
                f"{place} holds {cell!r}, which is not a number. "
                f"If it marks a missing value, add --data.missing {cell!r}."
            )
        # Moving the point in the text keeps 1.1% equal to 0.011.
        percent = pc.and_(percent, _matches(cells, r"^[^ein]*$"))
        cells = pc.if_else(percent, pc.replace_substring_regex(cells, "^(.+)$", r"\1e-2"), cells)
        return cells.cast(pa.float64())

    def decimal_mark(self, either: NDArray[np.bool_], pointed: NDArray[np.bool_]) -> str:
        """Settle cells such as 1,234 by the table's other numbers."""
        columns = [column for column in self.table.columns.values() if is_text(column)]
        cells = pc.replace_substring_regex(_end_to_end(columns).unique(), FLAGGED, r"\1\2")
        cells = _respelled(pc.ascii_lower(cells))
        telling = ~_matches(cells, _EITHER)
        point = (_matches(cells, _POINT_STYLE) & telling).any()
        comma = (_matches(cells, _COMMA_STYLE) & telling).any()
        if point != comma:
            return "point" if point else "comma"
        likely = not self.table.semicolons and not comma
        if likely and pointed[either].all():
            return "point"
        place, cell = self.first(either & ~pointed if likely else either)
        raise InputError(
            f"{place} holds {cell!r}, whose mark may set off decimals or thousands. "
            "Name the decimal mark with --data.decimal point or --data.decimal comma."
        )

    def first(self, distinct: NDArray[np.bool_]) -> tuple[str, str]:
        """Where the first of some distinct cells stands, and how it is written."""
        index = pc.index(self.codes, int(distinct.argmax())).as_py()
        position, row = divmod(index, len(self.table))
        place = f"{self.table.where(row)}, column {self.names[position]!r}"
        return place, self.cells[index].as_py()[:60]


def _lower_or_null(cells: Any, blanks: pa.Array) -> Any:
    cells = pc.ascii_lower(cells)
    return pc.if_else(pc.is_in(cells, blanks), None, cells)


def _end_to_end(columns: Sequence[pa.ChunkedArray]) -> pa.ChunkedArray:
    chunks = [chunk for column in columns for chunk in column.cast(pa.large_string()).chunks]
    return pa.chunked_array(chunks, pa.large_string())


def _respelled(cells: pa.Array) -> pa.Array:
    odd = _matches(cells, r"[^\d.,e+-]|-$")
    part = pc.utf8_normalize(cells.filter(odd), "NFKC")
    for pattern, replacement in _RESPELLINGS:
        part = pc.replace_substring_regex(part, pattern, replacement)
    return pc.replace_with_mask(cells, pa.array(odd), part)


def _matches(cells: Any, pattern: str) -> NDArray[np.bool_]:
    return pc.match_substring_regex(cells, pattern).to_numpy(zero_copy_only=False)
