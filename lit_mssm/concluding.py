"""From a trained mixture to a `Fit`: score every series, check the result, and summarise it."""

import copy
import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from lit_mssm.agreement import adjusted_rand_index, cluster_sizes, contingency
from lit_mssm.data.batch import Batch
from lit_mssm.data.conforming import layout_of
from lit_mssm.data.series import SeriesSet
from lit_mssm.diagnostics.heterogeneity import heterogeneity_warnings
from lit_mssm.diagnostics.misfit import check_residuals
from lit_mssm.diagnostics.remedies import misfit_warnings, reconciled
from lit_mssm.diagnostics.review import reviewed
from lit_mssm.diagnostics.verdict import failed_check, fit_warnings
from lit_mssm.errors import FitError
from lit_mssm.families.code import code_digests
from lit_mssm.families.registry import family_name
from lit_mssm.guides.guide import Guide
from lit_mssm.inference.backends import choose_backend
from lit_mssm.inference.hierarchical.particles import HierarchicalParticles
from lit_mssm.inference.likelihood import IMPOSSIBLE, Likelihood
from lit_mssm.inference.parameter_errors import ParameterErrors
from lit_mssm.inference.variational.elbo import Bounds
from lit_mssm.models.mixture import Mixture
from lit_mssm.optimize.refinement import likelihood_bias
from lit_mssm.optimize.splitting import needless_clusters
from lit_mssm.optimize.state import RefinementState
from lit_mssm.results.assignment import Assignment, assignment_of, typical_fit
from lit_mssm.results.derived import derived_summaries
from lit_mssm.results.estimates import cluster_summaries, standard_errors
from lit_mssm.results.fit import Fit, bic, n_steps_seen
from lit_mssm.results.fitted import FittedMixture
from lit_mssm.results.manifest import FORMAT_VERSION
from lit_mssm.results.membership import (
    entropy,
    mean_memberships,
    mean_weights,
    membership_effects,
    relative_entropy,
)
from lit_mssm.results.own_errors import cluster_errors
from lit_mssm.runtime.parallel import across_ranks
from lit_mssm.runtime.randomness import derive_seed
from lit_mssm.settings import Settings


@dataclass(frozen=True)
class Trained:
    """What training hands over."""

    mixture: Mixture
    guide: Guide | None
    variational_vector: Tensor
    bounds: Bounds  # of every series, at `variational_vector`
    progress: RefinementState | None  # None without refinement
    history: list[dict[str, Any]]
    reseeds: list[str]
    n_skipped: int


@torch.no_grad()
def conclude(settings: Settings, series: SeriesSet, data: Batch, trained: Trained) -> Fit:
    """Score every series by the true likelihood, and put the clusters in their canonical order."""
    mixture, progress = trained.mixture, trained.progress
    backend = (
        choose_backend(mixture.family, progress.n_particles, progress.proposal, progress.sites)
        if progress
        else choose_backend(mixture.family, settings.refine.particles)
    )
    seed = derive_seed(settings.seed_everything, "score")
    screens = progress.guide_screens if progress else mixture.family.has_guesses
    likelihood = backend.likelihood(mixture, data, trained.bounds.joint if screens else None, seed)
    if not likelihood.per_series.isfinite().any():
        raise FitError(
            "the family can produce none of these series, at any parameters that the fit tried: "
            "each has a value of density zero, or paths that blow up. Check its distributions "
            "against the data's range, or choose another family."
        )

    bias = likelihood_bias(mixture, data, progress, seed) if progress else (0.0, 0.0)
    varying: list[str] = []
    if progress is not None:
        with _optional_check("Whether series differ within clusters", varying):
            varying += heterogeneity_warnings(
                mixture, backend, data, likelihood.joint.softmax(1), seed
            )
    is_too_large = progress is not None and bool(needless_clusters(mixture, progress))
    mixture.cpu().requires_grad_(False)
    if trained.guide is None:  # an exact family's bound is its likelihood
        bounds = Bounds(likelihood.joint.clamp(min=IMPOSSIBLE), None)
        trained = replace(trained, bounds=bounds, variational_vector=mixture.vector())
    variational = copy.deepcopy(mixture)
    variational.set_vector(trained.variational_vector)
    order = _canonical_order(mixture, likelihood.joint.argmax(1)[likelihood.per_series.isfinite()])
    covariance = _reordered(progress.covariance if progress else None, mixture, order)
    mixture.reorder(order)
    errors, weights = standard_errors(mixture, covariance), mixture.log_weights.double().exp()
    if mixture.covariate_columns:
        weights, errors[:, -1] = mean_weights(mixture, data, covariance)
    variational.reorder(order)
    if trained.guide is not None:
        trained.guide.cpu().requires_grad_(False).take_clusters(order)
    likelihood = replace(likelihood, runs=likelihood.runs[..., order])

    typical = typical_fit(likelihood, mixture, data)
    model = FittedMixture(
        settings,
        mixture,
        variational,
        trained.guide,
        errors,
        typical,
        backend.n_particles,
        layout_of(series),
        backend.proposal,
        screens,
        cluster_errors(mixture, covariance, likelihood.joint.softmax(1).nansum(0)),
        code_digests(type(mixture.family)),
        ParameterErrors.of(mixture, covariance, int(data.n_seen.sum())),
    )
    assignment = assignment_of(likelihood, mixture, data, series.ids, typical)
    summary = _summary(model, series, assignment, likelihood, trained, bias)
    summary |= _about_clusters(model, assignment, weights / weights.sum(), covariance)
    n_values = data.n_seen.sum(1).cpu().numpy()
    failure = failed_check(summary, likelihood, progress, order)
    summary["converged"] &= failure is None
    summary["warnings"] = fit_warnings(
        summary, assignment, progress, failure, n_values, is_too_large
    )
    sites = None
    if isinstance(backend, HierarchicalParticles):
        sites = backend.memory.reordered(data, order).store
    fit = Fit(model, series, *reviewed(model, series, assignment, summary), trained.history, sites)
    fit.summary["residuals"] = None
    if progress is not None:  # estimates that are not refined would fail for that alone
        _check_fit(fit, varying)
    return fit


