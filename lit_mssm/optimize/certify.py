"""Which particle filter a climb uses, and a second opinion on the maximum that it finds."""

import torch
from torch import Tensor

from lit_mssm.inference.likelihood import NEGLIGIBLE
from lit_mssm.inference.protocol import NoisyBackend
from lit_mssm.inference.subsample import Subsample
from lit_mssm.models.pulls import pull
from lit_mssm.optimize.filtered_step import filtered_step
from lit_mssm.optimize.objective import Objective
from lit_mssm.optimize.splitting import has_weak_cluster, redundant_clusters
from lit_mssm.optimize.state import State

TRIAL_STEPS = 300  # of each series: what a trial of filters, and a step on a subsample, look at
MASKED = "Monte Carlo noise hides whether the data determine the parameters marked ± ?"


def with_best_proposal(objective: Objective, state: State) -> State:
    """Choose the proposal whose likelihood estimate is highest on a short pilot run."""
    backend, same_count = objective.at(state), objective.settings.particles is not None
    trial = objective.trial(state, _n_audited(objective), TRIAL_STEPS)
    best = backend.tuned(objective.mixture, *trial, same_count)
    return state.but(n_particles=best.n_particles, proposal=best.proposal)


def with_steadier_filter(
    objective: Objective, state: State, variance: float, max_variance: float = 2.5
) -> State:
    """Give a noisy filter a better proposal, or else twice the particles.

    Beyond a `variance` of the log-likelihood of `max_variance` per 200 steps, particle Gibbs mixes
    slowly; a small set, or one of short series, can afford half that. This may spend a quarter of
    `refine.max_effort`; the rest is kept for a failed check.
    """
    settings, data, backend = objective.settings, objective.data, objective.at(state)
    usual_length = 400 if _n_audited(objective) >= len(data) else 200
    limit = max_variance * max(0.5, float(data.lengths.double().mean()) / usual_length)
    can_grow = settings.particles is None and 8 * backend.effort <= settings.max_effort
    if state.n_steps < 3 or variance <= limit or not (can_grow or state.n_steps == 3):
        return state
    tuned = with_best_proposal(objective, state)
    grows = tuned.fidelity == state.fidelity and can_grow
    return state.but(n_particles=backend.finer(2).n_particles) if grows else tuned


def certified(
    objective: Objective, state: State, copies: int, max_bias: float = 0.1, max_shift: float = 2.0
) -> State:
    """Check steps that have settled: accept them, go on with a finer filter, or fail.

    Args:
        objective: What was climbed.
        state: After the last step.
        copies: Of each series, in a step.
        max_bias: Of the log-likelihood, in nats per series of up to 256 steps.
        max_shift: In standard errors. The finer filter has about a quarter of the bias, so what is
            left after its step is a third of this.
    """
    mixture, settings, backend = objective.mixture, objective.settings, objective.at(state)
    # A redundant cluster is barely identified at any effort. Without guesses it is as likely the
    # mark of a poor start, which further steps can mend.
    is_too_large = mixture.family.has_guesses and bool(redundant_clusters(mixture, state))
    is_vague = is_too_large or (mixture.family.has_guesses and has_weak_cluster(state))
    is_masked, more = state.memory.is_masked and not is_vague, settings.max_epochs
    if is_masked and not (going_on := state.granted(1, more)).finished:
        is_small = _n_audited(objective) >= len(objective.data)
        if (
            is_small
            and settings.particles is None
            and 1 < backend.effort <= settings.max_effort / 4
        ):
            # The filter has been found noisy before, so its lost series are the likely cause.
            return state.finer(more, n_particles=backend.finer(4).n_particles)
        if len(state.memory.replicates) < settings.max_effort / 2:
            return going_on
    if not state.guide_screens and (ratios := _reopened(objective, state, backend)) is not None:
        return state.finer(more).but(log_ratios=ratios)

    bias, error, finer = backend.audit(mixture, *objective.trial(state, _n_audited(objective)))
    state = state.but(bias=(bias, error))
    allowed = max_bias * max(1.0, float(objective.data.lengths.double().mean()) / 256)
    if bias > allowed + 2 * error or error > 10 * allowed:
        failure = f"a filter with more particles finds {bias:.2g} nats per series more likelihood"
        finer = finer if finer.proposal == backend.proposal else finer.finer(1 / 4)
    else:
        finer = backend.finer(4)
        state, shift = _corrected(objective, state, finer, copies)
        if shift <= max_shift:
            return state.but(status="failed", failure=MASKED) if is_masked else state
        failure = f"a filter with more particles moves an estimate by {shift:.2g} of its errors"
    if settings.particles is not None:
        finer = finer.finer(settings.particles / finer.n_particles)
    going_on = state.finer(more, n_particles=finer.n_particles, proposal=finer.proposal)
    if is_too_large or going_on.finished or finer == backend or finer.effort > settings.max_effort:
        return state.but(status="failed", failure=failure)
    return going_on


