"""Whole jobs on a pretend GPU: no mixing of devices, and no copy to the host at each time step."""

import multiprocessing
import warnings
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager, nullcontext, suppress
from functools import partial, partialmethod

import numpy as np
import processes  # noqa: F401  (it has the fork server import the package ahead)
import pytest
import torch
from scipy import stats
from torch.distributions import LogNormal, Normal, Poisson, StudentT, constraints

from lit_mssm.diagnostics import errors, ridges
from lit_mssm.distributions.negative_binomial import NegativeBinomial
from lit_mssm.distributions.proportions import LogGamma
from lit_mssm.distributions.sampling import sample
from lit_mssm.errors import FitWarning
from lit_mssm.fitting import fit_mixture
from lit_mssm.models import LinearGaussian, StateSpaceModel, System, parameter
from lit_mssm.optimize import search
from lit_mssm.results.storage import load_fit
from lit_mssm.runtime.randomness import seeded
from lit_mssm.settings import Settings, find_config
from lit_mssm.training import graphs


class Robust(StateSpaceModel):
    """Gaussian states, heavy-tailed observations, and bounds of each kind as tensors."""

    state_names = ("a", "b")
    decay = parameter([0.5, 0.2], constraints.interval(-torch.ones(2), torch.tensor([1.0, 0.5])))
    noise = parameter([0.5, 0.3], constraints.greater_than_eq(torch.tensor([0.1, 0.01])))
    freedom = parameter(5.0, constraints.greater_than(torch.tensor(2.0)))
    level = parameter([0.0], constraints.less_than(torch.tensor([100.0])))

    def initial(self, step):
        return Normal(0.0, self.noise)

    def transition(self, state, step):
        return Normal(self.decay * state, self.noise)

    def emission(self, state, step):
        return StudentT(self.freedom, self.level[..., 0] + state.sum(-1), 0.3)


class Population(StateSpaceModel):
    """States that are not Gaussian, in a support with a tensor for a bound, and counted."""

    state_names = ("size",)
    state_support = constraints.greater_than(torch.zeros(1))
    observation_support = constraints.integer_interval(torch.zeros(1), torch.tensor([1e12]))
    capacity = parameter([20.0], constraints.positive)
    noise = parameter([0.2], constraints.positive)

    def initial(self, step):
        return LogNormal(self.capacity.log(), 0.5)

    def transition(self, state, step):
        return LogNormal((state * self.capacity).log() / 2, self.noise)

    def emission(self, state, step):
        return Poisson(state)


class Walk(LinearGaussian):
    """Its constant matrices are made on the CPU, as in the manual's example."""

    state_names = ("level",)
    start = parameter([0.0])
    noise = parameter([0.5], constraints.positive)

    def system(self):
        one = torch.ones(1, 1)
        return System(one, self.noise[..., None], one, one[0], self.start, one, mean=one[0])


INPUTS = {"data.simulation": {"n_inputs": 1, "n_channels": 2}}
# A config or a class; starting values that kill one cluster, to be re-seeded; other changes.
CASES = {
    "linear": ("linear", {"mean": [[0], [90]]}, {"model.options.state_dim": 2}),
    "linear with all options": (
        "linear",
        {"mean": [[0, 0], [900, 900]]},
        INPUTS | {"model.options": {"state_dim": 1, "series_scale": True}},
    ),
    "counts": ("counts", {"level": [0, 30]}, INPUTS | {"model.options.period": 4}),
    "volatility": ("volatility", {"mean": [[0], [900]]}, {}),
    "stuart_landau": (
        "sl",
        {"initial_mean": [[1, 0], [0, 9]]},
        {"refine.max_epochs": 2, "model.fixed.a2": 1.0},  # three steps could make it explosive
    ),
    "sir": ("sir", {"log10_obs_concentration": [2.5, -3]}, {"refine.max_epochs": 2}),
    "the paper's recipe": ("paper/sir", {"log10_obs_concentration": [1, -3]}, {}),
    "StudentT": (Robust, {"level": [[0], [90]]}, {}),
    "Poisson": (Population, {"capacity": [[20], [1e5]]}, {}),
    "custom linear": (Walk, {"start": [[0], [90]]}, {}),
    "random effects, particles": (
        Population,
        {"capacity": [[20], [1e5]]},
        {"model.varying": ["noise"]},
    ),
    "random effects, Kalman": (Walk, {}, {"model.varying": ["noise"]}),  # no variational stage
}
SHORT, LONG = 3, 9  # steps


