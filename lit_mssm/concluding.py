"""From a trained mixture to a `Fit`: score every series, check the result, and summarise it."""

import copy
import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lit_mssm.agreement import adjusted_rand_index, cluster_sizes, contingency
from lit_mssm.auto.forecasts.learning import learn_outlook
from lit_mssm.data.batch import Batch
from lit_mssm.data.conforming import layout_of
from lit_mssm.data.series import SeriesSet
from lit_mssm.data.transforms import likelihood_of, log_jacobian, parse_transform
from lit_mssm.diagnostics.errors import Errors, errors_of
from lit_mssm.diagnostics.misfit import check_residuals
from lit_mssm.diagnostics.problem import Problem, optional_check
from lit_mssm.diagnostics.remedies import model_problems
from lit_mssm.diagnostics.suitability import suitability_problems
from lit_mssm.diagnostics.verdict import cluster_problems, convergence_problems, failed_check
from lit_mssm.errors import FitError, InputError
from lit_mssm.families.code import code_digests
from lit_mssm.families.registry import family_name
from lit_mssm.guides.guide import Guide
from lit_mssm.inference.backends import choose_backend
from lit_mssm.inference.likelihood import IMPOSSIBLE, Likelihood
from lit_mssm.inference.parameter_errors import ParameterErrors
from lit_mssm.inference.protocol import Backend
from lit_mssm.inference.random_effects.particles import HierarchicalParticles
from lit_mssm.inference.variational.elbo import Bounds
from lit_mssm.kernels.targets import reporting_filter
from lit_mssm.models.checker_paths import check_paths
from lit_mssm.models.mixture import Mixture
from lit_mssm.models.own_curves import OwnCurves
from lit_mssm.models.pulls import log_prior
from lit_mssm.optimize.splitting import redundant_clusters
from lit_mssm.optimize.state import State
from lit_mssm.results.assignment import Assignment, assignment_of
from lit_mssm.results.derived import derived_summaries
from lit_mssm.results.estimates import cluster_summaries, standard_errors
from lit_mssm.results.fit import Fit, bic, n_steps_seen
from lit_mssm.results.fit_scores import typical_fit
from lit_mssm.results.fitted import FittedMixture
from lit_mssm.results.manifest import FORMAT_VERSION
from lit_mssm.results.membership import (
    entropy,
    mean_memberships,
    mean_weights,
    membership_effects,
    relative_entropy,
)
from lit_mssm.results.outcomes import outcome_summary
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
    progress: State | None  # None without refinement
    history: list[dict[str, Any]]
    reseeds: list[str]
    n_skipped: int
    cut_short: Problem | None  # if the Trainer stopped before the stages had ended


