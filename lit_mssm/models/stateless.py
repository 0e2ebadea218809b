"""The base of families without dynamics, such as a growth curve or a dose response."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Categorical, Distribution, Independent, constraints

from lit_mssm.data.batch import Batch
from lit_mssm.models.contract import StateSpaceModel, Step
from lit_mssm.models.densities import emission_log_density, steps_of


class Point(Distribution):
    """A state that is certain. It can be sampled, and has no density."""

    arg_constraints: dict[str, Any] = {}
    support = constraints.real_vector

    def __init__(self, value: Tensor) -> None:
        self.value = value
        super().__init__(value.shape[:-1], value.shape[-1:], validate_args=False)

    @property
    def mean(self) -> Tensor:
        return self.value

    def expand(self, batch_shape: Any, _instance: Any = None) -> "Point":
        return Point(self.value.expand(*batch_shape, -1))

    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        return self.value.detach().expand(*sample_shape, *self.value.shape)


class Stateless(StateSpaceModel):
    """A subclass declares its parameters and defines `response`.

        log p(Y) = sum over steps of log response(step)(y)

    What is reported as its state is each channel's expected value: the fitted curve.

    Example:
        >>> from torch.distributions import Normal
        >>> from lit_mssm.models import DataProfile, parameter
        >>> class Line(Stateless):
        ...     slope = parameter(1.0)
        ...     def response(self, step):
        ...         return Normal(self.slope * step.time, 1.0)
        >>> model = Line(DataProfile.standard()).bind({"slope": torch.tensor([2.0])})
        >>> model.initial(Step(torch.zeros(1, 0), time=torch.tensor([3.0]))).mean
        tensor([[6.]])
    """

    closed_form = uneven_times = starts_anywhere = True

    @abstractmethod
    def response(self, step: Step) -> Distribution:
        """The distribution of the observation, with independent channels along the last axis."""

    @property
    def state_names(self) -> tuple[str, ...]:  # type: ignore[override]
        count = self.data.n_channels
        return ("curve",) if count == 1 else tuple(f"curve{i}" for i in range(count))

    def initial(self, step: Step) -> Distribution:
        return self.transition(step.time[..., None], step)

    def transition(self, state: Tensor, step: Step) -> Distribution:
        dist, leading = self.emission(state, step), _leading(state, step)
        center = _center(dist)
        return Point(center if center.ndim > len(leading) else center[..., None])

    def emission(self, state: Tensor, step: Step) -> Distribution:
        dist = self.response(step)
        dist = dist.base_dist if isinstance(dist, Independent) else dist
        has_channels = len(dist.batch_shape) > step.time.ndim
        leading = _leading(state, step)
        wanted = (*leading, self.data.n_channels) if has_channels else leading
        return dist.expand(torch.broadcast_shapes(dist.batch_shape, wanted))

    def exact_log_likelihood(self, batch: Batch) -> Tensor:
        steps = steps_of(batch)
        return emission_log_density(self, batch.values, steps, batch.values, batch.mask).sum(1)

    def exact_paths(self, batch: Batch, n_draws: int) -> Tensor:
        return self.initial(steps_of(batch)).sample(torch.Size([n_draws]))


def _leading(state: Tensor, step: Step) -> torch.Size:
    return torch.broadcast_tensors(state[..., 0], step.time)[0].shape


def _center(dist: Distribution) -> Tensor:
    """The mean, or the median of a distribution that has none; zero if torch knows neither."""
    if isinstance(dist, Categorical):
        return dist.probs @ torch.arange(dist.probs.shape[-1]).to(dist.probs)
    try:
        return dist.mean.where(dist.mean.isfinite(), getattr(dist, "loc", dist.mean))
    except NotImplementedError:
        half = torch.full_like(dist.sample(), 0.5)
    try:
        return dist.icdf(half)
    except NotImplementedError:
        return 0 * half
