"""The steps that a forecast runs through, and which of them were asked for."""

import math
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

from lit_mssm.data.events import are_events
from lit_mssm.data.incomplete import column_of, varying_inputs
from lit_mssm.data.recorded import with_recorded_times
from lit_mssm.data.series import SeriesSet
from lit_mssm.errors import FitWarning, InputError
from lit_mssm.inference.prediction import Bands
from lit_mssm.models.contract import Step
from lit_mssm.results.asked import Steps, asked_times, lengthened, with_steps_at
from lit_mssm.results.assignment import name_some
from lit_mssm.wording import listing


class Ahead(NamedTuple):
    """What lies ahead of each series.

    Example:
        >>> from lit_mssm.io.containers import as_series
        >>> ahead = steps_ahead(as_series([[1, 2, 3]]), None, [4, 6], None)
        >>> ahead.steps.time.tolist(), ahead.asked.tolist()
        ([[3.0, 4.0, 5.0, 6.0]], [[1, 3]])
    """

    steps: Step  # (series, step)
    asked: Steps  # (series, time) positions among them, or -1 for a blank


def usual_horizon(series: SeriesSet, share: float = 0.25, most: int = 100) -> int:
    """Usual gaps that cover a `share` of the time that a typical series spans."""
    spans: Any = series.observed_lengths - 1
    if (times := series.row_times) is not None and series.clock is not None:
        spans = (times[series.firsts + spans] - times[series.firsts]) / series.clock.gap
    return min(max(math.ceil(share * np.median(spans)), 1), most)


def steps_ahead(
    series: SeriesSet,
    horizon: int | None,
    times: Any,
    inputs: NDArray[np.float64] | None,
    changing: Sequence[str] = (),
) -> Ahead:
    """From each series' last observation to `horizon` steps after it, or else to `times`."""
    ends = series.observed_lengths
    if times is None:
        horizon = usual_horizon(series) if horizon is None else horizon
        longer, asked = lengthened(series, ends + horizon), ends[:, None] + np.arange(horizon)
    elif horizon is not None:
        raise InputError("give either a horizon or times")
    else:
        longer, asked = _with_asked_steps(series, times, ends)
    is_held = _past_the_end(series, longer)
    if inputs is not None:
        inputs, shape = (
            np.atleast_3d(np.asarray(inputs, float)),
            (*asked.shape, len(series.input_names)),
        )
        if inputs.shape != shape or not np.isfinite(inputs).all():
            raise InputError(
                f"the future inputs must be finite and shaped {shape}, got {inputs.shape}"
            )
        given = (longer.firsts[:, None] + asked)[asked >= 0]
        longer.row_inputs[given], is_held[given] = inputs[asked >= 0], False
    _refuse_held_inputs(series, longer.each(np.logical_or, is_held), changing)
    first = ends[:, None]
    count = int((asked - first).max()) + 1
    steps = first + np.arange(count)
    within = np.minimum(steps, longer.lengths[:, None] - 1)
    rows = longer.firsts[:, None] + within
    if longer.row_times is None:
        time = steps + (series.grid.offsets[:, None] if series.grid else 0.0)
        gaps = np.ones(steps.shape)
    else:
        time = longer.row_times[rows]
        gaps = np.where(
            (steps == within) & (steps > 0), time - longer.row_times[rows - 1], longer.typical_gap
        )
    parts = (torch.tensor(part).double() for part in (longer.row_inputs[rows], time, gaps))
    return Ahead(Step(*parts), np.where(asked >= 0, asked - first, -1))


def steps_within(
    series: SeriesSet, times: Any, starts_anywhere: bool, changing: Sequence[str] = ()
) -> tuple[SeriesSet, Steps]:
    """For states at `times`. A series' state begins at its first time, and is blank before.

    That is unless its family `starts_anywhere`: an earlier, empty step changes nothing for it.
    """
    asked, own = asked_times(series, times), with_recorded_times(series).row_times
    assert asked.times is not None and own is not None
    _refuse_differences(series)
    allowed = (asked.times >= own[series.firsts, None]) | starts_anywhere
    _warn_of_blanks(series, allowed, "before the first time", "")
    longer, steps = with_steps_at(series, asked, allowed)
    _refuse_held_inputs(series, longer.each(np.logical_or, _past_the_end(series, longer)), changing)
    return longer, steps


def at_steps(bands: Bands, steps: Steps) -> Bands:
    """NaN where the step is -1."""
    rows, index = torch.arange(len(steps))[:, None], torch.as_tensor(steps)
    blank = index[..., None] < 0
    return Bands(*(part[rows, index].masked_fill(blank, torch.nan) for part in bands))


def _with_asked_steps(series: SeriesSet, times: Any, ends: Steps) -> tuple[SeriesSet, Steps]:
    asked, own = asked_times(series, times), with_recorded_times(series).row_times
    assert asked.times is not None and own is not None
    _refuse_differences(series)
    allowed = asked.times > own[series.firsts + ends - 1, None]
    allowed[ends == 0] = (asked.times >= own[series.firsts, None])[ends == 0]
    advice = " smooth gives the states within a series."
    _warn_of_blanks(series, allowed, "at or before the last observation", advice)
    return with_steps_at(series, asked, allowed)


def _past_the_end(series: SeriesSet, longer: SeriesSet) -> NDArray[np.bool_]:
    """Return the rows of `longer` that come after their series' own last row."""
    if series.row_times is None or longer.row_times is None:
        return longer.steps >= series.lengths[longer.owners]
    return longer.row_times > series.row_times[series.lasts[longer.owners]]


def _refuse_held_inputs(
    series: SeriesSet, is_held: NDArray[np.bool_], changing: Sequence[str]
) -> None:
    """Only an input that is constant in its series, and not `changing` in the fit's, goes on."""
    varies = varying_inputs(series) | np.isin(series.input_names, changing)
    unknown = varies & ~are_events(series) & is_held[:, None]
    if unknown.any():
        names = [
            column_of(series.input_names[n], series.input_levels)
            for n in np.flatnonzero(unknown.any(0))
        ]
        raise InputError(
            f"the inputs {listing(list(dict.fromkeys(names)), 5)} vary, and for "
            f"{name_some(series.ids, np.asarray(unknown.any(1)))} are not known as far ahead "
            "as was asked. Give them for every step: as rows with inputs and no values "
            "(--data.path), or in Python as future_inputs=."
        )


def _refuse_differences(series: SeriesSet) -> None:
    if series.row_times is not None and "difference" in series.transform:
        raise InputError("differences between recorded times mean nothing at other times")


def _warn_of_blanks(series: SeriesSet, allowed: NDArray[np.bool_], where: str, advice: str) -> None:
    if not allowed.any():
        raise InputError(f"all the times lie {where} of every series.{advice}")
    if not allowed.all():
        some = name_some(series.ids, np.asarray(~allowed.all(1)))
        warnings.warn(
            f"some times lie {where} of {some}, and are left blank.{advice}",
            FitWarning,
            stacklevel=4,
        )
