"""A bound model's three distributions in one form, and the joint density of a path."""

from typing import TypeVar

import torch
from torch import Tensor
from torch.distributions import Distribution, Independent

from lit_mssm.data.batch import Batch
from lit_mssm.distributions.gaussian import log_density, unvalidated
from lit_mssm.distributions.sampling import sample
from lit_mssm.models.contract import StateSpaceModel, Step

Model = TypeVar("Model", bound=StateSpaceModel)


def steps_of(batch: Batch, when: slice = slice(None)) -> Step:
    return Step(batch.inputs[:, when], batch.time[:, when], batch.dt[:, when])


def at_defaults(family: Model) -> tuple[Model, Tensor, Step]:
    """A model, a state and a step of one series, with which to look at its distributions."""
    family = vars(family).get("unbound", family)
    zeros, declared = torch.zeros(1, 1, dtype=family.dtype), family.declared_parameters()
    values = {name: p.start.to(zeros)[None, None].requires_grad_() for name, p in declared.items()}
    step = Step(
        zeros[..., None].expand(1, 1, family.data.n_inputs), zeros, zeros + family.data.typical_gap
    )
    return family.bind(values), zeros[..., None].expand(1, 1, family.state_dim), step


def of_series(model: Model, rows: Tensor) -> Model:
    """Some series of a model whose parameters are (series, 1, ...)."""
    return model.bind({name: value[rows] for name, value in model.bound_values.items()})


def state_distribution(model: StateSpaceModel, previous: Tensor | None, step: Step) -> Distribution:
    """The distribution of the whole state vector after `previous`, or of the first state."""
    dist = model.initial(step) if previous is None else model.transition(previous, step)
    return dist if dist.event_shape else Independent(dist, 1)


def emission_distribution(
    model: StateSpaceModel, state: Tensor, step: Step
) -> tuple[Distribution, bool]:
    """Return each channel's distribution, and whether it has a channel axis, as one need not."""
    dist = model.emission(state, step)
    if isinstance(dist, Independent):
        dist = dist.base_dist
    return dist, len(dist.batch_shape) == state.ndim


def emission_log_density(
    model: StateSpaceModel, state: Tensor, step: Step, values: Tensor, mask: Tensor | None
) -> Tensor:
    """Summed over the observed channels; a mask of None means all."""
    dist, has_channels = emission_distribution(model, state, step)
    density = log_density(dist, values if has_channels else values[..., 0])
    density = density if has_channels else density[..., None]
    if mask is not None:
        density = torch.where(mask, density, 0.0)
    return density.squeeze(-1) if density.shape[-1] == 1 else density.sum(-1)


def sample_emission(model: StateSpaceModel, state: Tensor, step: Step) -> Tensor:
    dist, has_channels = emission_distribution(model, state, step)
    values = sample(dist, state.device)
    return values if has_channels else values[..., None]


@unvalidated()
def log_joint(model: StateSpaceModel, states: Tensor, batch: Batch) -> Tensor:
    """Each step's term of log p(states, values): (..., series, time), zero on padding.

        log p(x[t] | x[t-1]) + log p(y[t] | x[t]),    with log p(x[0]) at the first step

    `states` is (..., series, time, state). A window cut from the middle of a series gets no term
    for its first state.
    """
    step = steps_of(batch)
    first = states[..., :1, :]
    initial = state_distribution(model, None, steps_of(batch, slice(1))).log_prob(first)[..., :1]
    previous = torch.cat([first.movedim(-1, 0), states[..., :-1, :].movedim(-1, 0)], -1)
    moves = state_distribution(model, previous.movedim(0, -1), step).log_prob(states)
    prior = torch.cat([torch.where(batch.start[:, None] == 0, initial, 0.0), moves[..., 1:]], -1)
    emitted = emission_log_density(model, states, step, batch.values, batch.mask)
    return torch.where(batch.valid, prior + emitted, 0.0)
