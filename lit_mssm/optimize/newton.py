"""Refinement on noisy scores: each epoch is one Newton step, with the outer-product information."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from lit_mssm.data.batch import Batch
from lit_mssm.inference.backends import choose_backend
from lit_mssm.inference.likelihood import NEGLIGIBLE, log_ratios
from lit_mssm.inference.protocol import Backend, Scores
from lit_mssm.inference.subsample import Subsample, draw_subsample
from lit_mssm.initialize.initial_state import try_fresh_initial_state
from lit_mssm.linalg import symmetric_power
from lit_mssm.models.mixture import Mixture
from lit_mssm.optimize.information import Information, outer_product_information
from lit_mssm.optimize.objective import Objective
from lit_mssm.optimize.state import Outcome, RefinementState
from lit_mssm.optimize.step_rule import filtered_step, remaining_slope, with_secant
from lit_mssm.runtime.randomness import derive_seed
from lit_mssm.settings import RefineSettings


@dataclass(frozen=True)
class StochasticNewton:
    """step = (I + damping C)^-1 g, for the score g, the information I and the complete-data one C.

    The decrement is g' I^-1 g, after the noise in g is filtered out. Its limits below are in units
    of what sampling error alone would give: the number of parameters, times the number of series
    that each one in the subsample stands for.

    Attributes:
        approach_share: Of the epochs, the most that may be spent on a subsample.
        approach_series: Of each cluster, in the approach.
        approach_steps: Of each series, in the approach.
        max_steps: Over all the series of a final step.
        series_per_parameter: The fewest for an outer product; half as many again in the final
            phase, whose information is reported.
        damping: Far from the maximum the scores misjudge the curvature, so the step leans to EM's.
        averaging: In the approach, the share of the last step's information that is kept.
        backtrack: The share that is kept of a step that lowered the likelihood.
        near: The decrement below which the approach ends.
        far: The decrement above which earlier scores no longer speak of this point.
        settled: The decrement below which the steps may end.
        misfit: The `Information.dispersion` above which the climb is as slow as EM's.
        max_particle_growth: How many times the particles may grow while the filter is noisy.
    """

    approach_share: float = 0.7
    approach_series: int = 96
    approach_steps: int = 300
    max_steps: int = 1_000_000
    series_per_parameter: int = 8
    damping: float = 0.01
    averaging: float = 0.4
    backtrack: float = 0.3
    near: float = 4.0
    far: float = 20.0
    settled: float = 1.2
    misfit: float = 3.0
    max_particle_growth: int = 4

    def fit_groups(
        self, mixture: Mixture, backend: Backend, data: Batch, clusters: Tensor, seed: int
    ) -> None:
        """The variational stages do that."""

    def step(
        self, objective: Objective, state: RefinementState, settings: RefineSettings, seed: int
    ) -> Outcome:
        """The log-likelihood that it reports is that before the step."""
        mixture, whole, final = objective.mixture, objective.data, state.phase == "final"
        data = whole if final else whole.first_steps(self.approach_steps)
        sample = self._subsample(mixture, data, state, settings, seed)
        scores = objective.backend.scores(
            mixture,
            sample.batch(data),
            state.log_ratios[sample.rows] < NEGLIGIBLE,
            sample.information_weights,
            final,
            derive_seed(seed, "scores", state.n_steps),
        )
        real, joint = sample.rows[: sample.n_real], scores.joint[: sample.n_real]
        likelihood = joint.logsumexp(1)
        weights = sample.gradient_weights * likelihood.isfinite()
        scaled = likelihood.nan_to_num(0.0, 0.0, 0.0) * whole.lengths[real] / data.lengths[real]
        value = float(weights @ scaled / weights.sum())

        change = likelihood.clamp(min=-1e12) - state.log_likelihoods[real]
        if state.step is not None and _fell(change, sample.strata[: sample.n_real]):
            self._backtrack(mixture, state)
            return Outcome(value)
        _remember(state, real, joint)
        outcome = self._climb(objective, state, sample, scores, settings)
        if not state.decrements:  # where a misfit slows the climb, particles would not speed it
            self._adapt_particles(mixture, data, state, scores, settings)
        return outcome._replace(log_likelihood=value)

    def arrive(self, objective: Objective, state: RefinementState, seed: int) -> None:
        mixture, data, clusters = objective.mixture, objective.data, state.log_ratios.argmin(1)
        if state.curvature is not None and state.subsample is not None:
            # The maximum of all the series lies a subsampling error away.
            expansion = float(Subsample(*state.subsample).gradient_weights.mean())
            state.mc_covariance += expansion * symmetric_power(state.curvature, -1.0)
        if data.n_steps > self.approach_steps:
            state.log_likelihoods, state.step = state.log_likelihoods * math.nan, None
        if try_fresh_initial_state(mixture, data, clusters, derive_seed(seed, "opening")):
            state.step = None  # it no longer leads here

    def _subsample(
        self,
        mixture: Mixture,
        data: Batch,
        state: RefinementState,
        settings: RefineSettings,
        seed: int,
    ) -> Subsample:
        """A new one, unless the scores of the last are being averaged."""
        if not state.replicates:
            fewest = max(48, self.series_per_parameter * int((mixture.slots >= 0).sum(1).max()))
            most = max(fewest, self.approach_series)
            if state.phase == "final":
                fewest += fewest // 2
                room = min(settings.max_series, int(self.max_steps / data.lengths.double().mean()))
                most = len(data) if len(data) <= room else max(fewest, room // mixture.n_clusters)
            clusters, seed = state.log_ratios.argmin(1), derive_seed(seed, "survey")
            state.subsample = tuple(draw_subsample(mixture, data, clusters, most, fewest, seed))
        assert state.subsample is not None
        return Subsample(*state.subsample)

    def _backtrack(self, mixture: Mixture, state: RefinementState) -> None:
        assert state.step is not None
        mixture.set_vector(mixture.vector() - (1 - self.backtrack) * state.step.to(mixture.logits))
        state.step, state.slope = self.backtrack * state.step, self.backtrack * state.slope
        state.radius = max(0.02, min(state.radius, 2 * float(state.step.abs().max())))
        state.replicates = []

    def _information(
        self, state: RefinementState, sample: Subsample, scores: Scores, n_clusters: int
    ) -> Information:
        """From all the replicates at this point, or else from the two halves of the only one."""
        pooled = len(state.replicates) > 1
        replicates = torch.stack(state.replicates) if pooled else scores.halves
        found = outer_product_information(replicates, scores.complete, sample, n_clusters)
        curvature = found.curvature
        if state.phase == "approach" and state.curvature is not None:
            curvature = curvature.lerp(state.curvature, self.averaging)
        state.curvature = curvature
        return found._replace(curvature=curvature, noise=found.noise / (1 if pooled else 2))

    def _climb(
        self,
        objective: Objective,
        state: RefinementState,
        sample: Subsample,
        scores: Scores,
        settings: RefineSettings,
    ) -> Outcome:
        mixture, final = objective.mixture, state.phase == "final"
        state.replicates.append(scores.halves.mean(0))
        information = self._information(state, sample, scores, mixture.n_clusters)
        gradient = sample.gradient_weights @ state.replicates[-1][: sample.n_real]
        gradient = gradient + objective.penalty()[1:]
        unit = len(gradient) * float(sample.gradient_weights.mean())

        slope = remaining_slope(information.noise, gradient, state.step)
        curvature = with_secant(information.curvature, slope, state)
        distance = gradient @ torch.linalg.solve(curvature, gradient) / len(objective.data)
        curvature = curvature + self.damping * distance.sqrt() * scores.complete
        step, unexpected, decrement = filtered_step(curvature, information.noise, gradient, state)

        slow = final and unexpected and information.dispersion > self.misfit
        state.decrements = [*state.decrements, decrement] if slow else []
        n_left = settings.max_epochs - state.n_steps
        stalled = out_of_reach(state.decrements, self.settled * unit, n_left)
        if unexpected and (stalled or n_left <= 0):
            step = self.backtrack * step  # no epoch will check a long step
        mixture.set_vector(mixture.vector() + step.to(mixture.logits))
        state.step, state.slope = step, float(step @ gradient)
        state.covariance = information.covariance + state.mc_covariance

        shares = state.mc_covariance.diagonal() / information.covariance.diagonal().clamp(1e-300)
        settled = (
            len(state.replicates) > 1
            and not unexpected
            and max(decrement, 1.6 * slope) < self.settled * unit
            and float(shares.clamp(max=10.0).mean()) <= settings.tolerance
        )
        if not final or decrement > self.far * unit:
            state.replicates = []
        return Outcome(math.nan, decrement < self.near * unit, settled, stalled)

    def _adapt_particles(
        self,
        mixture: Mixture,
        data: Batch,
        state: RefinementState,
        scores: Scores,
        settings: RefineSettings,
    ) -> None:
        """A filter that is noisy even near the maximum starts its chain too far off."""
        allowed = 2.5 * max(1.0, float(data.lengths.double().mean()) / 200)
        if settings.particles is None and state.n_steps > 2 and scores.filter_variance > allowed:
            usual = choose_backend(mixture.family, None, state.proposal).n_particles
            state.n_particles = min(self.max_particle_growth * usual, 2 * state.n_particles)


def _fell(change: Tensor, strata: Tensor) -> bool:
    """Whether the series' log-likelihoods fell: most of a cluster's by 8 nats, or the mean clearly.

    The mean is winsorised, since a filter now and then loses one series badly.
    """
    strata, change = strata[change.isfinite()], change[change.isfinite()]
    if any(change[strata == stratum].quantile(0.6) < -8 for stratum in strata.unique()):
        return True
    if len(change) < 2:
        return False
    trimmed = change.clamp(change.quantile(0.03), change.quantile(0.97))
    return float(trimmed.mean()) < -0.3 - 4 * float(trimmed.std()) / len(change) ** 0.5


def _remember(state: RefinementState, rows: Tensor, joint: Tensor) -> None:
    state.log_likelihoods[rows] = joint.logsumexp(1)
    ratios = log_ratios(joint)
    # What is not looked at becomes less certain as the parameters move, until it is looked at.
    stale = state.log_ratios[rows] * (1.0 if state.replicates else 0.75)
    state.log_ratios[rows] = torch.where(ratios.isfinite(), ratios, stale)


def out_of_reach(
    decrements: list[float], goal: float, n_steps: int, window: int = 4, min_rate: float = 0.05
) -> bool:
    """Whether `decrements`, falling as over the last `window`, stay above `goal` for `n_steps`.

    `min_rate` is always granted, so that enough epochs never stall.
    """
    if len(decrements) < window:
        return False
    earlier, later = torch.tensor(decrements[-window:]).log().view(2, -1).mean(1).tolist()
    rate = max(earlier - later, 0.0) / (window / 2) + min_rate
    return later - rate * n_steps > math.log(goal)
