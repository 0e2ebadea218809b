"""Format 1's runs, sweeps and pickles open whole, and its stopped runs resume."""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from released import assert_says_what_it_did, expected, rewrite_model, unpacked

from lit_mssm import InputError, StateSpaceMixture
from lit_mssm.cli import main
from lit_mssm.families.linear import Linear
from lit_mssm.fitting import fit_mixture
from lit_mssm.inference.smc.backend import ParticleBackend
from lit_mssm.models.validation import checked_batch
from lit_mssm.results.storage import load_fit
from lit_mssm.settings import Settings

EXPECTED = expected(1)
pytestmark = pytest.mark.filterwarnings("ignore::lit_mssm.errors.FitWarning")


@pytest.fixture(autouse=True)
def among_the_files(tmp_path, monkeypatch):
    monkeypatch.chdir(unpacked(tmp_path))


def command(line):
    return main(line.split())


def read(path):
    return json.loads(Path(path).read_text())


@pytest.mark.parametrize("family", EXPECTED["finished"])
def test_a_finished_run_says_what_it_did(family):
    fit = load_fit(f"finished/{family}")
    assert (fit.summary["family"], fit.summary["format_version"]) == (family, 1)
    saved = pd.read_csv(f"finished/{family}/assignments.csv").filter(like="p_")
    np.testing.assert_allclose(fit.assignment.memberships, saved, atol=1e-5)
    np.testing.assert_allclose(fit.model.assign(fit.series, True).memberships, saved, atol=0.15)
    assert_says_what_it_did(fit, EXPECTED["finished"][family])


@pytest.mark.parametrize("run", ["finished/stuart_landau", "finished/sir_gamma", "sweep"])
def test_a_report_shows_the_saved_estimates(run):
    assert command(f"report {run}") == 0
    summary = read("sweep/best/summary.json" if run == "sweep" else f"{run}/summary.json")
    page = Path(run, "report.html").read_text()
    assert f"{summary['n_series']} series" in page
    assert f"{abs(summary['log_likelihood']):.2f}" in page


@pytest.mark.parametrize(("name", "family"), [("by_name", "volatility"), ("by_class", Linear)])
def test_a_pickled_estimator_says_what_it_did(name, family):
    estimator = pickle.loads(Path(f"{name}.pickle").read_bytes())
    assert estimator.get_params()["family"] == family
    assert_says_what_it_did(estimator.result_, EXPECTED["pickles"][name])
    values = estimator.result_.series.values
    sure = estimator.predict_proba(values).max(1) > 0.9
    assert estimator.predict(values[sure][1:]).tolist() == estimator.labels_[sure][1:].tolist()
    again = pickle.loads(pickle.dumps(estimator))
    np.testing.assert_array_equal(again.forecast().mean, estimator.forecast().mean)


def test_a_sweep_is_chosen_from_applied_and_extended():
    before = read("sweep/selection.json")
    assert command("select sweep") == 0
    after = read("sweep/selection.json")
    assert after["best"] == before["best"] == "m2-r0"
    assert [row["bic"] for row in after["rows"]] == [row["bic"] for row in before["rows"]]
    assert StateSpaceMixture.load("sweep").n_clusters_ == 2

    assert command("predict --run sweep/best --data.path sweep.csv --out again.csv") == 0
    saved = pd.read_csv("sweep/best/assignments.csv")
    pd.testing.assert_frame_equal(pd.read_csv("again.csv")[saved.columns], saved, atol=1e-5)
    assert command("forecast --run sweep/best --horizon 1 --out ahead.csv") == 0
    assert set(pd.read_csv("ahead.csv")["time"]) == {2040}

    kept = Path("sweep/m2-r0/model.npz").stat().st_mtime_ns
    grid = "sweep --config sweep.yaml --clusters 1-3 --restarts 1 --out sweep"
    assert command(f"{grid} --cell 0") == command(f"{grid} --cell 1") == 0
    assert read("sweep/m3-r0/summary.json")["n_clusters"] == 3
    assert Path("sweep/m2-r0/model.npz").stat().st_mtime_ns == kept


@pytest.mark.parametrize("name", EXPECTED["stopped"])
def test_a_stopped_run_resumes_to_where_the_release_ended(name):
    folder, expected, epochs = Path("stopped", name), EXPECTED["stopped"][name], []
    callbacks = torch.load(max(folder.glob("*.ckpt")))["callbacks"]
    history = callbacks["Monitor"]["history"]
    fit = fit_mixture(
        Settings.from_file(folder / "config.yaml"),
        folder=folder,
        report=False,
        on_progress=lambda stage, *_: epochs.append(stage),
    )
    assert fit.history[: len(history)] == history
    assert set(epochs) == {"refine", "scoring"}
    assert epochs.count("refine") == len(fit.history) - len(history)
    assert fit.summary["converged"] and fit.summary["reseeds"] == expected["reseeds"]
    # Near a maximum, half a nat is lost for each parameter that is a standard error off.
    allowed = expected["n_parameters"] / 2 / expected["n_series"]
    reached = expected["log_likelihood"]
    if name == "final":  # the release stopped short here, which the check now notices
        mixture, everyone = fit.model.mixture, torch.ones(fit.assignment.memberships.shape).bool()
        data = checked_batch(mixture.family, fit.series)
        joint = ParticleBackend(4096, "bootstrap").joint(mixture, data, everyone, seed=0)
        reached = float(joint.logsumexp(1).mean())
        assert reached > expected["log_likelihood"] - allowed
    assert fit.summary["log_likelihood"] == pytest.approx(reached, abs=allowed)
    assert fit.summary["ari"] == pytest.approx(expected["ari"], abs=0.08)


def test_a_stopped_run_still_refuses_other_data():
    table = pd.read_csv("linear.csv")
    table.loc[5, "y"] += 1
    table.to_csv("linear.csv", index=False)
    folder = Path("stopped/linear")
    with pytest.raises(InputError, match="other data"):
        fit_mixture(Settings.from_file(folder / "config.yaml"), folder=folder)


def test_a_loaded_estimator_imports_no_class_that_its_folder_names(tmp_path, monkeypatch):
    Path("planted.py").write_text("open('imported', 'w').close()")
    monkeypatch.syspath_prepend(tmp_path)
    entry = {"class_path": "planted.Thing"}
    planted = {"logger": entry, "callbacks": [entry], "logger.class_path": "planted.Thing"}
    rewrite_model(
        Path("finished/linear"),
        lambda header: header["settings"]["trainer"].update(planted, max_epochs=1),
    )
    loaded = StateSpaceMixture.load("finished/linear")
    loaded.fit(np.random.default_rng(0).normal(size=(6, 10)))
    assert not Path("imported").exists()
