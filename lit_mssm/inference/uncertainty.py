"""What the estimates' errors come to where the data say nothing."""

import torch
from torch import Tensor

Z_95 = 1.959964

PLAUSIBLE_RANGE = 2.0
"""The spread, in unconstrained units, of a direction about which the data say nothing."""

UNIDENTIFIED_ABOVE = 0.5
"""An error this large in unconstrained units (a factor of 1.6 for a scale) is not reported."""


def with_prior(information: Tensor) -> Tensor:
    """A direction about which the data say nothing gets the variance of `PLAUSIBLE_RANGE`."""
    # The relative term outweighs rounding where a noise-free fit has enormous information.
    return information + (PLAUSIBLE_RANGE**-2 + 1e-12 * information.diagonal()).diag()


def information_from(covariance: Tensor) -> Tensor | None:
    """Return the inverse of `covariance`, or None if rounding has spoilt it."""
    factor, failed = torch.linalg.cholesky_ex(covariance)
    return None if failed else with_prior(factor.cholesky_inverse())
