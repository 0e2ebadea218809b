"""Warnings about data that the family fits without complaint, and wrongly."""

import json
import warnings
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from lit_mssm.data.series import SeriesSet
from lit_mssm.diagnostics.problem import Problem
from lit_mssm.errors import FitWarning
from lit_mssm.results.assignment import Assignment
from lit_mssm.results.fitted import FittedMixture
from lit_mssm.runtime.parallel import across_ranks
from lit_mssm.wording import listing

MANY_STARTS = 8  # the fewest that a search makes unless its budget ends it


def suitability_problems(
    model: FittedMixture, series: SeriesSet, assignment: Assignment, starts: tuple[int, int] | None
) -> tuple[list[Problem], list[int]]:
    """Return the problems, and the clusters whose noise has collapsed and so have no maximum."""
    found, collapsed = [], []
    continuous = not model.mixture.family.observation_support.is_discrete
    if continuous and (levels := few_levels(series)):
        collapsed = collapsed_clusters(model, series, assignment, list(levels))
        is_meant = "obs_noise" in model.settings.model.fixed or model.mixture.family.data.learned
        if collapsed or not is_meant:
            found.append(_few_levels_problem(series, levels, collapsed))
    if rising := rising_channels(series):
        facts = (
            f"The series only rise (in {listing(rising, 5)}), as running totals do, so the "
            "clusters may follow little but their size."
        )
        remedy = (
            "For the increments add --data.transform difference, and for their shape alone "
            "--data.transform difference,standardize."
        )
        found.append(Problem("running_totals", facts, remedy))
    variation = model.mixture.family.variation
    if variation is not None and too_few_visits(series, variation.size):
        n_values = np.isfinite(series.row_values).sum() / len(series)
        facts = (
            f"Each series has {variation.size} random effects ({listing(variation.names, 5)}) but "
            f"only {n_values:.2g} observed values, on average. The visits cannot determine so "
            "many, nor tell their standard deviations from the noise."
        )
        found.append(Problem("few_visits", facts, "Name fewer in --model.varying."))
    if starts and starts[0] == 1 and starts[1] >= MANY_STARTS:
        facts = (
            f"Only one of {starts[1]} starts reached the best maximum, so a higher one may exist."
        )
        found.append(
            Problem("few_starts", facts, f"Look further with --refine.starts {4 * starts[1]}.")
        )
    return found, collapsed


def few_levels(
    series: SeriesSet, max_levels: int = 11, min_repeats: int = 5
) -> dict[int, NDArray[np.float64]]:
    """The distinct values of each channel that looks binary or like a rating, by its position.

    Args:
        series: Judged before any transform.
        max_levels: As on a scale from 0 to 10.
        min_repeats: Values per level; fewer would be few in any small set.
    """
    values, found = series.as_read, {}
    for channel in range(values.shape[1]):
        seen = values[..., channel][~np.isnan(values[..., channel])]
        levels = np.unique(seen)
        if 2 <= len(levels) <= min(max_levels, len(seen) / min_repeats):
            found[channel] = levels
    return found


def too_few_visits(series: SeriesSet, n_own: int) -> bool:
    """Whether the random effects alone could fit every observed value, which lme4 also refuses.

    Rows tied at one time show the noise, but say no more about a curve than one of them does.
    """
    seen = np.isfinite(series.row_values)
    n_distinct = seen.sum()
    if series.row_times is not None:
        moments = np.flatnonzero(series.changes(series.row_times) != 0)
        n_distinct = np.logical_or.reduceat(seen, moments).sum()
    return bool(seen.sum() <= n_own * len(series) or n_distinct < n_own * len(series))


