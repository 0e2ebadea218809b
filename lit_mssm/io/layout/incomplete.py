"""Missing covariates and inputs: stop, or do as `--data.incomplete` says."""

from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np

from lit_mssm.data.clock import place_name
from lit_mssm.data.series import SeriesSet
from lit_mssm.errors import InputError
from lit_mssm.io.checks import counted, listing, without_empty
from lit_mssm.io.options import Incomplete

Mask = Any  # an array of truths; NumPy's reductions are typed as if they might give a single one


def completed(series: SeriesSet, incomplete: Incomplete | None) -> SeriesSet:
    """Return the series with every covariate and input finite.

    An input that never changes within a series may stand in only some of its rows. One that does
    change is needed at every step that has a value.
    """
    series = _with_covariates(series, incomplete)
    if not np.isnan(series.inputs).any():
        return series
    if incomplete == "hold":
        _refuse_missing(series, np.isnan(series.inputs).all(1, keepdims=True), "")
        return _filled(series, interpolate=False)
    missing, has_values = _missing_inputs(series), ~np.isnan(series.values).all(2, keepdims=True)
    lacking, is_spread = missing & has_values, np.isnan(series.inputs) & ~missing & has_values
    series = replace(
        series, spread_inputs=tuple(compress(series.input_names, is_spread.any((0, 1))))
    )
    if incomplete is None:
        advice = (
            " Fill it in, leave out such rows with --data.incomplete drop, or use "
            "--data.incomplete hold if the input keeps its last value."
        )
        _refuse_missing(series, lacking, advice)
    elif lacking.any():
        note = f"Left out {counted(int(lacking.any(2).sum()), 'row')} with a missing input."
        series = _without_values(series, lacking.any(2), note)
    return _filled(_without_steps(series, _missing_inputs(series).any(2)), interpolate=True)


def varying_inputs(series: SeriesSet) -> Mask:
    """Return which inputs take several values in each series, as (series, input)."""
    own = np.where(_steps(series)[..., None], series.inputs, np.nan)
    return np.asarray(np.fmax.reduce(own, 1) > np.fmin.reduce(own, 1))


def column_of(name: str, levels: dict[str, list[str]]) -> str:
    """Return the column that an indicator such as arm=placebo comes from, or else `name`."""
    return next((column for column in levels if name.startswith(f"{column}=")), name)


def _steps(series: SeriesSet) -> Mask:
    return np.arange(series.values.shape[1]) < series.lengths[:, None]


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
        series, rows[:, None], f"A covariate, such as {name!r}, is missing for {ids}."
    )


def _missing_inputs(series: SeriesSet) -> Mask:
    """Return the cells, (series, time, input), that no other cell of their series stands for."""
    empty = np.isnan(series.inputs)
    is_open = varying_inputs(series).any(0) | empty.all(1, keepdims=True)
    return np.asarray(empty & is_open & _steps(series)[..., None])


def _refuse_missing(series: SeriesSet, missing: Mask, advice: str) -> None:
    if not missing.any():
        return
    row, step, column = np.argwhere(missing)[0]
    is_absent = np.isnan(series.inputs[row, :, column]).all()
    where = "" if is_absent else f" at {place_name(series, row, step)}"
    name = column_of(series.input_names[column], series.input_levels)
    raise InputError(
        f"series {series.ids[row]!r} has no value for the input {name!r}{where} "
        f"({counted(int(missing.any(2).sum()), 'such row')} in all).{advice}"
    )


def _without_values(series: SeriesSet, dropped: Mask, note: str) -> SeriesSet:
    values = np.where(dropped[..., None], np.nan, series.values)
    if np.isnan(values).all():
        raise InputError(
            "every row lacks an input or a covariate, so --data.incomplete drop leaves none"
        )
    return without_empty(replace(series, values=values, notes=[*series.notes, note]))


def _without_steps(series: SeriesSet, empty: Mask) -> SeriesSet:
    """Remove steps that have neither values nor all their inputs. A grid keeps those within."""
    kept = _steps(series) & ~empty
    if series.times is None:
        lengths = kept.shape[1] - kept[:, ::-1].argmax(1)
        return _trimmed(replace(series, lengths=lengths))
    order = np.argsort(~kept, axis=1, kind="stable")
    blocks: dict[str, Any] = {
        name: np.take_along_axis(np.where(kept[..., None], block, np.nan), order[..., None], 1)
        for name, block in (
            ("values", series.values),
            ("inputs", series.inputs),
            ("times", series.times[..., None]),
        )
    }
    blocks["times"] = blocks["times"][..., 0]
    return _trimmed(replace(series, **blocks, lengths=kept.sum(1)))


def _trimmed(series: SeriesSet) -> SeriesSet:
    return replace(series.take(np.arange(len(series))), left_out=series.left_out)


def _filled(series: SeriesSet, interpolate: bool) -> SeriesSet:
    """Fill each gap from the known values beside it; at a series' ends, with the nearest."""
    inputs, known = series.inputs, ~np.isnan(series.inputs)
    steps = np.arange(known.shape[1])[:, None]
    before = np.maximum.accumulate(np.where(known, steps, known.argmax(1)[:, None]), axis=1)
    filled = np.take_along_axis(inputs, before, 1)
    if interpolate:
        later = np.where(known, steps, before[:, -1:])
        after = np.minimum.accumulate(later[:, ::-1], axis=1)[:, ::-1]
        share = ((steps - before) / np.maximum(after - before, 1)).clip(0, 1)
        filled = filled + share * (np.take_along_axis(inputs, after, 1) - filled)
    gaps = ~known & _steps(series)[..., None]
    how = "from the known ones beside them" if interpolate else "with the last known one"
    notes = [f"Filled {counted(int(gaps.sum()), 'missing input value')} {how}."] * bool(gaps.any())
    return replace(series, inputs=filled, notes=[*series.notes, *notes])
