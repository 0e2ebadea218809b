"""Refinement on noisy scores: each epoch is one Newton step, with the outer-product information."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from lit_mssm.data.batch import Batch
from lit_mssm.inference.likelihood import IMPOSSIBLE, NEGLIGIBLE, log_ratios
from lit_mssm.inference.protocol import Backend, Scores
from lit_mssm.inference.smc.information import outer_product_information
from lit_mssm.inference.subsample import Subsample, draw_subsample
from lit_mssm.inference.uncertainty import PLAUSIBLE_RANGE, UNIDENTIFIED_ABOVE
from lit_mssm.linalg import symmetric_power
from lit_mssm.models.mixture import Mixture
from lit_mssm.optimize.candidates import remember, reopen_outliers
from lit_mssm.optimize.effort import OPENING_STEPS, adapt_filter, choose_proposal, confirm
from lit_mssm.optimize.filtered_step import filtered_step, remaining_slope, stiffened
from lit_mssm.optimize.initial_state import try_fresh_initial_state
from lit_mssm.optimize.objective import Objective
from lit_mssm.optimize.plateau import leave_plateaus
from lit_mssm.optimize.rule import StepRule
from lit_mssm.optimize.search import search_parameters
from lit_mssm.optimize.splitting import gain_over
from lit_mssm.optimize.state import Outcome, RefinementState
from lit_mssm.runtime.randomness import derive_seed
from lit_mssm.settings import RefineSettings

OVERFLOW = "the model's paths blow up on these series, which it may not suit"
ALL_NOISE = (
    "the scores of every parameter are lost in Monte Carlo noise, as when the model's noise drives "
    "a state onto its bound, or the model does not suit the series"
)


@dataclass(frozen=True)
class StochasticNewton(StepRule):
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
        backtrack: The share that is kept of a step that lowered the likelihood.
        near: The decrement below which the approach ends.
        far: The decrement above which earlier scores no longer speak of this point.
        settled: The decrement below which the steps may end.
        misfit: The `Information.dispersion` above which the climb is as slow as EM's.
        max_copies: A lone series is scored in this many copies, and held to a tolerance that much
            finer, down to a tenth of an error. Two get a quarter as many, and so on.
        patience: The steps at one point after which scores that are all noise end the fit.
    """

    approach_share: float = 0.7
    approach_series: int = 96
    approach_steps: int = OPENING_STEPS
    max_steps: int = 1_000_000
    series_per_parameter: int = 8
    damping: float = 0.01
    backtrack: float = 0.3
    near: float = 4.0
    far: float = 20.0
    settled: float = 1.2
    misfit: float = 3.0
    max_copies: int = 64
    patience: int = 3

    def fit_groups(
        self, mixture: Mixture, backend: Backend, data: Batch, clusters: Tensor, seed: int
    ) -> None:
        """A family with guesses leaves that to the variational stages."""
        if not mixture.family.has_guesses:
            members = {k: (clusters == k).nonzero()[:, 0] for k in range(mixture.n_clusters)}
            search_parameters(mixture, data, members, mixture.rows())
            mixture.adapt_units()

    def begin(
        self,
        objective: Objective,
        state: RefinementState,
        start: Tensor,
        settings: RefineSettings,
        seed: int,
    ) -> None:
        mixture, data = objective.mixture, objective.data
        if mixture.family.has_guesses:
            return
        variational, state.guide_screens = mixture.vector().detach().cpu(), False
        everyone = torch.ones_like(state.log_ratios, dtype=torch.bool)

        def move_to(vector: Tensor) -> None:
            mixture.set_vector(vector.to(mixture.logits))
            opening = data.first_steps(self.approach_steps)
            joint = objective.backend.joint(mixture, opening, everyone, seed)
            # No cluster is ruled out on the word of one run.
            state.log_ratios = log_ratios(joint.clamp(min=IMPOSSIBLE)).clamp(max=NEGLIGIBLE - 1)

        move_to(start)
        objective.backend = choose_proposal(objective, state, settings, seed)
        if gain_over(objective, variational, everyone, seed, max_series=36) < 0:
            move_to(variational)

    def step(
        self, objective: Objective, state: RefinementState, settings: RefineSettings, seed: int
    ) -> Outcome:
        """The log-likelihood that it reports is that before the step."""
        mixture, whole, final = objective.mixture, objective.data, state.phase == "final"
        copies = self._copies(whole)
        data = whole if final else whole.first_steps(self.approach_steps * copies)
        sample = self._subsample(mixture, data, state, settings, seed)
        seed = derive_seed(seed, "scores", state.n_steps)
        scores = sample.scores(
            objective.backend, mixture, data, state.log_ratios, final, seed, copies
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
        if _rose(change, len(mixture.vector())):
            state.replicates = []  # their spread would pass for noise, and hide the gradient
        remember(state, real, joint)
        reopen_outliers(state, real, data.lengths[real])
        if not (likelihood.isfinite().any() and scores.halves.isfinite().all()):
            return Outcome(value, failure=OVERFLOW)
        outcome, hidden = self._climb(objective, state, sample, scores, settings)
        if outcome.failure:
            return outcome._replace(log_likelihood=value)
        if final and self._learns_nothing(objective, state, settings):
            return Outcome(value, failure=ALL_NOISE)
        if scores.leap is not None and scores.leap.any() and state.n_steps < settings.max_epochs:
            _leap(mixture, state, scores.leap)
            return Outcome(value)
        if outcome.settled:
            outcome = confirm(objective, state, hidden, settings, seed)
        elif not state.decrements:  # where a misfit slows the climb, particles would not speed it
            adapt_filter(objective, state, scores.filter_variance, settings, seed)
        return outcome._replace(log_likelihood=value)

    def arrive(
        self, objective: Objective, state: RefinementState, settings: RefineSettings, seed: int
    ) -> None:
        mixture, data, clusters = objective.mixture, objective.data, state.log_ratios.argmin(1)
        if not mixture.family.has_guesses:  # the start's noise was too large to judge filters by
            choose_proposal(objective, state, settings, derive_seed(seed, "arrive"))
            leave_plateaus(objective, state, derive_seed(seed, "plateau"))
        if state.curvature is not None and state.subsample is not None:
            # The maximum of all the series lies a subsampling error away.
            expansion = float(Subsample(*state.subsample).gradient_weights.mean())
            state.mc_covariance += expansion * symmetric_power(state.curvature, -1.0)
        if data.n_steps > self.approach_steps * self._copies(data):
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
        state.step = self.backtrack * state.step
        state.radius = max(0.02, min(state.radius, 2 * float(state.step.abs().max())))
        state.replicates = []

    def _climb(
        self,
        objective: Objective,
        state: RefinementState,
        sample: Subsample,
        scores: Scores,
        settings: RefineSettings,
    ) -> tuple[Outcome, bool]:
        """Also whether Monte Carlo noise may be all that leaves a parameter unidentified."""
        mixture, final = objective.mixture, state.phase == "final"
        state.replicates.append(scores.halves.mean(0))
        copies = self._copies(objective.data)
        # From all the replicates at this point, or else from the two halves of the only one.
        pooled = len(state.replicates) > 1
        replicates = torch.stack(state.replicates) if pooled else scores.halves
        information = outer_product_information(
            replicates, scores.complete, sample, mixture.n_logits, scores.floor
        )
        noise = information.noise / copies / (1 if pooled else 2)
        gradient = sample.gradient_weights @ state.replicates[-1][: sample.n_real]
        gradient = gradient + objective.penalty()[1:]
        fineness = min(copies, 35)
        tolerance = settings.tolerance / fineness
        unit = len(gradient) * float(sample.gradient_weights.mean())

        slope = remaining_slope(noise, gradient, state.step)
        curvature = state.curvature = information.curvature
        distance = gradient @ torch.linalg.solve(curvature, gradient) / len(objective.data) / copies
        curvature = curvature + self.damping * distance.sqrt() * scores.complete
        if pooled and state.step is not None:  # or steps twice too long would swing for ever
            curvature = stiffened(curvature, state.step, slope)
        # Few series can have a curvature far from that of the simulated ones.
        error = 0.3 if copies == 1 else 0.6
        if not (curvature.isfinite().all() and torch.linalg.cholesky_ex(curvature).info == 0):
            return Outcome(math.nan, failure=OVERFLOW), False
        step, unexpected, decrement = filtered_step(curvature, noise, gradient, state, error)

        slow = final and unexpected and information.dispersion > self.misfit
        state.decrements = [*state.decrements, decrement] if slow else []
        n_left = settings.max_epochs - state.n_steps
        stalled = out_of_reach(state.decrements, self.settled * unit / fineness, n_left)
        if unexpected and (stalled or n_left <= 0):
            step = self.backtrack * step  # no epoch will check a long step
        mixture.set_vector(mixture.vector() + step.to(mixture.logits))
        state.step = step
        state.covariance = information.covariance + state.mc_covariance

        shares = state.mc_covariance.diagonal() / information.covariance.diagonal().clamp(1e-300)
        settled = (
            pooled
            and not unexpected
            and decrement < self.settled * unit / fineness
            and slope < tolerance * unit / len(gradient)
            and float(shares.clamp(max=10.0).mean()) <= tolerance
        )
        if not final or decrement > self.far * unit:
            state.replicates = []
        assert information.least_variance is not None
        hidden = state.covariance.diagonal() > UNIDENTIFIED_ABOVE**2
        hidden &= information.least_variance < (UNIDENTIFIED_ABOVE / 2) ** 2
        outcome = Outcome(math.nan, decrement < self.near * unit, settled, stalled)
        return outcome, bool(hidden[: len(mixture.dynamics)].any())

    def _learns_nothing(
        self, objective: Objective, state: RefinementState, settings: RefineSettings
    ) -> bool:
        """Whether several steps with the most particles have determined no parameter at all."""
        assert state.covariance is not None
        errors = state.covariance.diagonal()[: -objective.mixture.n_logits].sqrt()
        return (
            len(state.replicates) >= self.patience
            and 8 * objective.backend.effort > settings.max_effort
            and bool((errors > 0.99 * PLAUSIBLE_RANGE).all())
        )

    def _copies(self, data: Batch) -> int:
        affordable = self.max_steps // 8 // int(data.lengths.sum())
        return max(1, min(self.max_copies // len(data) ** 2, affordable))


def _leap(mixture: Mixture, state: RefinementState, leap: Tensor) -> None:
    """In place of the last step, in the parameters where it is not zero."""
    assert state.step is not None
    step = leap.where(leap != 0, state.step)
    mixture.set_vector(mixture.vector() + (step - state.step).to(mixture.logits))
    state.step, state.replicates = step, []
    state.mc_covariance = state.mc_covariance + (leap / 2).square().diag()


def _winsorised(change: Tensor, share: float = 0.03) -> Tensor:
    """A filter now and then loses one series badly."""
    return change.clamp(change.quantile(share), change.quantile(1 - share))


def _fell(change: Tensor, strata: Tensor) -> bool:
    """Whether the series' log-likelihoods fell: most of a cluster's by 8 nats, or the mean."""
    strata, change = strata[change.isfinite()], change[change.isfinite()]
    if any(change[strata == stratum].quantile(0.6) < -8 for stratum in strata.unique()):
        return True
    if len(change) < 2:
        return False
    trimmed = _winsorised(change)
    return float(trimmed.mean()) < -0.3 - 4 * float(trimmed.std()) / len(change) ** 0.5


def _rose(change: Tensor, min_gain: float) -> bool:
    """Whether the log-likelihood gained over `min_gain` nats in all, and three of its errors."""
    if len(change := change[change.isfinite()]) < 2:
        return False
    trimmed = _winsorised(change)
    return float(trimmed.sum()) > max(min_gain, 3 * float(trimmed.std()) * len(change) ** 0.5)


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
