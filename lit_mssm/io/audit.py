"""The audit of what was read. Each finding has one right reading, or stops with its cause.

It looks at rows of times and numbers, whatever file or layout they came from. Values that stand
for missing are found in `marks`, since arrays have those too.
"""

import re
import shlex
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from lit_mssm.data.calendar import Times
from lit_mssm.data.series import Rows, Values
from lit_mssm.data.timeline import Timeline
from lit_mssm.errors import InputError
from lit_mssm.io.marks import is_code
from lit_mssm.io.names import OCCASION_NAMES, TOTAL_NAMES, is_called, is_clock_name
from lit_mssm.io.table import Table
from lit_mssm.io.times.grid import Placement
from lit_mssm.io.times.zones import zone_that_repeats
from lit_mssm.settings.reading import RECORDED, ReadOptions

# The zeros of other programs' dates, and what stands for "still open".
_PLACEHOLDERS = r"0|1753-01-01|1899-12-3|1(800|900|901|904|960|970)-01-01|2099-12-31|2[1-9]|[3-9]"
_COUNTED = re.compile(
    r"(.*_)?(sales|sold|units|qty|quantity|revenue|cases|orders|demand|purchases)(_.*)?|counts?|n"
)
_RATED = r"score|rating|grade|level|stage|scale|pain|severity"


def audit_times(rows: Timeline, table: Table, options: ReadOptions) -> None:
    """Stop at a time that is far from the others, or that summer time repeats."""
    accepted = options.accept or ()
    if "far_times" not in accepted and (row := _far_row(rows)) is not None:
        codes, cells = table.categories(options.time[:1])
        mark = shlex.quote(cells[codes[row]])
        raise InputError(
            f"{table.where(row)} has the time {cells[codes[row]]}, far from all the others. "
            f"Correct it, or leave out such rows with --data.missing {mark}. If it is right, "
            "add --data.accept far_times."
        )
    may_repeat = "restarts" in accepted or options.step not in (None, RECORDED)
    is_open = rows.dated and not table.clock and not may_repeat and rows.repeats.any()
    if is_open and (zone := zone_that_repeats(rows.times[1:][rows.repeats])):
        raise InputError(
            f"{rows.pair(rows.repeats.argmax())}, as when summer time ends. Name the zone of these "
            f"times, such as --data.time_zone {zone}; to average them, set --data.step."
        )


def _far_row(rows: Timeline, most: int = 3) -> int | None:
    """Return the first row of up to `most` distinct times that lie far from all the others."""
    times = np.sort(pd.unique(rows.times))
    cut = int(np.diff(times).argmax()) + 1 if len(times) > 2 else 0
    far, rest = sorted((times[cut:], times[:cut]), key=len)
    if not 0 < len(far) <= most:
        return None
    time = far[0] if far[0] > rest[0] else far[-1]
    gap = (times[cut] - times[cut - 1]) / np.ptp(rest)
    n_far = np.add.reduceat(np.isin(rows.times, far), rows.first)
    is_mixed = (n_far > 0) & (n_far < rows.counts)
    if re.match(_PLACEHOLDERS, str(time)) if rows.dated else is_code(time) and abs(time) >= 999:
        is_far = gap > 1
    else:  # a late visit of most series is planned, and a whole series may lie apart
        is_rare = len(rest) > 4 and 0 < is_mixed.sum() <= max(len(n_far) / 2, 1)
        is_far = is_rare and gap > (10 if rows.dated or is_code(time) else 20)
    return int(rows.order[rows.times == time].min()) if is_far else None


