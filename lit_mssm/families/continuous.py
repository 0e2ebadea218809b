"""Linear Gaussian dynamics in continuous time, for any number of states, channels and inputs."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor
from torch.distributions.constraints import greater_than, lower_cholesky, positive
from torch.nn.functional import pad

from lit_mssm.data.batch import Batch
from lit_mssm.families.continuous_guesses import guess_continuous
from lit_mssm.families.linear import NOISE_FLOOR
from lit_mssm.families.options import check_whole
from lit_mssm.models.continuous_linear import ContinuousLinear
from lit_mssm.models.contract import DataProfile
from lit_mssm.models.linear_gaussian import System
from lit_mssm.models.parameters import parameter
from lit_mssm.models.regression import average

MAX_STATES = 16  # every step of every series has its own matrices
FREE = torch.nan  # in the default of a fixed parameter; such an entry starts at `loc`


class Continuous(ContinuousLinear):
    """dx = (dynamics x + drift + state_input u) dt + noise,  y = mean + x + obs_input u + noise.

    The first states are the channels without their mean and noise. Each further state adds to
    the rate of change of the state one channel count before it, and has a `hidden_noise` of its
    own. With fewer states than channels, they are factors with unit noise and triangular loadings.

    `mean` is held at the data's, and `drift` moves the last state of each channel. A free mean
    would have to pass through infinity on the way from a growth to a decay, which traps a fit.

    Args:
        state_dim: By default two for one channel, which can then oscillate, or rise and decay.
            Otherwise one for each of up to eight channels, and four factors of more.

    Example:
        >>> Continuous(DataProfile.standard()).declared_parameters()["dynamics"].default.tolist()
        [[nan, 1.0], [nan, 0.0]]
    """

    def __init__(self, data: DataProfile, state_dim: int | None = None) -> None:
        super().__init__(data)
        p, gap = data.n_channels, data.typical_gap
        n = (max(p, 2) if p <= 8 else 4) if state_dim is None else state_dim
        check_whole("state_dim", n, 1, MAX_STATES)
        self.state_names = tuple(f"x{i}" for i in range(n))

        spread, states = torch.tensor(data.spread, dtype=torch.float64), torch.arange(n)
        eye, n_seen = torch.eye(n).double(), min(n, p)
        if n >= p:
            unit = spread[states % p] / spread.new_tensor(gap) ** (states // p)
            self.state_noise = parameter((spread / gap**0.5).diag(), lower_cholesky)
            self.drift = parameter(0 * spread, scale=unit[-p:] / gap)
        else:
            unit = spread.new_full((n,), gap**0.5)
            scale, below = spread[:, None] / unit, torch.ones(p, n).tril().double()
            free = (0 * below).masked_fill(below.bool(), FREE)
            self.loading = parameter(free, fixed=True, loc=scale * below / 2, scale=scale)
        dynamics = pad(torch.full((n, n_seen), FREE), (0, n - n_seen)) + eye.roll(p, 1).triu(p)
        scale = unit[:, None] / unit / gap
        start = -scale * (states[:, None] % p == states) / 2.0 ** (states[:, None] // p + 1)
        self.dynamics = parameter(dynamics, fixed=True, loc=start, scale=scale)
        if n > p:
            self.hidden_noise = parameter(unit[p:] / gap**0.5 / 2, positive)
        self.mean = parameter(data.center, fixed=n >= p, loc=data.center, scale=spread, varies=True)
        self.obs_noise = parameter(spread / 2, greater_than(NOISE_FLOOR * spread))
        if data.n_inputs:
            per_input = 1 / spread.new_tensor(data.input_spread)
            self.state_input, self.obs_input = (
                parameter(0 * scale, scale=scale)
                for scale in (unit.outer(per_input) / gap, spread.outer(per_input))
            )
        self.initial_mean = parameter(0 * unit, scale=unit)
        self.initial_scale = parameter(unit.diag(), lower_cholesky)

    def prepare_varying(self, names: Sequence[str]) -> None:
        """`all` is each channel's `mean`, the diagonal of `dynamics`, and `scale`.

        `scale` multiplies all of a series' noise, and is 1 in a typical one.
        """
        if not {"all", "scale"} & set(names):
            return
        for name, declared in self.declared_parameters().items():
            if name not in ("mean", "dynamics"):
                setattr(self, name, replace(declared, varies=torch.zeros(declared.shape).bool()))
        self.scale = parameter(1.0, positive, fixed=True, varies=True)

    def rates(self) -> System:
        given = {name: getattr(self, name, None) for name in System._fields}
        n, p = self.state_dim, self.data.n_channels
        eye = torch.eye(max(n, p)).to(self.dynamics)
        noise = eye[:n, :n] if n < p else pad(self.state_noise, (0, n - p, 0, n - p))
        if n > p:
            noise = noise + pad(self.hidden_noise, (p, 0)).diag_embed()
        given |= {"state_noise": noise, "loading": self.loading if n < p else eye[:p]}
        if n >= p:
            given["drift"] = pad(self.drift, (n - p, 0))
        if hasattr(self, "scale"):
            given["state_noise"] = self.scale[..., None, None] * noise
            given["initial_scale"] = self.scale[..., None, None] * self.initial_scale
            given["obs_noise"] = self.scale[..., None] * self.obs_noise
        return System(**given)  # type: ignore[arg-type]

    def remedies(self) -> dict[str, str]:
        more = self.state_dim + (
            self.data.n_channels if self.state_dim >= self.data.n_channels else 1
        )
        return {"autocorrelation": f"more states (--model.options.state_dim {more})"}

    def guess_parameters(self, batch: Batch) -> dict[str, Tensor]:
        least = 4 * NOISE_FLOOR * batch.values.new_tensor(self.data.spread)
        if self.state_dim < self.data.n_channels:
            return {"mean": average(batch.values, batch.mask.to(least))}
        guess = guess_continuous(batch, self.state_dim, self.data, least)
        return {name: value for name, value in guess.items() if hasattr(self, name)}
