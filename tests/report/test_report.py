"""report.html and the plots, on awkward fits."""

import io
import json
import re
import sys
from dataclasses import replace
from html.parser import HTMLParser

import matplotlib
import numpy as np
import pytest
import torch
from torch.distributions import Normal

from lit_mssm import FitWarning, InputError, StateSpaceMixture, plots
from lit_mssm.cli import main
from lit_mssm.io.containers import as_series
from lit_mssm.models import Gaussian, StateSpaceModel, parameter
from lit_mssm.report import curve_charts, series_charts
from lit_mssm.report.page import save_fit, write_report
from lit_mssm.results.assignment import Assignment
from lit_mssm.results.fitted import FittedMixture
from lit_mssm.results.selection import Candidate, choose
from lit_mssm.results.storage import load_fit

TINY = {
    "training.cyclical_epochs": 1,
    "training.decay_epochs": 1,
    "training.fine_tune_epochs": 0,
    "training.steps_per_epoch": 2,
    "training.annealing.alpha": 0,
    "training.max_reseeds": 0,
    "refine.max_epochs": 0,
}
MARKUP = "<b>$\\x$&"
pytestmark = pytest.mark.filterwarnings("error:.*lacks its")


class Wide(StateSpaceModel):
    state_names = (MARKUP,)

    def __init__(self, data):
        super().__init__(data)
        self.memory = parameter(0.5)
        self.level = parameter([0.0] * data.n_channels)

    def initial(self, step):
        zero = 0 * self.memory[..., None]
        return Gaussian(zero, zero[..., None] + 0.2)

    def transition(self, state, step):
        scale = torch.full_like(self.memory, 0.2)[..., None, None]
        return Gaussian(self.memory[..., None] * state, scale)

    def emission(self, state, step):
        return Normal(state + self.level, 0.3)

    def guess_parameters(self, batch):
        return {"level": batch.values[:, 0].mean(0)}

    def guess_states(self, batch):
        return 0 * batch.values[..., :1]


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.source, self.tags, self.texts = path.read_text(encoding="utf-8"), [], []
        self.feed(self.source)
        self.text = "|".join(self.texts)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        if data.strip():
            self.texts.append(" ".join(data.split()))


def fitted(values, n_clusters, **fields):
    with pytest.warns(FitWarning):
        estimator = StateSpaceMixture(n_clusters, Wide, overrides=TINY)
        return estimator.fit(replace(as_series(values), **fields)).result_


def page_of(fit, folder):
    write_report(fit, folder / "report.html")
    return Page(folder / "report.html")


def tiled(fit, times):
    series, scores = fit.series, fit.assignment
    rows = np.tile(np.arange(len(series)), times)
    series = replace(series.take(rows), ids=[str(row) for row in range(len(rows))])
    parts = scores.memberships, scores.log_likelihood, scores.fit_score, scores.degenerate
    clusters = [c | {"size": c["size"] * times} for c in fit.summary["clusters"]]
    return replace(
        fit,
        series=series,
        assignment=Assignment(series.ids, *(part[rows] for part in parts)),
        summary=fit.summary | {"n_series": len(rows), "clusters": clusters},
    )


@pytest.fixture(scope="module")
def fit():
    """Two clusters with gaps, a series of one step, an outlier (3), and a doubtful series (4)."""
    values = np.random.default_rng(0).normal(0, 0.3, (20, 8, 2))
    values[12:] += 4
    values[0, 1:], values[1, 1::2], values[3, 5] = np.nan, np.nan, 2.5
    fit = fitted(
        values,
        2,
        ids=[f"{MARKUP}{row}" for row in range(20)],
        channels=[MARKUP, "second"],
        labels=[MARKUP] * 11 + ["other"] * 9,
    )
    fit.assignment.memberships[4] = 0.7, 0.3
    return fit


