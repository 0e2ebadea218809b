"""No command replaces or deletes what it did not write, and a mixed folder is refused."""

import json
import os
import pickle
import shutil
import stat
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from processes import run, untouched

from lit_mssm import InputError, StateSpaceMixture, accepting_changed_family
from lit_mssm.families.code import code_digests
from lit_mssm.families.registry import find_family
from lit_mssm.results.storage import load_fit
from lit_mssm.runtime.files import atomic_writer, write_text

pytestmark = pytest.mark.filterwarnings("ignore::lit_mssm.errors.FitWarning")
MODEL = ("--config=trajectory", "--model.varying=[intercept]", "--refine.starts=1")
FIT = ("fit", *MODEL, "--model.n_clusters=1")
SWEEP = ("sweep", *MODEL, "--clusters=1", "--restarts=1")
LINE = """
from torch.distributions import Normal
from lit_mssm.models import Stateless, parameter

NOISE = 1.0

def curve(level, time):
    return level + 0.5 * time

class Line(Stateless):
    level = parameter(0.0)

    def response(self, step):
        return Normal(curve(self.level, step.time), NOISE)
"""


def write_data(path, seed=0):
    rng, time = np.random.default_rng(seed), np.tile(np.arange(5), 8)
    values = rng.normal(size=8).repeat(5) + 0.5 * time + rng.normal(size=40)
    pd.DataFrame({"id": np.arange(8).repeat(5), "time": time, "y": values}).to_csv(
        path, index=False
    )
    return Path(path).read_bytes()


@pytest.fixture(scope="module")
def two_runs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("runs")
    for seed, name in enumerate(("mine", "other")):
        write_data(folder / f"{name}.csv", seed)
        run(*FIT, "--data.path", folder / f"{name}.csv", "--out", folder / name)
    return folder


@pytest.fixture
def here(two_runs, tmp_path):
    """A copy of them, so the recorded paths of their data lead elsewhere."""
    return shutil.copytree(two_runs, tmp_path / "here")


@pytest.mark.parametrize("overwrite", [[], ["--overwrite"]])
@pytest.mark.parametrize(
    ("command", "name"),
    [
        *((FIT, name) for name in ("config.yaml", "report.html", "manifest.json", "scores.csv")),
        (FIT, "epoch-000003.ckpt"),
        *((SWEEP, name) for name in ("sweep.yaml", "selection.csv", "best/notes", "report.html")),
        (SWEEP, "m1-r0/history.json"),
    ],
)
def test_a_file_that_is_not_ours_stops_the_command(tmp_path, command, name, overwrite):
    write_data(tmp_path / "data.csv")
    write_text(tmp_path / name, "model: {family: trajectory, n_clusters: 1}\n")
    with untouched(tmp_path):
        words = (*command, "--data.path", tmp_path / "data.csv", "--out", tmp_path, *overwrite)
        assert (
            f"{tmp_path / name.removesuffix('/notes')} would be replaced"
            in run(*words, status=1).err
        )


def test_overwriting_keeps_other_files_and_the_modes_and_links_of_ours(here):
    folder, elsewhere = here / "mine", here / "linked.csv"
    theirs = ["notes.txt", "epoch-best.ckpt", "tensorboard/other/events.out.tfevents.1"]
    theirs += ["tensorboard/events.out.tfevents.2.host"]
    for name in theirs:
        write_text(folder / name, "theirs")
    (folder / "scores.csv").rename(elsewhere)
    (folder / "scores.csv").symlink_to(elsewhere)
    os.link(folder / "model.npz", here / "backup.npz")
    backup = (here / "backup.npz").read_bytes()
    for name in "series.npz", "summary.json":
        (folder / name).chmod(0o600)
    run(
        *FIT,
        "--model.varying=[]",
        "--data.path",
        here / "other.csv",
        "--out",
        folder,
        "--overwrite",
    )
    assert {(folder / name).read_text() for name in theirs} == {"theirs"}
    assert {stat.S_IMODE((folder / n).stat().st_mode) for n in ("series.npz", "summary.json")} == {
        0o600
    }
    np.testing.assert_allclose(
        pd.read_csv(elsewhere).log_likelihood, load_fit(folder).assignment.log_likelihood
    )
    assert (here / "backup.npz").read_bytes() == backup
    assert not (folder / "series_params.csv").exists()


