"""The stochastic Stuart-Landau oscillator, of which one coordinate is observed."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, Normal
from torch.distributions.constraints import lower_cholesky, nonnegative, positive

from lit_mssm.data.batch import Batch
from lit_mssm.distributions.gaussian import Gaussian, vector
from lit_mssm.models.contract import DataProfile, StateSpaceModel, Step
from lit_mssm.models.parameters import parameter


class StuartLandau(StateSpaceModel):
    """z' = z + (a1 + i b1) z - (a2 + i b2) |z|^2 z + noise, for z = x + i y; y is observed.

    Mirroring x flips the signs of b1 and b2 and changes no observation, so b1 is kept positive.

    The noise is N(0, state_noise state_noise'). This is the first experiment of the paper.

    Example:
        >>> values = {"a1": 1.0, "a2": 1.0, "b1": 0.5, "b2": 0.0, "state_noise": torch.eye(2)}
        >>> model = StuartLandau(DataProfile.standard()).bind(values)
        >>> model.transition(torch.tensor([1.0, 0.0]), None).mean
        tensor([1.0000, 0.5000])
    """

    state_names = ("x", "y")
    n_channels = 1
    dtype = torch.float32

    def __init__(self, data: DataProfile) -> None:
        super().__init__(data)
        size = data.spread[0]
        self.a1 = parameter(1.0, fixed=True)
        self.a2 = parameter(1.0, positive)
        self.b1 = parameter(0.5, nonnegative, scale=0.25)
        self.b2 = parameter(0.0, scale=0.25 / size**2)
        self.state_noise = parameter(0.05 * torch.eye(2).double(), lower_cholesky)
        self.obs_noise = parameter(0.05, positive)
        self.initial_mean = parameter([1.0, 0.0], scale=size)
        self.initial_scale = parameter(0.05 * torch.eye(2).double(), lower_cholesky)

    def initial(self, step: Step) -> Distribution:
        return Gaussian(self.initial_mean, self.initial_scale)

    def transition(self, state: Tensor, step: Step) -> Distribution:
        x, y = state.unbind(-1)
        radius2 = x * x + y * y
        growth = 1 + self.a1 - self.a2 * radius2
        turn = self.b1 - self.b2 * radius2
        return Gaussian(vector(growth * x - turn * y, growth * y + turn * x), self.state_noise)

    def emission(self, state: Tensor, step: Step) -> Distribution:
        return Normal(state[..., 1], self.obs_noise)

    def derived(self) -> dict[str, Tensor]:
        """Of the inner circle on which |z'| = |z|. Near a1 = 1 the radius alternates about it."""
        linear, cubic = (1 + self.a1) + 1j * self.b1, self.a2 + 1j * self.b2
        # |linear - cubic r^2| = 1 is a quadratic in r^2.
        half, excess = (linear * cubic.conj()).real, linear.abs().square() - 1
        radius2 = excess / (half + (half.square() - cubic.abs().square() * excess).sqrt())
        radius2 = radius2.where(radius2 > 0, torch.nan)
        angle = (linear - cubic * radius2).angle().abs()
        return {"period": 2 * math.pi / angle, "amplitude": radius2.sqrt()}

    def guess_states(self, batch: Batch) -> Tensor:
        """On a circle, x is y's rate of change scaled to y's amplitude."""
        y, valid = batch.values[..., 0], batch.valid
        padded = torch.cat([y[:, :1], y, y[:, -1:]], 1)
        later = torch.where(valid.roll(-1, 1), padded[:, 2:], y)
        slope = (later - padded[:, :-2]) * valid
        gain = (y * valid).norm(dim=1) / slope.norm(dim=1).clamp(min=1e-30)
        return vector(slope * gain[:, None], y)

    def guess_parameters(self, batch: Batch) -> dict[str, Any]:
        y, seen = batch.values[..., 0], batch.mask[..., 0]
        power = y[seen].square().mean()
        # Two steps apart, the radius's alternation cancels and the rotation remains.
        cosine2 = (y[:, 2:] * y[:, :-2])[seen[:, 2:] & seen[:, :-2]].mean() / power
        angle = (cosine2.clamp(-0.99, 0.99).acos() / 2).nan_to_num(0.5)
        start = self.guess_states(batch)[:, 0]
        noise = 0.12 * power.sqrt()
        return {
            "a2": (2 - angle.cos()) / (2 * power),
            "b1": angle.sin(),
            "state_noise": noise * torch.eye(2, device=y.device),
            "obs_noise": noise,
            "initial_mean": start.mean(0),
            "initial_scale": (start.std(0, correction=0) + noise).diag(),
        }
