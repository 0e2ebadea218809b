"""Charts of series: each cluster's members and simulations, latent states, and odd ones out.

Each draws a few chosen series, so its cost does not grow with the data.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import NDArray

from lit_mssm.data.series import SeriesSet
from lit_mssm.errors import InputError
from lit_mssm.io.checks import counted, listing
from lit_mssm.report.colors import GREY, color_of
from lit_mssm.report.panels import (
    FONT_SIZE,
    Chart,
    Panel,
    draw_lines,
    draw_message,
    frame,
    shortened,
    span,
)
from lit_mssm.results.fit import Fit

MAX_CLUSTERS = 12
MAX_STEPS = 300
MAX_SMOOTHED_STEPS = 100
MAX_SMOOTHED = 6
MAX_STATES = 4
MAX_POINTS = 2000  # of a series that is drawn whole
DOUBTFUL_BELOW = 0.99

Rows = NDArray[np.int64]
Values = NDArray[np.float64]


def series_chart(
    fit: Fit, simulated: bool = True, n_series: int = 12, channels: Sequence[str] | None = None
) -> Chart:
    members = _members(fit, n_series)
    columns, notes = _channels(fit.series, channels, max(1, min(4, 8 // len(members))))
    shown = {cluster: _first_steps(fit.series, rows) for cluster, rows in members.items()}
    everything = np.concatenate([np.concatenate(own.values) for own in shown.values()])
    simulations, panels = _simulations(fit, members) if simulated else {}, []
    for cluster, own in shown.items():
        draws = simulations.get(cluster)
        for column in columns:
            real, name = own.values[..., column], _channel_name(own, column)
            fake = None if draws is None else draws[..., column]
            draw = partial(
                _draw_bundle, color_of(cluster), _limits(real, fake, everything[:, column])
            )
            size = fit.summary["clusters"][cluster]["size"]
            title = f"Cluster {cluster}{name}: {len(own)} of {size:,} series"
            panels.append(Panel(title, partial(draw, real), cluster=cluster))
            if simulated:
                title = f"Cluster {cluster}{name}: simulated"
                panels.append(Panel(title, partial(draw, fake), cluster=cluster))
    if fit.series.lengths.max() > MAX_STEPS:
        notes.append(f"The first {MAX_STEPS} steps are drawn.")
    if left_out := fit.summary["n_clusters"] - len(members):
        notes.append(f"Not drawn: {counted(left_out, 'empty or small cluster')}.")
    return Chart(panels, notes)


def states_chart(fit: Fit, ids: Sequence[str] | None = None, level: float = 0.9) -> Chart:
    """Whole series if `ids` names them; otherwise the beginning of each cluster's typical one."""
    notes = []
    if ids is None:
        rows = np.concatenate(list(_members(fit, 1).values()))[:MAX_SMOOTHED]
        chosen = _first_steps(fit.series, rows, MAX_SMOOTHED_STEPS)
        if fit.series.lengths[rows].max() > MAX_SMOOTHED_STEPS:
            notes.append(f"The first {MAX_SMOOTHED_STEPS} steps are smoothed and drawn.")
    else:
        rows = _positions(fit.series.ids, ids, "series")
        chosen = fit.series.take(rows)
    memberships = fit.assignment.memberships[rows]
    bands = fit.model.smooth(chosen, level, memberships)
    stacked = np.stack([bands.lower.numpy(), bands.median.numpy(), bands.upper.numpy()], 1)
    names = fit.model.mixture.family.state_names
    if len(names) > MAX_STATES:
        notes.append(f"The first {MAX_STATES} of {len(names)} states are drawn.")
    stacked, panels = stacked[..., :MAX_STATES], []
    groups = _of_one_scale(stacked[:, 1])
    for place, cluster in enumerate(memberships.argmax(1).tolist()):
        title = f"Series {shortened(chosen.ids[place], 40)}, cluster {cluster}"
        own = stacked[place, :, : chosen.lengths[place]]
        panels += [
            Panel(title, partial(_draw_states, {s: names[s] for s in group}, own), cluster=cluster)
            for group in groups
        ]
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
    rows, remarks = doubtful_rows(fit, n_series), []
    for shares in fit.assignment.memberships[rows]:
        remarks.append(" or ".join(f"{k} ({shares[k]:.0%})" for k in np.argsort(-shares)[:2]))
    chart = _against_peers(fit, rows, remarks, channels)
    count = int((fit.assignment.memberships.max(1) < DOUBTFUL_BELOW).sum())
    extent = f"{count:,} of {len(fit.series):,} series" if count else "No series"
    verb = "have" if count > 1 else "has"
    note = f"{extent} {verb} a highest membership under {DOUBTFUL_BELOW:.0%}."
    return replace(chart, notes=[note, *chart.notes])


