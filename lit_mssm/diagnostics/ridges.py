"""Follow the ridges of an exact likelihood, along which its curvature misjudges the errors.

The least determined directions are the covariance's longest axes. Where the likelihood does not
fall along one as a parabola would, it is profiled (Venzon and Moolgavkar 1988): that coordinate is
held ever further out and the rest are fitted again, until the profile has fallen by 1.92 nats.
"""

import torch
from torch import Tensor

from lit_mssm.inference.exact.total import Total
from lit_mssm.inference.uncertainty import Z_95, information_from
from lit_mssm.optimize.lbfgs import refit


class _Ridges:
    def __init__(self, total: Total, covariance: Tensor, curvature: Tensor, n_left: float) -> None:
        self.total, self.covariance, self.curvature, self.n_left = (
            total,
            covariance,
            curvature,
            n_left,
        )
        self.top = total.mixture.vector().detach().cpu()
        self.height = total(self.top)[0]

    def ends(self, axis: Tensor, tolerance: float = 1.5, max_step: float = 2.0) -> list[Tensor]:
        """Return the profile's two ends, or none if a parabola gives its fall to a `tolerance`."""
        error = float(axis @ self.covariance @ axis) ** 0.5
        step = self.covariance @ axis / error**2 * min(Z_95 * error, max_step)
        expected = float(step @ self.curvature @ step) / 2
        falls = [self.height - self.total(self.top + sign * step)[0] for sign in (1, -1)]
        self.n_left -= 2
        if Z_95 * error < max_step and all(1 / tolerance < f / expected < tolerance for f in falls):
            return []
        return [self._end(axis, sign * step) for sign in (1, -1)]

    def _end(self, axis: Tensor, step: Tensor, n_steps: int = 6, farthest: float = 6.0) -> Tensor:
        """Walk out by secants, on which a parabola's root of twice the fall is straight."""
        inside, inside_root = self.top, 0.0
        for _ in range(n_steps):
            if self.n_left <= 0 or abs(float(axis @ (inside - self.top))) > farthest:
                break
            found = refit(self.total, inside + step, self.curvature, axis[None], 12)
            self.n_left -= found.n_evaluations
            root = (2 * max(self.height - found.value, 0.0)) ** 0.5 if found.value > -1e20 else 1e10
            share = (Z_95 - inside_root) / max(root - inside_root, 1e-9)
            if 0.6 < share < 1.15:
                return inside.lerp(found.point, share)
            if share > 1:
                step = (found.point - inside) * min(share - 1, 2.0)
                inside, inside_root = found.point, root
            else:
                step = (found.point - inside).nan_to_num(0.0) * max(share, 0.25)
        return inside


def ridge_ends(
    total: Total,
    covariance: Tensor,
    min_error: float = 0.08,
    max_axes: int = 6,
    budget: float = 6e7,
) -> list[Tensor]:
    """Return vectors at the ends of the ridges' 95% profile intervals.

    Args:
        total: With its mixture at the estimates, where it is left.
        covariance: Of the estimates, under the model.
        min_error: In unconstrained units. Over a shorter way no ridge bends enough to matter.
        max_axes: Of the parameters of the transition and the emission, the longest first.
        budget: The numbers that may be filtered.
    """
    size, curvature = len(total.mixture.dynamics), information_from(covariance)
    variances, axes = torch.linalg.eigh(covariance[:size, :size])
    axes = torch.nn.functional.pad(axes.T[variances > min_error**2], (0, len(covariance) - size))
    if (
        curvature is None
        or not len(axes)
        or (n_left := budget / (total.cost + total.overhead())) < 10
    ):
        return []
    ridges = _Ridges(total, covariance, curvature, n_left)
    try:
        return [
            end
            for axis in axes.flip(0)[:max_axes]
            if ridges.n_left > 0
            for end in ridges.ends(axis)
        ]
    finally:
        total.mixture.set_vector(ridges.top.to(total.mixture.logits))
