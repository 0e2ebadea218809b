"""Refinement from bad places, and what it may call converged."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from toy import NoisyAutoregression, toy_problem, toy_series, toy_settings

from lit_mssm.diagnostics.verdict import failed_check
from lit_mssm.families.linear import Linear
from lit_mssm.fitting import fit_mixture
from lit_mssm.inference.kalman.backend import KalmanBackend
from lit_mssm.inference.likelihood import Likelihood
from lit_mssm.inference.smc import backend as particle_backend
from lit_mssm.inference.smc.backend import ParticleBackend
from lit_mssm.io.containers import as_series
from lit_mssm.models import DataProfile
from lit_mssm.models.mixture import Mixture
from lit_mssm.optimize import effort
from lit_mssm.optimize.objective import Objective
from lit_mssm.optimize.refinement import begin_refinement, next_phase, refinement_step
from lit_mssm.optimize.splitting import needless_clusters
from lit_mssm.optimize.state import Outcome, RefinementState
from lit_mssm.results.estimates import standard_errors
from lit_mssm.results.selection import Candidate, choose
from lit_mssm.settings import RefineSettings, Settings, find_config

TWO = {"decay": [0.9, -0.5], "obs_noise": 0.3}


class Guessing(NoisyAutoregression):
    """Refinement trusts the ELBO of a family with guesses."""

    def guess_parameters(self, batch):
        return {}

    def guess_states(self, batch):
        return batch.values


@torch.no_grad()
def refine(mixture, data, bounds, backend=None, **changes):
    settings = RefineSettings(**changes)
    state = begin_refinement(mixture, data, bounds.double(), mixture.vector(), settings, 0)
    if backend:
        state.n_particles, state.proposal = backend.n_particles, backend.proposal
    while not state.finished and state.n_steps < settings.max_epochs:
        refinement_step(mixture, data, state, settings, 0)
    return state


@pytest.mark.parametrize(
    ("phase", "outcome", "overdue", "expected"),
    [
        ("approach", {}, False, "approach"),
        ("approach", {}, True, "final"),
        ("approach", {"near": True}, False, "final"),
        ("final", {}, False, "final"),
        ("final", {"settled": True}, True, "converged"),
        ("final", {"stalled": True}, True, "stalled"),
        ("final", {"settled": True, "failure": "why"}, False, "failed"),
    ],
)
def test_the_phases_and_their_exits(phase, outcome, overdue, expected):
    assert next_phase(phase, Outcome(0.0, **outcome), overdue) == expected


def test_an_empty_cluster_is_tried_on_a_split():
    mixture, data = toy_problem(toy_series([20, 20], 40, params=TWO), 2, Guessing)
    mixture.set_values({"decay": 0.3, "state_noise": [1.0, 30.0]})
    state = refine(mixture, data, torch.tensor([[0.0, -300.0]] * 40))
    assert state.split_kept and state.converged
    clusters = state.log_ratios.argmin(1).view(2, 20)
    assert clusters.sum(1).tolist() in ([0, 20], [20, 0])


def test_a_split_that_gains_nothing_is_taken_back():
    mixture, data = toy_problem(toy_series([40], 40), 2, Guessing)
    mixture.set_values({"state_noise": [1.0, 30.0]})
    state = refine(mixture, data, torch.tensor([[0.0, -300.0]] * 40))
    assert state.split_tried and not state.split_kept
    assert (state.log_ratios.argmin(1) == 0).all()


def test_a_series_that_the_elbo_misplaces_is_moved():
    mixture, data = toy_problem(toy_series([20, 20], 100, params=TWO), 2, Guessing)
    mixture.set_values(TWO)
    clusters = (torch.arange(40) >= 19).long()
    state = refine(mixture, data, 1e4 * torch.nn.functional.one_hot(clusters))
    assert state.log_ratios.argmin(1).tolist() == [0] * 20 + [1] * 20


def sharp_problem():
    mixture, data = toy_problem(toy_series([24], 30, params={"obs_noise": 0.02}), 1, Guessing)
    mixture = Mixture(mixture.family, 1, {"obs_noise": 0.02})
    return mixture, data, torch.zeros(24, 1)


def test_a_filter_that_is_too_poor_fails_the_check_and_more_effort_mends_it(monkeypatch):
    only = {"bootstrap": particle_backend.PROPOSALS["bootstrap"]}
    monkeypatch.setattr(particle_backend, "PROPOSALS", only)
    assert not refine(*sharp_problem(), particles=24).converged
    assert refine(*sharp_problem(), max_effort=64, max_epochs=40).converged


@pytest.mark.parametrize(
    ("gap", "has_guesses", "needless", "n_particles", "failure"),
    [(0.0, True, [1, 2], 24, "biased"), (30.0, True, [], 96, None), (0.0, False, [1, 2], 96, None)],
    ids=["twins", "apart", "twins without guesses"],
)
def test_a_failed_check_brings_more_effort_unless_a_cluster_is_needless(
    monkeypatch, gap, has_guesses, needless, n_particles, failure
):
    mixture, data = toy_problem(toy_series([30], 10), 3)
    monkeypatch.setattr(type(mixture.family), "has_guesses", has_guesses)
    ratios = torch.tensor([[0, 30, 30], [30, 0, gap], [30, gap, 0]]).double().repeat(10, 1)
    state = RefinementState(ratios, torch.zeros(30), torch.eye(1), 24, "bootstrap")
    state.covariance, backend = torch.eye(1), ParticleBackend(24, "bootstrap")
    assert needless_clusters(mixture, state) == needless
    monkeypatch.setattr(effort, "verify", lambda *_: ("biased", backend.with_particles(96)))
    objective = Objective(mixture, backend, data, torch.ones(3).bool())
    outcome = effort.confirm(objective, state, False, RefineSettings(), 0)
    assert (outcome.settled, outcome.failure, state.n_particles) == (False, failure, n_particles)


def test_a_poor_proposal_is_replaced_though_the_particles_are_fixed():
    state = refine(*sharp_problem(), ParticleBackend(24, "bootstrap"), particles=24)
    assert state.converged and state.proposal != "bootstrap" and state.n_particles == 24


def test_a_likelihood_below_the_elbo_or_from_a_ruled_out_cluster_fails_the_check():
    ratios, order = torch.tensor([[0.0, 50.0]] * 10), torch.arange(2)
    state = RefinementState(ratios, torch.zeros(10), torch.eye(1), 32, phase="converged")
    summary = {"elbo": -1.0, "log_likelihood": 0.0, "n_series": 10}
    sound = Likelihood(-ratios.expand(2, -1, -1))
    assert failed_check(summary, sound, state, order) is None
    assert "below its lower bound" in failed_check(summary | {"elbo": 1.0}, sound, state, order)
    assert "ruled out" in failed_check(summary, sound, state, order.flip(0))
    lost = replace(sound, runs=sound.runs - torch.tensor([0.0, 8.0]).view(2, 1, 1))
    assert "two runs" in failed_check(summary, lost, state, order)


def test_a_parameter_near_the_end_of_its_interval_keeps_its_error():
    mixture = toy_problem(np.zeros((1, 3)))[0]
    mixture.set_values({"decay": 0.0})
    covariance = 0.6**2 * torch.eye(len(mixture.vector()), dtype=torch.float64)
    assert standard_errors(mixture, covariance)[0, 0] == math.inf
    mixture.set_values({"decay": 0.97})
    assert standard_errors(mixture, covariance)[0, 0] == pytest.approx(0.6 * (1 - 0.97**2) / 2)


def test_the_penalty_is_that_of_one_imagined_draw():
    mixture = Mixture(Linear(DataProfile.standard(2), 2), 2)
    mixture.set_values({"state_noise": [[2.0, 0], [0, 1]], "initial_scale": [[0.5, 0], [0, 1]]})
    objective = Objective(mixture, KalmanBackend(), None, torch.tensor([True, False]))
    assert float(objective.penalty()[0]) == pytest.approx(-(16 + 1) / 2)


@pytest.mark.filterwarnings("ignore::lit_mssm.errors.FitWarning")
def test_a_few_first_states_do_not_collapse_the_initial_covariance():
    values = np.random.default_rng(0).normal(size=(3, 80, 3))
    changes = {"model.n_clusters": 1, "model.options.state_dim": 3, "model.fixed.obs_noise": 1e-3}
    fit = fit_mixture(Settings.from_file(find_config("linear")).updated(changes), as_series(values))
    scale = fit.model.mixture.values()["initial_scale"][0]
    assert torch.linalg.svdvals(scale).min() > 0.3


@pytest.mark.filterwarnings("ignore::lit_mssm.errors.FitWarning")
def test_a_fit_gains_nothing_by_failing_on_a_series():
    class Bounded(Guessing):
        def emission(self, state, step):
            law = super().emission(state, step)
            density = law.log_prob
            law.log_prob = lambda y: density(y).masked_fill(y.abs() > 20, -math.inf)
            return law

    series = toy_series([12], 10)
    series.values[3, 4] = 30.0
    none = dict.fromkeys(["cyclical_epochs", "decay_epochs", "fine_tune_epochs"], 0)
    settings = toy_settings([12], 10, changes={"training": none, "refine.max_epochs": 2})
    fits = {f.__name__: fit_mixture(settings, series, family=f) for f in (Bounded, Guessing)}
    assert fits["Bounded"].summary["bic"] > 1e9 > fits["Guessing"].summary["bic"]
    candidates = [Candidate(name, f.summary, f.assignment.clusters) for name, f in fits.items()]
    assert choose(candidates)["best"] == "Guessing"
