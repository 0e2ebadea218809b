"""A particle filter and its smoother, for many series at once. `step` has the equations."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from lit_mssm.data.batch import Batch
from lit_mssm.distributions.gaussian import unvalidated
from lit_mssm.inference.smc import compiled
from lit_mssm.inference.smc.resampling import cumulative_weights, select, systematic_draw
from lit_mssm.inference.smc.step import FilterState, Proposal, filter_step, observations
from lit_mssm.inference.smc.trace_check import checked_program
from lit_mssm.kernels.arguments import Rows
from lit_mssm.kernels.graph import Untraceable
from lit_mssm.kernels.scans import pick, recurrence
from lit_mssm.kernels.targets import TOO_SMALL, note_filter
from lit_mssm.models.contract import StateSpaceModel, Step
from lit_mssm.models.densities import of_series, state_distribution, steps_of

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
    proposal: Proposal
    is_compiled: bool = False  # and so the model's trace has been checked

    def last_states(self, n_draws: int) -> Tensor:
        return select(self.states[-1], self._draw_last(n_draws)).movedim(0, -1)

    def filtered(self, time: int | Tensor, n_draws: int) -> Tensor:
        """Return draws, (series, draw, state), given the values up to a step, or one for each."""
        rows = torch.arange(len(self.batch), device=self.states.device)
        chosen = systematic_draw(cumulative_weights(self.log_weights[time, rows])[0], n_draws)
        return self.states.movedim(1, -1)[time, rows].take_along_dim(chosen[..., None].long(), 1)

    @torch.no_grad()
    @unvalidated()
    def paths(self, n_draws: int, n_candidates: int = 0) -> Tensor:
        """Draws from p(X | Y) by backward sampling: (draw, series, time, state).

        Paths traced by ancestry alone merge as they go back. So each step chooses between the
        parent and `n_candidates` random particles, in proportion to w transition(x | candidate).
        That keeps the smoothing distribution and parts the paths (Bunch and Godsill 2013).
        Without a transition density, each path comes from a run of its own instead.
        """
        if not self.model.has_density and (n_draws > 1 or n_candidates):
            return self._independent_paths(n_draws)
        last = self._draw_last(n_draws)
        end = select(self.states[-1], last).permute(2, 1, 0)[:, :, None]
        if len(self.states) == 1:
            return end
        states, parents, log_weights = (
            part.movedim(-2, 0) for part in (self.states, self.parents, self.log_weights)
        )
        earlier = Rows(states[:, :-1]), Rows(log_weights[:, :-1]), Rows(parents[:, 1:])
        count = end.new_full((), self.states.shape[-1])
        step, running = steps_of(self.batch, slice(1, None)), self.batch.valid[:, 1:]
        given = (
            last.T[..., None].to(end),
            end,
            self.model,
            step,
            *earlier,
            running,
            count,
            n_candidates,
        )
        # The backward pass is random, and so is trusted only where the filter's trace was checked.
        is_trusted = self.is_compiled or not n_candidates
        return torch.cat([(_step_back if is_trusted else _step_back.in_torch)(*given)[2], end], 2)

    def _independent_paths(self, n_draws: int, max_numbers: float = 3e7) -> Tensor:
        rows = torch.arange(len(self.batch), device=self.states.device).repeat(n_draws)
        n_particles, paths = self.states.shape[-1], []
        for part in rows.split(math.ceil(max_numbers / self.states[:, :, 0].numel())):
            model, proposal = of_series(self.model, part), self.proposal.take(part)
            paths.append(run_particles(model, self.batch[part], n_particles, proposal).paths(1))
        return torch.cat(paths, 1)[0].unflatten(0, (n_draws, -1))

    def _draw_last(self, n_draws: int) -> Tensor:
        """In random order, so that any one of the draws has the right distribution by itself."""
        chosen = systematic_draw(cumulative_weights(self.log_weights[-1])[0], n_draws)
        return chosen.gather(1, torch.rand(chosen.shape, device=chosen.device).argsort(1))


@recurrence(2, reverse=True, state=1, states=1)
def _step_back(
    chosen: Tensor,
    state: Tensor,
    model: StateSpaceModel,
    step: Step,
    states: Rows,
    log_weights: Rows,
    parents: Rows,
    running: Tensor,
    n_particles: Tensor,
    n_candidates: int,
) -> tuple[Tensor, Tensor, Tensor]:
    """Go from the `chosen` particle, whose state is given, to one of the step before."""
    chosen = pick(parents, chosen).to(state)
    if n_candidates:
        levels = torch.rand(1 + n_candidates, *chosen.shape, dtype=state.dtype, device=state.device)
        others = (levels[1:] * n_particles).floor().minimum(n_particles - 1)
        options = torch.cat([chosen[None], others])
        logs = state_distribution(model, pick(states, options, 1), step).log_prob(state)
        logs = (logs + pick(log_weights, options)).nan_to_num(-1e30, -1e30, -1e30)
        sums = (logs - logs.amax(0)).exp().cumsum(0)
        for option, below in zip(others, sums, strict=False):
            chosen = option.where(running & (below < levels[0] * sums[-1]), chosen)
    state = pick(states, chosen, 1)
    return chosen, state, state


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
    refusal = None
    try:
        if not compiled.repays(batch, n_particles):
            raise Untraceable(TOO_SMALL)
        arguments = compiled.filter_arguments(model, batch, proposal, retained)
        program = checked_program(arguments, model, batch, proposal)
        total, kept = compiled.filter_on(
            program, arguments, batch, proposal, n_particles, history, retained is not None
        )
    except Untraceable as reason:
        refusal = reason.with_traceback(None)
    if refusal is not None:
        total, kept = _filter_in_torch(model, batch, n_particles, proposal, history, retained)
    note_filter(total.device, len(batch) * batch.n_steps, refusal)
    total = total + cumulative_weights(kept[2][-1])[1]
    total = total.masked_fill(total < -1e29, -math.inf)
    return ParticleRun(model, batch, total, *kept, proposal, refusal is None)


def _filter_in_torch(
    model: StateSpaceModel,
    batch: Batch,
    n_particles: int,
    proposal: Proposal,
    history: bool,
    retained: Tensor | None,
) -> tuple[Tensor, compiled.History]:
    shape, n_kept = (len(batch), n_particles), batch.n_steps if history else 1
    # Nothing allocated in the loop is kept: that would fragment the heap, and touching fresh
    # memory costs more than the arithmetic.
    states = batch.values.new_empty(n_kept, model.state_dim, *shape)
    parents = batch.values.new_empty(n_kept, *shape, dtype=torch.int16)
    log_weights = batch.values.new_empty(n_kept, *shape)
    now = FilterState.before_any(batch, n_particles)
    for seen in observations(batch, retained):
        now, kept = filter_step(model, proposal, now, seen), seen.time % n_kept
        if history or seen.time == batch.n_steps - 1:
            states[kept], parents[kept], log_weights[kept] = now[:3]  # type: ignore[assignment]
    return now.log_likelihood, (states, parents, log_weights)
