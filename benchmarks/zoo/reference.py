"""Likelihoods by plain filters that share no code with the engine's.

Each takes a model bound to one cluster's parameters, and values shaped (series, time, channel).
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from benchmarks.zoo.cases import Case
from lit_mssm.models import StateSpaceModel, Step


def log_likelihood(case: Case, model: StateSpaceModel, values: Tensor) -> Tensor:
    if case.grid:
        return on_grid(model, values, torch.linspace(*case.grid, dtype=torch.float64))
    if not case.n_particles:
        return torch.stack([extended_kalman(model, own) for own in values])
    # Single precision is several times faster.
    model = model.bind({name: value.float() for name, value in model.bound_values.items()})
    parts = values.float().split(max(1, 30_000 // case.n_particles))
    return torch.cat([bootstrap(model, own, case.n_particles) for own in parts])


def _step(time: int) -> Step:
    return Step(torch.zeros(0, dtype=torch.float64), torch.tensor(time, dtype=torch.float64))


def on_grid(model: StateSpaceModel, values: Tensor, grid: Tensor) -> Tensor:
    spacing, total = grid[1] - grid[0], torch.zeros(len(values), dtype=grid.dtype)
    mass = model.initial(_step(0)).log_prob(grid).exp() * spacing
    means = kernel = None
    for time, seen in enumerate(values.unbind(1)):
        if time:
            law = model.transition(grid[:, None], _step(time))
            if means is None or not torch.equal(means, law.mean):
                means, kernel = law.mean, law.log_prob(grid).clamp(min=-300).exp() * spacing
            mass = mass @ kernel
        logs = model.emission(grid[:, None], _step(time)).log_prob(seen)
        mass = mass * logs.clamp(min=-300).exp()
        total += mass.sum(1).log()
        mass = mass / mass.sum(1, keepdim=True) + 1e-150
    return total


def bootstrap(model: StateSpaceModel, values: Tensor, n_particles: int) -> Tensor:
    states = model.initial(_step(0)).sample((len(values), n_particles))
    total = torch.zeros(len(values), dtype=torch.float64)
    for time, seen in enumerate(values.unbind(1)):
        logs = model.emission(states, _step(time)).log_prob(seen).nan_to_num(-1e30, -1e30, -1e30)
        total += logs.logsumexp(1) - math.log(n_particles)
        # Systematic resampling: each particle has as many children as marks fall on its weight.
        sums = logs.softmax(1).cumsum(1)
        ends = (sums / sums[:, -1:] * n_particles - torch.rand(len(values), 1)).ceil().long()
        ends[:, -1] = n_particles
        children = ends.clamp(0, n_particles).diff(prepend=torch.zeros_like(ends[:, :1]))
        parents = torch.repeat_interleave(children.flatten())
        states = model.transition(states.flatten(0, 1)[parents].view_as(states), _step(time + 1))
        states = states.sample()
    return total


def extended_kalman(model: StateSpaceModel, values: Tensor) -> Tensor:
    """Of one series. It is an approximation, good where the states are tracked closely."""
    law, total = model.initial(_step(0)), torch.zeros((), dtype=values.dtype)
    mean, covariance = law.mean, law.variance.diag()

    def linearised(method: Callable, time: int) -> tuple[Tensor, Tensor, Tensor]:
        nudges = 1e-6 * torch.eye(len(mean), dtype=mean.dtype)
        law = method(torch.cat([mean[None], mean + nudges]), _step(time))
        return law.mean[0], (law.mean[1:] - law.mean[0]).T / 1e-6, law.variance[0].diag()

    for time, seen in enumerate(values):
        predicted, loading, noise = linearised(model.emission, time)
        variance = loading @ covariance @ loading.T + noise
        total += torch.distributions.MultivariateNormal(predicted, variance).log_prob(seen)
        gain = covariance @ loading.T @ variance.inverse()
        mean, covariance = mean + gain @ (seen - predicted), covariance - gain @ variance @ gain.T
        mean, dynamics, noise = linearised(model.transition, time + 1)
        covariance = dynamics @ covariance @ dynamics.T + noise
    return total
