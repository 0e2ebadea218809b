"""The base of `auto`: every series has a regression and linear dynamics of its own."""

from typing import Self

import torch
from torch import Tensor
from torch.distributions import Distribution, Normal, constraints

from lit_mssm.distributions import sinh_arcsinh
from lit_mssm.distributions.intermittent import Intermittent
from lit_mssm.linalg import joined
from lit_mssm.models import lattice
from lit_mssm.models.contract import DataProfile, StateSpaceModel, Step
from lit_mssm.models.directions import Directions
from lit_mssm.models.own_layout import OwnValues
from lit_mssm.models.parameters import parameter
from lit_mssm.models.warps import warp_grid, warped


class OwnCurves(StateSpaceModel):
    """For each channel, with a `Link` g,

        g(y[t]) = curve(warped age) + season(t) + effects . inputs[t] + scale u[t]

    where u is a stationary autoregression with skewed, heavy shocks. Intermittent series show y[t]
    only by chance, and else zero.

    A series' random effects (`OwnValues`) follow from a point z in a few `Directions`, and a
    cluster is z ~ N(position, spread spread'). The state is the series' age and its inputs'
    drivers, then for each channel the regression and the lattice of scale u. Without `own` bound, a
    series has its cluster's mean values.
    """

    own: Tensor  # (..., channel, own)
    warp: Tensor  # (..., 2)

    def __init__(self, data: DataProfile) -> None:
        super().__init__(data)
        learned, n_channels = data.learned, data.n_channels
        self.directions = (
            Directions.from_plain(learned) if learned else Directions.standard(n_channels)
        )
        self.layout, size = self.directions.layout, self.directions.size
        self.n_learned = self.directions.n_numbers if learned else 0
        numbers = [""] if n_channels == 1 else range(n_channels)
        self.state_names = tuple(f"{name}{n}" for name in ("curve", "signal") for n in numbers)
        self.position = parameter([0.0] * size)
        self.spread = parameter(torch.eye(size).double() / 10, constraints.lower_cholesky)

    @property
    def state_dim(self) -> int:
        return 1 + self.layout.sizes[2] + self.data.n_channels * (1 + self.layout.n_lags)

    @property
    def own_values(self) -> OwnValues:
        own = self.own if "own" in self.bound_values else self.directions.own_values(self.position)
        return self.layout.split(own)

    def with_own_values(self) -> Self:
        shift = self.spread @ torch.randn_like(self.position)[..., None]
        own = self.directions.own_values(self.position + shift[..., 0])
        own = own + self.directions.spreads.to(own) * torch.randn_like(own)
        drawn = {"own": own}
        if len(self.directions.templates):
            warps, log_prior = (part.to(own) for part in warp_grid())
            chosen = log_prior.exp().multinomial(own.shape[:-2].numel(), replacement=True)
            drawn["warp"] = warps[chosen].view(*own.shape[:-2], 2)
        return self.bind({**self.bound_values, **drawn})

    def derived_spreads(self, step: float = 1e-4) -> dict[str, Tensor]:
        """Return those that the random effects outside the directions cause, to first order."""
        center = self.directions.own_values(self.position)
        moves = step * self.directions.spreads.to(center).flatten().diag().view(-1, *center.shape)
        ahead, behind = (self.bind({"own": center + sign * moves}).derived() for sign in (1, -1))
        return {name: (ahead[name] - behind[name]).norm(dim=0) / (2 * step) for name in ahead}

    def initial(self, step: Step) -> Distribution:
        own, context = self.own_values, self.context(None, step)
        scale = own.log_scale.exp()
        mean = self.packed(context, self.regression(context, step), 0 * own.memory)
        scales = self.packed(0 * context, 0 * scale[..., 0], scale.expand_as(own.memory))
        return Normal(mean, scales + torch.finfo(self.dtype).eps)

    def transition(self, state: Tensor, step: Step) -> Distribution:
        return _NextState(self, state, step)

    def emission(self, state: Tensor, step: Step) -> Distribution:
        own, signal = self.own_values, self.natural_states(state)[..., self.data.n_channels :]
        unit = self.layout.link(self.data, state).unit(signal)
        amounts = Normal(signal, lattice.NUGGET * own.log_scale[..., 0].exp() * unit)
        return Intermittent(amounts, own.presence[..., 0]) if own.presence.shape[-1] else amounts

    def natural_states(self, state: Tensor) -> Tensor:
        _, curve, movement = self.unpacked(state)
        link = self.layout.link(self.data, state)
        return torch.cat([link.inverse(part) for part in (curve, curve + movement[..., 0])], -1)

    def context(self, before: Tensor | None, step: Step) -> Tensor:
        """Return the age and the drivers at `step`, from those `before` it."""
        layout, inputs = self.layout, self.layout.standard_inputs(step.inputs, self.data)
        if before is None:
            return joined(
                layout.first_ages(step.time)[..., None], layout.next_drivers(inputs, None)
            )
        return joined(before[..., :1] + 1, layout.next_drivers(inputs, before[..., 1:]))

    def regression(self, context: Tensor, step: Step) -> Tensor:
        """Return the curve, the season and the inputs' effects together, as (..., channel)."""
        age = context[..., 0]
        age = warped(age, self.warp, self.layout.n_steps) if "warp" in self.bound_values else age
        design = self.layout.design(age, step.time, context[..., 1:])
        return (self.own_values.coefficients * design[..., None, :]).sum(-1)

    def packed(self, context: Tensor, curve: Tensor, movement: Tensor) -> Tensor:
        """Return a state from a context, (..., channel) and (..., channel, lag); all broadcast."""
        return joined(context, curve, movement.flatten(-2))

    def unpacked(self, state: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        first, count = 1 + self.layout.sizes[2], self.data.n_channels
        context, curve, movement = state.tensor_split([first, first + count], -1)
        return context, curve, movement.unflatten(-1, (count, -1))


class _NextState(Distribution):
    """One shock a channel moves the whole state, so the density is that of the new movements."""

    arg_constraints = {}
    support = constraints.real_vector

    def __init__(self, model: OwnCurves, state: Tensor, step: Step) -> None:
        self.model, self.state, self.step, self.own = model, state, step, model.own_values
        leading = torch.broadcast_shapes(state.shape[:-1], self.own.curve.shape[:-2])
        super().__init__(leading, state.shape[-1:], validate_args=False)

    def expand(self, batch_shape: torch.Size, _instance: None = None) -> "_NextState":  # type: ignore[override]
        return _NextState(self.model, self.state.expand(*batch_shape, -1), self.step)

    def sample(self, sample_shape: torch.Size = torch.Size()) -> Tensor:  # type: ignore[override]  # noqa: B008
        normal = self.state.new_empty(*sample_shape, *self.batch_shape, self.own.shape.shape[-2])
        return self._after(sinh_arcsinh.from_normal(normal.normal_(), self.own.shape))

    @property
    def mean(self) -> Tensor:
        return self._after(self.state.new_zeros(()))

    def log_prob(self, value: Tensor) -> Tensor:
        size = self.own.log_scale[..., 0].exp() * lattice.shock_share(self.own.partial).sqrt()
        shock = self.model.unpacked(value - self.mean)[2][..., 0] / size
        return (sinh_arcsinh.to_normal(shock, self.own.shape)[1] - size.log()).sum(-1)

    def _after(self, shock: Tensor) -> Tensor:
        before, _, movement = self.model.unpacked(self.state)
        shock = shock * self.own.log_scale[..., 0].exp()
        movement = lattice.advance(self.own.partial, movement, shock)
        context = self.model.context(before, self.step)
        return self.model.packed(context, self.model.regression(context, self.step), movement)
