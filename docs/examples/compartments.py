"""The model of oral_dose.py as a differential equation: from the gut to the blood, and out."""

from torch import Tensor
from torch.distributions import Distribution, Normal
from torch.distributions.constraints import positive

from lit_mssm.models import Diffusion, Step, parameter, vector


class Compartments(Diffusion):
    state_names = ("gut", "blood")  # shares of the dose
    n_channels = 1
    start_time = 0.0

    absorption = parameter(1.0, positive)
    volume = parameter(20.0, positive)
    clearance = parameter(0.5, positive)
    noise = parameter(1.0, positive)

    def start(self, step: Step) -> Tensor:
        return step.time.new_tensor([1.0, 0.0])

    def drift(self, state: Tensor, step: Step) -> Tensor:
        gut, blood = state.unbind(-1)
        absorbed = self.absorption * gut
        return vector(-absorbed, absorbed - self.clearance / self.volume * blood)

    def emission(self, state: Tensor, step: Step) -> Distribution:
        dose = step.inputs[..., 0] if self.data.n_inputs else 300.0
        return Normal(dose * state[..., 1] / self.volume, self.noise)
