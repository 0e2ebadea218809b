"""The backward information filter of a linearised model."""

from typing import NamedTuple

from torch import Tensor

from lit_mssm import linalg
from lit_mssm.kernels.scans import recurrence


class Links(NamedTuple):
    """What is seen of the state x, exp(slope' x - x' curvature x / 2), and where x came from.

    Each is (series, time, state), or has a second state axis. The first step's move is not used.
    """

    slope: Tensor
    curvature: Tensor
    miss: Tensor  # x is miss + jacobian previous + scale noise
    jacobian: Tensor
    scale: Tensor


class Blurred(NamedTuple):
    """A Gaussian function averaged over noise about its argument."""

    slope: Tensor
    curvature: Tensor
    root: Tensor  # of the noise's covariance, once weighted by the function
    factor: Tensor  # see `linalg.posterior_root`
    gain: Tensor  # the function's curvature times `root`
    shift: Tensor  # the transpose of `root` times the function's slope


def blur(slope: Tensor, curvature: Tensor, scale: Tensor) -> Blurred:
    root, factor = linalg.posterior_root(scale, curvature)
    gain, shift = linalg.matmul(curvature, root), linalg.matvec(linalg.transpose(root), slope)
    slope = linalg.add_matvec(slope, gain, shift, -1.0)
    curvature = curvature - linalg.matmul(gain, linalg.transpose(gain))
    return Blurred(slope, curvature, root, factor, gain, shift)


def information_ahead(links: Links) -> tuple[Tensor, Tensor]:
    """Return the slope and the curvature of all that is seen from each step on."""
    size = links.slope.shape[-1]
    return _step_back(links.slope.new_zeros(size), links.slope.new_zeros(size, size), *links)[2:]


@recurrence(
    2, reverse=True, later=1, later_curvature=2, slope=1, curvature=2, miss=1, jacobian=2, scale=2
)
def _step_back(
    later: Tensor,
    later_curvature: Tensor,
    slope: Tensor,
    curvature: Tensor,
    miss: Tensor,
    jacobian: Tensor,
    scale: Tensor,
) -> tuple[Tensor, ...]:
    totals = slope + later, curvature + later_curvature
    slope, miss = totals[0].movedim(-1, 0), miss.movedim(-1, 0)
    curvature, jacobian, scale = (linalg.leading(m, 2, 2) for m in (totals[1], jacobian, scale))
    blurred, back = blur(slope, curvature, scale), linalg.transpose(jacobian)
    slope = linalg.matvec(back, linalg.add_matvec(blurred.slope, blurred.curvature, miss, -1.0))
    curvature = linalg.matmul(back, linalg.matmul(blurred.curvature, jacobian))
    return slope.movedim(0, -1), linalg.trailing(curvature), *totals
