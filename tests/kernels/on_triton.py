"""Triton's kernels against exact answers, and against the CPU's, which draw the same numbers.

`test_triton.py` runs this in a process of its own: under Triton's interpreter, or on a GPU.
"""

import os

import pytest
import torch
from scipy import stats
from test_compiled_kalman import check_against_dense
from test_scans import check_recurrence, check_special_functions
from toy import TRUTH, exact_log_likelihood, toy_problem, toy_series

from lit_mssm.distributions.gaussian import unvalidated
from lit_mssm.families.synthetic import simulate, true_mixture
from lit_mssm.inference.smc import compiled
from lit_mssm.inference.smc.backend import PROPOSALS
from lit_mssm.inference.smc.particle_filter import ParticleRun
from lit_mssm.inference.smc.resampling import cumulative_weights
from lit_mssm.kernels import scans
from lit_mssm.kernels.targets import SWITCH
from lit_mssm.models.validation import checked_batch
from lit_mssm.settings import Settings, find_config

DEVICE = os.environ["LIT_MSSM_TEST_DEVICE"]
pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning", "ignore::DeprecationWarning")


@pytest.fixture(autouse=True)
def on_triton(monkeypatch):
    monkeypatch.setenv(SWITCH, "triton")
    monkeypatch.setattr(scans, "repays", lambda *_: True)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_special_functions(dtype):
    check_special_functions(dtype, DEVICE, n_points=40)


def test_a_recurrence_and_its_gradient():
    check_recurrence(True, DEVICE)


def test_the_kalman_step_and_its_gradient():
    check_against_dense(True, device=DEVICE, n_steps=6)


def filtered(model, batch, proposal, n_particles, retained=None, history=True):
    arguments = compiled.filter_arguments(model, batch, proposal, retained)
    program = compiled.traced_filter(arguments, proposal)
    torch.manual_seed(0)
    given = batch, proposal, n_particles, history, retained is not None
    total, kept = compiled.filter_on(program, arguments, *given)
    return ParticleRun(
        model, batch, total + cumulative_weights(kept[2][-1])[1], *kept, proposal, True
    )


def prepared(name, mixture, batch, monkeypatch):
    model = mixture.requires_grad_(False).models(torch.zeros_like(batch.lengths)[:, None])
    with monkeypatch.context() as patch:
        patch.setenv(SWITCH, "0")
        proposal = PROPOSALS[name].prepare(model, batch, 32)
        assert proposal.tables is not None
    return model, proposal


@pytest.mark.parametrize("name", PROPOSALS)
@unvalidated()
def test_each_proposal_gives_the_exact_likelihood(name, monkeypatch):
    series = toy_series([3], 5, n_channels=2, n_inputs=1, missing=0.3, min_length=2)
    mixture, batch = (part.to(DEVICE) for part in toy_problem(series))
    model, proposal = prepared(name, mixture, batch, monkeypatch)
    found = filtered(model, batch, proposal, 4000, history=False).log_likelihood.cpu()
    torch.testing.assert_close(found, exact_log_likelihood(TRUTH, series), atol=0.2, rtol=0)


@pytest.mark.skipif(DEVICE != "cpu", reason="torch takes the first step, with the device's numbers")
@pytest.mark.parametrize(("family", "name"), [("sir", "bootstrap"), ("sl", "defensive")])
@unvalidated()
def test_the_conditional_filter_and_the_backward_pass_draw_as_the_cpus_do(
    family, name, monkeypatch
):
    settings = Settings.from_file(find_config(family))
    small = {"sizes": [1] * len(settings.data.simulation.sizes), "length": 4, "min_length": 3}
    settings = settings.updated({"data.simulation": small})
    truth = true_mixture(settings)
    batch = checked_batch(truth.family, simulate(settings)[0])
    model, proposal = prepared(name, truth, batch, monkeypatch)
    monkeypatch.setenv(SWITCH, "1")
    retained, found = filtered(model, batch, proposal, 21).paths(1)[0], []
    for switch in "1", "triton":
        monkeypatch.setenv(SWITCH, switch)
        run = filtered(model, batch, proposal, 21, retained)
        paths = run.paths(3, n_candidates=2)
        found.append((run.parents.long(), run.states, run.log_likelihood, paths))
    torch.testing.assert_close(*found, atol=2e-3, rtol=1e-3)


@scans.stepwise()
def drawn(count):
    return torch.binomial(count, 0.3 + 0 * count), torch.poisson(0.3 * count)


@pytest.mark.parametrize("count", [9, 5000])
def test_counts_have_their_distributions(count):
    torch.manual_seed(0)
    found = drawn.compiled(torch.full((2000, 1), count, device=DEVICE).double())
    exact = stats.binom(count, 0.3), stats.poisson(0.3 * count)
    for draws, dist in zip(found, exact, strict=True):
        values, counts = draws.cpu().unique(return_counts=True)
        assert abs(counts.cumsum(0).numpy() / 2000 - dist.cdf(values)).max() < 0.04
