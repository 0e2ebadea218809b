"""Choose, without labels, in what the clusters of `OwnCurves` differ."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from lit_mssm.agreement import adjusted_rand_index, contingency
from lit_mssm.auto.counting import count_clusters
from lit_mssm.auto.gaussian_mixture import Gaussians, climbed, points_of, search
from lit_mssm.auto.learning import Population, describe_population, principal_directions
from lit_mssm.auto.parts import COARSE
from lit_mssm.auto.registering import learn_templates, traces_of
from lit_mssm.data.batch import Batch
from lit_mssm.errors import InputError
from lit_mssm.inference.sites.site import Site
from lit_mssm.models.contract import DataProfile
from lit_mssm.models.directions import Directions, Structure
from lit_mssm.models.own_layout import Layout


class Plan(NamedTuple):
    structure: Structure
    n_cosines: int
    n_templates: int = 0


@dataclass(frozen=True)
class Candidate:
    """The series as points in the directions that a plan leaves to the clusters."""

    plan: Plan
    directions: Directions
    sites: Site
    score: float  # `Population.predictive_scores`, as a mean per series

    @property
    def weight(self) -> float:
        """Return its say in the choice. Templates were fitted to clusters, and flatter them."""
        return 0.5 if self.plan.n_templates else 1.0

    @cached_property
    def points(self) -> Tensor:
        return points_of(self.sites)


class Finding(NamedTuple):
    chosen: Candidate
    clusters: Gaussians

    @property
    def labels(self) -> Tensor:
        return self.clusters.labels(self.chosen.points)

    @property
    def predictive_score(self) -> float:
        """Return the mixture's expected log-likelihood of a new series, by Akaike's rule."""
        log_weights, means, covariances = self.clusters
        joint = self.chosen.sites.take((slice(None), None)).against(means, covariances)[0]
        n_numbers = self.chosen.directions.n_numbers + means.numel()
        return (float((joint + log_weights).logsumexp(1).sum()) - n_numbers) / len(joint)

    def information(self, candidates: list[Candidate]) -> float:
        """Return what the labels say in all, less what their means would among so few by chance."""
        labels, (count, size) = self.labels, self.clusters.means.shape
        total = sum(one.weight * information(one.points, labels) for one in candidates)
        return total - 2 * (count - 1) * size / len(labels)


class Chooser:
    """Reads the series once for each curve that its plans ask for.

    Args:
        data: The series, in an order that is as good as random.
        profile: Of all the series.
        layout: With the finest curve.
        n_directions: The most that a candidate may have.
        fixed: The fields of a `Plan` that the user has given.
    """

    def __init__(
        self, data: Batch, profile: DataProfile, layout: Layout, n_directions: int, fixed: dict
    ) -> None:
        self.data, self.profile, self.layout = data, profile, layout
        self.n_directions, self.fixed = n_directions, fixed
        self._populations: dict[tuple[int, int], Population] = {}

    def choose(self, n_clusters: int | None, same: float = 0.9) -> Finding:
        """Find the clusters that say most about the series, summed over all the candidates.

        No candidate can so win by clusters that only it sees. Of those that have the `same`
        clusters, by the adjusted Rand index, the one that predicts best is returned. Random,
        through torch's global generator.
        """
        if n_clusters is None:
            n_clusters = count_clusters([one.sites for one in self._views()])
        candidates = self._candidates(n_clusters)
        if n_clusters == 1:
            best = max(
                _needed(candidates), key=lambda one: (one.score, one.plan.structure == "both")
            )
            return Finding(best, search(best.points, 1, 1, 2))
        # Each candidate's best clusters are a start for all of them.
        starts = [search(one.points, n_clusters).labels(one.points) for one in candidates]
        shares, found = one_hot(torch.stack(starts), n_clusters).double(), []
        for one in candidates:
            clusters = climbed(one.points, shares)
            own = [Finding(one, clusters.take(start)) for start in range(len(starts))]
            found.append(max(own, key=lambda finding: finding.information(candidates)))
        labels = max(found, key=lambda finding: finding.information(candidates)).labels
        alike = [
            one for one in found if adjusted_rand_index(contingency(one.labels, labels)) >= same
        ]
        return max(alike or found, key=lambda finding: finding.predictive_score)

    def _views(self) -> list[Candidate]:
        """Return those in which clusters are counted: up to the coarse curve, and any needed."""
        candidates = self._candidates(1)  # one template cannot make clusters of its own
        needed = {one.plan for one in _needed(candidates)}
        views = [one for one in candidates if one.plan in needed or one.plan[1:] <= (COARSE, 0)]
        if "structure" not in self.fixed and self.layout.n_cosines > COARSE:
            views.append(self._candidate(Plan("curve", COARSE)))
        return views

    def _candidates(self, n_templates: int) -> list[Candidate]:
        """A fine curve takes up slow dynamics, so `both` is tried with a coarse one too."""
        fine, has_season = self.layout.n_cosines, bool(self.layout.frequencies)
        plans = [Plan("dynamics", 1), Plan("memory", 1)]
        plans += [Plan("season", 1), Plan("both", 1)] * has_season
        plans += [Plan("both", self.fixed.get("n_cosines", min(COARSE, fine)))]
        for count in (0, self.fixed.get("n_templates", n_templates * (not has_season))):
            plans += [Plan("curve", fine, count), Plan("both", fine, count)]
        if "n_templates" in self.fixed:
            plans = [plan for plan in plans if plan.n_templates == self.fixed["n_templates"]]
        if "structure" in self.fixed:
            plans = [plan for plan in plans if plan.structure == self.fixed["structure"]]
        if "structure" in self.fixed and "n_cosines" in self.fixed:
            plans = [plan for plan in plans if plan.n_cosines == fine] or plans
        if not plans:
            raise InputError(
                f"the clusters cannot differ in {self.fixed.get('structure')} with these options: "
                "the series have no such part. Give model.options.period, or another structure."
            )
        return [self._candidate(plan) for plan in dict.fromkeys(plans)]

    def _candidate(self, plan: Plan, max_series: int = 200) -> Candidate:
        if (key := plan[1:]) not in self._populations:
            layout, templates = replace(self.layout, n_cosines=plan.n_cosines), None
            if plan.n_templates:
                some = self.data[: max(max_series, 8 * plan.n_templates)]
                templates = learn_templates(traces_of(layout, some, self.profile), plan.n_templates)
            self._populations[key] = describe_population(layout, self.data, self.profile, templates)
        population = self._populations[key]
        directions = principal_directions(population, plan.structure, self.n_directions)
        score = float(population.predictive_scores.sum()) / len(self.data)
        return Candidate(plan, directions, population.sites.along(directions), score)


def information(points: Tensor, labels: Tensor, floor: float = 0.01) -> float:
    """Return what the labels say of the points, in nats a point: -log(Wilks' lambda) / 2.

    It is the criterion of Friedman and Rubin (1967). Points have variances near 1, and `floor` is
    added to them.
    """
    members, gaps = one_hot(labels).to(points), points - points.mean(0)
    within = gaps - members @ (members.T @ gaps / members.sum(0).clamp(min=1)[:, None])
    least = floor * len(points) * torch.eye(points.shape[1]).to(points)
    return float((gaps.T @ gaps + least).logdet() - (within.T @ within + least).logdet()) / 2


def _needed(candidates: list[Candidate], min_gain: float = 1.0) -> list[Candidate]:
    """Leave out curves and warps that gain under `min_gain` nats a series on a simpler model.

    They have only taken up the movement.
    """
    return [
        one
        for one in candidates
        if all(
            one.score > other.score + min_gain
            for other in candidates
            if other.plan[1:] < one.plan[1:]
        )
    ]
