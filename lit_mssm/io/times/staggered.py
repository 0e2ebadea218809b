"""Series that begin at very different times, as patients do who enter a study over years."""

import re
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lit_mssm.data.series import Clock, SeriesSet

_AGE = re.compile(r"(?<![a-z])age(?![a-z])|(?-i:Age)", re.IGNORECASE)
_NOTE = (
    "The series hardly overlap in time, so each counts from its own start. To keep one clock for "
    "all, add --data.time_origin common."
)


def aligned_if_staggered(series: SeriesSet, zero_may_move: bool, most: float = 0.5) -> SeriesSet:
    """Count time from each series' start, if they overlap under `most` of what they then would.

    Dates have no zero of their own. Plain numbers have one, which is kept unless `zero_may_move`,
    and also if they are ages or the values follow them from one series to the next. In a wide
    table or a padded array, a series starts at its first value.

    Example:
        >>> from lit_mssm.io.containers import as_series
        >>> times = np.array([[0.0, 1.0], [10.0, 12.0], [30.0, 31.0]])
        >>> clock = Clock("2024-01-01", "day")
        >>> series = replace(as_series(np.ones((3, 2))), times=times, clock=clock)
        >>> aligned_if_staggered(series, False).times.tolist()
        [[0.0, 1.0], [0.0, 2.0], [0.0, 1.0]]
    """
    clock = series.clock or Clock()
    if series.times is None or clock.starts is not None:
        return series
    has_zero = clock.unit == "number" and not clock.origin
    bare = without_padding(series)
    for own in [series] if bare is series else [series, bare]:
        assert own.times is not None
        starts, ends = own.times[:, 0], np.where(_has_values(own), own.times, -np.inf).max(1)
        if not _overlap(starts, ends) < most * _overlap(0 * starts, ends - starts):
            continue
        if has_zero and (not zero_may_move or _are_ages(own) or _follow_the_clock(own, starts)):
            return series
        clock = replace(clock if own is series else _of_values(own, clock), starts=starts)
        notes = [*series.notes, _NOTE]
        return replace(own, times=own.times - starts[:, None], clock=clock, notes=notes)
    return series


def from_first_values(series: SeriesSet) -> SeriesSet:
    """Count from each series' first value where all have one first row, as in a wide table."""
    clock = series.clock
    if clock is None or clock.starts is None or np.ptp(clock.starts) or len(series) == 1:
        return series
    if (own := without_padding(series)) is series:
        return series
    assert own.times is not None
    clock = replace(_of_values(own, clock), starts=clock.starts + own.times[:, 0])
    return replace(own, times=own.times - own.times[:, :1], clock=clock)


def without_padding(series: SeriesSet) -> SeriesSet:
    """Remove each series' leading steps in which no value is seen and no input changes."""
    has_changed = (series.inputs != series.inputs[:, :1]).any(2)
    first = (_has_values(series) | np.roll(has_changed, -1, 1)).argmax(1)
    if not first.any():
        return series
    lengths = series.lengths - first
    steps = np.arange(lengths.max())
    places = (
        np.arange(len(series))[:, None],
        np.minimum(steps, lengths[:, None] - 1) + first[:, None],
    )
    moved: dict[str, Any] = {"inputs": series.inputs[places]}
    for name in "values", "original", "times":
        if (block := getattr(series, name)) is not None:
            moved[name] = block[places]
            moved[name][steps >= lengths[:, None]] = np.nan
    return replace(series, lengths=lengths, **moved)


def _of_values(series: SeriesSet, clock: Clock) -> Clock:
    """Return the clock of padded series, whose usual gap is that between their own values."""
    assert series.times is not None
    gaps = np.diff(np.sort(np.where(_has_values(series), series.times, np.nan)))
    gap = np.quantile(gaps[gaps > 0], 0.5, method="lower") if (gaps > 0).any() else clock.gap
    return replace(clock, gap=float(gap), skips_padding=True)


def _has_values(series: SeriesSet) -> NDArray[np.bool_]:
    as_read = series.values if series.original is None else series.original
    return np.asarray(~np.isnan(as_read).all(2))


def _overlap(starts: NDArray[np.float64], ends: NDArray[np.float64]) -> float:
    """Return the time that two series have in common, summed over all pairs."""
    moments = np.concatenate([starts, ends])
    order = moments.argsort()
    running = np.repeat([1.0, -1.0], len(starts))[order].cumsum()[:-1]
    return float(np.diff(moments[order]) @ (running * (running - 1) / 2))


def _are_ages(series: SeriesSet) -> bool:
    return any(map(_AGE.search, getattr(series.source, "time", ())))


def _follow_the_clock(series: SeriesSet, starts: NDArray[np.float64], z: float = 3.3) -> bool:
    """Return whether the first values' level or spread has a rank correlation with the starts."""
    from scipy.stats import rankdata

    for values in np.moveaxis(series.values, 2, 0):
        first = values[np.arange(len(values)), np.isnan(values).argmin(1)]
        seen = ~np.isnan(first)
        for measure in first[seen], np.abs(first[seen] - np.median(first[seen])):
            a, b = (ranks - ranks.mean() for ranks in map(rankdata, (measure, starts[seen])))
            if (a @ b) ** 2 * (len(a) - 1) > z**2 * (a @ a) * (b @ b):
                return True
    return False
