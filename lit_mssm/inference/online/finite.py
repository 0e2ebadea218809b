"""Exact one-step predictions where the states take few values."""

from dataclasses import dataclass

import torch
from torch import Tensor

from lit_mssm.data.batch import Batch
from lit_mssm.distributions.censoring import censored_log_density, chances_of
from lit_mssm.distributions.cumulative import chance_below
from lit_mssm.distributions.gaussian import unvalidated
from lit_mssm.inference.finite import FiniteRun, weighed
from lit_mssm.inference.online.switching import arrived
from lit_mssm.inference.online.tracker import Belief, Predictions, Rows, mixture_score, row_by_row
from lit_mssm.models import finite
from lit_mssm.models.contract import StateSpaceModel, Step
from lit_mssm.models.densities import (
    at_defaults,
    by_channel,
    emission_distribution,
    of_series,
    steps_of,
)
from lit_mssm.models.mixture import Mixture


@dataclass(frozen=True)
class FiniteTracker:
    """A series that changes its cluster keeps its state, as in the particle filters."""

    mixture: Mixture

    @property
    def width(self) -> int:
        return 8 * self.mixture.n_clusters * finite.n_states(self.mixture.family) ** 2

    def blank(self, n_series: int) -> Belief:
        shape = n_series, self.mixture.n_clusters, finite.n_states(self.mixture.family)
        return {"chances": torch.zeros((), dtype=self.mixture.family.dtype).expand(shape)}

    @unvalidated()
    def follow(self, belief: Belief, recent: Tensor, rows: Rows) -> tuple[Belief, Predictions]:
        clusters = torch.arange(recent.shape[1], device=recent.device).repeat(len(recent))
        model = self.mixture.models(clusters[:, None])
        return row_by_row(lambda *given: _advance(model, *given), belief, recent, rows)


def _advance(
    model: StateSpaceModel, belief: Belief, recent: Tensor, row: Rows
) -> tuple[Belief, Predictions]:
    def by_pair(part: Tensor) -> Tensor:
        return part.expand(*recent.shape, *part.shape[2:]).flatten(0, 1)

    before, step = belief["chances"], Step(*map(by_pair, row.step.parts))
    overall = recent[:, None].to(before) @ before
    before = by_pair(before.lerp(overall, arrived(recent)[..., None].to(before)))
    chances = (before[:, None] @ finite.transition_chances(model, step)[:, 0])[:, 0]
    chances = finite.first_chances(model, step).where(by_pair(row.is_first), chances)
    *parts, logs = predictions(model, step, chances, by_pair(row.values), by_pair(row.levels))
    after, joint = weighed(chances, logs.where(by_pair(row.seen), 0.0).sum(-1))
    # A value that no state can give says nothing of the state.
    after = after.where(joint[:, None] > -1e29, chances)
    after, *found = (x.unflatten(0, recent.shape) for x in (after, *parts, joint[:, None]))
    return {"chances": after}, Predictions(*found)


def predictions(
    model: StateSpaceModel, step: Step, chances: Tensor, values: Tensor, levels: Tensor
) -> tuple[Tensor, ...]:
    """Return the first four `Predictions`, (row, 1, channel), and each state's log densities.

    `chances` are (row, value), and `values` and the uniform `levels` are (row, 1, channel).
    """
    states = finite.all_states(model, values).expand(len(values), -1, -1)
    dist, has_channels = emission_distribution(model, states, step)
    values, sides, levels = by_channel(has_channels, values, step.sides, levels)
    logs = censored_log_density(dist, values, sides)
    scores, masses = (x.expand_as(logs) for x in chances_of(dist, values, sides, logs, levels)[1:])
    means, scores, logs, masses = (
        (x if has_channels else x[..., None]).double() for x in (dist.mean, scores, logs, masses)
    )
    shares = chances[:, None].double()
    marginal = (logs + shares.mT.log()).logsumexp(1, keepdim=True)
    return (
        shares @ means,
        mixture_score(scores.mT, shares)[:, None],
        marginal,
        shares @ masses,
        logs,
    )


def one_step_scores(run: FiniteRun) -> Tensor:
    """Return the normal scores of whole series: (series, time, channel)."""
    batch: Batch = run.batch
    rows, steps = torch.arange(len(batch)).repeat_interleave(batch.n_steps), steps_of(batch)
    *step, values = (x.flatten(0, 1)[:, None] for x in (*steps.parts, batch.values))
    given = Step(*step), run.predicted().flatten(0, 1), values, torch.rand_like(values)
    return predictions(of_series(run.model, rows), *given)[1].view_as(batch.values)


@torch.no_grad()
@unvalidated()
def has_chances(family: StateSpaceModel) -> bool:
    """Return whether the emission has a mean and a distribution function."""
    model, state, step = at_defaults(family)
    dist = emission_distribution(model, state, step)[0]
    try:
        chance_below(dist, dist.mean.nan_to_num(0.0).round())
    except NotImplementedError:
        return False
    return True
