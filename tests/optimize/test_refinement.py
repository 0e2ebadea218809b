"""Refinement from bad places, and what it may call converged."""

import copy
import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from toy import NoisyAutoregression, toy_problem, toy_series, toy_settings

from lit_mssm.diagnostics.verdict import failed_check
from lit_mssm.families.linear import Linear
from lit_mssm.families.synthetic import true_mixture
from lit_mssm.fitting import fit_mixture
from lit_mssm.inference.kalman.backend import KalmanBackend
from lit_mssm.inference.likelihood import Likelihood
from lit_mssm.inference.protocol import Audit
from lit_mssm.inference.smc import backend as particle_backend
from lit_mssm.inference.smc.backend import ParticleBackend
from lit_mssm.io.containers import as_series
from lit_mssm.models import DataProfile
from lit_mssm.models.mixture import Mixture
from lit_mssm.optimize import certify, moves
from lit_mssm.optimize.newton import StochasticNewton
from lit_mssm.optimize.objective import Objective
from lit_mssm.optimize.refinement import begin_refinement, refinement_epoch, refinement_step
from lit_mssm.optimize.splitting import redundant_clusters
from lit_mssm.optimize.state import Fidelity, Info, Memory, State
from lit_mssm.results.estimates import standard_errors
from lit_mssm.results.selection import Candidate, choose
from lit_mssm.settings import RefineSettings, Settings, find_config

RULE = StochasticNewton()
TWO = {"decay": [0.9, -0.5], "obs_noise": 0.3}


class Guessing(NoisyAutoregression):
    """Refinement trusts the ELBO of a family with guesses."""

    def guess_parameters(self, batch):
        return {}

    def guess_states(self, batch):
        return batch.values


@torch.no_grad()
def refine(mixture, data, bounds, fidelity=None, **changes):
    objective = Objective(mixture, data, RefineSettings(**changes), 0)
    state = begin_refinement(objective, RULE, bounds.double(), mixture.vector())
    return refinement_epoch(objective, RULE, state.but(fidelity=fidelity or state.fidelity), 0)[0]


def state_of(mixture, ratios, **changes):
    vector = mixture.vector().detach()
    eye = torch.eye(len(vector)).double()
    state = State(vector, Fidelity(24, "bootstrap"), Memory(eye), ratios, 0 * ratios[:, 0], 24, {})
    return state.but(covariance=eye, **changes)


@torch.no_grad()
def test_a_step_leaves_its_state_as_it_was_and_repeats():
    mixture, data = toy_problem(toy_series([12], 10))
    objective, state = (
        Objective(mixture, data, RefineSettings(), 0),
        state_of(mixture, torch.zeros(12, 1).double()),
    )
    before = copy.deepcopy(state)
    first, second = (refinement_step(objective, RULE, state)[0] for _ in range(2))
    assert torch.equal(first.vector, second.vector) and not torch.equal(first.vector, state.vector)
    for name in "vector", "log_ratios", "log_likelihoods":
        assert torch.equal(getattr(state, name), getattr(before, name))
    assert torch.equal(State.from_plain(first.plain()).memory.step, first.memory.step)


@pytest.mark.parametrize(
    ("status", "n_steps", "gain", "verdict"),
    [
        ("climbing", 4, -9.0, "on trial"),
        ("climbing", 8, 99.0, "kept"),
        ("climbing", 12, -9.0, "taken back"),
        ("near", 2, -9.0, "taken back"),
    ],
)
def test_a_split_is_climbed_for_as_long_as_it_rises(monkeypatch, status, n_steps, gain, verdict):
    mixture, data = toy_problem(toy_series([4], 5), 2, Guessing)
    before = state_of(mixture, torch.zeros(4, 2).double(), moves_tried=("split",))
    trial = before.moved(before.vector + 1).but(n_steps=n_steps, before_move=before)
    monkeypatch.setattr(Objective, "gain", lambda *_: gain)
    state = moves.judged(Objective(mixture, data, RefineSettings(), 0), trial, Info(0.0, status))
    assert (state.before_move is not None) == (verdict == "on trial")
    assert torch.equal(state.vector, before.vector) == (verdict == "taken back")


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
    assert "split" in state.moves_tried and not state.split_kept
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
    ("gap", "has_guesses", "redundant", "n_particles", "status"),
    [
        (0.0, True, [1, 2], 24, "failed"),
        (30.0, True, [], 96, "climbing"),
        (0.0, False, [1, 2], 96, "climbing"),
    ],
    ids=["twins", "apart", "twins without guesses"],
)
def test_a_failed_check_brings_more_effort_unless_a_cluster_is_redundant(
    monkeypatch, gap, has_guesses, redundant, n_particles, status
):
    mixture, data = toy_problem(toy_series([30], 10), 3)
    monkeypatch.setattr(type(mixture.family), "has_guesses", has_guesses)
    ratios = torch.tensor([[0, 30, 30], [30, 0, gap], [30, gap, 0]]).double().repeat(10, 1)
    state = state_of(mixture, ratios, status="converged", n_steps=24)
    assert redundant_clusters(mixture, state) == redundant
    monkeypatch.setattr(ParticleBackend, "audit", lambda own, *_: Audit(9.0, 0.0, own.finer(4)))
    state = certify.certified(Objective(mixture, data, RefineSettings(), 0), state, 1)
    assert (state.status, state.fidelity.n_particles) == (status, n_particles)
    assert state.finished == (status == "failed")  # though its first 24 steps are spent


