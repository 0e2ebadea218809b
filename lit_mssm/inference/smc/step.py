"""One step of an auxiliary particle filter, for many series at once.

Given particles x[i] with weights w[i], a step draws parents in proportion to w[i] m[i], moves
them by the proposal q, and gives each new state x the weight

    w = emission(y | x) transition(x | parent) / (m[parent] q(x | parent)).

The product over time of the mean of w m is an unbiased estimate of p(Y), for any q and m (Pitt
and Shephard 1999). Particles are (state, series, particle), and weights (series, particle).
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import ClassVar, NamedTuple, Protocol, Self

import torch
from torch import Tensor

from lit_mssm.data.batch import Batch
from lit_mssm.inference.smc.resampling import (
    conditional_draw,
    cumulative_weights,
    log_average,
    select,
    systematic_draw,
)
from lit_mssm.models.contract import StateSpaceModel, Step
from lit_mssm.models.densities import emission_log_density, steps_of

Average = Callable[[Tensor], Tensor]  # of x: the log of the weighted mean of exp(x), (series, 1)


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

    @property
    def tables(self) -> Sequence[Tensor]:
        """All that `kernel` needs of a series and a step: each (series, time, ...)."""

    def kernel(
        self,
        model: StateSpaceModel,
        entries: Sequence[Tensor],
        step: Step,
        previous: Tensor | None,
        average: Average,
    ) -> Kernel:
        """From the `entries_at` one step of the `tables`. `previous` is None at the first.

        Particles may meet only through `average` and their parents' indices. So the code for one
        particle is the code for all, and can be compiled.
        """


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

    @classmethod
    def before_any(cls, batch: Batch, n_particles: int) -> "FilterState":
        """Return the state before the first step."""
        follower = torch.randint(n_particles, (len(batch), 1), device=batch.values.device)
        zeros = batch.values.new_zeros(len(batch), n_particles)
        return cls(None, None, zeros, zeros[:, 0], follower)


def filter_step(
    model: StateSpaceModel, proposal: Proposal, before: FilterState, seen: Observation
) -> FilterState:
    """Resample, move and weigh. It changes none of its arguments."""
    logs, follower = before.log_weights, before.follower
    entries = entries_at(proposal.tables, seen.time)
    kernel = proposal.kernel(model, entries, seen.step, before.states, partial(log_average, logs))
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

    logs = new_log_weights(model, kernel, seen, states, parents)
    return FilterState(states, parents, logs, before.log_likelihood + log_mean, follower)


def entries_at(tables: Sequence[Tensor], time: int) -> list[Tensor]:
    """Return one step of a proposal's tables, each as (..., series, 1)."""
    return [table[:, time, None].movedim((0, 1), (-2, -1)) for table in tables]


def new_log_weights(
    model: StateSpaceModel, kernel: Kernel, seen: Observation, states: Tensor, parents: Tensor
) -> Tensor:
    logs = emission_log_density(model, states.movedim(0, -1), seen.step, seen.values, seen.mask)
    return logs if kernel.log_ratio is None else logs + kernel.log_ratio(states, parents)


def observations(batch: Batch, retained: Tensor | None) -> list[Observation]:
    values, masks, running = (part.split(1, 1) for part in (batch.values, batch.mask, batch.valid))
    shortest, complete = 0, [False] * batch.n_steps
    if batch.mask.is_cpu:  # to look would cost a GPU more than the masks do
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
