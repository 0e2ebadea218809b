"""What families in continuous time share: a start, events, accumulators and sub-steps."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import torch
from torch import Tensor
from torch.distributions import Distribution

from lit_mssm.distributions.gaussian import vector
from lit_mssm.kernels.arguments import Parts, taken_apart
from lit_mssm.models.contract import StateSpaceModel, Step
from lit_mssm.models.parameters import Parameter


class Process(StateSpaceModel):
    """The base of `Diffusion` and `Simulator`, whose states move between the rows too."""

    uneven_times = True

    start_time: float | None = None
    """The time of `start`, such as that of a dose. None: each series' first row.

    No value may come before it. For a `Diffusion` with noise, each series must have a row there, if
    an empty one.
    """

    accumulators: Sequence[str] = ()
    """The names of states that return to zero after each row, such as a count of new cases."""

    @abstractmethod
    def start(self, step: Step) -> Distribution | Tensor:
        """The distribution of the first state, or else its value, (..., state_dim)."""

    def jump(self, state: Tensor, step: Step) -> Tensor:
        """Optional: the state just after a row's events. That row's value is seen before them."""
        return state

    @property
    @abstractmethod
    def fineness(self) -> float:
        """The most `substeps` of any series."""

    @abstractmethod
    def count_pieces(self, gaps: Tensor) -> Tensor:
        """Return how many sub-steps a filter gives each gap."""

    @abstractmethod
    def in_sub_steps(self) -> "Stepped":
        """Return the model whose every row is one sub-step."""

    @classmethod
    def has_jump(cls) -> bool:
        return cls.jump is not Process.jump

    def gaps(self, step: Step, is_first: Tensor) -> Tensor:
        """Return the time for which the state moves before a row: none before its start."""
        if self.start_time is None:
            return step.dt.masked_fill(is_first, 0.0)
        since = (step.time - self.start_time).clamp(min=0.0)
        return since.where(is_first, since.minimum(step.dt))

    def after_row(self, state: Tensor, step: Step) -> Tensor:
        if self.accumulators:
            parts = zip(self.state_names, state.unbind(-1), strict=True)
            state = vector(*(0 * x if name in self.accumulators else x for name, x in parts))
        return self.jump(state, step).to(state)

    @property
    def has_guesses(self) -> bool:
        """Those that it has only centre the search: a guide across whole gaps is too rough."""
        return False


class Stepped(StateSpaceModel):
    """A `Process` whose every row is one sub-step, so that any particle filter serves it.

    Its inputs go on with those of `further_inputs`, which tell a sub-step about the real rows.
    """

    uneven_times = True

    def __init__(self, model: Any) -> None:
        count = 2 * model.data.n_inputs + 4
        super().__init__(
            replace(model.data, input_center=[0.0] * count, input_spread=[1.0] * count)
        )
        self.model, self.state_names, self.dtype = model, model.state_names, model.dtype
        self.observation_support, self.variation = model.observation_support, model.variation
        self.priors = model.priors
        self.bound_values = getattr(model, "bound_values", {})

    def declared_parameters(self) -> dict[str, Parameter]:
        return self.model.declared_parameters()

    def bind(self, values: Mapping[str, Tensor]) -> Self:
        return type(self)(self.model.bind(values))

    @staticmethod
    def further_inputs(row: Step, before: Step, follows_row: Tensor) -> Tensor:
        """Return the inputs of sub-steps that lie between the real rows `before` and `row`."""
        numbers = torch.stack([row.dt, follows_row.to(row.dt), before.time, before.dt], -1)
        return torch.cat([row.inputs, numbers, before.inputs], -1)

    def own(self, step: Step) -> Step:
        return step._replace(inputs=step.inputs[..., : self.model.data.n_inputs])

    def of_row(self, step: Step) -> Step:
        """Return the step of a real row, whose `dt` is the whole gap."""
        return self.own(step)._replace(dt=step.inputs[..., self.model.data.n_inputs])

    def emission(self, state: Tensor, step: Step) -> Distribution:
        return self.model.emission(self.natural_states(state), self.of_row(step))

    def acts_at(self, step: Step) -> bool:
        """Return whether a sub-step may have to begin with `entered`."""
        is_piece = step.inputs.shape[-1] > self.model.data.n_inputs
        return is_piece and bool(self.model.accumulators or self.model.has_jump())

    def entered(self, state: Tensor, step: Step) -> Tensor:
        """Return the family's state with a real row's `after_row`, where one has just passed."""
        further = step.inputs[..., self.model.data.n_inputs :]
        before = Step(further[..., 4:], further[..., 2], further[..., 3])
        return self.model.after_row(state, before).where(further[..., 1:2] > 0, state)


@taken_apart.register
def _(argument: Stepped, rank: int) -> Parts:
    return taken_apart(argument.model, rank).wrapped(type(argument))
