"""Climb an exact likelihood from many starts, and keep the highest maximum.

The search builds up from one cluster. Each number of clusters starts from splits of the best
maximum with one fewer, from fresh divisions of the series, and from that maximum itself with a
cluster doubled. So one more cluster is never less likely.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from lit_mssm.data.batch import Batch
from lit_mssm.inference.likelihood import NEGLIGIBLE, log_ratios
from lit_mssm.inference.protocol import ExactBackend
from lit_mssm.models.mixture import Mixture
from lit_mssm.optimize.grouping import first_groups
from lit_mssm.optimize.guesses import start_from_guesses
from lit_mssm.optimize.lbfgs import Ascent
from lit_mssm.optimize.objective import Objective
from lit_mssm.optimize.starts import Maximum, Parent, copy_cluster, own_slots, weigh_by
from lit_mssm.runtime.randomness import derive_seed, seeded

Climb = Callable[[Objective, Batch, Tensor, Tensor, int, float], Ascent]


@dataclass
class Search:
    """Work is counted in numbers filtered, and not in seconds, so that a seed decides the result.

    Attributes:
        climb: One run of L-BFGS; see `QuasiNewton.climb`.
        resolution: In nats: maxima that are closer count as one.
        budget: For the full number of clusters; each smaller number gets a third of the next.
        n_starts: For each number, whatever they cost; None leaves it to `_explored` and the budget.
        overhead: The work of an evaluation besides its numbers.
        clear_share: Of the budget, while all starts agree and leave no series in doubt.
        usual_starts: What `_explored` asks for if all agree.
        usual_evaluations: Of one start, to judge what is affordable.
        grouping_cost: The work of `first_groups`, for each group.
        max_starts: Where new maxima keep appearing.
    """

    mixture: Mixture
    backend: ExactBackend
    data: Batch
    climb: Climb
    resolution: float
    budget: float
    n_starts: int | None
    overhead: float
    seed: int
    clear_share: float = 0.15
    usual_starts: int = 8
    usual_evaluations: int = 30
    grouping_cost: float = 2e6
    max_starts: int = 50
    spent: float = 0.0
    parents: list[Parent] = field(default_factory=list)  # the best with 1, 2, ... clusters
    outcomes: dict[tuple[int, ...], Maximum] = field(default_factory=dict)  # by first groups

    def run(self) -> tuple[int, int]:
        """Move the mixture to the best maximum. Returns how many starts reached it, of how many."""
        n_clusters = self.mixture.n_clusters
        affordable = self.n_starts > 1 if self.n_starts else self._affords(3, 1.0)
        if not (affordable and all(len(own_slots(self.mixture, k)) for k in range(n_clusters))):
            return 1, 1
        found = [self._top(n_clusters)]
        self.outcomes[_canonical(found[0].joint.argmax(1))] = found[0]
        best = self._best(n_clusters, found, 1.0)
        self.mixture.set_vector(best.vector)
        return sum(abs(each.height - best.height) < self.resolution for each in found), len(found)

    def _build_up(self, found: list[Maximum]) -> None:
        """Find the `parents`, if that leaves work for the `usual_starts` of a clear case."""
        mixture, n_clusters, share = self.mixture, self.mixture.n_clusters, self._share(found)
        if not (
            self.n_starts or self._affords(self.usual_starts if share < 1 else n_clusters, share)
        ):
            return
        if mixture.family.has_guesses:
            start_from_guesses(mixture, [self.data] * n_clusters)
        weigh_by(mixture, torch.zeros(len(self.data), dtype=torch.long))
        for count in range(1, n_clusters):
            own_share = share / 3 ** (n_clusters - count)
            best = self._top(1) if count == 1 else self._best(count, [], own_share)
            self.parents.append(Parent(best, mixture, self.backend, self.data, self.seed))

    def _best(self, count: int, found: list[Maximum], share: float) -> Maximum:
        """Of `count` clusters, on a `share` of the budget. Each start adds to `found`."""
        began, sound = self.spent, list(found)
        while not found or (
            len(found) < self.n_starts
            if self.n_starts
            else self.spent - began < share * self._share(found) * self.budget
            and not self._explored(found)
        ):
            if not self.parents:
                before = self.spent
                self._build_up(found)
                began += self.spent - before
            highest = max((each.height for each in sound), default=-torch.inf)
            with seeded(self.seed, count, len(found)):
                found.append(self._from_new_start(count, len(found), highest))
            sound += [] if self._is_spurious(found[-1]) else found[-1:]
        best = max(sound, key=lambda each: each.height, default=None)
        if self.parents and (best is None or best.height < self.parents[-1].maximum.height):
            self.mixture.set_vector(self.parents[-1].maximum.vector)
            copy_cluster(
                self.mixture, int(self.parents[-1].groups.bincount().argmax()), [count - 1]
            )
            found.append(self._top(count))
            sound += found[-1:]
        return max(sound, key=lambda each: each.height)

    def _from_new_start(self, count: int, number: int, highest: float) -> Maximum:
        mixture, data = self.mixture, self.data
        if not self.parents or (count == mixture.n_clusters and number % 10 == 9):
            groups = first_groups(mixture.family, data, count)
            self.spent += self.grouping_cost * count
            if known := self.outcomes.get(_canonical(groups)):
                return known
            if mixture.family.has_guesses:
                members = [data[groups == group].clipped().trimmed() for group in range(count)]
                groups = start_from_guesses(mixture, members)[groups]
        elif number % 3 == 2:
            groups = self.parents[0].cells(count)
        else:
            groups = self.parents[-1].split(count - 1)
        weigh_by(mixture, groups)
        own = one_hot(groups, mixture.n_clusters)
        self._climb(own.bool(), own.double(), effort=0.15)
        self.outcomes[_canonical(groups)] = maximum = self._top(count, highest)
        return maximum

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
        return Maximum(self.mixture.vector().detach(), joint)

    def _climb(self, candidates: Tensor, memberships: Tensor, effort: float = 1.0) -> Ascent:
        objective = Objective(self.mixture, self.backend, self.data, candidates.any(0))
        seed = derive_seed(self.seed, "climb")
        ascent = self.climb(objective, self.data, candidates, memberships, seed, effort)
        self.spent += (ascent.n_evaluations + 3) * self._cost(candidates)  # 3 for the information
        return ascent

    def _first(self, count: int) -> Tensor:
        return (torch.arange(self.mixture.n_clusters) < count).expand(len(self.data), -1)

    def _affords(self, n_starts: int, share: float) -> bool:
        one = self.usual_evaluations * self._cost(self._first(self.mixture.n_clusters))
        return n_starts * one <= share * self.budget

    def _cost(self, candidates: Tensor) -> float:
        widths = self.backend.widths(self.mixture, self.data, candidates)
        return self.overhead + float((widths * self.data.lengths).sum())

    def _n_distinct(self, found: list[Maximum]) -> int:
        heights = torch.tensor(sorted(each.height for each in found), dtype=torch.float64)
        return 1 + int((heights.diff() >= self.resolution).sum())

    def _explored(self, found: list[Maximum]) -> bool:
        """Whether less than half a maximum is expected to be unseen (Boender and Rinnooy Kan 1987).

        After n starts have shown w maxima, w (n - 1) / (n - w - 2) are expected in all.
        """
        n, w = len(found), self._n_distinct(found)
        return n >= self.max_starts or w * (n - 1) <= (w + 0.5) * (n - w - 2)

    def _share(self, found: list[Maximum], min_certainty: float = 0.99) -> float:
        certainty, clusters = found[0].joint.softmax(1).max(1)
        clear = certainty.mean() >= min_certainty and self._n_distinct(found) == 1
        clear &= len(clusters.unique()) == found[0].joint.isfinite().any(0).sum()
        return self.clear_share if clear else 1.0

    def _is_spurious(self, maximum: Maximum, min_values: float = 2.0) -> bool:
        """Whether a cluster has under `min_values` per parameter, and so may fit them exactly."""
        values = self.data.n_seen.sum(1).double() @ maximum.joint.softmax(1)
        needed = [min_values * len(own_slots(self.mixture, k)) for k in range(len(values))]
        return bool(((values > 0.5) & (values < torch.tensor(needed))).any())


def _canonical(groups: Tensor) -> tuple[int, ...]:
    """Numbered in the order in which they first appear."""
    numbers: dict[int, int] = {}
    return tuple(numbers.setdefault(group, len(numbers)) for group in groups.tolist())