def test_the_page_states_the_fit(fit, tmp_path, monkeypatch):
    # Other libraries have imported pyplot already, and an earlier page may have changed settings.
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    monkeypatch.delattr(matplotlib, "pyplot", raising=False)
    with matplotlib.rc_context():
        matplotlib.rcdefaults()
        before = dict(dict.items(matplotlib.rcParams)), torch.get_rng_state().tolist()
        page = page_of(fit, tmp_path)
        assert (dict(dict.items(matplotlib.rcParams)), torch.get_rng_state().tolist()) == before
    for expected in (
        "20 series in 2 clusters",
        "Refinement is off",
        f"{fit.summary['clusters'][1]['params']['level'][0]:.4g}",
        f"Series {MARKUP}4, second: cluster 0 (70%) or 1 (30%)",
        f"are grey.|Series {MARKUP}3, {MARKUP}: cluster 0, fit score",
        f"Label|Cluster 0|Cluster 1|{MARKUP}|11|0|other|1|8",
    ):
        assert expected in page.text
    assert "<b>$" not in page.source
    assert not {tag for tag, _ in page.tags} & {"script", "link", "img", "image", "iframe"}
    links = [v for _, found in page.tags for k, v in found.items() if k.endswith(("href", "src"))]
    links += re.findall(r"url\((.*?)\)", page.source)
    assert links and set(links) <= {f"#{found['id']}" for _, found in page.tags if "id" in found}


def test_a_hundred_thousand_series_make_a_small_page(fit, tmp_path):
    page = page_of(tiled(fit, 5000), tmp_path)
    assert "12 of 60,000 series" in page.text
    assert "5,000 of 100,000 series have a highest membership under 99%" in page.text
    assert len(page.source) < 400_000


def test_ten_clusters_some_empty_with_many_channels_and_parameters(tmp_path):
    values = np.random.default_rng(0).normal(0, 0.1, (30, 3, 40))
    fit = fitted(values + 3 * (np.arange(30) % 3)[:, None, None], 10)
    memberships = np.eye(10)[np.arange(30) % 3]
    page = page_of(
        replace(fit, assignment=replace(fit.assignment, memberships=memberships)), tmp_path
    )
    for expected in "7 empty or small", "2 of 40 channels", "12 of 41", "17 more", "level[39]":
        assert expected in page.text


def test_one_cluster_of_single_steps(tmp_path):
    fit = fitted(np.arange(6.0).reshape(6, 1, 1) / 10, 1)
    assert "6 series in 1 cluster|" in page_of(fit, tmp_path).text
    dots = [y for line in plots.plot_series(fit).axes[0].lines for y in line.get_ydata()]
    assert sorted(dots) == pytest.approx(np.arange(6) / 10)
    with pytest.raises(InputError, match="no labels"):
        plots.plot_confusion(fit)


def test_a_diverging_cluster_is_named_and_the_others_are_drawn(fit, tmp_path):
    save_fit(fit, tmp_path, report=False)
    wild = load_fit(tmp_path, Wide)
    wild.model.mixture.set_values({"memory": 1e8}, [1])
    wild.model.mixture.set_values({"memory": 5.0}, [0])
    real, simulated, _, diverged = plots.plot_simulations(wild, channels="second").axes
    assert "diverge" in diverged.texts[0].get_text()
    assert simulated.get_ylim() == real.get_ylim()
    assert np.abs(real.get_ylim()).max() < 15


def test_a_failing_chart_does_not_lose_the_fit(fit, tmp_path, monkeypatch):
    def smooth(*_):
        raise RuntimeError("<b>broken")

    monkeypatch.setattr(FittedMixture, "smooth", smooth)
    with pytest.warns(FitWarning, match="lacks its states chart"):
        save_fit(fit, tmp_path)
    text = Page(tmp_path / "report.html").text
    assert "could not be drawn. RuntimeError: <b>broken" in text
    assert "Cluster 1, second: simulated" in text
    assert load_fit(tmp_path, Wide).summary == fit.summary


