"""A hidden Markov chain of regimes, each with its own mean and noise."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Categorical, Distribution, Normal
from torch.distributions.constraints import greater_than, integer_interval, simplex

from lit_mssm.data.batch import Batch
from lit_mssm.errors import InputError
from lit_mssm.models.contract import DataProfile, StateSpaceModel, Step
from lit_mssm.models.parameters import Parameter, parameter

MAX_REGIMES = 20
NOISE_FLOOR = 1e-4  # of a channel's spread; a regime could otherwise shrink onto one value


class Regimes(StateSpaceModel):
    """r[t] ~ Categorical(transition[r[t-1]]), stationary; y[t] ~ N(mean[r[t]], noise[r[t]]^2).

    Inputs add `input_effect` to the mean, in all regimes alike. The reported states are the
    regimes' indicators, so their smoothed means are probabilities.

    Hamilton (1989), A new approach to the economic analysis of nonstationary time series and the
    business cycle.

    Args:
        data: The size and scale of the data.
        n_regimes: The number of regimes.
        common_noise: One noise for all regimes.

    Example:
        >>> values = {"transition": torch.tensor([[0.9, 0.1], [0.3, 0.7]])}
        >>> Regimes(DataProfile.standard()).bind(values).derived()["share"]
        tensor([0.7500, 0.2500])
    """

    state_names = ("regime",)
    starts_anywhere = True

    def __init__(self, data: DataProfile, n_regimes: int = 2, common_noise: bool = False) -> None:
        super().__init__(data)
        if type(n_regimes) is not int or not 2 <= n_regimes <= MAX_REGIMES:
            raise InputError(f"n_regimes must be from 2 to {MAX_REGIMES}, got {n_regimes!r}")
        self.n_regimes, self.common_noise = n_regimes, common_noise
        self.state_support = integer_interval(0, n_regimes - 1)
        center, spread = (torch.tensor(x, dtype=self.dtype) for x in (data.center, data.spread))
        means = center + torch.linspace(-1, 1, n_regimes)[:, None] * spread
        noise = (spread / 2).expand(*(() if common_noise else (n_regimes,)), -1)
        self.chances = parameter(0.8 * torch.eye(n_regimes).double() + 0.2 / n_regimes, simplex)
        self.mean = parameter(means, loc=center, scale=spread)
        self.noise = parameter(noise, greater_than(NOISE_FLOOR * min(data.spread)))
        if data.n_inputs:
            scale = spread[:, None] / torch.tensor(data.input_spread)
            self.input_effect = parameter(0 * scale, scale=scale)

    def declared_parameters(self) -> dict[str, Parameter]:
        """The matrix is called `transition`, as the method is, and read from `bound_values`."""
        declared = super().declared_parameters()
        return {"transition" if name == "chances" else name: p for name, p in declared.items()}

    def initial(self, step: Step) -> Distribution:
        return Categorical(self._shares()[..., None, :])

    def transition(self, state: Tensor, step: Step) -> Distribution:
        return Categorical(self._of_regime(self.bound_values["transition"], state)[..., None, :])

    def emission(self, state: Tensor, step: Step) -> Distribution:
        mean = self._of_regime(self.mean, state)
        if self.data.n_inputs:
            mean = mean + (self.input_effect * step.inputs[..., None, :]).sum(-1)
        return Normal(mean, self.noise if self.common_noise else self._of_regime(self.noise, state))

    def derived(self) -> dict[str, Tensor]:
        """Each regime's share of time in the long run, and the mean number of steps in a stay."""
        staying = self.bound_values["transition"].diagonal(dim1=-2, dim2=-1)
        return {"share": self._shares(), "duration": 1 / (1 - staying)}

    @property
    def reported_names(self) -> Sequence[str]:
        return [f"regime_{regime}" for regime in range(self.n_regimes)]

    def natural_states(self, state: Tensor) -> Tensor:
        return (state == torch.arange(self.n_regimes, device=state.device)).to(state)

    def remedies(self) -> dict[str, str]:
        return dict.fromkeys(["autocorrelation", "skewness"], "a larger --model.options.n_regimes")

    def guess_parameters(self, batch: Batch) -> dict[str, Any]:
        """Cut the rows into equal parts by their first channel."""
        rows = batch.values[batch.mask.any(-1)]
        parts = rows[rows[:, 0].argsort()].tensor_split(self.n_regimes)
        return {"mean": torch.stack([part.mean(0) for part in parts]), "noise": rows.std(0) / 2}

    def relabelled(self) -> dict[str, Tensor]:
        """Number the regimes by their mean in the first channel, lowest first."""
        order = self.mean[..., 0].argsort(-1)[..., None]
        chances = self.bound_values["transition"].take_along_dim(order, -2)
        found = {"transition": chances.take_along_dim(order.mT, -1)}
        names = ["mean"] if self.common_noise else ["mean", "noise"]
        return found | {name: self.bound_values[name].take_along_dim(order, -2) for name in names}

    def _of_regime(self, rows: Tensor, state: Tensor) -> Tensor:
        return (self.natural_states(state)[..., None] * rows).sum(-2)

    def _shares(self) -> Tensor:
        """Return the stationary distribution s, from s (I - P + 1) = 1."""
        chances = self.bound_values["transition"]
        eye = torch.eye(self.n_regimes, dtype=chances.dtype, device=chances.device)
        matrix = (1 + 1e-12) * eye - chances + 1
        return torch.linalg.solve_ex(matrix.mT, 1 + 0 * chances[..., 0]).result.clamp(min=0.0)
