"""An outbreak of measles as counts of people, of whom a share is reported each week."""

from torch import Tensor
from torch.distributions import Binomial, Distribution, NegativeBinomial
from torch.distributions.constraints import nonnegative_integer, positive, unit_interval

from lit_mssm.models import Simulator, Step, parameter, vector


class Measles(Simulator):
    state_names = ("susceptible", "infectious", "recoveries")
    state_support = observation_support = nonnegative_integer
    accumulators, start_time, substeps = ("recoveries",), 0.0, 7

    contact = parameter(15.0, positive)
    reporting = parameter(0.5, unit_interval)
    susceptible_share = parameter(0.06, unit_interval)
    population = parameter(38_000.0, fixed=True)

    def start(self, step: Step) -> Tensor:
        susceptible = (self.susceptible_share * self.population).round()
        return vector(susceptible, 1 + 0 * susceptible, 0 * susceptible)

    def advance(self, state: Tensor, step: Step) -> Tensor:
        susceptible, infectious, recoveries = state.unbind(-1)
        force = self.contact * infectious / self.population
        new = Binomial(susceptible, 1 - (-force * step.dt).exp()).sample()
        gone = Binomial(infectious, 1 - (-2 * step.dt).exp()).sample()
        return vector(susceptible - new, infectious + new - gone, recoveries + gone)

    def emission(self, state: Tensor, step: Step) -> Distribution:
        mean = self.reporting * state[..., 2]
        return NegativeBinomial(10.0, mean / (10 + mean))
