"""Give each row its step: on an evenly spaced grid, where a skipped time is a gap, or in order."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from lit_mssm.data.calendar import DAY, elapsed, parse_step, shown, step_name
from lit_mssm.data.series import Rows, TimeGrid, Values, steps_within
from lit_mssm.data.timeline import Timeline
from lit_mssm.errors import InputError, UnevenTimes
from lit_mssm.io.limits import MAX_STEPS
from lit_mssm.settings.reading import RECORDED
from lit_mssm.wording import counted

_TOLERANCE = 0.02  # of a step: times rounded for print, and a clock's jitter
_LONG_GAP = 1000  # steps
_GAP_TO_ROWS = 20
_MONDAY = "1970-01-05"


@dataclass(frozen=True)
class Placement:
    """Where the sorted rows of a timeline fall."""

    steps: Rows  # from the beginning of their series
    lengths: Rows
    grid: TimeGrid | None = None
    notes: tuple[str, ...] = ()
    divided: bool = False  # the step is finer than the usual gap, so other data may not show it


def place(rows: Timeline, step: str | float | None) -> Placement:
    """Place the rows on the given step, or else on their own."""
    if not rows.is_timed:
        step = "rows"
    if step is not None and str(step).lower() not in ("rows", RECORDED):
        return _on_given_grid(rows, *parse_step(step))
    in_order, repeats = Placement(steps_within(rows.counts), rows.counts), rows.repeats
    if repeats.any() and step == RECORDED:
        note = (
            f"Kept {counted(int(repeats.sum()), 'repeated time')} as further measurements: "
            f"{rows.pair(repeats.argmax())}. If they are of different series, set --data.id."
        )
        return replace(in_order, notes=(note,))
    if repeats.any():
        cause = (
            f"{rows.pair(repeats.argmax())}. If these are different series, name the columns "
            "that tell them apart with --data.id; to average them, set --data.step."
        )
        raise InputError(cause) if step else UnevenTimes.because(cause)
    if step is not None:
        return in_order
    notes, placement = _undo_clock_change(rows), _on_own_grid(rows)
    return replace(placement, notes=notes + placement.notes)


def _undo_clock_change(rows: Timeline, min_hours: int = 3) -> tuple[str, ...]:
    """Put times back at one hour of the day, where summer time has moved some by an hour.

    At steps of under `min_hours`, an hour's move cannot be told from uneven times.
    """
    if not rows.dated:
        return ()
    hour, gaps = np.timedelta64(1, "h"), np.diff(rows.times)[rows.continues]
    if not (pd.unique(gaps) % (min_hours * hour)).any():
        return ()
    usual = np.median(gaps / hour)
    hours = 24 if usual >= 23 else usual
    if hours < min_hours or hours % 1 or 24 % hours:
        return ()
    period, midnight = int(hours) * hour, rows.times.astype("M8[D]")
    whole_days = rows.times[rows.times == midnight]
    shared = whole_days[0] if len(whole_days) else rows.times.min()
    for reference in shared, rows.times[rows.first][rows.series]:
        moves = (rows.times - reference + period // 2) % period - period // 2
        changes = rows.continues & (moves[1:] != moves[:-1])
        if not changes.any() or not np.isin(np.abs(moves) / hour, (0, 1)).all():
            continue
        # Within a day, the move must last: 8:00, 12:00, 17:00 each day are just uneven.
        lasts = hours == 24 or 10 * changes.sum() <= rows.continues.sum()
        if lasts and (np.diff(rows.times - moves)[rows.continues] >= period).all():
            note = f"The clock moved by an hour, which was undone: {rows.pair(changes.argmax())}."
            rows.times = rows.times - moves
            return (note,)
    return ()


def _on_own_grid(rows: Timeline) -> Placement:
    unit = rows.unit()
    amounts = _since_first(rows, unit)
    gaps = np.diff(amounts)[rows.continues]
    candidates = list(_candidate_steps(gaps)) or [float(DAY if unit == "second" else 1)]
    _refuse_stray(rows, amounts / candidates[0])
    for step in candidates:
        if not _misfits(rows, amounts / step).any():
            return _on_grid(rows, amounts, step, unit)
    if step := _common_divisor(rows, gaps, amounts, unit):
        note = (
            f"The times are uneven, and lie on a step of {step_name(step, unit)}; "
            "the steps between them are gaps (--data.step)."
        )
        return replace(_on_grid(rows, amounts, step, unit), notes=(note,), divided=True)
    row = _misfits(rows, amounts / candidates[0]).argmax()
    usual = _round_step(float(np.median(gaps)), unit)
    raise UnevenTimes.because(
        f"the times are not evenly spaced: {rows.pair(row)}, off the commonest step of "
        f"{step_name(candidates[0], unit)}. Give a step, such as --data.step '{usual}', to "
        "move each time onto it and average values that meet, or --data.step rows to take "
        "each row as one step."
    )


def _common_divisor(
    rows: Timeline,
    gaps: Values,
    amounts: Values,
    unit: str,
    max_steps: int = 2000,
    max_steps_per_date: int = 4,
) -> float:
    """Return the greatest step on which whole times lie; 0 if the series would be nearly all gaps.

    Up to `max_steps`, gaps cost little. Dates are held to more, since all are whole seconds,
    and a month's readings taken on any day are monthly.
    """
    if (gaps % 1).any() or gaps.max() > 2**53:
        return 0
    step = float(np.gcd.reduce(gaps.astype(np.int64)))
    lengths = amounts[rows.first + rows.counts - 1] / step + 1
    if unit == "second":
        return step if lengths.sum() <= max_steps_per_date * len(amounts) else 0
    return step if (lengths <= np.maximum(max_steps, _GAP_TO_ROWS * rows.counts)).all() else 0


def _on_given_grid(rows: Timeline, step: float, unit: str) -> Placement:
    if rows.dated == (unit == "number"):
        need = "dates, so it needs a unit (day, 15min)" if rows.dated else "plain numbers"
        raise InputError(f"--data.step is {step_name(step, unit)}, but the times are {need}")
    weekend = unit == "business day" and not np.is_busday(rows.times.astype("M8[D]")).all()
    notes: tuple[str, ...] = ()
    if weekend or _misfits(rows, _since_first(rows, unit) / step).any():
        given, rows.times = rows.times, _snapped(rows.times, step, unit)
        if (given != rows.times).any():
            notes = (f"Moved times onto a step of {step_name(step, unit)}.",)
    amounts = _since_first(rows, unit)
    if amounts.max() / step >= MAX_STEPS:
        raise InputError(
            f"{rows.pair(np.diff(amounts).argmax())}. At a step of {step_name(step, unit)} "
            f"the limit of {MAX_STEPS:,} steps is passed. Correct the time or --data.step."
        )
    return replace(_on_grid(rows, amounts, step, unit), notes=notes)


def _origin(rows: Timeline) -> float | str:
    earliest = rows.times.min(keepdims=True)
    return str(shown(earliest)[0]) if rows.dated else float(earliest[0])


def _since_first(rows: Timeline, unit: str) -> Values:
    amounts = elapsed(rows.times, _origin(rows), unit)
    return amounts - amounts[rows.first][rows.series]


def _misfits(rows: Timeline, positions: Values) -> NDArray[np.bool_]:
    """For each pair of neighbours: the second is off the grid, or on the first one's step."""
    steps = np.rint(positions)
    off = np.abs(positions - steps)[1:] > _TOLERANCE
    return rows.continues & (off | (steps[1:] == steps[:-1]))


