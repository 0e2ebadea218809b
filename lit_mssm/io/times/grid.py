"""Placing timed rows on an evenly spaced grid, so that a skipped time becomes a gap."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lit_mssm.data.clock import DAY, elapsed, is_month_end, parse_step, shown, step_name
from lit_mssm.data.series import TimeGrid
from lit_mssm.errors import InputError
from lit_mssm.io.checks import MAX_STEPS, needing_even_steps

_TOLERANCE = 0.02  # of a step: times rounded for print, and a clock's jitter
_LONG_GAP = 1000  # steps
_GAP_TO_ROWS = 20
_MONDAY = "1970-01-05"


@dataclass(frozen=True)
class Placement:
    steps: NDArray[np.int64]  # of each row, from the beginning of its series
    lengths: NDArray[np.int64]
    grid: TimeGrid | None
    shared: bool = False  # some rows of a series fall on one step
    notes: tuple[str, ...] = ()
    divided: bool = False  # the step is finer than the usual gap, so other data may not show it
    times: NDArray[Any] | None = None  # of each row, if they are kept as recorded


def place(
    series: NDArray[np.int64],
    times: NDArray[Any] | None,
    step: str | float | None,
    where: Callable[[int], str],
    ids: list[str] | None = None,
) -> Placement:
    """Give each row its step. `series` numbers the series from 0; `where` names a row."""
    rows = SortedRows(series, np.arange(len(series)) if times is None else times, where, ids)
    if times is None or str(step).lower() == "rows":
        rows.refuse_duplicates()
        return rows.placement(np.arange(len(series)) - rows.first[rows.series], None)
    if step is None:
        with needing_even_steps():
            rows.refuse_duplicates()
            notes = rows.undo_clock_change()
            placement = rows.on_own_grid()
        return replace(placement, notes=notes + placement.notes)
    return rows.on_given_grid(*parse_step(step))


class SortedRows:
    """Rows sorted by series and time."""

    def __init__(
        self,
        series: NDArray[np.int64],
        times: NDArray[Any],
        where: Callable[[int], str],
        ids: list[str] | None,
    ) -> None:
        self.where, self.ids = where, ids
        self.order = np.argsort(series, kind="stable")
        self.series = series[self.order]
        self.continues = self.series[1:] == self.series[:-1]
        self.times = times[self.order]
        if (self.continues & (self.times[1:] < self.times[:-1])).any():
            self.order = np.lexsort((times, series))
            self.times = times[self.order]
        self.first = np.flatnonzero(np.r_[True, ~self.continues])
        self.counts = np.diff(self.first, append=len(series))
        self.dated = times.dtype.kind == "M"

    def pair(self, row: Any) -> str:
        """A sorted row and the next, as the user knows them."""
        owner = f"series {self.ids[self.series[row]]!r}" if self.ids else "the table"
        before, after = shown(self.times[row : row + 2])
        places = [self.where(index) for index in self.order[row : row + 2]]
        if before == after:
            return f"{owner} has the time {before} twice ({places[0]} and {places[1]})"
        return f"{owner} goes from {before} ({places[0]}) to {after} ({places[1]})"

    def refuse_duplicates(self) -> None:
        if (twice := self.continues & (self.times[1:] == self.times[:-1])).any():
            raise InputError(
                f"{self.pair(twice.argmax())}. If these are different series, name the columns "
                "that tell them apart with --data.id; to average them, set --data.step."
            )

    def undo_clock_change(self, min_hours: int = 3) -> tuple[str, ...]:
        """Put times back at one hour of the day, where summer time has moved some by an hour.

        At steps of under `min_hours`, an hour's move cannot be told from uneven times.
        """
        if not self.dated or not self.continues.any():
            return ()
        hour = np.timedelta64(1, "h")
        usual = np.median(np.diff(self.times)[self.continues] / hour)
        hours = 24 if usual >= 23 else usual
        if hours < min_hours or hours % 1 or 24 % hours:
            return ()
        period, midnight = int(hours) * hour, self.times.astype("M8[D]")
        whole_days = self.times[self.times == midnight]
        shared = whole_days[0] if len(whole_days) else self.times.min()
        for reference in shared, self.times[self.first][self.series]:
            moves = (self.times - reference + period // 2) % period - period // 2
            changes = self.continues & (moves[1:] != moves[:-1])
            if not changes.any() or not np.isin(np.abs(moves) / hour, (0, 1)).all():
                continue
            # Within a day, the move must last: 8:00, 12:00, 17:00 each day are just uneven.
            lasts = hours == 24 or 10 * changes.sum() <= self.continues.sum()
            if lasts and (np.diff(self.times - moves)[self.continues] >= period).all():
                note = (
                    f"The clock moved by an hour, which was undone: {self.pair(changes.argmax())}."
                )
                self.times = self.times - moves
                return (note,)
        return ()

    def on_own_grid(self) -> Placement:
        unit = self.evident_unit()
        amounts = self.since_first(unit)
        gaps = np.diff(amounts)[self.continues]
        candidates = list(_candidate_steps(gaps)) or [float(DAY if unit == "second" else 1)]
        self.refuse_stray(amounts / candidates[0])
        for step in candidates:
            if not self.misfits(amounts / step).any():
                return self.on_grid(amounts, step, unit)
        if step := self.common_divisor(gaps, amounts, unit):
            note = (
                f"The times are uneven, and lie on a step of {step_name(step, unit)}; "
                "the steps between them are gaps (--data.step)."
            )
            return replace(self.on_grid(amounts, step, unit), notes=(note,), divided=True)
        row = self.misfits(amounts / candidates[0]).argmax()
        usual = _round_step(float(np.median(gaps)), unit)
        raise InputError(
            f"the times are not evenly spaced: {self.pair(row)}, off the commonest step of "
            f"{step_name(candidates[0], unit)}. Give a step, such as --data.step '{usual}', to "
            "move each time onto it and average values that meet, or --data.step rows to take "
            "each row as one step."
        )

    def common_divisor(
        self,
        gaps: NDArray[np.float64],
        amounts: NDArray[np.float64],
        unit: str,
        max_steps: int = 2000,
        max_steps_per_date: int = 4,
    ) -> float:
        """The greatest step on which whole times lie; 0 if the series would be nearly all gaps.

        Up to `max_steps`, gaps cost little. Dates are held to more, since all are whole seconds,
        and a month's readings taken on any day are monthly.
        """
        if (gaps % 1).any() or gaps.max() > 2**53:
            return 0
        step = float(np.gcd.reduce(gaps.astype(np.int64)))
        lengths = amounts[self.first + self.counts - 1] / step + 1
        if unit == "second":
            return step if lengths.sum() <= max_steps_per_date * len(amounts) else 0
        return step if (lengths <= np.maximum(max_steps, _GAP_TO_ROWS * self.counts)).all() else 0

    def on_given_grid(self, step: float, unit: str) -> Placement:
        if self.dated == (unit == "number"):
            need = "dates, so it needs a unit (day, 15min)" if self.dated else "plain numbers"
            raise InputError(f"--data.step is {step_name(step, unit)}, but the times are {need}")
        weekend = unit == "business day" and not np.is_busday(self.times.astype("M8[D]")).all()
        notes: tuple[str, ...] = ()
        if weekend or self.misfits(self.since_first(unit) / step).any():
            given, self.times = self.times, _snapped(self.times, step, unit)
            if (given != self.times).any():
                notes = (f"Moved times onto a step of {step_name(step, unit)}.",)
        amounts = self.since_first(unit)
        if amounts.max() / step >= MAX_STEPS:
            raise InputError(
                f"{self.pair(np.diff(amounts).argmax())}. At a step of {step_name(step, unit)} "
                f"the limit of {MAX_STEPS:,} steps is passed. Correct the time or --data.step."
            )
        return replace(self.on_grid(amounts, step, unit), notes=notes)

    def evident_unit(self) -> str:
        if not self.dated:
            return "number"
        within_month = self.times - self.times.astype("M8[M]")
        days = self.times.astype("M8[D]")
        clock = self.times - days
        if not self.continues.any() or (clock[1:] != clock[:-1])[self.continues].any():
            return "second"
        month_end = is_month_end(days)
        # The 30th of each month falls on the 28th in February.
        latest = np.maximum.reduceat(within_month, self.first)[self.series]
        if ((within_month == latest) | month_end).all():
            return "month"
        gaps = np.diff(days).astype(np.int64)[self.continues]
        if np.is_busday(days).all() and (gaps == 1).any():
            mondays = np.busday_offset(days, 0, roll="backward", weekmask="Mon")
            if (mondays[1:] != mondays[:-1])[self.continues].any():
                return "business day"
        return "second"

    def origin(self) -> float | str:
        earliest = self.times.min(keepdims=True)
        return str(shown(earliest)[0]) if self.dated else float(earliest[0])

    def since_first(self, unit: str) -> NDArray[np.float64]:
        amounts = elapsed(self.times, self.origin(), unit)
        return amounts - amounts[self.first][self.series]

    def misfits(self, positions: NDArray[np.float64]) -> NDArray[np.bool_]:
        """For each pair of neighbours: the second is off the grid, or on the first one's step."""
        steps = np.rint(positions)
        off = np.abs(positions - steps)[1:] > _TOLERANCE
        return self.continues & (off | (steps[1:] == steps[:-1]))

    def refuse_stray(self, positions: NDArray[np.float64]) -> None:
        gaps = np.diff(positions)
        allowed = np.maximum(_LONG_GAP, _GAP_TO_ROWS * self.counts)[self.series[1:]]
        if (stray := self.continues & (gaps > allowed)).any():
            row = stray.argmax()
            raise InputError(
                f"{self.pair(row)}, a gap of {gaps[row]:,.0f} steps. Correct the stray time; "
                "if the gap is real, confirm the step with --data.step."
            )

    def on_grid(self, amounts: NDArray[np.float64], step: float, unit: str) -> Placement:
        origin = self.origin()
        starts = elapsed(self.times[self.first], origin, unit)
        offsets = np.rint(starts / step)
        if offsets.max() > 2**53:
            raise InputError("the series begin too far apart to share one clock")
        shifts = starts - offsets * step
        in_phase = np.abs(shifts).max() <= 1e-6 * step
        grid = TimeGrid(origin, step, unit, offsets.astype(np.int64), None if in_phase else shifts)
        return self.placement(np.rint(amounts / step).astype(np.int64), grid)

    def placement(self, sorted_steps: NDArray[np.int64], grid: TimeGrid | None) -> Placement:
        steps = np.empty_like(sorted_steps)
        steps[self.order] = sorted_steps
        shared = bool((self.continues & (np.diff(sorted_steps) == 0)).any())
        return Placement(steps, sorted_steps[self.first + self.counts - 1] + 1, grid, shared)


def _candidate_steps(gaps: NDArray[np.float64]) -> Iterator[float]:
    """The commonest gap; its mean, for times rounded in print; the smallest, unless it is rare."""
    if not len(gaps):
        return
    sizes, counts = np.unique(gaps, return_counts=True)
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
