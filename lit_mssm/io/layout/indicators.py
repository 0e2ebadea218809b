"""Inputs that hold text, as one indicator for each level but the reference."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from lit_mssm.data.series import SeriesSet
from lit_mssm.errors import InputError
from lit_mssm.io.cells import BLANKS, look_of
from lit_mssm.io.names import COVARIATE_PREFIX, INPUT_PREFIX
from lit_mssm.settings.reading import ReadOptions
from lit_mssm.wording import listing

if TYPE_CHECKING:  # pandas takes a while to load, and arrays do without it
    from lit_mssm.io.table import Table

Levels = dict[str, list[str]]  # for each text input, the reference and then the other levels
MAX_LEVELS = 50


def holds_levels(table: "Table", name: str, options: ReadOptions) -> bool:
    """Return whether an input or a covariate names groups, and does not measure anything."""
    kind = table.kind(name, options.missing)
    if kind == "number" and options.categorical is not None:
        return _key(name) in map(_key, options.categorical)
    if kind == "number" and name in table.declared_texts - table.declared_categories:
        # Fractions, marks such as ? and very many values show numbers that were left unconverted.
        texts = [text for text in table.categories([name])[1] if text]
        return len(texts) <= MAX_LEVELS and all(text.isdecimal() for text in texts)
    return kind == "text" or (kind == "number" and name in table.declared_categories)


def check_categorical(series: SeriesSet, options: ReadOptions) -> None:
    """Raise if `--data.categorical` names what has not become indicators."""
    coded = [*series.input_levels, *series.covariate_levels]
    if others := [n for n in options.categorical or () if _key(n) not in map(_key, coded)]:
        raise InputError(
            f"--data.categorical names {listing(others)}, which is neither a covariate nor one "
            "of a table's --data.inputs"
        )


def level_key(text: str) -> str:
    """Return what spellings of one level share, whatever their case and closing punctuation."""
    return look_of(text)[0].casefold().rstrip(".,; ") or text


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
    missing: Sequence[str] = (),
    fitted: Sequence[str] | None = None,
    most: int = MAX_LEVELS,
) -> tuple[NDArray[np.float64], list[str]]:
    """Each text's position among the levels, NaN if missing; and those: `fitted`, or sorted."""
    # As a treatment or a test's result, None and - are levels like any other.
    marks = (BLANKS - {"none", "-"}).union(mark.casefold() for mark in missing)
    keys = [None if text.casefold() in marks else level_key(text) for text in texts]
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
    return np.array([positions.get(key or "", np.nan) for key in keys], float), levels


def read_indicators(
    table: "Table", name: str, missing: Sequence[str]
) -> tuple[NDArray[np.float64], list[str]]:
    """A (row, level - 1) array, NaN where the cell is missing, and the levels in sorted order."""
    codes, texts = table.categories([name])
    positions, levels = coded(texts, name, "input", missing)
    table.notes.append(
        f"Coded the input {name!r} as {listing(indicator_names(name, levels), 6)}; "
        f"the reference level is {levels[0]!r}."
        if len(levels) > 1
        else f"The input {name!r} is {levels[0]!r} throughout."
    )
    return indicators(positions, levels)[codes], levels


def with_levels(series: SeriesSet, fitted: Levels) -> SeriesSet:
    """The series with their text inputs coded by a fit's levels, whichever of them they have."""
    own = series.input_levels
    if not own or own == fitted:
        return series
    columns = dict(zip(series.input_names, series.row_inputs.T, strict=True))
    by_key = {_key(name): name for name in fitted}
    for name, levels in own.items():
        if (match := by_key.get(_key(name))) is None:
            continue
        positions = coded(levels, name, "input", (), fitted[match])[0]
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


def _key(name: str) -> str:
    return name.casefold().removeprefix(INPUT_PREFIX).removeprefix(COVARIATE_PREFIX)
