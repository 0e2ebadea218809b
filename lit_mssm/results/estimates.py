"""Parameters in natural units, with their standard errors."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from lit_mssm.inference.uncertainty import UNIDENTIFIED_ABOVE, Z_95
from lit_mssm.models.mixture import Mixture
from lit_mssm.models.variation import CORRELATION, Variation, effect_name, spread_name


class Estimate(NamedTuple):
    cluster: int
    parameter: str  # with the entry of an array, as state_noise[1,0] or spread(mean[0])
    estimate: float
    std_error: float  # NaN unless the status is "estimated"
    status: str  # estimated, fixed, unidentified, or unrefined (no errors), or none (no value)

    @classmethod
    def of(cls, cluster: int, parameter: str, estimate: float, error: float) -> "Estimate":
        """From an error that is 0 if fixed, inf if not identified and NaN if not computed."""
        status = {0.0: "fixed", np.inf: "unidentified"}.get(
            error, "estimated" if error > 0 else "unrefined"
        )
        status = "none" if np.isnan(estimate) else status
        return cls(cluster, parameter, estimate, error if status == "estimated" else np.nan, status)


def natural_values(mixture: Mixture, vector: Tensor) -> Tensor:
    """(cluster, entry), with the weight as the last entry."""
    slots = mixture.slots
    values = mixture.constrain(torch.where(slots >= 0, vector[slots], 0.0), mixture.held.double())
    if mixture.family.variation is not None:
        values = mixture.family.variation.reported(values)
    return torch.cat(
        [mixture.flatten(values), vector[-mixture.n_clusters :].softmax(0)[:, None]], 1
    )


def delta_errors(jacobian: Tensor, covariance: Tensor | None) -> Tensor:
    """sqrt(diag(J covariance J')). Without a covariance, NaN for all that is not constant."""
    if covariance is None:
        return torch.where(jacobian.norm(dim=-1) > 0, torch.nan, jacobian.norm(dim=-1))
    return ((jacobian @ covariance) * jacobian).sum(-1).clamp(min=0).sqrt()


def reaching(errors: Tensor, distances: Sequence[Tensor], min_factor: float = 1.4) -> Tensor:
    """Widen the errors whose 95% intervals fall far short of `distances` along the ridges."""
    needed = torch.stack([0 * errors, *distances]).nan_to_num(0.0).abs().amax(0) / Z_95
    return needed.where((needed > min_factor * errors) & (errors > 0), errors)


def standard_errors(
    mixture: Mixture, covariance: Tensor | None, ridge_ends: Sequence[Tensor] = ()
) -> Tensor:
    """Return errors laid out as `natural_values`: 0 where fixed, and inf where not identified.

    They are by the delta method, and reach the `ridge_ends`, which are like `Mixture.vector()`.
    Without a covariance, the errors of free entries are NaN.
    """
    vector = mixture.vector().detach().double()
    jacobian = torch.func.jacrev(lambda vector: natural_values(mixture, vector), chunk_size=256)(
        vector
    )
    reach, errors = jacobian.norm(dim=-1), delta_errors(jacobian, covariance)
    if covariance is None:
        return errors
    here = natural_values(mixture, vector)
    errors = reaching(errors, [natural_values(mixture, end) - here for end in ridge_ends])
    unidentified = ~(errors <= UNIDENTIFIED_ABOVE * reach)
    # Near an end of its interval, a parameter may have a vague logit and yet be well determined.
    narrow = (errors <= UNIDENTIFIED_ABOVE * _widths(mixture).to(errors) / 4) & (errors <= reach)
    unidentified &= ~narrow
    unidentified[:, -1] = errors[:, -1] > 0.5  # no weight can have a wider spread
    if (variation := mixture.family.variation) is not None:
        marks, named = (mixture.unflatten(part[:, :-1]) for part in (unidentified, errors))
        for name in variation.varying:  # near zero the likelihood is flat in a spread, by symmetry
            marks[spread_name(name)].fill_(False)
        if CORRELATION in marks:  # beside a spread of zero it means nothing, whatever its reach
            marks[CORRELATION].copy_(~(named[CORRELATION] <= UNIDENTIFIED_ABOVE))
    return errors.masked_fill(unidentified, torch.inf)


def _widths(mixture: Mixture) -> Tensor:
    """Of each entry's interval, or 0 if it has none; laid out as a row of `natural_values`."""
    widths = {
        name: torch.zeros(1, *p.shape)
        + getattr(p.constraint, "upper_bound", np.inf)
        - p.lower_bound
        for name, p in mixture.declared.items()
    }
    return torch.nn.functional.pad(mixture.flatten(widths).nan_to_num(0.0, 0.0), (0, 1))


def entry_name(name: str, place: tuple[int, ...]) -> str:
    return f"{name}[{','.join(map(str, place))}]" if place else name


def entry_names(mixture: Mixture) -> list[str | None]:
    """For a row of `natural_values`, without its weight; None for what is zero by construction."""
    variation = mixture.family.variation
    added, names = _added_names(variation) if variation else {}, []
    for name, declared in mixture.declared.items():
        triangular = declared.is_a(torch.distributions.constraints.lower_cholesky)
        names += added.get(name) or [
            None if triangular and place[-1] > place[-2] else entry_name(name, place)
            for place in np.ndindex(*declared.shape)
        ]
    return names


def _added_names(variation: Variation) -> dict[str, list[str | None]]:
    def chosen(name: str, mask: Tensor) -> list[str | None]:
        return [entry_name(name, at) if mask[at] else None for at in np.ndindex(*mask.shape)]

    own = variation.names
    names = {
        CORRELATION: [
            f"correlation({own[j]}, {own[i]})" if j < i else None
            for i, j in np.ndindex(len(own), len(own))
        ]
    }
    for name, mask in variation.varying.items():
        names[spread_name(name)] = [one and spread_name(one) for one in chosen(name, mask)]
    for (name, covariate), mask in variation.shifted.items():
        entries = chosen(name, mask)
        names[effect_name(name, covariate)] = [e and effect_name(e, covariate) for e in entries]
    return names


def _with_weights(mixture: Mixture, weights: Sequence[float] | None) -> Tensor:
    natural = natural_values(mixture, mixture.vector().detach().double())
    if weights is not None:
        natural[:, -1] = natural.new_tensor(weights)
    return natural


def list_estimates(
    mixture: Mixture, errors: Tensor, weights: Sequence[float] | None = None
) -> Iterator[Estimate]:
    """Every entry, except those that are zero by construction.

    With covariates, give the summary's `weights`; the mixture's own hold at their mean.
    """
    names, values = entry_names(mixture), _with_weights(mixture, weights).tolist()
    order = [(-1, "weight"), *((entry, name) for entry, name in enumerate(names) if name)]
    for cluster, row in enumerate(errors.tolist()):
        for entry, name in order:
            yield Estimate.of(cluster, name, values[cluster][entry], row[entry])


def cluster_summaries(
    mixture: Mixture, errors: Tensor, sizes: list[int], weights: Sequence[float] | None = None
) -> list[dict[str, Any]]:
    """As in summary.json. An error is null where it is unknown; fixed parameters have none."""
    natural, variation = _with_weights(mixture, weights), mixture.family.variation
    unidentified = [e for e in list_estimates(mixture, errors) if e.status == "unidentified"]
    own = variation.declared if variation else mixture.declared
    summaries = []
    for cluster, size in enumerate(sizes):
        values, named_errors = (mixture.unflatten(part[cluster, :-1]) for part in (natural, errors))
        summaries.append(
            {
                "weight": float(natural[cluster, -1]),
                "weight_std_error": plain(errors[cluster, -1]),
                "size": size,
                "params": {name: plain(values[name]) for name in own},
                "std_errors": {
                    name: plain(named_errors[name]) for name in own if named_errors[name].any()
                },
                **(_variation_summary(variation, values, named_errors) if variation else {}),
                "unidentified": [e.parameter for e in unidentified if e.cluster == cluster],
            }
        )
    return summaries


def _variation_summary(
    variation: Variation, values: dict[str, Tensor], errors: dict[str, Tensor]
) -> dict[str, Any]:
    """Key correlations by the names of two parameters, and effects by parameter and covariate."""
    found: dict[str, Any] = {}
    for suffix, named, diagonal in ("s", values, 1.0), ("_std_errors", errors, 0.0):
        if variation.varying:
            found[f"spread{suffix}"] = {n: plain(named[spread_name(n)]) for n in variation.varying}
        if CORRELATION in named:
            rows = plain((named[CORRELATION] + named[CORRELATION].T).fill_diagonal_(diagonal))
            found[f"correlation{suffix}"] = {
                name: dict(zip(variation.names, row, strict=True))
                for name, row in zip(variation.names, rows, strict=True)
            }
        for name, covariate in variation.shifted:
            effects = found.setdefault(f"effect{suffix}", {}).setdefault(name, {})
            effects[covariate] = plain(named[effect_name(name, covariate)])
    return found


def plain(tensor: Tensor) -> Any:
    """Numbers and nested lists for JSON, with None for what is not finite."""
    if tensor.ndim:
        return [plain(part) for part in tensor]
    return float(tensor) if tensor.isfinite() else None


def format_estimate(estimate: Estimate) -> str:
    """Rounded to two digits of the error."""
    value, error = estimate.estimate, estimate.std_error
    if estimate.status == "none":
        return "none"
    if estimate.status != "estimated":
        return f"{value:.4g}" + {"fixed": " (fixed)", "unidentified": " ± ?"}.get(
            estimate.status, ""
        )
    decimals = 1 - int(np.floor(np.log10(error)))
    if -3 <= decimals <= (9 if abs(value) > 0.01 else 6):
        return f"{value:z.{max(decimals, 0)}f} ± {error:.{max(decimals, 0)}f}"
    digits = int(np.clip(np.log10(abs(value) / error + 1) + 1, 1, 14))
    return f"{value:.{digits}e} ± {error:.1e}"