@torch.no_grad()
def test_the_check_of_a_large_set_removes_a_bias_of_three_errors(monkeypatch):
    mixture, data = toy_problem(toy_series([600], 10), 1, Guessing)
    state = refine(mixture, data, torch.zeros(600, 1))
    monkeypatch.setattr(certify, "_n_audited", lambda _: 36)
    objective, errors = (
        Objective(mixture, data, RefineSettings(), 1),
        state.covariance.diagonal().sqrt(),
    )
    biased = state.but(vector=state.vector + 3 * state.covariance[0] / errors[0])
    checked = certify.certified(objective, biased, 1)
    assert state.converged and not checked.converged
    final = refinement_epoch(objective, RULE, checked, 0)[0]
    assert final.converged and abs(final.vector[0] - state.vector[0]) < errors[0]


@torch.no_grad()
def test_a_parameter_at_its_bound_starts_again():
    mixture, data = toy_problem(toy_series([30], 30, params={"decay": 0.6}))
    mixture.set_values({"decay": 1 - 1e-9})
    assert refine(mixture, data, torch.zeros(30, 1)).converged
    assert mixture.values()["decay"].item() == pytest.approx(0.6, abs=0.15)


def test_a_poor_proposal_is_replaced_though_the_particles_are_fixed():
    state = refine(*sharp_problem(), Fidelity(24, "bootstrap"), particles=24)
    assert state.converged and state.fidelity.proposal != "bootstrap"
    assert state.fidelity.n_particles == 24


def test_a_likelihood_below_the_elbo_or_from_a_ruled_out_cluster_fails_the_check():
    ratios, order = torch.tensor([[0.0, 50.0]] * 10), torch.arange(2)
    state = state_of(toy_problem(np.zeros((1, 3)))[0], ratios, status="converged")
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
    penalty = KalmanBackend().penalty(mixture, torch.tensor([True, False]))
    assert float(penalty().detach()) == pytest.approx(-(16 + 1) / 2)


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
            dist = super().emission(state, step)
            density = dist.log_prob
            dist.log_prob = lambda y: density(y).masked_fill(y.abs() > 20, -math.inf)
            return dist

    series = toy_series([12], 10)
    series.values[3, 4] = 30.0
    none = dict.fromkeys(["cyclical_epochs", "decay_epochs", "fine_tune_epochs"], 0)
    settings = toy_settings([12], 10, changes={"training": none, "refine.max_epochs": 2})
    fits = {f.__name__: fit_mixture(settings, series, family=f) for f in (Bounded, Guessing)}
    assert fits["Bounded"].summary["bic"] > 1e9 > fits["Guessing"].summary["bic"]
    candidates = [Candidate(name, f.summary, f.assignment.clusters) for name, f in fits.items()]
    assert choose(candidates)["best"] == "Guessing"


def test_a_weight_whose_error_exceeds_its_range_is_unidentified():
    mixture = true_mixture(Settings.from_file(find_config("sir")))
    eye = torch.eye(len(mixture.vector())).double()
    assert standard_errors(mixture, eye)[0, -1] == pytest.approx(2**0.5 / 4)
    assert standard_errors(mixture, 100 * eye)[0, -1] == math.inf
