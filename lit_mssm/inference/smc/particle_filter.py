"""A particle filter and its smoother, for many series at once. `step` has the equations."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from lit_mssm.data.batch import Batch
from lit_mssm.distributions.gaussian import unvalidated
from lit_mssm.distributions.noise import gumbel_noise
from lit_mssm.inference.smc import compiled
from lit_mssm.inference.smc.resampling import cumulative_weights, select, systematic_draw
from lit_mssm.inference.smc.step import FilterState, Proposal, filter_step, observations
from lit_mssm.inference.smc.trace_check import checked_program
from lit_mssm.models.contract import StateSpaceModel, Step
from lit_mssm.models.densities import state_distribution, steps_of

MAX_PARTICLES = 2**14  # ancestors are stored in 16 bits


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
    is_compiled: bool = False  # and so the model's trace has been checked

    def last_states(self, n_draws: int) -> Tensor:
        return select(self.states[-1], self._draw_last(n_draws)).movedim(0, -1)

    @torch.no_grad()
    @unvalidated()
    def paths(self, n_draws: int, n_candidates: int = 0) -> Tensor:
        """Draws from p(X | Y) by backward sampling: (draw, series, time, state).

        Paths traced by ancestry alone merge as they go back. So each step chooses between the
        parent and `n_candidates` random particles, in proportion to w transition(x | candidate).
        That keeps the smoothing distribution and parts the paths (Bunch and Godsill 2013).
        """
        n_steps, size, n_series, n_particles = self.states.shape
        last, history = self._draw_last(n_draws), (self.states, self.parents, self.log_weights)
        if self.is_compiled and (
            program := compiled.smoother_program(self.model, self.batch, n_draws, n_candidates)
        ):
            return compiled.smooth(program, self.batch, history, last, n_candidates)
        # Particles are numbered through all the series, and the series come last in memory:
        # torch is slow along an axis as short as that of the draws.
        first = torch.arange(0, n_series * n_particles, n_particles, device=self.states.device)
        chosen = last.T.contiguous() + first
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
        """In random order, so that any one of the draws has the right distribution by itself."""
        chosen = systematic_draw(cumulative_weights(self.log_weights[-1])[0], n_draws)
        return chosen.gather(1, torch.rand(chosen.shape, device=chosen.device).argsort(1))

    def _choose_parent(self, time: int, step: Step, state: Tensor, candidates: Tensor) -> Tensor:
        """One of `candidates`, (candidate, draw, series), by the Gumbel-max trick."""
        size, flat = state.shape[0], candidates.view(-1)
        before = self.states[time - 1].reshape(size, -1).index_select(1, flat)
        dist = state_distribution(self.model, before.T.view(*candidates.shape, 1, size), step)
        logs = dist.log_prob(state.T.view(*candidates.shape[1:], 1, size))
        logs = logs[..., 0] + self.log_weights[time - 1].take(candidates)
        logs = logs.add_(gumbel_noise(logs.shape, logs)).nan_to_num_(-1e30, -1e30, -1e30)
        return candidates.gather(0, logs.max(0, keepdim=True).indices)[0]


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
    exact smoothing distribution for any number of particles; the likelihood of such a run is
    biased.
    """
    shape, n_kept = (len(batch), n_particles), batch.n_steps if history else 1
    now = FilterState.before_any(batch, n_particles)
    if program := checked_program(model, batch, n_particles, proposal):
        total, (states, parents, log_weights) = compiled.filter_on(
            program, model, batch, proposal, now, n_kept, retained
        )
    else:
        # Nothing allocated in the loop is kept: that would fragment the heap, and touching fresh
        # memory costs more than the arithmetic.
        states = batch.values.new_empty(n_kept, model.state_dim, *shape)
        parents = batch.values.new_empty(n_kept, *shape, dtype=torch.int16)
        log_weights = batch.values.new_empty(n_kept, *shape)
        for seen in observations(batch, retained):
            now, kept = filter_step(model, proposal, now, seen), seen.time % n_kept
            if history or seen.time == batch.n_steps - 1:
                states[kept], parents[kept], log_weights[kept] = now[:3]  # type: ignore[assignment]
        total = now.log_likelihood
    total = total + cumulative_weights(log_weights[-1])[1]
    total = total.masked_fill(total < -1e29, -math.inf)
    return ParticleRun(model, batch, total, states, parents, log_weights, program is not None)
