"""Negative binomial counts on a latent trend, with optional season, exposure and inputs."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, Normal
from torch.distributions.constraints import nonnegative_integer, positive, unit_interval

from lit_mssm.data.batch import Batch
from lit_mssm.distributions.negative_binomial import NegativeBinomial
from lit_mssm.errors import InputError
from lit_mssm.families.linear_derived import half_life
from lit_mssm.families.options import check_whole
from lit_mssm.models.contract import DataProfile, StateSpaceModel, Step
from lit_mssm.models.parameters import parameter
from lit_mssm.models.regression import average, moving_average, noisy_autoregression, regress


class Counts(StateSpaceModel):
    """The state is the log rate: level + season[t] + trend[t], where

        trend[t] = persistence trend[t-1] + drift + noise, starting about 0.

    A count has mean m = exposure exp(log rate + input_effect . inputs) and variance
    m + dispersion m^2. Further channels follow the same rate, each by a factor of its own.

    Args:
        period: The length of a season in steps, such as 7 or 52.18.
        harmonics: Pairs of sine and cosine waves in the season.
        exposure: Which input, counted from 0, multiplies the mean.

    Example:
        >>> weekly = Counts(DataProfile.standard(), period=7, harmonics=3)
        >>> weekly.declared_parameters()["season"].shape
        torch.Size([3, 2])
    """

    state_names = ("log_rate",)
    observation_support = nonnegative_integer

    def __init__(
        self,
        data: DataProfile,
        period: float | None = None,
        harmonics: int = 2,
        exposure: int | None = None,
    ) -> None:
        super().__init__(data)
        _check_options(data, period, harmonics, exposure)
        self.period, self.exposure = period, exposure
        self.covariates = [column for column in range(data.n_inputs) if column != exposure]
        self.level = parameter(0.0)
        self.persistence = parameter(0.8, unit_interval)
        self.drift = parameter(0.0, scale=0.05)
        self.state_noise = parameter(0.1, positive)
        self.dispersion = parameter(0.1, positive)
        self.initial_scale = parameter(0.3, positive)
        if period is not None:
            self.harmonics = min(harmonics, int(period // 2))
            self.season = parameter(torch.zeros(self.harmonics, 2), scale=0.5)
        if self.covariates:
            scale = [0.5 / data.input_spread[column] for column in self.covariates]
            self.input_effect = parameter([0.0] * len(scale), scale=scale)
        if data.n_channels > 1:
            self.channel_offset = parameter([0.0] * (data.n_channels - 1))

    def initial(self, step: Step) -> Distribution:
        return Normal(self.baseline(step.time)[..., None], self.initial_scale[..., None])

    def transition(self, state: Tensor, step: Step) -> Distribution:
        trend = self.persistence * (state[..., 0] - self.baseline(step.time - 1)) + self.drift
        return Normal((self.baseline(step.time) + trend)[..., None], self.state_noise[..., None])

    def emission(self, state: Tensor, step: Step) -> Distribution:
        log_mean = state + self.log_exposure(step.inputs)
        if self.covariates:
            log_mean = log_mean + (self.input_effect * self.centered(step.inputs)).sum(-1, True)
        if self.data.n_channels > 1:
            log_mean = log_mean + torch.nn.functional.pad(self.channel_offset, (1, 0))
        return NegativeBinomial(log_mean, self.dispersion[..., None])

    def derived(self) -> dict[str, Tensor]:
        """Rates are medians per unit of exposure, without the season and at the mean inputs."""
        found = {
            "initial_rate": self.level.exp(),
            "long_run_rate": (self.level + self.drift / (1 - self.persistence)).exp(),
            "half_life": half_life(self.persistence),
        }
        if self.period is not None:
            steps = torch.arange(math.ceil(self.period)).to(self.season)
            season = torch.einsum("...hw,thw->...t", self.season, self.waves(steps))
            found["peak_to_trough"] = (season.amax(-1) - season.amin(-1)).exp()
        return found

    def remedies(self) -> dict[str, str]:
        season = (
            "a season (--model.options.period STEPS)"
            if self.period is None
            else f"a finer season (--model.options.harmonics {2 * self.harmonics})"
        )
        return dict.fromkeys(["autocorrelation", "shape"], season)

    def baseline(self, time: Tensor) -> Tensor:
        if self.period is None:
            return self.level
        return self.level + (self.season * self.waves(time)).sum((-2, -1))

    def waves(self, time: Tensor) -> Tensor:
        """(..., harmonic, 2): cosines and sines on the common clock."""
        assert self.period is not None
        multiples = torch.arange(1, self.harmonics + 1, device=time.device)
        angle = time[..., None] * multiples * (2 * math.pi / self.period)
        # At two steps a wave, the sine is zero but for rounding.
        return torch.stack([angle.cos(), angle.sin() * (2 * multiples != self.period)], -1)

    def centered(self, inputs: Tensor) -> Tensor:
        return (inputs - inputs.new_tensor(self.data.input_center))[..., self.covariates]

    def log_exposure(self, inputs: Tensor) -> Tensor | float:
        if self.exposure is None:
            return 0.0
        return inputs[..., self.exposure, None].clamp(min=1e-300).log()

    def signal(self, batch: Batch) -> Tensor:
        """Log rates. A zero counts as half, or as the mean where counts are rarer than that."""
        logs = (batch.values + batch.values.new_tensor(self.data.center).clamp(0.01, 0.5)).log()
        if self.exposure is None:
            return logs
        exposure = batch.inputs[..., self.exposure, None]
        _check_exposure(exposure, batch)
        typical = self.data.input_center[self.exposure]
        return logs - exposure.where(exposure > 0, typical).log()

    def regressors(self, batch: Batch) -> Tensor | None:
        return None if self.period is None else self.waves(batch.time).flatten(2)

    def guess_states(self, batch: Batch) -> Tensor:
        signal, center = self.signal(batch), batch.values.new_tensor(self.data.center) + 0.5
        signal = signal - (center / center[0]).log()
        # Large counts pin the rate down; small ones need their neighbours.
        gain = (batch.values.mean(-1) / (batch.values.mean(-1) + 10)).clamp(max=0.7)
        return moving_average(signal, batch.mask, 2).lerp(signal.mean(-1), gain)[..., None]

    def guess_parameters(self, batch: Batch) -> dict[str, Any]:
        signal, weights, seen = self.signal(batch), batch.mask.to(batch.values), batch.mask.any(-1)
        levels = average(signal, weights)
        signal = ((signal - levels) * weights).sum(-1) / weights.sum(-1).clamp(min=1)
        columns = [torch.ones_like(signal[..., None]), self.centered(batch.inputs)]
        columns += [] if self.period is None else [self.waves(batch.time).flatten(2)]
        fit, residuals = regress(torch.cat(columns, -1), signal[..., None], seen.to(signal))
        constant, effects, season = fit[0].tensor_split([1, 1 + len(self.covariates)])
        trend = residuals[..., 0]
        persistence, variance = noisy_autoregression(trend, seen)
        white = average(trend.square(), seen.to(trend)) - variance
        poisson = average(1 / (batch.values + 1), weights).mean()
        start, min_noise = trend[:, 0].mean(), 0.05 * poisson.sqrt()
        guess = {
            "level": levels[0] + constant[0] + start + white / 2,
            "persistence": persistence,
            "drift": -start * (1 - persistence),
            "state_noise": (variance * (1 - persistence**2)).sqrt() + min_noise,
            "dispersion": (white - poisson).maximum(white / 4) + min_noise**2,
            "initial_scale": (trend[:, 0].var(correction=0) - white).maximum(variance / 4).sqrt()
            + min_noise,
            "season": season.view(-1, 2),
            "input_effect": effects,
            "channel_offset": levels[1:] - levels[0],
        }
        return {name: value for name, value in guess.items() if hasattr(self, name)}


def _check_options(data: DataProfile, period: Any, harmonics: Any, exposure: Any) -> None:
    if period is not None and not (isinstance(period, int | float) and 2 <= period < math.inf):
        raise InputError(
            f"model.options.period must be a number of steps from 2 up, got {period!r}"
        )
    check_whole("harmonics", harmonics, 1, 50)
    if exposure is not None:
        if not data.n_inputs:
            raise InputError("model.options.exposure needs inputs; name them with --data.inputs")
        check_whole("exposure (a position in --data.inputs)", exposure, 0, data.n_inputs - 1)


def _check_exposure(exposure: Tensor, batch: Batch) -> None:
    wrong = batch.mask & ((exposure < 0) | ((exposure == 0) & (batch.values > 0)))
    if wrong.any():
        row, step, channel = wrong.nonzero()[0].tolist()
        raise InputError(
            f"series number {int(batch.index[row])} (from 0) has a count of "
            f"{batch.values[row, step, channel]:g} on an exposure of {exposure[row, step, 0]:g} at "
            f"step {int(batch.start[row]) + step}; an exposure must be positive, or 0 with no count"
        )
