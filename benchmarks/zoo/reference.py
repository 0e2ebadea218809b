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
        rough, paths = extended_kalman(model, values)
        if not case.n_paths:
            return rough
        pairs = zip(values, paths, strict=True)
        return torch.stack([about_the_mode(model, *pair, case.n_paths) for pair in pairs])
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
            dist = model.transition(grid[:, None], _step(time))
            if means is None or not torch.equal(means, dist.mean):
                means, kernel = dist.mean, dist.log_prob(grid).clamp(min=-300).exp() * spacing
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


def extended_kalman(model: StateSpaceModel, values: Tensor) -> tuple[Tensor, Tensor]:
    """An approximate likelihood, and the means of Rauch, Tung and Striebel's smoother."""
    dist, total, steps = model.initial(_step(0)), torch.zeros(len(values), dtype=values.dtype), []
    mean, covariance = dist.mean.expand(len(values), -1), dist.variance.diag()

    def linearised(method: Callable, time: int) -> tuple[Tensor, Tensor, Tensor]:
        nudges = 1e-6 * torch.eye(mean.shape[1] + 1, dtype=mean.dtype)[:, 1:]
        dist = method(mean[:, None] + nudges, _step(time))
        slopes = (dist.mean[:, 1:] - dist.mean[:, :1]).mT / 1e-6
        return dist.mean[:, 0], slopes, dist.variance[:, 0].diag_embed()

    for time, seen in enumerate(values.unbind(1)):
        predicted, loading, noise = linearised(model.emission, time)
        variance = loading @ covariance @ loading.mT + noise
        total += torch.distributions.MultivariateNormal(predicted, variance).log_prob(seen)
        gain = covariance @ loading.mT @ variance.inverse()
        mean = mean + (gain @ (seen - predicted)[..., None])[..., 0]
        covariance = covariance - gain @ variance @ gain.mT
        filtered, (mean, dynamics, noise) = mean, linearised(model.transition, time + 1)
        cross, covariance = covariance @ dynamics.mT, dynamics @ covariance @ dynamics.mT + noise
        steps.append((filtered, cross @ covariance.inverse(), mean))
    path = [mean]
    for filtered, gain, predicted in reversed(steps):
        path.append(filtered + (gain @ (path[-1] - predicted)[..., None])[..., 0])
    return total, torch.stack(path[:0:-1], 1)


def about_the_mode(model: StateSpaceModel, values: Tensor, path: Tensor, n_draws: int) -> Tensor:
    """Of one series, by importance sampling of whole paths from Laplace's approximation.

    Newton's method finds the mode from `path`. The model must not depend on the time.
    """
    n_steps, size = path.shape

    def log_joint(flat: Tensor) -> Tensor:
        states, step = flat.unflatten(-1, (n_steps, size)), _step(0)
        first = model.initial(step).log_prob(states[..., 0, :]).sum(-1)
        moves = model.transition(states[..., :-1, :], step).log_prob(states[..., 1:, :])
        seen = model.emission(states, step).log_prob(values)
        return first + moves.sum((-2, -1)) + seen.sum((-2, -1))

    # Only neighbouring steps meet, so every third one can share a product with the Hessian.
    point, places = path.flatten(), torch.arange(path.numel())
    colours, is_near = places % (3 * size), (places[:, None] // size - places // size).abs() <= 1
    probes, eye = torch.nn.functional.one_hot(colours).T.to(path), torch.eye(len(point)).to(path)
    for _ in range(40):
        with torch.enable_grad():
            copies = point.repeat(len(probes), 1).requires_grad_()
            (slopes,) = torch.autograd.grad(log_joint(copies).sum(), copies, create_graph=True)
            curvature = -torch.autograd.grad(slopes, copies, probes)[0][colours] * is_near
        for damping in 0, 0.3, 1, 3, 10, 100, 1000:
            factor, failed = torch.linalg.cholesky_ex(curvature + damping * eye)
            if not failed:
                break
        step = slopes[0, :, None].detach().cholesky_solve(factor)[:, 0]
        trials = point + step * point.new_tensor([0, 0.03, 0.1, 0.3, 1])[:, None]
        heights = log_joint(trials)
        point = trials[heights.argmax()]
        if heights.max() - heights[0] < 1e-3:
            break
    noise = torch.randn(n_draws, len(point), dtype=point.dtype)
    draws = point + torch.linalg.solve_triangular(factor, noise, upper=False, left=False)
    log_density = (
        factor.diagonal().log().sum() - (noise.square() + math.log(2 * math.pi)).sum(1) / 2
    )
    return (log_joint(draws) - log_density).logsumexp(0) - math.log(n_draws)
