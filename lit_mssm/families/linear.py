"""The linear Gaussian family, for any number of states, channels and inputs."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.distributions.constraints import greater_than, lower_cholesky, positive
from torch.nn.functional import pad

from lit_mssm.data.batch import Batch
from lit_mssm.families.linear_derived import describe_dynamics
from lit_mssm.families.linear_guesses import guess_linear
from lit_mssm.families.options import check_flag, check_whole
from lit_mssm.families.own_levels import levelled
from lit_mssm.linalg import joined
from lit_mssm.models.contract import DataProfile, Step
from lit_mssm.models.densities import steps_of
from lit_mssm.models.linear_gaussian import LinearGaussian, System
from lit_mssm.models.parameters import parameter
from lit_mssm.models.regression import regress
from lit_mssm.models.seasons import harmonics_of, n_waves, periods_in, waves

MAX_STATES = 48
NOISE_FLOOR = 1e-6  # of a channel's spread; without one, a constant series has no maximum


def default_state_dim(n_channels: int) -> int:
    """Up to four lags of every channel within 12 states, or four factors of many channels."""
    return n_channels * min(4, 12 // n_channels) or 4


class Linear(LinearGaussian):
    """The equations of `System`, with enough entries fixed that the others are identified.

    With at least as many states as channels, the first states are the channels without their mean
    and noise, and each further state carries the past to the state one channel count before it.
    With fewer, the states are factors with unit noise and triangular loadings.

    Args:
        state_dim: By default it follows from the number of channels.
        moving_average: Whether the noise also enters the further states. Without that, the model is
            an autoregression seen through noise. Default: only if `state_dim` is given.
        identified: False frees every matrix, for a structure of your own in `model.fixed`.
        series_scale: Each series multiplies all its noise by a random factor of its own.
        period: Steps in a season, or a list of several. Each channel then has its own `season`.
        harmonics: Pairs of a cosine and a sine for each period, at most.

    Example:
        >>> arma = Linear(DataProfile.standard(), state_dim=2)  # ARMA(2, 1); NaN marks what is free
        >>> arma.declared_parameters()["dynamics"].default.tolist()
        [[nan, 1.0], [nan, 0.0]]
    """

    def __init__(
        self,
        data: DataProfile,
        state_dim: int | None = None,
        moving_average: bool | None = None,
        identified: bool = True,
        series_scale: bool = False,
        period: float | Sequence[float] | None = None,
        harmonics: int = 6,
    ) -> None:
        super().__init__(data)
        p = data.n_channels
        n = default_state_dim(p) if state_dim is None else state_dim
        check_whole("state_dim", n, 1, MAX_STATES)
        moving_average = state_dim is not None if moving_average is None else moving_average
        check_flag("moving_average", moving_average)
        check_flag("identified", identified)
        check_flag("series_scale", series_scale)
        check_whole("harmonics", harmonics, 1, 50)
        self.frequencies = harmonics_of(periods_in(period), harmonics)
        self.n_states, self.n_shocks = n, min(n, p) if identified else n
        self.state_names = (*(f"x{i}" for i in range(n)), *["scale"] * series_scale)

        spread = torch.tensor(data.spread, dtype=torch.float64)
        unit = spread[torch.arange(n) % p] if n >= p else spread.new_ones(n)
        dynamics, loading = torch.eye(n).double() / 2, torch.eye(p, n).double()
        free_dynamics, free_loading = torch.ones(n, n), torch.ones(p, n)
        if n >= p:
            dynamics[:, p:] = torch.eye(n, n - p)
            free_dynamics[:, p:], free_loading[:] = not identified, not identified
        else:
            loading = spread[:, None] * torch.ones(p, n).tril() / 2
            free_loading = free_loading.tril() if identified else free_loading
        self.dynamics = _partly_free(dynamics, free_dynamics, unit[:, None] / unit)
        self.loading = _partly_free(loading, free_loading, spread[:, None] / unit)
        shocks = unit[: self.n_shocks]
        self.state_noise = parameter(shocks.diag(), lower_cholesky, fixed=identified and n < p)
        if n > self.n_shocks:
            scale = unit[p:, None] / shocks
            self.moving_average = parameter(0 * scale, fixed=not moving_average, scale=scale)
        self.mean = parameter(data.center, loc=data.center, scale=spread)
        self.obs_noise = parameter(spread / 2, greater_than(NOISE_FLOOR * spread))
        if data.n_inputs:
            per_input = 1 / spread.new_tensor(data.input_spread)
            self.state_input, self.obs_input = (
                parameter(0 * scale, scale=scale)
                for scale in (unit.outer(per_input), spread.outer(per_input))
            )
        if self.frequencies:
            scale = spread[:, None].expand(p, n_waves(self.frequencies))
            self.season = parameter(0 * scale, scale=scale)
        self.initial_mean = parameter(0 * unit, scale=unit)
        self.initial_scale = parameter(unit.diag(), lower_cholesky)
        if series_scale:
            self.scale_spread = parameter(0.3, greater_than(1e-3))

    def prepare_varying(self, names: Sequence[str]) -> None:
        """`all` is each channel's `mean` and `scale`, and the diagonal of `dynamics`.

        `scale` multiplies all of a channel's movement about its mean, and is 1 in a typical series.
        """
        if not {"all", "scale"} & {name.partition("[")[0] for name in names}:
            return
        for name, declared in self.declared_parameters().items():
            if name not in ("mean", "dynamics"):
                setattr(self, name, replace(declared, varies=torch.zeros(declared.shape).bool()))
        self.scale = parameter([1.0] * self.data.n_channels, positive, fixed=True, varies=True)

    def system(self) -> System:
        given = {name: getattr(self, name, None) for name in System._fields}
        if self.n_states > self.n_shocks:
            carried = self.moving_average @ self.state_noise
            given["state_noise"] = torch.cat([self.state_noise, carried], -2)
        if hasattr(self, "scale"):
            given["loading"] = self.scale[..., None] * self.loading
            given["obs_noise"] = self.scale * self.obs_noise
        if self.frequencies:
            given["obs_input"] = joined(
                getattr(self, "obs_input", self.season[..., :0]), self.season
            )
            if self.data.n_inputs:
                given["state_input"] = pad(self.state_input, (0, self.season.shape[-1]))
        return System(**given)  # type: ignore[arg-type]

    def exogenous(self, step: Step) -> Tensor:
        """Return the inputs, less their mean in the fitted data, and then the seasons' waves."""
        inputs = super().exogenous(step)
        return joined(inputs, waves(step.time, self.frequencies)) if self.frequencies else inputs

    def derived(self) -> dict[str, Tensor]:
        return describe_dynamics(self.system())

    def remedies(self) -> dict[str, str]:
        more = min(MAX_STATES, self.n_states + max(self.n_states, 2))
        return {
            "autocorrelation": f"more states (--model.options.state_dim {more})"
            + ", or a season (--model.options.period STEPS)" * (not self.frequencies),
            "size_autocorrelation": "--config volatility, if the series are changes or returns",
        }

    def guess_parameters(self, batch: Batch) -> dict[str, Any]:
        spread = batch.values.new_tensor(self.data.spread)
        regressors, least = self.exogenous(steps_of(batch)), 4 * NOISE_FLOOR * spread
        batch, spreads = levelled(batch, self.variation, "mean", "scale")
        regressors, seasonal = regressors.tensor_split([self.data.n_inputs], -1)
        if self.frequencies:
            design = joined(seasonal, regressors, torch.ones_like(seasonal[..., :1]))
            fit = regress(design, batch.values, batch.mask.any(-1).to(design))[0]
            spreads |= {"season": (season := fit[:, : seasonal.shape[-1]])}
            batch = replace(batch, values=batch.values - seasonal @ season.T)
        guess = guess_linear(batch, regressors, self.n_states, spread, least) | spreads
        guess["state_noise"] = guess["state_noise"][: self.n_shocks, : self.n_shocks]
        return {name: value for name, value in guess.items() if hasattr(self, name)}


def _partly_free(start: Tensor, free: Tensor, scale: Tensor) -> Any:
    """In the default of a fixed parameter, NaN marks a free entry, which starts at `loc`."""
    return parameter(start.masked_fill(free.bool(), torch.nan), fixed=True, loc=start, scale=scale)
