"""Textbook models, written as a user would: the equations and round default values, no guesses."""

from torch import Tensor
from torch.distributions import (
    Bernoulli,
    Distribution,
    Gamma,
    LogNormal,
    Normal,
    Poisson,
    constraints,
)
from torch.distributions.constraints import positive, unit_interval

from docs.examples.growth import Growth as Growth
from docs.examples.jumps import Jumps as Jumps
from docs.examples.lorenz import Lorenz as Lorenz
from docs.examples.outliers import Outliers as Outliers
from lit_mssm.models import StateSpaceModel, Step, parameter, vector


class Neuron(StateSpaceModel):
    """FitzHugh-Nagumo by Euler steps of 0.4; the voltage is observed."""

    state_names = ("v", "w")
    n_channels = 1
    current = parameter(0.5)
    recovery = parameter(0.1, positive)
    noise = parameter([0.1, 0.1], positive)
    obs_noise = parameter(0.3, positive)

    def initial(self, step: Step) -> Distribution:
        return Normal(0 * self.noise, 0.5)

    def transition(self, state: Tensor, step: Step) -> Distribution:
        v, w = state.unbind(-1)
        drift = vector(v - v**3 / 3 - w + self.current, self.recovery * (v + 0.7 - 0.8 * w))
        return Normal(state + 0.4 * drift, self.noise)

    def emission(self, state: Tensor, step: Step) -> Distribution:
        return Normal(state[..., 0], self.obs_noise)


class PredatorPrey(StateSpaceModel):
    """Logarithms of two populations; only the prey are counted."""

    state_names = ("prey", "predators")
    observation_support = constraints.nonnegative_integer
    n_channels = 1
    birth = parameter(0.2, positive)
    death = parameter(0.2, positive)
    noise = parameter(0.1, positive)

    def initial(self, step: Step) -> Distribution:
        zero = 0 * self.noise
        return Normal(vector(zero + 4.5, zero + 3.0), 0.2)

    def transition(self, state: Tensor, step: Step) -> Distribution:
        prey, predators = state.unbind(-1)
        prey = prey + self.birth * (1 - predators.exp() / 20)
        predators = predators + self.death * (prey.exp() / 50 - 1)
        return Normal(vector(prey, predators), self.noise[..., None])

    def emission(self, state: Tensor, step: Step) -> Distribution:
        return Poisson(state[..., 0].exp())


class Answers(StateSpaceModel):
    """Yes or no, driven by a hidden mood."""

    state_names = ("mood",)
    observation_support = constraints.boolean
    n_channels = 1
    level = parameter(0.0)
    persistence = parameter(0.5, unit_interval)
    noise = parameter(1.0, positive)

    def initial(self, step: Step) -> Distribution:
        return Normal(0 * self.noise[..., None], 1.0)

    def transition(self, state: Tensor, step: Step) -> Distribution:
        return Normal(self.persistence[..., None] * state, self.noise[..., None])

    def emission(self, state: Tensor, step: Step) -> Distribution:
        return Bernoulli(logits=self.level + state[..., 0])


class Pendulum(StateSpaceModel):
    """Steps of 0.1; the horizontal position is observed."""

    state_names = ("angle", "speed")
    n_channels = 1
    gravity = parameter(5.0, positive)
    friction = parameter(0.1, positive)
    noise = parameter(0.1, positive)
    obs_noise = parameter(0.3, positive)

    def initial(self, step: Step) -> Distribution:
        zero = 0 * self.noise
        return Normal(vector(zero + 1.5, zero), 0.2)

    def transition(self, state: Tensor, step: Step) -> Distribution:
        angle, speed = state.unbind(-1)
        speed = speed - 0.1 * (self.gravity * angle.sin() + self.friction * speed)
        return Normal(vector(angle + 0.1 * speed, speed), vector(0.1 * self.noise, self.noise))

    def emission(self, state: Tensor, step: Step) -> Distribution:
        return Normal(state[..., 0].sin(), self.obs_noise)


class DoubleWell(StateSpaceModel):
    state_names = ("x",)
    n_channels = 1
    depth = parameter(1.0, positive)
    noise = parameter(0.5, positive)
    obs_noise = parameter(0.5, positive)

    def initial(self, step: Step) -> Distribution:
        return Normal(0 * self.noise[..., None], 1.0)

    def transition(self, state: Tensor, step: Step) -> Distribution:
        x = state[..., 0]
        return Normal((x + 0.1 * self.depth * x * (1 - x * x))[..., None], self.noise[..., None])

    def emission(self, state: Tensor, step: Step) -> Distribution:
        return Normal(state[..., 0], self.obs_noise)


class Biomass(StateSpaceModel):
    """Beverton-Holt growth with Gamma noise, in the data's own units."""

    state_names = ("biomass",)
    state_support = positive
    observation_support = positive
    n_channels = 1
    growth = parameter(2.0, positive)
    capacity = parameter(1000.0, positive)
    shape = parameter(20.0, positive)
    obs_noise = parameter(0.2, positive)

    def initial(self, step: Step) -> Distribution:
        return LogNormal(0 * self.shape[..., None] + 5.0, 0.5)

    def transition(self, state: Tensor, step: Step) -> Distribution:
        x = state[..., 0]
        mean = self.growth * x / (1 + (self.growth - 1).clamp(min=0) * x / self.capacity)
        return Gamma(self.shape[..., None], (self.shape / mean)[..., None])

    def emission(self, state: Tensor, step: Step) -> Distribution:
        return LogNormal(state[..., 0].log(), self.obs_noise)