def test_a_file_that_appears_beside_an_unfinished_run_is_not_replaced(tmp_path):
    write_data(tmp_path / "data.csv")
    words = (
        *FIT,
        "--data.path",
        tmp_path / "data.csv",
        "--out",
        tmp_path,
        "--refine.max_series=10",
    )
    run(
        "fit",
        "--config=tests/fixtures/tiny.yaml",
        "--out",
        tmp_path,
        "--trainer.max_time=00:00:00:00",
        status=142,
    )
    write_text(tmp_path / "scores.csv", "theirs")
    with untouched(tmp_path):
        assert "scores.csv would be replaced" in run(*words, "--overwrite", status=1).err


def test_a_runs_own_file_is_no_input_for_its_successor(here):
    words = (
        *FIT,
        "--data.path",
        here / "mine/scores.csv",
        "--data.values=fit_score",
        "--data.id=series",
    )
    with untouched(here):
        assert (
            "would replace the data"
            in run(*words, "--out", here / "mine", "--overwrite", status=1).err
        )


def test_a_sweep_keeps_what_others_put_in_its_folders(tmp_path):
    write_data(tmp_path / "data.csv")
    words = (*SWEEP, "--data.path", tmp_path / "data.csv", "--out", tmp_path)
    run(*words)
    theirs = [tmp_path / "best/forecast.csv", tmp_path / "m1-r0/notes.txt"]
    for path in theirs:
        path.write_text("theirs")
    run(*words, "--overwrite", "--seed_everything=1")
    assert [path.read_text() for path in theirs] == ["theirs"] * 2
    assert load_fit(tmp_path / "best").summary == load_fit(tmp_path / "m1-r0").summary


@pytest.mark.parametrize(
    ("verb", "out", "message"),
    [
        ("forecast", "mine.csv", "was fitted on"),
        ("simulate", "mine.csv", "was fitted on"),
        ("smooth", "link.csv", "was fitted on"),
        ("predict", "mine/assignments.csv", "a run's own files"),
        ("predict", "other/scores.csv", "a run's own files"),
        ("simulate", "mine/series.npz", "a run's own files"),
        ("forecast", "mine/config.yaml", "a run's own files"),
    ],
)
def test_no_verb_writes_over_data_or_into_a_runs_files(here, verb, out, message):
    (here / "link.csv").symlink_to("mine.csv")
    with (here / "mine.csv").open("a") as file:
        file.write("8,0,1.0\n")
    with untouched(here):
        assert message in run(verb, "--run", here / "mine", "--out", here / out, status=1).err


def test_the_fitted_file_is_known_after_it_has_moved(here):
    moved = (here / "mine.csv").rename(here / "renamed.csv")
    assert "was fitted on" in run("forecast", "--run", here / "mine", "--out", moved, status=1).err


def test_a_report_replaces_only_its_own_runs(here):
    run("report", here / "mine")
    with untouched(here):
        assert (
            "own files"
            in run("report", here / "mine", "--out", here / "other/report.html", status=1).err
        )


def test_a_replaced_file_keeps_its_mode_and_links(tmp_path):
    private, soft, hard = (tmp_path / name for name in ("private", "soft", "hard"))
    private.touch(0o600)
    soft.symlink_to(private)
    write_text(soft, "first")
    assert soft.is_symlink() and private.read_text() == "first"
    os.link(private, hard)
    write_text(hard, "second")
    assert private.read_text() == "second" and stat.S_IMODE(private.stat().st_mode) == 0o600
    with pytest.raises(InputError), atomic_writer(hard) as file:
        file.write(b"third")
        raise OSError("full")
    assert private.read_text() == "second" and len(list(tmp_path.iterdir())) == 3


def test_pipes_are_written_through(here):
    pipe, words = here / "pipe", ("predict", "--run", here / "mine", "--out")
    os.mkfifo(pipe)
    with ThreadPoolExecutor(1) as pool:
        text = pool.submit(pipe.read_text)
        run(*words, pipe)
    assert pipe.is_fifo() and text.result() == (here / "mine/assignments.csv").read_text()
    assert run(*words, "/dev/stdout").out == text.result()


