"""Climb an exact likelihood from many starts, and keep the highest maximum.

The search builds up from one cluster. Each number of clusters starts from splits of the best
maximum with one fewer, from fresh divisions of the series, and from that maximum itself with a
cluster doubled. So one more cluster is never less likely. A mixture stands for one of m clusters
when only its first m have weight.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from lit_mssm.data.batch import Batch
from lit_mssm.inference.exact.backend import ExactBackend
from lit_mssm.inference.exact.total import Total
from lit_mssm.inference.likelihood import NEGLIGIBLE, log_ratios
from lit_mssm.inference.protocol import Scores
from lit_mssm.linalg import symmetric_power
from lit_mssm.models.mixture import Mixture
from lit_mssm.models.pulls import pull
from lit_mssm.optimize.grouping import first_groups
from lit_mssm.optimize.lbfgs import Ascent, climb, tolerance_for
from lit_mssm.optimize.search import many_peaked, members_of, scanned
from lit_mssm.optimize.start import start_from_guesses
from lit_mssm.runtime.randomness import derive_seed, seeded

UNUSED = -30.0  # the logit of a cluster that takes no part


class Maximum(NamedTuple):
    vector: Tensor
    joint: Tensor  # (series, cluster): log p(Y, z), and -inf for a cluster that takes no part
    height: float


@dataclass
class Search:
    """Work is counted in numbers filtered, and not in seconds, so that a seed decides the result.

    Attributes:
        budget: For the full number of clusters; each smaller number gets a third of the next.
        n_starts: For each number, whatever they cost; None leaves it to `_explored` and the budget.
        n_series: The fewest series per cluster that it looks at, and the most in all.
        clear_share: Of the budget, while all starts agree and leave no series in doubt.
        usual_starts: What `_explored` asks for if all agree.
        usual_evaluations: Of one start, to judge what is affordable.
        grouping_cost: The work of `first_groups`, for each group.
        max_starts: Where new maxima keep appearing.
        parents: The best maxima with 1, 2, ... clusters, and their series' scores.
    """

    mixture: Mixture
    backend: ExactBackend
    data: Batch
    budget: float
    n_starts: int | None
    seed: int
    n_series: tuple[int, int] = (150, 1500)
    clear_share: float = 0.15
    usual_starts: int = 8
    usual_evaluations: int = 30
    grouping_cost: float = 2e6
    max_starts: int = 50
    spent: float = 0.0
    parents: list[tuple[Maximum, Scores]] = field(default_factory=list)

    def run(self) -> tuple[int, int] | None:
        """Move the mixture to the best maximum. Returns how many starts reached it, of how many."""
        mixture, n_clusters = self.mixture, self.mixture.n_clusters
        if n_clusters == 1 and mixture.family.has_guesses:
            return None
        total = self._total(self._first(n_clusters))
        self.overhead = total.overhead()
        room = (
            len(self.data) * self.budget / self.usual_starts / self.usual_evaluations / total.cost
        )
        with seeded(self.seed, "searched"):
            count = max(self.n_series[0] * n_clusters, int(min(room, self.n_series[1])))
            self.data = self.data[torch.randperm(len(self.data))[:count]].trimmed()
        if not (self.n_starts > 1 if self.n_starts else self._affords(3, 1.0)):
            return (1, 1) if n_clusters > 1 else None
        found = [self._top(n_clusters)]
        self.peaked = torch.zeros(mixture.slots.shape[1], dtype=torch.bool)
        if not mixture.family.has_guesses:
            clusters = found[0].joint.argmax(1)
            with seeded(self.seed, "defaults"):
                self.peaked = many_peaked(mixture, self.data, members_of(clusters), mixture.rows())
                mixture.set_defaults()
                found.append(self._from_groups(clusters, n_clusters, found[0].height))
        best = max(found, key=lambda each: each.height)
        if all(len(mixture.own_slots(k)) for k in range(n_clusters)):
            best = self._best(n_clusters, found, 1.0)
        mixture.set_vector(best.vector)
        n_best = sum(abs(each.height - best.height) < self._resolution for each in found)
        return (n_best, len(found)) if n_clusters > 1 else None

    def _build_up(self, share: float) -> None:
        """Find the `parents`, if that leaves work for the `usual_starts` of a clear case."""
        mixture, n_clusters = self.mixture, self.mixture.n_clusters
        if not (
            self.n_starts or self._affords(self.usual_starts if share < 1 else n_clusters, share)
        ):
            return
        one_group = torch.zeros(len(self.data), dtype=torch.long)
        if mixture.family.has_guesses:
            start_from_guesses(mixture, self.data, one_group)
        self._weigh_by(one_group)
        for count in range(1, n_clusters):
            own_share = share / 3 ** (n_clusters - count)
            best = self._top(1) if count == 1 else self._best(count, [], own_share)
            mixture.set_vector(best.vector)
            own, weights = (
                one_hot(best.joint.argmax(1), n_clusters).bool(),
                torch.ones(len(self.data)).double(),
            )
            scores = self.backend.scores(mixture, self.data, own, weights, False, self.seed)
            self.parents.append((best, scores))

    def _best(self, count: int, found: list[Maximum], share: float) -> Maximum:
        """Return the best of `count` clusters on a `share` of the budget, and add to `found`."""
        began, sound = self.spent, list(found)
        while not found or (
            len(found) < self.n_starts
            if self.n_starts
            else self.spent - began < share * self._share(found) * self.budget
            and not self._explored(found)
        ):
            if not self.parents:
                before = self.spent
                self._build_up(self._share(found))
                began += self.spent - before
            highest = max((each.height for each in sound), default=-torch.inf)
            with seeded(self.seed, count, len(found)):
                groups = self._new_groups(count, len(found))
                same = (one for one in found if _are_alike(groups, one.joint.argmax(1)))
                found.append(next(same, None) or self._from_groups(groups, count, highest))
            sound += [] if self._is_spurious(found[-1]) else found[-1:]
        if self.parents and all(each.height < self.parents[-1][0].height for each in sound):
            parent = self.parents[-1][0]
            self.mixture.set_vector(parent.vector)
            self.mixture.copy_cluster(int(parent.joint.argmax(1).bincount().argmax()), [count - 1])
            found.append(self._top(count))
            sound += found[-1:]
        return max(sound, key=lambda each: each.height)

    def _new_groups(self, count: int, number: int, min_share: float = 0.01) -> Tensor:
        """Divide the series afresh, and set rough values for the groups."""
        mixture, data = self.mixture, self.data
        if not self.parents or (count == mixture.n_clusters and number % 10 == 9):
            self.spent += self.grouping_cost * count
            groups = first_groups(mixture.family, data, count)
            return (
                start_from_guesses(mixture, data, groups) if mixture.family.has_guesses else groups
            )
        if number % 3 == 2:  # about series that are drawn as in k-means++
            points, distances = self._points(0, 0)[1], torch.empty(len(data), 0)
            for group in range(count):
                chosen = _far_one(distances.amin(1) if group else torch.ones(len(points)))
                distances = torch.cat(
                    [distances, (points - points[chosen]).square().sum(1, True)], 1
                )
            mixture.copy_cluster(0, list(range(1, count)))
            return distances.argmin(1)
        # The new cluster takes the far end of another, in the direction of one of its series. Its
        # share is log-uniform, since small classes are the ones that other starts miss.
        groups = self.parents[-1][0].joint.argmax(1)
        donor = int(torch.multinomial((groups.bincount() - 1).sqrt().nan_to_num() + 1e-9, 1))
        members, points = self._points(-1, donor)
        along = points @ points[_far_one(points.square().sum(1))]
        share = 0.5 * (2 * min_share) ** float(torch.rand(()))
        size = min(max(round(share * len(members)), 2), len(members) // 2)
        mixture.copy_cluster(donor, [count - 1])
        return groups.index_fill(0, members[along.topk(size).indices], count - 1)

    def _points(self, parent: int, cluster: int) -> tuple[Tensor, Tensor]:
        """Move to a parent, and return a cluster's members and their whitened scores."""
        (maximum, scores), slots = self.parents[parent], self.mixture.own_slots(cluster)
        self.mixture.set_vector(maximum.vector)
        members = (maximum.joint.argmax(1) == cluster).nonzero()[:, 0]
        information = scores.complete[slots[:, None], slots] + 1e-3 * torch.eye(len(slots))
        points = scores.halves[0][members][:, slots] @ symmetric_power(information, -0.5)
        points = points.nan_to_num(0.0, 0.0, 0.0)
        return members, points - points.mean(0)

    def _from_groups(self, groups: Tensor, count: int, highest: float) -> Maximum:
        """Fit each cluster briefly to its group, and then climb with the series set free."""
        mixture, own = self.mixture, one_hot(groups, self.mixture.n_clusters)
        self._weigh_by(groups)
        self._climb(own.bool(), own.double(), effort=0.15)
        if self.peaked.any():  # those that gained series scan for their peak, and start again
            before = self.parents[-1][0].joint.argmax(1) if self.parents else groups - 1
            changed = {k: own for k, own in members_of(groups).items() if (before[own] != k).any()}
            rows, peaked = mixture.rows(), self.peaked.to(mixture.held.device)
            found = scanned(mixture, self.data, changed, rows, self.peaked)
            rows[list(changed)] = found.where(peaked, mixture.default_rows())[list(changed)]
            mixture.set_rows(rows)
            self._climb(own.bool(), own.double(), effort=0.3)
        return self._top(count, highest)

    def _top(self, count: int, highest: float = -torch.inf, max_runs: int = 4) -> Maximum:
        """Climb until it stalls, or until another run like the last would not reach `highest`."""
        now = self._here(count)
        for _ in range(max_runs):
            ascent = self._climb(log_ratios(now.joint) < NEGLIGIBLE, now.joint.softmax(1))
            now, before = self._here(count), now
            gain = now.height - before.height
            if now.height + gain < highest or (ascent.stalled and gain < ascent.gain + 0.01):
                break
        return now

    def _here(self, count: int) -> Maximum:
        joint = self.backend.joint(self.mixture, self.data, self._first(count), self.seed)
        vector = self.mixture.vector().detach()
        return Maximum(
            vector, joint, float(joint.logsumexp(1).sum()) + pull(self.mixture, vector)[0]
        )

    def _climb(self, candidates: Tensor, memberships: Tensor, effort: float = 1.0) -> Ascent:
        total = self._total(candidates)
        ascent = climb(total, memberships, derive_seed(self.seed, "climb"), effort)
        self.spent += (ascent.n_evaluations + 3) * (self.overhead + total.cost)  # 3: information
        return ascent

    def _weigh_by(self, groups: Tensor) -> None:
        sizes = groups.bincount(minlength=self.mixture.n_clusters)
        self.mixture.logits.copy_((sizes / len(groups)).log().clamp(min=UNUSED))
        if self.mixture.covariate_columns:
            self.mixture.membership.zero_()

    def _total(self, candidates: Tensor) -> Total:
        return Total(self.mixture, self.backend, self.data, candidates)

    def _first(self, count: int) -> Tensor:
        return (torch.arange(self.mixture.n_clusters) < count).expand(len(self.data), -1)

    def _affords(self, n_starts: int, share: float) -> bool:
        cost = self.overhead + self._total(self._first(self.mixture.n_clusters)).cost
        return n_starts * self.usual_evaluations * cost <= share * self.budget

    @property
    def _resolution(self) -> float:
        """In nats: maxima that are closer count as one."""
        return 5 * tolerance_for(self.mixture)

    def _n_distinct(self, found: list[Maximum]) -> int:
        heights = torch.tensor(sorted(each.height for each in found), dtype=torch.float64)
        return 1 + int((heights.diff() >= self._resolution).sum())

    def _explored(self, found: list[Maximum]) -> bool:
        """Return whether less than half a maximum is expected to be unseen.

        After n starts have shown w maxima, w (n - 1) / (n - w - 2) are expected in all (Boender and
        Rinnooy Kan 1987).
        """
        n, w = len(found), self._n_distinct(found)
        return n >= self.max_starts or w * (n - 1) <= (w + 0.5) * (n - w - 2)

    def _share(self, found: list[Maximum], min_certainty: float = 0.99) -> float:
        certainty, clusters = found[0].joint.softmax(1).max(1)
        clear = certainty.mean() >= min_certainty and self._n_distinct(found) == 1
        clear &= len(clusters.unique()) == found[0].joint.isfinite().any(0).sum()
        return self.clear_share if clear else 1.0

    def _is_spurious(self, maximum: Maximum, min_values: float = 2.0) -> bool:
        """Return whether a cluster has under `min_values` per parameter, to fit them exactly."""
        values = self.data.n_seen.sum(1).double() @ maximum.joint.softmax(1)
        needed = [min_values * len(self.mixture.own_slots(k)) for k in range(len(values))]
        return bool(((values > 0.5) & (values < torch.tensor(needed))).any())


def _are_alike(groups: Tensor, others: Tensor) -> bool:
    """Return whether two groupings differ only in their numbering."""
    n_pairs = len(torch.stack([groups, others], 1).unique(dim=0))
    return n_pairs == len(groups.unique()) == len(others.unique())


def _far_one(squared_distances: Tensor) -> int:
    return int(torch.multinomial(squared_distances.double() + 1e-100, 1))
