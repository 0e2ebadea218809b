"""The covariance of the clusters' estimates, given the directions."""

import copy

import torch
from torch import Tensor

from lit_mssm.data.batch import Batch
from lit_mssm.inference.sites.site import Site
from lit_mssm.inference.uncertainty import with_prior
from lit_mssm.models.mixture import Mixture


@torch.no_grad()
def estimate_covariance(
    mixture: Mixture, data: Batch, sites: Site, memberships: Tensor, max_series: int = 3000
) -> Tensor:
    """By Louis (1982): the information if clusters were known, less the variance of the scores.

    With a cluster's mean m, its covariance S and its members' mean precision A, the former is
    dm'A dm + tr(A dS A dS) / 2 a series. Both come from at most `max_series`.
    """
    mixture, stride = copy.deepcopy(mixture).cpu(), -(-len(data) // max_series)
    rows, n_free = slice(None, None, stride), len(mixture.vector())
    data, sites, memberships = data.first_steps(1)[rows], sites.take(rows), memberships[rows]
    doubtful = memberships.amax(1) < 1 - 1e-3
    known = sites.noise.new_zeros(n_free, n_free)
    squares, total = torch.zeros_like(known), known.new_zeros(int(doubtful.sum()), n_free)

    def moments(row: Tensor) -> tuple[Tensor, Tensor]:
        values = mixture.constrain(row, mixture.held[0])
        return values["position"], values["spread"] @ values["spread"].mT

    for cluster, (row, slots) in enumerate(zip(mixture.rows(), mixture.slots, strict=True)):
        shares, free = memberships[:, cluster], slots >= 0
        of_mean, of_covariance = (d[..., free] for d in torch.func.jacrev(moments)(row))
        _, force, precision = sites.against(*moments(row))
        typical = torch.einsum("n,nij->ij", shares / shares.sum().clamp(min=1e-30), precision)
        turned = torch.einsum("ij,jkp->ikp", typical, of_covariance)
        block = of_mean.T @ typical @ of_mean + torch.einsum("ijp,jiq->pq", turned, turned) / 2
        known[slots[free, None], slots[free]] += shares.sum() * block

        force, precision, shares = force[doubtful], precision[doubtful], shares[doubtful, None]
        by_covariance = (force[:, :, None] * force[:, None] - precision).flatten(1) / 2
        certain = torch.eye(mixture.n_clusters).to(shares)[cluster].expand(len(shares), -1)
        own = force @ of_mean + by_covariance @ of_covariance.flatten(0, 1)
        scores = torch.cat([own, mixture.logit_scores(data[doubtful], certain)], 1)
        places = torch.cat([slots[free], torch.arange(n_free - mixture.n_logits, n_free)])
        squares[places[:, None], places] += scores.T @ (shares * scores)
        total[:, places] += shares * scores
    logits = slice(-mixture.n_logits, None)
    known[logits, logits] = mixture.logit_information(data, memberships.sum(1))
    known, missing = with_prior(stride * known), stride * (squares - total.T @ total)
    # By chance the scores of a few series can vary more than the information allows.
    for share in (1.0, 0.75, 0.5, 0.25, 0.0):
        factor, failed = torch.linalg.cholesky_ex(known - share * missing)
        if not failed:
            break
    return torch.cholesky_inverse(factor)
