"""Observations with outliers, far from zero."""

from torch import Tensor
from torch.distributions import (
    Distribution,
    Normal,
    StudentT,
)
from torch.distributions.constraints import positive, unit_interval

from lit_mssm.models import StateSpaceModel, Step, parameter


class Outliers(StateSpaceModel):
    """An autoregression about a level in the data's own units, with wild observations."""

    state_names = ("x",)
    n_channels = 1
    level = parameter(0.0)
    persistence = parameter(0.5, unit_interval)
    noise = parameter(1.0, positive)
    obs_noise = parameter(1.0, positive)
    tails = parameter(5.0, positive)

    def initial(self, step: Step) -> Distribution:
        return Normal(0 * self.noise[..., None], 1.0)

    def transition(self, state: Tensor, step: Step) -> Distribution:
        return Normal(self.persistence[..., None] * state, self.noise[..., None])

    def emission(self, state: Tensor, step: Step) -> Distribution:
        return StudentT(self.tails, self.level + state[..., 0], self.obs_noise)
