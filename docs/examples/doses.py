"""Repeated doses into the blood, from which the drug is cleared."""

from torch import Tensor
from torch.distributions import Distribution, Normal
from torch.distributions.constraints import positive

from lit_mssm.models import Diffusion, Step, parameter


class Doses(Diffusion):
    state_names = ("amount",)

    volume = parameter(1.0, positive)
    clearance = parameter(0.01, positive)
    noise = parameter(1.0, positive)

    def start(self, step: Step) -> Tensor:
        return step.time.new_zeros(1)

    def drift(self, state: Tensor, step: Step) -> Tensor:
        return -(self.clearance / self.volume)[..., None] * state

    def jump(self, state: Tensor, step: Step) -> Tensor:
        return state + step.inputs[..., -1, None]

    def emission(self, state: Tensor, step: Step) -> Distribution:
        return Normal(state[..., 0] / self.volume, self.noise)
