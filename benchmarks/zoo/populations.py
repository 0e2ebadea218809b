"""Populations that are counted in whole numbers, and exact recursions to judge their fits by."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from scipy import special, stats
from torch import Tensor
from torch.distributions import Binomial, Distribution, Gamma, Normal, Poisson
from torch.distributions.constraints import nonnegative_integer, positive, unit_interval

from lit_mssm.models import Simulator, StateSpaceModel, Step, parameter, vector


class BirthDeath(Simulator):
    """Births, deaths and immigration; a share of the living is seen."""

    state_names = ("size",)
    state_support = observation_support = nonnegative_integer
    substeps = 2

    birth = parameter(0.1, positive)
    death = parameter(0.5, positive)
    immigration = parameter(2.0, positive)
    seen = parameter(0.8, unit_interval, fixed=True)

    def start(self, step: Step) -> Distribution:
        return Poisson(10 + 0 * self.birth[..., None])

    def advance(self, state: Tensor, step: Step) -> Tensor:
        size = state[..., 0]
        born = Poisson((self.birth * size + self.immigration) * step.dt).sample()
        return vector(born + Binomial(size, (-self.death * step.dt).exp()).sample())

    def emission(self, state: Tensor, step: Step) -> Distribution:
        return Poisson(self.seen * state[..., 0] + 0.1)


class Branching(StateSpaceModel):
    """Each generation is Poisson about a line in the last: whole numbers, with a density."""

    state_names = ("size",)
    state_support = observation_support = nonnegative_integer

    offspring = parameter(0.5, positive)
    immigration = parameter(2.0, positive)

    def initial(self, step: Step) -> Distribution:
        return Poisson(10 + 0 * self.offspring[..., None])

    def transition(self, state: Tensor, step: Step) -> Distribution:
        return Poisson(vector(self.offspring * state[..., 0] + self.immigration))

    def emission(self, state: Tensor, step: Step) -> Distribution:
        return Poisson(0.8 * state[..., 0] + 0.1)


def population_chain(values: Mapping[str, Any], most: int = 150) -> tuple[np.ndarray, ...]:
    """Return the first chances, the transitions and the mean counts of either model, truncated."""
    sizes = np.arange(most)
    if "offspring" in values:
        moves = stats.poisson.pmf(
            sizes, values["offspring"] * sizes[:, None] + values["immigration"]
        )
    else:
        born = stats.poisson.pmf(
            sizes, (values["birth"] * sizes[:, None] + values["immigration"]) / 2
        )
        left = stats.binom.pmf(sizes, sizes[:, None], np.exp(-values["death"] / 2))
        half = np.array([np.convolve(*pair)[:most] for pair in zip(born, left, strict=True)])
        moves = half @ half
    return stats.poisson.pmf(sizes, 10), moves, 0.8 * sizes + 0.1


def counts_likelihood(counts: np.ndarray, first: Any, moves: Any, means: Any) -> np.ndarray:
    """Return each series' log-likelihood under a chain with Poisson counts, (series, time)."""
    chances, total = np.array(first), 0.0
    for column in counts.T:
        chances = chances * stats.poisson.pmf(column[:, None], means)
        total = total + np.log(chances.sum(1))
        chances = chances / chances.sum(1, keepdims=True) @ np.array(moves)
    return total


def mixture_likelihood(counts: np.ndarray, weights: Any, chains: Any) -> float:
    joint = [counts_likelihood(counts, *chain) for chain in chains]
    return float(special.logsumexp(joint, 0, np.array(weights)[:, None]).mean())


class RoundedNormal(Normal):
    """Rounded to a count, with a floor under its probabilities."""

    support = nonnegative_integer

    def sample(self, sample_shape: Any = ()) -> Tensor:
        return super().sample(sample_shape).round().clamp(min=0.0)

    def log_prob(self, value: Tensor) -> Tensor:
        return (self.cdf(value + 0.5) - self.cdf(value - 0.5) * (value > 0) + 1e-18).log()


class Towns(Simulator):
    """He, Ionides and King's (2010) measles, in years. Inputs: the population and lagged births."""

    state_names = ("S", "E", "I", "cases")
    state_support = observation_support = nonnegative_integer
    accumulators, substeps, start_time = ("cases",), 365.25, 1950 - 2 / 365.25

    R0 = parameter(30.0, positive)
    sigma = parameter(45.0, positive)
    gamma = parameter(60.0, positive)
    alpha = parameter(1.0, positive)
    iota = parameter(0.5, positive)
    sigmaSE = parameter(0.07, positive)
    amplitude = parameter(0.3, unit_interval)
    cohort = parameter(0.5, unit_interval)
    rho = parameter(0.5, unit_interval)
    psi = parameter(0.2, positive)
    S_0 = parameter(0.03, unit_interval)
    E_0 = parameter(5e-5, unit_interval)
    I_0 = parameter(5e-5, unit_interval)

    def start(self, step: Step) -> Tensor:
        shares = vector(self.S_0, self.E_0, self.I_0, 0 * self.I_0)
        return (step.inputs[..., :1] * shares).round()

    def advance(self, state: Tensor, step: Step, mortality: float = 0.02) -> Tensor:
        (population, births), dt = step.inputs.unbind(-1), step.dt
        day = (step.time - dt) % 1 * 365.25
        terms = (7, 100), (115, 199), (252, 300), (308, 356)
        in_term = sum(((day >= first) & (day <= last)).double() for first, last in terms)
        season = 1 + self.amplitude * (in_term / 0.7589 - 1)
        contact = self.R0 * season * -(-(self.gamma + mortality) * dt).expm1() / dt
        noise = Gamma(dt / self.sigmaSE**2, dt / self.sigmaSE**2).sample()
        force = contact * (state[..., 2] + self.iota) ** self.alpha / population * noise
        enters_school = (day / 365.25 - 251 / 365).abs() < dt / 2
        born = Poisson(births * (self.cohort * enters_school + (1 - self.cohort) * dt)).sample()
        rates = vector(force, self.sigma, self.gamma) + mortality
        gone = torch.binomial(state[..., :3], -(-rates * dt[..., None]).expm1())
        onward = gone - torch.binomial(gone, mortality / rates)
        left = torch.cat([state[..., :3] - gone, state[..., 3:]], -1)
        return left + torch.cat([born[..., None], onward], -1)

    def emission(self, state: Tensor, step: Step) -> Distribution:
        mean = self.rho * state[..., 3]
        return RoundedNormal(mean, (mean * (1 - self.rho + self.psi**2 * mean)).sqrt() + 1e-18)
