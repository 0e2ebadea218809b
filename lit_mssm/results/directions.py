"""Where each series lies along the directions in which the clusters of `auto` differ."""

from typing import NamedTuple

import torch

from lit_mssm.data.series import SeriesSet, Values
from lit_mssm.inference.backends import choose_backend
from lit_mssm.inference.sites.backend import SiteBackend
from lit_mssm.models.mixture import Mixture
from lit_mssm.models.validation import checked_batch


class Positions(NamedTuple):
    names: list[str]
    estimate: Values  # (series, direction)
    std_error: Values


@torch.no_grad()
def positions_of(mixture: Mixture, series: SeriesSet) -> Positions | None:
    """Return None for a family that has no such directions."""
    backend = choose_backend(mixture.family)
    if not isinstance(backend, SiteBackend):
        return None
    site = backend.sites(mixture, checked_batch(mixture.family, series))
    errors = site.noise.diagonal(dim1=1, dim2=2).sqrt()
    names = [f"direction {number}" for number in range(errors.shape[1])]
    return Positions(names, site.point.numpy(), errors.numpy())
