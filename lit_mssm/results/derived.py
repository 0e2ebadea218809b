"""A family's derived quantities, such as a period, with errors by the delta method."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lit_mssm.inference.uncertainty import UNIDENTIFIED_ABOVE
from lit_mssm.models.mixture import Mixture
from lit_mssm.results.estimates import Estimate, delta_errors, entry_name, plain, reaching


@torch.no_grad()
def derived_summaries(
    mixture: Mixture,
    covariance: Tensor | None,
    ridge_ends: Sequence[Tensor] = (),
    sizes: Sequence[int] = (),
) -> list[dict[str, Any]]:
    """Return each cluster's `derived` and `derived_std_errors`, at its typical values.

    A value is null where the cluster has none, and an error where it is unknown.
    """
    summaries = []
    for cluster in range(mixture.n_clusters):
        entries = (mixture.slots[cluster] >= 0).nonzero()[:, 0]
        slots = mixture.slots[cluster, entries]
        own = None if covariance is None else covariance[slots][:, slots].double()
        values, errors = {}, {}
        rows = mixture.rows()[cluster].double()
        ends = [
            _at(mixture, cluster, rows.index_put((entries,), end[slots])[None])
            for end in ridge_ends
        ]
        model = mixture.family.bind(mixture.constrain(rows, mixture.held[cluster].double()))
        spreads = model.derived_spreads() if sizes else {}
        for name, (value, slopes) in _with_slopes(mixture, cluster, entries).items():
            error = reaching(delta_errors(slopes, own), [end[name][0] - value for end in ends])
            known = value.isfinite() & (error <= UNIDENTIFIED_ABOVE * slopes.norm(dim=-1))
            if name in spreads:
                error = error.hypot(spreads[name] / max(sizes[cluster], 1) ** 0.5)
            values[name], errors[name] = plain(value), plain(error.where(known, torch.nan))
        summaries.append({"derived": values, "derived_std_errors": errors} if values else {})
    return summaries


def _at(mixture: Mixture, cluster: int, rows: Tensor) -> dict[str, Tensor]:
    held = mixture.held[cluster].double().expand_as(rows)
    found = mixture.family.bind(mixture.constrain(rows, held)).derived()
    return {name: torch.as_tensor(value).double() for name, value in found.items()}


def _with_slopes(
    mixture: Mixture, cluster: int, entries: Tensor, step: float = 1e-5, chunk_size: int = 128
) -> dict[str, tuple[Tensor, Tensor]]:
    """Each quantity, and its slope along each of `entries` of the cluster's row: (..., entry).

    By central differences: autograd fails on repeated eigenvalues, and spreads one NaN to all.
    """
    row, at = mixture.rows()[cluster].double(), partial(_at, mixture, cluster)
    values = {name: value[0] for name, value in at(row[None]).items()}
    slopes = {name: [value.new_zeros(0, *value.shape)] for name, value in values.items()}
    for chunk in entries.split(chunk_size) if values and len(entries) else ():
        moves = step * torch.nn.functional.one_hot(chunk, len(row)).double()
        for name, moved in at(torch.cat([row + moves, row - moves])).items():
            slopes[name].append(torch.sub(*moved.chunk(2)) / (2 * step))
    return {name: (values[name], torch.cat(slopes[name]).movedim(0, -1)) for name in values}


def derived_estimates(clusters: list[dict[str, Any]], refined: bool) -> Iterator[Estimate]:
    """From the summary's `clusters`, but for the quantities that none of them has."""
    for name in clusters[0].get("derived", ()):
        values, errors = (
            np.array([cluster[key][name] for cluster in clusters], dtype=float)
            for key in ("derived", "derived_std_errors")
        )
        errors[np.isnan(errors) & refined] = np.inf
        for cluster, *place in np.ndindex(*values.shape):
            if np.isfinite(values[:, *place]).any():
                value, error = float(values[cluster, *place]), float(errors[cluster, *place])
                yield Estimate.of(cluster, entry_name(name, tuple(place)), value, error)
