"""What the errors of a cluster's estimates add to the uncertainty of a series' random effects."""

from typing import NamedTuple

import torch
from torch import Tensor

from lit_mssm.models.mixture import Mixture
from lit_mssm.models.variation import spread_name
from lit_mssm.results.estimates import delta_errors, natural_values
from lit_mssm.results.own_scale import OwnScale


class ClusterErrors(NamedTuple):
    """Each is (cluster, own), on the `OwnScale`. Errors that are shown as ± ? are kept here."""

    typical: Tensor  # 0 if it is fixed
    spread: Tensor
    n_series: Tensor  # that share the typical value


def cluster_errors(mixture: Mixture, covariance: Tensor | None, sizes: Tensor) -> Tensor | None:
    """`ClusterErrors`, stacked; or None if nothing varies or the fit has no errors."""
    variation = mixture.family.variation
    if variation is None or not variation.size or covariance is None:
        return None
    scale = OwnScale.of(variation, covariance.device)

    def typical_and_spread(vector: Tensor) -> Tensor:
        values = mixture.unflatten(natural_values(mixture, vector)[:, :-1])
        spreads = {name: values[spread_name(name)] for name in variation.varying}
        return torch.stack([scale.unbounded(variation.entries(values)), variation.entries(spreads)])

    jacobian = torch.func.jacrev(typical_and_spread, chunk_size=256)(mixture.vector().double())
    slots, sizes = variation.entries(mixture.unflatten(mixture.slots)), sizes.double()[:, None]
    counts = (((slots[:, None] == slots) & (slots >= 0)) * sizes).sum(1).maximum(sizes)
    return torch.cat([delta_errors(jacobian, covariance), counts.clamp(min=1.0)[None]])


def estimation_variance(
    mean: Tensor, variance: Tensor, centre: Tensor, prior_variance: Tensor, errors: ClusterErrors
) -> Tensor:
    """Return what to add to a random effect's posterior `variance` V (Kass and Steffey 1989).

    The posterior mean m is c + S d log p(Y) / dc, for the typical value c and the prior variance S.
    So if the n series that share c are alike in design, all the estimates together add

        error(c)^2 - (S + V) / n:

    that part of c's error which the other parameters cause, and so all its series share. A fixed c
    leaves its part to the others, which adds at most (S - V) / n. The error of the spread adds

        (V / S)^2 error(spread)^2 (1 + 4 (m - c)^2 / S),

    which keeps an interval open where the spread is near zero. All are (series, own).
    """
    shared = errors.typical.square() - (prior_variance + variance) / errors.n_series
    shared = shared.where(errors.typical != 0, (prior_variance - variance) / errors.n_series)
    shrinkage = (variance / prior_variance).nan_to_num(1.0).clamp(max=1.0)
    distance = ((mean - centre).square() / prior_variance).nan_to_num(0.0, 0.0)
    of_spread = (shrinkage * errors.spread).square() * (1 + 4 * distance)
    return shared.nan_to_num(0.0).clamp(min=0.0) + of_spread.nan_to_num(0.0, 0.0)