class Ring(StateSpaceModel):
    """Lorenz-96 on 12 sites by Euler steps of 0.02; every other site is observed."""

    state_names = tuple(f"x{site}" for site in range(12))
    n_channels = 6
    forcing = parameter(5.0, positive)
    noise = parameter(0.5, positive)
    obs_noise = parameter(1.0, positive)

    def initial(self, step: Step) -> Distribution:
        return Normal(2 + 0 * self.noise[..., None].expand(*self.noise.shape, 12), 2.0)

    def transition(self, state: Tensor, step: Step) -> Distribution:
        advection = (state.roll(-1, -1) - state.roll(2, -1)) * state.roll(1, -1)
        drift = advection - state + self.forcing[..., None]
        return Normal(state + 0.02 * drift, self.noise[..., None])

    def emission(self, state: Tensor, step: Step) -> Distribution:
        return Normal(state[..., ::2], self.obs_noise[..., None])


class Henon(StateSpaceModel):
    """A chaotic map, kept from escaping; x is observed."""

    state_names = ("x", "y")
    n_channels = 1
    bend = parameter(1.0, positive)
    shear = parameter(0.1)
    noise = parameter(0.1, positive)
    obs_noise = parameter(0.2, positive)

    def initial(self, step: Step) -> Distribution:
        return Normal(vector(0 * self.noise, 0 * self.noise), 0.2)

    def transition(self, state: Tensor, step: Step) -> Distribution:
        x, y = state.clamp(-1.3, 1.3).unbind(-1)
        return Normal(vector(1 - self.bend * x * x + y, self.shear * x), self.noise[..., None])

    def emission(self, state: Tensor, step: Step) -> Distribution:
        return Normal(state[..., 0], self.obs_noise)


class Blowflies(StateSpaceModel):
    """Ricker's map on a logarithmic scale, chaotic for a growth above 2.7, seen through counts."""

    state_names = ("log_size",)
    observation_support = constraints.nonnegative_integer
    n_channels = 1
    growth = parameter(2.0, positive)
    noise = parameter(0.5, positive)
    catch = parameter(5.0, positive)

    def initial(self, step: Step) -> Distribution:
        return Normal(0 * self.noise[..., None], 0.5)

    def transition(self, state: Tensor, step: Step) -> Distribution:
        return Normal(state + self.growth[..., None] - state.exp(), self.noise[..., None])

    def emission(self, state: Tensor, step: Step) -> Distribution:
        return Poisson(self.catch * state[..., 0].exp())


class Folded(StateSpaceModel):
    """Only the size of the state is seen, so each crossing of zero opens two modes."""

    state_names = ("x",)
    n_channels = 1
    drift = parameter(0.5, positive)
    persistence = parameter(0.5, unit_interval)
    noise = parameter(1.0, positive)
    obs_noise = parameter(0.5, positive)

    def initial(self, step: Step) -> Distribution:
        return Normal(0 * self.noise[..., None], 1.0)

    def transition(self, state: Tensor, step: Step) -> Distribution:
        mean = self.drift + self.persistence * state[..., 0]
        return Normal(mean[..., None], self.noise[..., None])

    def emission(self, state: Tensor, step: Step) -> Distribution:
        return Normal(state[..., 0].abs(), self.obs_noise)


class Phase(StateSpaceModel):
    """A wandering phase. The likelihood has a peak at each multiple of the frequency."""

    state_names = ("phase",)
    n_channels = 1
    frequency = parameter(0.5, constraints.interval(0, 3))
    amplitude = parameter(1.0, positive)
    noise = parameter(0.2, positive)
    obs_noise = parameter(0.5, positive)

    def initial(self, step: Step) -> Distribution:
        return Normal(0 * self.noise[..., None], 2.0)

    def transition(self, state: Tensor, step: Step) -> Distribution:
        return Normal(state + self.frequency[..., None], self.noise[..., None])

    def emission(self, state: Tensor, step: Step) -> Distribution:
        return Normal(self.amplitude * state[..., 0].sin(), self.obs_noise)


class LocalLevel(StateSpaceModel):
    """A random walk seen through noise, from a nearly diffuse start."""

    state_names = ("level",)
    n_channels = 1
    noise = parameter(1.0, positive)
    obs_noise = parameter(1.0, positive)

    def initial(self, step: Step) -> Distribution:
        return Normal(0 * self.noise[..., None] + self.data.center[0], 20 * self.data.spread[0])

    def transition(self, state: Tensor, step: Step) -> Distribution:
        return Normal(state, self.noise[..., None])

    def emission(self, state: Tensor, step: Step) -> Distribution:
        return Normal(state[..., 0], self.obs_noise)
