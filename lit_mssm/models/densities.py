"""A bound model's three distributions in one form, and the joint density of a path."""

from collections.abc import Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.distributions import Distribution, Independent
from torch.nn.functional import pad

from lit_mssm.data.batch import Batch
from lit_mssm.distributions.censoring import censored_log_density
from lit_mssm.distributions.gaussian import unvalidated
from lit_mssm.distributions.sampling import sample
from lit_mssm.distributions.whole import Whole
from lit_mssm.kernels.arguments import Parts, taken_apart
from lit_mssm.kernels.scans import stepwise
from lit_mssm.models.contract import StateSpaceModel, Step

Model = TypeVar("Model", bound=StateSpaceModel)


class _Same:
    """Equal only to a `_Same` of the very same object, which it keeps alive."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and other.value is self.value


@taken_apart.register
def _(argument: StateSpaceModel, rank: int) -> Parts:
    """A compiled loop reads the parameters. All else about the family is traced into it."""
    family, values = vars(argument).get("unbound", argument), getattr(argument, "bound_values", {})
    declared = family.declared_parameters()
    if not all(name in declared and torch.is_tensor(value) for name, value in values.items()):
        return Parts(None, (), (), lambda _: argument, "the model holds more than its parameters")

    def rebuild(tensors: Sequence[Tensor]) -> StateSpaceModel:
        return argument.bind(dict(zip(values, tensors, strict=True)))

    ranks = [len(declared[name].shape) for name in values]
    return Parts((_Same(family), *values), list(values.values()), ranks, rebuild)


@taken_apart.register
def _(argument: Step, rank: int) -> Parts:
    parts = argument.parts
    return Parts((Step, len(parts)), parts, (1, 0, 0, 1)[: len(parts)], lambda own: Step(*own))


def steps_of(batch: Batch, when: slice = slice(None)) -> Step:
    sides = None if batch.sides is None else batch.sides[:, when]
    return Step(batch.inputs[:, when], batch.time[:, when], batch.dt[:, when], sides)


def last_step(batch: Batch) -> Step:
    """Return each series' last step, as (series, 1)."""
    last = (
        torch.arange(len(batch), device=batch.lengths.device)[:, None],
        batch.lengths[:, None] - 1,
    )
    return Step(batch.inputs[last], batch.time[last], batch.dt[last])


def at_defaults(family: Model) -> tuple[Model, Tensor, Step]:
    """A model, a state and a step of one series, with which to look at its distributions."""
    family = vars(family).get("unbound", family)
    zeros, declared = torch.zeros(1, 1, dtype=family.dtype), family.declared_parameters()
    values = {name: p.start.to(zeros)[None, None].requires_grad_() for name, p in declared.items()}
    step = Step(
        zeros[..., None].expand(1, 1, family.data.n_inputs), zeros, zeros + family.data.typical_gap
    )
    state, support = zeros[..., None].expand(1, 1, family.state_dim), family.state_support
    lowest = getattr(support, "lower_bound", 0) if support.is_discrete else 0
    return family.bind(values), state + lowest, step


def of_series(model: Model, rows: Tensor) -> Model:
    """Some series of a model whose parameters are (series, 1, ...)."""
    return model.bind({name: value[rows] for name, value in model.bound_values.items()})


def state_distribution(model: StateSpaceModel, previous: Tensor | None, step: Step) -> Distribution:
    """The distribution of the whole state vector after `previous`, or of the first state."""
    dist = model.initial(step) if previous is None else model.transition(previous, step)
    if model.state_support.is_discrete:
        return Whole(dist, model.dtype)
    return dist if dist.event_shape else Independent(dist, 1)


def emission_distribution(
    model: StateSpaceModel, state: Tensor, step: Step
) -> tuple[Distribution, bool]:
    """Return each channel's distribution, and whether it has a channel axis, as one need not."""
    dist = model.emission(state, step)
    if isinstance(dist, Independent):
        dist = dist.base_dist
    return dist, len(dist.batch_shape) == state.ndim


def by_channel(has_channels: bool, *parts: Tensor | None) -> list[Any]:
    """Return tensors that end in the channels without that axis, if the emission has none."""
    return [part if has_channels or part is None else part[..., 0] for part in parts]


def emission_log_density(
    model: StateSpaceModel, state: Tensor, step: Step, values: Tensor, mask: Tensor | None
) -> Tensor:
    """Summed over the observed channels; a mask of None means all."""
    dist, has_channels = emission_distribution(model, state, step)
    density = censored_log_density(dist, *by_channel(has_channels, values, step.sides))
    density = density if has_channels else density[..., None]
    if mask is not None:
        density = torch.where(mask, density, 0.0)
    if density.shape[-1] == 1:
        return density.squeeze(-1)
    # The outer choice lets a compiled filter skip all this where a row is empty.
    return density.sum(-1) if mask is None else density.sum(-1).where(mask.any(-1), 0.0)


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
    valid, first = batch.valid, states[..., :1, :]
    initial = state_distribution(model, None, steps_of(batch, slice(1))).log_prob(first)[..., :1]
    initial = torch.where((batch.start[:, None] == 0) & valid[:, :1], initial, 0.0)
    seen, is_later = batch.mask & valid[..., None], pad(valid[:, 1:], (1, 0))
    previous = preceding(model.after_row(states, step := steps_of(batch)))
    terms = _later_terms(model, step, previous, states, batch.values, seen, is_later)
    return terms + pad(initial, (0, batch.n_steps - 1))


def preceding(states: Tensor) -> Tensor:
    """Return each step's previous state, (..., time, state). The first step has its own."""
    by_entry = states.movedim(-1, 0)
    return torch.cat([by_entry[..., :1], by_entry[..., :-1]], -1).movedim(0, -1)


@stepwise(previous=1, states=1, values=1, seen=1)
def _later_terms(
    model: StateSpaceModel,
    step: Step,
    previous: Tensor,
    states: Tensor,
    values: Tensor,
    seen: Tensor,
    is_later: Tensor,
) -> Tensor:
    moves = state_distribution(model, previous, step).log_prob(states)
    return moves.where(is_later, 0.0) + emission_log_density(model, states, step, values, seen)
