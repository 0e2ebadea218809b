"""Climb the true mixture likelihood by Newton steps on Monte Carlo scores.

The steps begin on a subsample and end on all series.
"""

import math

import torch
from torch import Tensor

from lit_mssm.data.batch import Batch
from lit_mssm.inference.likelihood import NEGLIGIBLE
from lit_mssm.inference.smc.filtering import default_particles
from lit_mssm.inference.smc.scores import Scores, estimate_scores
from lit_mssm.models.mixture import Mixture
from lit_mssm.optimize.information import estimate_information, symmetric_power
from lit_mssm.optimize.progress import Progress
from lit_mssm.optimize.step_rule import secant_corrected, slope_left, weighed_step
from lit_mssm.optimize.survey import Survey, draw_survey
from lit_mssm.runtime.randomness import derive_seed
from lit_mssm.settings import RefineSettings

APPROACH_SERIES = 96  # of each cluster
APPROACH_STEPS = 300  # of each series
MOST_STEPS = 1_000_000  # over the series of a final step
SERIES_A_PARAMETER = 8  # and half as many again in the final steps, whose information is reported
EM_DAMPING = 0.01
RETREAT = 0.3  # the share that is kept of a step that lowered the likelihood
MOST_PARTICLE_GROWTH = 4
MISFIT = 3.0  # see `Information.dispersion`
CRAWLING_STEPS = 4  # in a row, from which the pace is judged
SLOWEST_PACE = 0.05  # always granted, so that enough epochs never stall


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
    # After an approach on a small part of each series, one more rough step is due, on the whole.
    bridging = progress.final and progress.step is None and data.n_steps > 4 * APPROACH_STEPS
    scores = estimate_scores(
        mixture,
        survey.batch(data),
        progress.behind[survey.rows] < NEGLIGIBLE,
        survey.information_weights,
        progress.n_particles,
        progress.final and not bridging,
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
        if not progress.gains:  # where a misfit slows the climb, particles would not speed it
            _adapt_particles(mixture, data, progress, scores, settings)
    if bridging:
        progress.replicates = []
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
    slope = slope_left(information, gradient, progress.step)
    climbing = slope > 0.75 * expansion * len(gradient)
    information = secant_corrected(information, slope, progress)
    # Far from the maximum the scores misjudge the curvature, so the step leans towards EM's.
    distance = gradient @ torch.linalg.solve(information.curvature, gradient) / len(progress.behind)
    damping = EM_DAMPING * distance.sqrt() * scores.complete
    information = information._replace(curvature=information.curvature + damping)
    step, surprised, gain_left = weighed_step(information, gradient, progress)
    size, n_left = len(gradient), settings.max_epochs - progress.n_steps
    near_enough = 1.2 * size * expansion
    crawling = progress.final and surprised and information.dispersion > MISFIT
    progress.gains = [*progress.gains, gain_left][-CRAWLING_STEPS:] if crawling else []
    progress.stalled = _out_of_reach(progress.gains, near_enough, n_left)
    if surprised and (progress.stalled or n_left <= 0):
        step = RETREAT * step  # no epoch will check a long step
    mixture.set_vector(mixture.vector() + step.to(mixture.logits))
    progress.step, progress.slope = step, float(step @ gradient)
    progress.covariance = information.covariance + progress.doubt

    if not progress.final:
        progress.replicates = []
        if gain_left < 4 * size * expansion or progress.n_steps >= 0.7 * settings.max_epochs:
            progress.final = True
            progress.doubt += expansion * symmetric_power(information.curvature, -1.0)
    elif gain_left > 20 * size * expansion:
        progress.replicates = []
    elif pooled and not (surprised or climbing) and gain_left < near_enough:
        shares = progress.doubt.diagonal() / information.covariance.diagonal().clamp(min=1e-300)
        progress.converged = float(shares.clamp(max=10.0).mean()) <= settings.tolerance


def _out_of_reach(gains: list[float], goal: float, n_steps: int) -> bool:
    """Whether `gains`, falling at their pace so far, stay above `goal` for `n_steps` more."""
    if len(gains) < CRAWLING_STEPS:
        return False
    earlier, later = torch.tensor(gains).log().view(2, -1).mean(1).tolist()
    pace = max(earlier - later, 0.0) / (CRAWLING_STEPS / 2) + SLOWEST_PACE
    return later - pace * n_steps > math.log(goal)


def _adapt_particles(
    mixture: Mixture, data: Batch, progress: Progress, scores: Scores, settings: RefineSettings
) -> None:
    """A filter that is noisy even near the maximum starts its chain too far off."""
    allowed = 2.5 * max(1.0, float(data.lengths.double().mean()) / 200)
    if settings.particles is None and progress.n_steps > 2 and scores.filter_variance > allowed:
        most = MOST_PARTICLE_GROWTH * default_particles(mixture, data)
        progress.n_particles = min(most, 2 * progress.n_particles)
