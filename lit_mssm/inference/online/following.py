"""One-step predictions of a whole mixture, with each series' recent memberships."""

from typing import NamedTuple

import torch
from torch import Tensor

from lit_mssm.data.batch import Batch
from lit_mssm.inference.online import switching
from lit_mssm.inference.online.finite import FiniteTracker, has_chances
from lit_mssm.inference.online.kalman import KalmanTracker, VaryingKalmanTracker
from lit_mssm.inference.online.own_curves import CurveTracker
from lit_mssm.inference.online.particles import ParticleTracker
from lit_mssm.inference.online.tracker import Belief, Predictions, Rows, Tracker, mixture_score
from lit_mssm.models.finite import is_finite
from lit_mssm.models.mixture import Mixture
from lit_mssm.models.own_curves import OwnCurves


class Followed(NamedTuple):
    """`predictions` are without their axis for the cluster."""

    belief: Belief
    predictions: Predictions
    memberships: Tensor  # (series, time, cluster): given the rows so far


def tracker_for(mixture: Mixture) -> Tracker:
    family = mixture.family
    if isinstance(family, OwnCurves):
        return CurveTracker(mixture)
    if is_finite(family) and family.variation is None and has_chances(family):
        return FiniteTracker(mixture)
    if not family.is_linear:
        return ParticleTracker(mixture)
    has_own = family.variation is not None and family.variation.size > 0
    return VaryingKalmanTracker(mixture) if has_own else KalmanTracker(mixture)


def blank_belief(mixture: Mixture, tracker: Tracker, n_series: int) -> Belief:
    recent = torch.zeros(n_series, mixture.n_clusters, dtype=torch.float64)
    return tracker.blank(n_series) | {"recent": recent}


@torch.no_grad()
def follow(
    mixture: Mixture, tracker: Tracker, belief: Belief, batch: Batch, levels: Tensor
) -> Followed:
    """Go on through the `batch`, whose `start` counts each series' earlier steps."""
    weights = mixture.log_weights_of(batch).double().exp()
    recent = weights.where(batch.start[:, None] == 0, belief["recent"])
    own = {name: part for name, part in belief.items() if name != "recent"}
    own, by_cluster = tracker.follow(own, recent, Rows.of(batch, levels))
    mean, score, log_marginal, mass, logs = (x.double().movedim(1, -1) for x in by_cluster)
    after = switching.filtered(recent, logs, batch.valid)
    before = torch.cat([recent[:, None], after[:, :-1]], 1)
    shares = switching.in_force(before)[:, :, None]

    def mixed(parts: Tensor) -> Tensor:
        return (shares * parts.where(shares > 0, 0.0)).sum(-1)

    predictions = Predictions(
        mixed(mean),
        mixture_score(score, shares),
        mixed(log_marginal.exp()).log(),
        mixed(mass),
        (
            switching.predicted(before).log() + logs.nan_to_num(-torch.inf, None, -torch.inf)
        ).logsumexp(-1),
    )
    return Followed(own | {"recent": after[:, -1]}, predictions, after)
