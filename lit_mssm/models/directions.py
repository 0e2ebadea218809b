"""The directions, among a series' random effects in `OwnCurves`, in which clusters differ."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any, Literal, Self

import torch
from torch import Tensor

from lit_mssm.models.own_layout import Layout

Structure = Literal["dynamics", "memory", "season", "curve", "both"]  # in what clusters differ


@dataclass(frozen=True)
class Directions:
    """random effects = center + loadings z + spreads * e,  e ~ N(0, I),  where z has the clusters.

    That is a mixture of common factor analysers (Baek, McLachlan and Flack 2010).

    Attributes:
        layout: Of the random effects.
        center: (channel, own).
        loadings: (channel, own, direction).
        spreads: (channel, own).
        curve_prior: (2, channel, column): the mean and variance over all series, under which a
            series' curve, season and effects are told from its movement.
        templates: (template, channel, cosine): the curves to which each series is shifted and
            stretched; without any, none is.
        remembered: What a backend has worked out for the last batch.
    """

    layout: Layout
    center: Tensor
    loadings: Tensor
    spreads: Tensor
    curve_prior: Tensor
    templates: Tensor = field(default_factory=lambda: torch.zeros(0, dtype=torch.float64))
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
        tensors = {n: torch.tensor(saved[n], dtype=torch.float64) for n in names if n in saved}
        return cls(Layout(**saved["layout"]), **tensors)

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
