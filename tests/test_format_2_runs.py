"""Format 2's runs, sweep and pickles open whole, and its stopped runs resume."""

import json
import pickle
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from processes import untouched
from released import assert_says_what_it_did, expected, unpacked

from lit_mssm import FitWarning, InputError, StateSpaceMixture
from lit_mssm.cli import main
from lit_mssm.families.trajectory import Trajectory
from lit_mssm.fitting import fit_mixture
from lit_mssm.io.containers import as_series
from lit_mssm.models import DataProfile
from lit_mssm.results.folder import as_begun
from lit_mssm.results.storage import load_fit
from lit_mssm.settings import Settings

EXPECTED = expected(2)
FAMILIES = {"equation": "compartments.py:Compartments", "diffusion": "birds.py:Birds"}
pytestmark = pytest.mark.filterwarnings("ignore::lit_mssm.errors.FitWarning")


@pytest.fixture(autouse=True)
def among_the_files(tmp_path, monkeypatch):
    monkeypatch.chdir(unpacked(tmp_path, 2))


def command(line):
    return main(line.split())


def read(path):
    return json.loads(Path(path).read_text())


def with_future_inputs(fit):
    """The release held each input at its last value."""
    series = fit.series
    return series.inputs[np.arange(len(series)), series.lengths - 1][::2, None].repeat(2, 1)


@pytest.mark.parametrize("name", EXPECTED["finished"])
def test_a_finished_run_says_what_it_did(name):
    fit = load_fit(f"finished/{name}", FAMILIES.get(name))
    assert fit.summary == read(f"finished/{name}/summary.json")
    assert fit.summary["format_version"] == 2
    saved = pd.read_csv(f"finished/{name}/assignments.csv")
    assert fit.assignment.clusters.tolist() == saved.cluster.tolist()
    assert_says_what_it_did(fit, EXPECTED["finished"][name], with_future_inputs(fit))


def test_an_older_run_says_that_its_bands_lack_the_errors_of_its_estimates():
    with pytest.warns(FitWarning, match="older release"):
        StateSpaceMixture.load("finished/trajectory").forecast()


def test_own_values_and_their_intervals_are_kept():
    saved = pd.read_csv("finished/covariates/series_params.csv")
    found = StateSpaceMixture.load("finished/covariates").series_params_
    np.testing.assert_allclose(found.iloc[:, 2:], saved.iloc[:, 2:], rtol=1e-4)


@pytest.mark.parametrize("name", EXPECTED["pickles"])
def test_a_pickled_estimator_says_what_it_did(name):
    estimator = pickle.loads(Path(f"{name}.pickle").read_bytes())
    fit = estimator.result_
    assert_says_what_it_did(fit, EXPECTED["pickles"][name], with_future_inputs(fit))
    assert estimator.n_clusters == {"auto": None, "text_input": 2}[name]
    assert pickle.loads(pickle.dumps(estimator)).labels_.tolist() == estimator.labels_.tolist()


def test_text_inputs_keep_their_saved_place_and_levels():
    estimator = StateSpaceMixture.load("saved")
    assert estimator.result_.series.input_names == ["dose", "arm=placebo"]
    table = pd.read_csv("visits.csv").dropna()
    whole = table[table.groupby("id").y.transform("size") == 5]
    one_arm = whole[whole.arm == "placebo"]
    saved = estimator.assignments().log_likelihood[one_arm.id.unique()]
    np.testing.assert_allclose(estimator.score_samples(one_arm), saved)


def test_a_finished_run_is_recognised_and_left_alone(capsys):
    with untouched(Path("finished/covariates")):
        again = "fit --config finished/covariates/config.yaml --out finished/covariates"
        assert command(again) == 0
    assert "already holds this run" in capsys.readouterr().out


def test_a_run_without_its_digest_answers_for_no_data(capsys):
    Path("finished/covariates/data.sha256").unlink()
    assert command("fit --config finished/covariates/config.yaml --out finished/covariates") == 1
    assert "nothing tells whether it is of these data" in capsys.readouterr().err


