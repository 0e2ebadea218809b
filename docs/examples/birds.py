"""A population that grows logistically in a changing environment, and is counted imperfectly."""

from torch import Tensor
from torch.distributions import Distribution, LogNormal, Poisson
from torch.distributions.constraints import nonnegative_integer, positive

from lit_mssm.models import Diffusion, Step, parameter


class Birds(Diffusion):
    state_names = ("size",)
    state_support, observation_support, n_channels = positive, nonnegative_integer, 1

    growth = parameter(1.0, positive)
    capacity = parameter(100.0, positive)
    noise = parameter(0.2, positive)
    first_size = parameter(100.0, positive)

    def start(self, step: Step) -> Distribution:
        return LogNormal(self.first_size.log()[..., None], 0.01)

    def drift(self, state: Tensor, step: Step) -> Tensor:
        return self.growth[..., None] * state * (1 - state / self.capacity[..., None])

    def diffusion(self, state: Tensor, step: Step) -> Tensor:
        return self.noise[..., None] * state

    def emission(self, state: Tensor, step: Step) -> Distribution:
        return Poisson(state)
