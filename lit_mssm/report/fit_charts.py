"""Charts of the fit itself: its parameters, its training and its agreement with labels."""

from collections.abc import Sequence
from functools import partial
from itertools import groupby
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap, to_rgba
from matplotlib.ticker import MaxNLocator

from lit_mssm.errors import InputError
from lit_mssm.inference.uncertainty import Z_95
from lit_mssm.report.colors import GREY, color_of
from lit_mssm.report.panels import FONT_SIZE, Chart, Panel, shortened, span
from lit_mssm.results.estimates import Estimate
from lit_mssm.results.fit import Fit
from lit_mssm.results.tables import (
    Confusion,
    confusion,
    estimates_by_name,
    leading_names,
    short_names,
    telling_rows,
)
from lit_mssm.wording import listing

MAX_PARAMETERS = 12
_CURVES = {"elbo": "ELBO", "log_likelihood": "Log-likelihood in refinement", "ari": "ARI"}


def parameters_chart(fit: Fit, names: Sequence[str] | None = None) -> Chart:
    """`names` are whole parameters (state_noise) or their entries (state_noise[1,0])."""
    rows, notes = estimates_by_name(fit), []
    if names is None:
        shown = [
            name
            for name, row in telling_rows(fit).items()
            if name != "weight" and any(estimate.status != "fixed" for estimate in row)
        ]
        # What all clusters share tells none apart.
        shown = [n for n in shown if len({e.estimate for e in rows[n]}) > 1] or shown
        if len(shown) > MAX_PARAMETERS:
            notes.append(f"Drawn: {MAX_PARAMETERS} of {len(shown)}; the table has them all.")
            shown = leading_names(fit, {name: rows[name] for name in shown}, MAX_PARAMETERS)
    else:
        shown = []
        for wanted in [names] if isinstance(names, str) else names:
            found = [name for name in rows if wanted in (name, name.partition("[")[0])]
            if not found:
                raise InputError(
                    f"there is no parameter {wanted!r}; the fit has {listing([*rows])}"
                )
            shown += found
    short = short_names(fit)
    panels = [Panel(short[name], partial(_draw_intervals, rows[name]), "") for name in shown]
    return Chart(panels, notes, 4, (2.2, 0.8 + 0.15 * min(fit.summary["n_clusters"], 20)))


def _draw_intervals(row: list[Estimate], axes: Axes) -> None:
    values, errors = np.array([(e.estimate, e.std_error) for e in row]).T
    places, colors = np.arange(len(row)), [color_of(e.cluster) for e in row]
    faces = [c if e.status == "estimated" else "none" for c, e in zip(colors, row, strict=True)]
    reach = Z_95 * np.nan_to_num(errors)
    axes.hlines(places, values - reach, values + reach, colors, linewidth=1.6)
    axes.scatter(values, places, 20, facecolors=faces, edgecolors=colors, zorder=3)
    axes.margins(x=0.12)
    axes.set(ylim=(len(row) - 0.4, -0.6), yticks=places[:: -(-len(row) // 20)])
    axes.set_ylabel("cluster", fontsize=FONT_SIZE)
    is_close = np.ptp(span(values)) < 0.01 * abs(span(values)[0])  # its labels are long
    axes.xaxis.set_major_locator(MaxNLocator(3 - is_close, steps=[1, 2, 5]))


def training_chart(fit: Fit) -> Chart:
    panels = [
        Panel(title, partial(_draw_curve, name, records), "epoch")
        for name, title in _CURVES.items()
        if (records := [record for record in fit.history if name in record])
    ]
    return Chart(panels)


def _draw_curve(name: str, records: list[dict[str, Any]], axes: Axes) -> None:
    epochs, values = np.array([(record["epoch"], record[name]) for record in records]).T
    axes.plot(epochs, values, ".-" if len(records) < 80 else "-", color=color_of(0), linewidth=1.2)
    first, last = epochs[0] - 0.5, epochs[-1] + 0.5
    axes.set_xlim(first, last)
    for stage, group in groupby(records, lambda record: record["stage"]):
        own = [record["epoch"] for record in group]
        if own[0] > epochs[0]:
            axes.axvline(own[0] - 0.5, color=GREY, linewidth=0.6, linestyle=":")
        if len(own) / (last - first) > 0.018 * len(stage):
            place, middle = axes.get_xaxis_transform(), (own[0] + own[-1]) / 2
            axes.text(middle, 1.02, stage, ha="center", fontsize=FONT_SIZE, transform=place)
    if name == "ari":
        axes.set_ylim(min(values.min(), 0) - 0.05, 1.05)
    elif np.ptp(values) < 1:
        axes.set_ylim(values.mean() - 1, values.mean() + 1)  # or noise would look like progress
    elif len(values) > 10:
        # The first epochs can lie orders of magnitude below the rest.
        low, high = np.quantile(values, 0.15), values.max()
        if 0 < 4 * (high - low) < high - values.min():
            axes.set_ylim(high - 4 * (high - low), high + 0.2 * (high - low))


def confusion_chart(fit: Fit) -> Chart:
    table = confusion(fit)
    if table is None:
        raise InputError("the series have no labels to compare the clusters with")
    panel = Panel(f"ARI {fit.summary['ari']:.3f}", partial(_draw_confusion, table), "cluster")
    n_labels, n_clusters = table.counts.shape
    return Chart([panel], size=(2 + 0.6 * n_clusters, 0.8 + 0.4 * n_labels))


def _draw_confusion(table: Confusion, axes: Axes) -> None:
    shades = LinearSegmentedColormap.from_list("", [to_rgba(color_of(0), a) for a in (0.05, 0.7)])
    axes.imshow(table.shares, cmap=shades, vmin=0, vmax=1, aspect="auto")
    for (row, column), count in np.ndenumerate(table.counts):
        axes.text(column, row, f"{count:,}", ha="center", va="center", fontsize=FONT_SIZE)
    axes.set_xticks(range(len(table.clusters)), map(str, table.clusters))
    labels = [shortened(label, 14) for label in table.labels]
    axes.set_yticks(range(len(labels)), labels, parse_math=False)
    box, indent = axes.get_position(), 0.7 / axes.figure.bbox.width * axes.figure.dpi
    axes.set_position((box.x0 + indent, box.y0, box.width - indent, box.height))
