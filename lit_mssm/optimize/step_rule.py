"""How far to go on a noisy gradient.

Each gradient is a measurement of where the maximum lies, and a Kalman update weighs it against the
earlier ones. Its covariance, `doubt`, is the Monte Carlo error of the estimates: it decides when to
stop and is added to their errors.
"""

import math

import torch
from torch import Tensor

from lit_mssm.optimize.information import Information, symmetric_power
from lit_mssm.optimize.progress import LONGEST_STEP, Progress

CURVATURE_ERROR = 0.3  # the share by which a Newton step may miss


def slope_left(information: Information, gradient: Tensor, step: Tensor | None) -> float:
    """Of the likelihood along the last step, now that it is taken; 0 if within its noise."""
    if step is None:
        return 0.0
    slope = float(step @ gradient)
    return slope if slope**2 > 9 * float(step @ information.noise @ step) else 0.0


def secant_corrected(information: Information, left: float, progress: Progress) -> Information:
    """Rescale the curvature along the last step, if that step clearly fell short or overshot."""
    step = progress.step
    if step is None or not left or progress.slope <= 0:
        return information
    pushed = information.curvature @ step
    expected = float(step @ pushed)
    ratio = min(3.0, max(0.5, (progress.slope - left) / expected))
    return information._replace(
        curvature=information.curvature + (ratio - 1) * pushed.outer(pushed) / expected
    )


def weighed_step(
    information: Information, gradient: Tensor, progress: Progress
) -> tuple[Tensor, bool, float]:
    """The step, whether the gradient was too large for the doubt, and twice the gain expected."""
    size = len(gradient)
    eye = torch.eye(size, dtype=gradient.dtype)
    # In these coordinates the curvature is the identity and a unit is a standard error.
    root, whiten = (symmetric_power(information.curvature, power) for power in (0.5, -0.5))
    pull, doubt = whiten @ gradient, root @ progress.doubt @ root
    noise = whiten @ information.noise @ whiten + 1e-6 * eye
    surprise = float(pull @ torch.linalg.solve(doubt + noise, pull))
    surprised = surprise > size + 4 * math.sqrt(2 * size)
    if surprised:
        doubt = doubt * surprise / size + pull.outer(pull) / 4
    gain = torch.linalg.solve(doubt + noise, doubt).T
    move = gain @ pull
    gain_left = float(move @ move)

    # Levenberg's damping shortens the flat directions first.
    step, damping = whiten @ move, 0.25
    while float(step.abs().max()) > progress.radius:
        step = torch.linalg.solve(information.curvature + damping * eye, root @ move)
        damping *= 2
    taken = root @ step
    slip = taken.outer(taken) + taken.square().mean() * eye
    doubt = doubt - gain @ doubt + CURVATURE_ERROR**2 * slip + (move - taken).outer(move - taken)
    values, vectors = torch.linalg.eigh(whiten @ doubt @ whiten)
    progress.doubt = (vectors * values.clamp(0.0, 1.0)) @ vectors.T
    progress.radius = min(LONGEST_STEP, 1.5 * progress.radius)
    return step, surprised, gain_left
