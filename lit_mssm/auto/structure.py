"""Choose, without labels, in what the clusters of `OwnCurves` differ, and how many there are."""

import math
from dataclasses import replace
from itertools import groupby
from operator import itemgetter
from typing import NamedTuple

from lit_mssm.auto.deconvolution import deconvolution_step
from lit_mssm.auto.gaussian_mixture import (
    Shrinkage,
    agreement_of_halves,
    points_of,
    search,
)
from lit_mssm.auto.learning import describe_population, principal_directions
from lit_mssm.data.batch import Batch
from lit_mssm.inference.sites.site import Site
from lit_mssm.models.contract import DataProfile
from lit_mssm.models.directions import Directions, Layout, Structure
from lit_mssm.runtime.randomness import seeded

MAX_CLUSTERS = 12  # that are tried where their number is not given
COARSE = 6  # cosines, which can draw a trend and two bumps
MAX_OWN_VALUES = 800  # of a series, unless it has very many channels


class Candidate(NamedTuple):
    structure: Structure
    directions: Directions
    sites: Site  # of the series, along them

    @property
    def n_cosines(self) -> int:
        return self.directions.layout.n_cosines

    @property
    def log_likelihood(self) -> float:
        """Of one cluster, roughly, as a mean per series."""
        points = points_of(self.sites)
        gaps = points - points.mean(0)
        match = self.sites.against(points.mean(0), gaps.T @ gaps / len(gaps))
        return float(match.log_likelihood.mean())


class Finding(NamedTuple):
    chosen: Candidate
    n_clusters: int
    agreements: dict[Structure, float]  # the best of each; empty if there was nothing to compare


def layout_for(data: Batch, n_cosines: int | None, n_lags: int | None) -> Layout:
    """Unless given: a cosine for every 4 steps and a lag for every 6, up to 32 and 8.

    Short series get more cosines than that, and series with many channels fewer of both.
    """
    room = max(MAX_OWN_VALUES // data.n_seen.shape[1], 6)
    n_steps = int(data.lengths.double().quantile(0.95).ceil())
    n_seen = int(data.n_seen.amax(1).median())
    cosines = max(1, min(32, max(n_seen // 4, min(n_seen // 2, 12)), room // 2))
    lags = max(1, min(8, n_seen // 6, room // 6))
    return Layout(n_steps, min(n_cosines or cosines, n_steps), n_lags or lags)


def candidates_for(
    data: Batch,
    profile: DataProfile,
    layout: Layout,
    structure: Structure | None,
    n_cosines: int | None,
    n_directions: int,
) -> list[Candidate]:
    """Unless `n_cosines` was given, `both` is tried with a coarse curve too.

    A fine curve takes up slow dynamics, which then go unseen.
    """
    fine = layout.n_cosines
    plans: list[tuple[Structure, int]] = [("dynamics", 1), ("curve", fine)]
    plans += [("both", count) for count in sorted({fine, min(n_cosines or COARSE, fine)})]
    plans = [plan for plan in plans if structure in (None, plan[0])]
    found = []
    for count, group in groupby(sorted(plans, key=itemgetter(1)), itemgetter(1)):
        population = describe_population(replace(layout, n_cosines=count), data, profile)
        for name, _ in group:
            directions = principal_directions(population, name, n_directions)
            found.append(Candidate(name, directions, population.sites.along(directions)))
    return found


def choose_structure(
    candidates: list[Candidate], n_clusters: int | None, seed: int, allowance: float = 0.7
) -> Finding:
    """The candidate whose fits to halves of the series disagree least, and the simplest of equals.

    Clusters in one respect alone agree more easily, so the disagreement of `both` is multiplied by
    `allowance`. With one cluster, or too few series to halve, the likeliest candidate is taken.
    Without `n_clusters`, it is the number that lowers the ICL most in any candidate.
    """
    if n_clusters is None:
        with seeded(seed, "count"):
            n_clusters = max(count_clusters(one.sites) for one in _needed(candidates))[1]
    if len(candidates) == 1 or not 1 < n_clusters <= len(candidates[0].sites.point) // 4:
        return Finding(max(candidates, key=lambda one: one.log_likelihood), n_clusters, {})
    losses: list[float] = []
    agreements: dict[Structure, float] = {}
    for one in candidates:
        with seeded(seed, "halves"):
            agreement = agreement_of_halves(points_of(one.sites), n_clusters)
        agreements[one.structure] = max(agreement, agreements.get(one.structure, 0.0))
        losses.append((1 - agreement) * (allowance if one.structure == "both" else 1.0))
    return Finding(candidates[losses.index(min(losses))], n_clusters, agreements)


def _needed(candidates: list[Candidate], min_gain: float = 1.0) -> list[Candidate]:
    """Without curves that gain under `min_gain` nats a series on a coarser one.

    They have taken up the movement, and would count loud series and quiet ones as clusters.
    """
    scores = [(one.n_cosines, one.log_likelihood) for one in candidates]
    return [
        one
        for one, (n_cosines, score) in zip(candidates, scores, strict=True)
        if all(score > other + min_gain for count, other in scores if count < n_cosines)
    ]


def count_clusters(
    sites: Site, patience: int = 2, n_steps: int = 15, covariance_weight: float = 0.5
) -> tuple[float, int]:
    """By how much the best number of clusters lowers the ICL of one, and that number.

    The ICL (Biernacki, Celeux and Govaert 2000) is the BIC plus twice the memberships' entropy, so
    it does not spend a cluster on a skewed one's tail. A direction counts by the share of its
    variance that is not sampling error.

    Args:
        sites: Of the series.
        patience: How many more clusters may bring nothing.
        n_steps: Of EM, for each number.
        covariance_weight: What an entry of a covariance counts for, as they are shrunk together.
    """
    points, scores = points_of(sites), {}
    noise, n_points = sites.noise.diagonal(dim1=1, dim2=2).median(0).values, len(points)
    size = float((1 - noise / points.var(0, correction=0)).clamp(min=0).sum())
    size = max(size, 1.0)
    for count in range(1, max(1, min(MAX_CLUSTERS, n_points // 5)) + 1):
        found = search(points, count)
        for _ in range(n_steps):
            log_prior = found.log_weights.expand(n_points, -1)
            found, joint = deconvolution_step(sites, found, log_prior, Shrinkage())
        n_parameters = count * (size + 1) * (1 + covariance_weight * size / 2)
        complete = float((joint.softmax(1) * joint).sum())
        scores[count] = n_parameters * math.log(n_points) - 2 * complete
        best = min(scores, key=scores.__getitem__)
        if count >= best + patience:
            break
    return scores[1] - scores[best], best
