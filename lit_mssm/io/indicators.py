"""Inputs that hold text, as one indicator for each level but the reference."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from lit_mssm.data.series import SeriesSet
from lit_mssm.errors import InputError
from lit_mssm.io.arrays import INPUT_PREFIX
from lit_mssm.io.checks import listing
from lit_mssm.io.options import ReadOptions

if TYPE_CHECKING:  # pandas takes a while to load, and arrays do without it
    from lit_mssm.io.cells import Table

Levels = dict[str, list[str]]  # for each text input, the reference and then the other levels


@dataclass
class ReadWithLevels(ReadOptions):
    """How a table with text inputs was read."""

    levels: Levels = field(default_factory=dict)


def indicator_names(name: str, levels: Sequence[str]) -> list[str]:
    return [f"{name}={level}" for level in levels[1:]]


def coded(
    texts: Sequence[str],
    name: str,
    role: str,
    missing: Sequence[str] = (),
    fitted: Sequence[str] | None = None,
    max_levels: int = 50,
) -> tuple[NDArray[np.float64], list[str]]:
    """Each text's position among the levels, NaN if missing; and those: `fitted`, or sorted."""
    from lit_mssm.io.cells import BLANKS

    # As a treatment or a test's result, None and - are levels like any other.
    marks = (BLANKS - {"none", "-"}).union(mark.casefold() for mark in missing)
    spellings = {text.casefold(): text for text in reversed(texts) if text.casefold() not in marks}
    levels = [spellings[key] for key in sorted(spellings)] if fitted is None else list(fitted)
    if len(levels) > max_levels:
        raise InputError(
            f"the {role} {name!r} holds {len(levels):,} different texts, and the limit is "
            f"{max_levels}. Merge some, or leave it out of --data.{role}s."
        )
    positions = {level.casefold(): position for position, level in enumerate(levels)}
    if unseen := [text for key, text in spellings.items() if key not in positions]:
        raise InputError(
            f"the {role} {name!r} has {listing(unseen, 5)}, but the model was fitted on "
            f"{listing(levels, 8)} only"
        )
    return np.array([positions.get(text.casefold(), np.nan) for text in texts], float), levels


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
    own = positions[:, None]
    return np.where(np.isnan(own), np.nan, own == np.arange(1, len(levels)))[codes], levels


def with_levels(series: SeriesSet, fitted: Levels) -> SeriesSet:
    """The series with their text inputs coded by a fit's levels, whichever of them they have."""
    own: Levels = getattr(series.source, "levels", {})
    if not own or own == fitted:
        return series
    columns = dict(zip(series.input_names, np.moveaxis(series.inputs, 2, 0), strict=True))
    by_key = {_key(name): name for name in fitted}
    for name, levels in own.items():
        if (match := by_key.get(_key(name))) is None:
            continue
        known = [level.casefold() for level in fitted[match]]
        if unseen := [level for level in levels if level.casefold() not in known]:
            raise InputError(
                f"the input {name!r} has {listing(unseen, 5)}, but the model was fitted on "
                f"{listing(fitted[match], 8)} only"
            )
        others = [columns.pop(column) for column in indicator_names(name, levels)]
        nothing = np.zeros(series.inputs.shape[:2])
        every = dict(
            zip(map(str.casefold, levels), [1 - sum(others, nothing), *others], strict=True)
        )
        for column, key in zip(indicator_names(match, fitted[match]), known[1:], strict=True):
            columns[column] = every.get(key, nothing)
    inputs = np.stack(list(columns.values()), 2) if columns else series.inputs[..., :0]
    stale = tuple(f"Coded the input {name!r}" for name in own)
    return replace(
        series,
        inputs=inputs,
        input_names=list(columns),
        notes=[note for note in series.notes if not note.startswith(stale)],
        source=replace(series.source, levels=fitted),
    )


def _key(name: str) -> str:
    return name.casefold().removeprefix(INPUT_PREFIX)
