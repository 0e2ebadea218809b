"""Covariates: what is constant within a series. Text becomes indicators."""

import shlex
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from lit_mssm.data.series import SeriesSet
from lit_mssm.errors import InputError, NameNotFound
from lit_mssm.io.layout.indicators import Levels, coded, holds_levels, indicator_names, indicators
from lit_mssm.io.names import COVARIATE_PREFIX
from lit_mssm.settings.reading import ReadOptions
from lit_mssm.wording import listing

if TYPE_CHECKING:  # pandas takes a while to load, and arrays do without it
    from lit_mssm.io.table import Table

Columns = Mapping[str, NDArray[Any]]  # (series,) each: numbers with NaN, or text with None


def unused_covariates_note(unused: Sequence[str]) -> list[str]:
    """The prefix alone never makes a covariate: in a user's file it may mean anything."""
    marked = [name for name in unused if name.startswith(COVARIATE_PREFIX)]
    names = ",".join(name.removeprefix(COVARIATE_PREFIX) or name for name in marked)
    return [f"To use covariates, add --data.covariates {shlex.quote(names)}."] if marked else []


def _unmarked(name: str, given: Sequence[str]) -> str:
    """Without the prefix, unless the user named the column with it."""
    is_given = name.casefold() in map(str.casefold, given)
    return name if is_given else name.removeprefix(COVARIATE_PREFIX) or name


def covariates_in_table(
    table: "Table",
    options: ReadOptions,
    given: ReadOptions,
    series: NDArray[np.int64],
    ids: Sequence[str],
) -> dict[str, Any]:
    """Fields of a `SeriesSet`. A value may stand in only some of its series' rows."""
    from lit_mssm.io.numerals import read_numbers

    columns = {}
    for name in options.covariates:
        kind, levels = table.kind(name, options.missing), None
        if kind == "date":
            raise InputError(f"the covariate {name!r} holds dates; give a number, such as an age")
        if kind == "empty" or holds_levels(table, name, options):  # a column of None looks empty
            codes, texts = table.categories([name])
            positions, levels = coded(texts, name, "covariate", options.missing)
            cells = positions[codes]
        else:
            cells = read_numbers(table, [name], options)[:, 0]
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
            raise InputError(
                f"the covariate {name!r} changes within series {ids[series[row]]!r}: it is "
                f"{' and '.join(both)}. A covariate has one value a series; name what changes "
                "with time in --data.inputs."
            )
        own = np.where(first >= 0, cells[first], np.nan)
        if levels is not None:
            own = np.array([*levels, None], dtype=object)[np.nan_to_num(own, nan=-1).astype(int)]
        columns[_unmarked(name, given.covariates)] = own
    return covariate_fields(columns)


def covariate_fields(columns: Columns, fitted: Levels | None = None) -> dict[str, Any]:
    """Fields of a `SeriesSet`. Text is coded by the `fitted` levels, or else by its own, sorted.

    Example:
        >>> found = covariate_fields({"age": np.array([50, 60]), "arm": np.array(["b", "a"])})
        >>> found["covariate_names"], found["covariates"].tolist()
        (('age', 'arm=b'), [[50.0, 1.0], [60.0, 0.0]])
    """
    blocks, names, all_levels = [], [], {}
    for name, column in columns.items():
        if column.dtype.kind in "biuf" and name not in (fitted or {}):
            blocks.append(column.astype(np.float64)[:, None])
            names.append(name)
            continue
        texts, codes = np.unique([_text(cell) for cell in column.tolist()], return_inverse=True)
        positions, levels = coded(texts.tolist(), name, "covariate", (), (fitted or {}).get(name))
        own = positions[codes]
        blocks.append(indicators(own, levels))
        names += indicator_names(name, levels)
        all_levels[name] = levels
        if len(levels) < 2 and np.isnan(own).any():  # no indicator shows that it is missing
            blocks.append(own[:, None])
            names.append(name)
    if not columns:
        return {}
    return {
        "covariates": np.hstack(blocks),
        "covariate_names": tuple(names),
        "covariate_levels": all_levels,
    }


def covariate_columns(series: SeriesSet) -> dict[str, NDArray[Any]]:
    """The covariates as they were read, with text in place of its indicators."""
    if series.covariates is None:
        return {}
    numbers = dict(zip(series.covariate_names, series.covariates.T, strict=True))
    texts, owners = {}, {}
    for name, levels in series.covariate_levels.items():
        positions = np.zeros(len(series), dtype=np.int64)
        for position, indicator in enumerate(indicator_names(name, levels), 1):
            positions[numbers[indicator] == 1], owners[indicator] = position, name
        texts[name] = np.array(levels, dtype=object)[positions]
    order = dict.fromkeys([*(owners.get(name, name) for name in numbers), *texts])
    return {name: (numbers | texts)[name] for name in order}


def with_fitted_covariates(series: SeriesSet, names: Sequence[str], levels: Levels) -> SeriesSet:
    """With the fit's covariates, given by their columns' `names`, in its order and coding."""
    own = covariate_columns(series)
    if list(own) == list(names) and series.covariate_levels == levels:
        return series
    by_key = {name.casefold(): column for name, column in own.items()}
    if absent := [name for name in names if name.casefold() not in by_key]:
        raise NameNotFound(
            f"the model was fitted with the covariates {listing(names)}, and these series lack "
            f"{listing(absent)} (--data.covariates)"
        )
    columns = {name: by_key[name.casefold()] for name in names}
    for name, column in columns.items():
        if column.dtype == object and name not in levels:
            raise InputError(
                f"the covariate {name!r} holds text ({column[0]!r}), but the model was fitted on "
                "numbers"
            )
    nothing: dict[str, Any] = {"covariates": None, "covariate_names": (), "covariate_levels": {}}
    return replace(series, **nothing | covariate_fields(columns, levels))


def _text(cell: Any) -> str:
    if isinstance(cell, float):
        return str(cell).removesuffix(".0")
    return "" if cell is None else cell.decode() if isinstance(cell, bytes) else str(cell)