def _check_fit(fit: Fit, varying: list[str]) -> None:
    """Add the checks of the residuals to the summary, and the warnings of both kinds."""
    problems: list[str] = []
    with _optional_check("Whether the model fits", problems), across_ranks(False):
        found = fit.summary["residuals"] = check_residuals(fit.residuals)
        problems += misfit_warnings(found["checks"], fit.model.mixture.family, fit.series)
    fit.summary["warnings"] += reconciled(problems, varying)


@contextmanager
def _optional_check(question: str, warnings: list[str]) -> Iterator[None]:
    """A user's family can fail in any way, and that must not lose a finished fit."""
    try:
        yield
    except Exception as error:
        warnings.append(f"{question} could not be checked: {type(error).__name__}: {error}")


def _canonical_order(mixture: Mixture, clusters: Tensor) -> Tensor:
    """Largest first; equal sizes by their parameters, in the order that the family lists."""
    sizes = clusters.bincount(minlength=mixture.n_clusters).tolist()
    values = mixture.flatten(mixture.values()).tolist()
    return torch.tensor(sorted(range(mixture.n_clusters), key=lambda k: (-sizes[k], values[k])))


def _reordered(covariance: Tensor | None, mixture: Mixture, order: Tensor) -> Tensor | None:
    """Of `vector()` after `mixture.reorder(order)`, which moves only the logits within it."""
    if covariance is None:
        return None
    places = torch.arange(len(covariance))
    logits = places[-mixture.n_logits :].view(-1, mixture.n_clusters)
    logits.copy_(logits[:, order])
    return covariance[places][:, places]


def _floored_mean(log_likelihoods: Tensor, floor: float = -1e9) -> float:
    """A series that no cluster can produce counts as `floor`, so that no fit gains by failing."""
    return float(log_likelihoods.double().nan_to_num(floor).clamp(min=floor).mean())


def _summary(
    model: FittedMixture,
    series: SeriesSet,
    assignment: Assignment,
    likelihood: Likelihood,
    trained: Trained,
    bias: tuple[float, float],
) -> dict[str, Any]:
    mixture, n_series, bounds = model.mixture, len(series), trained.bounds
    elbo = _floored_mean(bounds.objective(bounds.log_memberships()))
    log_likelihood = _floored_mean(likelihood.per_series)
    labels, split = series.labels, bool(trained.progress and trained.progress.split_kept)
    n_parameters = mixture.n_parameters + mixture.family.n_learned
    own_bic = bic(log_likelihood, n_parameters, n_series, n_steps_seen(series))
    starts = trained.progress and trained.progress.starts
    return {
        "format_version": FORMAT_VERSION,
        "family": family_name(model.settings.model.family),
        "n_series": n_series,
        "n_clusters": mixture.n_clusters,
        "n_parameters": n_parameters,
        "inputs": list(series.input_names),
        "elbo": elbo,
        "log_likelihood": log_likelihood,
        "log_likelihood_error": math.hypot(likelihood.error, max(bias[0], 0.0), bias[1]),
        "aic": 2 * (n_parameters - n_series * log_likelihood),
        "bic": own_bic,
        "icl": own_bic + 2 * entropy(assignment.memberships),
        "bic_error": 2
        * n_series
        * math.hypot(likelihood.comparison_error, max(bias[0] - 2 * bias[1], 0.0)),
        # The paper counts all M weights among the parameters, and then takes one off.
        "bic_paper": elbo - n_parameters * math.log(n_series) / 2,
        "ari": None
        if labels is None
        else adjusted_rand_index(contingency(labels, assignment.clusters)),
        "converged": bool(trained.progress and trained.progress.converged),
        "refinement_steps": trained.progress.n_steps if trained.progress else 0,
        "starts": {"reached_best": starts[0], "tried": starts[1]} if starts else None,
        "reseeds": trained.reseeds + ["refinement: a spare cluster took part of another"] * split,
        "skipped_steps": trained.n_skipped,
    }


def _about_clusters(
    model: FittedMixture, assignment: Assignment, weights: Tensor, covariance: Tensor | None
) -> dict[str, Any]:
    mixture, memberships = model.mixture, assignment.memberships
    sizes = cluster_sizes(assignment.clusters, mixture.n_clusters)
    clusters = cluster_summaries(mixture, model.errors, sizes, weights.tolist())
    means, derived = mean_memberships(memberships), derived_summaries(mixture, covariance)
    for cluster, mean, own in zip(clusters, means, derived, strict=True):
        cluster.update(own, mean_membership=mean)
    found = {
        "relative_entropy": relative_entropy(memberships),
        "smallest_cluster": min(sizes) / sum(sizes),
        "clusters": clusters,
    }
    if mixture.covariate_columns:
        found["membership"] = membership_effects(mixture, covariance)
    return found
