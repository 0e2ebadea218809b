"""Score forecasts of steps that were held out, beside the seasonal naive ones."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from lit_mssm.auto.periods import calendar_periods
from lit_mssm.data.series import SeriesSet, Values
from lit_mssm.inference.prediction import Bands
from lit_mssm.results.fit import Fit

HEADINGS = {
    "channel": "Channel",
    "horizon": "Steps ahead",
    "n": "Values",
    "error": "Error",
    "naive_error": "Naive error",
    "scaled_error": "Scaled error",
    "naive_scaled_error": "Naive scaled error",
    "coverage": "In the bands",
}


def backtest_columns(
    whole: SeriesSet, ends: NDArray[np.int64], bands: Bands, season: int
) -> dict[str, list[Any]]:
    """Return a row for each channel and horizon; see `HEADINGS`.

    An error is the mean absolute one of the median. The naive forecast repeats the last value that
    lies whole seasons back. A scaled error is first divided by the series' mean absolute change
    over a season (Hyndman and Koehler 2006).

    Args:
        whole: The series, with the steps that were held out.
        ends: How many steps of each were not.
        bands: The forecasts from there.
        season: In steps; 1 for none.
    """
    values, horizon = whole.as_read, bands.mean.shape[1]
    steps = ends[:, None] + np.arange(horizon)
    truth = values[whole.firsts[:, None] + np.minimum(steps, whole.lengths[:, None] - 1)]
    truth[steps >= whole.lengths[:, None]] = np.nan
    past = np.where((whole.steps < ends[whole.owners])[:, None], values, np.nan)
    naive = _last_known(whole, past, steps, season)
    naive = np.where(np.isnan(naive), _last_known(whole, past, steps, 1), naive)
    changes = np.abs(past - np.roll(past, season, 0))
    changes[whole.steps < season] = np.nan
    lower, median, upper = (part.numpy() for part in bands[1:])
    is_scored = ~np.isnan(truth + naive + median)
    errors = np.abs(np.stack([median, naive]) - truth)
    with np.errstate(divide="ignore", invalid="ignore"):
        scale = whole.each(np.add, np.nan_to_num(changes)) / whole.each(np.add, ~np.isnan(changes))
        figures = [*errors, *(errors / scale[:, None]), (lower <= truth) & (truth <= upper)]
        counted = [is_scored & np.isfinite(figure) for figure in figures]
        means = [np.where(c, f, 0).sum(0) / c.sum(0) for f, c in zip(figures, counted, strict=True)]
    labels = (
        np.repeat(whole.channels, horizon),
        np.tile(np.arange(horizon) + 1, len(whole.channels)),
    )
    columns = *labels, *(part.T.ravel() for part in (is_scored.sum(0), *means))
    return {name: column.tolist() for name, column in zip(HEADINGS, columns, strict=True)}


def backtest_rows(columns: dict[str, list[Any]]) -> list[list[str]]:
    """Return the table as text, without its headings."""
    formats = "", "", ",", ".4g", ".4g", ".3f", ".3f", ".0%"
    rows = zip(*columns.values(), strict=True)
    return [
        [
            text.replace("nan", "–") if spec else text
            for spec, text in zip(formats, map(format, row, formats), strict=True)
        ]
        for row in rows
    ]


def naive_season(fit: Fit) -> int:
    """Return the shortest season of the fit or else of its dates, if series outlast it; or 1."""
    model, series = fit.model, fit.series
    given = model.settings.model.options.get("period") or ()
    periods = [*np.atleast_1d(given)] or model.mixture.family.data.learned.get("periods")
    shortest = round(min(periods or calendar_periods(series.grid), default=1))
    return shortest if shortest < np.median(series.observed_lengths) else 1


def _last_known(whole: SeriesSet, past: Values, steps: NDArray[np.int64], season: int) -> Values:
    """Return the latest value of `past` that lies whole seasons before each of (series, step)."""
    import pandas as pd

    held = pd.DataFrame(past).groupby([whole.owners, whole.steps % season]).ffill().to_numpy()
    return held[whole.firsts[:, None] + np.minimum(steps, whole.lengths[:, None] - 1)]
