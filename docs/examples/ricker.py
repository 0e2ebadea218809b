"""A population that grows by Ricker's distribution and is counted imperfectly."""

from torch import Tensor
from torch.distributions import Distribution, Normal, Poisson
from torch.distributions.constraints import nonnegative_integer, positive

from lit_mssm.data.batch import Batch
from lit_mssm.models import StateSpaceModel, Step, parameter


class Ricker(StateSpaceModel):
    state_names = ("log_size",)
    observation_support = nonnegative_integer
    n_channels = 1

    growth = parameter(1.0, positive)
    capacity = parameter(50.0, positive)
    noise = parameter(0.2, positive)

    def initial(self, step: Step) -> Distribution:
        return Normal(self.capacity.log()[..., None], 0.5)

    def transition(self, state: Tensor, step: Step) -> Distribution:
        x = state[..., 0]
        mean = x + self.growth * (1 - x.exp() / self.capacity)
        return Normal(mean[..., None], self.noise[..., None])

    def emission(self, state: Tensor, step: Step) -> Distribution:
        return Poisson(state[..., 0].exp())

    def guess_states(self, batch: Batch) -> Tensor:
        return (batch.values + 0.5).log()

    def guess_parameters(self, batch: Batch) -> dict[str, Tensor]:
        return {"capacity": batch.values[batch.mask].mean()}
