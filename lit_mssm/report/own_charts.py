"""The series' individual parameters by cluster: are the clusters separate, or one cloud?"""

from collections.abc import Sequence
from functools import partial
from itertools import combinations, product
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from lit_mssm.inference.uncertainty import Z_95
from lit_mssm.report.colors import GREY, color_of
from lit_mssm.report.panels import FONT_SIZE, Chart, Panel, shortened, span
from lit_mssm.report.samples import Rows, Values, positions
from lit_mssm.results.directions import positions_of
from lit_mssm.results.fit import Fit
from lit_mssm.results.tables import short_names

MAX_DOTS = 500


class _Cloud(NamedTuple):
    names: list[str]
    values: Values  # (series, own)
    reach: Values  # (own,): half of a usual 95% interval
    clusters: Rows


def own_values_chart(fit: Fit, names: Sequence[str] | None = None) -> Chart:
    """Those that part the clusters most, in pairs and one by one. No panels if nothing varies."""
    (titles, values, reach, clusters), notes = _positions(fit) or _own_values(fit), []
    if names is None:
        parted = [_share_between(column, clusters) for column in values.T]
        shown = np.argsort(np.negative(parted), kind="stable")[
            : 6 if fit.series_params.names else 3
        ]
        if len(shown) < len(titles):
            notes.append(f"Drawn: the {len(shown)} of {len(titles)} that part the clusters most.")
    else:
        shown = positions(fit.series_params.names or titles, names, "random effect")
    dots, panels = np.random.default_rng(0).permutation(len(clusters))[:MAX_DOTS], []
    for pair in map(list, combinations(shown[:3], 2)):
        across, up = (titles[own] for own in pair)
        draw = partial(_draw_pairs, values[dots][:, pair], clusters[dots], reach[pair])
        panels.append(Panel(f"{up} against {across}", draw, shortened(across, 40)))
    for own in shown:
        panels.append(Panel(titles[own], partial(_draw_histogram, values[:, own], clusters), ""))
    return Chart(panels, notes, 3, (3.3, 2.3))


def _own_values(fit: Fit) -> _Cloud:
    found, short = fit.series_params, short_names(fit)
    names = [short.get(name, name) for name in found.names]
    reach = np.nanmedian(found.upper - found.lower, 0) / 2 if names else np.empty(0)
    return _Cloud(names, found.estimate, reach, fit.assignment.clusters)


def _positions(fit: Fit) -> _Cloud | None:
    rows = np.sort(np.random.default_rng(0).permutation(len(fit.series))[:MAX_DOTS])
    if (found := positions_of(fit.model.mixture, fit.series.take(rows))) is None:
        return None
    reach = Z_95 * np.median(found.std_error, 0)
    return _Cloud(found.names, found.estimate, reach, fit.assignment.clusters[rows])


def _share_between(values: Values, clusters: Rows) -> float:
    """Of the variance."""
    means = np.bincount(clusters, values) / np.bincount(clusters).clip(min=1)
    return float(np.nan_to_num(means[clusters].var() / (values.var() or 1.0)))


def _draw_pairs(points: Values, clusters: Rows, reach: Values, axes: Axes) -> None:
    for cluster in np.unique(clusters):
        own = points[clusters == cluster].T
        axes.plot(*own, "o", color=color_of(cluster), ms=3, mew=0, alpha=0.65)
    corners = np.array(list(product(span(points[:, 0]), span(points[:, 1]))))
    gaps = np.abs(points[:, None] - corners) / np.ptp(corners, 0)
    corner = corners[gaps.sum(2).min(0).argmax()]  # the emptiest
    axes.errorbar(corner[0], corner[1], reach[1], reach[0], color=GREY, lw=0.9, capsize=2)
    axes.xaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5]))


def _draw_histogram(values: Values, clusters: Rows, axes: Axes) -> None:
    """Stacked, so that the outline is that of all series."""
    n_bins = int(np.clip(2 * len(values) ** 0.5, 8, 40))
    edges, below = np.linspace(*span(values), n_bins + 1), np.zeros(n_bins)
    for cluster in np.unique(clusters):
        above = below + np.histogram(values[clusters == cluster], edges)[0]
        axes.stairs(above, edges, baseline=below, fill=True, color=color_of(cluster), alpha=0.8)
        below = above
    axes.set_ylabel("series", fontsize=FONT_SIZE)
    axes.xaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5]))
    axes.yaxis.set_major_locator(MaxNLocator(4, integer=True, steps=[1, 2, 5]))
