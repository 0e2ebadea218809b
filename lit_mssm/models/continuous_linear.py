"""The base of linear Gaussian families in continuous time, which are exact at any gaps."""

import math
from abc import abstractmethod
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from lit_mssm.models.contract import Step
from lit_mssm.models.linear_gaussian import LinearGaussian, System


class Flow(NamedTuple):
    """What dx = (A x + b) dt + L dW does over a gap. Each is (..., gap, state, state)."""

    dynamics: Tensor  # exp(A dt)
    gathering: Tensor  # the integral of exp(A s) up to dt, which multiplies b
    covariance: Tensor  # the integral of exp(A s) L L' exp(A s)'


def flow_over(rates: Tensor, noise: Tensor, gaps: Tensor, n_terms: int = 16) -> Flow:
    """From A, (..., state, state), L, (..., state, shock), and dt, (..., gap).

    By Van Loan (1978), with F = exp(A h) and the covariance Q over a time h,

        exp(h [[A, L L'], [0, -A']]) = [[F, Q F'^-1], [0, F'^-1]]

    That overflows over a long gap, so it is summed for h = dt / 2^s, and s doublings follow. All
    the gaps share the Taylor series' terms. F - I is carried in place of F, so that more
    doublings than are needed cost no precision.
    """
    longest, size = gaps.amax(-1, keepdim=True).clamp(min=1e-300), rates.shape[-1]
    n_doublings = _doublings(rates * longest[..., None])
    short, eye = longest[..., None] / 2**n_doublings, torch.eye(size).to(rates)
    small, spread = torch.broadcast_tensors(rates * short, noise @ noise.mT * short)
    block = torch.cat([torch.cat([small, spread], -1), pad(-small.mT, (size, 0))], -2)
    tops, power = block[..., :size, :], block  # the upper halves of its powers, one below the other
    while tops.shape[-2] < n_terms * size:
        tops, power = torch.cat([tops, tops @ power], -2), power @ power
    tops = tops.unflatten(-2, (-1, size))
    shares, orders = (gaps / longest)[..., None], torch.arange(1, tops.shape[-3] + 1).to(rates)
    weights = (shares / orders).cumprod(-1)
    change, corner = (weights @ tops.flatten(-2)).unflatten(-1, (size, -1)).split(size, -1)
    later = (weights / (orders + 1) @ tops[..., :size].flatten(-2)).unflatten(-1, (size, size))
    gathering = (later + eye) * (shares * short)[..., None]
    covariance = corner @ (change + eye).mT
    for _ in range(n_doublings):
        dynamics = change + eye
        covariance = covariance + dynamics @ covariance @ dynamics.mT
        change, gathering = change + dynamics @ change, gathering + dynamics @ gathering
    return Flow(change + eye, gathering, covariance)


@torch.no_grad()
def _doublings(exponent: Tensor, most: int = 40, largest: float = 0.5) -> int:
    """By the norm of the eighth power, which the states' units hardly affect."""
    if not exponent.is_cpu:  # counting would cost a copy to the host
        return most
    size = float(torch.matrix_power(exponent, 8).abs().sum(-1).nan_to_num(0.0).max()) ** (1 / 8)
    return min(math.ceil(math.log2(max(size / largest, 1.0))), most)


def covariance_root(covariance: Tensor) -> Tensor:
    """Lower triangular. The covariance may be singular, as it is over a gap of zero."""
    jitter = 1e-12 * covariance.diagonal(dim1=-2, dim2=-1) + 1e-200
    return torch.linalg.cholesky_ex(covariance + jitter.diag_embed()).L


class ContinuousLinear(LinearGaussian):
    """A subclass defines `rates`: a `System` whose state equation is read as

        dx = (dynamics x + drift + state_input u) dt + state_noise dW

    The inputs of a row hold over the gap before it. `initial_mean` and `initial_scale` are those
    of each series' first row.

    Example:
        >>> from lit_mssm.models import DataProfile, parameter
        >>> class Decay(ContinuousLinear):
        ...     state_names = ("x",)
        ...     rate = parameter([[1.0]])
        ...     def rates(self):
        ...         one = torch.ones(1, 1)
        ...         return System(-self.rate, one, one, one[0], 0 * one[0], one)
        >>> model = Decay(DataProfile.standard()).bind({"rate": torch.tensor([[0.5]])})
        >>> model.system().dynamics, model.derived()["time_constant"]
        (tensor([[0.6065]]), tensor([2.]))
    """

    uneven_times = True

    @abstractmethod
    def rates(self) -> System:
        """The matrices, per unit of the data's time."""

    def system(self) -> System:
        """Of one step over the data's typical gap."""
        like = next(iter(self.bound_values.values()))
        return self._over(like.new_full((), self.data.typical_gap))

    def system_at(self, step: Step | None) -> System:
        return self.placed(self.rates()) if step is None else self._over(step.dt)

    def derived(self) -> dict[str, Tensor]:
        """The times in which the modes decay by a factor e, slowest first; the slowest period;
        and where each channel comes to rest, if it does."""
        rates = self.placed(self.rates())
        roots = torch.linalg.eigvals(rates.dynamics.nan_to_num(0.0, 0.0, 0.0))
        roots = roots.gather(-1, roots.real.argsort(dim=-1, descending=True, stable=True))
        decays, turns = (roots.real < 0) & (roots.imag >= 0), roots.imag > 0
        frequency = roots.imag.gather(-1, turns.byte().argmax(-1, keepdim=True))[..., 0]
        return {
            "time_constant": _reciprocal(-roots.real, decays),
            "period": 2 * math.pi * _reciprocal(frequency, turns.any(-1)),
            "long_run_mean": _at_rest(rates, (roots.real < 0).all(-1, keepdim=True)).squeeze(-1),
        }

    def _over(self, gap: Tensor) -> System:
        rates = self.placed(self.rates())
        flow = flow_over(rates.dynamics, rates.state_noise, gap[..., None].to(rates.dynamics))
        dynamics, gathering, covariance = (part[..., 0, :, :] for part in flow)
        drift, state_input = rates.drift, rates.state_input
        return rates._replace(
            dynamics=dynamics,
            state_noise=covariance_root(covariance),
            drift=None if drift is None else (gathering @ drift[..., None])[..., 0],
            state_input=None if state_input is None else gathering @ state_input,
        )


def _at_rest(rates: System, stable: Tensor) -> Tensor:
    eye = torch.eye(rates.dynamics.shape[-1]).to(rates.dynamics)
    drift = 0 * eye[0] if rates.drift is None else rates.drift
    state = torch.linalg.inv_ex(-rates.dynamics.where(stable[..., None], eye))[0] @ drift[..., None]
    level = (rates.loading @ state)[..., 0] + (0.0 if rates.mean is None else rates.mean)
    return level.where(stable, torch.nan)


def _reciprocal(values: Tensor, exists: Tensor) -> Tensor:
    """NaN elsewhere, but not in the gradient."""
    return values.where(exists, 1.0).reciprocal().where(exists, torch.nan)
