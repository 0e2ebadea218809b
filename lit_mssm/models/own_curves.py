"""The base of `auto`: every series has a curve and linear dynamics of its own."""

from typing import Self

import torch
from torch import Tensor
from torch.distributions import Distribution, Normal, constraints

from lit_mssm.distributions import sinh_arcsinh
from lit_mssm.models import lattice
from lit_mssm.models.contract import DataProfile, StateSpaceModel, Step
from lit_mssm.models.directions import Directions, OwnValues
from lit_mssm.models.parameters import parameter


class OwnCurves(StateSpaceModel):
    """For each channel,

        y[t] = curve(t) + scale u[t],    u a stationary autoregression with skewed, heavy shocks

    A series' random effects (`OwnValues`) follow from a point z in a few `Directions`, and a
    cluster is z ~ N(position, spread spread'). The state is the series' age, then for each channel
    the curve and the lattice of scale u. Without `own` bound, a series has its cluster's mean
    values.
    """

    own: Tensor  # (..., channel, own)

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
        return 1 + self.data.n_channels * (1 + self.layout.n_lags)

    @property
    def own_values(self) -> OwnValues:
        own = self.own if "own" in self.bound_values else self.directions.own_values(self.position)
        return self.layout.split(own)

    def with_own_values(self) -> Self:
        shift = self.spread @ torch.randn_like(self.position)[..., None]
        own = self.directions.own_values(self.position + shift[..., 0])
        own = own + self.directions.spreads.to(own) * torch.randn_like(own)
        return self.bind({**self.bound_values, "own": own})

    def initial(self, step: Step) -> Distribution:
        own = self.own_values
        age, scale = torch.zeros_like(self.position[..., 0]), own.log_scale.exp()
        mean = self.packed(age, self.curve(age), 0 * own.memory)
        scales = self.packed(age, 0 * scale[..., 0], scale.expand_as(own.memory))
        return Normal(mean, scales + torch.finfo(self.dtype).eps)

    def transition(self, state: Tensor, step: Step) -> Distribution:
        return _NextState(self, state)

    def emission(self, state: Tensor, step: Step) -> Distribution:
        signal = self.natural_states(state)[..., self.data.n_channels :]
        scale = self.own_values.log_scale[..., 0].exp() * state.new_tensor(self.data.spread)
        return Normal(signal, lattice.NUGGET * scale)

    def natural_states(self, state: Tensor) -> Tensor:
        _, curve, movement = self.unpacked(state)
        center, spread = state.new_tensor([self.data.center, self.data.spread])
        return torch.cat([center + spread * part for part in (curve, curve + movement[..., 0])], -1)

    def curve(self, age: Tensor) -> Tensor:
        """(..., channel), at ages of (...)."""
        return (self.own_values.curve * self.layout.cosines(age)[..., None, :]).sum(-1)

    def packed(self, age: Tensor, curve: Tensor, movement: Tensor) -> Tensor:
        """A state from (...), (..., channel) and (..., channel, lag), which broadcast."""
        parts = age[..., None], curve, movement.flatten(-2)
        leading = torch.broadcast_shapes(*(part.shape[:-1] for part in parts))
        return torch.cat([part.expand(*leading, -1) for part in parts], -1)

    def unpacked(self, state: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        end = 1 + self.data.n_channels
        return state[..., 0], state[..., 1:end], state[..., end:].unflatten(-1, (end - 1, -1))


class _NextState(Distribution):
    """One shock a channel moves the whole state, so the density is that of the new movements."""

    arg_constraints = {}
    support = constraints.real_vector

    def __init__(self, model: OwnCurves, state: Tensor) -> None:
        self.model, self.state, self.own = model, state, model.own_values
        leading = torch.broadcast_shapes(state.shape[:-1], self.own.curve.shape[:-2])
        super().__init__(leading, state.shape[-1:], validate_args=False)

    def expand(self, batch_shape: torch.Size, _instance: None = None) -> "_NextState":  # type: ignore[override]
        return _NextState(self.model, self.state.expand(*batch_shape, -1))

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
        age, _, movement = self.model.unpacked(self.state)
        shock = shock * self.own.log_scale[..., 0].exp()
        movement = lattice.advance(self.own.partial, movement, shock)
        return self.model.packed(age + 1, self.model.curve(age + 1), movement)
