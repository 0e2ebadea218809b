import copy
import math

import numpy as np
import pytest
import torch
from lightning.pytorch import Callback
from scipy.optimize import minimize
from statsmodels.tools.numdiff import approx_hess
from toy import TRUTH, NoisyAutoregression, exact_joint, exact_log_likelihood, toy_settings

from lit_mssm import fitting
from lit_mssm.errors import FitError
from lit_mssm.fitting import fit_mixture
from lit_mssm.inference.smc.backend import ParticleBackend
from lit_mssm.inference.variational.elbo import bounds_of_all
from lit_mssm.io.containers import as_series
from lit_mssm.models import parameter
from lit_mssm.models.validation import checked_batch
from lit_mssm.optimize import newton, start

BRIEF = {
    "training": {
        "cyclical_epochs": 6,
        "decay_epochs": 3,
        "fine_tune_epochs": 1,
        "steps_per_epoch": 15,
        "annealing": {"start": 1, "end": 2},
    }
}
NO_REFINEMENT = BRIEF | {"refine.max_epochs": 0}


def fit(*arguments, family=NoisyAutoregression, **options):
    return fit_mixture(toy_settings(*arguments, **options), family=family)


def watch(monkeypatch, callback):
    build = fitting.build_trainer
    monkeypatch.setattr(fitting, "build_trainer", lambda a, b, c, d: build(a, b, [*c, callback], d))


def test_elbo_stays_below_the_exact_likelihood_and_comes_close(monkeypatch):
    bounds = []

    class Record(Callback):
        def on_train_epoch_start(self, trainer, module):
            if trainer.current_epoch % 4 == 0:
                bounds.append(bounds_of_all(module.mixture, module.guide, module.data, 0, 60).joint)

    watch(monkeypatch, Record())
    changes = NO_REFINEMENT | {"model.fixed": TRUTH, "training.steps_per_epoch": 40}
    result = fit([40], 16, changes=changes, missing=0.15, n_inputs=1, min_length=8)
    model, exact = result.model, exact_log_likelihood(TRUTH, result.series)
    data = checked_batch(model.mixture.family, result.series)
    bounds.append(bounds_of_all(model.variational, model.guide, data, 0, 200).joint)
    gaps = [float((exact - bound[:, 0]).mean()) for bound in bounds]
    assert min(gaps) > 0
    assert gaps[-1] < 0.3 < 5 < gaps[0]
    assert result.summary["log_likelihood"] == pytest.approx(float(exact.mean()), abs=0.02)


@pytest.mark.parametrize(
    "guide", [{}, {"encoder": "bilstm", "flow": "residual", "assignment": "network"}]
)
def test_fine_tuning_moves_only_the_initial_state_and_the_flow(monkeypatch, guide):
    states = {}

    class Record(Callback):
        def on_train_epoch_end(self, trainer, module):
            states[module.stage] = copy.deepcopy(dict(module.named_parameters()))

    watch(monkeypatch, Record())
    recipe = {"guide": guide, "training.steps_per_epoch": 2, "training.max_reseeds": 0}
    optimizer = {"training.optimizer": "sgd" if guide else "muon"}
    fit([8, 8], 10, changes=NO_REFINEMENT | recipe | optimizer)
    cyclical, before, after = states["cyclical"], states["decay"], states["fine-tune"]
    flow = "guide.residual." if guide else "guide.encoder.head."
    moved = {name for name in before if not torch.equal(before[name], after[name])}
    assert moved == {name for name in before if name.startswith((flow, "mixture.initial_state"))}
    assert not any(torch.equal(cyclical[name], before[name]) for name in before)


def test_same_seed_gives_the_same_result_and_another_seed_does_not():
    changes = {"trainer.max_epochs": 5, "training.steps_per_epoch": 3, "data.simulation.seed": 5}
    first = fit([8, 8], 10, seed=1, changes=changes)
    torch.manual_seed(99)
    again, other = (fit([8, 8], 10, seed=seed, changes=changes) for seed in (1, 2))
    assert first.summary == again.summary != other.summary
    np.testing.assert_array_equal(first.assignment.memberships, again.assignment.memberships)


@pytest.mark.parametrize("fault", ["redundant", "dead"])
def test_merged_clusters_are_parted_by_reseeding(monkeypatch, fault):
    def bad_groups(family, batch, n_groups):
        """Two true clusters share a group, and the third has two."""
        rows = torch.arange(len(batch))
        return torch.where(rows < 60, 0, 1 + (rows % 2 if fault == "redundant" else rows == 70))

    monkeypatch.setattr(start, "first_groups", bad_groups)
    params = {"decay": [0.9, -0.9, 0.0], "state_noise": [1, 1, 0.1], "obs_noise": 0.2}
    changes = NO_REFINEMENT | {"training.cyclical_epochs": 9}
    rescued = fit([30, 30, 30], 40, params=params, changes=changes).summary
    assert rescued["reseeds"]
    assert rescued["ari"] == 1
    if fault == "dead":
        stuck = changes | {"training.max_reseeds": 0}
        assert fit([30, 30, 30], 40, params=params, changes=stuck).summary["ari"] < 0.7


class Poisoned(Callback):
    """Spoils the gradient of the chosen steps."""

    def __init__(self, steps):
        self.steps, self.count = steps, 0

    def on_after_backward(self, trainer, module):
        self.count += 1
        if self.count in self.steps:
            module.mixture.initial_state.grad.fill_(math.nan)