def in_new_process(function, *arguments):
    context, quiet = multiprocessing.get_context("forkserver"), ("ignore", FitWarning)
    with ProcessPoolExecutor(1, context, warnings.simplefilter, quiet) as pool:
        return pool.submit(function, *arguments).result()


def settings_of(case, length):
    source, starts, changes = CASES[case]
    settings = Settings.from_file(find_config(source)) if isinstance(source, str) else Settings()
    settings.data.simulation.params, settings.training.initial_values = {}, starts
    small = {
        "model.n_clusters": 2,
        "data.simulation": {"sizes": [6], "length": length, "min_length": length - 1},
        "data.simulation.missing": 0.1,
        "guide": {"width": 4, "residual_blocks": 1},
        "training": {"cyclical_epochs": 1, "decay_epochs": 1, "fine_tune_epochs": 1},
        "training.steps_per_epoch": 1,
        "training.annealing": {"start": 0, "end": 0},
        "training.max_reseeds": 1,
        "refine": {"max_epochs": 1, "particles": 8},
    }
    return settings.updated(small).updated(changes)


def fit_on_device(case, length, folder=None, **changes):
    # Every call is slow on this device, and a few rounds reach the same code. The process is new.
    search._evolved = partial(search._evolved, n_generations=2)
    ridges._Ridges._end = partialmethod(ridges._Ridges._end, n_steps=1)
    errors.ridge_ends = partial(errors.ridge_ends, max_axes=1)
    family = None if isinstance(CASES[case][0], str) else CASES[case][0]
    settings = settings_of(case, length).updated(changes)
    return fit_mixture(settings, family=family, folder=folder, report=False), family


def growth(job):
    """The places at which `job(length)` copies to the host more often for longer series."""
    from pretend_gpu import copies

    counts = []
    for length in (SHORT, LONG):
        copies.clear()
        job(length)
        counts.append(copies.copy())
    assert counts[0], "nothing ran on the device"
    # Other data may need one more round of scoring, which adds fewer copies than a loop over time.
    # It also hands over the results of more chunks, which is done outside any such loop.
    grown = (counts[1] - counts[0]).items()
    return {at: n for at, n in grown if n >= LONG - SHORT and not at.startswith("runtime.parallel")}


def whole_job(case, folder):
    import pretend_gpu as gpu

    fit, family = fit_on_device(case, SHORT, folder)
    assert gpu.copies, "the fit did not run on the device"
    model = load_fit(folder, family).model.to(gpu.DEVICE)

    def apply(length):
        series = model.sample(2, length, clusters=np.zeros(2, int))[0]
        series.values[0, 1] = np.nan
        assert model.assign(series).memberships.shape == (2, 2)
        shares = np.full((2, 2), 0.5)  # so that the number of chunks is not left to chance
        assert model.smooth(series, memberships=shares).mean.isfinite().all()
        assert model.forecast(series, length, 0.9, series.inputs, shares).mean.isfinite().all()

    grown = growth(apply)
    once, again, other = (model.sample(2, 2, seed)[1] for seed in (1, 1, 2))
    assert (once == again).all() and (once != other).any()
    on_cpu = fit.model.assign(fit.series, precise=True).log_likelihood.mean()
    return fit.summary, on_cpu, sorted(gpu.faults), grown


@pytest.mark.parametrize("case", CASES)
def test_a_whole_job_stays_on_the_device(case, tmp_path):
    summary, on_cpu, faults, grown = in_new_process(whole_job, case, tmp_path)
    assert faults == []
    assert summary["reseeds"] or not CASES[case][1]
    assert summary["refinement_steps"] and not summary["skipped_steps"]
    noise = summary["log_likelihood_error"]
    # Quadrature is centred on a mode that is itself found only to a tolerance.
    rounding = 1e-7 if "model.varying" in CASES[case][2] else 1e-9
    assert summary["log_likelihood"] == pytest.approx(on_cpu, abs=6 * noise + rounding)
    assert grown == {}


