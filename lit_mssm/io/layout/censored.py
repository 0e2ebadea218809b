"""Values that are known only to lie beyond a limit: cells such as <1.0, or a column of marks."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from lit_mssm.data.series import SeriesSet, Values
from lit_mssm.errors import InputError
from lit_mssm.io.layout.roles.sheet import RoleSheet
from lit_mssm.io.marks import refuse_codes
from lit_mssm.io.numerals import read_numbers
from lit_mssm.io.table import Table, is_text, matches
from lit_mssm.settings.reading import FINDINGS

_SIGN = r"^([<>]=?|[≤≥]) ?"
_SIDES = {"^(<=|≤)": 1, "^<[^=]": 2, "^(>=|≥)": -1, "^>[^=]": -2}  # as in `SeriesSet.row_sides`
# For the sides from -2 up. None is a count, nor a mean of the others.
_CODES = np.sqrt([2.0, 3.0, 5.0, 7.0, 11.0])


def with_limits(sheet: RoleSheet, read: Callable[[RoleSheet], SeriesSet]) -> SeriesSet:
    """Return `read(sheet)`, with each censored value's limit in its place and its side beside it.

    The sides are read as a second table of values, so that every layout places them alike.
    """
    table, names = sheet.table, list(sheet.roles["values"])
    sides = {name: own for name in names if (own := _sides(sheet, name)) is not None}
    if not any(own.any() for own in sides.values()):
        return read(sheet)
    for name in sides:
        if is_text(table.columns[name]):
            table.columns[name] = pc.replace_substring_regex(table.columns[name], _SIGN, "")
    numbers = read_numbers(table, names, sheet.options).T
    coded = {}
    for name, values in zip(names, numbers, strict=True):
        coded[name] = pa.chunked_array([_CODES[np.int64(sides.get(name, 0) + 2)] + 0 * values])
        table.refuser(sheet.roles["censored"] or [name])(
            (sides.get(name, 0) != 0) & np.isnan(values) & (len(names) == 1),
            f"but {name!r} has no limit there. Write the limit as its value.",
        )
    second: Table = replace(table, columns=table.columns | coded, notes=[])
    accepted = sheet.options.accept
    sheet.options = replace(sheet.options, accept=[*(accepted or ()), "far_values"])
    series = read(sheet)
    sheet.table, sheet.given["values"] = second, sheet.roles["values"]
    sheet.options = replace(sheet.options, accept=[*(sheet.options.accept or ()), *FINDINGS])
    found = np.nan_to_num(read(sheet).row_values)
    # Zero is a missing value, or a count of zero that has no row.
    is_code = np.isclose(np.where(found == 0, _CODES[2], found)[..., None], _CODES, rtol=1e-12)
    if not is_code.any(-1).all():
        raise InputError("--data.step would average a censored value with others; leave it out")
    found = is_code.argmax(-1) - 2.0
    note = f"Took {np.count_nonzero(found):,} values as censored."
    if "far_values" not in (accepted or ()):  # a limit repeats, as a code for missing does
        measured = replace(series, row_values=np.where(found == 0, series.row_values, np.nan))
        refuse_codes(measured, lambda row, _: f"series {series.ids[series.owners[row]]!r}")
    source = replace(series.source, accept=accepted)
    return replace(series, row_sides=found, notes=[*series.notes, note], source=source)


def _sides(sheet: RoleSheet, name: str) -> Values | None:
    table, column, sides = sheet.table, sheet.table.columns[name], None
    if marked := sheet.roles["censored"]:
        if len(sheet.roles["values"]) > 1:
            raise InputError(
                "--data.censored marks one column of values. With several, write each limit as "
                "<1.0, or give each measure its own row and name --data.channel."
            )
        sides = np.nan_to_num(read_numbers(table, marked, replace(sheet.options, missing=[]))[:, 0])
        table.refuser(marked)(~np.isin(sides, (-1, 0, 1)), "but a mark is 1, 0 or -1")
    if is_text(column) and matches(column, _SIGN).any():
        written = sum(side * matches(column, pattern) for pattern, side in _SIDES.items())
        return np.where(written != 0, written, 0.0 if sides is None else sides)
    return sides
