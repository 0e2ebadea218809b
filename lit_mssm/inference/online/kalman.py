"""One-step predictions of a linear Gaussian family: exact, unless its series differ."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from lit_mssm.inference.kalman.batches import log_density
from lit_mssm.inference.online.random_effects import Learned, Sensitivity
from lit_mssm.inference.online.switching import arrived
from lit_mssm.inference.online.tracker import (
    Belief,
    Predictions,
    Rows,
    row_by_row,
    student,
    typical_values,
)
from lit_mssm.kernels.scans import recurrence
from lit_mssm.models.contract import Step
from lit_mssm.models.densities import at_defaults
from lit_mssm.models.linear_gaussian import scale_shape
from lit_mssm.models.mixture import Mixture


@dataclass(frozen=True)
class KalmanTracker:
    """Each cluster filters by itself, since the states of two need not mean the same."""

    mixture: Mixture

    @property
    def width(self) -> int:
        return self.mixture.n_clusters * self.mixture.family.state_dim**2

    def blank(self, n_series: int, *points: int) -> Belief:
        size = _form(*at_defaults(self.mixture.family)[::2]).dynamics.shape[-1]
        mean = torch.zeros(
            n_series, self.mixture.n_clusters, *points, 1, size, dtype=self.mixture.family.dtype
        )
        sums = mean.new_zeros(n_series, self.mixture.n_clusters, 1, 2)
        return {"mean": mean, "covariance": mean.diag_embed(), "sums": sums}

    def follow(self, belief: Belief, recent: Tensor, rows: Rows) -> tuple[Belief, Predictions]:
        model = self.mixture.family.bind(typical_values(self.mixture, rows.covariates))
        *matrices, spread = _form(model, rows.step)
        given = rows.values, rows.seen, rows.is_first, rows.valid
        mean, covariance, predicted, variances, errors, pieces = _step(
            belief["mean"], belief["covariance"], *matrices, *given
        )
        # How many values there have been, and the sum of their squared errors: before and after.
        terms = torch.stack([torch.ones_like(errors), errors.square() / pieces], -1)
        terms = terms.where(rows.seen[..., None], 0.0).sum(-2)
        sums = torch.cat([belief["sums"], terms], 2).cumsum(2)
        log_det = pieces.log().where(rows.seen, 0.0).sum(-1)
        standard = (rows.values - predicted) / variances.sqrt()
        if spread is None:
            joint = log_density(terms[..., 1], log_det, terms[..., 0], None)
            score, logs = standard, -(standard.square() + math.log(2 * math.pi)) / 2
        else:
            joint = (
                log_density(sums[..., 1], 0 * sums[..., 1], sums[..., 0], spread).diff()
                - log_det / 2
            )
            degrees, squares = (2 * scale_shape(spread)[..., None] + sums[:, :, :-1]).split(1, -1)
            score, logs = student(standard * (degrees / squares).sqrt(), degrees)
            variances = variances * squares / degrees
        found = Predictions(predicted, score, logs - variances.log() / 2, 0 * predicted, joint)
        return {"mean": mean, "covariance": covariance, "sums": sums[:, :, -1:]}, found


@dataclass(frozen=True)
class VaryingKalmanTracker:
    """A filter at the series' estimated random effects, and one beside it for each derivative.

    A series' own scale, if the family has one, is the last of those effects.
    """

    mixture: Mixture
    nudge: float = 1e-4

    @property
    def size(self) -> int:
        assert self.mixture.family.variation is not None
        return self.mixture.family.variation.size + 1

    @property
    def width(self) -> int:
        return 4 * self.size * (KalmanTracker(self.mixture).width + self.size)

    def blank(self, n_series: int) -> Belief:
        belief = KalmanTracker(self.mixture).blank(n_series, self.size)
        own = belief.pop("sums").new_zeros(n_series, self.mixture.n_clusters, 1, self.size)
        return belief | {"own": own, "own_covariance": (own + 1).diag_embed()}

    def follow(self, belief: Belief, recent: Tensor, rows: Rows) -> tuple[Belief, Predictions]:
        return row_by_row(self._advance, belief, recent, rows)

    def _advance(self, belief: Belief, recent: Tensor, row: Rows) -> tuple[Belief, Predictions]:
        family, own = self.mixture.family, belief["own"]
        assert family.variation is not None
        eye = torch.eye(self.size).to(own)
        # Axes: series, cluster, point, time. The last point is the estimate itself.
        typical = typical_values(self.mixture, row.covariates)
        points = (own + self.nudge * eye)[..., :-1]
        offsets = (points @ family.variation.root(typical)[:, :, 0].mT)[:, :, :, None]
        values = family.variation.moved({n: v[:, :, None] for n, v in typical.items()}, offsets)
        model, step = family.bind(values), Step(*(x[:, :, None] for x in (*row.step, row.step.dt)))
        *matrices, spread = _form(model, step)
        given = (part[:, :, None] for part in (row.values, row.seen, row.is_first, row.valid))
        mean, covariance, predicted, variances, errors, pieces = _step(
            belief["mean"], belief["covariance"], *matrices, *given
        )
        spread = 0 * own[..., 0] if spread is None else spread.expand(pieces.shape[:-1])[:, :, -1]

        def slopes(part: Tensor, by_scale: Tensor) -> Tensor:
            """Return (series, cluster, time, entry, own)."""
            found = ((part[:, :, :-1] - part[:, :, -1:]) / self.nudge).movedim(2, -1)
            return torch.cat([found, by_scale[..., None, None].expand(*found.shape[:-1], 1)], -1)

        def sensitivity(means: Tensor, variances: Tensor) -> Sensitivity:
            scaled = variances[:, :, -1] * (2 * spread * own[..., -1]).exp()[..., None]
            return Sensitivity(
                scaled, slopes(means, 0 * spread), slopes(variances.log(), 2 * spread)
            )

        learned = Learned(own, belief["own_covariance"])
        each = Learned(own[..., None, :], learned.covariance[..., None, :, :])
        total, degrees = each.predictive(sensitivity(predicted, variances))
        score, logs = student((row.values - predicted[:, :, -1]) / total.sqrt(), degrees)
        in_turn, joint = sensitivity(-errors, pieces), torch.zeros_like(spread)
        for channel, seen in enumerate(row.seen.unbind(-1)):
            one = Sensitivity(*(part.select(3, channel) for part in in_turn))
            error = errors[:, :, -1, :, channel] - (one.of_mean * (learned.mean - own)).sum(-1)
            variance, degrees = learned.predictive(one)
            joint += (student(error / variance.sqrt(), degrees)[1] - variance.log() / 2).where(
                seen, 0.0
            )
            learned = learned.after(error, one, seen)
        learned = learned.mixed_with(Learned(0 * eye[0], eye), arrived(recent)[..., None].to(own))
        shift = (slopes(mean, 0 * spread) * (learned.mean - own)[..., None, :]).sum(-1)
        after = {"mean": mean + shift[:, :, None], "covariance": covariance}
        found = Predictions(predicted[:, :, -1], score, logs - total.log() / 2, 0 * score, joint)
        return after | {"own": learned.mean, "own_covariance": learned.covariance}, found


def _form(model: Any, step: Step) -> Any:
    return model.linear_form(step)


@recurrence(2, mean=1, P=2, A=2, push=1, Q=2, C=2, level=1, R=1, start=1, start_P=2, y=1, seen=1)
def _step(
    mean: Tensor,
    P: Tensor,
    A: Tensor,
    push: Tensor,
    Q: Tensor,
    C: Tensor,
    level: Tensor,
    R: Tensor,
    start: Tensor,
    start_P: Tensor,
    y: Tensor,
    seen: Tensor,
    is_first: Tensor,
    valid: Tensor,
) -> tuple[Tensor, ...]:
    """Return the filtered moments, each channel's mean and variance, and its error and variance
    given the channels before it too (Koopman and Durbin 2000)."""
    before = mean, P
    mean, P = (A * mean[..., None, :]).sum(-1) + push, A @ P @ A.mT + Q
    # An explosive cluster's filter may overflow in a long gap, and then begins again.
    goes_on = (~is_first & (mean.abs().sum(-1) + P.abs().sum((-2, -1)) < 1e30))[..., None]
    mean, P = mean.where(goes_on, start), ((P + P.mT) / 2).where(goes_on[..., None], start_P)
    predicted = (C * mean[..., None, :]).sum(-1) + level
    variances, errors, pieces = ((C @ P) * C).sum(-1) + R, [], []
    for channel, loading in enumerate(C.unbind(-2)):
        cross = (P * loading[..., None, :]).sum(-1)
        pieces.append((loading * cross).sum(-1) + R[..., channel])
        errors.append((y - level)[..., channel] - (loading * mean).sum(-1))
        gain = (cross / pieces[-1][..., None]).where(seen[..., channel, None], 0.0)
        mean, P = mean + gain * errors[-1][..., None], P - gain[..., None] * cross[..., None, :]
    mean, P = mean.where(valid[..., None], before[0]), P.where(valid[..., None, None], before[1])
    return mean, P, predicted, variances, torch.stack(errors, -1), torch.stack(pieces, -1)
