import csv
import json
import subprocess
import sys

import numpy as np
import pytest
import yaml
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from lit_mssm.cli import main
from lit_mssm.settings import shipped_configs

SMALL = ["--config", "sl", "--data.simulation.sizes=[12,10,8]", "--data.simulation.length=48"]


def rows(path):
    with path.open(newline="") as file:
        return list(csv.DictReader(file))


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    """Holds data.npz, and the run that the real command made of it, with what that printed."""
    home = tmp_path_factory.mktemp("cli")
    assert main(["simulate", *SMALL, "--out", str(home / "data.npz")]) == 0
    command = [sys.executable, "-m", "lit_mssm", "fit", "--config", "sl", "--data.path", "data.npz"]
    options = ["--data.label", "label", "--trainer.max_epochs", "16", "--model.shared", "obs_noise"]
    done = subprocess.run([*command, *options], cwd=home, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    (home / "stdout").write_text(done.stdout)
    (home / "stderr").write_text(done.stderr)
    return home


@pytest.fixture(scope="module")
def run(home):
    (folder,) = (home / "runs").iterdir()
    return folder


def test_fit_writes_the_documented_run_folder(run):
    summary = json.loads((run / "summary.json").read_text())
    assert (summary["format_version"], summary["ari"], summary["n_parameters"]) == (3, 1.0, 36)
    assert summary["elbo"] < summary["log_likelihood"]
    assert [cluster["size"] for cluster in summary["clusters"]] == [12, 10, 8]
    params = [cluster["params"] for cluster in summary["clusters"]]
    assert [p["a2"] for p in params] == pytest.approx([0.5, 1.5, 1.0], rel=0.05)
    assert len({p["obs_noise"] for p in params}) == 1
    table = rows(run / "assignments.csv")
    assert list(table[0]) == ["series", "cluster", "p_0", "p_1", "p_2"]
    assert [row["series"] for row in table] == [str(number) for number in range(30)]
    assert yaml.safe_load((run / "config.yaml").read_text())["model"]["shared"] == ["obs_noise"]


def test_terminal_shows_progress_and_results_and_nothing_else(home, run):
    shown = (home / "stdout").read_text()
    assert shown.startswith("30 series of 48 steps")
    assert "cluster 2" in shown and "1 (fixed)" in shown and "ARI 1.000" in shown
    assert run.name in shown.splitlines()[-1]
    stages = {line.split()[1] for line in (home / "stderr").read_text().splitlines()}
    assert stages == {"cyclical", "decay", "fine-tune", "refine", "scoring"}


def test_tensorboard_follows_the_fit(run):
    events = EventAccumulator(str(run / "tensorboard")).Reload()
    scalars = {"elbo", "log_likelihood", "alpha", "learning_rate", "ari", "cluster_size/2"}
    assert scalars | {"b1/cluster_0", "state_noise_1_0/cluster_2"} <= set(events.Tags()["scalars"])
    assert events.Tags()["images"] == ["confusion_matrix"]
    assert events.Scalars("ari")[-1].value == 1


@pytest.mark.parametrize("options", [[], ["--guide_only"], ["--scores"]])
def test_predict_clusters_new_series(run, tmp_path, options):
    new, out = tmp_path / "new.csv", tmp_path / "out.csv"
    assert main(["simulate", *SMALL, "--seed_everything=7", "--out", str(new)]) == 0
    assert main(["predict", f"--run={run}", f"--data.path={new}", f"--out={out}", *options]) == 0
    assert [int(row["cluster"]) for row in rows(out)] == [0] * 12 + [1] * 10 + [2] * 8


def test_fit_score_exposes_an_outlier(home, run, tmp_path, capsys):
    values = np.load(home / "data.npz")["y"]
    values[4] += np.random.default_rng(0).normal(0, 0.3, values[4].shape)
    np.save(tmp_path / "new.npy", values)
    out = tmp_path / "out.csv"
    main(["predict", f"--run={run}", f"--data.path={tmp_path}/new.npy", f"--out={out}", "--scores"])
    scores = np.array([float(row["fit_score"]) for row in rows(out)])
    assert scores[4] < -5 < np.delete(scores, 4).min()
    assert "series '4' far worse" in capsys.readouterr().err


def test_smooth_finds_the_hidden_coordinate(home, run, tmp_path):
    assert main(["smooth", f"--run={run}", f"--out={tmp_path}/states.csv"]) == 0
    table, truth = rows(tmp_path / "states.csv"), np.load(home / "data.npz")["states"].ravel()
    lower, mean, upper = ([float(row[n]) for row in table] for n in ("lower", "mean", "upper"))
    assert np.abs(mean - truth).mean() < 0.06
    assert 0.8 < np.mean((lower <= truth) & (truth <= upper)) < 0.96


def test_forecast_and_simulate_from_a_run(run, tmp_path):
    assert main(["forecast", f"--run={run}", "--horizon=3", f"--out={tmp_path}/ahead.csv"]) == 0
    table = rows(tmp_path / "ahead.csv")
    assert [(row["series"], float(row["time"])) for row in table[2:4]] == [("0", 50), ("1", 48)]
    assert all(float(row["lower"]) < float(row["median"]) < float(row["upper"]) for row in table)
    assert main(["simulate", f"--run={run}", "--n_series=5", f"--out={tmp_path}/drawn.npz"]) == 0
    assert np.load(tmp_path / "drawn.npz")["y"].shape == (5, 48, 1)


@pytest.mark.parametrize("name", shipped_configs())
def test_printed_config_reads_back_unchanged(name, tmp_path, capsys):
    def printed(*options):
        with pytest.raises(SystemExit, match="0"):
            main(["fit", *options, "--print_config"])
        return capsys.readouterr().out

    text = printed("--config", name, "--trainer.max_epochs", "7", "--data.id", "007", "a b,c")
    assert yaml.safe_load(text)["data"]["id"] == ["007", "a b", "c"]
    assert yaml.safe_load(text)["trainer"]["max_epochs"] == 7
    (tmp_path / "again.yaml").write_text(text)
    assert printed("--config", str(tmp_path / "again.yaml")) == text


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ([], "there are no series"),
        (["--config", "nothing.yaml"], "no config file nothing.yaml"),
        ([*SMALL, "--model.n_clusters", "0"], "model.n_clusters must be a whole number"),
        ([*SMALL, "--model.n_clusters", "31"], "31 clusters among 30 series"),
        ([*SMALL, "--model.n_cluster", "2"], "n_cluster"),
        ([*SMALL, "--model.family", "sri"], "unknown family 'sri'"),
        ([*SMALL, "--model.fixed.b9", "1"], "no parameter 'b9'"),
        ([*SMALL, "--trainer.speed", "1"], "unknown setting trainer.speed"),
        ([*SMALL, "--data.path", "absent.npz"], "absent.npz"),
    ],
)
def test_mistakes_get_a_message_and_leave_nothing(options, message, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["fit", *options]) != 0
    assert message in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"model: {family: }", "model.family must be a name"),
        (b"data: {simulation: {sizes: 30}}", "sizes must be a list of whole numbers"),
        (b"training: {max_rte: 1e-2}", "unknown setting training.max_rte"),
        ("# caf\u00e9\nseed_everything: 1".encode("cp1252"), "save it as UTF-8"),
    ],
)
def test_mistakes_in_a_config_name_the_file_and_the_cause(content, message, tmp_path, capsys):
    (tmp_path / "mine.yaml").write_bytes(content)
    assert main(["fit", "--config", str(tmp_path / "mine.yaml"), "--print_config"]) == 1
    error = capsys.readouterr().err
    assert "mine.yaml" in error and message in error


def test_help_loads_no_heavy_library():
    code = "import sys; from lit_mssm.cli import main\ntry: main(['fit', '--help'])\n"
    code += "finally: print('LOADED', {'torch', 'numpy', 'lightning'} & set(sys.modules))"
    shown = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout
    assert "--model.n_clusters" in shown and "LOADED set()" in shown
