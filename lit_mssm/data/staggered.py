"""Series that begin at very different times, as patients do who enter a study over years."""

import re
from dataclasses import replace

import numpy as np

from lit_mssm.data.series import Clock, SeriesSet, Values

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
        >>> times = np.array([0.0, 1.0, 10.0, 12.0, 30.0, 31.0])
        >>> clock = Clock("2024-01-01", "day")
        >>> series = replace(as_series(np.ones((3, 2))), row_times=times, clock=clock)
        >>> aligned_if_staggered(series, False).times.tolist()
        [[0.0, 1.0], [0.0, 2.0], [0.0, 1.0]]
    """
    clock = series.clock or Clock()
    if series.row_times is None or clock.starts is not None:
        return series
    has_zero = clock.unit == "number" and not clock.origin
    bare = without_padding(series)
    for own in [series] if bare is series else [series, bare]:
        assert own.row_times is not None
        starts, ends = own.row_times[[own.firsts, own.firsts + own.observed_lengths - 1]]
        if not overlap(starts, ends) < most * overlap(0 * starts, ends - starts):
            continue
        if has_zero and (not zero_may_move or _are_ages(own) or _follow_the_clock(own, starts)):
            return series
        clock = replace(clock if own is series else _of_values(own, clock), starts=starts)
        notes = [*series.notes, _NOTE]
        return replace(own, row_times=own.row_times - starts[own.owners], clock=clock, notes=notes)
    return series


def from_first_values(series: SeriesSet) -> SeriesSet:
    """Count from each series' first value where all have one first row, as in a wide table."""
    clock = series.clock
    if clock is None or clock.starts is None or np.ptp(clock.starts) or len(series) == 1:
        return series
    if (own := without_padding(series)) is series:
        return series
    assert own.row_times is not None
    starts = own.row_times[own.firsts]
    clock = replace(_of_values(own, clock), starts=clock.starts + starts)
    return replace(own, row_times=own.row_times - starts[own.owners], clock=clock)


def without_padding(series: SeriesSet) -> SeriesSet:
    """Remove each series' leading steps in which no value is seen and no input changes."""
    changes_next = np.roll(np.nan_to_num(series.changes(series.row_inputs)).any(1), -1)
    begins = np.where(series.is_seen | changes_next, series.steps, len(changes_next))
    return series.keeping(series.steps >= series.each(np.minimum, begins)[series.owners])


def usual_gap(gaps: Values, default: float = 1.0) -> float:
    """Return a median that is one of the gaps above 0, so that whole days stay whole."""
    return float(np.quantile(gaps[gaps > 0], 0.5, method="lower")) if (gaps > 0).any() else default


def _of_values(series: SeriesSet, clock: Clock) -> Clock:
    """Return the clock of padded series, whose usual gap is that between their own values."""
    seen = series.keeping(series.is_seen)
    assert seen.row_times is not None
    return replace(
        clock, gap=usual_gap(seen.changes(seen.row_times), clock.gap), skips_padding=True
    )


def overlap(starts: Values, ends: Values) -> float:
    """Return the time that two series have in common, summed over all pairs."""
    moments = np.concatenate([starts, ends])
    order = moments.argsort()
    running = np.repeat([1.0, -1.0], len(starts))[order].cumsum()[:-1]
    return float(np.diff(moments[order]) @ (running * (running - 1) / 2))


def _are_ages(series: SeriesSet) -> bool:
    return any(map(_AGE.search, getattr(series.source, "time", ())))


def _follow_the_clock(series: SeriesSet, starts: Values, z: float = 3.3) -> bool:
    """Return whether the first values' level or spread has a rank correlation with the starts."""
    from scipy.stats import rankdata

    for first in series.first_known(series.row_values).T:
        seen = ~np.isnan(first)
        for measure in first[seen], np.abs(first[seen] - np.median(first[seen])):
            a, b = (ranks - ranks.mean() for ranks in map(rankdata, (measure, starts[seen])))
            if (a @ b) ** 2 * (len(a) - 1) > z**2 * (a @ a) * (b @ b):
                return True
    return False
