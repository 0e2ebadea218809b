"""What a family provides. Simulation, the ELBO, the filters and forecasts all follow from it."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution, constraints

from lit_mssm.data.batch import Batch
from lit_mssm.data.series import SeriesSet
from lit_mssm.distributions.supports import unbounded
from lit_mssm.models.parameters import Parameter

if TYPE_CHECKING:
    from lit_mssm.models.priors import Prior
    from lit_mssm.models.variation import Variation

MAX_LEVELS = 101  # of a rating, as on a scale from 0 to 100


class _InputsAndTime(NamedTuple):
    inputs: Tensor
    time: Tensor


class Step(_InputsAndTime):
    """What is known about a time step from outside. All of it broadcasts against the state.

    It unpacks as `inputs, time`.

    Attributes:
        inputs: (..., input).
        time: (...): as recorded, for a family that takes uneven times. For the others, counted in
            steps on the clock that all series share.
        dt: (...): since the step before, in the unit of `time`.

    Example:
        >>> step = Step(inputs=torch.zeros(1, 0), time=torch.tensor([7.0]))
        >>> step.time, step.dt
        (tensor([7.]), tensor([1.]))
    """

    _dt: Tensor | None = None
    sides: Tensor | None = None  # (..., channel): of the row's censored values, for the engine

    def __new__(
        cls, inputs: Tensor, time: Tensor, dt: Tensor | None = None, sides: Tensor | None = None
    ) -> Self:
        step = super().__new__(cls, inputs, time)
        step._dt, step.sides = dt, sides
        return step

    @property
    def dt(self) -> Tensor:
        return torch.ones_like(self.time) if self._dt is None else self._dt

    @property
    def parts(self) -> tuple[Tensor, ...]:
        """All its tensors, in the order that makes a `Step` of them."""
        return *self, self.dt, *(() if self.sides is None else (self.sides,))

    def _replace(self, **changes: Any) -> Self:  # type: ignore[override]
        parts: dict[str, Any] = {"inputs": self.inputs, "time": self.time, "dt": self._dt}
        parts["sides"] = self.sides
        return type(self)(**parts | changes)

    def take(self, rows: Tensor) -> "Step":
        """Return the steps of some series."""
        return Step(*(part[rows] for part in self.parts))

    def to(self, like: Tensor) -> "Step":
        """Return the steps on the device of `like`, and in its type."""
        return Step(*(part.to(like) for part in self.parts))

    def split(self) -> list["Step"]:
        """From (series, time) to one of (series, 1) for each time."""
        return list(map(Step, *(part.split(1, 1) for part in self.parts)))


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
    covariate_names: Sequence[str] = field(default=(), repr=False)
    covariate_center: Sequence[float] = field(default=(), repr=False)
    covariate_spread: Sequence[float] = field(default=(), repr=False)
    time_range: Sequence[float] = field(default=(0.0, 1.0), repr=False)  # of `Step.time`
    typical_gap: float = field(default=1.0, repr=False)  # the median of `Step.dt`
    lowest: Sequence[float] = field(default=(), repr=False)  # of each channel
    highest: Sequence[float] = field(default=(), repr=False)
    levels: Sequence[float] = field(default=(), repr=False)  # the distinct values, if they are few
    learned: Mapping[str, Any] = field(default_factory=dict, repr=False)  # before the fit
    is_censored: bool = field(default=False, repr=False)  # some value is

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
        seen = series.row_values
        more: dict[str, Any] = {"lowest": np.nanmin(seen, 0).tolist()}
        more |= {
            "highest": np.nanmax(seen, 0).tolist(),
            "is_censored": series.row_sides is not None,
        }
        if len(np.unique(seen[:1000])) <= MAX_LEVELS + 1:
            levels = np.unique(seen[~np.isnan(seen)])
            more |= {"levels": levels.tolist()} if len(levels) <= MAX_LEVELS else {}
        if series.covariates is not None:
            center, spread = _moments(series.covariates)
            more |= {"covariate_names": list(series.covariate_names)}
            more |= {"covariate_center": center, "covariate_spread": spread}
        if (times := series.row_times) is not None:
            more |= {"time_range": [float(times.min()), float(times.max())]}
            more |= {"typical_gap": series.typical_gap}
        else:
            offsets = series.grid.offsets if series.grid else np.zeros(len(series))
            last = (offsets + series.lengths).max() - 1
            more |= {"time_range": [float(offsets.min()), float(last)]}
        return cls(*_moments(seen), *_moments(series.row_inputs), **more)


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
    """With few whole numbers, as in `integer_interval(0, 2)`, the likelihood is exact."""

    observation_support: constraints.Constraint = constraints.real

    n_channels: int | None = None
    """The number of channels that the family explains, or None for any."""

    dtype: torch.dtype = torch.float64

    uneven_times: bool | None = None
    """Whether it takes times as they were recorded. None: if its methods read `step.dt`."""

    starts_anywhere: bool = False
    """Whether an empty step before a series' first leaves its distribution unchanged."""

    time_zero_may_move: bool = False
    """Whether time 0 is only a convention to it, so that series may count from their own starts."""

    closed_form: bool = False
    """Whether it meets `closed_form.ClosedForm`, and so needs no filter."""

    has_density: bool = True
    """Whether its transition has a `log_prob`. That of a `Simulator` has none."""

    is_linear: bool = False
    """Whether `linear_form(step)` gives a `closed_form.LinearForm` of it."""

    variation: "Variation | None" = None
    """How its parameters differ between the series of a cluster; set from the settings."""

    membership_covariates: Sequence[int] | None = None
    """Those on which membership depends, by position; set from the settings. None: all."""

    priors: "Sequence[Prior]" = ()
    """Those that it declares and those of the settings; set from the settings."""

    n_learned: int = 0
    """How many numbers it took from the data before the fit; the BIC counts them."""

    bound_values: Mapping[str, Tensor]
    """The parameters, once `bind` has given them."""

    def __init__(self, data: DataProfile) -> None:
        self.data = data

    @abstractmethod
    def initial(self, step: Step) -> Distribution:
        """The distribution of the first state."""

    @abstractmethod
    def transition(self, state: Tensor, step: Step) -> Distribution:
        """The distribution of the state at `step`, given the one before."""

    @abstractmethod
    def emission(self, state: Tensor, step: Step) -> Distribution:
        """The distribution of the observation, with independent channels along the last axis."""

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

    def prepare_varying(self, names: Sequence[str]) -> None:  # noqa: B027
        """Optional: declare parameters that exist only to vary, if `model.varying` names them."""

    def with_own_values(self) -> Self:
        """Optional: for new series, if the family itself draws values of their own."""
        return self

    def derived(self) -> Mapping[str, Tensor]:
        """Optional: quantities to report with errors, such as a period. NaN where there is none.

        They are differentiable functions of the parameters, with the same leading axes.
        """
        return {}

    def relabelled(self) -> Mapping[str, Tensor]:
        """Optional: parameters that give the same model, with its labels in a standard order."""
        return {}

    def derived_spreads(self) -> Mapping[str, Tensor]:
        """Optional: how much of each derived quantity differs between series and is no parameter's.

        These are standard deviations. Over the root of a cluster's size, they add to its errors.
        """
        return {}

    def remedies(self) -> Mapping[str, str]:
        """Optional: what to try if the model misfits, by the name of the check that failed."""
        return {}

    def natural_states(self, state: Tensor) -> Tensor:
        """The state as it is reported, if the model keeps it in other coordinates."""
        return state

    def after_row(self, state: Tensor, step: Step) -> Tensor:
        """The state from which the next transition starts, once the row at `step` has been seen."""
        return state

    @property
    def reported_names(self) -> Sequence[str]:
        """Those of `natural_states`."""
        return self.state_names

    @property
    def has_smooth_states(self) -> bool:
        """Whether a path's density has a gradient by the states, as guides and proposals need."""
        return self.has_density and not self.state_support.is_discrete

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
        vars(bound).pop("transition", None)  # a parameter of that name must not hide the method
        return bound
