"""The climb on noisy scores: each step is Newton's, with the outer-product information."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from lit_mssm.data.batch import Batch
from lit_mssm.inference.likelihood import NEGLIGIBLE, log_ratios, poor_fits
from lit_mssm.inference.protocol import Scores
from lit_mssm.inference.smc.information import outer_product_information
from lit_mssm.inference.subsample import Subsample, draw_subsample
from lit_mssm.inference.uncertainty import PLAUSIBLE_RANGE, UNIDENTIFIED_ABOVE
from lit_mssm.linalg import symmetric_power
from lit_mssm.models.mixture import Mixture
from lit_mssm.models.pulls import is_pulled, pull, pull_curvature
from lit_mssm.optimize import certify
from lit_mssm.optimize.filtered_step import filtered_step, remaining_slope, stiffened
from lit_mssm.optimize.initial_state import try_fresh_initial_state
from lit_mssm.optimize.objective import Objective
from lit_mssm.optimize.start import start_from_groups, take_if_likelier
from lit_mssm.optimize.state import Info, State, Status

OVERFLOW = "the model's paths blow up on these series, which it may not suit"
ALL_NOISE = (
    "the scores of every parameter are lost in Monte Carlo noise, as when the model's noise drives "
    "a state onto its bound, or the model does not suit the series"
)


@dataclass(frozen=True)
class StochasticNewton:
    """step = (I + damping C)^-1 g, for the score g, the information I and the complete-data one C.

    The decrement is g' I^-1 g, after the noise in g is filtered out. Its limits below are in units
    of what sampling error alone would give: the number of parameters, times the number of series
    that each one in the subsample stands for.

    Attributes:
        subsample_series: Of each cluster, until the steps are near the maximum.
        max_steps: Over all the series of a later step.
        series_per_parameter: The fewest for an outer product; half as many again in the later
            steps, whose information is reported.
        damping: Far from the maximum the scores misjudge the curvature, so the step leans to EM's.
        backtrack: The share that is kept of a step that lowered the likelihood.
        near: The decrement below which a subsample has little more to tell.
        far: The decrement above which earlier scores no longer speak of this point.
        settled: The decrement below which the steps may end.
        misfit: The `Information.dispersion` above which the climb is as slow as EM's.
        max_copies: A lone series is scored in this many copies, and held to a tolerance that much
            finer, down to a tenth of an error. Two get a quarter as many, and so on.
        patience: The steps at one point after which scores that are all noise end the fit.
        least_curvature: For a step, in any direction: this share of one series' `Scores.complete`.
    """

    subsample_series: int = 96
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
    least_curvature: float = 0.0

    def start(self, mixture: Mixture, data: Batch, seed: int) -> Tensor:
        return start_from_groups(mixture, data)

    def begin(self, objective: Objective, state: State, start: Tensor) -> State:
        """Go back to the start where the variational stages have lost ground.

        Their guide can be that poor without guesses, or for a cluster with wide random effects.
        """
        mixture = objective.mixture
        if mixture.family.has_guesses and mixture.family.variation:
            objective.at(state.moved(start))
            rows = mixture.rows()
            objective.at(state)
            if take_if_likelier(
                mixture, rows, *objective.trial(state, 8 * mixture.n_clusters, 100)
            ):
                return state.moved(mixture.vector()).but(guide_screens=False)
        if mixture.family.has_guesses:
            return state
        early = replace(objective, data=objective.data.first_steps(certify.TRIAL_STEPS))
        ratios = early.measured(state.moved(start)).log_ratios
        # No cluster is ruled out on the word of one run.
        state = state.but(log_ratios=ratios.clamp(max=NEGLIGIBLE - 1), guide_screens=False)
        at_start = certify.with_best_proposal(objective, state.moved(start))
        return (
            at_start if objective.gain(at_start, state, 36) >= 0 else at_start.moved(state.vector)
        )

    def certify(self, objective: Objective, state: State) -> State:
        return certify.certified(objective, state, self._copies(objective.data))

    def step(self, objective: Objective, state: State) -> tuple[State, Info]:
        """Take a step. The log-likelihood that it reports is that before the step."""
        mixture, whole, final = objective.mixture, objective.data, state.fidelity.all_series
        if final and not state.memory.is_final:
            state = self._on_all_series(objective, state)
        backend, copies = objective.at(state), self._copies(whole)
        data = whole if final else whole.first_steps(certify.TRIAL_STEPS * copies)
        if not state.memory.replicates:
            state = state.but(subsample=tuple(self._subsample(objective, state, data)))
        sample, seed = Subsample(*state.memory.subsample), objective.seed_for(state, "scores")
        scores = sample.scores(backend, mixture, data, state.log_ratios, final, seed, copies)
        real, joint = sample.rows[: sample.n_real], scores.joint[: sample.n_real]
        likelihood = joint.logsumexp(1)
        weights = sample.gradient_weights * likelihood.isfinite()
        scaled = likelihood.nan_to_num(0.0, 0.0, 0.0) * whole.lengths[real] / data.lengths[real]
        value = float(weights @ scaled / weights.sum())

        change = likelihood.clamp(min=-1e12) - state.log_likelihoods[real]
        last = state.memory.step
        if last is not None:  # the priors may be worth a loss of likelihood
            change = change + objective.pull_gain(state.vector, state.vector - last) / float(
                sample.gradient_weights.sum()
            )
        if last is not None and _fell(change, sample.strata[: sample.n_real]):
            step, vector = self.backtrack * last, state.vector - (1 - self.backtrack) * last
            radius = max(0.02, min(state.memory.radius, 2 * float(step.abs().max())))
            return state.but(vector=vector, step=step, radius=radius, replicates=()), Info(value)
        if _gain(change, 3.0) > len(state.vector):
            state = state.but(replicates=())  # their spread would pass for noise
        state = _remembering(state, real, joint, data.lengths[real])
        if not (likelihood.isfinite().any() and scores.halves.isfinite().all()):
            return state, Info(value, "failed", OVERFLOW)
        moved, status = self._climb(objective, state, sample, scores)
        if status == "failed":
            return state, Info(value, "failed", OVERFLOW)
        if final and self._learns_nothing(objective, moved, backend.effort):
            return moved, Info(value, "failed", ALL_NOISE)
        if scores.saddle_step is not None and scores.saddle_step.any() and not moved.finished:
            # A between-series standard deviation leaves its saddle at zero.
            step = scores.saddle_step.where(scores.saddle_step != 0, moved.vector - state.vector)
            vague = moved.memory.mc_covariance + (scores.saddle_step / 2).square().diag()
            changes = {"step": step, "replicates": (), "mc_covariance": vague}
            return moved.but(vector=state.vector + step, **changes), Info(value)
        # Where a misfit slows the climb, particles would not speed it.
        if status != "converged" and not moved.memory.decrements:
            moved = certify.with_steadier_filter(objective, moved, scores.filter_variance)
        return moved, Info(value, status)

    def _on_all_series(self, objective: Objective, state: State) -> State:
        """The maximum of all the series lies a subsampling error away."""
        if not objective.mixture.family.has_guesses:  # the start was too noisy to judge filters by
            state = certify.with_best_proposal(objective, state)
        memory, data = state.memory, objective.data
        if memory.curvature is not None and memory.subsample:
            expansion = float(Subsample(*memory.subsample).gradient_weights.mean())
            distance = expansion * symmetric_power(memory.curvature, -1.0)
            state = state.but(mc_covariance=memory.mc_covariance + distance)
        if data.n_steps > certify.TRIAL_STEPS * self._copies(data):
            state = state.moved(state.vector).but(step=None)
        objective.at(state)
        seed = objective.seed_for(state, "initial state")
        if try_fresh_initial_state(objective.mixture, data, state.clusters, seed):
            state = state.but(vector=objective.mixture.vector().detach().cpu(), step=None)
        return state.but(is_final=True)

    def _subsample(self, objective: Objective, state: State, data: Batch) -> Subsample:
        mixture = objective.mixture
        fewest = max(48, self.series_per_parameter * int((mixture.slots >= 0).sum(1).max()))
        most = max(fewest, self.subsample_series)
        if state.fidelity.all_series:
            fewest += fewest // 2
            room = int(self.max_steps / data.lengths.double().mean())
            room = min(objective.settings.max_series, room)
            most = len(data) if len(data) <= room else max(fewest, room // mixture.n_clusters)
        return draw_subsample(mixture, data, state.clusters, most, fewest, objective.seed)

    def _climb(
        self, objective: Objective, state: State, sample: Subsample, scores: Scores
    ) -> tuple[State, Status]:
        mixture, memory, final = objective.mixture, state.memory, state.fidelity.all_series
        replicates, copies = (
            (*memory.replicates, scores.halves.mean(0)),
            self._copies(objective.data),
        )
        # From all the replicates at this point, or else from the two halves of the only one.
        is_pooled = len(replicates) > 1
        information = outer_product_information(
            torch.stack(replicates) if is_pooled else scores.halves,
            scores,
            sample,
            mixture.n_logits,
            max(1e-3, self.least_curvature / len(objective.data)),
        )
        noise = information.noise / copies / (1 if is_pooled else 2)
        gradient = sample.gradient_weights @ replicates[-1][: sample.n_real]
        if is_pulled(mixture):
            gradient = gradient + pull(mixture, state.vector)[1]
            information = information.plus(pull_curvature(mixture, state.vector))
        unit, fineness = len(gradient) * float(sample.gradient_weights.mean()), min(copies, 35)
        tolerance, goal = objective.settings.tolerance / fineness, self.settled * unit / fineness

        slope, curvature = remaining_slope(noise, gradient, memory.step), information.curvature
        distance = gradient @ torch.linalg.solve(curvature, gradient) / len(objective.data) / copies
        curvature = curvature + self.damping * distance.sqrt() * scores.complete
        if memory.step is not None:  # or steps twice too long would swing for ever
            curvature = stiffened(curvature, memory.step, slope)
        if not (curvature.isfinite().all() and torch.linalg.cholesky_ex(curvature).info == 0):
            return state, "failed"
        # Few series can have a curvature far from that of the simulated ones.
        error = 0.3 if copies == 1 else 0.6
        memory, unexpected, decrement = filtered_step(curvature, noise, gradient, memory, error)

        is_slow = final and unexpected and information.dispersion > self.misfit
        decrements = (*memory.decrements, decrement) if is_slow else ()
        n_left = state.max_steps - state.n_steps
        stalled = out_of_reach(decrements, goal, n_left)
        assert memory.step is not None
        # No later step would check a long one.
        step = memory.step * (self.backtrack if unexpected and (stalled or n_left <= 0) else 1.0)
        covariance = information.covariance + memory.mc_covariance
        shares = memory.mc_covariance.diagonal() / information.covariance.diagonal().clamp(1e-300)
        is_settled = (
            is_pooled
            and not unexpected
            and decrement < goal
            # The check's own step brings it the rest of the way.
            and float(shares.clamp(max=10.0).mean()) <= 1.5 * tolerance
        )
        masked = covariance.diagonal() > UNIDENTIFIED_ABOVE**2
        masked &= information.least_variance < (UNIDENTIFIED_ABOVE / 2) ** 2
        state = state.but(
            vector=state.vector + step,
            covariance=covariance,
            memory=memory,
            step=step,
            curvature=information.curvature,
            noise=noise,
            replicates=replicates if final and decrement <= self.far * unit else (),
            decrements=decrements,
            is_masked=bool(masked[: len(mixture.dynamics)].any()),
        )
        if is_settled or stalled:
            return state, "converged" if is_settled else "stalled"
        return state, "near" if decrement < self.near * unit else "climbing"

    def _learns_nothing(self, objective: Objective, state: State, effort: float) -> bool:
        """Return whether several steps with the most particles have determined no parameter."""
        assert state.covariance is not None
        errors = state.covariance.diagonal()[: -objective.mixture.n_logits].sqrt()
        return (
            len(state.memory.replicates) >= self.patience
            and 8 * effort > objective.settings.max_effort
            and bool((errors > 0.99 * PLAUSIBLE_RANGE).all())
        )

    def _copies(self, data: Batch) -> int:
        affordable = self.max_steps // 8 // int(data.lengths.sum())
        return max(1, min(self.max_copies // len(data) ** 2, affordable))


def _remembering(state: State, rows: Tensor, joint: Tensor, lengths: Tensor) -> State:
    """Note the log p(Y, z) of these series, which decide the clusters that each is filtered under.

    A series that is held in a wrong cluster drags its estimates by many errors. So it takes two
    runs to rule out its best cluster, what was not looked at grows less certain as the parameters
    move, and a series that fits poorly gets every cluster.
    """
    old, new = state.log_ratios[rows], log_ratios(joint)
    new = new.clamp(max=NEGLIGIBLE - 1).where((old == 0) & new.isfinite(), new)
    new = new.where(new.isfinite(), old * (1.0 if state.memory.replicates else 0.75))
    is_poor = poor_fits(joint.logsumexp(1), lengths, new.argmin(1))
    new = new.clamp(max=NEGLIGIBLE - 1).where(is_poor[:, None], new)
    return state.but(
        log_ratios=state.log_ratios.index_put((rows,), new),
        log_likelihoods=state.log_likelihoods.index_put((rows,), joint.logsumexp(1)),
    )


def _gain(change: Tensor, z: float, share: float = 0.03) -> float:
    """Return the total of the series' changes, or 0 if it is within `z` of its errors.

    A filter now and then loses one series badly, so the extreme `share` is winsorised.
    """
    if len(change := change[change.isfinite()]) < 2:
        return 0.0
    change = change.clamp(change.quantile(share), change.quantile(1 - share))
    total = float(change.sum())
    return total if abs(total) > z * float(change.std()) * len(change) ** 0.5 else 0.0


def _fell(change: Tensor, strata: Tensor) -> bool:
    """Return whether the log-likelihoods fell: most of a cluster's by 8 nats, or the mean."""
    strata, change = strata[change.isfinite()], change[change.isfinite()]
    is_lost = any(change[strata == stratum].quantile(0.6) < -8 for stratum in strata.unique())
    return is_lost or _gain(change + 0.3, 4.0) < 0


def out_of_reach(
    decrements: tuple[float, ...],
    goal: float,
    n_steps: int,
    window: int = 4,
    min_rate: float = 0.05,
) -> bool:
    """Return whether `decrements`, falling as of late, stay above `goal` for `n_steps` more.

    `min_rate` is always granted, so that enough epochs never stall.
    """
    if len(decrements) < window:
        return False
    earlier, later = torch.tensor(decrements[-window:]).log().view(2, -1).mean(1).tolist()
    rate = max(earlier - later, 0.0) / (window / 2) + min_rate
    return later - rate * n_steps > math.log(goal)