def test_non_finite_steps_are_skipped_and_reported(monkeypatch):
    watch(monkeypatch, Poisoned({3, 20, 21, 22, 23, 24}))
    summary = fit([30], 20, changes=NO_REFINEMENT).summary
    assert summary["skipped_steps"] == 6
    assert summary["log_likelihood"] - 2 < summary["elbo"] < summary["log_likelihood"] + 0.5
    assert any("6 training step(s)" in warning for warning in summary["warnings"])


def test_fit_that_cannot_recover_ends_with_its_cause_or_is_refined():
    class Bounded(NoisyAutoregression):
        def emission(self, state, step):
            return torch.distributions.Uniform(state - 50, state + 50)

    series = np.zeros((3, 6))
    series[2, 3] = 1e4
    with pytest.raises(FitError, match="cannot recover.*series '2' is not finite"):
        fit_mixture(toy_settings([3], 6, changes=NO_REFINEMENT), as_series(series), family=Bounded)
    refined = fit_mixture(toy_settings([3], 6, changes=BRIEF), as_series(series), family=Bounded)
    assert refined.assignment.clusters.tolist() == [0, 0, -1] and not refined.summary["converged"]


def test_scores_that_are_all_noise_end_the_fit_with_that_cause(monkeypatch):
    scores, noise = ParticleBackend.scores, np.random.default_rng(0)

    def drowned(*arguments):
        found = scores(*arguments)
        halves = found.halves + 1e3 * torch.tensor(noise.normal(size=found.halves.shape))
        return found._replace(halves=halves, complete=1e6 * found.complete)

    monkeypatch.setattr(ParticleBackend, "scores", drowned)
    summary = fit(
        [10], 10, changes=BRIEF | {"refine": {"max_effort": 4, "tolerance": 1e-3}}
    ).summary
    assert summary["refinement_steps"] < 8 and not summary["converged"]
    assert "lost in Monte Carlo noise" in summary["warnings"][0]


def test_refinement_finds_the_exact_maximum_and_its_errors():
    result = fit([300], 30, changes=BRIEF)
    names, values = ["decay", "state_noise", "obs_noise", "start"], result.series.values[..., 0]

    def loss(point):
        params = TRUTH | dict(zip(names, point, strict=True))
        mean, _, _, covariance, _ = exact_joint(params, values[0, :, None], np.zeros((30, 0)))
        squares = ((values - mean) * np.linalg.solve(covariance, (values - mean).T).T).sum()
        return (squares + len(values) * np.linalg.slogdet(covariance)[1]) / 2

    best = minimize(loss, [0.5, 1, 1, 0], method="Nelder-Mead").x
    errors = np.diag(np.linalg.inv(approx_hess(best, loss))) ** 0.5
    summary, cluster = result.summary, result.summary["clusters"][0]
    assert summary["converged"]
    estimates, reported = ([cluster[kind][n] for n in names] for kind in ("params", "std_errors"))
    np.testing.assert_allclose((estimates - best) / errors, 0, atol=1.5)
    np.testing.assert_allclose(reported, errors, rtol=0.35)
    assert "gain" not in cluster["std_errors"]
    assert summary["bic"] == pytest.approx(4 * math.log(300) - 600 * summary["log_likelihood"])
    assert summary["bic_paper"] == pytest.approx(summary["elbo"] - 2 * math.log(300))


def test_sgd_is_given_the_cycles_momentum(monkeypatch):
    seen = []

    class Record(Callback):
        def on_train_batch_end(self, trainer, module, *_):
            seen.append(trainer.optimizers[0].param_groups[0]["momentum"])

    watch(monkeypatch, Record())
    cycle = {"optimizer": "sgd", "max_momentum": 0.9, "min_momentum": 0.8, "cycle_epochs": 4}
    brief = {"training.steps_per_epoch": 1, "training.max_reseeds": 0}
    fit([8], 10, changes=NO_REFINEMENT | {f"training.{k}": v for k, v in cycle.items()} | brief)
    assert seen[:5] == pytest.approx([0.9, 0.85, 0.8, 0.85, 0.9])


@pytest.mark.parametrize(
    ("gains", "n_steps", "hopeless"),
    [
        ([800, 800, 800], 1, False),
        ([800, 700, 900, 800], 10, True),
        ([800, 700, 900, 800], 100, False),
        ([800, 400, 200, 100], 10, False),
        ([800, 400, 200, 100], 1, True),
    ],
)
def test_refinement_gives_up_only_if_its_pace_cannot_reach_the_goal(gains, n_steps, hopeless):
    assert newton.out_of_reach([*map(float, gains)], 30.0, n_steps) == hopeless


def test_unidentified_parameters_are_flagged():
    class Scaled(NoisyAutoregression):
        """Only the product of `loading` and `state_noise` shows in the data."""

        loading = parameter(1.0, torch.distributions.constraints.positive)
        start = parameter(0.0, fixed=True)

        def initial(self, step):
            return torch.distributions.Normal(self.start[..., None], self.state_noise[..., None])

        def emission(self, state, step):
            return super().emission(self.loading[..., None] * state, step)

    cluster = fit([150], 30, changes=BRIEF, family=Scaled).summary["clusters"][0]
    assert sorted(cluster["unidentified"]) == ["loading", "state_noise"]
    assert cluster["std_errors"]["loading"] is None
    assert abs(cluster["params"]["decay"] - 0.6) < 3 * cluster["std_errors"]["decay"] < 0.15
