"""The base of families whose transition can only be simulated."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution

from lit_mssm.distributions.sampling import SafeSamplers
from lit_mssm.models.contract import Step
from lit_mssm.models.process import Process, Stepped


class Simulator(Process):
    """A subclass defines `start`, `advance` and `emission`. No density of the states is needed.

    Example:
        >>> from torch.distributions import Binomial, Poisson, constraints
        >>> from lit_mssm.models import DataProfile, parameter
        >>> from lit_mssm.models.densities import at_defaults
        >>> class Deaths(Simulator):
        ...     state_names = ("alive",)
        ...     rate = parameter(100.0, constraints.positive)
        ...     def start(self, step):
        ...         return torch.tensor([50.0])
        ...     def advance(self, state, step):
        ...         return Binomial(state, (-self.rate * step.dt).exp()[..., None]).sample()
        ...     def emission(self, state, step):
        ...         return Poisson(state)
        >>> model, state, step = at_defaults(Deaths(DataProfile.standard()))
        >>> model.transition(state + 50, step).sample().item()
        0.0
    """

    has_density = False

    substeps: float = 1
    """How often `advance` is called in a unit of time. A gap is cut into equal sub-steps."""

    @abstractmethod
    def advance(self, state: Tensor, step: Step) -> Tensor:
        """A draw of the state `step.dt` later, at `step.time`: (..., state_dim).

        `step.inputs` are those of the row that ends the gap. The parameters and `step` have the
        state's leading axes, so any draw in their shape is each particle's own.
        """

    @property
    def fineness(self) -> float:
        return self.substeps

    def count_pieces(self, gaps: Tensor) -> Tensor:
        return (self.substeps * gaps - 0.01).ceil().clamp(min=1).long()

    def in_sub_steps(self) -> "SimulatedSteps":
        return SimulatedSteps(self)

    def initial(self, step: Step) -> Distribution:
        def draw(shape: torch.Size) -> Tensor:
            state = self.started(self.at_start(step), shape)
            return self._across(state, self.pieces(step, is_first=True), shape)

        return Simulated(draw, self._shape(step.time), self.state_dim)

    def transition(self, state: Tensor, step: Step) -> Distribution:
        shape = self._shape(step.time, state[..., 0])
        return Simulated(partial(self._across, state, self.pieces(step)), shape, self.state_dim)

    def started(self, step: Step, shape: torch.Size) -> Tensor:
        """Return `start` for each of many particles."""
        model, step = self.for_each_particle(step, shape)
        with SafeSamplers():
            state = model.start(step)
            if isinstance(state, Distribution):
                state = state.expand(shape if state.event_shape else (*shape, self.state_dim))
                state = state.sample()
        return state.to(step.time).expand(*shape, self.state_dim)

    def advanced(self, state: Tensor, step: Step, shape: torch.Size) -> Tensor:
        """Return `advance` for each of many particles. Where no time passes, they stay."""
        model, own = self.for_each_particle(
            step._replace(dt=step.dt.where(step.dt > 0, 1 / self.substeps)), shape
        )
        state = state.expand(*shape, -1)
        with SafeSamplers():  # on a copy, which `advance` may change in place
            after = model.advance(state.clone(), own)
        return after.to(state).where(step.dt[..., None] > 0, state)

    def for_each_particle(self, step: Step, shape: torch.Size) -> tuple[Self, Step]:
        """Return the model and the step with these leading axes."""
        declared = vars(self).get("unbound", self).declared_parameters()
        values = {n: x.expand((*shape, *declared[n].shape)) for n, x in self.bound_values.items()}
        inputs = step.inputs.expand(*shape, step.inputs.shape[-1])
        return self.bind(values), Step(inputs, step.time.expand(shape), step.dt.expand(shape))

    def at_start(self, step: Step) -> Step:
        """Return the step of `start`, from that of a series' first row."""
        if self.start_time is None:
            return step
        return step._replace(time=torch.full_like(step.time, self.start_time))

    def pieces(self, step: Step, is_first: bool = False) -> list[Step]:
        """Return the sub-steps before a row. A series that needs fewer has some without length."""
        gaps = self.gaps(step, step.time.new_full((), is_first, dtype=torch.bool))
        counts, found = self.count_pieces(gaps), []
        for n_left in reversed(range(int(counts.max()))):
            length = gaps / counts * (n_left < counts)
            found.append(Step(step.inputs, step.time - n_left * length, length))
        return found

    def _across(self, state: Tensor, pieces: list[Step], shape: torch.Size) -> Tensor:
        for piece in pieces:
            state = self.advanced(state, piece, shape)
        return state

    def _shape(self, *parts: Tensor) -> torch.Size:
        declared = vars(self).get("unbound", self).declared_parameters()
        leading = (x.shape[: x.ndim - len(declared[n].shape)] for n, x in self.bound_values.items())
        return torch.Size(np.broadcast_shapes(*leading, *(part.shape for part in parts)))


class Simulated(Distribution):
    """A distribution of vectors that is known only by its `draw` of a given shape."""

    arg_constraints: dict[str, Any] = {}

    def __init__(self, draw: Callable[[torch.Size], Tensor], shape: torch.Size, size: int) -> None:
        self.draw = draw
        super().__init__(torch.Size(shape), torch.Size([size]), validate_args=False)

    def expand(self, batch_shape: Any, _instance: Any = None) -> "Simulated":
        return Simulated(self.draw, batch_shape, self.event_shape[0])

    @torch.no_grad()
    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        return self.draw(torch.Size([*sample_shape, *self.batch_shape]))


class SimulatedSteps(Stepped):
    """A `Simulator` whose every row is one call of `advance`."""

    has_density = False

    def initial(self, step: Step) -> Distribution:
        draw = partial(self.model.started, self.own(step))
        return Simulated(draw, step.time.shape, self.state_dim)

    def transition(self, state: Tensor, step: Step) -> Distribution:
        state = self.entered(state, step) if self.acts_at(step) else state
        draw = partial(self.model.advanced, state, self.own(step))
        return Simulated(draw, state.shape[:-1], self.state_dim)
