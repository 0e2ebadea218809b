"""Profiles, the bootstrap and priors, against the normal distribution's own formulas."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import optimize, stats
from torch.distributions import LogNormal, Normal, constraints

from lit_mssm import FitWarning, InputError, StateSpaceMixture, plots
from lit_mssm.cli import main
from lit_mssm.models import Stateless, StateSpaceModel, parameter
from lit_mssm.optimize.refit import Refit

pytestmark = pytest.mark.filterwarnings("ignore::lit_mssm.FitWarning")
X = np.random.default_rng(0).normal(3.0, 2.0, (4, 3))
CUTOFF = stats.chi2(1).ppf(0.95) / 2


class Level(Stateless):
    mean = parameter(0.0)
    noise = parameter(1.0, constraints.positive)

    def response(self, step):
        return Normal(self.mean + 0 * step.time, self.noise)

    def derived(self):
        return {"variance": self.noise.square()}


class Hidden(StateSpaceModel):
    """The same distribution of values as `Level` with a variance of noise^2 + 1, by particles."""

    state_names = ("x",)
    mean, noise = Level.mean, Level.noise

    def initial(self, step):
        return Normal(self.mean[..., None], self.noise[..., None])

    def transition(self, state, step):
        return Normal(self.mean[..., None] + 0 * state, self.noise[..., None])

    def emission(self, state, step):
        return Normal(state, 1.0)


BRIEF = {"training": {"steps_per_epoch": 1, "max_reseeds": 0}}


def exact_profiles(X):
    """Return the intervals of the mean and of the variance."""
    reach = X.std() * np.expm1(2 * CUTOFF / X.size) ** 0.5

    def excess(ratio):
        return X.size / 2 * (np.log(ratio) + 1 / ratio - 1) - CUTOFF

    ratios = [optimize.brentq(excess, *ends) for ends in ((0.01, 1), (1, 100))]
    return X.mean() + np.array([-reach, reach]), X.var() * np.array(ratios)


def ends(table, name):
    return table.set_index("parameter").loc[name, ["lower", "upper"]].to_numpy(float)


@pytest.fixture(scope="module")
def level():
    return StateSpaceMixture(1, Level).fit(X)


def test_profiles_and_the_bootstrap_give_the_known_intervals(level, tmp_path):
    (mean, variance), table = exact_profiles(X), level.intervals("profile")
    for name, wanted in ("mean", mean), ("variance", variance), ("noise", variance**0.5):
        assert ends(table, name) == pytest.approx(wanted, rel=3e-3)
    assert len(plots.plot_profiles(level.result_).axes) == 3 and not table.open.any()
    level.save(tmp_path, report=False)
    assert StateSpaceMixture.load(tmp_path, Level).result_.intervals == level.result_.intervals
    wald = level.intervals("wald", "mean", 0.9)
    assert ends(wald, "mean") == pytest.approx(
        stats.norm.interval(0.9, X.mean(), stats.sem(X, None, 0)), rel=0.02
    )
    table = level.intervals("bootstrap", level=0.8, replicates=199)
    student = stats.t.interval(0.8, 11, X.mean(), stats.sem(X, None))
    assert ends(table, "mean") == pytest.approx(student, abs=0.15)
    assert ends(table, "variance") == pytest.approx(
        12 * X.var() / stats.chi2(11).ppf([0.9, 0.1]), rel=0.15
    )
    for given in {"method": "jackknife"}, {"parameters": ["slope"]}, {"level": 95}:
        with pytest.raises(InputError):
            level.intervals(**given)


def test_a_particle_filter_has_the_same_profile_and_posterior_mode():
    values = np.random.default_rng(1).normal(3.0, 2.0, (12, 5))
    model = StateSpaceMixture(1, Hidden, overrides=BRIEF).fit(values)
    found = ends(model.intervals("profile", "noise"), "noise")
    assert found == pytest.approx((exact_profiles(values)[1] - 1) ** 0.5, rel=0.06)
    model.set_params(priors={"mean": "Normal(2, 0.25)"}).fit(values)
    wanted = mode_of(values, lambda mean, noise: stats.norm.logpdf(mean, 2, 0.25), 1.0)
    assert [model.params_[n][0] for n in ("mean", "noise")] == pytest.approx(wanted, abs=0.05)


def test_replicates_that_stop_short_do_not_narrow_a_particle_filters_interval(monkeypatch):
    values, climbed = np.random.default_rng(1).normal(3.0, 2.0, (12, 5)), Refit.climbed
    model = StateSpaceMixture(1, Hidden, overrides=BRIEF).fit(values)

    def a_third_of_the_way(self, data, near, start, *rest, **named):
        top = climbed(self, data, near, start, *rest, **named)
        return top._replace(vector=start.lerp(top.vector, 1 / 3))

    monkeypatch.setattr(Refit, "climbed", a_third_of_the_way)
    width = np.ptp(ends(model.intervals("bootstrap", "mean", 0.8, replicates=29), "mean"))
    assert width == pytest.approx(2 * stats.norm.ppf(0.9) * stats.sem(values, None), rel=0.3)


def test_a_profile_that_is_too_narrow_for_series_that_differ_says_so():
    rng = np.random.default_rng(0)
    model = StateSpaceMixture(1, Level).fit(rng.normal(size=(60, 1)) + rng.normal(size=(60, 10)))
    with pytest.warns(FitWarning, match="For 'mean' the series differ"):
        model.intervals("profile", "mean")


def test_a_side_that_the_data_do_not_bound_is_open():
    class Sum(Level):
        other = parameter(1.0, constraints.positive)

        def response(self, step):
            return Normal(self.mean + 0 * step.time, self.noise.hypot(self.other))

    (row,) = StateSpaceMixture(1, Sum).fit(X).intervals("profile", "noise").itertuples()
    assert (row.open, row.lower) == ("lower", 0.0)
    assert row.upper == pytest.approx(exact_profiles(X)[1][1] ** 0.5, rel=0.02)


def test_clusters_keep_their_identity_and_the_command_adds_to_the_report(tmp_path):
    rng, run = np.random.default_rng(0), tmp_path / "run"
    values = np.repeat([0.0, 6.0], [11, 10])[:, None] + rng.normal(size=(21, 4))
    model = StateSpaceMixture(2, "trajectory", options={"degree": 0}, varying=[]).fit(values)
    model.save(run, report=False)
    assert main(["intervals", f"--run={run}", "--parameters=intercept[0], weight"]) == 0
    table = pd.read_csv(run / "intervals.csv").set_index(["cluster", "parameter"])
    assert 'id="intervals"' in (run / "report.html").read_text()
    binomial = stats.binom.logpmf(
        11, 21, table.loc[0, "weight"][["estimate", "lower", "upper"]].astype(float)
    )
    assert binomial[0] - binomial[1:] == pytest.approx(CUTOFF, abs=0.02)
    drawn = model.intervals("bootstrap", "intercept", replicates=39)
    profiled = table.xs("intercept[0]", level=1)
    assert drawn[["lower", "upper"]].values == pytest.approx(
        profiled[["lower", "upper"]].values, abs=0.25
    )


def mode_of(values, log_prior, added=0.0):
    def loss(point):
        mean, noise = point[0], np.exp(point[1])
        return -stats.norm.logpdf(values, mean, np.hypot(noise, added)).sum() - log_prior(
            mean, noise
        )

    point = optimize.minimize(loss, [1.0, 0.5], method="Nelder-Mead", tol=1e-9).x
    return [point[0], np.exp(point[1])]


def test_priors_give_the_posterior_mode_and_leave_the_likelihood_alone(tmp_path):
    class Informed(Level):
        noise = parameter(1.0, constraints.positive, prior=LogNormal(0.0, 0.2))

    model = StateSpaceMixture(1, Informed, priors={"mean": Normal(torch.tensor(1.0), 0.5)}).fit(X)
    found = [model.params_[name][0] for name in ("mean", "noise")]
    wanted = mode_of(
        X, lambda mean, noise: stats.norm.logpdf(mean, 1, 0.5) + stats.lognorm.logpdf(noise, 0.2)
    )
    assert found == pytest.approx(wanted, abs=5e-3)
    summary, likelihood = model.result_.summary, stats.norm.logpdf(X, *found).sum()
    assert summary["estimate"] == "posterior mode" and set(summary["priors"]) == {"mean", "noise"}
    assert summary["total_log_likelihood"] == pytest.approx(likelihood)
    assert summary["bic"] == pytest.approx(2 * np.log(4) - 2 * likelihood)
    assert summary["clusters"][0]["std_errors"]["mean"] < (12 / found[1] ** 2 + 2) ** -0.5
    model.save(tmp_path)
    assert "posterior mode" in (tmp_path / "report.html").read_text()
    assert len(StateSpaceMixture.load(tmp_path, Informed).result_.model.mixture.family.priors) == 2
    walled = StateSpaceMixture(1, Level, priors={"mean": "Uniform(5, 9)"}).fit(X)
    assert walled.params_["mean"][0] == pytest.approx(5, abs=0.005)


@pytest.mark.parametrize(
    ("priors", "message"),
    [
        ({"noise": "Normal(-3, 1)"}, "outside its support"),
        ({"noise": "Poisson(3)"}, "continuous"),
        ({"noise": "LogNormal(0, -1)"}, "valid numbers"),
        ({"noise": "print('x')"}, "torch's distributions"),
        ({"mean": "Normal([0, 1], 1)"}, "shape"),
        ({"slope": "Normal(0, 1)"}, "no parameter 'slope'"),
    ],
)
def test_a_wrong_prior_is_named(priors, message):
    with pytest.raises(InputError, match=message):
        StateSpaceMixture(1, Level, priors=priors).fit(X)
