"""Exact inference where the states take few values: the forward-backward recursions.

    f[t] = (f[t-1] P[t]) * e[t] / c[t],      log p(Y) = sum of log c[t]

Here f is the distribution of the state given the values so far, P the matrix of transitions, e the
density of the row's values in each state, and c makes f add up to one (Rabiner 1989).
"""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from lit_mssm.data.batch import Batch
from lit_mssm.distributions.gaussian import unvalidated
from lit_mssm.inference.exact.backend import ExactBackend
from lit_mssm.kernels.graph import Untraceable
from lit_mssm.kernels.scans import recurrence
from lit_mssm.kernels.targets import note_filter
from lit_mssm.models import finite
from lit_mssm.models.contract import StateSpaceModel, Step
from lit_mssm.models.densities import emission_log_density, steps_of

MAX_COMPILED = 12  # states; with more, torch's products of matrices are as fast


class FiniteBackend(ExactBackend):
    def run(self, model: StateSpaceModel, batch: Batch, history: bool = True) -> "FiniteRun":
        return FiniteRun(model, batch)

    def step_width(self, family: StateSpaceModel) -> int:
        count = finite.n_states(family)
        return count * (count if finite.reads_step(family) else 1 + family.data.n_channels)


@dataclass(frozen=True)
class FiniteRun:
    """It meets `protocol.FilterRun`. Parameters are (series, 1, ...)."""

    model: StateSpaceModel
    batch: Batch

    @property
    def log_likelihood(self) -> Tensor:
        return self._forward[1]

    @cached_property
    def states(self) -> Tensor:
        return finite.all_states(self.model, self.batch.values)

    def filtered(self, time: int | Tensor, n_draws: int) -> Tensor:
        """Return draws, (series, draw, state), given the values up to a step, or one for each."""
        chances = self._forward[0][torch.arange(len(self.batch)), time]
        return self.states[_drawn(chances[:, None].expand(-1, n_draws, -1))]

    def predicted(self) -> Tensor:
        """Return each value's probability given the rows before: (series, time, value)."""
        moves = self._moves[:, 1:] if self._moves.shape[1] > 1 else self._moves
        later = (self._forward[0][:, :-1, None] @ moves)[:, :, 0]
        return torch.cat([self._first, later], 1)

    def last_states(self, n_draws: int) -> Tensor:
        return self.filtered(-1, n_draws)

    @torch.no_grad()
    def paths(self, n_draws: int, n_candidates: int = 0) -> Tensor:
        """Return exact draws, by sampling backwards (Chib 1996)."""
        chosen = [_drawn(self._forward[0][:, -1:].expand(-1, n_draws, -1))]
        for time in reversed(range(self.batch.n_steps - 1)):
            chances = self._backward(time).take_along_dim(chosen[-1][..., None], 1)
            chosen.append(_drawn(chances))
        return self.states[torch.stack(chosen[::-1], -1).transpose(0, 1)]

    @torch.no_grad()
    def smoothed(self) -> Tensor:
        """Return each value's probability given the whole series: (series, time, value)."""
        found = [self._forward[0][:, -1:]]
        for time in reversed(range(self.batch.n_steps - 1)):
            found.append(found[-1] @ self._backward(time))
        return torch.cat(found[::-1], 1)

    def _backward(self, time: int) -> Tensor:
        """Return P(x[t] = from | x[t+1] = to, the values up to t) as (series, to, from)."""
        moves = self._moves[:, min(time + 1, self._moves.shape[1] - 1)].mT
        still = torch.eye(len(self.states), dtype=moves.dtype, device=moves.device)
        moves = moves.where(time + 1 < self.batch.lengths[:, None, None], still)
        joint = moves * self._forward[0][:, time, None]
        return joint / joint.sum(-1, keepdim=True).clamp(min=torch.finfo(joint.dtype).tiny)

    @cached_property
    @unvalidated()
    def _first(self) -> Tensor:
        return finite.first_chances(self.model, steps_of(self.batch, slice(1)))[:, None]

    @cached_property
    @unvalidated()
    def _moves(self) -> Tensor:
        return finite.transition_chances(self.model, steps_of(self.batch))

    @cached_property
    @unvalidated()
    def _forward(self) -> tuple[Tensor, Tensor]:
        """Return f, as (series, time, value), and the log-likelihood."""
        batch, seen, refusal = self.batch, self.batch.mask & self.batch.valid[..., None], None
        is_later = batch.valid & (torch.arange(batch.n_steps, device=seen.device) > 0)
        rows = batch.values, seen, is_later, batch.valid
        given = self._first, self.model, steps_of(batch), self._moves, *rows
        try:
            if len(self.states) > MAX_COMPILED:
                raise Untraceable(f"torch is as fast with over {MAX_COMPILED} states")
            _, filtered, total = _forward_step.compiled(*given)
        except Untraceable as reason:
            refusal = reason.with_traceback(None)
        if refusal is not None:
            _, filtered, total = _forward_step.in_torch(*given)
        note_filter(seen.device, len(batch) * batch.n_steps, refusal)
        return filtered, total[:, 0]


@recurrence(1, n_summed=1, chances=1, moves=2, values=1, seen=1)
def _forward_step(
    chances: Tensor,
    model: StateSpaceModel,
    step: Step,
    moves: Tensor,
    values: Tensor,
    seen: Tensor,
    is_later: Tensor,
    is_valid: Tensor,
) -> tuple[Tensor, Tensor, Tensor]:
    states = finite.all_states(model, values).expand(len(values), -1, -1)
    logs = emission_log_density(model, states, step, values, seen)[:, None]
    chances = (chances @ moves[:, 0]).where(is_later[..., None], chances)
    chances, log_total = weighed(chances, logs)
    return chances, chances, log_total.where(is_valid, 0.0)


def weighed(chances: Tensor, logs: Tensor) -> tuple[Tensor, Tensor]:
    """Return chances * exp(logs), made to add up to one, and the logarithm of its sum."""
    tiny = torch.finfo(chances.dtype).tiny ** 0.8
    logs = logs.where((chances > tiny) & (logs > -1e30), -1e30)
    top = logs.amax(-1, keepdim=True).detach()
    weights = chances * (logs - top).exp()
    total = weights.sum(-1, keepdim=True).clamp(min=tiny)
    return weights / total, (total.log() + top)[..., 0]


def _drawn(chances: Tensor) -> Tensor:
    sums = chances.cumsum(-1)
    return (sums < torch.rand_like(sums[..., :1]) * sums[..., -1:]).sum(-1)
