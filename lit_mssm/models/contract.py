"""What a family provides. Simulation, the ELBO, the filters and forecasts all follow from it."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution, constraints

from lit_mssm.data.batch import Batch
from lit_mssm.data.series import SeriesSet
from lit_mssm.distributions.supports import unbounded
from lit_mssm.models.parameters import Parameter


class Step(NamedTuple):
    """What is known about a time step from outside. Both broadcast against the state.

    Example:
        >>> Step(inputs=torch.zeros(1, 0), time=torch.tensor([7.0])).time
        tensor([7.])
    """

    inputs: Tensor  # (..., input)
    time: Tensor  # (...), counted in steps on the clock that all series share


class Autoregression(NamedTuple):
    """A cheap stand-in for a family, by which the series are first grouped."""

    signal: Tensor  # (series, time, channel)
    regressors: Tensor  # (series, time, regressor)
    order: int
    scaled: bool = False  # each series has a scale of its own
    n_needed: int | None = None  # of the lags, those without which a step is no use; None: all


@dataclass(frozen=True)
class DataProfile:
    """The size and scale of the data that a family is built for; saved with the fit.

    Example:
        >>> from lit_mssm.io.containers import as_series
        >>> DataProfile.of(as_series([[1.0, 5.0], [5.0, 1.0]]))
        DataProfile(center=[3.0], spread=[2.0], input_center=[], input_spread=[])
    """

    center: list[float]
    spread: list[float]
    input_center: list[float]
    input_spread: list[float]

    @property
    def n_channels(self) -> int:
        return len(self.center)

    @property
    def n_inputs(self) -> int:
        return len(self.input_center)

    @classmethod
    def standard(cls, n_channels: int = 1, n_inputs: int = 0) -> "DataProfile":
        return cls([0.0] * n_channels, [1.0] * n_channels, [0.0] * n_inputs, [1.0] * n_inputs)

    @classmethod
    def of(cls, series: SeriesSet) -> "DataProfile":
        valid = np.arange(series.values.shape[1]) < series.lengths[:, None]
        return cls(*_moments(series.values[valid]), *_moments(series.inputs[valid]))


def _moments(rows: np.ndarray) -> tuple[list[float], list[float]]:
    center, spread = np.nanmean(rows, 0), np.nanstd(rows, 0)
    constant = spread <= 1e-14 * np.abs(center)
    spread = np.where(constant, np.where(center == 0, 1.0, np.abs(center)), spread)
    return center.tolist(), spread.tolist()


class StateSpaceModel(ABC):
    """A family of state space models: its parameters and three distributions.

        x[0] ~ initial,    x[t] ~ transition(x[t-1]),    y[t] ~ emission(x[t])

    Inside the three methods a parameter is a tensor of shape (..., *its own shape), a state has
    shape (..., state_dim), and the leading axes broadcast. Index from the right, with `...`.

    Keyword arguments of a subclass's `__init__` are set by `model.options` in the config.

    Example:
        >>> from torch.distributions import Normal
        >>> from lit_mssm.models import parameter
        >>> class Decay(StateSpaceModel):
        ...     state_names = ("x",)
        ...     rate = parameter(0.9, constraints.unit_interval)
        ...     def initial(self, step):
        ...         return Normal(torch.zeros_like(self.rate)[..., None], 1.0)
        ...     def transition(self, state, step):
        ...         return Normal(self.rate[..., None] * state, 0.1)
        ...     def emission(self, state, step):
        ...         return Normal(state, 0.5)
        >>> two = Decay(DataProfile.standard()).bind({"rate": torch.tensor([0.5, 0.9])})
        >>> two.transition(torch.tensor([2.0]), None).mean[:, 0]
        tensor([1.0000, 1.8000])
    """

    state_names: tuple[str, ...]
    """One name for each coordinate of the state."""

    state_support: constraints.Constraint = constraints.real
    observation_support: constraints.Constraint = constraints.real

    n_channels: int | None = None
    """The number of channels that the family explains, or None for any."""

    dtype: torch.dtype = torch.float64

    bound_values: Mapping[str, Tensor]
    """The parameters, once `bind` has given them."""

    def __init__(self, data: DataProfile) -> None:
        self.data = data

    @abstractmethod
    def initial(self, step: Step) -> Distribution:
        """The law of the first state."""

    @abstractmethod
    def transition(self, state: Tensor, step: Step) -> Distribution:
        """The law of the state at `step`, given the one before."""

    @abstractmethod
    def emission(self, state: Tensor, step: Step) -> Distribution:
        """The law of the observation, with independent channels along the last axis."""

    def guess_parameters(self, batch: Batch) -> Mapping[str, Any]:
        """Optional: rough values for some parameters, from series that seem alike."""
        return {}

    def guess_states(self, batch: Batch) -> Tensor | None:
        """Optional: a rough path, (series, time, state_dim), from the observations alone."""
        return None

    def signal(self, batch: Batch) -> Tensor:
        """The observations as the encoder and the first grouping see them: on the real line."""
        return unbounded(batch.values, self.observation_support)

    def regressors(self, batch: Batch) -> Tensor | None:
        """Optional, for the first grouping: terms from the past that predict each step's signal."""
        return None

    def autoregression(self, batch: Batch) -> Autoregression:
        """One more lag for every ten values, up to six, since the state's memory is unknown."""
        own, n_values = self.regressors(batch), 10 * self.data.n_channels
        regressors = batch.inputs if own is None else torch.cat([batch.inputs, own], -1)
        order = min(6, int(batch.lengths.median()) // n_values + 1)
        return Autoregression(self.signal(batch), regressors, order, n_needed=2)

    def natural_states(self, state: Tensor) -> Tensor:
        """The state as it is reported, if the model keeps it in other coordinates."""
        return state

    @property
    def state_dim(self) -> int:
        return len(self.state_names)

    @property
    def has_guesses(self) -> bool:
        """Whether it guesses both its parameters and its states."""
        names = "guess_parameters", "guess_states"
        return all(getattr(type(self), n) is not getattr(StateSpaceModel, n) for n in names)

    def declared_parameters(self) -> dict[str, Parameter]:
        found: dict[str, Any] = {}
        for owner in (*reversed(type(self).__mro__), self):
            found.update(vars(owner))
        return {name: value for name, value in found.items() if isinstance(value, Parameter)}

    def bind(self, values: Mapping[str, Tensor]) -> Self:
        """A copy whose parameters are these tensors."""
        bound = copy.copy(self)
        vars(bound).update(values, bound_values=values, unbound=vars(self).get("unbound", self))
        return bound
