"""Chaos, with two of three states hidden (Lorenz 1963)."""

from torch import Tensor
from torch.distributions import (
    Distribution,
    Normal,
)
from torch.distributions.constraints import positive

from lit_mssm.models import StateSpaceModel, Step, parameter, vector


class Lorenz(StateSpaceModel):
    """Lorenz-63 by Euler steps of 0.02; x is observed."""

    state_names = ("x", "y", "z")
    n_channels = 1
    sigma = parameter(8.0, positive)
    rho = parameter(20.0, positive)
    beta = parameter(2.0, positive)
    noise = parameter(1.0, positive)
    obs_noise = parameter(1.0, positive)

    def initial(self, step: Step) -> Distribution:
        zero = 0 * self.noise
        return Normal(vector(zero, zero, zero + 25), 5.0)

    def transition(self, state: Tensor, step: Step) -> Distribution:
        x, y, z = state.unbind(-1)
        drift = vector(self.sigma * (y - x), x * (self.rho - z) - y, x * y - self.beta * z)
        return Normal(state + 0.02 * drift, self.noise[..., None])

    def emission(self, state: Tensor, step: Step) -> Distribution:
        return Normal(state[..., 0], self.obs_noise)
