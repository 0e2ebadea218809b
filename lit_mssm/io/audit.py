"""The audit of what was read. Each finding has one right reading, or stops with its cause.

It looks at rows of times and numbers, whatever file or layout they came from. Values that stand
for missing are found in `marks`, since arrays have those too.
"""

import re
import shlex
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from lit_mssm.data.calendar import Times, shown
from lit_mssm.data.series import Rows, Values
from lit_mssm.data.timeline import Timeline
from lit_mssm.errors import InputError
from lit_mssm.io.marks import is_code
from lit_mssm.io.names import (
    OCCASION_NAMES,
    TOTAL_NAMES,
    VISIT_OR_AGE_NAMES,
    is_called,
    is_time_name,
)
from lit_mssm.io.times.grid import Placement
from lit_mssm.io.times.zones import zone_that_repeats
from lit_mssm.settings.reading import RECORDED, ReadOptions

# The zeros of other programs' dates, and what stands for "still open".
_PLACEHOLDERS = r"0|1753-01-01|1899-12-3|19(00|01|04|60|70)-01-01|2099-12-31|2999|[3-9]"
_COUNTED = r"sales|sold|units|qty|quantity|count|cases|order|demand|purchase|visits|events|^n(_|$)"
_RATED = r"score|rating|grade|level|stage|scale"


def audit_times(rows: Timeline, has_zone: bool, options: ReadOptions) -> None:
    """Stop at a time that is far from the others, or that summer time repeats."""
    if "far_times" not in (options.accept or ()):
        _refuse_far_times(rows)
    if (
        rows.dated
        and not has_zone
        and options.step in (None, RECORDED)
        and "restarts" not in (options.accept or ())
    ):
        _refuse_autumn_hour(rows)


def _refuse_far_times(rows: Timeline, most: int = 3) -> None:
    """Stop at up to `most` distinct times that lie far from all the others."""
    times = np.sort(pd.unique(rows.times))
    if len(times) < 4:
        return
    cut = int(np.diff(times).argmax()) + 1
    far, rest = sorted((times[cut:], times[:cut]), key=len)
    gap, time = np.diff(times).max(), far[0] if far[0] > rest[0] else far[-1]
    text, is_far = str(shown(np.array([time]))[0]), np.isin(rows.times, far[: most + 1])
    n_far = np.add.reduceat(is_far, rows.first)
    if (
        re.match(_PLACEHOLDERS, text)
        if rows.dated
        else is_code(time) and (abs(time) >= 99 or time < -1)
    ):
        factor, is_planned = 1, not rows.dated and abs(time) < 999 and (n_far > 0).mean() > 0.5
    else:  # a late visit of most series is planned, and a whole series may lie apart
        factor, is_mixed = 10 if rows.dated else 20, (n_far > 0) & (n_far < rows.counts)
        is_planned = len(rest) < 5 or not is_mixed.any() or is_mixed.sum() > max(len(n_far) / 2, 1)
    if len(far) <= most and gap / np.ptp(rest) > factor and not is_planned:
        first, last = shown(rest[[0, -1]])
        raise InputError(
            f"{rows.where(rows.order[rows.times == time].min())} has the time {text}, after a gap "
            f"from all the others, which run from {first} to {last}. Correct it, leave out such "
            f"rows with --data.missing {shlex.quote(text)}, or confirm it with --data.accept far_times."
        )


def _refuse_autumn_hour(rows: Timeline) -> None:
    """Stop at local times that come twice when summer time ends."""
    if rows.repeats.any() and (zone := zone_that_repeats(rows.times[1:][rows.repeats])):
        raise InputError(
            f"{rows.pair(rows.repeats.argmax())}, as when summer time ends. Name the zone of these "
            f"times, such as --data.time_zone {zone}; to average them, set --data.step."
        )


