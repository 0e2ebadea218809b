"""The time axis of a chart, on the data's own clock."""

from dataclasses import dataclass

import numpy as np
from matplotlib import dates as mdates
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from lit_mssm.data.clock import moments_of, time_scale
from lit_mssm.data.series import SeriesSet
from lit_mssm.results.fit import Fit
from lit_mssm.results.portraits import time_name


@dataclass(frozen=True)
class TimeAxis:
    """Charts draw against recorded times, or steps from each series' first. This labels them.

    Attributes:
        label: Under the axis.
        first: A series whose clock holds for all; None if they count from starts of their own.
        scale: Of the drawn times, without such a clock.
        shows_days: False if the series share only the time of day.
    """

    label: str
    first: SeriesSet | None = None
    scale: float = 1.0
    shows_days: bool = True

    @classmethod
    def of(cls, fit: Fit) -> "TimeAxis":
        series, (size, unit) = fit.series, time_scale(fit.series)
        if series.grid is None and series.clock is None:
            return cls("step")
        starts = moments_of(series, np.arange(len(series)), np.zeros(len(series)))
        if (starts == starts[0]).all():
            return cls("" if unit else time_name(fit), series.take([0]))
        is_within_day = series.grid and series.lengths.max() * series.grid.step <= 90_000
        if (
            is_within_day
            and unit in ("hour", "minute")
            and not np.ptp(starts - starts.astype("M8[D]"))
        ):
            return cls("time of day", series.take([0]), shows_days=False)
        return cls(f"{f'{unit}s' if unit else time_name(fit)} since each series began", scale=size)

    def mark(self, axes: Axes) -> None:
        """Set the ticks and the label, once the limits are known."""
        if self.label == "step":
            return
        low, high = axes.get_xlim()
        drawn = np.linspace(low, high, 200)
        if (
            self.first is not None
            and self.first.grid
            and self.first.grid.unit in ("month", "business day")
        ):
            drawn = np.unique(np.r_[np.floor(low), drawn.round(), np.ceil(high)])
        shown = drawn * self.scale if self.first is None else moments_of(self.first, 0, drawn)
        if shown.dtype.kind == "M":
            shown, locator = mdates.date2num(shown), mdates.AutoDateLocator(minticks=2, maxticks=6)
            formatter = mdates.ConciseDateFormatter(locator)
            formatter.formats[2], formatter.zero_formats[2:4] = (
                "%d %b",
                ["%d %b", "%d %b" if self.shows_days else "%H:%M"],
            )
            formatter.offset_formats[2:] = ["%Y", *["%d %b %Y"] * 3]
            ticks = np.asarray(locator.tick_values(*mdates.num2date(shown[[0, -1]])))
            ticks = ticks[(ticks >= shown[0]) & (ticks <= shown[-1])]
            labels = formatter.format_ticks(ticks) if len(ticks) else []
            axes.set_xlabel(
                self.label or formatter.get_offset(), fontsize=axes.xaxis.label.get_fontsize()
            )
        else:
            ticks = np.asarray(MaxNLocator(5, steps=[1, 2, 5]).tick_values(shown[0], shown[-1]))
            ticks = ticks[(ticks >= shown[0]) & (ticks <= shown[-1])]
            labels = [f"{round(tick, 12) + 0.0:.12g}" for tick in ticks]
        axes.set_xticks(np.interp(ticks, shown, drawn), labels)
        axes.set_xlim(low, high)