def _refuse_stray(rows: Timeline, positions: Values) -> None:
    gaps = np.diff(positions)
    allowed = np.maximum(_LONG_GAP, _GAP_TO_ROWS * rows.counts)[rows.series[1:]]
    if (stray := rows.continues & (gaps > allowed)).any():
        row = stray.argmax()
        raise UnevenTimes.because(
            f"{rows.pair(row)}, a gap of {gaps[row]:,.0f} steps. Correct the stray time; "
            "if the gap is real, confirm the step with --data.step."
        )


def _on_grid(rows: Timeline, amounts: Values, step: float, unit: str) -> Placement:
    origin = _origin(rows)
    starts = elapsed(rows.times[rows.first], origin, unit)
    offsets = np.rint(starts / step)
    if offsets.max() > 2**53:
        raise InputError("the series begin too far apart to share one clock")
    shifts = starts - offsets * step
    in_phase = np.abs(shifts).max() <= 1e-6 * step
    grid = TimeGrid(origin, step, unit, offsets.astype(np.int64), None if in_phase else shifts)
    grid = replace(grid, anchors=rows.anchors()) if unit == "month" else grid
    steps = np.rint(amounts / step).astype(np.int64)
    return Placement(steps, steps[rows.first + rows.counts - 1] + 1, grid)


def _candidate_steps(gaps: Values) -> Iterator[float]:
    """The commonest gap; its mean, for times rounded in print; the smallest, unless it is rare."""
    if not len(gaps):
        return
    sizes, counts = np.unique(gaps, return_counts=True) if np.ptp(gaps) else (gaps[:1], np.ones(1))
    # Gaps that differ by rounding alone are counted together.
    groups = np.cumsum(np.r_[0, sizes[1:] > sizes[:-1] * (1 + 1e-4)])
    totals = np.bincount(groups, counts)
    common = float(sizes[groups == totals.argmax()][counts[groups == totals.argmax()].argmax()])
    short = float(f"{common:.4g}")
    yield short if abs(short - common) < 1e-5 * common and common % 1 else common
    yield float(gaps[np.abs(gaps / common - 1) <= 2 * _TOLERANCE].mean())
    if totals[0] >= len(gaps) / 4:
        yield float(f"{sizes[0]:.10g}")


def _round_step(gap: float, unit: str) -> str:
    """A natural step near `gap`, to suggest."""
    if unit != "second" or gap < 1:
        return step_name(float(f"{gap:.1g}"), unit)
    days = {"day": 1, "week": 7, "month": 30, "quarter": 91, "year": 365}
    sizes = {name: count * DAY for name, count in days.items()}
    sizes |= {step_name(size, unit): size for size in (1, 10, 60, 300, 900, 3600, 6 * 3600)}
    return min(sizes, key=lambda name: abs(np.log(sizes[name] / gap)))


def _snapped(times: NDArray[Any], step: float, unit: str) -> NDArray[Any]:
    """Times moved to the start of their day, week or month; else to the nearest step."""
    if unit == "number":
        return np.floor(times / step + 0.5) * step
    if unit == "month":
        months = times.astype("M8[M]").astype(np.int64)
        return (months - months % int(step)).astype("M8[M]").astype("M8[us]")
    if unit == "business day":
        days = np.busday_offset(times.astype("M8[D]"), 0, roll="backward")
        extra = np.busday_count(_MONDAY, days) % int(step)
        return np.busday_offset(days, -extra).astype("M8[us]")
    width = np.timedelta64(max(1, round(step * 1e6)), "us")
    moved = times if step >= DAY else times + width // 2
    return moved - (moved - np.datetime64(_MONDAY, "us")) % width
