"""Climb the true mixture likelihood by Newton steps on Monte Carlo scores.

The steps begin on a subsample and end on all series. Each noisy gradient is a measurement of where
the maximum lies, and a Kalman update weighs it against the earlier ones. Its covariance, `doubt`,
is the Monte Carlo error of the estimates: it decides when to stop and is added to their errors.
"""

import math
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from lit_mssm.data.batch import Batch
from lit_mssm.inference.filtering import default_particles
from lit_mssm.inference.information import Information, estimate_information, symmetric_power
from lit_mssm.inference.likelihood import NEGLIGIBLE
from lit_mssm.inference.scores import Scores, estimate_scores
from lit_mssm.inference.survey import Survey, draw_survey
from lit_mssm.models.mixture import Mixture
from lit_mssm.randomness import derive_seed
from lit_mssm.settings import RefineSettings

APPROACH_SERIES = 96  # of each cluster
APPROACH_STEPS = 300  # of each series
MOST_STEPS = 1_000_000  # over the series of a final step
SERIES_A_PARAMETER = 8  # and half as many again in the final steps, whose information is reported
LONGEST_STEP = 0.7  # in unconstrained units
CURVATURE_ERROR = 0.3  # the share by which a Newton step may miss
EM_DAMPING = 0.01
RETREAT = 0.3  # the share that is kept of a step that lowered the likelihood
MOST_PARTICLE_GROWTH = 4


@dataclass
class Progress:
    """All that one step hands to the next. Tensors and plain values only, for checkpoints."""

    behind: Tensor  # (series, cluster): nats below the series' best cluster, when last known
    last_seen: Tensor  # (series,): the log-likelihood, when last known
    doubt: Tensor
    n_particles: int
    n_steps: int = 0
    final: bool = False
    converged: bool = False
    radius: float = LONGEST_STEP
    covariance: Tensor | None = None
    curvature: Tensor | None = None
    step: Tensor | None = None
    slope: float = 0.0  # of the likelihood along `step`, before it was taken
    survey: tuple[Any, ...] | None = None
    memory: dict[str, Any] = field(default_factory=dict)  # of the exact refinement
    replicates: list[Tensor] = field(default_factory=list)  # scores of `survey` near this point


def begin(mixture: Mixture, data: Batch, bounds: Tensor, settings: RefineSettings) -> Progress:
    """`bounds` are the ELBO's, (series, cluster); they exaggerate how far a cluster is behind."""
    return Progress(
        behind=(bounds.amax(1, keepdim=True) - bounds) / 3,
        last_seen=torch.full((len(data),), math.nan, dtype=torch.float64),
        doubt=torch.eye(len(mixture.vector()), dtype=torch.float64) * 0.5**2,
        n_particles=settings.particles or default_particles(mixture, data),
    )


def newton_step(
    mixture: Mixture, data: Batch, progress: Progress, settings: RefineSettings, seed: int
) -> float:
    """Move `mixture` and `progress` on. Returns the mean log-likelihood before the step."""
    whole, approaching = data, not progress.final
    if approaching:
        data = data.first_steps(APPROACH_STEPS)
    survey = _survey(mixture, data, progress, settings, seed)
    progress.n_steps += 1
    scores = estimate_scores(
        mixture,
        survey.batch(data),
        progress.behind[survey.rows] < NEGLIGIBLE,
        survey.information_weights,
        progress.n_particles,
        progress.final,
        derive_seed(seed, "scores", progress.n_steps),
    )
    real = survey.rows[: survey.n_real]
    likelihood = scores.joint[: survey.n_real].logsumexp(1)
    change = likelihood.clamp(min=-1e12) - progress.last_seen[real]
    if progress.step is not None and _fell(change, survey.strata[: survey.n_real]):
        _retreat(mixture, progress)
    else:
        _remember(progress, real, scores.joint[: survey.n_real])
        _advance(mixture, progress, survey, scores, settings)
        _adapt_particles(mixture, data, progress, scores, settings)
    if approaching and progress.final and data.n_steps < whole.n_steps:
        progress.last_seen, progress.step = progress.last_seen * math.nan, None
    weights = survey.gradient_weights * likelihood.isfinite()
    scaled = likelihood.nan_to_num(0.0, 0.0, 0.0) * whole.lengths[real] / data.lengths[real]
    return float(weights @ scaled / weights.sum())


