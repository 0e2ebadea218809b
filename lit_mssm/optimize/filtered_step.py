"""How far to go on a noisy gradient."""

import math

import torch
from torch import Tensor

from lit_mssm.linalg import symmetric_powers
from lit_mssm.optimize.state import Memory


def remaining_slope(noise: Tensor, gradient: Tensor, step: Tensor | None) -> float:
    """Return the slope along the last step, now that it is taken; 0 if within 3 errors of 0."""
    if step is None:
        return 0.0
    slope = float(step @ gradient)
    return slope if slope**2 > 9 * float(step @ noise @ step) else 0.0


def stiffened(curvature: Tensor, step: Tensor, slope: float) -> Tensor:
    """Return `curvature` with the secant's along a `step` that went past the maximum."""
    pull = curvature @ step
    return curvature + max(-slope, 0.0) * pull.outer(pull) / (step @ pull).square().clamp(1e-300)


def filtered_step(
    curvature: Tensor,
    noise: Tensor,
    gradient: Tensor,
    memory: Memory,
    curvature_error: float = 0.3,
    max_radius: float = 0.7,
) -> tuple[Memory, bool, float]:
    """Take a Newton step, weighed against the earlier ones by a Kalman update.

    In coordinates where the curvature is the identity, the gradient g measures the way to the
    maximum with an error of covariance N, and before it the way had covariance P. So

        step = K g,   P <- P - K P,   with K = P (P + N)^-1.

    P is `memory.mc_covariance`: it decides when to stop, and is added to the estimates' errors.

    Args:
        curvature: Minus the Hessian, (parameter, parameter).
        noise: The gradient's Monte Carlo covariance.
        gradient: (parameter,).
        memory: Of the earlier steps.
        curvature_error: The share by which a Newton step may miss.
        max_radius: The longest step of any parameter, in unconstrained units.

    Returns:
        The memory, with the new step; whether g was too large for P + N, by a chi-squared test;
        and the decrement.
    """
    size, radius = len(gradient), min(memory.radius, max_radius)
    eye = torch.eye(size, dtype=gradient.dtype)
    root, whiten = symmetric_powers(curvature, 0.5, -0.5)
    white, prior = whiten @ gradient, root @ memory.mc_covariance @ root
    noise = whiten @ noise @ whiten + 1e-6 * eye
    statistic = float(white @ torch.linalg.solve(prior + noise, white))
    unexpected = statistic > size + 4 * math.sqrt(2 * size)
    if unexpected:
        prior = prior * statistic / size + white.outer(white) / 4
    gain = torch.linalg.solve(prior + noise, prior).T
    move = gain @ white

    # Levenberg's damping shortens the flat directions first.
    step, damping = whiten @ move, 0.25
    while float(step.abs().max()) > radius:
        step = torch.linalg.solve(curvature + damping * eye, root @ move)
        damping *= 2
    taken = root @ step
    slip = curvature_error**2 * (taken.outer(taken) + taken.square().mean() * eye)
    posterior = prior - gain @ prior + slip + (move - taken).outer(move - taken)
    values, vectors = torch.linalg.eigh(whiten @ posterior @ whiten)
    covariance = (vectors * values.clamp(0.0, 1.0)) @ vectors.T
    memory = memory._replace(mc_covariance=covariance, radius=1.5 * radius, step=step)
    return memory, unexpected, float(move @ move)
