"""A table's inputs and covariates, which may hold numbers or the names of groups."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from lit_mssm.data.levels import (
    COVARIATE_PREFIX,
    MAX_LEVELS,
    Levels,
    bare_name,
    coded,
    covariate_fields,
    indicator_names,
    indicators,
)
from lit_mssm.data.series import Rows, Values
from lit_mssm.errors import InputError
from lit_mssm.io.cells import blanked
from lit_mssm.io.numerals import read_numbers
from lit_mssm.io.table import Table
from lit_mssm.settings.reading import ReadOptions
from lit_mssm.wording import listing


def read_inputs(table: Table, options: ReadOptions) -> tuple[Values, list[str], Levels]:
    """Return the (row, input) numbers, their names, and the levels of those that name groups."""
    blocks, names, all_levels = [np.empty((len(table), 0))], [], {}
    for name in options.inputs:
        cells, levels = _column(table, name, "input", options)
        blocks.append(cells[:, None] if levels is None else indicators(cells, levels))
        names += [name] if levels is None else indicator_names(name, levels)
        if levels:
            all_levels[name] = levels
            table.notes.append(
                f"Coded the input {name!r} as {listing(indicator_names(name, levels), 6)}; "
                f"the reference level is {levels[0]!r}."
                if len(levels) > 1
                else f"The input {name!r} is {levels[0]!r} throughout."
            )
    return np.hstack(blocks), names, all_levels


def read_covariates(
    table: Table, options: ReadOptions, given: Sequence[str], series: Rows, ids: Sequence[str]
) -> dict[str, Any]:
    """Return fields of a `SeriesSet`. A value may stand in only some of its series' rows."""
    columns = {}
    for name in options.covariates:
        own, levels = _of_series(table, name, "covariate", options, series, ids)
        if levels is not None:
            own = np.array([*levels, None], dtype=object)[np.nan_to_num(own, nan=-1).astype(int)]
        is_given = name.casefold() in map(str.casefold, given)  # with its prefix, if it has one
        columns[name if is_given else name.removeprefix(COVARIATE_PREFIX) or name] = own
    return covariate_fields(columns) | _outcomes(table, options, series, ids)


def _outcomes(
    table: Table, options: ReadOptions, series: Rows, ids: Sequence[str]
) -> dict[str, Any]:
    """An outcome that names groups gives a share for each of them, or for the second of two."""
    found: dict[str, Any] = {}
    for name in options.outcomes:
        own, levels = _of_series(table, name, "outcome", options, series, ids)
        if np.isnan(own).all():
            raise InputError(f"the outcome {name!r} is missing for every series")
        found |= {name: own} if levels is None else {}
        for position, level in list(enumerate(levels or ()))[len(levels or ()) == 2 :]:
            found[f"{name}={level}"] = np.where(np.isnan(own), np.nan, own == position)
    if not found:
        return {}
    return {"outcomes": np.column_stack(list(found.values())), "outcome_names": tuple(found)}


def _of_series(
    table: Table, name: str, role: str, options: ReadOptions, series: Rows, ids: Sequence[str]
) -> tuple[Values, Any]:
    """Return `_column` with one value for each series, or stop where one has two."""
    if table.kind(name, options.missing) == "date":
        raise InputError(f"the {role} {name!r} holds dates; give a number, such as an age")
    cells, levels = _column(table, name, role, options)
    stated = np.flatnonzero(~np.isnan(cells))
    first = np.full(len(ids), -1)
    first[series[stated[::-1]]] = stated[::-1]
    if (differs := cells[stated] != cells[first[series[stated]]]).any():
        row = stated[differs.argmax()]
        both = [
            f"{repr(levels[int(cells[at])]) if levels else f'{cells[at]:.15g}'} in "
            f"{table.where(at)}"
            for at in (first[series[row]], row)
        ]
        advice = (
            "A covariate has one value a series; name what changes with time in --data.inputs."
            if role == "covariate"
            else "An outcome has one value a series; keep the one that counts, such as the last."
        )
        raise InputError(
            f"the {role} {name!r} changes within series {ids[series[row]]!r}: it is "
            f"{' and '.join(both)}. {advice}"
        )
    return np.where(first >= 0, cells[first], np.nan), levels


def _column(table: Table, name: str, role: str, options: ReadOptions) -> tuple[Values, Any]:
    """Return numbers and None, or else positions among the levels and those."""
    kind = table.kind(name, options.missing)
    if kind != "number":  # a column of None looks empty
        has_levels = kind == "text" or (kind, role) == ("empty", "covariate")
    elif options.categorical is not None:
        has_levels = bare_name(name) in map(bare_name, options.categorical)
    elif name in table.declared_texts - table.declared_categories:
        # Fractions, marks such as ? and very many values show numbers that were left unconverted.
        texts = [text for text in table.categories([name])[1] if text]
        has_levels = len(texts) <= MAX_LEVELS and all(text.isdecimal() for text in texts)
    else:
        has_levels = name in table.declared_categories
    if not has_levels:
        return read_numbers(table, [name], options)[:, 0], None
    codes, texts = table.categories([name])
    positions, levels = coded(blanked(texts, options.missing), name, role)
    return positions[codes], levels