def worst_chart(fit: Fit, n_series: int = 4, channels: Sequence[str] | None = None) -> Chart:
    rows, assignment = worst_rows(fit, n_series), fit.assignment
    remarks = [
        f"{cluster}, " + (f"fit score {score:.1f}" if np.isfinite(score) else "impossible")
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
    columns, notes = _channels(series, channels, 2)
    members, panels = _members(fit, 6), []
    for row, remark in zip(rows, remarks, strict=True):
        cluster, length = int(clusters[row]), series.lengths[row]
        peers = [peer for peer in members.get(cluster, []) if peer != row]
        for column in columns:
            name = f"Series {shortened(series.ids[row], 40)}{_channel_name(series, column)}"
            values = series.values[[row, *peers], :length, column]
            draw = partial(_draw_among, color_of(cluster), values)
            panels.append(Panel(f"{name}: cluster {remark}", draw, cluster=cluster))
    return Chart(panels, notes if panels else [])


def _members(fit: Fit, most: int) -> dict[int, Rows]:
    """Of each cluster that has any: its most typical series, then a random sample of the others."""
    if most < 1:
        raise InputError(f"n_series must be at least 1, got {most}")
    assignment, clusters, members = fit.assignment, fit.assignment.clusters, {}
    for cluster in np.unique(clusters)[:MAX_CLUSTERS].tolist():
        rows = np.random.default_rng(cluster).permutation(np.flatnonzero(clusters == cluster))
        lengths = fit.series.lengths[rows]
        oddness = np.nan_to_num(np.abs(assignment.fit_score[rows]), nan=np.inf)
        typical = np.lexsort((oddness, lengths < np.median(lengths)))[0]
        members[cluster] = np.roll(rows, -typical)[:most]
    return members


def _first_steps(series: SeriesSet, rows: Rows, most: int = MAX_STEPS) -> SeriesSet:
    taken = series.take(rows)
    return replace(
        taken,
        values=taken.values[:, :most],
        inputs=taken.inputs[:, :most],
        lengths=taken.lengths.clip(max=most),
    )


def _simulations(fit: Fit, members: dict[int, Rows]) -> dict[int, Values]:
    """With the members' lengths, inputs and gaps. A cluster that diverges is left out."""
    like = _first_steps(fit.series, np.concatenate(list(members.values())))
    clusters = np.repeat(list(members), [len(rows) for rows in members.values()])
    try:
        count, length = like.values.shape[:2]
        drawn = fit.model.sample(count, length, 0, clusters, like, original_units=False)[0].values
    except InputError:
        alone = members.items() if len(members) > 1 else ()
        return {k: v for one in alone for k, v in _simulations(fit, dict([one])).items()}
    simulations = {}
    for cluster in members:
        own, real = drawn[clusters == cluster], like.values[clusters == cluster]
        if not like.input_names:
            # The first is drawn in bold, so it should not be a rare one.
            own = np.roll(own, -np.abs(own - np.median(own, 0)).sum((1, 2)).argmin(), 0)
        longest = like.lengths[clusters == cluster].max()
        simulations[cluster] = np.where(np.isnan(real), np.nan, own)[:, :longest]
    return simulations


def _channels(
    series: SeriesSet, names: Sequence[str] | None, most: int
) -> tuple[list[int], list[str]]:
    if names is not None:
        return _positions(series.channels, names, "channel").tolist(), []
    total = len(series.channels)
    notes = [f"Drawn: {most} of {total} channels."] if total > most else []
    return list(range(min(most, total))), notes


def _positions(known: list[str], wanted: Sequence[str], noun: str) -> Rows:
    places = {name: place for place, name in enumerate(known)}
    names = [str(name) for name in ([wanted] if isinstance(wanted, str | int) else wanted)]
    unknown = [name for name in names if name not in places]
    if unknown or not names:
        problem = f"there is no {noun} {unknown[0]!r}" if unknown else f"no {noun} is named"
        raise InputError(f"{problem}; the fit has {listing(known, 5)}")
    return np.array([places[name] for name in names])


def _channel_name(series: SeriesSet, column: int) -> str:
    return f", {shortened(series.channels[column], 30)}" if len(series.channels) > 1 else ""


def _limits(real: Values, simulated: Values | None, everything: Values) -> tuple[float, float]:
    """One scale for all clusters, unless it would flatten this one; wild simulations leave it."""
    own, common = span(real), span(everything)
    low, high = common if 4 * (own[1] - own[0]) > common[1] - common[0] else own
    if simulated is None or not np.isfinite(simulated).any():
        return low, high
    (lowest, highest), reach = span(simulated), high - low
    return float(np.clip(lowest, low - reach, low)), float(np.clip(highest, high, high + reach))


def _draw_bundle(
    color: str, limits: tuple[float, float], values: Values | None, axes: Axes
) -> None:
    if values is None:
        draw_message(
            axes, "Simulations of this cluster diverge:\nits fitted dynamics are unstable."
        )
        return
    draw_lines(axes, values[1:], color, 0.7, 0.3 if values.shape[1] < 100 else 0.2)
    draw_lines(axes, values[:1], color, 1.4)
    frame(axes, values.shape[1], limits)


def _draw_among(color: str, values: Values, axes: Axes) -> None:
    if values.shape[1] > MAX_POINTS:
        _draw_envelope(axes, values[0], color)
    else:
        draw_lines(axes, values[1:], GREY, 0.7, 0.3)
        draw_lines(axes, values[:1], color, 1.4)
    frame(axes, values.shape[1], span(values))


def _draw_envelope(axes: Axes, values: Values, color: str) -> None:
    """The lowest and highest value of each stretch, so that no spike is thinned away."""
    starts = np.linspace(0, len(values), MAX_POINTS // 4, endpoint=False).astype(int)
    low, high = np.fmin.reduceat(values, starts), np.fmax.reduceat(values, starts)
    axes.fill_between(starts, low, high, color=color, linewidth=0.7)


def _draw_states(names: dict[int, str], bands: Values, axes: Axes) -> None:
    """`bands` is (lower, median and upper; time; state), and `names` has the states to draw."""
    steps, alone = np.arange(bands.shape[1]), bands.shape[1] == 1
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
    frame(axes, len(steps), span(bands[..., list(names)]))
