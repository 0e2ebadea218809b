"""The Dirichlet-Beta SIR epidemic of Osthus et al., of which the infected share is observed."""

from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, constraints
from torch.distributions.constraints import positive, simplex

from lit_mssm.data.batch import Batch
from lit_mssm.distributions.gaussian import vector
from lit_mssm.distributions.proportions import CensoredBeta, LogDirichlet, LogGamma
from lit_mssm.distributions.supports import log_simplex
from lit_mssm.models.contract import StateSpaceModel, Step
from lit_mssm.models.parameters import parameter

SMALLEST_SHARE = 1e-5
"""The floor of a compartment's expected share, and the limit below which data are censored."""


class SIR(StateSpaceModel):
    """Shares x = (S, I, R), with a concentration c for each of the three laws:

        x[0] ~ Dirichlet(c initial_mean)
        x[t] ~ Dirichlet(c (S - beta S I,  I + beta S I - gamma I,  R + gamma I)),    at t - 1
        y[t] ~ Beta(c I[t], c (1 - I[t]))

    The state holds the logarithms of the shares, because the shares underflow.

    Osthus et al. (2017), Forecasting seasonal influenza with a state-space SIR model.

    Example:
        >>> from lit_mssm.models import DataProfile
        >>> values = {"beta": 0.5, "gamma": 0.1, "log10_state_concentration": torch.tensor(2.0)}
        >>> model = SIR(DataProfile.standard()).bind(values)
        >>> model.transition(torch.tensor([0.8, 0.2, 0.0]).log(), None).concentration
        tensor([72.0000, 26.0000,  2.0000])
    """

    state_names = ("S", "I", "R")
    state_support: constraints.Constraint = log_simplex
    observation_support = constraints.unit_interval
    n_channels = 1

    beta = parameter(0.5, positive)
    gamma = parameter(0.1, positive)
    log10_state_concentration = parameter(3.0, scale=0.5)
    log10_obs_concentration = parameter(3.0, scale=0.5)
    log10_initial_concentration = parameter(2.0, scale=0.5)
    initial_mean = parameter([0.95, 0.04, 0.01], simplex)

    def initial(self, step: Step) -> Distribution:
        return self.around(self.initial_mean, self.log10_initial_concentration)

    def transition(self, state: Tensor, step: Step) -> Distribution:
        s, i, r = self.natural_states(state).unbind(-1)
        infected, recovered = self.beta * s * i, self.gamma * i
        mean = vector(s - infected, i + infected - recovered, r + recovered)
        return self.around(mean.clamp(min=SMALLEST_SHARE), self.log10_state_concentration)

    def emission(self, state: Tensor, step: Step) -> Distribution:
        return CensoredBeta(state[..., 1], 10**self.log10_obs_concentration, SMALLEST_SHARE)

    def around(self, mean: Tensor, log10_concentration: Tensor) -> Distribution:
        return LogDirichlet(10 ** log10_concentration[..., None] * mean)

    def derived(self) -> dict[str, Tensor]:
        """The basic reproduction number, and the mean number of steps for which one is infected."""
        return {"R0": self.beta / self.gamma, "infectious_period": 1 / self.gamma}

    def natural_states(self, state: Tensor) -> Tensor:
        return state.exp()

    def signal(self, batch: Batch) -> Tensor:
        """On this scale a share's noise does not depend on its size."""
        return batch.values.sqrt().asin()

    def regressors(self, batch: Batch) -> Tensor:
        """Growth slows with the number infected, now and so far."""
        i = torch.cat([batch.values[:, :1], batch.values[:, :-1]], 1)
        return i.sqrt() * torch.cat([i, i.cumsum(1)], -1)

    def guess_states(self, batch: Batch) -> Tensor:
        i = batch.values[..., 0].clamp(1e-4, 0.999)
        susceptible = 0.98 * (-0.4 * i.cumsum(1)).exp().clamp(min=1e-3)
        return vector((1 - i) * susceptible, i, (1 - i) * (1 - susceptible)).log()

    def guess_parameters(self, batch: Batch) -> dict[str, Any]:
        """The early growth rate is about beta - gamma, and the late decay rate about gamma."""
        y, seen = batch.values[..., 0], batch.mask[..., 0]
        peak, when = (y * seen).max(1, keepdim=True)
        low = seen[:, 1:] & seen[:, :-1] & (y[:, :-1] < peak / 2)
        rising = torch.arange(y.shape[1] - 1, device=y.device) < when

        def rate(steps: Tensor) -> Tensor:
            return (y.diff()[steps].sum() / y[:, :-1][steps].sum()).nan_to_num(0.0, 0.0, 0.0)

        gamma = (-rate(low & ~rising)).clamp(0.02, 0.8)
        first = y[:, 0].mean().clamp(1e-3, 0.9)
        return {
            "beta": (gamma + 1.1 * rate(low & rising)).clamp(0.05, 2.0),
            "gamma": gamma,
            "log10_state_concentration": 2.5,
            "log10_obs_concentration": 2.5,
            "log10_initial_concentration": 1.5,
            "initial_mean": vector(0.98 * (1 - first), first, 0.02 * (1 - first)),
        }


class GammaSIR(SIR):
    """The same law in the paper's Gamma form: the shares are three Gamma variables over their sum.

    The state holds their logarithms, so a flow on it ends with the paper's exponential.

    Example:
        >>> from lit_mssm.models import DataProfile
        >>> GammaSIR(DataProfile.standard()).natural_states(torch.tensor([6.0, 3.0, 1.0]).log())
        tensor([0.6000, 0.3000, 0.1000])
    """

    state_support = constraints.real

    def around(self, mean: Tensor, log10_concentration: Tensor) -> Distribution:
        return LogGamma(10 ** log10_concentration[..., None] * mean)

    def emission(self, state: Tensor, step: Step) -> Distribution:
        return super().emission(state - state.logsumexp(-1, keepdim=True), step)

    def natural_states(self, state: Tensor) -> Tensor:
        return (state - state.logsumexp(-1, keepdim=True)).exp()
