"""The steps that a forecast runs through, and which of them were asked for."""

import math
import warnings
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

from lit_mssm.data.series import SeriesSet
from lit_mssm.errors import FitWarning, InputError
from lit_mssm.inference.prediction import Bands
from lit_mssm.io.asked import Steps, asked_times, lengthened, with_steps_at
from lit_mssm.io.recorded import with_recorded_times
from lit_mssm.io.transforms import forecast_starts
from lit_mssm.models.contract import Step
from lit_mssm.results.assignment import name_some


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
    spans = forecast_starts(series) - 1.0
    if series.times is not None and series.clock is not None:
        last = series.times[np.arange(len(series)), forecast_starts(series) - 1]
        spans = (last - series.times[:, 0]) / series.clock.gap
    return min(max(math.ceil(share * np.median(spans)), 1), most)


def steps_ahead(
    series: SeriesSet,
    horizon: int | None,
    times: Any,
    inputs: NDArray[np.float64] | None,
) -> Ahead:
    """From each series' last observation to `horizon` steps after it, or else to `times`."""
    ends, rows = forecast_starts(series), np.arange(len(series))[:, None]
    if times is None:
        horizon = usual_horizon(series) if horizon is None else horizon
        longer, asked = lengthened(series, ends + horizon), ends[:, None] + np.arange(horizon)
        short = ends + horizon > series.lengths
    elif horizon is not None:
        raise InputError("give either a horizon or times")
    else:
        longer, asked, short = _with_asked_steps(series, times, ends)
    if inputs is not None:
        inputs, shape = (
            np.atleast_3d(np.asarray(inputs, float)),
            (*asked.shape, len(series.input_names)),
        )
        if inputs.shape != shape or not np.isfinite(inputs).all():
            raise InputError(
                f"the future inputs must be finite and shaped {shape}, got {inputs.shape}"
            )
        longer.inputs[np.nonzero(asked >= 0)[0], asked[asked >= 0]] = inputs[asked >= 0]
    elif series.input_names and short.any():
        warnings.warn(
            f"the inputs of {name_some(series.ids, short)} end before the horizon, and are held at "
            "their last value. To give them, add rows with inputs and without values.",
            FitWarning,
            stacklevel=3,
        )
    first = ends[:, None]
    count = int((asked - first).max()) + 1
    steps = first + np.arange(count)
    within = np.minimum(steps, longer.lengths[:, None] - 1)
    if longer.times is None:
        time = steps + (series.grid.offsets[:, None] if series.grid else 0.0)
        gaps = np.ones(steps.shape)
    else:
        time = longer.times[rows, within]
        gaps = np.where(steps == within, time - longer.times[rows, within - 1], longer.typical_gap)
    parts = (torch.tensor(part).double() for part in (longer.inputs[rows, within], time, gaps))
    return Ahead(Step(*parts), np.where(asked >= 0, asked - first, -1))


def steps_within(series: SeriesSet, times: Any, starts_anywhere: bool) -> tuple[SeriesSet, Steps]:
    """For states at `times`. A series' state begins at its first time, and is blank before.

    That is unless its family `starts_anywhere`: an earlier, empty step changes nothing for it.
    """
    asked, own = asked_times(series, times), with_recorded_times(series).times
    assert asked.times is not None and own is not None
    _refuse_differences(series)
    allowed = (asked.times >= own[:, :1]) | starts_anywhere
    _warn_of_blanks(series, allowed, "before the first time", "")
    return with_steps_at(series, asked, allowed)


def at_steps(bands: Bands, steps: Steps) -> Bands:
    """NaN where the step is -1."""
    rows, index = torch.arange(len(steps))[:, None], torch.as_tensor(steps)
    blank = index[..., None] < 0
    return Bands(*(part[rows, index].masked_fill(blank, torch.nan) for part in bands))


def _with_asked_steps(
    series: SeriesSet, times: Any, ends: Steps
) -> tuple[SeriesSet, Steps, NDArray[np.bool_]]:
    """With a mask of the series whose own rows end before the last of the times."""
    asked, own = asked_times(series, times), with_recorded_times(series).times
    assert asked.times is not None and own is not None
    _refuse_differences(series)
    rows = np.arange(len(series))
    allowed = asked.times > own[rows, ends - 1, None]
    advice = " smooth gives the states within a series."
    _warn_of_blanks(series, allowed, "at or before the last observation", advice)
    return *with_steps_at(series, asked, allowed), asked.times.max(1) > own[
        rows, series.lengths - 1
    ]


def _refuse_differences(series: SeriesSet) -> None:
    if series.times is not None and "difference" in series.transform:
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