@pytest.mark.parametrize(
    "name",
    ["model.npz", "series.npz", "summary.json", "scores.csv", "config.yaml", "manifest.json"],
)
def test_a_mixed_or_half_copied_folder_is_refused(here, name):
    again = (*FIT, "--data.path", here / "mine.csv", "--out", here / "mine")
    shutil.copy(here / "other" / name, here / "mine")
    with pytest.raises(InputError, match="not the file that this run wrote"):
        load_fit(here / "mine")
    run(*again, status=1)
    (here / "mine" / name).unlink()
    if name not in ("scores.csv", "config.yaml"):  # nothing reads these
        with pytest.raises(InputError, match=f"it has no {name}"):
            load_fit(here / "mine")
    if name != "summary.json":  # without it the run is unfinished, and resumes
        run(*again, status=1)


def test_another_runs_checkpoint_is_refused(here):
    (here / "mine/summary.json").unlink()
    shutil.copy(max((here / "other").glob("*.ckpt")), here / "mine/epoch-000099.ckpt")
    ended = run(*FIT, "--data.path", here / "mine.csv", "--out", here / "mine", status=1)
    assert "epoch-000099.ckpt is another run's checkpoint" in ended.err


def test_a_strangers_manifest_deletes_nothing_outside(here):
    manifest = json.loads((here / "mine/manifest.json").read_text())
    manifest["files"]["../other.csv"] = None
    (here / "mine/manifest.json").write_text(json.dumps(manifest))
    with untouched(here):
        assert "damaged" in run(*FIT, "--out", here / "mine", "--overwrite", status=1).err


def test_a_model_can_be_shared_alone(here):
    (here / "shared").mkdir()
    shutil.copy(here / "mine/model.npz", here / "shared")
    run(
        "predict",
        "--run",
        here / "shared",
        "--data.path",
        here / "mine.csv",
        "--out",
        here / "found.csv",
    )
    assert (here / "found.csv").read_text() == (here / "mine/assignments.csv").read_text()


def test_a_changed_family_stops_every_verb_until_it_is_accepted(tmp_path):
    write_data(tmp_path / "data.csv")
    source, family = tmp_path / "line.py", f"{tmp_path}/line.py:Line"
    source.write_text(LINE)
    given = ("--model.family", family, "--data.path", tmp_path / "data.csv", "--out")
    fit = ("fit", "--model.n_clusters=1", *given, tmp_path / "run")
    sweep = ("sweep", "--clusters=1", "--restarts=1", *given, tmp_path / "sweep")
    forecast = (
        "forecast",
        "--run",
        tmp_path / "run",
        "--family",
        family,
        "--out",
        tmp_path / "ahead.csv",
    )
    run(*fit)
    run(*sweep)
    source.write_text(LINE.replace("0.5", "0.7"))
    for words in fit, sweep, forecast:
        assert "the family's code has changed" in run(*words, status=1).err
    run(*forecast, "--accept_changed_family")


@pytest.mark.parametrize(
    ("old", "new", "is_change"),
    [
        ("NOISE = 1.0", "NOISE = 2.0", True),
        ("level + 0.5", "level - 0.5", True),
        ("parameter(0.0)", "parameter(0.0, scale=9)", True),
        ("Normal", "Laplace", True),
        ("NOISE = 1.0", "# A remark.\nUNUSED = 3\nNOISE = 1.0", False),
        ("        return Normal(", '        """The line."""\n        return Normal(\n', False),
    ],
)
def test_only_a_change_to_the_model_counts(tmp_path, old, new, is_change):
    source, family = tmp_path / "line.py", f"{tmp_path}/line.py:Line"
    source.write_text(LINE)
    estimator = StateSpaceMixture(1, family, overrides={"refine.max_epochs": 1}).fit(np.eye(3))
    saved = pickle.dumps(estimator)
    source.write_text(LINE.replace(old, new))
    if is_change:
        with pytest.raises(InputError, match="accepting_changed_family"):
            pickle.loads(saved)
    with accepting_changed_family(is_change):
        assert pickle.loads(saved).labels_.tolist() == [0, 0, 0]


def test_a_class_without_source_is_told_by_its_bytecode(tmp_path):
    def typed(text):
        names = {"__name__": "__main__"}
        exec(text, names)
        return names["Line"]

    StateSpaceMixture(1, typed(LINE)).fit(np.eye(3)).save(tmp_path, report=False)
    assert StateSpaceMixture.load(tmp_path, typed(LINE)).n_clusters_ == 1
    changed = typed(LINE.replace("0.5", "0.7"))
    with pytest.raises(InputError, match="has changed"):
        StateSpaceMixture.load(tmp_path, changed)
    assert StateSpaceMixture.load(tmp_path, changed, accept_changed_family=True).n_clusters_ == 1


