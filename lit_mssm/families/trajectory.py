"""A curve in time for each cluster: growth mixtures, as in lcmm (Proust-Lima et al. 2017)."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, Normal, constraints

from lit_mssm.data.batch import Batch
from lit_mssm.distributions.gaussian import Gaussian
from lit_mssm.errors import InputError
from lit_mssm.families.options import check_flag
from lit_mssm.families.trajectory_design import POWERS, Design
from lit_mssm.families.trajectory_guesses import guess_spreads, own_places, pooled_curves
from lit_mssm.families.trajectory_outcomes import outcome_named
from lit_mssm.families.trajectory_serial import Serial
from lit_mssm.models.closed_form import LinearForm, Predictive, Quadratic
from lit_mssm.models.contract import DataProfile, StateSpaceModel, Step
from lit_mssm.models.densities import emission_log_density, steps_of
from lit_mssm.models.parameters import parameter

POINT = 1e-12  # in units of the level: the spread that gives a certain state a density


class Trajectory(StateSpaceModel):
    """For each channel, with t the time since `time_origin`, which is 0 unless it is reported:

        level = intercept + slope t + quadratic t^2 + ... + spline(t) + input_effect inputs + serial
        y ~ outcome(level)

    Random effects come from `model.varying`, whose `all` is the polynomial's coefficients.

    Args:
        degree: Of the polynomial.
        knots: Of a natural cubic spline: how many, evenly spaced, or their times.
        outcome: gaussian, binary, ordinal or count.
        serial: Add an Ornstein-Uhlenbeck process, to a Gaussian outcome.
        cluster_effects: Each cluster has its own effects of the inputs.
        cluster_noise: Each has its own noise, serial process, dispersion or thresholds.
        origin: The time that the intercept speaks of. By default 0, or the first time if 0 is far.
        levels: Of an ordinal outcome: all, the lowest and the highest whole number, or "whole"
            for every whole number in the data's range. By default the values in the data.

    Example:
        >>> list(Trajectory(DataProfile.standard(), degree=2).declared_parameters())
        ['intercept', 'slope', 'quadratic', 'obs_noise']
    """

    closed_form = True
    uneven_times = True
    starts_anywhere = True
    obs_noise: Tensor

    def __init__(
        self,
        data: DataProfile,
        degree: int = 1,
        knots: int | Sequence[float] = 0,
        outcome: str = "gaussian",
        serial: bool = False,
        cluster_effects: bool = False,
        cluster_noise: bool = False,
        origin: float | None = None,
        levels: Sequence[float] | str | None = None,
    ) -> None:
        super().__init__(data)
        check_flag("serial", serial)
        check_flag("cluster_effects", cluster_effects)
        check_flag("cluster_noise", cluster_noise)
        self.design = Design(data, degree, knots, origin)
        self.time_zero_may_move = origin is None and isinstance(knots, int)
        self.outcome = outcome_named(outcome, data, levels)
        self.observation_support, self.is_gaussian = self.outcome.support, outcome == "gaussian"
        if serial and not self.is_gaussian:
            raise InputError(f"model.options.serial needs a Gaussian outcome, not {outcome}")
        if serial and data.is_censored:
            raise InputError("model.options.serial cannot be had with censored values")
        self.is_linear = self.is_gaussian and not data.is_censored
        self.has_serial, unit = serial, self.outcome.unit
        suffixes = [""] if len(unit) == 1 else [f"_{channel}" for channel in range(len(unit))]
        self.state_names = tuple(a + b for a in ("level", "serial")[: 1 + serial] for b in suffixes)
        self.step_width = 3 * (1 + 2 * serial) * len(unit) + len(self.design.moments) + 3

        # A coefficient's unit is how far it goes when the curve moves by one unit of the level.
        scales = unit.outer(self.design.root(range(len(self.design.moments))).norm(dim=1))
        for name, columns in self.design.columns.items():
            scale = scales[:, columns[0]] if name in POWERS else scales[:, list(columns)]
            loc = self.outcome.center if name == "intercept" else 0 * scale
            shared = name == "input_effect" and not cluster_effects
            varies = None if name in POWERS else False
            setattr(self, name, parameter(loc, loc=loc, scale=scale, shared=shared, varies=varies))
        vars(self).update(self.outcome.parameters(shared=not cluster_noise))
        if serial:
            noise: dict[str, Any] = {"shared": not cluster_noise, "varies": False}
            self.serial_scale = parameter(unit / 4, constraints.nonnegative, scale=unit, **noise)
            self.serial_time = parameter(0 * unit + data.typical_gap, constraints.positive, **noise)
        if self.design.origin:
            self.time_origin = parameter(self.design.origin, fixed=True)

    def curve(self, step: Step) -> Tensor:
        """The level without its serial part: (..., channel)."""
        return self._combined(self._columns(step))

    def initial(self, step: Step) -> Distribution:
        curve = self.curve(step)
        if self.has_serial:
            return self._with_serial(curve, torch.zeros_like(curve), self.serial_scale)
        return Normal(curve, POINT * self.outcome.unit.to(curve))

    def transition(self, state: Tensor, step: Step) -> Distribution:
        if not self.has_serial:
            return self.initial(step).expand(state.shape)
        decay = self._decay(step.dt)
        fresh = self.serial_scale * (1 - decay.square()).sqrt()
        return self._with_serial(self.curve(step), decay * state.chunk(2, -1)[1], fresh)

    def emission(self, state: Tensor, step: Step) -> Distribution:
        return self.outcome.distribution(state[..., : self.data.n_channels], self)

    def exact_log_likelihood(self, batch: Batch) -> Tensor:
        step = steps_of(batch)
        if self.has_serial:
            return self._quadratic(batch, []).value
        return emission_log_density(self, self.curve(step), step, batch.values, batch.mask).sum(1)

    def exact_quadratic(self, batch: Batch) -> Quadratic | None:
        assert self.variation is not None
        places = own_places(self.design, self.variation)
        linear = [place for place in places if place]
        return self._quadratic(batch, linear) if self.is_linear and linear == places else None

    def exact_paths(self, batch: Batch, n_draws: int) -> Tensor:
        curve = self.curve(steps_of(batch))
        if not self.has_serial:
            return curve.expand(n_draws, *curve.shape)
        serial = self._serial(batch, slice(None)).paths(batch.values - curve, batch.mask, n_draws)
        return torch.cat([curve + serial, serial], -1)

    def exact_forecast(self, batch: Batch, future: Step) -> Predictive:
        """Return the distribution of future Gaussian outcomes. A serial process decays."""
        mean, variance = self.curve(future), self.obs_noise.square()
        if self.has_serial:
            errors = batch.values - self.curve(steps_of(batch))
            last, spread = self._serial(batch, slice(None)).last(errors, batch.mask, batch.lengths)
            decay = self._decay(future.dt.cumsum(1))
            mean = mean + decay * last
            variance = variance + self.serial_scale.square().lerp(spread, decay.square())
        return Predictive.gaussian(mean, variance)

    def linear_form(self, step: Step) -> LinearForm:
        """Its state is the serial process, which is zero if there is none."""
        eye = torch.eye(self.data.n_channels).to(step.time)
        zero = 0 * eye[0]
        decay, variance = (
            (self._decay(step.dt), self.serial_scale.square()) if self.has_serial else (zero, zero)
        )
        fresh, noise = (variance * (1 - decay.square())).diag_embed(), self.obs_noise.square()
        parts = decay.diag_embed(), zero, fresh, eye, self.curve(step), noise
        return LinearForm(*parts, zero, variance.diag_embed())

    def derived(self) -> Mapping[str, Tensor]:
        """The curve at the data's first and last time, where the inputs are at their mean."""
        like = getattr(self, POWERS[0])
        first, last = (
            self.curve(Step(like.new_tensor(self.data.input_center), like.new_tensor(time)))
            for time in self.data.time_range
        )
        ends = {"level_at_start": first, "level_at_end": last, "change": last - first}
        return {**ends, **self.outcome.derived(self)}

    def remedies(self) -> dict[str, str]:
        freer = "a freer curve (a higher --model.options.degree, or more --model.options.knots)"
        found = {"shape": freer, "autocorrelation": freer}
        if self.is_gaussian:
            found["own_scale"] = "--model.options.cluster_noise true, or a noise for each series "
            found["own_scale"] += "(--model.varying '[all,obs_noise]')"
        if self.is_gaussian and not self.has_serial:
            found["autocorrelation"] = "--model.options.serial true"
        return found

    def guess_parameters(self, batch: Batch) -> dict[str, Any]:
        columns, levels = self._columns(steps_of(batch)), self.signal(batch)
        coefficients, scatter = pooled_curves(self.design, columns, levels, batch.mask)
        scatter = scatter.where(scatter > 0, self.outcome.unit)
        guess = {
            name: coefficients[:, own[0] if name in POWERS else list(own)]
            for name, own in self.design.columns.items()
        }
        guess |= self.outcome.guess(scatter)
        if self.has_serial:
            guess["serial_scale"] = guess["obs_noise"] = guess["obs_noise"] / math.sqrt(2)
        if self.variation is not None and self.variation.size:
            guess |= guess_spreads(self.design, self.variation, scatter)
        return guess

    def guess_states(self, batch: Batch) -> Tensor:
        levels = self.signal(batch)
        return torch.cat([levels, 0 * levels], -1) if self.has_serial else levels

    def signal(self, batch: Batch) -> Tensor:
        return self.outcome.rough_levels(batch.values)

    def regressors(self, batch: Batch) -> Tensor:
        return self.design.of_time(batch.time - self.design.origin)[..., 1:]

    def _columns(self, step: Step) -> Tensor:
        origin = getattr(self, "bound_values", {}).get("time_origin", self.design.origin)
        columns = self.design.of_time(step.time - origin)
        if not self.data.n_inputs:
            return columns
        return torch.cat([columns, step.inputs.expand(*columns.shape[:-1], -1)], -1)

    def _combined(self, columns: Tensor) -> Tensor:
        """Term by term, since the coefficients that vary have more leading entries."""
        level = getattr(self, POWERS[0]) * columns[..., :1]
        for name, own in list(self.design.columns.items())[1:]:
            values, part = getattr(self, name), columns[..., own.start : own.stop]
            level = level + (
                values * part if name in POWERS else (values * part[..., None, :]).sum(-1)
            )
        return level

    def _decay(self, dt: Tensor) -> Tensor:
        return (-dt[..., None] / self.serial_time).exp()

    def _serial(self, batch: Batch, channels: Any) -> Serial:
        parts = self._decay(batch.dt), self.serial_scale, self.obs_noise
        return Serial(*(part[..., channels] for part in parts))

    def _with_serial(self, curve: Tensor, mean: Tensor, spread: Tensor) -> Distribution:
        point = (POINT * self.outcome.unit.to(curve)).diag()
        shock, point = torch.broadcast_tensors(spread.diag_embed() + point, point)
        root = torch.cat([torch.cat([shock, 0 * point], -1), torch.cat([shock, point], -1)], -2)
        return Gaussian(torch.cat(torch.broadcast_tensors(curve + mean, mean), -1), root)

    def _quadratic(self, batch: Batch, places: Sequence[tuple[int, int]]) -> Quadratic:
        """By whitening the residuals together with these (channel, column) of the design."""
        columns, n_channels = self._columns(steps_of(batch)), self.data.n_channels
        owners, chosen = [channel for channel, _ in places], [column for _, column in places]
        channels = slice(None) if n_channels == 1 else [*range(n_channels), *owners]
        both = torch.cat([batch.values - self._combined(columns), columns[..., chosen]], -1)
        mask, spreads = batch.mask[..., channels], self.obs_noise[..., channels]
        if self.has_serial:
            both, spreads = self._serial(batch, channels).whitened(both, mask)
        both = both * (mask / spreads)
        products = both.mT @ both
        logs = (spreads[..., :n_channels].log() + math.log(2 * math.pi) / 2) * batch.mask
        squares = products.diagonal(dim1=1, dim2=2)[:, :n_channels]
        if n_channels > 1:
            owner = batch.lengths.new_tensor(channels)
            products = products * (owner == owner[:, None])
        slope, curvature = products[..., n_channels:].split([n_channels, len(places)], 1)
        return Quadratic(-logs.sum((1, 2)) - squares.sum(1) / 2, slope.sum(1), curvature)
