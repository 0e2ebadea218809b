"""Charts as lists of panels, which a figure sets in a grid and the report lets flow.

Margins are fixed in inches, because a layout pass would cost more than the drawing.
"""

import io
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator
from numpy.typing import NDArray

from lit_mssm.report.colors import GREY
from lit_mssm.report.time_axis import TimeAxis

FONT_SIZE = 9
LEFT, RIGHT, BOTTOM, TOP, TITLE = 0.55, 0.15, 0.42, 0.16, 0.22  # inches


@dataclass(frozen=True)
class Panel:
    """Users' ids and channel names go in the title alone, where they are never read as markup.

    Example:
        >>> panel = Panel("Series a", lambda axes: axes.plot([1, 3, 2]), x_label="day")
        >>> arrange([panel], 1, (4, 2)).axes[0].get_xlabel()
        'day'
    """

    title: str
    draw: Callable[[Axes], None]
    x_label: str | TimeAxis = "step"
    cluster: int | None = None


@dataclass(frozen=True)
class Chart:
    """Panels that belong together.

    Example:
        >>> panels = [Panel(name, lambda axes: axes.plot([1, 3, 2])) for name in "ab"]
        >>> [axes.get_title("left") for axes in Chart(panels).figure().axes]
        ['a', 'b']
    """

    panels: list[Panel]
    notes: list[str] = field(default_factory=list)  # how to read it, and what it leaves out
    n_columns: int = 2
    size: tuple[float, float] = (4.4, 1.9)  # of a panel with its margins, in inches

    def figure(self) -> Figure:
        return arrange(self.panels, self.n_columns, self.size)


class NotebookFigure(Figure):
    """Shows itself in a notebook, which an ordinary figure does only once pyplot is set up.

    Example:
        >>> NotebookFigure(figsize=(1, 1))._repr_png_()[1:4]
        b'PNG'
    """

    def _repr_png_(self) -> bytes:
        picture = io.BytesIO()
        self.savefig(picture, format="png")
        return picture.getvalue()


def arrange(
    panels: Sequence[Panel], n_columns: int, size: tuple[float, float], titles: bool = True
) -> Figure:
    n_columns = max(1, min(n_columns, len(panels)))
    n_rows = max(1, -(-len(panels) // n_columns))
    width, height = size[0], size[1] + TITLE * titles
    figure = NotebookFigure(figsize=(n_columns * width, n_rows * height))
    for place, panel in enumerate(panels):
        row, column = divmod(place, n_columns)
        axes = figure.add_axes(
            (
                (column + LEFT / width) / n_columns,
                (n_rows - 1 - row + BOTTOM / height) / n_rows,
                (1 - (LEFT + RIGHT) / width) / n_columns,
                (size[1] - BOTTOM - TOP) / height / n_rows,
            )
        )
        _style(axes, panel.x_label if isinstance(panel.x_label, str) else panel.x_label.label)
        if titles:
            title = shortened(panel.title, int(13 * width) - 4)
            axes.set_title(title, loc="left", fontsize=FONT_SIZE, pad=12, parse_math=False)
        panel.draw(axes)
        if isinstance(panel.x_label, TimeAxis) and axes.axison:
            panel.x_label.mark(axes)
    return figure


def _style(axes: Axes, x_label: str) -> None:
    axes.spines[["top", "right"]].set_visible(False)
    axes.spines[["left", "bottom"]].set_color(GREY)
    axes.tick_params(labelsize=FONT_SIZE, color=GREY, length=2.5, pad=2)
    axes.ticklabel_format(scilimits=(-3, 5))
    axes.xaxis.set_major_locator(MaxNLocator(5, integer=True, min_n_ticks=1, steps=[1, 2, 5]))
    axes.yaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5]))
    for axis in axes.xaxis, axes.yaxis:
        axis.offsetText.set_fontsize(FONT_SIZE)
    axes.set_xlabel(x_label, fontsize=FONT_SIZE, labelpad=2, parse_math=False)


def shortened(text: str, most: int) -> str:
    """Cut in the middle, since long ids tend to differ at their ends."""
    return text if len(text) <= most else f"{text[: most // 2]}…{text[-((most - 1) // 2) :]}"


def draw_lines(
    axes: Axes,
    values: NDArray[np.float64],
    color: str,
    width: float = 1.2,
    alpha: float = 1.0,
    times: NDArray[np.float64] | None = None,
) -> None:
    """Rows of (series, time), broken at gaps. A value between two gaps is a dot."""
    steps = np.broadcast_to(np.arange(values.shape[1]) if times is None else times, values.shape)
    lines = list(np.stack([steps, values], -1))
    axes.add_collection(
        LineCollection(lines, colors=color, linewidths=width, alpha=alpha), autolim=False
    )
    seen = np.pad(np.isfinite(values), ((0, 0), (1, 1)))
    alone = seen[:, 1:-1] & ~seen[:, :-2] & ~seen[:, 2:]
    if alone.any():
        size = (6 if values.shape[1] == 1 else 2) * width
        axes.plot(steps[alone], values[alone], "o", color=color, ms=size, mew=0, alpha=alpha)


def span(values: NDArray[np.float64]) -> tuple[float, float]:
    """The range of the finite values, never empty."""
    finite = values[np.isfinite(values)]
    low, high = (float(finite.min()), float(finite.max())) if finite.size else (0.0, 0.0)
    room = 0.0 if high - low > 1e-12 * abs(high) else 0.1 * abs(high) or 1.0
    return low - room, high + room


def frame(axes: Axes, n_steps: int, limits: tuple[float, float]) -> None:
    frame_times(axes, np.arange(float(n_steps)), limits)


def frame_times(axes: Axes, times: NDArray[np.float64], limits: tuple[float, float]) -> None:
    times = times[np.isfinite(times)]
    first, last = span(times)
    across, up = 0.02 * (last - first), 0.06 * (limits[1] - limits[0])
    axes.set(xlim=(first - across, last + across), ylim=(limits[0] - up, limits[1] + up))
    if (times % 1).any():
        axes.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5]))


def logarithmic(axes: Axes) -> None:
    """Both axes, with plain numbers: powers would be set as mathematics, which is slow."""
    axes.set(xscale="log", yscale="log")
    for axis, (low, high) in (axes.xaxis, axes.get_xlim()), (axes.yaxis, axes.get_ylim()):
        subs = (1, 2, 5) if high < 200 * low else (1,)
        axis.set_major_locator(LogLocator(subs=subs, numticks=6))
        axis.set_major_formatter("{x:g}")
        axis.set_minor_locator(NullLocator())


def draw_message(axes: Axes, text: str) -> None:
    axes.set_axis_off()
    axes.text(0.5, 0.5, text, ha="center", fontsize=FONT_SIZE, transform=axes.transAxes)