def refuse_restarts(
    rows: Timeline, series: Rows, times: Times, others: Mapping[str, Rows], ids: Sequence[str]
) -> None:
    """Stop where one of the `others` columns splits series into parts that cover the same times.

    The parts are then occasions, measures or replicates, and only the user knows which. `series`,
    `times` and the codes of the columns are in the order of the file.
    """
    n_repeats = rows.repeats.sum()
    for name, codes in others.items():
        if rows.was_sorted and 4 * n_repeats < len(times) and not is_called(name, OCCASION_NAMES):
            continue
        owners = pd.factorize(series * (codes.max() + 1) + codes)[0]
        parts, changes = Timeline(owners, times), np.diff(codes[rows.order]) * rows.continues
        if (
            np.count_nonzero(changes) <= len(parts.first) - len(rows.first)
            or parts.counts.mean() < 2
        ):
            continue  # the parts follow one another, or are single rows
        explains_repeats = 4 * n_repeats >= len(times) and 10 * parts.repeats.sum() < n_repeats
        are_blocks = np.count_nonzero(np.diff(owners[series.argsort(kind="stable")])) < len(
            parts.first
        )
        explains_order = are_blocks and parts.was_sorted and not rows.was_sorted
        if explains_repeats or explains_order or is_called(name, OCCASION_NAMES):
            row = (rows.repeats if explains_repeats else changes < 0).argmax()
            raise InputError(
                f"time {'repeats' if explains_repeats else 'runs back'} where {name!r} changes: "
                f"{rows.pair(row)}, and {name!r} tells those rows apart. For separate series, give "
                f"--data.id {shlex.quote(','.join([*ids, name]))}; for measures, --data.channel "
                f"{shlex.quote(name)}; for one series of one measure, --data.ignore {shlex.quote(name)}."
            )


def counts_steps(name: str, numbers: Values, rows: Timeline) -> bool:
    """Return whether a column is another clock, such as a visit's number or an age."""
    ordered = numbers[rows.order]
    changes = np.diff(ordered)[rows.continues & ~rows.repeats]
    if (changes < 0).any() or len(changes := changes[~np.isnan(changes)]) < 4:
        return False
    if is_called(name, VISIT_OR_AGE_NAMES) or is_time_name(name):
        return True
    is_count = changes.min() == 1 == np.median(changes) and not np.nansum(numbers % 1)
    return len(rows.first) > 1 and is_count and np.nanmedian(ordered[rows.first]) in (0, 1)


def totals_among(names: Sequence[str], numbers: Values, by_name_only: bool) -> list[str]:
    """Return the (row, column) columns that add up or average the others, to within rounding."""
    named = [name for name in names if is_called(name, TOTAL_NAMES)]
    is_large = len(names) > 3 and len(numbers) > 4 and not by_name_only
    largest = [names[np.nansum(np.abs(numbers), 0).argmax()]] if is_large else []
    suspects, totals = named or largest, []
    if not suspects or len(names) < len(suspects) + 2:
        return []
    parts = np.ma.masked_invalid(numbers[:, ~np.isin(names, suspects)])
    for name in suspects:
        own = numbers[:, list(names).index(name)]
        slack = (0.01 if named else 1e-9) * np.abs(own)
        misses = (
            np.ma.masked_invalid(np.abs(own - total) - slack)
            for total in (parts.sum(1), parts.mean(1))
        )
        if np.nansum(np.abs(own)) and any(miss.count() and miss.max() <= 0 for miss in misses):
            totals.append(name)
        elif named and not by_name_only:
            raise InputError(
                f"the column {name!r} is named like a total, but is not that of the others. Leave "
                f"it out with --data.ignore {shlex.quote(name)}, or name all in --data.values."
            )
    return totals


def may_lack_zeros(names: Sequence[str], values: Values) -> bool:
    """Return whether (row, channel) values look like counts, of which no row is all 0."""
    if (values < 0).any() or (values > np.floor(values)).any():
        return False
    totals = np.nansum(values, 1)[~np.isnan(values).all(1)]
    if len(totals) < 10 or totals.min() < 1:
        return False
    words = " ".join(names).casefold()
    if re.search(_COUNTED, words):
        return bool(totals.min() <= 0.6 * np.median(totals))
    ones, highest = ((totals == end).mean() for end in (1, totals.max()))
    return ones > 0.02 and highest < min(0.05, ones / 3) and not re.search(_RATED, words)


def refuse_absent_zeros(rows: Timeline, placement: Placement, least: float = 0.05) -> None:
    """Stop if many steps have no row. Those that no series has are no part of the design."""
    if placement.grid is None:
        return
    offsets, places = placement.grid.offsets, placement.steps + placement.grid.offsets[rows.series]
    spanned = placement.lengths.sum()
    if len(offsets) > 4:
        used = np.unique(places)
        spanned = (
            used.searchsorted(offsets + placement.lengths) - used.searchsorted(offsets)
        ).sum()
    skips = rows.continues & (np.diff(places) > 1)
    if (n_absent := spanned - len(places)) >= max(least * spanned, 5) and skips.any():
        raise InputError(
            f"the values look like counts, but none is 0, and {n_absent / spanned:.0%} of the steps "
            f"have no row: {rows.pair(skips.argmax())}. If an absent row means a count of 0, add "
            "--data.absent zero; if it is unknown, --data.absent missing."
        )