@torch.no_grad()
def conclude(settings: Settings, series: SeriesSet, data: Batch, trained: Trained) -> Fit:
    """Score every series by the true likelihood, order the clusters, and check the result."""
    if series.transform != parse_transform(settings.data.transform):
        raise InputError("data.transform is set, but the series were not `transformed` by it")
    mixture, progress, seed = (
        trained.mixture,
        trained.progress,
        derive_seed(settings.seed_everything, "score"),
    )
    backend = choose_backend(mixture.family, settings.refine.particles)
    if progress is not None:
        backend = choose_backend(mixture.family, *progress.fidelity[:2], progress.sites)
    if not mixture.family.has_smooth_states:
        check_paths(mixture, series, data, "the fitted parameters")
    screens = progress.guide_screens if progress else mixture.family.has_guesses
    with reporting_filter() as loop:
        screen = trained.bounds.joint if screens else None
        likelihood = backend.likelihood(mixture, data, screen, seed)
    if not likelihood.per_series.isfinite().any():
        raise FitError(
            "the family can produce none of these series, at any parameters that the fit tried: "
            "each has a value of density zero, or paths that blow up. Check its distributions "
            "against the data's range, or choose another family."
        )
    errors = errors_of(
        mixture, backend, data, likelihood.joint, progress.covariance if progress else None, seed
    )
    is_too_large = progress is not None and bool(redundant_clusters(mixture, progress))
    if trained.guide is None:  # an exact family's bound is its likelihood
        bounds = Bounds(likelihood.joint.clamp(min=IMPOSSIBLE), None)
        trained = replace(trained, bounds=bounds, variational_vector=mixture.vector().cpu())

    mixture.cpu().requires_grad_(False)
    order = _canonical_order(mixture, likelihood.joint.argmax(1)[likelihood.per_series.isfinite()])
    likelihood, errors = (
        replace(likelihood, runs=likelihood.runs[..., order]),
        errors.reordered(mixture, order),
    )
    model, weights = _ordered_model(
        settings, series, data, trained, order, backend, likelihood, errors
    )
    model = replace(model, guide_screens=screens)
    # The outlook has no zeros, and no joint draws to undo a difference with.
    if isinstance(family := mixture.family, OwnCurves) and not (
        family.layout.is_intermittent or "difference" in series.transform
    ):
        model = replace(model, outlook=learn_outlook(family, data, likelihood.joint.softmax(1)))
    assignment = assignment_of(likelihood, mixture, data, series, model.typical_fit)
    summary = _summary(model, series, assignment, likelihood, trained)
    summary |= _about_clusters(model, assignment, weights, errors) | {"filter": loop}

    summary |= _about_priors(mixture)
    failure = failed_check(summary, likelihood, progress, order)
    summary["converged"] &= failure is None and trained.cut_short is None
    problems, collapsed = suitability_problems(
        model, series, assignment, progress.starts if progress else None
    )
    problems += (
        [trained.cut_short]
        if trained.cut_short
        else convergence_problems(summary, progress, failure, is_too_large)
    )
    problems += cluster_problems(summary, assignment)
    if trained.n_skipped:
        problems.append(
            Problem(
                "skipped_steps",
                f"{trained.n_skipped} training step(s) were not finite and were skipped.",
            )
        )
    problems += [
        Problem("odd_series", text)
        for text in assignment.problems(data.n_seen.sum(1).cpu().numpy())
    ]
    summary |= {"converged": False, "collapsed": collapsed} if collapsed else {}

    if series.outcomes is not None:
        summary |= outcome_summary(mixture, backend, data, series, likelihood, errors.covariance)

    sites = None
    if isinstance(backend, HierarchicalParticles):
        sites = backend.memory.reordered(data, order).store
    fit = Fit(
        model,
        series,
        assignment.for_input(series),
        _as_given(summary, series),
        trained.history,
        sites,
    )
    fit.summary["residuals"] = None
    if progress is not None:  # estimates that are not refined would fail for that alone
        with optional_check("Whether the model fits", problems), across_ranks(False):
            fit.summary["residuals"] = check_residuals(fit.residuals)
    checks = (fit.summary["residuals"] or {}).get("checks", {})
    problems += (
        model_problems(checks, mixture.family, series, errors.heterogeneity) + errors.failures
    )
    fit.summary["warnings"] = [problem.text for problem in problems]
    fit.summary["warning_codes"] = [problem.code for problem in problems]
    return fit


def _ordered_model(
    settings: Settings,
    series: SeriesSet,
    data: Batch,
    trained: Trained,
    order: Tensor,
    backend: Backend,
    likelihood: Likelihood,
    errors: Errors,
) -> tuple[FittedMixture, Tensor]:
    """Put the clusters in `order`, as `likelihood` and `errors` are. Also returns their weights."""
    mixture, covariance = trained.mixture, errors.covariance
    variational = copy.deepcopy(mixture)
    variational.set_vector(trained.variational_vector)
    variational.reorder(order)
    mixture.reorder(order)
    if trained.guide is not None:
        trained.guide.cpu().requires_grad_(False).take_clusters(order)
    std_errors = standard_errors(mixture, covariance, errors.ridge_ends)
    weights = mixture.log_weights.double().exp()
    if mixture.covariate_columns:
        weights, std_errors[:, -1] = mean_weights(mixture, data, covariance)
    model = FittedMixture(
        settings,
        mixture,
        variational,
        trained.guide,
        std_errors,
        typical_fit(likelihood, mixture, data, series),
        backend.n_particles,
        layout_of(series),
        backend.proposal,
        own_errors=cluster_errors(mixture, covariance, likelihood.joint.softmax(1).nansum(0)),
        family_code=code_digests(type(mixture.family)),
        parameter_errors=ParameterErrors.of(mixture, covariance, int(data.n_seen.sum())),
    )
    return model, weights / weights.sum()


