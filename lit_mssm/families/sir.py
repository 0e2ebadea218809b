"""The Dirichlet-Beta SIR epidemic of Osthus et al., of which the infected share is observed."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, constraints
from torch.distributions.constraints import positive, simplex

from lit_mssm.data.batch import Batch
from lit_mssm.distributions.gaussian import vector
from lit_mssm.distributions.proportions import CensoredBeta, LogDirichlet, LogGamma
from lit_mssm.distributions.supports import log_simplex
from lit_mssm.errors import InputError
from lit_mssm.families.options import check_flag
from lit_mssm.families.sir_steps import euler_step, solved_step
from lit_mssm.models.contract import DataProfile, StateSpaceModel, Step
from lit_mssm.models.parameters import parameter

USUAL_FLOOR = 1e-5  # that of the paper's data


class SIR(StateSpaceModel):
    """Shares x = (S, I, R), with a concentration c for each of the three distributions:

        x[0] ~ Dirichlet(c initial_mean)
        x[t] ~ Dirichlet(c f(x[t-1]))
        y[t] ~ Beta(c I[t], c (1 - I[t]))

    f follows dS = -beta S I and dI = beta S I - gamma I for one row.

    The state holds the logarithms of the shares, because the shares underflow.

    Osthus et al. (2017), Forecasting seasonal influenza with a state-space SIR model.

    Args:
        integrated: Solve the equations between rows. If false, f is one step of Euler's, as in the
            paper. Default: whichever makes the data likelier; in a simulation, false.
        floor: The share below which values count as censored. Default: the lowest that the data
            resolve; in a simulation, 1e-5.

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

    def __init__(
        self, data: DataProfile, integrated: bool | None = None, floor: float | None = None
    ) -> None:
        super().__init__(data)
        check_flag("integrated", integrated or False)
        try:
            self.floor = float(USUAL_FLOOR if floor is None else floor)  # YAML reads 1e-8 as text
        except (TypeError, ValueError):
            self.floor = math.nan
        if not 0 < self.floor <= 0.1:
            raise InputError(f"model.options.floor must be above 0 and at most 0.1, got {floor!r}")
        self.integrated = bool(integrated)

    def initial(self, step: Step) -> Distribution:
        return self.around(self.initial_mean, self.log10_initial_concentration)

    def transition(self, state: Tensor, step: Step) -> Distribution:
        s, i, r = self.natural_states(state).unbind(-1)
        advance = solved_step if self.integrated else euler_step
        later_s, later_i = advance(s, i, self.beta, self.gamma)
        mean = vector(later_s, later_i, r + (s - later_s) + (i - later_i))
        # An expected share of zero would end an epidemic for good.
        least = min(self.floor, USUAL_FLOOR)
        return self.around(mean.clamp(min=least), self.log10_state_concentration)

    def emission(self, state: Tensor, step: Step) -> Distribution:
        # Data that leave the floor as usual are too noisy to resolve it, or never reach it.
        concentration, sharp = 10**self.log10_obs_concentration, self.floor != USUAL_FLOOR
        return CensoredBeta(state[..., 1], concentration, self.floor, sharp)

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
        i = batch.values[..., 0].clamp(
            10 * USUAL_FLOOR if self.floor >= USUAL_FLOOR else self.floor, 0.999
        )
        susceptible = (1 - self._immune(i[:, :1])) * (-0.4 * i.cumsum(1)).exp().clamp(min=1e-3)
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
        first = y[:, 0].mean().clamp(1e-3 if self.floor >= USUAL_FLOOR else self.floor, 0.9)
        # A value's signal has the variance 1 / (4 c), and a third difference 20 times that.
        signal, whole = (
            self.signal(batch)[..., 0],
            seen[:, 3:] & seen[:, 2:-1] & seen[:, 1:-2] & seen[:, :-3],
        )
        roughness = signal.diff(n=3)[whole].square().mean() / 20
        variances = torch.stack([roughness, roughness + signal[:, 0].var(correction=0)])
        of_steps, of_starts = (-(4 * variances).log10() - 0.5).nan_to_num(0.0, 0.0).tolist()
        immune = self._immune(first)
        return {
            "beta": (gamma + 1.1 * rate(low & rising)).clamp(0.05, 2.0),
            "gamma": gamma,
            "log10_state_concentration": max(of_steps, 2.5),
            "log10_obs_concentration": max(of_steps, 2.5),
            "log10_initial_concentration": max(of_starts, 1.5),
            "initial_mean": vector((1 - immune) * (1 - first), first, immune * (1 - first)),
        }

    def _immune(self, infected: Tensor) -> Tensor:
        """Return a guess of the share that has recovered when a series begins."""
        return (infected / 2).clamp(max=0.02)


class GammaSIR(SIR):
    """The same model in the paper's Gamma form: shares are three Gamma variables over their sum.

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
