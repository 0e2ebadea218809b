"""States that jump, seen sharply."""

from torch import Tensor
from torch.distributions import (
    Distribution,
    Normal,
    StudentT,
)
from torch.distributions.constraints import positive, unit_interval

from lit_mssm.models import StateSpaceModel, Step, parameter


class Jumps(StateSpaceModel):
    """Heavy-tailed shocks, seen sharply."""

    state_names = ("x",)
    n_channels = 1
    persistence = parameter(0.5, unit_interval)
    tails = parameter(8.0, positive)
    noise = parameter(1.0, positive)
    obs_noise = parameter(0.5, positive)

    def initial(self, step: Step) -> Distribution:
        return Normal(0 * self.noise[..., None], 1.0)

    def transition(self, state: Tensor, step: Step) -> Distribution:
        mean = self.persistence[..., None] * state
        return StudentT(self.tails[..., None], mean, self.noise[..., None])

    def emission(self, state: Tensor, step: Step) -> Distribution:
        return Normal(state[..., 0], self.obs_noise)
