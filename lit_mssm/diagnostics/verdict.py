"""Whether a fit can be trusted, and what to tell its user."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from lit_mssm.inference.likelihood import IMPOSSIBLE, NEGLIGIBLE, Likelihood
from lit_mssm.optimize.splitting import MIN_CERTAINTY, MIN_SIZE
from lit_mssm.optimize.state import RefinementState
from lit_mssm.results.assignment import Assignment


def failed_check(
    summary: dict[str, Any],
    likelihood: Likelihood,
    progress: RefinementState | None,
    order: Tensor,
    max_excess: float = 5.0,
    max_spread: float = 0.2,
) -> str | None:
    """Why a refinement that came to its end did not converge, if so.

    Args:
        summary: Of the fit.
        likelihood: Of its series.
        progress: Of its refinement.
        order: The refinement's number of each of the likelihood's clusters.
        max_excess: In nats over all series. By Markov's inequality, an estimate of the ELBO is
            this far above the log-likelihood with a chance below exp(-max_excess).
        max_spread: In nats per series: how far the filter's failures may move the mean.
    """
    if progress is not None and not likelihood.per_series.isfinite().all():
        return "no cluster can produce some of the series, so correct them or leave them out"
    if progress is None or not progress.converged:
        return progress.failure if progress else None
    excess = summary["elbo"] - summary["log_likelihood"]
    if (excess - 3 * likelihood.error) * summary["n_series"] > max_excess:
        return f"the log-likelihood is {excess:.2g} nats per series below its lower bound, the ELBO"
    heeded = likelihood.joint.masked_fill(progress.log_ratios[:, order] >= NEGLIGIBLE, IMPOSSIBLE)
    missed = (likelihood.joint.amax(1) - heeded.amax(1))[progress.log_likelihoods.isfinite()]
    if (missed > NEGLIGIBLE).any():
        return "it had ruled out the cluster that suits some series best"
    spread = float((likelihood.spread * likelihood.degenerate).mean())
    if spread > max_spread:
        return f"two runs of the filter differ by {spread:.2g} nats per series"
    return None


def fit_warnings(
    summary: dict[str, Any],
    assignment: Assignment,
    progress: RefinementState | None,
    failure: str | None,
    n_values: NDArray[np.int64] | None = None,
    is_too_large: bool = False,
) -> list[str]:
    """`is_too_large` says that the BIC would be lower without one of the clusters."""
    found = []
    if progress is None:
        found.append(
            "Refinement is off, so the estimates carry the ELBO's bias and have no errors."
        )
    elif is_too_large and not summary["converged"]:
        found.append(
            f"Refinement had not converged after {summary['refinement_steps']} steps"
            f"{f' ({failure})' if failure else ''}, so the estimates and their errors are "
            "provisional. The BIC would be lower without one of the clusters: fit fewer. To insist "
            "on this many, raise refine.max_epochs, and with a particle filter refine.particles."
        )
    elif failure:
        found.append(
            f"Refinement failed its check: {failure}. The estimates and their errors are "
            "provisional. Raise refine.max_effort and refine.max_epochs, and leave "
            "refine.particles unset."
        )
    elif progress.stalled:
        found.append(
            f"Refinement stalled after {summary['refinement_steps']} steps, so the estimates and "
            "their errors are provisional. The series of some cluster differ more than its model "
            "allows: try more clusters or another family, or raise refine.max_epochs to go on."
        )
    elif not summary["converged"]:
        found.append(
            f"Refinement had not converged after {summary['refinement_steps']} steps, so the "
            "estimates and their errors are provisional. Raise refine.max_epochs."
        )
    if n_empty := sum(cluster["size"] == 0 for cluster in summary["clusters"]):
        which = "The last cluster is" if n_empty == 1 else f"The last {n_empty} clusters are"
        found.append(f"{which} empty: the data support fewer clusters.")
    for number, cluster in enumerate(summary["clusters"][: summary["n_clusters"] - n_empty]):
        members = assignment.memberships[assignment.clusters == number, number]
        if members.mean() < MIN_CERTAINTY:
            found.append(
                f"Cluster {number} overlaps another; fewer clusters may describe the data."
            )
        elif cluster["size"] < MIN_SIZE <= summary["n_series"]:
            found.append(
                f"Cluster {number} has only {cluster['size']} series, which may be outliers."
            )
    if n_skipped := summary["skipped_steps"]:
        found.append(f"{n_skipped} training step(s) were not finite and were skipped.")
    return found + assignment.problems(n_values)
