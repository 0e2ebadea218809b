"""A finished fit: the model, its series, and the summary."""

import copy
import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lit_mssm.agreement import adjusted_rand_index, contingency
from lit_mssm.data.batch import Batch
from lit_mssm.data.series import SeriesSet
from lit_mssm.errors import FitError
from lit_mssm.families.registry import family_name
from lit_mssm.guides.guide import Guide
from lit_mssm.inference.backends import choose_backend
from lit_mssm.inference.likelihood import IMPOSSIBLE, Likelihood
from lit_mssm.inference.variational.elbo import Bounds
from lit_mssm.io.layout import layout_of
from lit_mssm.models.mixture import Mixture
from lit_mssm.optimize.refinement import likelihood_bias
from lit_mssm.optimize.state import RefinementState
from lit_mssm.results.assignment import Assignment, assignment_of, typical_fit
from lit_mssm.results.estimates import cluster_summaries, standard_errors
from lit_mssm.results.fitted import FittedMixture
from lit_mssm.results.review import reviewed
from lit_mssm.results.verdict import failed_check, fit_warnings
from lit_mssm.runtime.randomness import derive_seed
from lit_mssm.settings import Settings

FORMAT_VERSION = 1


@dataclass(frozen=True)
class Fit:
    """What `fit_mixture` returns, and what a run folder holds.

    >>> from lit_mssm.fitting import fit_mixture
    >>> from lit_mssm.settings import family_defaults
    >>> simulation = {"data.simulation": {"sizes": [9], "length": 30}, "model.n_clusters": 1}
    >>> fit_mixture(family_defaults("linear").updated(simulation)).summary["n_series"]
    9
    """

    model: FittedMixture
    series: SeriesSet
    assignment: Assignment
    summary: dict[str, Any]
    history: list[dict[str, Any]]  # a record per epoch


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
    chosen = (
        (progress.n_particles, progress.proposal) if progress else (settings.refine.particles, None)
    )
    backend = choose_backend(mixture.family, *chosen)
    seed = derive_seed(settings.seed_everything, "score")
    screens = progress.guide_screens if progress else mixture.family.has_guesses
    likelihood = backend.likelihood(mixture, data, trained.bounds.joint if screens else None, seed)
    if not likelihood.per_series.isfinite().any():
        raise FitError("no series has a finite likelihood under the fitted model")

    bias = likelihood_bias(mixture, data, progress, seed) if progress else (0.0, 0.0)
    mixture.cpu().requires_grad_(False)
    if trained.guide is None:  # an exact family's bound is its likelihood
        bounds = Bounds(likelihood.joint.clamp(min=IMPOSSIBLE), None)
        trained = replace(trained, bounds=bounds, variational_vector=mixture.vector())
    variational = copy.deepcopy(mixture)
    variational.set_vector(trained.variational_vector)
    order = _canonical_order(mixture, likelihood.joint.argmax(1))
    errors = standard_errors(mixture, progress.covariance if progress else None)[order]
    mixture.reorder(order)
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
    )
    assignment = assignment_of(likelihood, mixture, data, series.ids, typical)
    summary = _summary(model, series, assignment, likelihood, trained, bias)
    failure = failed_check(summary, likelihood, progress, order)
    summary["converged"] &= failure is None
    summary["warnings"] = fit_warnings(summary, assignment, progress, failure)
    return Fit(model, series, *reviewed(model, series, assignment, summary), trained.history)


def _canonical_order(mixture: Mixture, clusters: Tensor) -> Tensor:
    """Largest first; equal sizes by their parameters, in the order that the family lists."""
    sizes = clusters.bincount(minlength=mixture.n_clusters).tolist()
    values = mixture.flatten(mixture.values()).tolist()
    return torch.tensor(sorted(range(mixture.n_clusters), key=lambda k: (-sizes[k], values[k])))


def bic(mean_log_likelihood: float, n_parameters: int, n_series: int, n_steps: int = 1) -> float:
    """Smaller is better. The sample size is the number of series, or a lone series' `n_steps`."""
    penalty = n_parameters * math.log(n_series if n_series > 1 else n_steps)
    return penalty - 2 * n_series * mean_log_likelihood


def n_steps_seen(series: SeriesSet) -> int:
    return int((~np.isnan(series.values)).any(2).sum())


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
    sizes = np.bincount(assignment.clusters, minlength=mixture.n_clusters).tolist()
    labels, split = series.labels, bool(trained.progress and trained.progress.split_kept)
    return {
        "format_version": FORMAT_VERSION,
        "family": family_name(model.settings.model.family),
        "n_series": n_series,
        "n_clusters": mixture.n_clusters,
        "n_parameters": mixture.n_parameters,
        "elbo": elbo,
        "log_likelihood": log_likelihood,
        "log_likelihood_error": math.hypot(likelihood.error, max(bias[0], 0.0), bias[1]),
        "bic": bic(log_likelihood, mixture.n_parameters, n_series, n_steps_seen(series)),
        "bic_error": 2
        * n_series
        * math.hypot(likelihood.comparison_error, max(bias[0] - 2 * bias[1], 0.0)),
        # The paper counts all M weights among the parameters, and then takes one off.
        "bic_paper": elbo - mixture.n_parameters * math.log(n_series) / 2,
        "ari": None
        if labels is None
        else adjusted_rand_index(contingency(labels, assignment.clusters)),
        "converged": bool(trained.progress and trained.progress.converged),
        "refinement_steps": trained.progress.n_steps if trained.progress else 0,
        "reseeds": trained.reseeds + ["refinement: a spare cluster took part of another"] * split,
        "skipped_steps": trained.n_skipped,
        "clusters": cluster_summaries(mixture, model.errors, sizes),
    }
