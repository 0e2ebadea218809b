"""Inputs and covariates that name groups, as one indicator for each level but the reference."""

import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lit_mssm.data.series import SeriesSet
from lit_mssm.errors import InputError, NameNotFound
from lit_mssm.wording import listing

INPUT_PREFIX = "input_"
COVARIATE_PREFIX = "covariate_"  # marks one in a file that `write_series` wrote
Levels = dict[str, list[str]]  # for each text input, the reference and then the other levels
MAX_LEVELS = 50
Columns = Mapping[str, NDArray[Any]]  # (series,) each: numbers with NaN, or text with None


def level_key(text: str) -> str:
    """Return what spellings of one level share, whatever their case and closing punctuation."""
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split()).rstrip(".,;") or text


def indicators(positions: NDArray[np.float64], levels: Sequence[str]) -> NDArray[np.float64]:
    """Return a column for each level but the first, NaN where the position is."""
    own = positions[:, None]
    return np.where(np.isnan(own), np.nan, own == np.arange(1, len(levels)))


def indicator_names(name: str, levels: Sequence[str]) -> list[str]:
    return [f"{name}={level}" for level in levels[1:]]


def coded(
    texts: Sequence[str],
    name: str,
    role: str,
    fitted: Sequence[str] | None = None,
    most: int = MAX_LEVELS,
) -> tuple[NDArray[np.float64], list[str]]:
    """Return each text's position among the levels, or NaN; and those: `fitted`, or sorted."""
    keys = list(map(level_key, texts))
    spellings = {key: text for key, text in zip(keys[::-1], texts[::-1], strict=True) if key}
    order = sorted(spellings, key=int if all(map(str.isdecimal, spellings)) else str)
    levels = [spellings[key] for key in order] if fitted is None else list(fitted)
    if len(levels) > most:
        raise InputError(
            f"the {role} {name!r} holds {len(levels):,} different texts, and the limit is "
            f"{MAX_LEVELS}. Merge some, or leave it out of --data.{role}s."
        )
    positions = {level_key(level): position for position, level in enumerate(levels)}
    if unseen := [text for key, text in spellings.items() if key not in positions]:
        raise InputError(
            f"the {role} {name!r} has {listing(unseen, 5)}, but the model was fitted on "
            f"{listing(levels, 8)} only"
        )
    return np.array([positions.get(key, np.nan) for key in keys], float), levels


def covariate_fields(columns: Columns, fitted: Levels | None = None) -> dict[str, Any]:
    """Return fields of a `SeriesSet`. Text is coded by the `fitted` levels, or its own.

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
        positions, levels = coded(texts.tolist(), name, "covariate", (fitted or {}).get(name))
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
    """Return the covariates as they were read, with text in place of its indicators."""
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
    """Return the series with the covariates of a fit, by their `names`, as it coded them."""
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


def with_levels(series: SeriesSet, fitted: Levels) -> SeriesSet:
    """Code the series' text inputs by a fit's levels, whichever of them they have."""
    own = series.input_levels
    if not own or own == fitted:
        return series
    columns = dict(zip(series.input_names, series.row_inputs.T, strict=True))
    by_key = {bare_name(name): name for name in fitted}
    for name, levels in own.items():
        if (match := by_key.get(bare_name(name))) is None:
            continue
        positions = coded(levels, name, "input", fitted[match])[0]
        others = [columns.pop(column) for column in indicator_names(name, levels)]
        codes = np.column_stack([np.full(len(series.row_inputs), 0.5), *others]).argmax(1)
        recoded = indicators(positions[codes], fitted[match]).T
        columns |= zip(indicator_names(match, fitted[match]), recoded, strict=True)
    inputs = np.column_stack([series.row_inputs[:, :0], *columns.values()])
    stale = tuple(f"Coded the input {name!r}" for name in own)
    return replace(
        series,
        row_inputs=inputs,
        input_names=list(columns),
        notes=[note for note in series.notes if not note.startswith(stale)],
        input_levels=fitted,
    )


def bare_name(name: str) -> str:
    """Return a name without its case and the prefix that `write_series` gives it."""
    return name.casefold().removeprefix(INPUT_PREFIX).removeprefix(COVARIATE_PREFIX)


def _text(cell: Any) -> str:
    if isinstance(cell, float):
        return "" if np.isnan(cell) else str(cell).removesuffix(".0")
    return "" if cell is None else cell.decode() if isinstance(cell, bytes) else str(cell)


def check_categorical(series: SeriesSet, names: Sequence[str]) -> None:
    """Raise if `--data.categorical` names what has not become indicators."""
    coded = [*series.input_levels, *series.covariate_levels]
    if others := [n for n in names if bare_name(n) not in map(bare_name, coded)]:
        raise InputError(
            f"--data.categorical names {listing(others)}, which is neither a covariate nor one "
            "of a table's --data.inputs"
        )