def growth_in_a_fit(case, changes):
    return growth(lambda length: fit_on_device(case, length, **changes))


@pytest.mark.parametrize("case", ["linear", "volatility", "sir"])
def test_a_fit_copies_no_more_for_longer_series(case):
    """One family for each kind of filter. The exact climb takes as many steps as it needs."""
    changes = {"refine.max_epochs": int(case != "linear"), "training.max_reseeds": 0}
    changes |= {"data.simulation": {"missing": 0.0, "min_length": None}}
    assert in_new_process(growth_in_a_fit, case, changes) == {}


def misdeeds():
    import pretend_gpu as gpu

    ones = torch.ones(3, device=gpu.DEVICE)
    ones * torch.tensor(2.0) + ones[torch.tensor([0, 1, 2])]
    allowed = len(gpu.faults) + gpu.copies.total()
    ones + torch.ones(3), torch.ones(3)[ones.long()], ones.numpy()
    gpu.copies.clear()
    float(ones[0]), ones.cpu(), ones.tolist(), ones[ones > 0], Normal(ones, ones).sample()
    return allowed, len(gpu.faults), gpu.copies.total() >= 5


def test_the_device_notices_what_it_should():
    assert in_new_process(misdeeds) == (0, 3, True)


def draws_of(make_distribution, value, on_gpu):
    import pretend_gpu as gpu

    torch.manual_seed(0), gpu.Backend().manual_seed(0)
    device = gpu.DEVICE if on_gpu else gpu.HOST
    parameters = torch.full((4000,), value, dtype=torch.float64, device=device)
    return sample(make_distribution(parameters), device).cpu().numpy()


def tight_counts(mean):
    return NegativeBinomial(mean.log(), torch.full_like(mean, 1e-4))


def spread_out(scale):
    return Normal(scale / 2, scale)


@pytest.mark.parametrize(
    ("make_distribution", "value", "on_gpu", "exact"),
    [
        (Poisson, 3e4, True, stats.poisson(3e4)),
        (Poisson, 1e12, True, stats.norm(1e12, 1e6)),
        (Poisson, 1e20, False, stats.norm(1e20, 1e10)),
        (tight_counts, 1e12, True, stats.gamma(1e4, scale=1e8)),
        (spread_out, 3.0, True, stats.norm(1.5, 3)),
        (LogGamma, 0.01, True, stats.loggamma(0.01)),
        (LogGamma, 1e6, True, stats.loggamma(1e6)),
    ],
)
def test_draws_follow_their_distribution(make_distribution, value, on_gpu, exact):
    draws = in_new_process(draws_of, make_distribution, value, on_gpu)
    assert stats.kstest(draws, exact.cdf).pvalue > 1e-3


def test_the_given_gpu_is_seeded_and_not_the_current_one(monkeypatch):
    current, seeded_on = [0], []

    @contextmanager
    def device_index(index):
        current.append(index)
        yield
        current.pop()

    monkeypatch.setattr(torch.random, "fork_rng", lambda **_: nullcontext())
    monkeypatch.setattr(torch.accelerator, "device_index", device_index)
    monkeypatch.setattr(torch.cuda, "manual_seed", lambda seed: seeded_on.append(current[-1]))
    with seeded(1, device=torch.device("cuda", 3)):
        assert seeded_on == [3] and current == [0]


def transfers_in_a_captured_step(case):
    """Return where a step still copies to or from the host, once it has been run before."""
    import pretend_gpu as gpu

    found = []

    @contextmanager
    def counting(device):
        gpu.copies.clear(), gpu.uploads.clear()
        yield
        found.append([*+gpu.copies, *+gpu.uploads])
        raise KeyboardInterrupt

    graphs.can_capture, graphs.refusing_to_wait = lambda device: True, counting
    graphs.Graphs.PATIENCE = 1
    with suppress(KeyboardInterrupt):
        fit_on_device(case, LONG, **{"training.start": "random"})
    return found


@pytest.mark.parametrize(
    "case", ["counts", "volatility", "stuart_landau", "sir", "the paper's recipe", "StudentT"]
)
def test_a_step_needs_nothing_of_the_host_and_so_can_be_captured(case):
    assert in_new_process(transfers_in_a_captured_step, case) == [[]]