def _survey(
    mixture: Mixture, data: Batch, progress: Progress, settings: RefineSettings, seed: int
) -> Survey:
    if not progress.replicates:
        fewest = max(48, SERIES_A_PARAMETER * int((mixture.slots >= 0).sum(1).max()))
        fewest += fewest // 2 * progress.final
        room = min(settings.max_series, int(MOST_STEPS / data.lengths.double().mean()))
        everyone = len(data) if len(data) <= room else max(fewest, room // mixture.n_clusters)
        most = everyone if progress.final else max(fewest, APPROACH_SERIES)
        clusters = progress.behind.argmin(1)
        progress.survey = tuple(
            draw_survey(mixture, data, clusters, most, fewest, derive_seed(seed, "survey"))
        )
    assert progress.survey is not None
    return Survey(*progress.survey)


def _fell(change: Tensor, strata: Tensor) -> bool:
    """By robust averages, since a filter now and then loses one series badly."""
    strata, change = strata[change.isfinite()], change[change.isfinite()]
    if any(change[strata == stratum].quantile(0.6) < -8 for stratum in strata.unique()):
        return True
    if len(change) < 2:
        return False
    trimmed = change.clamp(change.quantile(0.03), change.quantile(0.97))
    return float(trimmed.mean()) < -0.3 - 4 * float(trimmed.std()) / len(change) ** 0.5


def _retreat(mixture: Mixture, progress: Progress) -> None:
    assert progress.step is not None
    mixture.set_vector(mixture.vector() - (1 - RETREAT) * progress.step.to(mixture.logits))
    progress.step, progress.slope = RETREAT * progress.step, RETREAT * progress.slope
    progress.radius = max(0.02, min(progress.radius, 2 * float(progress.step.abs().max())))
    progress.replicates = []


def _remember(progress: Progress, rows: Tensor, joint: Tensor) -> None:
    progress.last_seen[rows] = joint.logsumexp(1)
    behind = joint.amax(1, keepdim=True) - joint
    # What is not looked at becomes less certain as the parameters move, until it is looked at.
    stale = progress.behind[rows] * (1.0 if progress.replicates else 0.75)
    progress.behind[rows] = torch.where(behind.isfinite(), behind, stale)


def _advance(
    mixture: Mixture, progress: Progress, survey: Survey, scores: Scores, settings: RefineSettings
) -> None:
    progress.replicates.append(scores.halves.mean(0))
    pooled, expansion = len(progress.replicates) > 1, float(survey.gradient_weights.mean())
    information = estimate_information(
        torch.stack(progress.replicates) if pooled else scores.halves,
        scores.complete,
        survey,
        mixture.n_clusters,
    )
    if not pooled:
        information = information._replace(noise=information.noise / 2)
    gradient = survey.gradient_weights @ progress.replicates[-1][: survey.n_real]
    if not progress.final and progress.curvature is not None:
        information = information._replace(
            curvature=information.curvature.lerp(progress.curvature, 0.4)
        )
    progress.curvature = information.curvature
    slope = _slope_left(information, gradient, progress.step)
    climbing = slope > 0.75 * expansion * len(gradient)
    information = _secant_corrected(information, slope, progress)
    # Far from the maximum the scores misjudge the curvature, so the step leans towards EM's.
    distance = gradient @ torch.linalg.solve(information.curvature, gradient) / len(progress.behind)
    damping = EM_DAMPING * distance.sqrt() * scores.complete
    information = information._replace(curvature=information.curvature + damping)
    step, surprised, gain_left = _weighed_step(information, gradient, progress)
    if surprised and progress.n_steps >= settings.max_epochs:
        step = RETREAT * step  # no epoch is left to check a long step
    mixture.set_vector(mixture.vector() + step.to(mixture.logits))
    progress.step, progress.slope = step, float(step @ gradient)
    progress.covariance = information.covariance + progress.doubt

    size = len(gradient)
    if not progress.final:
        progress.replicates = []
        if gain_left < 4 * size * expansion or progress.n_steps >= 0.7 * settings.max_epochs:
            progress.final = True
            progress.doubt += expansion * symmetric_power(information.curvature, -1.0)
    elif gain_left > 20 * size * expansion:
        progress.replicates = []
    elif pooled and not (surprised or climbing) and gain_left < 1.2 * size * expansion:
        shares = progress.doubt.diagonal() / information.covariance.diagonal().clamp(min=1e-300)
        progress.converged = float(shares.clamp(max=10.0).mean()) <= settings.tolerance


def _slope_left(information: Information, gradient: Tensor, step: Tensor | None) -> float:
    """Of the likelihood along the last step, now that it is taken; 0 if within its noise."""
    if step is None:
        return 0.0
    slope = float(step @ gradient)
    return slope if slope**2 > 9 * float(step @ information.noise @ step) else 0.0


def _secant_corrected(information: Information, left: float, progress: Progress) -> Information:
    """Rescale the curvature along the last step, if that step clearly fell short or overshot."""
    step = progress.step
    if step is None or not left or progress.slope <= 0:
        return information
    pushed = information.curvature @ step
    expected = float(step @ pushed)
    ratio = min(3.0, max(0.5, (progress.slope - left) / expected))
    return information._replace(
        curvature=information.curvature + (ratio - 1) * pushed.outer(pushed) / expected
    )


def _weighed_step(
    information: Information, gradient: Tensor, progress: Progress
) -> tuple[Tensor, bool, float]:
    """The step, whether the gradient was too large for the doubt, and twice the gain expected."""
    size = len(gradient)
    eye = torch.eye(size, dtype=gradient.dtype)
    # In these coordinates the curvature is the identity and a unit is a standard error.
    root, whiten = (symmetric_power(information.curvature, power) for power in (0.5, -0.5))
    pull, doubt = whiten @ gradient, root @ progress.doubt @ root
    noise = whiten @ information.noise @ whiten + 1e-6 * eye
    surprise = float(pull @ torch.linalg.solve(doubt + noise, pull))
    surprised = surprise > size + 4 * math.sqrt(2 * size)
    if surprised:
        doubt = doubt * surprise / size + pull.outer(pull) / 4
    gain = torch.linalg.solve(doubt + noise, doubt).T
    move = gain @ pull
    gain_left = float(move @ move)

    # Levenberg's damping shortens the flat directions first.
    step, damping = whiten @ move, 0.25
    while float(step.abs().max()) > progress.radius:
        step = torch.linalg.solve(information.curvature + damping * eye, root @ move)
        damping *= 2
    taken = root @ step
    slip = taken.outer(taken) + taken.square().mean() * eye
    doubt = doubt - gain @ doubt + CURVATURE_ERROR**2 * slip + (move - taken).outer(move - taken)
    values, vectors = torch.linalg.eigh(whiten @ doubt @ whiten)
    progress.doubt = (vectors * values.clamp(0.0, 1.0)) @ vectors.T
    progress.radius = min(LONGEST_STEP, 1.5 * progress.radius)
    return step, surprised, gain_left


def _adapt_particles(
    mixture: Mixture, data: Batch, progress: Progress, scores: Scores, settings: RefineSettings
) -> None:
    """A filter that is noisy even near the maximum starts its chain too far off."""
    allowed = 2.5 * max(1.0, float(data.lengths.double().mean()) / 200)
    if settings.particles is None and progress.n_steps > 2 and scores.filter_variance > allowed:
        most = MOST_PARTICLE_GROWTH * default_particles(mixture, data)
        progress.n_particles = min(most, 2 * progress.n_particles)
