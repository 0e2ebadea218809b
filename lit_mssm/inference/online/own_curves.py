"""One-step predictions of `auto`, which learn a series' curve, memory and scale as its rows come.

After a gap the autoregression begins again from order 0, which keeps its predictions calibrated.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import cast

import torch
from torch import Tensor

from lit_mssm.distributions.sinh_arcsinh import to_normal
from lit_mssm.inference.online.random_effects import Learned, Sensitivity
from lit_mssm.inference.online.switching import arrived
from lit_mssm.inference.online.tracker import Belief, Predictions, Rows, row_by_row, student
from lit_mssm.models import lattice
from lit_mssm.models.mixture import Mixture
from lit_mssm.models.own_curves import OwnCurves
from lit_mssm.models.own_layout import MAX_PARTIAL, OwnValues
from lit_mssm.models.warps import warp_grid, warped


@dataclass(frozen=True)
class CurveTracker:
    """Axes are (series, cluster, channel, ...). Each channel learns by itself.

    Attributes:
        mixture: Of an `OwnCurves` family.
        least_spread: Of the memory and the log scale, so that a long series can correct the fit's.
    """

    mixture: Mixture
    least_spread: float = 0.1

    @property
    def family(self) -> OwnCurves:
        return cast(OwnCurves, self.mixture.family)

    @property
    def width(self) -> int:
        return 3 * self._prior.covariance.numel()

    @cached_property
    def _population(self) -> tuple[OwnValues, Tensor]:
        """Each cluster's mean random effects, and their covariance within a channel."""
        directions, values = self.family.directions, self.mixture.values()
        roots = directions.loadings.to(values["spread"]) @ values["spread"][:, None]
        covariance = roots @ roots.mT + directions.spreads.to(roots).square().diag_embed()
        return directions.layout.split(directions.own_values(values["position"])), covariance

    @cached_property
    def _prior(self) -> Learned:
        """Of the regression, the memory and the log scale."""
        (own, covariance), layout = self._population, self.family.layout
        mean = torch.cat([own.coefficients, own.memory, own.log_scale], -1)
        covariance = covariance[..., : mean.shape[-1], : mean.shape[-1]].clone()
        covariance.diagonal(dim1=-2, dim2=-1)[..., layout.n_columns :].clamp_(
            min=self.least_spread**2
        )
        if len(self.family.directions.templates):  # a series' shift and stretch are yet unknown
            (warps, logs), ages = (
                (x.to(mean) for x in warp_grid()),
                torch.arange(layout.n_steps).to(mean),
            )
            moved = layout.cosines(
                warped(ages, warps[:, None], layout.n_steps)
            ).mT @ layout.cosines(ages)
            curves = torch.einsum("kci,wij->kcwj", own.curve, moved) / layout.n_steps
            mean[..., : layout.n_cosines] = center = logs.softmax(0) @ curves
            gaps = (curves - center[..., None, :]) * logs.softmax(0).sqrt()[:, None]
            covariance[..., : layout.n_cosines, : layout.n_cosines] += gaps.mT @ gaps
        return Learned(mean, covariance)

    def blank(self, n_series: int) -> Belief:
        layout, (mean, covariance) = self.family.layout, self._prior
        n_channels, zeros = self.family.data.n_channels, mean.cpu().new_zeros
        return {
            "own": mean.cpu().expand(n_series, *mean.shape),
            "own_covariance": covariance.cpu().expand(n_series, *covariance.shape),
            "context": zeros(n_series, 1, 1, 1 + layout.sizes[2]),
            "lags": zeros(n_series, 1, n_channels, layout.n_lags),  # the latest first
            "designs": zeros(n_series, 1, layout.n_lags, layout.n_columns),
            "order": zeros(n_series, 1, n_channels),
            "counts": zeros(n_series, 1, n_channels, 2),  # of the values, and of those not zero
        }

    def follow(self, belief: Belief, recent: Tensor, rows: Rows) -> tuple[Belief, Predictions]:
        return row_by_row(self._advance, belief, recent, rows)

    def _advance(self, belief: Belief, recent: Tensor, row: Rows) -> tuple[Belief, Predictions]:
        family, layout = self.family, self.family.layout
        values, seen = row.values[:, :, 0], row.seen[:, :, 0]
        contexts = family.context(None, row.step), family.context(belief["context"], row.step)
        context = torch.where(row.is_first[..., None], *contexts)
        design = layout.design(context[..., 0], row.step.time, context[..., 1:])
        link, learned = (
            layout.link(family.data, values),
            Learned(belief["own"], belief["own_covariance"]),
        )

        mean, sensitivity = self._predicted(learned.mean, belief, design)
        variance, degrees = learned.predictive(sensitivity)
        error = link(values) - mean
        normal, logs = to_normal(error / variance.sqrt(), self._population[0].shape)
        score, heavier = student(normal, degrees)
        logs = logs + heavier + (normal.square() + (2 * torch.pi / variance).log()) / 2
        logs, mean, mass = (
            logs - link.unit(values).log(),
            link.inverse(mean),
            torch.zeros_like(mean),
        )
        is_amount = seen & (values != 0) if layout.is_intermittent else seen
        if layout.is_intermittent:
            chance = self._chance_of_amount(belief["counts"])
            mass, mean = (1 - chance) * (values == 0), chance * mean
            level = (1 - chance * torch.special.ndtr(-score)).where(
                values != 0, mass * row.levels[:, :, 0]
            )
            score, logs = (
                torch.special.ndtri(level),
                (logs + chance.log()).where(values != 0, mass.log()),
            )

        learned = learned.after(error, sensitivity, is_amount)
        if recent.shape[1] > 1:
            learned = learned.mixed_with(self._prior, arrived(recent)[..., None])
        after = {
            "own": learned.mean,
            "own_covariance": learned.covariance,
            "context": context,
            "lags": torch.cat([link(values)[..., None], belief["lags"][..., :-1]], -1),
            "designs": torch.cat([design, belief["designs"][:, :, :-1]], 2),
            "order": (belief["order"] + 1) * is_amount,
            "counts": belief["counts"] + torch.stack([seen, is_amount], -1),
        }
        parts = mean, score, logs, mass, logs.where(seen, 0.0).sum(-1)
        return after, Predictions(*(part[:, :, None] for part in parts))

    def _predicted(self, own: Tensor, belief: Belief, design: Tensor) -> tuple[Tensor, Sensitivity]:
        layout = self.family.layout
        coefficients, memory, log_scale = own.split([layout.n_columns, layout.n_lags, 1], -1)
        is_used = torch.arange(layout.n_lags, device=own.device) < belief["order"][..., None]
        partial = memory.clamp(-MAX_PARTIAL, MAX_PARTIAL).tanh() * is_used
        weights, by_partial = lattice.coefficients(partial)
        movement = (belief["lags"] - coefficients @ belief["designs"].mT) * is_used
        mean = (coefficients * design).sum(-1) + (weights * movement).sum(-1)
        by_memory = (movement[..., None] * by_partial).sum(-2) * (1 - partial.square()) * is_used
        of_mean = torch.cat([design - weights @ belief["designs"], by_memory, 0 * log_scale], -1)
        of_log_variance = torch.cat([0 * coefficients, -2 * partial, 2 + 0 * log_scale], -1)
        variance = (2 * log_scale[..., 0]).exp() * lattice.shock_share(partial)
        return mean, Sensitivity(variance, of_mean, of_log_variance)

    def _chance_of_amount(self, counts: Tensor) -> Tensor:
        """By a Beta prior with about the mean and the variance of the cluster's log odds."""
        own, covariance = self._population
        chance = own.presence[..., 0].sigmoid()
        weight = 1 / (
            chance * (1 - chance) * covariance[..., -1, -1].clamp(min=self.least_spread**2)
        )
        return (weight * chance + counts[..., 1]) / (weight + counts[..., 0])