def test_the_verb_reports_a_sweep(fit, tmp_path, capsys):
    worse = fit.summary | {"n_clusters": 1, "bic": fit.summary["bic"] + 500}
    selection = choose(
        [
            Candidate("two", fit.summary, fit.assignment.clusters, {"kind": "<b>"}),
            Candidate("one", worse, np.zeros(20, int), {"kind": "<b>"}),
        ]
    )
    save_fit(fit, tmp_path / "best", report=False)
    (tmp_path / "selection.json").write_text(json.dumps(selection))
    assert main(["report", str(tmp_path)]) == 1
    assert "--family" in capsys.readouterr().err
    assert main(["report", str(tmp_path), "--family", f"{__file__}:Wide"]) == 0
    text = Page(tmp_path / "report.html").text
    assert "2 clusters with kind <b> (chosen)" in text
    assert "extend the range" in text
    assert main(["report", str(tmp_path / "nowhere")]) == 1
    assert "there is no folder" in capsys.readouterr().err


def test_plots_show_the_values_and_take_no_text_for_mathematics(fit):
    states = plots.plot_states(fit, [f"{MARKUP}15"])
    bands = fit.model.smooth(fit.series.take([15]), 0.9, fit.assignment.memberships[[15]])
    assert states.axes[0].lines[0].get_ydata() == pytest.approx(bands.median[0, :, 0].numpy())
    worst = plots.plot_worst(fit, 1, ["second"])
    drawn = worst.axes[0].collections[-1].get_segments()[0][:, 1]
    assert drawn == pytest.approx(fit.series.values[3, :, 1])
    parameters = plots.plot_parameters(fit, ["level"])
    estimates = [cluster["params"]["level"][1] for cluster in fit.summary["clusters"]]
    assert parameters.axes[1].collections[1].get_offsets()[:, 0].tolist() == estimates
    confusion = plots.plot_confusion(fit)
    assert [text.get_text() for text in confusion.axes[0].texts] == ["11", "0", "1", "8"]
    curve = plots.plot_training(fit).axes[0].lines[0].get_ydata()
    assert curve.tolist() == [record["elbo"] for record in fit.history]
    for figure in states, worst, confusion, plots.plot_doubtful(fit):
        figure.savefig(io.BytesIO(), format="png")
    with pytest.raises(InputError, match="there is no series 'x'"):
        plots.plot_states(fit, ["x"])
    with pytest.raises(InputError, match="there is no parameter 'x'"):
        plots.plot_parameters(fit, ["x"])


def test_a_long_series_keeps_its_spike(fit):
    values = np.zeros((20, 10 * series_charts.MAX_POINTS, 2))
    values[3, 12_345] = 9
    series = replace(
        fit.series,
        row_values=values.reshape(-1, 2),
        row_inputs=np.zeros((values[..., 0].size, 0)),
        lengths=np.full(20, values.shape[1]),
    )
    outline = plots.plot_worst(replace(fit, series=series), 1).axes[0].collections[0].get_paths()[0]
    assert outline.vertices[:, 1].max() == 9
    assert len(outline.vertices) < series_charts.MAX_POINTS


def test_states_of_very_different_sizes_get_their_own_panels():
    wave = np.sin(np.arange(20.0))[None, :, None]
    assert series_charts._of_one_scale(wave * [1, 1e6, 2, 1] + [0, 0, 1, 500]) == [[0, 2], [1], [3]]


def test_a_spectrum_at_uneven_times_finds_the_period_and_the_noise():
    rng = np.random.default_rng(0)
    times, frequencies = np.sort(rng.uniform(0, 100, (50, 100))), np.arange(1, 51) / 100
    noise = rng.normal(0, 2, times.shape)
    noise[:, ::7] = np.nan
    assert curve_charts.spectrum(times, noise, frequencies).mean() == pytest.approx(4, rel=0.1)
    wave = curve_charts.spectrum(times, noise + np.sin(2 * np.pi * times / 5), frequencies)
    assert frequencies[wave.argmax()] == 0.2
