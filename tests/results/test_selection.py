"""The rule that chooses among fits."""

import json
import math
import subprocess
import sys

import numpy as np
import pytest
from toy import NoisyAutoregression, toy_settings

from lit_mssm.errors import InputError
from lit_mssm.families.synthetic import simulate
from lit_mssm.fitting import fit_mixture
from lit_mssm.report.selection_plot import plot_selection
from lit_mssm.results.rescoring import choose_at_one_fidelity
from lit_mssm.results.selection import Candidate, choose


def fit(n_clusters, bic, restart=0, clusters=None, state_dim=None, **more):
    summary = {
        "n_clusters": n_clusters,
        "n_parameters": n_clusters * (4 + (state_dim or 0)),
        "log_likelihood": -bic / 24,
        "elbo": -bic / 20,
        "bic": bic,
        "bic_error": 0.0,
        "bic_paper": -bic,
        "converged": True,
    }
    return Candidate(
        f"m{n_clusters}-r{restart}",
        summary | more,
        np.arange(12) % n_clusters if clusters is None else np.array(clusters),
        {} if state_dim is None else {"state_dim": state_dim},
    )


def test_the_best_restart_of_each_model_competes():
    relabelled, crossed = [1, 0] * 6, [0] * 6 + [1] * 6
    selection = choose(
        [
            fit(3, 120.0, ari=1.0),
            fit(2, 300.0, clusters=crossed),
            fit(2, 100.0, restart=1, ari=0.0),
            fit(2, 101.0, restart=2, clusters=relabelled),
            fit(1, 900.0),
        ]
    )
    assert json.loads(json.dumps(selection)) == selection
    assert (selection["best"], selection["n_clusters"], selection["warnings"]) == ("m2-r1", 2, [])
    one, two, three = selection["rows"]
    assert [row["behind"] for row in (one, two, three)] == [800, 0, 20]
    assert [restart["name"] for restart in two["restarts"]] == ["m2-r1", "m2-r2", "m2-r0"]
    assert (two["sizes"], two["n_restarts"], one["agreement"]) == ([6, 6], 3, None)
    assert two["agreement"] == pytest.approx((1 - 0.1) / 2)  # a crossed 2 x 2 of 12 has ARI -0.1


@pytest.mark.parametrize(
    ("larger_bic", "chosen", "close"),
    [(89.9, 3, False), (90.1, 2, True), (109.9, 2, True), (110.1, 2, False)],
)
def test_the_simpler_model_wins_within_two_combined_errors(larger_bic, chosen, close):
    fits = [fit(2, 100.0, bic_error=3.0), fit(3, larger_bic, bic_error=4.0)]
    selection = choose([fit(1, 500.0), *fits, fit(4, 500.0)])
    assert selection["n_clusters"] == chosen
    assert ["within Monte Carlo error (10.0)" in w for w in selection["warnings"]] == [True] * close


def test_the_papers_criterion_is_maximised_and_has_no_margin():
    fits = [fit(1, 500.0, bic_paper=9.0), fit(2, 100.0, bic_paper=9.1, bic_error=50.0)]
    assert choose([*fits, fit(3, 0.0, bic_paper=8.0)], "bic_paper")["best"] == "m2-r0"


@pytest.mark.parametrize(
    ("bics", "warning"),
    [
        ({1: 1.0, 2: 9.0}, None),
        ({2: 1.0, 3: 9.0}, "clusters, 2, is the smallest"),
        ({1: 9.0, 2: 1.0}, "clusters, 2, is the largest"),
        ({1: 9.0, 2: 5.0, 3: 1.0}, "--model.varying"),
        ({3: 1.0}, "Only 3 clusters"),
    ],
)
def test_the_edge_of_the_range(bics, warning):
    found = choose([fit(*pair) for pair in bics.items()])["warnings"]
    assert [warning in text for text in found] == ([True] if warning else [])


def test_options_are_an_axis_of_their_own():
    selection = choose([fit(2, bic, state_dim=dim) for dim, bic in ((1, 9.0), (2, 5.0), (3, 1.0))])
    assert selection["options"] == {"state_dim": 3}
    (warning,) = selection["warnings"]
    assert "state_dim, 3, is the largest" in warning


def test_a_doubtful_winner_is_flagged():
    winner = fit(2, 1.0, clusters=[0] * 12, converged=False)
    first, second = choose([fit(1, 9.0), winner, fit(3, 9.0, converged=False)])["warnings"]
    assert "m2-r0, did not converge" in first
    assert "empty cluster" in second


@pytest.mark.parametrize(
    ("fits", "criterion", "message"),
    [
        ([], "bic", "no finished fit"),
        ([fit(1, 1.0)], "aic", "one of bic, bic_paper"),
        ([fit(1, math.nan)], "bic", "m1-r0 has no finite"),
        ([fit(1, 1.0), fit(2, 1.0, clusters=[0, 1])], "bic", "m2-r0 has 2 series"),
    ],
)
def test_refusals(fits, criterion, message):
    with pytest.raises(InputError, match=message):
        choose(fits, criterion)


def test_the_plot_shows_every_restart_and_the_choice():
    figure = plot_selection(choose([fit(1, 90.0), fit(2, 10.0), fit(2, 30.0, 1), fit(3, 20.0)]))
    drawn = {line.get_label(): line.get_xydata().tolist() for line in figure.axes[0].lines}
    assert drawn == {
        "best restart": [[1, 90], [2, 10], [3, 20]],
        "other restarts": [[2, 30]],
        "chosen": [[2, 10]],
    }


def test_choosing_needs_no_torch():
    code = "import sys, lit_mssm.results.selection; sys.exit('torch' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize(
    ("smaller", "error", "chosen"),
    [
        ({}, 1.0, 2),
        ({}, 0.0, 3),
        ({"converged": False}, 1.0, 3),
        ({"clusters": np.arange(12) // 6}, 1.0, 3),
    ],
    ids=["same clusters", "exact", "unconverged", "other clusters"],
)
def test_empty_clusters_alone_do_not_win_with_a_noisy_likelihood(smaller, error, chosen):
    larger = fit(3, 50.0, clusters=1 - np.arange(12) % 2, bic_error=error)
    found = choose([fit(1, 500.0), fit(2, 90.0, bic_error=error, **smaller), larger])
    assert found["n_clusters"] == chosen
    assert any("passed over" in text for text in found["warnings"]) == (chosen == 2)
    assert [row["behind"] for row in found["rows"]] == [450, 40, 0]


@pytest.mark.filterwarnings("ignore::lit_mssm.errors.FitWarning")
def test_a_fit_does_not_win_by_its_particles():
    stages = dict.fromkeys(["cyclical_epochs", "decay_epochs", "fine_tune_epochs"], 0)
    changes = {"training": stages | {"start": "random"}, "refine.max_epochs": 0}
    settings = toy_settings([400], 60, params={"obs_noise": 0.1}, changes=changes)
    series = simulate(settings, NoisyAutoregression)[0]
    held = {"model": {"n_clusters": 1, "fixed": {"obs_noise": 0.1}}}
    fits = {
        name: fit_mixture(
            settings.updated(held | {"refine.particles": n}), series, family=NoisyAutoregression
        )
        for name, n in (("rough", 64), ("fine", 256))
    }
    candidates = [
        Candidate(n, f.summary, f.assignment.clusters, {"filter": n}) for n, f in fits.items()
    ]
    apart = max(row["behind"] for row in choose(candidates)["rows"])
    rows = choose_at_one_fidelity(candidates, fits.__getitem__, max_bias=100)["rows"]
    assert max(row["behind"] for row in rows) < apart / 4
