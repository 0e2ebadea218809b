"""A drug's concentration after a dose by mouth at time 0. The dose is the input, or 300."""

from torch.distributions import Distribution, Normal
from torch.distributions.constraints import positive

from lit_mssm.models import Stateless, Step, parameter


class OralDose(Stateless):
    n_channels = 1

    absorption = parameter(1.0, positive)
    volume = parameter(20.0, positive)
    clearance = parameter(0.5, positive)
    noise = parameter(1.0, positive)

    def response(self, step: Step) -> Distribution:
        dose = step.inputs[..., 0] if self.data.n_inputs else 300.0
        into, out = self.absorption, self.clearance / self.volume
        shape = ((-out * step.time).exp() - (-into * step.time).exp()) * into / (into - out)
        return Normal(dose / self.volume * shape, self.noise)
