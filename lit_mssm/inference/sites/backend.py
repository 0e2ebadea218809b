"""The backend of `OwnCurves`. A series is read once; after that only its site matters."""

import hashlib
import math

import torch
from torch import Tensor

from lit_mssm.data.batch import Batch
from lit_mssm.data.series import by_length
from lit_mssm.inference.exact.backend import ExactBackend
from lit_mssm.inference.likelihood import IMPOSSIBLE
from lit_mssm.inference.protocol import Review
from lit_mssm.inference.sites.errors import estimate_covariance
from lit_mssm.inference.sites.own_values import site_chunks
from lit_mssm.inference.sites.run import SiteRun
from lit_mssm.inference.sites.site import Site
from lit_mssm.models.contract import StateSpaceModel
from lit_mssm.models.mixture import Mixture
from lit_mssm.models.own_curves import OwnCurves
from lit_mssm.runtime.parallel import map_chunks

MAX_PAIRS = 20_000  # of a series and a cluster, whose small matrices are in memory at once


class SiteBackend(ExactBackend):
    """Its likelihood is approximate, but has no noise."""

    def run(self, model: StateSpaceModel, batch: Batch, history: bool = True) -> SiteRun:
        assert isinstance(model, OwnCurves)
        return SiteRun(model, batch)

    def sites(self, mixture: Mixture, data: Batch) -> Site:
        """In the shared directions, on the CPU. Those of the last `data` are remembered."""
        family, device = mixture.family, mixture.logits.device
        assert isinstance(family, OwnCurves)
        digest, remembered = hashlib.sha1(usedforsecurity=False), family.directions.remembered
        for places in by_length(data.lengths.cpu().numpy()):
            group = data[torch.as_tensor(places)]
            for part in group.values, group.mask, group.lengths, group.offset, group.inputs:
                digest.update(part.cpu().contiguous().numpy().data)
        digest.update(data.lengths.cpu().numpy().tobytes())

        def work(rows: Tensor) -> tuple[Tensor, ...]:
            return rows, *self.run(family, data[rows].trimmed().to(device)).site

        if (key := digest.digest()) not in remembered:
            rows, *parts = map_chunks(work, site_chunks(family.layout, data), 0, device)
            remembered.clear()
            remembered[key] = Site(*parts).take(rows.argsort())
        return remembered[key]

    def differentiable_joint(self, mixture: Mixture, batch: Batch, candidates: Tensor) -> Tensor:
        joint = _likelihoods(mixture, self.run(mixture.family, batch).site)
        return (joint + mixture.log_weights_of(batch)).masked_fill(~candidates, -math.inf)

    @torch.no_grad()
    def joint(self, mixture: Mixture, data: Batch, candidates: Tensor, seed: int) -> Tensor:
        sites, device = self.sites(mixture, data), mixture.logits.device
        chunks = torch.arange(len(data)).split(MAX_PAIRS // mixture.n_clusters)
        parts = [_likelihoods(mixture, sites.take(rows).to(device)).cpu() for rows in chunks]
        joint = torch.cat(parts) + mixture.log_weights_of(data).cpu()
        joint = joint.nan_to_num(IMPOSSIBLE, IMPOSSIBLE, IMPOSSIBLE)
        return joint.masked_fill(~candidates, -math.inf)

    def review(self, mixture: Mixture, data: Batch, memberships: Tensor, seed: int) -> Review:
        return Review(estimate_covariance(mixture, data, self.sites(mixture, data), memberships))


def _likelihoods(mixture: Mixture, sites: Site) -> Tensor:
    """log p(Y | cluster), as (series, cluster)."""
    values, each = mixture.values(), sites.take((slice(None), None))
    return each.against(values["position"], values["spread"] @ values["spread"].mT).log_likelihood
