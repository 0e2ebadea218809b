"""Two modes at every step: the usual test of particle filters (Kitagawa 1996)."""

import torch
from torch import Tensor
from torch.distributions import (
    Distribution,
    Normal,
)
from torch.distributions.constraints import positive

from lit_mssm.models import StateSpaceModel, Step, parameter


class Growth(StateSpaceModel):
    """The square hides the state's sign."""

    state_names = ("x",)
    n_channels = 1
    decay = parameter(0.4)
    gain = parameter(15.0, positive)
    noise = parameter(2.0, positive)
    obs_noise = parameter(2.0, positive)

    def initial(self, step: Step) -> Distribution:
        return Normal(0 * self.noise[..., None], 2.0)

    def transition(self, state: Tensor, step: Step) -> Distribution:
        x = state[..., 0]
        mean = self.decay * x + self.gain * x / (1 + x * x) + 8 * torch.cos(1.2 * step.time)
        return Normal(mean[..., None], self.noise[..., None])

    def emission(self, state: Tensor, step: Step) -> Distribution:
        return Normal(state[..., 0] ** 2 / 20, self.obs_noise)
