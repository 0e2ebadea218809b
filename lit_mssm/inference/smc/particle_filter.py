"""An auxiliary particle filter and its smoother, for many series at once.

Given particles x[i] with weights w[i], a step draws parents in proportion to w[i] m[i], moves
them by the proposal q, and gives each new state x the weight

    w = emission(y | x) transition(x | parent) / (m[parent] q(x | parent)).

The product over time of the mean of w m is an unbiased estimate of p(Y), for any q and m (Pitt
and Shephard 1999). Particles are (state, series, particle), and weights (series, particle).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Protocol, Self

import torch
from torch import Tensor

from lit_mssm.data.batch import Batch
from lit_mssm.distributions.gaussian import unvalidated
from lit_mssm.distributions.noise import gumbel_noise
from lit_mssm.inference.smc.resampling import (
    conditional_draw,
    cumulative_weights,
    select,
    systematic_draw,
)
from lit_mssm.models.contract import StateSpaceModel, Step
from lit_mssm.models.densities import emission_log_density, state_law, steps_of

MAX_PARTICLES = 2**14  # ancestors are stored in 16 bits


class Kernel(NamedTuple):
    """One step of a proposal. None stands for zero."""

    draw: Callable[[Tensor], Tensor]  # new states, from their parents' indices
    log_mass: Tensor | None = None  # log m of each particle
    log_ratio: Callable[[Tensor, Tensor], Tensor] | None = None  # (x, parents): log f / (m q)


class Proposal(Protocol):
    """How the particles of one batch move."""

    default_particles: ClassVar[int]  # these cost every proposal about the same

    @property
    def reference(self) -> Tensor | None:
        """The path, (series, time, state), about which it linearises the model, if it does."""

    @classmethod
    def suits(cls, family: StateSpaceModel) -> bool: ...

    @classmethod
    def prepare(cls, model: StateSpaceModel, batch: Batch, n_particles: int) -> Self: ...

    def take(self, rows: Tensor) -> Self:
        """For some of the series."""

    def kernel(self, time: int, step: Step, previous: Tensor | None, log_weights: Tensor) -> Kernel:
        """`previous` is None at the first step."""


class Observation(NamedTuple):
    """What a step of the filter is told."""

    time: int
    step: Step
    values: Tensor
    mask: Tensor | None  # None if nothing is missing
    running: Tensor | None  # false past a series' end; None if no series has ended
    retained: Tensor | None  # (series, state): the path that particle Gibbs holds


class FilterState(NamedTuple):
    states: Tensor | None
    parents: Tensor | None
    log_weights: Tensor
    log_likelihood: Tensor  # (series,), of the steps before
    follower: Tensor  # (series, 1): the particle on the retained path


def filter_step(
    model: StateSpaceModel, proposal: Proposal, before: FilterState, seen: Observation
) -> FilterState:
    """Resample, move and weigh. It changes none of its arguments."""
    logs, follower = before.log_weights, before.follower
    kernel = proposal.kernel(seen.time, seen.step, before.states, logs)
    sums, log_mean = cumulative_weights(logs if kernel.log_mass is None else logs + kernel.log_mass)
    if seen.retained is None:
        parents = systematic_draw(sums, sums.shape[1])
    else:
        parents, follower = conditional_draw(sums, follower)

    states = kernel.draw(parents)
    if seen.retained is not None:
        states.scatter_(2, follower.expand(len(states), -1, 1), seen.retained.T[..., None])
    if before.states is not None and seen.running is not None:
        states = torch.where(seen.running, states, select(before.states, parents))

    logs = emission_log_density(model, states.movedim(0, -1), seen.step, seen.values, seen.mask)
    if kernel.log_ratio is not None:
        logs = logs + kernel.log_ratio(states, parents)
    return FilterState(states, parents, logs, before.log_likelihood + log_mean, follower)


@dataclass(frozen=True)
class ParticleRun:
    """One run of the filter. Past a series' end, its particles stand still.

    Without history, `states`, `parents` and `log_weights` hold the last step only.
    """

    model: StateSpaceModel
    batch: Batch
    log_likelihood: Tensor  # (series,)
    states: Tensor  # (time, state, series, particle)
    parents: Tensor  # (time, series, particle)
    log_weights: Tensor  # (time, series, particle), given the data up to that step

    def last_states(self, n_draws: int) -> Tensor:
        return select(self.states[-1], self._draw_last(n_draws)).movedim(0, -1)

    @torch.no_grad()
    @unvalidated()
    def paths(self, n_draws: int, n_candidates: int = 0) -> Tensor:
        """Draws from p(X | Y) by backward sampling: (draw, series, time, state).

        Paths traced by ancestry alone merge as they go back. So each step chooses between the
        parent and `n_candidates` random particles, in proportion to w transition(x | candidate).
        That keeps the smoothing law and parts the paths (Bunch and Godsill 2013).
        """
        n_steps, size, n_series, n_particles = self.states.shape
        # Particles are numbered through all the series, and the series come last in memory:
        # torch is slow along an axis as short as that of the draws.
        first = torch.arange(0, n_series * n_particles, n_particles, device=self.states.device)
        chosen = self._draw_last(n_draws).T.contiguous() + first
        states, path = self.states.flatten(2), self.states.new_empty(n_steps, size, chosen.numel())
        steps, shortest = steps_of(self.batch).split(), int(self.batch.lengths.min())
        for time in reversed(range(n_steps)):
            path[time] = state = states[time].index_select(1, chosen.view(-1))
            chosen = self.parents[time].take(chosen) + first
            if n_candidates and time:
                others = chosen.new_empty(n_candidates, *chosen.shape).random_(n_particles)
                candidates = torch.cat([chosen[None], others.add_(first)])
                other = self._choose_parent(time, steps[time], state, candidates)
                chosen = (
                    other if time < shortest else other.where(self.batch.valid[:, time], chosen)
                )
        return path.movedim(0, -1).contiguous().view(size, n_draws, n_series, -1).movedim(0, -1)

    def _draw_last(self, n_draws: int) -> Tensor:
        """In random order, so that any one of the draws has the right law by itself."""
        chosen = systematic_draw(cumulative_weights(self.log_weights[-1])[0], n_draws)
        return chosen.gather(1, torch.rand(chosen.shape, device=chosen.device).argsort(1))

    def _choose_parent(self, time: int, step: Step, state: Tensor, candidates: Tensor) -> Tensor:
        """One of `candidates`, (candidate, draw, series), by the Gumbel-max trick."""
        size, flat = state.shape[0], candidates.view(-1)
        before = self.states[time - 1].view(size, -1).index_select(1, flat)
        law = state_law(self.model, before.T.view(*candidates.shape, 1, size), step)
        logs = law.log_prob(state.T.view(*candidates.shape[1:], 1, size))
        logs = logs[..., 0] + self.log_weights[time - 1].take(candidates)
        logs = logs.add_(gumbel_noise(logs.shape, logs)).nan_to_num_(-1e30, -1e30, -1e30)
        return candidates.gather(0, logs.max(0, keepdim=True).indices)[0]


def _observations(batch: Batch, retained: Tensor | None) -> list[Observation]:
    values, masks, running = (part.split(1, 1) for part in (batch.values, batch.mask, batch.valid))
    shortest, complete = int(batch.lengths.min()), batch.mask.all(2).all(0).tolist()
    return [
        Observation(
            time,
            step,
            values[time],
            None if complete[time] else masks[time],
            None if time < shortest else running[time],
            None if retained is None else retained[:, time],
        )
        for time, step in enumerate(steps_of(batch).split())
    ]


@torch.no_grad()
@unvalidated()
def run_particles(
    model: StateSpaceModel,
    batch: Batch,
    n_particles: int,
    proposal: Proposal,
    history: bool = True,
    retained: Tensor | None = None,
) -> ParticleRun:
    """Filter each series under a model whose parameters are (series, 1, ...).

    With a `retained` path, (series, time, state), one particle follows it. Drawing a new path from
    the result is a step of particle Gibbs (Andrieu, Doucet and Holenstein 2010), which keeps the
    exact smoothing law for any number of particles; the likelihood of such a run is biased.
    """
    shape, n_kept = (len(batch), n_particles), batch.n_steps if history else 1
    # Nothing allocated in the loop is kept: that would fragment the heap, and touching fresh
    # memory costs more than the arithmetic.
    states = batch.values.new_empty(n_kept, model.state_dim, *shape)
    parents = states.new_empty(n_kept, *shape, dtype=torch.int16)
    log_weights = states.new_empty(n_kept, *shape)
    follower = torch.randint(n_particles, (len(batch), 1), device=states.device)
    now = FilterState(None, None, states.new_zeros(shape), states.new_zeros(len(batch)), follower)
    for seen in _observations(batch, retained):
        now, kept = filter_step(model, proposal, now, seen), seen.time % n_kept
        if history or seen.time == batch.n_steps - 1:
            states[kept], parents[kept], log_weights[kept] = now[:3]  # type: ignore[assignment]
    total = now.log_likelihood + cumulative_weights(now.log_weights)[1]
    total = total.masked_fill(total < -1e29, -math.inf)
    return ParticleRun(model, batch, total, states, parents, log_weights)