def _corrected(
    objective: Objective,
    state: State,
    finer: NoisyBackend,
    copies: int,
    allowance: float = 1.5,
    z: float = 3.5,
    max_radius: float = 0.15,
) -> tuple[State, float]:
    """Score all of the last step's series again with the `finer` filter, and take its step too.

    The check so has the power of the fit itself, and a bias that it cannot tell from noise is still
    mostly removed. For that the estimates' Monte Carlo covariance counts `allowance` times, and a
    whole standard error more once some move lies beyond `z` Monte Carlo errors.

    Returns:
        The new state, and the longest such move in standard errors.
    """
    mixture, data, memory = objective.mixture, objective.data, state.memory
    assert (
        state.covariance is not None and memory.curvature is not None and memory.noise is not None
    )
    sample, seed = Subsample(*memory.subsample).real(), objective.seed_for(state, "check")
    # The bootstrap filter's chains are long already, and with more particles they mix faster.
    precise = finer.proposal != "bootstrap" or not mixture.family.has_density
    scores = sample.scores(finer, mixture, data, state.log_ratios, precise, seed, copies).halves
    first, second = scores.nan_to_num(0.0, 0.0, 0.0) * sample.gradient_weights[:, None]
    # The halves share the start of their chain, whose noise only whole replicates have shown.
    noise = (first - second).T @ (first - second) / 4 + memory.noise / 2
    gradient, inverse = (first + second).sum(0) / 2, torch.linalg.inv(memory.curvature)
    gradient = gradient + pull(mixture, state.vector)[1]
    moves, variances = (inverse @ gradient).abs(), inverse @ noise @ inverse + memory.mc_covariance
    shifts = moves * (moves > z * variances.diagonal().sqrt()) / state.covariance.diagonal().sqrt()
    shift = max(shifts[: -mixture.n_logits].tolist(), default=0.0)
    prior = memory._replace(mc_covariance=allowance * memory.mc_covariance + (shift > 0) * inverse)
    after = filtered_step(memory.curvature, noise, gradient, prior, max_radius=max_radius)[0]
    assert after.step is not None
    covariance = state.covariance - memory.mc_covariance + after.mc_covariance
    return state.but(vector=state.vector + after.step, covariance=covariance, memory=after), shift


def _reopened(objective: Objective, state: State, backend: NoisyBackend) -> Tensor | None:
    """Filter the clusters that were ruled out. Returns new log ratios if a series prefers one."""
    ruled_out = (state.log_ratios >= NEGLIGIBLE) & state.log_likelihoods.isfinite()[:, None]
    seed = objective.seed_for(state, "ruled out")
    joint = backend.joint(objective.mixture, objective.data, ruled_out, seed)
    preferred = joint > state.log_likelihoods[:, None]
    ratios = (state.log_ratios + preferred.any(1, keepdim=True)).masked_fill(preferred, 0)
    return ratios if preferred.any() else None


def _n_audited(objective: Objective, budget: float = 40_000, fewest: int = 36) -> int:
    """Return how many series judge a filter: all, if their steps and states are within budget."""
    data, mixture = objective.data, objective.mixture
    cost = float(data.lengths.sum()) * min(mixture.family.state_dim, 2)
    return max(len(data), fewest) if cost <= budget else fewest