def collapsed_clusters(
    model: FittedMixture,
    series: SeriesSet,
    assignment: Assignment,
    channels: list[int],
    nudge: float = 1e-3,
    min_loss: float = 3.0,
    max_members: int = 30,
) -> list[int]:
    """The clusters whose density has a spike on the very values of their members.

    Moving a value by e costs about e^2 / (2 s^2) nats where its predicted spread is s: nothing
    unless s has collapsed. This needs no name of a parameter, and so serves every family.

    Args:
        model: The fitted mixture.
        series: Its series.
        assignment: Their clusters and likelihoods.
        channels: Those to move.
        nudge: e, as a share of the channel's spread; families floor s at 1e-4 of that or less.
        min_loss: Nats that the median member must lose; a particle filter's noise is less.
        max_members: Series to try per cluster.
    """
    trusted = np.isfinite(assignment.log_likelihood) & ~assignment.degenerate
    members = {
        cluster: np.flatnonzero(trusted & (assignment.clusters == cluster))[:max_members]
        for cluster in np.unique(assignment.clusters[trusted]).tolist()
    }
    if not members:
        return []
    rows, profile = np.concatenate(list(members.values())), model.mixture.family.data
    some, sizes = series.take(rows), np.zeros(len(series.channels))
    sizes[channels] = nudge * np.array(profile.spread)[channels]
    # Towards the mean, to stay in the support; unevenly, or a random walk would not notice.
    shares = np.random.default_rng(0).random(some.row_values.shape)
    moved = some.row_values + np.copysign(
        sizes * shares, np.array(profile.center) - some.row_values
    )
    with warnings.catch_warnings(action="ignore", category=FitWarning), across_ranks(False):
        after = model.assign(replace(some, row_values=moved), precise=True).log_likelihood
    losses, clusters = assignment.log_likelihood[rows] - after, assignment.clusters[rows]
    return [cluster for cluster in members if np.median(losses[clusters == cluster]) > min_loss]


def rising_channels(series: SeriesSet, max_falls: float = 0.02, min_rises: int = 5) -> list[str]:
    """The channels that hardly ever fall.

    Args:
        series: Judged as the model sees them.
        max_falls: Falls per rise, since published totals are corrected now and then.
        min_rises: Per series, on average; a shorter run may be chance.
    """
    changes = series.changes(series.row_values)
    rises, falls = (changes > 0).sum(0), (changes < 0).sum(0)
    rising = (falls <= max_falls * rises) & (rises >= min_rises * len(series))
    return [series.channels[channel] for channel in np.flatnonzero(rising)]


def _few_levels_problem(
    series: SeriesSet, levels: dict[int, NDArray[np.float64]], collapsed: list[int]
) -> Problem:
    names = listing([series.channels[channel] for channel in levels], 5)
    cause = (
        f"The data take only {max(map(len, levels.values()))} distinct values (in {names}), as "
        "binary answers or ratings do, but the family's noise is continuous"
    )
    effect = (
        f". That of cluster {', '.join(map(str, collapsed))} has collapsed onto single values, so "
        "the clusters, the likelihood and the BIC mean little."
        if collapsed
        else ", and can collapse onto single values."
    )
    width = len(series.channels)
    binary = len(levels) == width and all(own.tolist() == [0, 1] for own in levels.values())
    if binary:
        advice = "the counts family (--config counts)"
    else:
        # Ratings vary less than counts can, and the counts family then finds one cluster.
        halves = {c: float(f"{np.diff(own).min() / 2:.3g}") for c, own in levels.items()}
        held = [halves.get(channel) for channel in range(width)]
        value = held[0] if len(set(held)) == 1 else f"'{json.dumps(held)}'"
        advice = (
            "the linear family with its noise held at half the gap between levels "
            f"(--config linear --model.fixed.obs_noise {value})"
        )
    if len(levels) == width and all((own == own.round()).all() for own in levels.values()):
        outcome = "binary" if binary else "ordinal"
        advice = (
            f"the trajectory family for curves over time (--config trajectory "
            f"--model.options.outcome {outcome}), or for dynamics {advice}"
        )
    remedy = f"Use {advice}{', without a transform' if series.transform else ''}."
    return Problem("few_levels", f"{cause}{effect}", remedy)
