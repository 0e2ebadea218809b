"""Parameters in natural units, with their standard errors."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from lit_mssm.inference.uncertainty import UNIDENTIFIED_ABOVE
from lit_mssm.models.mixture import Mixture


class Estimate(NamedTuple):
    cluster: int
    parameter: str  # with the entry of an array, as state_noise[1,0]
    estimate: float
    std_error: float  # NaN unless the status is "estimated"
    status: str  # estimated, fixed, unidentified, or unrefined if no errors were computed


def _natural(mixture: Mixture, vector: Tensor) -> Tensor:
    """(cluster, entry), with the weight as the last entry."""
    slots = mixture.slots
    values = mixture.constrain(torch.where(slots >= 0, vector[slots], 0.0), mixture.held.double())
    return torch.cat(
        [mixture.flatten(values), vector[-mixture.n_clusters :].softmax(0)[:, None]], 1
    )


def standard_errors(mixture: Mixture, covariance: Tensor | None) -> Tensor:
    """By the delta method, laid out as `_natural`: 0 where fixed, inf where not identified.

    Without a covariance, the errors of free entries are NaN.
    """
    vector = mixture.vector().detach().double()
    jacobian = torch.func.jacrev(lambda vector: _natural(mixture, vector), chunk_size=256)(vector)
    reach = jacobian.norm(dim=-1)
    if covariance is None:
        return torch.where(reach > 0, torch.nan, reach)
    errors = ((jacobian @ covariance) * jacobian).sum(-1).clamp(min=0).sqrt()
    unidentified = ~(errors <= UNIDENTIFIED_ABOVE * reach)
    # Near an end of its interval, a parameter may have a vague logit and yet be well determined.
    narrow = (errors <= UNIDENTIFIED_ABOVE * _widths(mixture).to(errors) / 4) & (errors <= reach)
    unidentified &= ~narrow
    unidentified[:, -1] = False
    return errors.masked_fill(unidentified, torch.inf)


def _widths(mixture: Mixture) -> Tensor:
    """Of each entry's interval, or 0 if it has none; laid out as a row of `_natural`."""
    widths = {
        name: torch.zeros(1, *p.shape)
        + getattr(p.constraint, "upper_bound", np.inf)
        - p.lower_bound
        for name, p in mixture.declared.items()
    }
    return torch.nn.functional.pad(mixture.flatten(widths).nan_to_num(0.0, 0.0), (0, 1))


def list_estimates(mixture: Mixture, errors: Tensor) -> Iterator[Estimate]:
    """Every entry, except those that are zero by construction."""
    names, structural = [], []
    for name, declared in mixture.declared.items():
        for place in np.ndindex(*declared.shape):
            names.append(f"{name}[{','.join(map(str, place))}]" if place else name)
            triangular = declared.is_a(torch.distributions.constraints.lower_cholesky)
            structural.append(triangular and place[-1] > place[-2])
    values = _natural(mixture, mixture.vector().detach().double()).tolist()
    order = [len(names), *(entry for entry in range(len(names)) if not structural[entry])]
    for cluster, row in enumerate(errors.tolist()):
        for entry in order:
            error = row[entry]
            status = {0.0: "fixed", np.inf: "unidentified"}.get(
                error, "estimated" if error > 0 else "unrefined"
            )
            name = [*names, "weight"][entry]
            yield Estimate(
                cluster,
                name,
                values[cluster][entry],
                error if status == "estimated" else np.nan,
                status,
            )


def cluster_summaries(mixture: Mixture, errors: Tensor, sizes: list[int]) -> list[dict[str, Any]]:
    """As in summary.json. An error is null where it is unknown; fixed parameters have none."""
    natural = _natural(mixture, mixture.vector().detach().double())
    estimates = list(list_estimates(mixture, errors))
    summaries = []
    for cluster, size in enumerate(sizes):
        named_errors = mixture.unflatten(errors[cluster, :-1])
        summaries.append(
            {
                "weight": float(natural[cluster, -1]),
                "weight_std_error": _plain(errors[cluster, -1]),
                "size": size,
                "params": {
                    name: _plain(value)
                    for name, value in mixture.unflatten(natural[cluster, :-1]).items()
                },
                "std_errors": {
                    name: _plain(error)
                    for name, error in named_errors.items()
                    if (error != 0).any()
                },
                "unidentified": [
                    e.parameter
                    for e in estimates
                    if e.cluster == cluster and e.status == "unidentified"
                ],
            }
        )
    return summaries


def _plain(tensor: Tensor) -> Any:
    if tensor.ndim:
        return [_plain(part) for part in tensor]
    return float(tensor) if tensor.isfinite() else None


def format_estimate(estimate: Estimate) -> str:
    """Rounded to two digits of the error."""
    value, error = estimate.estimate, estimate.std_error
    if estimate.status != "estimated":
        return f"{value:.4g}" + {"fixed": " (fixed)", "unidentified": " ± ?"}.get(
            estimate.status, ""
        )
    decimals = 1 - int(np.floor(np.log10(error)))
    if -3 <= decimals <= 6:
        return f"{value:z.{max(decimals, 0)}f} ± {error:.{max(decimals, 0)}f}"
    digits = int(np.clip(np.log10(abs(value) / error + 1) + 1, 1, 14))
    return f"{value:.{digits}e} ± {error:.1e}"
