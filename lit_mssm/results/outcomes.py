"""Later outcomes by cluster, corrected for misclassification (Bolck, Croon and Hagenaars 2004).

If an outcome y depends on a series only through its cluster, then E(y | series) = p'm, for its
memberships p and the clusters' means m. So with proportional assignment (Vermunt 2010),

    m = (sum of p p')^-1 (sum of p y),

where the inverse undoes the table of misclassification. The errors are White's sandwich, plus
those that the mixture's own estimates pass on through p (Murphy and Topel 1985).
"""

import math
from typing import Any

import torch
from scipy.special import chdtrc
from torch import Tensor
from torch.nn.functional import one_hot

from lit_mssm.data.batch import Batch
from lit_mssm.data.series import SeriesSet
from lit_mssm.inference.likelihood import Likelihood
from lit_mssm.inference.protocol import Backend
from lit_mssm.models.mixture import Mixture
from lit_mssm.results.estimates import Estimate, format_estimate, plain


def outcome_summary(
    mixture: Mixture,
    backend: Backend,
    data: Batch,
    series: SeriesSet,
    likelihood: Likelihood,
    covariance: Tensor | None,
    max_series: int = 1000,
) -> dict[str, Any]:
    """Return `outcomes` and `outcome_tests`, as summary.json has them."""
    memberships = likelihood.joint.softmax(1).nan_to_num(0.0)
    unsure = ((memberships.amax(1) < 0.999) & memberships.any(1)).nonzero()[:, 0]
    rows = unsure[:: -(-len(unsure) // max_series) or 1]
    slopes = None
    # The thousands of estimates of `auto` would take too long.
    if covariance is not None and len(rows) and not mixture.family.data.learned:
        slopes = _membership_slopes(mixture, backend, data[rows], memberships[rows])
        slopes *= len(unsure) / len(rows)
    outcomes, tests = [], []
    for name, values in zip(series.outcome_names, torch.tensor(series.outcomes).T, strict=True):
        known, values = memberships * values.isfinite()[:, None], values.nan_to_num(0.0)
        is_told = known.sum(0) >= 1  # of a cluster with under one series, nothing is
        inverse = torch.linalg.pinv((known := known * is_told).T @ known, hermitian=True)
        means = inverse @ known.T @ values
        terms = known * _deviations(values, known, means, inverse)[:, None]
        spread = terms.T @ terms
        if slopes is not None and covariance is not None:
            passed = known[rows].T @ (means @ slopes)
            spread = spread + passed @ covariance @ passed.T
        spread = inverse @ spread @ inverse
        errors = spread.diagonal().sqrt().where(is_told & (known.sum(0) >= 2), torch.nan)
        outcomes += [
            {"outcome": name, "cluster": k, "estimate": plain(mean), "std_error": plain(error)}
            for k, (mean, error) in enumerate(
                zip(means.where(is_told, torch.nan), errors, strict=True)
            )
        ]
        if (is_known := errors.isfinite()).sum() > 1:
            tests.append(
                {"outcome": name} | _equality(means[is_known], spread[is_known][:, is_known])
            )
    return {"outcomes": outcomes, "outcome_tests": tests}


def _deviations(values: Tensor, memberships: Tensor, means: Tensor, inverse: Tensor) -> Tensor:
    """Return an estimate of the standard deviation of each series' outcome."""
    if ((values == 0) | (values == 1)).all():
        # A share of 0 or 1 would have no error, so add two of each (Agresti and Coull 1998).
        sizes = memberships.sum(0)
        chances = memberships @ ((sizes * means.clamp(0, 1) + 2) / (sizes + 4))
        return (chances * (1 - chances)).sqrt()
    # A series pulls the means towards itself, which its leverage corrects (HC2).
    leverages = (memberships @ inverse * memberships).sum(1).clamp(max=0.99)
    return (values - memberships @ means) / (1 - leverages).sqrt()


def _membership_slopes(mixture: Mixture, backend: Backend, data: Batch, shares: Tensor) -> Tensor:
    """Return d p[k] / d `Mixture.vector()` = p[k] (s[k] - p's), for the clusters' scores s."""
    weights, count = torch.ones(len(data)).double(), mixture.n_clusters
    scores = shares.new_zeros(len(data), count, len(mixture.vector()))
    for cluster in range(count):
        if (near := shares[:, cluster] > 1e-3).any():
            own = one_hot(torch.full((int(near.sum()),), cluster), count).bool()
            found = backend.scores(mixture, data[near], own, weights[near], False, cluster)
            scores[near, cluster] = found.halves.mean(0).nan_to_num(0.0, 0.0, 0.0)
    return shares[..., None] * (scores - shares[:, None] @ scores)


def _equality(means: Tensor, covariance: Tensor) -> dict[str, Any]:
    """Return Wald's test that all the means are equal."""
    contrasts, degrees = torch.eye(len(means)).to(means).diff(dim=0), len(means) - 1
    gaps, spread = contrasts @ means, contrasts @ covariance @ contrasts.T
    rounding = 1e-18 * (1 + means.square().max()) * torch.eye(degrees)
    statistic = float(gaps @ torch.linalg.solve(spread + rounding, gaps))
    return {
        "statistic": statistic,
        "degrees": degrees,
        "p_value": float(chdtrc(degrees, statistic)),
    }


def outcome_rows(summary: dict[str, Any]) -> list[list[str]]:
    """Return as text each outcome, its mean in every cluster, and the p-value."""
    tests = {test["outcome"]: test["p_value"] for test in summary.get("outcome_tests", ())}
    rows: dict[str, list[str]] = {}
    for one in summary.get("outcomes", ()):
        value, error = (math.nan if x is None else x for x in (one["estimate"], one["std_error"]))
        estimate = Estimate.of(one["cluster"], "", value, error or math.nan)
        rows.setdefault(one["outcome"], []).append(format_estimate(estimate))
    return [
        [name, *row, f"{tests[name]:.2g}" if name in tests else ""] for name, row in rows.items()
    ]
