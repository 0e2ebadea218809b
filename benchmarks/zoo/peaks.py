"""Models whose likelihood has many peaks or wide plateaus, in three to five clusters."""

import math
from typing import Any

from torch import Tensor
from torch.distributions import Distribution, Normal, Poisson, constraints
from torch.distributions.constraints import positive, unit_interval

from lit_mssm.models import Stateless, StateSpaceModel, Step, parameter


class DegreeDays(Stateless):
    """Consumption rises on both sides of a balance temperature, which is the input."""

    base, balance = parameter(200.0, positive), parameter(18.0)
    heat, cool = parameter(2.0, positive), parameter(2.0, positive)
    noise = parameter(10.0, positive)

    def response(self, step: Step) -> Distribution:
        excess = step.inputs[..., 0] - self.balance
        use = self.heat * (-excess).clamp(min=0) + self.cool * excess.clamp(min=0)
        return Normal(self.base + use, self.noise)


class Cycle(Stateless):
    n_channels = 1
    frequency, phase = parameter(1.0, positive), parameter(0.0)
    amplitude, noise = parameter(1.0, positive), parameter(1.0, positive)

    def response(self, step: Step) -> Distribution:
        return Normal(self.amplitude * (self.frequency * step.time + self.phase).cos(), self.noise)


class Arrivals(Stateless):
    """Counts with a period, in place of a frequency."""

    observation_support = constraints.nonnegative_integer
    n_channels = 1
    period, level, swing = parameter(10.0, positive), parameter(1.0), parameter(0.5, positive)

    def response(self, step: Step) -> Distribution:
        wave = (2 * math.pi * step.time / self.period).sin()
        return Poisson((self.level + self.swing * wave).exp())


class Pulse(Stateless):
    """A narrow bump, far from which its time has no gradient."""

    n_channels = 1
    peak_time, width = parameter(10.0), parameter(5.0, positive)
    height, noise = parameter(1.0, positive), parameter(1.0, positive)

    def response(self, step: Step) -> Distribution:
        shape = (-(((step.time - self.peak_time) / self.width) ** 2) / 2).exp()
        return Normal(self.height * shape, self.noise)


class Forced(StateSpaceModel):
    """An autoregression that is driven by a cosine."""

    state_names = ("x",)
    n_channels = 1
    frequency, amplitude = parameter(1.0, positive), parameter(1.0, positive)
    persistence = parameter(0.5, unit_interval)
    noise, obs_noise = parameter(1.0, positive), parameter(1.0, positive)

    def initial(self, step: Step) -> Distribution:
        return Normal(0 * self.noise[..., None], 1.0)

    def transition(self, state: Tensor, step: Step) -> Distribution:
        drive = self.amplitude * (self.frequency * step.time).cos()
        return Normal((self.persistence * state[..., 0] + drive)[..., None], self.noise[..., None])

    def emission(self, state: Tensor, step: Step) -> Distribution:
        return Normal(state[..., 0], self.obs_noise)


class Tide(Forced):
    """An autoregression that is seen on top of a cosine."""

    def transition(self, state: Tensor, step: Step) -> Distribution:
        return Normal(self.persistence[..., None] * state, self.noise[..., None])

    def emission(self, state: Tensor, step: Step) -> Distribution:
        tide = self.amplitude * (self.frequency * step.time).cos()
        return Normal(state[..., 0] + tide, self.obs_noise)


def _simulation(sizes: list[int], length: int, **params: Any) -> dict[str, Any]:
    return {"sizes": sizes, "length": length, "params": params}


_NOISES = {"persistence": 0.7, "noise": 0.5, "obs_noise": 0.5}
SIMULATIONS = {
    "Cycle": _simulation(
        [50, 30, 12, 4], 200, frequency=[0.13, 0.61, 2.2, 0.17], phase=[0, 1, -1, 2], amplitude=0.7
    ),
    "Arrivals": _simulation([40, 30, 15, 8, 4], 150, period=[7, 24, 3.3, 52, 12], swing=0.6),
    "Pulse": _simulation([40, 20, 5], 300, peak_time=[60, 230, 140], width=4, height=3),
    "Forced": _simulation([40, 30, 10], 150, frequency=[0.21, 0.52, 1.9], amplitude=0.7, **_NOISES),
    "Tide": _simulation([40, 25, 10, 5], 150, frequency=[0.5, 0.26, 1.6, 0.8], **_NOISES),
}
