"""Find each series' shift and stretch, by its correlation with a template.

    log p(y | warp) = -(n / 2) log(1 - r^2) + constant

That is the likelihood of a regression on the warped template with correlation r > 0, for n
independent values. With warps on a grid it is one product of matrices for all series (Gaffney and
Smyth 2004, joint probabilistic curve clustering and alignment).
"""

from typing import NamedTuple, Self

import torch
from torch import Tensor

from lit_mssm.models.own_layout import Layout
from lit_mssm.models.warps import warp_grid, warped

MAX_POINTS = 128  # longer series are averaged over blocks of steps


class Traces(NamedTuple):
    """Series on the span, without their levels and with a mean square of 1."""

    values: Tensor  # (series, channel, point); 0 where not seen
    seen: Tensor  # (series, point)
    bases: Tensor  # (warp, point, cosine)

    @classmethod
    def of(cls, values: Tensor, seen: Tensor, ages: Tensor, layout: Layout) -> Self:
        """Average (series, channel, time) `values` by their `ages`, (series, time)."""
        width = -(-layout.n_steps // MAX_POINTS)
        n_points, weights = -(-layout.n_steps // width), seen * (ages < layout.n_steps)[:, None]
        blocks = (ages.long() // width).clamp(max=n_points - 1)[:, None].expand_as(values)
        sums, counts = (
            values.new_zeros(*values.shape[:2], n_points).scatter_add_(2, blocks, part)
            for part in (values * weights, weights.to(values))
        )
        level = sums.sum(2, keepdim=True) / counts.sum(2, keepdim=True).clamp(min=1)
        means, known = (sums / counts - level).nan_to_num(0.0), (counts > 0).any(1).to(values)
        size = (means.square().sum((1, 2)) / known.sum(1).clamp(min=1)).sqrt().clamp(min=1e-12)
        middles = (torch.arange(n_points).to(values) + 0.5) * width - 0.5
        bases = layout.cosines(warped(middles, warp_grid()[0].to(values)[:, None], layout.n_steps))
        return cls(means / size[:, None, None], known, bases)

    def log_joint(self, templates: Tensor, share: float = 0.5) -> Tensor:
        """Return (series, template, warp). A `share` of the points count as independent."""
        bank = torch.einsum("kcj,wpj->kwcp", templates, self.bases)
        bank = (bank - bank.mean(3, keepdim=True)).flatten(0, 1)
        counts = self.seen.sum(1, keepdim=True).clamp(min=1)
        sizes = (self.seen @ bank.square().sum(1).T * counts).sqrt().clamp(min=1e-12)
        correlations = (self.values.flatten(1) @ bank.flatten(1).T / sizes).clamp(0, 1 - 1e-9)
        logs = -share * counts / 2 * (-correlations.square()).log1p()
        return logs.unflatten(1, (len(templates), -1)) + warp_grid()[1].to(logs)

    def best_warps(self, templates: Tensor) -> tuple[Tensor, Tensor]:
        """Return each series' likeliest warp, and the log prior of the warps that are as likely."""
        warps, log_prior = (part.to(templates) for part in warp_grid())
        joint = self.log_joint(templates).amax(1)
        height, best = joint.max(1)
        return warps[best], log_prior[best] + joint.logsumexp(1) - height
