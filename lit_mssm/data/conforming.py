"""What a fit remembers of its series, so that new ones are arranged in the same way."""

import math
from dataclasses import asdict, replace
from itertools import compress
from typing import Any

import numpy as np

from lit_mssm.data.calendar import DAY, elapsed, step_name
from lit_mssm.data.clock import same_instants, shared_fields, times_at
from lit_mssm.data.incomplete import varying_inputs
from lit_mssm.data.levels import (
    INPUT_PREFIX,
    covariate_columns,
    with_fitted_covariates,
    with_levels,
)
from lit_mssm.data.recorded import on_fitted_clock
from lit_mssm.data.series import SeriesSet, TimeGrid
from lit_mssm.data.timeline import Timeline
from lit_mssm.errors import InputError
from lit_mssm.settings.reading import format_of
from lit_mssm.wording import counted, listing


def layout_of(series: SeriesSet) -> dict[str, Any]:
    """Return plain data to save with a fit."""
    grid, source, reading = series.grid, series.source, None
    if source:
        reading = asdict(source)
        reading.pop("simulation", None)
        reading["format"] = format_of(reading.pop("path"))
    more: dict[str, Any] = {}
    if series.row_times is not None:
        more["clock"] = shared_fields(series.clock) if series.clock else {}
    if series.input_levels:
        more["input_levels"] = series.input_levels
    if changing := list(compress(series.input_names, varying_inputs(series).mean(0) > 0.5)):
        more["changing_inputs"] = changing  # in most series, and so in new ones too
    if series.events:
        more["events"] = list(series.events)
    if series.covariates is not None:
        more["covariates"] = list(covariate_columns(series))
        more["covariate_levels"] = series.covariate_levels
    return more | {
        "channels": list(series.channels),
        "inputs": list(series.input_names),
        "named": series.named,
        "grid": grid and shared_fields(grid),
        "reading": reading,
    }


def conform(series: SeriesSet, layout: dict[str, Any]) -> SeriesSet:
    """Put channels and inputs in the fit's order, and the series on the fit's clock."""
    series = with_levels(series, layout.get("input_levels", {}))
    series = with_fitted_covariates(
        series, layout.get("covariates", []), layout.get("covariate_levels", {})
    )
    if "clock" in layout:
        series = on_fitted_clock(series, layout["clock"])
    by_name = series.named and layout.get("named", False)
    channels = _positions(series.channels, layout["channels"], by_name, "channel", "values")
    inputs = _positions(series.input_names, layout["inputs"], by_name, "input", "inputs")
    for place, name in zip(inputs, layout["inputs"], strict=True):
        if series.input_names[place] in series.spread_inputs and name in layout.get(
            "changing_inputs", ()
        ):
            raise InputError(
                f"the input {name!r} varied in the fitted series, and is missing here in rows that "
                "have values. Fill it in, or use --data.incomplete hold if it keeps its last value."
            )
    return replace(
        series,
        row_values=series.row_values.take(channels, 1),
        row_inputs=series.row_inputs.take(inputs, 1),
        row_sides=None if series.row_sides is None else series.row_sides.take(channels, 1),
        channels=list(layout["channels"]),
        input_names=list(layout["inputs"]),
        events=tuple(layout.get("events", ())),
        grid=_rebased(series, layout["grid"]),
    )


def _positions(
    names: list[str], fitted: list[str], by_name: bool, noun: str, flag: str
) -> np.ndarray:
    have, want = (
        [name.strip().casefold().removeprefix(INPUT_PREFIX) for name in side]
        for side in (names, fitted)
    )
    for own, wanted in (names, fitted), (have, want):
        if sorted(own) == sorted(wanted) and len(set(own)) == len(own):
            return np.array([own.index(name) for name in wanted], dtype=np.int64)
    if len(names) == len(fitted) and not by_name:
        return np.arange(len(names))
    expected, found = (
        f"{counted(len(side), noun)} ({listing(side, 8)})" if side else f"no {noun}s"
        for side in (fitted, names)
    )
    raise InputError(
        f"the model was fitted on {expected}, but these series have {found}. "
        f"Give the same ones (--data.{flag} selects them)."
    )


def _rebased(series: SeriesSet, fitted: dict[str, Any] | None) -> TimeGrid | None:
    grid = series.grid
    if grid is None or fitted is None:
        return grid
    origin, step, unit = fitted["origin"], fitted["step"], fitted["unit"]
    starts = times_at(grid, np.arange(len(series)), 0)
    same_step = grid.unit == unit and math.isclose(grid.step, step, rel_tol=1e-3)
    # Single observations show no step, and days within one working week fit either calendar.
    stepless = series.lengths.max() == 1 and (grid.unit == "number") == (unit == "number")
    weekdays = (unit, step, grid.unit, grid.step) == ("business day", 1, "second", DAY) and (
        np.busday_count(days := starts.astype("M8[D]"), days + series.lengths.astype("m8[D]"))
        == series.lengths
    ).all()
    if not (same_step or stepless or weekdays):
        raise InputError(
            f"the model was fitted with a time step of {step_name(step, unit)}, but these series "
            f"have a step of {step_name(grid.step, grid.unit)}. Set --data.step to move them "
            "onto the fit's step, or --data.step rows to disregard their times."
        )
    clock = TimeGrid(**fitted, offsets=grid.offsets)
    amounts = elapsed(same_instants(starts, grid, clock), origin, unit)
    offsets = np.rint(amounts / step).astype(np.int64)
    anchors = grid.anchors
    if unit == "month" and anchors is None:
        anchors = Timeline(np.arange(len(series)), starts).anchors()
    # Instants can be shown in the zone that they came in.
    zone = grid.zone if grid.zone and clock.utc_offset is not None else clock.zone or grid.zone
    utc_offset = clock.utc_offset if clock.zone else grid.utc_offset
    return TimeGrid(
        origin, step, unit, offsets, amounts - offsets * step, zone, utc_offset, anchors
    )
