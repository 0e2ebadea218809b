"""Stochastic volatility: noise whose log variance is an autoregression."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, Normal
from torch.distributions.constraints import interval, positive

from lit_mssm.data.batch import Batch
from lit_mssm.families.linear_derived import half_life
from lit_mssm.models.contract import DataProfile, StateSpaceModel, Step
from lit_mssm.models.parameters import parameter
from lit_mssm.models.regression import average, moving_average, noisy_autoregression

NOISE_FLOOR = 1e-4  # of a channel's spread; without one, a constant series has no maximum
LOG_SQUARE_BIAS = -1.0  # of `signal` against the log variance


class Volatility(StateSpaceModel):
    """h[t] = level + persistence (h[t-1] - level) + noise, stationary; y ~ N(mean, exp(h)).

    Further channels follow the same h, each with an offset of its own.

    Kim, Shephard and Chib (1998), Stochastic volatility: likelihood inference and comparison with
    ARCH models.

    Example:
        >>> values = {"level": 1.0, "persistence": 0.5, "state_noise": torch.tensor(0.3)}
        >>> model = Volatility(DataProfile.standard()).bind(values)
        >>> model.transition(torch.tensor([3.0]), None).mean
        tensor([2.])
    """

    state_names = ("log_variance",)

    def __init__(self, data: DataProfile) -> None:
        super().__init__(data)
        first, *others = (2 * math.log(spread) for spread in data.spread)
        self.level = parameter(first, loc=first)
        self.persistence = parameter(0.8, interval(-0.9999, 0.9999))
        self.state_noise = parameter(0.3, positive)
        self.mean = parameter(data.center, loc=data.center, scale=[s / 4 for s in data.spread])
        if others:
            self.channel_offset = parameter([other - first for other in others])

    def initial(self, step: Step) -> Distribution:
        spread = self.state_noise / (1 - self.persistence**2).sqrt()
        return Normal(self.level[..., None], spread[..., None])

    def transition(self, state: Tensor, step: Step) -> Distribution:
        mean = self.level + self.persistence * (state[..., 0] - self.level)
        return Normal(mean[..., None], self.state_noise[..., None])

    def emission(self, state: Tensor, step: Step) -> Distribution:
        if self.data.n_channels > 1:
            state = state + torch.nn.functional.pad(self.channel_offset, (1, 0))
        return Normal(self.mean, (state.exp() + self.least_variance(state)).sqrt())

    def derived(self) -> dict[str, Tensor]:
        """Of the first channel in the long run, and the half-life of a change in h."""
        variance = self.state_noise.square() / (1 - self.persistence**2)
        return {
            "standard_deviation": (self.level / 2 + variance / 4).exp(),
            "kurtosis": 3 * variance.exp(),
            "half_life": half_life(self.persistence),
        }

    def remedies(self) -> dict[str, str]:
        changes = "--data.transform difference, if the series are levels and not changes"
        return dict.fromkeys(["autocorrelation", "own_level"], changes)

    def least_variance(self, like: Tensor) -> Tensor:
        return (NOISE_FLOOR * like.new_tensor(self.data.spread)).square()

    def signal(self, batch: Batch) -> Tensor:
        """Log squares. A share of the series' own variance cuts off their long lower tail."""
        weights = batch.mask.to(batch.values)
        # A series is centred a little short of its own mean, so that a lone value keeps a size.
        weights = weights / (weights.sum(1, keepdim=True) + 2)
        values = batch.values - batch.values.new_tensor(self.data.center)
        squares = (values - (values * weights).sum(1, keepdim=True)).square()
        floor = 0.01 * (squares * weights).sum(1, keepdim=True) + self.least_variance(values)
        return (squares + floor).log()

    def guess_states(self, batch: Batch) -> Tensor:
        spread = batch.values.new_tensor(self.data.spread)
        signal = self.signal(batch) - 2 * (spread / spread[0]).log()
        return moving_average(signal, batch.mask, 6)[..., None] - LOG_SQUARE_BIAS

    def guess_parameters(self, batch: Batch) -> dict[str, Any]:
        signal, weights = self.signal(batch), batch.mask.to(batch.values)
        levels, center = average(signal, weights), signal.new_tensor(self.data.center)
        persistence, variance = noisy_autoregression((signal - levels).mean(-1), batch.mask.any(-1))
        guess = {
            "level": levels[0] - LOG_SQUARE_BIAS,
            "persistence": persistence,
            "state_noise": (1.3 * variance * (1 - persistence**2)).sqrt() + 0.02,
            "mean": center + average(batch.values - center, weights),
            "channel_offset": levels[1:] - levels[0],
        }
        return {name: value for name, value in guess.items() if hasattr(self, name)}