@pytest.mark.parametrize("name", ["model.npz", "series.npz", "summary.json"])
def test_a_mixed_folder_is_refused(name):
    shutil.copy(f"finished/continuous/{name}", "finished/trajectory")
    with pytest.raises(InputError, match="not of one run"):
        load_fit("finished/trajectory")


def test_overwriting_an_older_run_keeps_other_files():
    folder = Path("stopped/closed_form")
    (folder / "tensorboard/other").mkdir()
    theirs = [folder / "tensorboard/other/events.out.tfevents.1", folder / "epoch-best.ckpt"]
    for path in theirs:
        path.write_text("theirs")
    logs = list(folder.glob("tensorboard/events.*"))
    assert command(f"fit --config trajectory --model.n_clusters 1 --out {folder} --overwrite") == 0
    assert [path.read_text() for path in theirs] == ["theirs"] * 2
    assert logs and not any(path.exists() for path in (*logs, folder / "data.sha256"))


def test_a_forecast_does_not_replace_an_older_runs_data(capsys):
    assert command("smooth --run finished/covariates --out visits.csv") == 1
    assert "was fitted on" in capsys.readouterr().err


def test_a_sweep_is_chosen_from_and_extended():
    before = read("sweep/selection.json")
    assert command("select sweep") == 0
    assert read("sweep/selection.json")["rows"] == before["rows"]
    assert StateSpaceMixture.load("sweep").n_clusters_ == 2
    with untouched(Path("sweep/m2-r0")):
        grid = "sweep --config sweep.yaml --clusters 1-3 --restarts 1 --out sweep"
        assert command(grid) == command("select sweep") == 0
    after = read("sweep/selection.json")["rows"]
    assert [row["bic"] for row in after[:2]] == [row["bic"] for row in before["rows"]]
    # The new cell counts time as the old ones do, from the earliest date of all.
    assert load_fit("sweep/m3-r0").series.clock.starts is None and len(after) == 3


@pytest.mark.parametrize("name", EXPECTED["stopped"])
def test_a_stopped_run_resumes_to_where_the_release_ended(name):
    folder, ended, epochs = Path("stopped", name), EXPECTED["stopped"][name], []
    history = torch.load(max(folder.glob("*.ckpt")))["callbacks"]["Monitor"]["history"]
    fit = fit_mixture(
        Settings.from_file(folder / "config.yaml"),
        folder=folder,
        report=False,
        on_progress=lambda stage, *_: epochs.append(stage),
    )
    assert fit.history[: len(history)] == history
    assert set(epochs) == {"refine", "scoring"}
    assert fit.summary["converged"] >= ended["converged"]
    # Near a maximum, half a nat is lost for each parameter that is a standard error off.
    one_error = ended["n_parameters"] / 2 / ended["n_series"]
    gain = fit.summary["log_likelihood"] - ended["log_likelihood"]
    noise = max(0.02, 3 * 2**0.5 * ended["log_likelihood_error"])
    if name == "em":  # `auto` chooses its parts anew, so only its clusters compare
        assert fit.summary["ari"] >= ended["ari"] - 0.15
    else:
        assert -noise < gain < max(one_error, noise)
    assert load_fit(folder, fit.model.settings.model.family).summary == fit.summary


def test_an_older_ordinal_run_keeps_its_unused_levels():
    ordinal = Settings().updated(
        {"model": {"family": "trajectory", "options": {"outcome": "ordinal"}}}
    )
    resumed = as_begun(ordinal, Path("stopped/closed_form"))
    profile = DataProfile.of(as_series([[0, 10, 20, 30]] * 3))
    families = [Trajectory(profile, **each.model.options) for each in (ordinal, resumed)]
    gaps = [family.declared_parameters()["threshold_gaps"].shape[-1] for family in families]
    assert gaps == [2, 29]
