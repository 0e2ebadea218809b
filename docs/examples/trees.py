"""Logistic growth, measured with noise: a family without a state (Draper and Smith's oranges)."""

from torch.distributions import Distribution, Normal
from torch.distributions.constraints import positive

from lit_mssm.models import Stateless, Step, parameter


class Trees(Stateless):
    n_channels = 1

    final_size = parameter(100.0)
    midpoint = parameter(365.0)  # the age at half that size
    width = parameter(100.0, positive)
    noise = parameter(10.0, positive)

    def response(self, step: Step) -> Distribution:
        share = ((step.time - self.midpoint) / self.width).sigmoid()
        return Normal(self.final_size * share, self.noise)
