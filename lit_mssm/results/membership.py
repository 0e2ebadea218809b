"""How membership depends on covariates, and how clearly the series are told apart."""

import math
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.special import entr
from torch import Tensor

from lit_mssm.data.batch import Batch
from lit_mssm.inference.uncertainty import PLAUSIBLE_RANGE, Z_95
from lit_mssm.models.mixture import Mixture
from lit_mssm.results.estimates import delta_errors, plain

INTERCEPT = "(intercept)"


def mean_weights(mixture: Mixture, data: Batch, covariance: Tensor | None) -> tuple[Tensor, Tensor]:
    """The mean of p(cluster | covariates) over the series, and its error: each (cluster,).

    The error is of the logit's coefficients, and of which covariates happened to be sampled.
    """
    prior = mixture.log_weights_of(data).exp().double()
    if covariance is None:
        return prior.mean(0), torch.full_like(prior[0], torch.nan)
    # The gradient of a probability is the probability times its score.
    own = torch.eye(mixture.n_clusters)
    jacobian = torch.stack([mixture.logit_scores(data, prior * one).mean(0) for one in own])
    errors = delta_errors(jacobian, _of_logits(mixture, covariance))
    return prior.mean(0), (errors.square() + prior.var(0, correction=0) / len(data)).sqrt()


def membership_effects(mixture: Mixture, covariance: Tensor | None) -> dict[str, Any]:
    """The multinomial logit, per unit of each covariate, against the largest cluster:

        log p(cluster k) / p(cluster 0) = intercept[k] + sum over j of logit[k, j] covariate[j]

    A row has `cluster`, `covariate`, `logit`, `std_error`, and the `odds_ratio` with its 95%
    interval, `lower` and `upper`. The last is null if the data do not pin the logit down, as
    where a covariate separates the clusters entirely.
    """
    data, columns = mixture.family.data, list(mixture.covariate_columns)
    center, spread = (
        torch.tensor(part, dtype=torch.float64)[columns]
        for part in (data.covariate_center, data.covariate_spread)
    )
    # From the standardised covariates, with the intercept last, to raw ones with it first.
    raw = torch.block_diag((1 / spread).diag(), spread.new_ones(1, 1))
    raw[-1, :-1] = -center / spread
    own = torch.eye(mixture.n_clusters, dtype=torch.float64)
    jacobian = torch.kron(raw.roll(1, 0), own[1:] - own[:1])
    logits = jacobian @ mixture.vector().double()[-mixture.n_logits :]
    errors = delta_errors(jacobian, _of_logits(mixture, covariance))
    errors[errors > PLAUSIBLE_RANGE / 2 * jacobian.norm(dim=1)] = torch.nan
    names = [INTERCEPT, *(data.covariate_names[column] for column in columns)]
    logits, errors = (part.view(len(names), -1).T for part in (logits, errors))
    return {
        "reference_cluster": 0,
        "effects": [
            {
                "cluster": cluster,
                "covariate": name,
                "logit": float(logit),
                "std_error": plain(error),
                "odds_ratio": plain(logit.exp()),
                "lower": plain((logit - Z_95 * error).exp()),
                "upper": plain((logit + Z_95 * error).exp()),
            }
            for cluster, row in enumerate(zip(logits, errors, strict=True), start=1)
            for name, logit, error in zip(names, *row, strict=True)
        ],
    }


def odds_ratio_rows(summary: dict[str, Any]) -> list[list[str]]:
    """As text: the covariate, the cluster, the odds ratio and its interval."""

    def text(ratio: float | None) -> str:
        return "∞" if ratio is None else f"{ratio:.4g}"

    return [
        [
            row["covariate"],
            str(row["cluster"]),
            text(row["odds_ratio"]),
            "?" if row["std_error"] is None else f"{text(row['lower'])} to {text(row['upper'])}",
        ]
        for row in summary.get("membership", {}).get("effects", ())
        if row["covariate"] != INTERCEPT
    ]


def _of_logits(mixture: Mixture, covariance: Tensor | None) -> Tensor | None:
    return None if covariance is None else covariance[-mixture.n_logits :, -mixture.n_logits :]


def entropy(memberships: NDArray[np.float64]) -> float:
    """Minus the sum of p log p over all series and clusters."""
    return float(entr(memberships).sum())


def relative_entropy(memberships: NDArray[np.float64]) -> float:
    """1 - entropy / (N log M): 1 if every series is certain, and 0 if none is told apart.

    Example:
        >>> relative_entropy(np.array([[1.0, 0.0], [0.5, 0.5]]))
        0.5
    """
    n_series, n_clusters = memberships.shape
    return 1 - entropy(memberships) / (n_series * math.log(n_clusters)) if n_clusters > 1 else 1.0


def mean_memberships(memberships: NDArray[np.float64]) -> list[float | None]:
    """Of each cluster's own series; None for an empty one."""
    clusters = memberships.argmax(1)
    members = [column[clusters == k] for k, column in enumerate(memberships.T)]
    return [float(own.mean()) if len(own) else None for own in members]
