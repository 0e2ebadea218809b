"""The profile likelihood of each quantity whose interval was found by one."""

from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from scipy.special import ndtri

from lit_mssm.report.colors import color_of
from lit_mssm.report.panels import Chart, Panel
from lit_mssm.results.fit import Fit


def profiles_chart(fit: Fit, most: int = 36) -> Chart:
    """One panel for each quantity, with a line for each cluster. None without profiles."""
    by_name: dict[str, list[dict[str, Any]]] = {}
    for row in fit.intervals["rows"] if fit.intervals else ():
        if "values" in row:
            by_name.setdefault(row["parameter"], []).append(row)
    if not (fit.intervals and by_name):
        return Chart([])
    cutoff = ndtri((1 + fit.intervals["level"]) / 2) ** 2 / 2
    panels = [Panel(name, partial(_draw, rows, cutoff), "") for name, rows in by_name.items()]
    notes = [
        "The log-likelihood below its maximum, with all else fitted again. "
        "An interval is where it lies above the dashed line."
    ]
    notes += [f"The first {most} are drawn."] * (len(panels) > most)
    return Chart(panels[:most], notes, 3, (3.0, 1.7))


def _draw(rows: list[dict[str, Any]], cutoff: float, axes: Axes) -> None:
    for row in rows:
        heights, errors = -np.array(row["falls"]), 2 * np.array(row["errors"])
        axes.errorbar(
            row["values"], heights, errors, fmt="o-", markersize=3, color=color_of(row["cluster"])
        )
    axes.axhline(-cutoff, color="0.5", linestyle="--", linewidth=0.8)
    values = np.concatenate([row["values"] for row in rows])
    if values.min() > 0 and values.max() > 100 * values.min():
        axes.set_xscale("log")
    axes.set_ylim(-2 * cutoff, 0.15 * cutoff)
