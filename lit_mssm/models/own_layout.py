"""Which parts a series has in `OwnCurves`, and where its random effects enter."""

import math
from dataclasses import dataclass
from typing import NamedTuple, Self

import torch
from torch import Tensor

from lit_mssm.linalg import joined
from lit_mssm.models.contract import DataProfile
from lit_mssm.models.seasons import n_waves, waves

MAX_PARTIAL = 7.0  # of its inverse hyperbolic tangent, so that no draw rounds to a unit root


class OwnValues(NamedTuple):
    """Each is (..., channel, entry). Sizes are in the standard units of the channel's `Link`."""

    curve: Tensor  # coefficients of cosines; the first is the level
    season: Tensor  # coefficients of waves
    effects: Tensor  # of the inputs: first their total effects, then those of their delays
    memory: Tensor  # atanh of the partial autocorrelations of the movement about those three
    log_scale: Tensor  # of that movement
    shape: Tensor  # of its shocks; see `distributions.sinh_arcsinh`
    presence: Tensor  # the log odds that a value is not zero, if the series are intermittent

    @property
    def partial(self) -> Tensor:
        return self.memory.clamp(-MAX_PARTIAL, MAX_PARTIAL).tanh()

    @property
    def coefficients(self) -> Tensor:
        """Return those of `Layout.design`."""
        return torch.cat([self.curve, self.season, self.effects], -1)


class Link(NamedTuple):
    """standard value = (g(y) - center) / spread, with g(y) = asinh(y / knee), or y if knee = 0.

    Above its knee g is a logarithm, but it takes any number. Each part broadcasts against y.
    """

    knee: Tensor
    center: Tensor
    spread: Tensor

    @classmethod
    def bare(cls, knee: Tensor) -> Self:
        return cls(knee, torch.zeros_like(knee), torch.ones_like(knee))

    def __call__(self, values: Tensor) -> Tensor:
        return (
            values.where(self.knee == 0, (values / self.knee).asinh()) - self.center
        ) / self.spread

    def inverse(self, standard: Tensor) -> Tensor:
        bare = self.center + self.spread * standard
        return bare.where(self.knee == 0, self.knee * bare.clamp(-300, 300).sinh())

    def unit(self, values: Tensor) -> Tensor:
        """Return the size of one standard unit at these values, in the data's units."""
        return self.spread * values.hypot(self.knee).where(self.knee > 0, 1.0)


@dataclass(frozen=True)
class Layout:
    """The parts of the model.

    Attributes:
        n_steps: The curve spans ages from 0 to this, and holds its first and last value outside.
        n_cosines: Of the curve.
        n_lags: Of the movement's autoregression.
        periods: Of the seasons, in steps.
        frequencies: Of their waves, in cycles a step.
        n_inputs: That have an effect.
        decays: Each input also acts through its exponential averages with these decays.
        origin: The step of the common clock at age 0. None: each series' own first step.
        cycle: Steps after which that clock's ages begin again, as when each series is a day.
        links: The fields of each channel's `Link`. Without any, the data's own center and spread.
        is_intermittent: Each value is zero by a chance of its own.
        chance: See `movement_information`: 1 makes a partial autocorrelation's square unbiased.
    """

    n_steps: int
    n_cosines: int
    n_lags: int
    periods: tuple[float, ...] = ()
    frequencies: tuple[float, ...] = ()
    n_inputs: int = 0
    decays: tuple[float, ...] = ()
    origin: int | None = None
    cycle: int | None = None
    links: tuple[tuple[float, float, float], ...] = ()
    is_intermittent: bool = False
    chance: float = 0.0

    @property
    def sizes(self) -> list[int]:
        """Return those of the fields of `OwnValues`."""
        columns = self.n_cosines, n_waves(self.frequencies), self.n_inputs * (1 + len(self.decays))
        return [*columns, self.n_lags, 1, 2, int(self.is_intermittent)]

    @property
    def size(self) -> int:
        return sum(self.sizes)

    @property
    def n_columns(self) -> int:
        return sum(self.sizes[:3])

    def split(self, own: Tensor) -> OwnValues:
        return OwnValues(*own.split(self.sizes, -1))

    def link(self, profile: DataProfile, like: Tensor) -> Link:
        plain = [(0.0, *pair) for pair in zip(profile.center, profile.spread, strict=True)]
        return Link(*like.new_tensor(self.links or plain).T)

    def first_ages(self, first_times: Tensor) -> Tensor:
        """Return the ages of series that begin at these steps. Off the span, that is 0."""
        if self.origin is None:
            return torch.zeros_like(first_times)
        ages = (first_times - self.origin) % self.cycle if self.cycle else first_times - self.origin
        return ages * ((ages >= 0) & (ages < self.n_steps))

    def cosines(self, age: Tensor) -> Tensor:
        """Return (..., cosine). Over the span each has a mean square of 1."""
        orders = torch.arange(self.n_cosines, dtype=age.dtype, device=age.device)
        phase = (age.clamp(0, self.n_steps - 1)[..., None] + 0.5) * math.pi / self.n_steps
        return (phase * orders).cos() * (1 + orders.sign()).sqrt()

    def design(self, age: Tensor, time: Tensor, drivers: Tensor) -> Tensor:
        """Return the regressors, (..., column), from ages, the clock and `drivers`."""
        return joined(self.cosines(age), 2**0.5 * waves(time, self.frequencies), drivers)

    def standard_inputs(self, inputs: Tensor, profile: DataProfile) -> Tensor:
        center, spread = inputs.new_tensor([profile.input_center, profile.input_spread])
        return ((inputs - center) / spread)[..., : self.n_inputs]

    def next_drivers(self, inputs: Tensor, before: Tensor | None) -> Tensor:
        """Return standard `inputs`, followed by how far each of their averages lags behind them.

        So an input that stays changed acts by its own coefficient alone: its total effect.
        """
        now = inputs.repeat(*[1] * (inputs.ndim - 1), len(self.decays))
        if before is None or not self.decays:
            return joined(inputs, 0 * now)
        last, lags = before.tensor_split([self.n_inputs], -1)
        decays = inputs.new_tensor(self.decays).repeat_interleave(self.n_inputs)
        return joined(inputs, decays * (lags + last.tile(len(self.decays)) - now))

    def drivers(self, inputs: Tensor, profile: DataProfile) -> Tensor:
        """Return `next_drivers` along the whole of (series, time, input)."""
        inputs = self.standard_inputs(inputs, profile)
        if not self.decays:
            return inputs
        found: list[Tensor] = []
        for now in inputs.unbind(1):
            found.append(self.next_drivers(now, found[-1] if found else None))
        return torch.stack(found, 1)
