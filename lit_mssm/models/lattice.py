"""A stationary autoregression of variance 1, given by its partial autocorrelations.

Its state is the normalised lattice of Gray and Markel (1975): the backward prediction errors of
orders 0 to p - 1, each divided by its deviation. The first is the value itself. They are
independent and standard normal whatever the dynamics, so nothing is lost near a unit root.
Partial autocorrelations are (..., lag).
"""

import torch
from torch import Tensor

from lit_mssm.models.contract import DataProfile
from lit_mssm.models.linear_gaussian import LinearGaussian, System

NUGGET = 1e-5  # the deviation of the noise through which it is seen, to keep filters regular


def advance(partial: Tensor, state: Tensor, shock: Tensor) -> Tensor:
    """The next state, (..., lag), by one rotation a lag. `shock` is (...)."""
    cosines, forward, backward = (1 - partial.square()).sqrt(), shock, []
    for lag in reversed(range(partial.shape[-1])):
        sine, cosine, old = partial[..., lag], cosines[..., lag], state[..., lag]
        backward.append(cosine * old - sine * forward)
        forward = cosine * forward + sine * old
    return torch.stack(torch.broadcast_tensors(forward, *backward[:0:-1]), -1)


def matrices(partial: Tensor) -> tuple[Tensor, Tensor]:
    """A and g of state' = A state + g shock, as (..., lag, lag) and (..., lag, 1)."""
    eye = torch.eye(partial.shape[-1] + 1, dtype=partial.dtype, device=partial.device)
    both = advance(partial[..., None, :], eye[:, :-1], eye[:, -1]).mT
    return both[..., :-1], both[..., -1:]


def coefficients(partial: Tensor) -> tuple[Tensor, Tensor]:
    """Those of the lagged values, by Durbin and Levinson, and their Jacobian (..., lag, lag)."""
    eye = torch.eye(partial.shape[-1], dtype=partial.dtype, device=partial.device)
    found, jacobian = partial[..., :0], eye[:0].expand(*partial.shape[:-1], -1, -1)
    for lag, unit in enumerate(eye):
        last, mirrored = partial[..., lag, None], found.flip(-1)
        jacobian = jacobian - last[..., None] * jacobian.flip(-2) - mirrored[..., None] * unit
        jacobian = torch.cat([jacobian, unit.expand_as(partial)[..., None, :]], -2)
        found = torch.cat([found - last * mirrored, last], -1)
    return found, jacobian


def autocorrelations(partial: Tensor, n_lags: int) -> Tensor:
    """From lag 0, as (..., n_lags)."""
    dynamics = matrices(partial)[0]
    rows = [torch.eye(1, partial.shape[-1]).to(partial).expand_as(dynamics[..., :1, :])]
    while len(rows) < n_lags:
        rows.append(rows[-1] @ dynamics)
    return torch.cat(rows, -2)[..., 0]


def shock_share(partial: Tensor) -> Tensor:
    """The variance of a one-step prediction error."""
    return (1 - partial.square()).prod(-1) + NUGGET**2


class Lattice(LinearGaussian):
    """The same as a model of one channel, for the Kalman smoother. Bind it to `partial`."""

    partial: Tensor

    def __init__(self, n_lags: int) -> None:
        super().__init__(DataProfile.standard())
        self.state_names = tuple(f"lag{lag}" for lag in range(n_lags))

    def system(self) -> System:
        eye = torch.eye(self.state_dim).to(self.partial)
        return System(*matrices(self.partial), eye[:1], NUGGET * eye[0, :1], 0 * eye[0], eye)