def refuse_restarts(
    rows: Timeline, series: Rows, times: Times, others: Mapping[str, Rows], ids: Sequence[str]
) -> None:
    """Stop where one of the `others` columns splits series into parts that cover the same times.

    The parts are then occasions, measures or replicates, and only the user knows which. `series`,
    `times` and the codes of the columns are in the order of the file.
    """
    n_repeats, gaps = rows.repeats.sum(), np.diff(rows.times)[rows.continues].astype(float)
    has_repeats = n_repeats >= min(len(times) / 4, 20)
    # Parts that fill each other's gaps exactly are one series, in whatever order they come.
    if not len(gaps) or (np.quantile(gaps, 0.2) > 0.3 * gaps.mean() and not has_repeats):
        return
    for name, codes in others.items():
        owners = pd.factorize(series * (codes.max() + 1) + codes)[0]
        parts, changes = Timeline(owners, times), np.diff(codes[rows.order]) * rows.continues
        n_parts = len(parts.first)
        if np.count_nonzero(changes) <= n_parts - len(rows.first) or len(times) < 2 * n_parts:
            continue  # the parts follow one another, or are single rows
        repeats = has_repeats and 10 * parts.repeats.sum() < n_repeats
        n_blocks = 1 + np.count_nonzero(np.diff(owners[series.argsort(kind="stable")]))
        runs_back = n_blocks == n_parts and parts.was_sorted and not rows.was_sorted
        if repeats or runs_back or is_called(name, OCCASION_NAMES):
            row, flag = (rows.repeats if repeats else changes < 0).argmax(), shlex.quote(name)
            raise InputError(
                f"time {'repeats' if repeats else 'runs back'} where {name!r} changes: "
                f"{rows.pair(row)}, and {name!r} tells those rows apart. For separate series, give "
                f"--data.id {shlex.quote(','.join([*ids, name]))}; for measures, --data.channel "
                f"{flag}; for one series of one measure, --data.ignore {flag}."
            )


def counts_steps(name: str, numbers: Values, rows: Timeline) -> bool:
    """Return whether a column is another clock, such as a visit's number or an age."""
    if re.match("a?visit(_?(no|nr|num|number))?$", name, re.IGNORECASE) and rows.is_timed:
        return True
    ordered = numbers[rows.order]
    changes = np.diff(ordered)[rows.continues & ~rows.repeats]
    if (changes < 0).any() or len(changes := changes[~np.isnan(changes)]) < 4:
        return False
    if is_clock_name(name):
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
        slack = 0.01 * np.abs(own) + 0.5 * (not np.nansum(own % 1)) if named else 3e-3 * np.abs(own)
        misses = (np.ma.masked_invalid(abs(own - of(1)) - slack) for of in (parts.sum, parts.mean))
        if np.nansum(np.abs(own)) and any(miss.count() and miss.max() <= 0 for miss in misses):
            totals.append(name)
        elif "total" in name.casefold() and not by_name_only:
            raise InputError(
                f"the column {name!r} is named like a total, but is not that of the others. Leave "
                f"it out with --data.ignore {shlex.quote(name)}, or name all in --data.values."
            )
    return totals


def may_lack_zeros(names: Sequence[str], values: Values) -> bool:
    """Return whether some of (row, channel) values look like small counts, of which none is 0."""
    for name, column in zip(names, values.T, strict=True):
        is_named, sizes = is_called(name, _COUNTED), column[:100_000][~np.isnan(column[:100_000])]
        if len(sizes) < 10 or not column.all() or re.search(_RATED, name.casefold()):
            continue
        if is_named and np.abs(sizes).min() <= max(
            10 * (np.ptp(sizes) > 2), np.median(sizes) / 5, 1
        ):
            return True
        ones, highest = ((sizes == end).mean() for end in (1, sizes.max()))
        is_count = sizes.min() == 1 and not (sizes % 1).any() and len(names) == 1
        if is_count and ones > 0.02 and highest < min(0.05, ones / 3):
            return True
    return False


def refuse_absent_zeros(rows: Timeline, placement: Placement, least: float = 0.05) -> None:
    """Stop if many steps have no row. Those that no series has are no part of the design."""
    assert placement.grid is not None
    offsets, places = placement.grid.offsets, placement.steps + placement.grid.offsets[rows.series]
    used = np.unique(places) if len(offsets) > 1 else np.arange(places.max() + 1)
    spanned = (used.searchsorted(offsets + placement.lengths) - used.searchsorted(offsets)).sum()
    skips = rows.continues & (np.diff(places) > 1)
    n_absent = spanned - len(offsets) - np.count_nonzero(np.diff(places)[rows.continues])
    if n_absent >= max(least * spanned, 5):
        raise InputError(
            f"the values look like counts, but none is 0, and {n_absent / spanned:.0%} of the "
            f"steps have no row: {rows.pair(skips.argmax())}. If an absent row means a count of "
            "0, add --data.absent zero; if it is unknown, --data.absent missing."
        )
