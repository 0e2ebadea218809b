"""A particle filter and smoother that run many series at once, each under its own parameters."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from lit_mssm import linalg
from lit_mssm.data.batch import Batch
from lit_mssm.distributions.gaussian import as_gaussian, unvalidated
from lit_mssm.inference.smc.proposals.tilting import tilts_of
from lit_mssm.inference.smc.proposals.twisting import Twist
from lit_mssm.inference.smc.resampling import (
    conditional_draw,
    cumulative_weights,
    select,
    systematic_draw,
)
from lit_mssm.models.contract import StateSpaceModel, Step
from lit_mssm.models.densities import emission_log_density, state_law, steps_of

MOST_PARTICLES = 2**14  # ancestors are stored in 16 bits


@dataclass(frozen=True)
class Particles:
    """One run of the filter. Past a series' end, its particles stand still.

    Without history, `states`, `parents` and `log_weights` hold the last step only.
    """

    model: StateSpaceModel
    batch: Batch
    log_likelihood: Tensor  # (series,); the likelihood itself is unbiased
    states: Tensor  # (time, state, series, particle)
    parents: Tensor  # (time, series, particle)
    log_weights: Tensor  # (time, series, particle), given the data up to that step

    def last_states(self, n_draws: int) -> Tensor:
        """Draws of each series' last state: (series, draw, state)."""
        return select(self.states[-1], self._draw_last(n_draws)).movedim(0, -1)

    @torch.no_grad()
    @unvalidated()
    def paths(self, n_draws: int, n_rivals: int = 0) -> Tensor:
        """Draws of whole paths given all the data: (draw, series, time, state).

        Paths traced by ancestry alone merge as they go back. With rivals, each step weighs the
        parent against that many random particles, which keeps the smoothing law and parts the
        paths (Bunch and Godsill's backward sampler).
        """
        chosen = self._draw_last(n_draws)
        path = self.states.new_empty(*self.states.shape[:-1], n_draws)
        steps, running = _each_step(self.batch), self.batch.valid.split(1, 1)
        for time in reversed(range(len(path))):
            path[time] = select(self.states[time], chosen)
            chosen = self.parents[time].gather(1, chosen).long()
            if n_rivals and time:
                winner = self._contest(time, steps[time], path[time], chosen, n_rivals)
                chosen = torch.where(running[time], winner, chosen)
        return path.permute(1, 3, 2, 0).contiguous().movedim(0, -1)

    def _draw_last(self, n_draws: int) -> Tensor:
        """In random order, so that any one of the draws has the right law by itself."""
        chosen = systematic_draw(cumulative_weights(self.log_weights[-1])[0], n_draws)
        return chosen.gather(1, torch.rand(chosen.shape, device=chosen.device).argsort(1))

    def _contest(
        self, time: int, step: Step, state: Tensor, parent: Tensor, n_rivals: int
    ) -> Tensor:
        n_particles = self.states.shape[-1]
        rivals = torch.randint(n_particles, (n_rivals, *parent.shape), device=parent.device)
        entrants = torch.cat([parent[None], rivals])
        flat = entrants.transpose(0, 1).flatten(1)
        law = state_law(self.model, select(self.states[time - 1], flat).movedim(0, -1), step)
        logs = law.log_prob(state.repeat(1, 1, n_rivals + 1).movedim(0, -1))
        logs = (logs + self.log_weights[time - 1].gather(1, flat)).nan_to_num_(-1e30, -1e30, -1e30)
        logs = logs.unflatten(1, (n_rivals + 1, -1)).transpose(0, 1).contiguous()
        totals = logs.sub_(logs.amax(0)).clamp_(min=-40.0).exp_().cumsum(0)
        winner = (totals[:-1] < torch.rand_like(totals[0]) * totals[-1]).sum(0, keepdim=True)
        return entrants.gather(0, winner)[0]


def _each_step(batch: Batch) -> list[Step]:
    return list(map(Step, *(part.split(1, 1) for part in steps_of(batch))))


@torch.no_grad()
@unvalidated()
def particle_filter(
    model: StateSpaceModel,
    batch: Batch,
    n_particles: int,
    twist: Twist | None = None,
    history: bool = True,
    retained: Tensor | None = None,
) -> Particles:
    """Filter each series under a model whose parameters are (series, 1, ...).

    Without a twist this is the bootstrap filter. With one, particles move by the transition times
    psi, normalised, and the weights undo psi.

    With a `retained` path, (series, time, state), one particle follows it. Drawing a new path from
    the result is a step of particle Gibbs, which keeps the exact smoothing law for any number of
    particles; the likelihood of such a run is biased.
    """
    shape = (len(batch), n_particles)
    values, masks, running = (part.split(1, 1) for part in (batch.values, batch.mask, batch.valid))
    shortest, complete = 0, [False] * batch.n_steps
    if not batch.mask.is_meta:
        shortest, complete = int(batch.lengths.min()), batch.mask.all(2).all(0).tolist()

    tilts = [] if twist is None else tilts_of(model, batch, twist)

    # Nothing allocated in the loop outlives a step: that would fragment the heap, and touching
    # fresh memory costs more than the arithmetic.
    n_kept = batch.n_steps if history else 1
    states = batch.values.new_empty(n_kept, model.state_dim, *shape)
    parents = states.new_empty(n_kept, *shape, dtype=torch.int16)
    log_weights = states.new_empty(n_kept, *shape)
    log_likelihood = states.new_zeros(len(batch))
    logs = states.new_zeros(shape)
    follower = torch.randint(n_particles, (len(batch), 1), device=states.device)

    for time, step in enumerate(_each_step(batch)):
        previous = states[(time - 1) % n_kept] if time else None
        if twist is not None:
            before = None if previous is None else previous.movedim(0, -1)
            gaussian = as_gaussian(state_law(model, before, step))
            assert gaussian is not None
            mean, root, log_mass = tilts[time](gaussian)
            logs = logs + log_mass

        sums, log_mean = cumulative_weights(logs)
        log_likelihood += log_mean
        if retained is None:
            parent = systematic_draw(sums, n_particles)
        else:
            parent, follower = conditional_draw(sums, follower)

        if twist is not None:
            noise = torch.randn(len(mean), *shape, dtype=mean.dtype, device=mean.device)
            root = root if root.shape[-1] == 1 else select(root, parent)
            state = linalg.add_matvec(select(mean, parent), root, noise)
        elif previous is None:
            state = state_law(model, None, step).expand(shape).sample().movedim(-1, 0)
        else:
            law = state_law(model, select(previous, parent).movedim(0, -1), step)
            state = law.expand(shape).sample().movedim(-1, 0)
        if retained is not None:
            state.scatter_(2, follower.expand(len(state), -1, 1), retained[:, time].T[..., None])
        if previous is not None and time >= shortest:
            state = torch.where(running[time], state, select(previous, parent))

        mask = None if complete[time] else masks[time]
        logs = emission_log_density(model, state.movedim(0, -1), step, values[time], mask)
        if twist is not None:
            logs = logs - twist.at(time).log_value(state)
        kept = time % n_kept
        states[kept], parents[kept], log_weights[kept] = state, parent, logs

    log_likelihood += cumulative_weights(logs)[1]
    log_likelihood = log_likelihood.masked_fill(log_likelihood < -1e29, -math.inf)
    return Particles(model, batch, log_likelihood, states, parents, log_weights)
