"""Whether a fit can be trusted, and what to tell its user."""

from collections.abc import Iterator
from typing import Any

from torch import Tensor

from lit_mssm.diagnostics.problem import Problem
from lit_mssm.inference.likelihood import IMPOSSIBLE, NEGLIGIBLE, Likelihood
from lit_mssm.optimize.splitting import MIN_CERTAINTY, MIN_SIZE
from lit_mssm.optimize.state import State
from lit_mssm.results.assignment import Assignment


def failed_check(
    summary: dict[str, Any],
    likelihood: Likelihood,
    progress: State | None,
    order: Tensor,
    max_excess: float = 5.0,
    max_spread: float = 0.2,
) -> str | None:
    """Return why a refinement that came to its end did not converge, if so.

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


def convergence_problems(
    summary: dict[str, Any], progress: State | None, failure: str | None, is_too_large: bool
) -> list[Problem]:
    """Say why a fit has not converged. `is_too_large` says that a cluster is redundant."""
    if progress is None:
        facts = "Refinement is off, so the estimates carry the ELBO's bias and have no errors."
        return [Problem("unrefined", facts)]
    if summary["converged"]:
        return []
    steps = f"after {summary['refinement_steps']} steps"
    provisional = "so the estimates and their errors are provisional."
    if is_too_large:
        cause = f" ({failure})" if failure else ""
        facts = f"Refinement had not converged {steps}{cause}, {provisional}"
        remedy = (
            "The BIC would be lower without one of the clusters: fit fewer. To insist on this "
            "many, raise refine.max_epochs, and with a particle filter refine.particles."
        )
    elif failure:
        facts = (
            f"Refinement failed its check: {failure}. The estimates and their errors are "
            "provisional."
        )
        remedy = "Raise refine.max_effort and refine.max_epochs, and leave refine.particles unset."
    elif progress.status == "stalled":
        facts = f"Refinement stalled {steps}, {provisional}"
        remedy = (
            "The series of some cluster differ more than its model allows: try more clusters or "
            "another family, or raise refine.max_epochs to go on."
        )
    else:
        facts, remedy = (
            f"Refinement had not converged {steps}, {provisional}",
            "Raise refine.max_epochs.",
        )
    return [Problem("not_converged", facts, remedy)]


def cluster_problems(summary: dict[str, Any], assignment: Assignment) -> Iterator[Problem]:
    """Yield the clusters that are empty, overlap another, or are tiny."""
    if n_empty := sum(cluster["size"] == 0 for cluster in summary["clusters"]):
        which = "The last cluster is" if n_empty == 1 else f"The last {n_empty} clusters are"
        yield Problem("empty_cluster", f"{which} empty: the data support fewer clusters.")
    for number, cluster in enumerate(summary["clusters"][: summary["n_clusters"] - n_empty]):
        if assignment.memberships[assignment.clusters == number, number].mean() < MIN_CERTAINTY:
            facts = f"Cluster {number} overlaps another; fewer clusters may describe the data."
            yield Problem("overlap", facts)
        elif cluster["size"] < MIN_SIZE <= summary["n_series"]:
            facts = f"Cluster {number} has only {cluster['size']} series, which may be outliers."
            yield Problem("tiny_cluster", facts)