@pytest.mark.parametrize(
    ("constant", "use"),
    [
        ("K = {'k': 1.0}", "torch.add(time, K['k'])"),
        ("K = types.SimpleNamespace(k=1.0)", "K.k"),
        ("class C:\n  __slots__ = ('k',)\nK = C()\nK.k = 1.0", "K.k"),
        ("K = torch.distributions.Normal(0, 1.0)", "K.scale"),
        ("K = scipy.interpolate.CubicSpline([0, 1], [0, 1.0])", "K(time)"),
    ],
)
def test_a_constant_counts_whatever_holds_it(constant, use):
    def digests(number):
        names = {"__name__": "__main__"}
        text = "import types, scipy.interpolate, torch\nLOG, CACHE = [], {}\n"
        text += constant.replace("1.0", number) + LINE.replace("0.5 * time", use)
        exec(
            text.replace(
                "    return level", "    LOG.append(1)\n    CACHE[0] = 1\n    return level"
            ),
            names,
        )
        names["LOG"].append(object())
        names["CACHE"][id(names)] = 0
        return code_digests(names["Line"])

    assert digests("1.0") == digests("1.0") != digests("5.0")


def test_a_failing_sweep_does_not_discard_the_one_that_it_would_overwrite(tmp_path):
    write_data(tmp_path / "data.csv")
    sweep = (*SWEEP, "--data.path", tmp_path / "data.csv", "--out", tmp_path / "sweep")
    run(*sweep)
    with untouched(tmp_path / "sweep"):
        for mistake in "--model.fixed={nope: 1}", "--trainer.logger=no.such.Logger":
            run(*sweep, "--overwrite", mistake, status=1)


def test_a_report_from_python_replaces_only_a_report(here):
    model = StateSpaceMixture.load(here / "mine")
    StateSpaceMixture.load(here / "other").report(here / "other/report.html")
    with untouched(here):
        for name in "mine.csv", "other/report.html":
            with pytest.raises(
                InputError, match="is no report|a run's own files|would be replaced"
            ):
                model.report(here / name)
    model.report(here / "mine/report.html")
    assert (here / "mine/report.html").stat().st_size


def test_the_digest_of_a_family_stays_as_it_was_released():
    """Another digest would refuse every saved run of a custom family."""
    family = find_family(f"{Path(__file__).parents[2]}/docs/examples/ricker.py:Ricker")
    assert code_digests(family)["source"].startswith("faaf85727d5ff1b4")


@pytest.mark.parametrize("command", [FIT, SWEEP])
def test_no_file_of_a_run_holds_a_loggers_or_callbacks_arguments(tmp_path, command):
    write_data(tmp_path / "data.csv")
    logger = {
        "class_path": "CSVLogger",
        "init_args": {"save_dir": f"{tmp_path}/logs", "name": "s3cret"},
    }
    saver = {
        "class_path": "ModelCheckpoint",
        "init_args": {"dirpath": f"{tmp_path}/kept", "filename": "t0ken"},
    }
    extras = ("--trainer.logger", json.dumps(logger), "--trainer.callbacks", json.dumps([saver]))
    run(
        *command,
        "--data.path",
        tmp_path / "data.csv",
        "--out",
        tmp_path / "run",
        *extras,
        report=True,
    )
    assert list((tmp_path / "logs").rglob("s3cret"))
    files = [path for path in (tmp_path / "run").rglob("*") if path.is_file()]
    assert [path.name for path in files if b"s3cret" in path.read_bytes()] == []
    # A checkpoint needs a callback's state, which here is the name of the file that it wrote.
    assert {path.suffix for path in files if b"t0ken" in path.read_bytes()} == {".ckpt"}


def test_a_logger_that_cannot_be_built_is_not_quoted():
    logger = {
        "class_path": "CSVLogger",
        "init_args": {"save_dir": "logs", "flush_logs_every_n_steps": "s3cret"},
    }
    with pytest.raises(InputError, match="cannot build CSVLogger") as refusal:
        StateSpaceMixture(1, "trajectory", overrides={"trainer.logger": logger}).fit(np.eye(3))
    assert "s3cret" not in str(refusal.value)
