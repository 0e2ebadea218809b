"""Numbers as people write them: decimal commas, grouped thousands, marks for missing."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from lit_mssm.errors import InputError
from lit_mssm.io.cells import BLANKS, CENSORED, FLAGGED, NUMBER, WITH_COMMA, WITH_POINT
from lit_mssm.io.marks import blank_marks
from lit_mssm.io.table import Table, is_text, matches
from lit_mssm.settings.reading import ReadOptions

_NOT_NUMBERS = {
    CENSORED: "is censored. Only a value can be, and it needs its limit, as in <0.5. To drop such "
    "cells would bias the fit.",
    "^=": "is a formula without a result. Open the workbook in a spreadsheet program and save it.",
    "": "is not a number. If it marks a missing value, add --data.missing {cell!r}.",
}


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
        spellings = [case(mark) for mark in marks for case in (str, str.upper, str.title)]
        blanks = pa.array([*spellings, *self.options.missing], self.cells.type)
        cells = _without(blanks, self.cells)
        if self.options.decimal != "comma" and not self.table.semicolons:
            with suppress(pa.ArrowInvalid):
                return cells.cast(pa.float64()).to_numpy()
        # Only distinct cells go through the patterns, which are slow.
        known = cells.combine_chunks().dictionary_encode()
        self.codes, distinct = known.indices, known.dictionary
        # Letters after every number are units, which may differ.
        if (flagged := matches(distinct, FLAGGED)).any() and not flagged.all():
            place, cell = self.first(flagged)
            self.table.notes.append(f"Dropped the flags after values, as in {cell!r} ({place}).")
            distinct = pc.replace_substring_regex(distinct, FLAGGED, r"\1\2")
        numbers = self.parsed(_without(blanks, pc.ascii_lower(distinct)))
        return numbers.take(self.codes).to_numpy(False)

    def parsed(self, cells: pa.Array) -> pa.Array:
        parts = _parts(cells)
        wrong = np.array(pc.and_(parts.is_null(), cells.is_valid()))
        for pattern, cause in _NOT_NUMBERS.items() if wrong.any() else ():
            if (these := wrong & matches(cells, pattern)).any():
                place, cell = self.first(these)
                raise InputError(f"{place} holds {cell!r}, which {cause.format(cell=cell)}")
        before, digits, exponent, after = parts.flatten()
        point, comma = _styles(digits)
        if (either := point & comma).any():
            mark = self.options.decimal or self.decimal_mark(either, matches(digits, ","))
            comma[either] = mark == "comma"
        digits = pc.if_else(comma, _replaced(_replaced(digits, r"\.", ""), ",", "."), digits)
        digits = _replaced(_replaced(_replaced(digits, "[,' ’]", ""), "true", "1"), "false", "0")
        # Moving the point in the text keeps 1.1% equal to 0.011.
        exponent = pc.if_else(matches(after, "%"), _replaced(exponent, "^$", "e-2"), exponent)
        sizes = pc.binary_join_element_wise(digits, exponent, pa.scalar("", digits.type))
        is_negative = matches(before, "[-−(]") | matches(after, "-")
        return pc.multiply(sizes.cast(pa.float64()), np.where(is_negative, -1.0, 1.0))

    def decimal_mark(self, either: NDArray[np.bool_], has_comma: NDArray[np.bool_]) -> str:
        """Settle cells such as 1,234 by the table's other numbers."""
        cells = _end_to_end([c for c in self.table.columns.values() if is_text(c)]).unique()
        digits = _parts(pc.ascii_lower(_replaced(cells, FLAGGED, r"\1\2"))).flatten()[1]
        point, comma = _styles(digits)
        shows_point, shows_comma = (point & ~comma).any(), (comma & ~point).any()
        if shows_point != shows_comma:
            return "point" if shows_point else "comma"
        is_likely = not self.table.semicolons and not shows_comma
        if is_likely and not has_comma[either].any():
            return "point"
        place, cell = self.first(either & has_comma if is_likely else either)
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


def _without(blanks: pa.Array, cells: Any) -> Any:
    is_blank = pc.is_in(cells, blanks)
    return pc.if_else(is_blank, None, cells) if pc.any(is_blank).as_py() else cells


def _end_to_end(columns: Sequence[pa.ChunkedArray]) -> pa.ChunkedArray:
    chunks = [chunk for column in columns for chunk in column.cast(pa.large_string()).chunks]
    return pa.chunked_array(chunks, pa.large_string())


def _parts(cells: pa.Array) -> pa.StructArray:
    visible = _replaced(pc.utf8_normalize(cells, "NFKC"), "[\u200b-\u200f\u202a\u202c\u2060]", "")
    return pc.extract_regex(visible, NUMBER)


def _styles(digits: pa.Array) -> tuple[NDArray[np.bool_], NDArray[np.bool_]]:
    """Return which of the digits that have a mark can be read with each decimal mark."""
    point, comma = (matches(digits, f"^(?:{style})$") for style in (WITH_POINT, WITH_COMMA))
    has_mark = matches(digits, "[.,]")
    return point & has_mark, comma & has_mark


def _replaced(cells: pa.Array, pattern: str, replacement: str) -> pa.Array:
    return pc.replace_substring_regex(cells, pattern, replacement)
