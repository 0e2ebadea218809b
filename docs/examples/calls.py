"""An animal rests, feeds or travels, and a tag counts its calls: a hidden Markov chain."""

import torch
from torch import Tensor
from torch.distributions import Categorical, Distribution, Poisson
from torch.distributions.constraints import integer_interval, nonnegative_integer, positive, simplex

from lit_mssm.models import StateSpaceModel, Step, parameter


class Calls(StateSpaceModel):
    state_names = ("behaviour",)
    state_support, observation_support = integer_interval(0, 2), nonnegative_integer

    switches = parameter([[0.8, 0.1, 0.1], [0.1, 0.8, 0.1], [0.1, 0.1, 0.8]], simplex)
    rates = parameter([1.0, 5.0, 10.0], positive)

    def initial(self, step: Step) -> Distribution:
        return Categorical(torch.ones_like(self.rates)[..., None, :])

    def transition(self, state: Tensor, step: Step) -> Distribution:
        return Categorical(self.switches.take_along_dim(state.long()[..., None], -2))

    def emission(self, state: Tensor, step: Step) -> Distribution:
        return Poisson(self.rates.take_along_dim(state.long(), -1))
