"""Charts of series: each cluster's members and simulations, latent states, and odd ones out.

Each draws a few chosen series, so its cost does not grow with the data.
"""

import re
import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from matplotlib.axes import Axes

from lit_mssm.report.colors import GREY, color_of
from lit_mssm.report.panels import (
    FONT_SIZE,
    Chart,
    Panel,
    draw_lines,
    draw_message,
    frame_times,
    shortened,
    span,
)
from lit_mssm.report.samples import (
    DOUBTFUL_BELOW,
    MAX_CLUSTERS,
    MAX_STEPS,
    Rows,
    Values,
    channel_name,
    channels_of,
    cluster_name,
    first_steps,
    members_of,
    positions,
    simulations,
    times_of,
)
from lit_mssm.report.time_axis import TimeAxis
from lit_mssm.results.fit import Fit
from lit_mssm.results.fitted import KNOWN_PARAMETERS
from lit_mssm.wording import counted

MAX_SMOOTHED_STEPS = 100
MAX_SMOOTHED = 6
MAX_STATES = 4
MAX_POINTS = 2000  # of a series that is drawn whole


def series_chart(
    fit: Fit, simulated: bool = True, n_series: int = 12, channels: Sequence[str] | None = None
) -> Chart:
    members = members_of(fit, n_series)
    columns, notes = channels_of(fit.series, channels, max(1, min(4, 8 // len(members))))
    shown = {cluster: first_steps(fit.series, rows) for cluster, rows in members.items()}
    everything = np.concatenate([np.concatenate(own.values) for own in shown.values()])
    all_times = np.concatenate([times_of(own).ravel() for own in shown.values()])
    drawn, label, panels = (
        simulations(fit, members) if simulated else {},
        TimeAxis.of(fit),
        [],
    )
    for cluster, own in shown.items():
        draws, times = drawn.get(cluster), times_of(own)
        for column in columns:
            real, name = own.values[..., column], channel_name(own, column)
            fake = None if draws is None else draws[..., column]
            limits = _limits(real, fake, everything[:, column])
            draw = partial(_draw_bundle, color_of(cluster), all_times, limits, times)
            size = fit.summary["clusters"][cluster]["size"]
            title = f"{cluster_name(fit, cluster)}{name}: {len(own)} of {size:,} series"
            panels.append(Panel(title, partial(draw, real, 0), label, cluster))
            if simulated:
                title = f"{cluster_name(fit, cluster)}{name}: simulated"
                panels.append(Panel(title, partial(draw, fake, _usual(fake)), label, cluster))
    if fit.series.lengths.max() > MAX_STEPS:
        notes.append(f"The first {MAX_STEPS} steps are drawn.")
    if left_out := fit.summary["n_clusters"] - len(members):
        limit = f", beyond the first {MAX_CLUSTERS}" * (len(members) == MAX_CLUSTERS)
        notes.append(f"Not drawn: {counted(left_out, 'empty or small cluster')}{limit}.")
    return Chart(panels, notes)


def _usual(values: Values | None) -> int:
    """The row to draw in bold: among the longer ones, that of the median size."""
    if values is None:
        return 0
    counts = np.isfinite(values).sum(1)
    sizes = np.nansum(np.abs(values - np.mean(span(values))), 1) / counts.clip(min=1)
    rows = np.flatnonzero(counts >= max(np.median(counts), counts.max() / 2))
    return int(rows[sizes[rows].argsort()[len(rows) // 2]])


def states_chart(fit: Fit, ids: Sequence[str] | None = None, level: float = 0.9) -> Chart:
    """Whole series if `ids` names them; otherwise the beginning of each cluster's typical one."""
    if not fit.model.mixture.family.state_dim:
        return Chart([])
    notes = []
    if ids is None:
        rows = np.concatenate(list(members_of(fit, 1).values()))[:MAX_SMOOTHED]
        chosen = first_steps(fit.series, rows, MAX_SMOOTHED_STEPS)
        if fit.series.lengths[rows].max() > MAX_SMOOTHED_STEPS:
            notes.append(f"The first {MAX_SMOOTHED_STEPS} steps are smoothed and drawn.")
    else:
        rows = positions(fit.series.ids, ids, "series")
        chosen = fit.series.take(rows)
    memberships = fit.assignment.memberships[rows]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", re.escape(KNOWN_PARAMETERS))
        bands = fit.model.smooth(chosen, level, memberships)
    notes += [KNOWN_PARAMETERS] * (fit.model.parameter_errors is None)
    stacked = np.stack([bands.lower.numpy(), bands.median.numpy(), bands.upper.numpy()], 1)
    names = fit.model.mixture.family.reported_names
    if len(names) > MAX_STATES:
        notes.append(f"The first {MAX_STATES} of {len(names)} states are drawn.")
    stacked, panels = stacked[..., :MAX_STATES], []
    groups = _of_one_scale(stacked[:, 1])
    for place, cluster in enumerate(memberships.argmax(1).tolist()):
        title = (
            f"Series {shortened(chosen.ids[place], 40)}, {cluster_name(fit, cluster, 'cluster')}"
        )
        own = stacked[place, :, : chosen.lengths[place]]
        times = times_of(chosen)[place, : chosen.lengths[place]]
        for group in groups:
            draw = partial(_draw_states, {state: names[state] for state in group}, times, own)
            panels.append(Panel(title, draw, TimeAxis.of(fit), cluster))
    return Chart(panels, notes)


def _of_one_scale(values: Values) -> list[list[int]]:
    """Groups of coordinates that can share an axis without flattening one another."""
    groups: list[list[int]] = []
    for new in range(values.shape[-1]):
        for group in groups:
            narrowest = min(np.ptp(span(values[..., one])) for one in (*group, new))
            if np.ptp(span(values[..., [*group, new]])) < 10 * narrowest:
                group.append(new)
                break
        else:
            groups.append([new])
    return groups


def doubtful_rows(fit: Fit, n_series: int) -> Rows:
    """The least certain first; none that is nearly certain."""
    certainty = fit.assignment.memberships.max(1)
    rows = np.argsort(certainty, kind="stable")[:n_series]
    return rows[certainty[rows] < DOUBTFUL_BELOW]


def worst_rows(fit: Fit, n_series: int) -> Rows:
    return np.argsort(np.nan_to_num(fit.assignment.fit_score, nan=-np.inf))[:n_series]


def doubtful_chart(fit: Fit, n_series: int = 4, channels: Sequence[str] | None = None) -> Chart:
    rows = doubtful_rows(fit, n_series)
    chart = _against_peers(fit, rows, [_rivals(fit, row) for row in rows], channels)
    return replace(chart, notes=[_how_many_doubtful(fit), *chart.notes])


def examples_chart(fit: Fit, channels: Sequence[str] | None = None) -> Chart:
    """Each cluster's most typical series, and beside it its most doubtful one."""
    memberships, clusters = fit.assignment.memberships, fit.assignment.clusters
    members, panels = members_of(fit, 1), []
    columns, notes = channels_of(fit.series, channels, 2 if len(members) < 3 else 1)
    for cluster, (typical,) in members.items():
        rows, remarks = [typical], [f"{cluster_name(fit, cluster, 'cluster')}, most typical"]
        if memberships.shape[1] > 1:
            # The others' share keeps its digits where the cluster's own has rounded to one.
            elsewhere = np.delete(memberships, cluster, 1).sum(1)
            rows.append(np.where(clusters == cluster, elsewhere, -1).argmax())
            remarks.append(_rivals(fit, rows[1]))
        for column in columns:
            name = [fit.series.channels[column]]
            panels += _against_peers(fit, np.array(rows), remarks, name).panels
    return Chart(panels, [_how_many_doubtful(fit)] * (memberships.shape[1] > 1) + notes)


def _rivals(fit: Fit, row: int) -> str:
    shares = fit.assignment.memberships[row]
    if shares.max() >= 0.995:
        return f"{cluster_name(fit, int(shares.argmax()), 'cluster')}, least certain (100%)"
    rivals = zip(np.argsort(-shares).tolist(), ("cluster", ""), strict=False)
    return " or ".join(f"{cluster_name(fit, k, word)} ({shares[k]:.0%})" for k, word in rivals)


def _how_many_doubtful(fit: Fit) -> str:
    count = int((fit.assignment.memberships.max(1) < DOUBTFUL_BELOW).sum())
    extent = f"{count:,} of {len(fit.series):,} series" if count else "No series"
    verb = "have" if count > 1 else "has"
    return f"{extent} {verb} a highest membership under {DOUBTFUL_BELOW:.0%}."


def worst_chart(fit: Fit, n_series: int = 4, channels: Sequence[str] | None = None) -> Chart:
    rows, assignment = worst_rows(fit, n_series), fit.assignment
    remarks = [
        f"{cluster_name(fit, cluster, 'cluster')}, "
        + (f"fit score {score:.1f}" if np.isfinite(score) else "impossible")
        for cluster, score in zip(
            assignment.clusters[rows], assignment.fit_score[rows], strict=True
        )
    ]
    return _against_peers(fit, rows, remarks, channels)


def _against_peers(
    fit: Fit, rows: Rows, remarks: list[str], channels: Sequence[str] | None
) -> Chart:
    """Whole series, since what is odd about one may come anywhere, over others of their cluster."""
    series, clusters = fit.series, fit.assignment.clusters
    columns, notes = channels_of(series, channels, 2)
    members, panels = members_of(fit, 6), []
    for row, remark in zip(rows, remarks, strict=True):
        cluster = int(clusters[row])
        peers = [peer for peer in members.get(cluster, []) if peer != row]
        n_steps = max(series.lengths[row], MAX_SMOOTHED_STEPS * (series.row_times is not None))
        shown = first_steps(series, np.array([row, *peers]), n_steps)
        for column in columns:
            name = f"Series {shortened(series.ids[row], 40)}{channel_name(series, column)}"
            values = shown.values[..., column]
            draw = partial(_draw_among, color_of(cluster), times_of(shown), values)
            panels.append(Panel(f"{name}: {remark}", draw, TimeAxis.of(fit), cluster))
    return Chart(panels, notes if panels else [])


def _limits(real: Values, simulated: Values | None, everything: Values) -> tuple[float, float]:
    """One scale for all clusters, unless it would flatten this one; wild simulations leave it."""
    own, common = span(real), span(everything)
    low, high = common if 4 * (own[1] - own[0]) > common[1] - common[0] else own
    if simulated is None or not np.isfinite(simulated).any():
        return low, high
    (lowest, highest), reach = span(simulated), high - low
    return float(np.clip(lowest, low - reach, low)), float(np.clip(highest, high, high + reach))


def _draw_bundle(
    color: str,
    all_times: Values,
    limits: tuple[float, float],
    times: Values,
    values: Values | None,
    bold: int,
    axes: Axes,
) -> None:
    if values is None:
        draw_message(
            axes, "Simulations of this cluster diverge:\nits fitted dynamics are unstable."
        )
        return
    thin, alpha = np.arange(len(values)) != bold, 0.4 if values.shape[1] < 100 else 0.2
    draw_lines(axes, values[thin], color, 0.7, alpha, times[thin])
    draw_lines(axes, values[~thin], color, 1.4, 1.0, times[~thin])
    frame_times(axes, all_times, limits)


def _draw_among(color: str, times: Values, values: Values, axes: Axes) -> None:
    if values.shape[1] > MAX_POINTS:
        _draw_envelope(axes, times[0], values[0], color)
    else:
        draw_lines(axes, values[1:], GREY, 0.7, 0.3, times[1:])
        draw_lines(axes, values[:1], color, 1.4, 1.0, times[:1])
        if np.isfinite(values[0]).sum() < 30:
            axes.plot(times[0], values[0], "o", color=color, ms=3.5, mew=0)
    frame_times(axes, times, span(values))


def _draw_envelope(axes: Axes, times: Values, values: Values, color: str) -> None:
    """The lowest and highest value of each stretch, so that no spike is thinned away."""
    starts = np.linspace(0, len(values), MAX_POINTS // 4, endpoint=False).astype(int)
    low, high = np.fmin.reduceat(values, starts), np.fmax.reduceat(values, starts)
    axes.fill_between(times[starts], low, high, color=color, linewidth=0.7)


def _draw_states(names: dict[int, str], steps: Values, bands: Values, axes: Axes) -> None:
    """`bands` is (lower, median and upper; time; state), and `names` has the states to draw."""
    alone = bands.shape[1] == 1
    pitch = 0.02 * (min(max(map(len, names.values())), 11) + 2)
    for place, (state, name) in enumerate(names.items(), start=1):
        color, (lower, median, upper) = color_of(4 + state), bands[..., state]
        axes.fill_between(steps, lower, upper, color=color, alpha=0.3, linewidth=6 * alone)
        axes.plot(steps, median, "o" if alone else "-", color=color, linewidth=1)
        axes.text(
            1 - pitch * (len(names) - place),
            1.02,
            shortened(name, 11),
            color=color,
            fontsize=FONT_SIZE,
            fontweight="bold",
            ha="right",
            transform=axes.transAxes,
            parse_math=False,
        )
    frame_times(axes, steps, span(bands[..., list(names)]))
