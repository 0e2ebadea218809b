"""Missing covariates and inputs: stop, or do as `--data.incomplete` says."""

from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np

from lit_mssm.data.clock import place_name
from lit_mssm.data.left_out import without_empty
from lit_mssm.data.series import SeriesSet
from lit_mssm.errors import InputError
from lit_mssm.settings.reading import Incomplete
from lit_mssm.wording import counted, listing

Mask = Any  # an array of truths; NumPy's reductions are typed as if they might give a single one


def completed(series: SeriesSet, incomplete: Incomplete | None) -> SeriesSet:
    """Return the series with every covariate and input finite.

    An input that never changes within a series may stand in only some of its rows. One that does
    change is needed at every step that has a value.
    """
    series = _with_covariates(series, incomplete)
    if not (empty := np.isnan(series.row_inputs)).any():
        return series
    if incomplete == "hold":
        _refuse_missing(series, series.each(np.logical_and, empty)[series.owners], "")
        return _filled(series, interpolate=False)
    missing, has_values = _missing_inputs(series), series.is_seen[:, None]
    lacking, is_spread = missing & has_values, np.isnan(series.row_inputs) & ~missing & has_values
    series = replace(series, spread_inputs=tuple(compress(series.input_names, is_spread.any(0))))
    if incomplete is None:
        advice = (
            " Fill it in, leave out such rows with --data.incomplete drop, or use "
            "--data.incomplete hold if the input keeps its last value."
        )
        _refuse_missing(series, lacking, advice)
    elif lacking.any():
        note = f"Left out {counted(int(lacking.any(1).sum()), 'row')} with a missing input."
        series = _without_values(series, lacking.any(1), note)
    return _filled(_without_steps(series, _missing_inputs(series).any(1)), interpolate=True)


def varying_inputs(series: SeriesSet) -> Mask:
    """Return which inputs take several values in each series, as (series, input)."""
    return series.each(np.fmax, series.row_inputs) > series.each(np.fmin, series.row_inputs)


def column_of(name: str, levels: dict[str, list[str]]) -> str:
    """Return the column that an indicator such as arm=placebo comes from, or else `name`."""
    return next((column for column in levels if name.startswith(f"{column}=")), name)


def _with_covariates(series: SeriesSet, incomplete: Incomplete | None) -> SeriesSet:
    if series.covariates is None or not (wrong := ~np.isfinite(series.covariates)).any():
        return series
    row, column = np.argwhere(wrong)[0]
    name = column_of(series.covariate_names[column], series.covariate_levels)
    if incomplete != "drop":
        raise InputError(
            f"series {series.ids[row]!r} has no finite value of the covariate {name!r} "
            f"({int(wrong[:, column].sum()):,} such series in all). Fill it in, leave out those "
            "series with --data.incomplete drop, or take it out of --data.covariates."
        )
    rows: Mask = wrong.any(1)
    ids = listing([series.ids[row] for row in np.flatnonzero(rows)], 5)
    return _without_values(
        series, rows[series.owners], f"A covariate, such as {name!r}, is missing for {ids}."
    )


def _missing_inputs(series: SeriesSet) -> Mask:
    """Return the cells, (row, input), that no other cell of their series stands for."""
    empty = np.isnan(series.row_inputs)
    return empty & (
        varying_inputs(series).any(0) | series.each(np.logical_and, empty)[series.owners]
    )


def _refuse_missing(series: SeriesSet, missing: Mask, advice: str) -> None:
    if not missing.any():
        return
    place, column = np.argwhere(missing)[0]
    row, step = series.owners[place], series.steps[place]
    is_absent = np.isnan(series.take([row]).row_inputs[:, column]).all()
    where = "" if is_absent else f" at {place_name(series, row, step)}"
    name = column_of(series.input_names[column], series.input_levels)
    raise InputError(
        f"series {series.ids[row]!r} has no value for the input {name!r}{where} "
        f"({counted(int(missing.any(1).sum()), 'such row')} in all).{advice}"
    )


def _without_values(series: SeriesSet, dropped: Mask, note: str) -> SeriesSet:
    values = np.where(dropped[:, None], np.nan, series.row_values)
    if np.isnan(values).all():
        raise InputError(
            "every row lacks an input or a covariate, so --data.incomplete drop leaves none"
        )
    return without_empty(replace(series, row_values=values, notes=[*series.notes, note]))


def _without_steps(series: SeriesSet, empty: Mask) -> SeriesSet:
    """Remove steps that have neither values nor all their inputs. A grid keeps those within."""
    if series.row_times is None:
        return series.cut(series.each(np.maximum, (series.steps + 1) * ~empty))
    return series.keeping(~empty)


def _filled(series: SeriesSet, interpolate: bool) -> SeriesSet:
    """Fill each gap from the known values beside it; at a series' ends, with the nearest."""
    inputs, owners = series.row_inputs, series.owners
    gaps, rows = np.isnan(inputs), np.arange(len(inputs))[:, None]
    before = np.maximum.accumulate(np.where(gaps, -1, rows))
    after = np.minimum.accumulate(np.where(gaps, len(rows), rows)[::-1])[::-1]
    before = np.where(before < series.firsts[owners, None], after, before)
    after = np.where(after > series.lasts[owners, None], before, after)
    filled = np.take_along_axis(inputs, before, 0)
    if interpolate:
        share = ((rows - before) / np.maximum(after - before, 1)).clip(0, 1)
        filled = filled + share * (np.take_along_axis(inputs, after, 0) - filled)
    how = "from the known ones beside them" if interpolate else "with the last known one"
    notes = [f"Filled {counted(int(gaps.sum()), 'missing input value')} {how}."] * bool(gaps.any())
    return replace(series, row_inputs=filled, notes=[*series.notes, *notes])
