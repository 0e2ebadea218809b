"""What a series has of its own in `OwnCurves`, and the directions in which clusters differ."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any, Literal, NamedTuple, Self

import torch
from torch import Tensor

Structure = Literal["dynamics", "curve", "both"]  # in which random effects the clusters differ

MAX_PARTIAL = 7.0  # of its inverse hyperbolic tangent, so that no draw rounds to a unit root


class OwnValues(NamedTuple):
    """Each is (..., channel, entry). Sizes are in units of the channel's spread over all series."""

    curve: Tensor  # coefficients of cosines; the first is the level
    memory: Tensor  # atanh of the partial autocorrelations of the movement about the curve
    log_scale: Tensor  # of that movement
    shape: Tensor  # of its shocks; see `distributions.sinh_arcsinh`

    @property
    def partial(self) -> Tensor:
        return self.memory.clamp(-MAX_PARTIAL, MAX_PARTIAL).tanh()


@dataclass(frozen=True)
class Layout:
    """The curve spans a series' first `n_steps`, and stays at its last value after them."""

    n_steps: int
    n_cosines: int
    n_lags: int

    @property
    def size(self) -> int:
        """Random effects a channel."""
        return self.n_cosines + self.n_lags + 3

    def split(self, own: Tensor) -> OwnValues:
        return OwnValues(*own.split([self.n_cosines, self.n_lags, 1, 2], -1))

    def cosines(self, age: Tensor) -> Tensor:
        """(..., cosine), at steps counted from a series' first. Each has a mean square of 1."""
        orders = torch.arange(self.n_cosines, dtype=age.dtype, device=age.device)
        phase = (age.clamp(max=self.n_steps - 1)[..., None] + 0.5) * math.pi / self.n_steps
        return (phase * orders).cos() * (1 + orders.sign()).sqrt()


@dataclass(frozen=True)
class Directions:
    """random effects = center + loadings z + spreads * e,  e ~ N(0, I),  where z has the clusters.

    That is a mixture of common factor analysers (Baek, McLachlan and Flack 2010).

    Attributes:
        layout: Of the random effects.
        center: (channel, own).
        loadings: (channel, own, direction).
        spreads: (channel, own).
        curve_prior: (2, channel, cosine): the mean and variance over all series, under which a
            series' curve is told from its movement.
        remembered: What a backend has worked out for the last batch.
    """

    layout: Layout
    center: Tensor
    loadings: Tensor
    spreads: Tensor
    curve_prior: Tensor
    remembered: dict[Any, Any] = field(default_factory=dict, init=False, repr=False, compare=False)

    @property
    def size(self) -> int:
        return self.loadings.shape[-1]

    @property
    def n_numbers(self) -> int:
        """Less those that a change of the coordinates z would take up."""
        n_loaded = int(self.loadings.any(-1).sum())
        return 2 * self.center.numel() + self.size * (n_loaded - self.size - 1)

    def own_values(self, position: Tensor) -> Tensor:
        """Their mean, (..., channel, own), at z of (..., direction)."""
        moves = position @ self.loadings.to(position).flatten(0, 1).T
        return self.center.to(position) + moves.unflatten(-1, self.center.shape)

    def to(self, device: torch.device) -> Self:
        return type(self)(self.layout, *(part.to(device) for part in self._tensors().values()))

    def plain(self) -> dict[str, Any]:
        """For `DataProfile.learned`."""
        lists = {name: part.tolist() for name, part in self._tensors().items()}
        return {"layout": dict(vars(self.layout)), **lists}

    @classmethod
    def from_plain(cls, saved: Mapping[str, Any]) -> Self:
        names = [item.name for item in fields(cls) if item.type is Tensor]
        tensors = (torch.tensor(saved[name], dtype=torch.float64) for name in names)
        return cls(Layout(**saved["layout"]), *tensors)

    @classmethod
    def standard(cls, n_channels: int) -> Self:
        """To simulate without a fit: z moves the fall, the dip in the middle, and the memory."""
        layout = Layout(n_steps=100, n_cosines=3, n_lags=1)
        eye = torch.eye(layout.size, dtype=torch.float64).expand(n_channels, -1, -1)
        spreads = eye.new_tensor([0.5, 0.05, 0.05, 0.02, 0.3, 0.02, 0.02]).expand(n_channels, -1)
        prior = torch.stack([0 * spreads[:, :3], 1 + 0 * spreads[:, :3]])
        return cls(layout, 0 * spreads, eye[..., 1:4], spreads, prior)

    def _tensors(self) -> dict[str, Tensor]:
        return {name: part for name, part in vars(self).items() if isinstance(part, Tensor)}
