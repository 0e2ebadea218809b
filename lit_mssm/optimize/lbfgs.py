"""Limited-memory BFGS ascent from a good first guess at the curvature (Nocedal 1980)."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from lit_mssm.inference.exact.total import Total
from lit_mssm.inference.uncertainty import with_prior
from lit_mssm.models.mixture import Mixture
from lit_mssm.models.pulls import pull_curvature


class Ascent(NamedTuple):
    point: Tensor
    value: float
    gain: float
    stalled: bool  # it stopped because the value no longer rose
    n_evaluations: int


def tolerance_for(mixture: Mixture, per_parameter: float = 5e-4) -> float:
    """Return the gain in nats that counts as none. Sampling error is worth 0.5 a parameter."""
    return per_parameter * (mixture.n_parameters + 20)


def climb(
    total: Total,
    memberships: Tensor,
    seed: int,
    effort: float = 1.0,
    curvature: Tensor | None = None,
    budget: float = 25e6,
    iterations: tuple[int, int] = (6, 40),
) -> Ascent:
    """Move the mixture by one run of L-BFGS, by default from the Fisher information.

    Its `iterations`, between the fewest and the most, filter `budget` numbers: a second or two.
    """
    mixture = total.mixture
    if curvature is None:
        curvature = with_prior(total.backend.information(mixture, total.data, memberships, seed))
        curvature = curvature + pull_curvature(mixture, mixture.vector())
    count = math.ceil(effort * min(max(budget / total.cost, iterations[0]), iterations[1]))
    ascent = ascend(
        total, mixture.vector().detach().cpu(), curvature, count, tolerance_for(mixture)
    )
    mixture.set_vector(ascent.point.to(mixture.logits))
    return ascent


def refit(
    total: Total, point: Tensor, curvature: Tensor, held: Tensor, n_iterations: int
) -> Ascent:
    """Climb from `point` with the linear combinations `held`, (combination, parameter), fixed.

    Every step of L-BFGS is a sum of earlier steps and of solutions with the first curvature, so a
    curvature that is stiff along `held` keeps them all within the constraint.
    """
    stiff = curvature + 1e8 * held.T @ (held @ curvature @ held.T) @ held
    return ascend(total, point, stiff, n_iterations, 10 * tolerance_for(total.mixture))


def ascend(
    objective: Callable[[Tensor], tuple[float, Tensor]],
    point: Tensor,
    curvature: Tensor,
    n_iterations: int,
    tolerance: float,
    max_step: float = 2.0,
    patience: int = 5,
    max_backtracks: int = 12,
) -> Ascent:
    """Maximise `objective`, which returns a value and its gradient.

    It stops when `patience` iterations gain less than `tolerance`. No coordinate moves by more than
    `max_step` at once, and the line search is Armijo's.
    """
    value, gradient = objective(point)
    # The gradient's size keeps any one flat direction, such as the logarithm of a small variance,
    # from asking for a step so long that all the others must be cut short.
    curvature = curvature + gradient.nan_to_num(0.0, 0.0, 0.0).abs().diag()
    factor, failed = torch.linalg.cholesky_ex(curvature)
    if failed:
        factor = curvature.diagonal().nan_to_num(1.0, 1.0, 1.0).clamp(min=1.0).sqrt().diag()
    values, history, count = [value], list[tuple[Tensor, Tensor]](), 1
    for _ in range(n_iterations):
        step = _direction(gradient, history, factor)
        slope = float(step @ gradient)
        recent = value - values[-patience - 1] if len(values) > patience else math.inf
        if not slope > tolerance / 20 or recent < tolerance:
            return Ascent(point, value, value - values[0], True, count)
        length = min(1.0, max_step / float(step.abs().max()))
        for _ in range(max_backtracks):
            new_value, new_gradient = objective(point + length * step)
            rise, count = new_value - value, count + 1
            if rise > 1e-4 * length * slope and new_gradient.isfinite().all():
                break
            # To the top of the parabola through what is known, within bounds.
            top = length * slope / (2 * (length * slope - rise)) if rise < 0 else 0.3
            length *= min(0.5, max(0.1, top))
            if length * slope < tolerance / 1000:  # an inexact gradient, or rounding
                return Ascent(point, value, value - values[0], True, count)
        else:
            return Ascent(point, value, value - values[0], True, count)
        step, change = length * step, gradient - new_gradient
        if step @ change > 1e-6 * length * slope:
            history.append((step, change))
        point, value, gradient = point + step, new_value, new_gradient
        values.append(value)
    return Ascent(point, value, value - values[0], False, count)


def _direction(gradient: Tensor, history: list[tuple[Tensor, Tensor]], factor: Tensor) -> Tensor:
    """Return the step of the two-loop recursion, from the Cholesky factor of the first guess."""

    def whiten(vector: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(factor, vector[:, None], upper=False)

    shares = []
    for step, change in reversed(history):
        shares.append(step @ gradient / (step @ change))
        gradient = gradient - shares[-1] * change
    direction = torch.linalg.solve_triangular(factor.T, whiten(gradient), upper=True)[:, 0]
    if history:
        step, change = history[-1]
        direction *= (step @ change / whiten(change).square().sum()).clamp(1e-3, 2.0)
    for (step, change), share in zip(history, reversed(shares), strict=True):
        direction = direction + step * (share - change @ direction / (step @ change))
    return direction