def _as_given(summary: dict[str, Any], series: SeriesSet) -> dict[str, Any]:
    """Return the summary with the series that were left out, and a transform's Jacobian."""
    if series.left_out:
        summary = summary | {"left_out": [name for _, name in series.left_out]}
    if not series.transform:
        return summary
    gain = float(np.mean(log_jacobian(series)))
    return summary | {
        **{name: summary[name] + gain for name in ("log_likelihood", "elbo", "bic_paper")},
        **{name: summary[name] - 2 * len(series) * gain for name in ("aic", "bic", "icl")},
        "total_log_likelihood": summary["total_log_likelihood"] + len(series) * gain,
        "likelihood_of": likelihood_of(series.transform),
    }


def _canonical_order(mixture: Mixture, clusters: Tensor) -> Tensor:
    """Largest first; equal sizes by their parameters, in the order that the family lists."""
    sizes = clusters.bincount(minlength=mixture.n_clusters).tolist()
    values = mixture.flatten(mixture.values()).tolist()
    return torch.tensor(sorted(range(mixture.n_clusters), key=lambda k: (-sizes[k], values[k])))


def _floored_mean(log_likelihoods: Tensor, floor: float = -1e9) -> float:
    """A series that no cluster can produce counts as `floor`, so that no fit gains by failing."""
    return float(log_likelihoods.double().nan_to_num(floor).clamp(min=floor).mean())


def _summary(
    model: FittedMixture,
    series: SeriesSet,
    assignment: Assignment,
    likelihood: Likelihood,
    trained: Trained,
) -> dict[str, Any]:
    mixture, n_series, bounds = model.mixture, len(series), trained.bounds
    elbo = _floored_mean(bounds.objective(bounds.log_memberships()))
    log_likelihood = _floored_mean(likelihood.per_series)
    labels, split = series.labels, bool(trained.progress and trained.progress.split_kept)
    n_parameters = mixture.n_parameters + mixture.family.n_learned
    own_bic = bic(log_likelihood, n_parameters, n_series, n_steps_seen(series))
    starts = trained.progress and trained.progress.starts
    bias = trained.progress.bias if trained.progress else (0.0, 0.0)
    return {
        "format_version": FORMAT_VERSION,
        "family": family_name(model.settings.model.family),
        "n_series": n_series,
        "n_clusters": mixture.n_clusters,
        "n_parameters": n_parameters,
        "inputs": list(series.input_names),
        "elbo": elbo,
        "log_likelihood": log_likelihood,
        "total_log_likelihood": n_series * log_likelihood,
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
        "reseeds": trained.reseeds
        + ["refinement: a redundant cluster took part of another"] * split,
        "skipped_steps": trained.n_skipped,
    }


def _about_priors(mixture: Mixture) -> dict[str, Any]:
    if not (priors := mixture.family.priors):
        return {}
    return {
        "estimate": "posterior mode",
        "priors": {prior.label: prior.text for prior in priors},
        "log_prior": float(log_prior(mixture, mixture.vector().double())),
    }


def _about_clusters(
    model: FittedMixture, assignment: Assignment, weights: Tensor, errors: Errors
) -> dict[str, Any]:
    mixture, memberships = model.mixture, assignment.memberships
    sizes = cluster_sizes(assignment.clusters, mixture.n_clusters)
    clusters = cluster_summaries(mixture, model.errors, sizes, weights.tolist())
    means, derived = (
        mean_memberships(memberships),
        derived_summaries(mixture, errors.covariance, errors.ridge_ends, sizes),
    )
    for cluster, mean, own in zip(clusters, means, derived, strict=True):
        cluster.update(own, mean_membership=mean)
    found = {
        "relative_entropy": relative_entropy(memberships),
        "smallest_cluster": min(sizes) / sum(sizes),
        "clusters": clusters,
    }
    if mixture.covariate_columns:
        found["membership"] = membership_effects(mixture, errors.covariance)
    return found
