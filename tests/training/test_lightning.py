"""The user's own loggers, callbacks and Trainer."""

import json
import pickle
import threading

import numpy as np
import pandas as pd
import pytest
import yaml
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint, TQDMProgressBar
from lightning.pytorch.loggers import CSVLogger
from processes import N_EPOCHS, TINY, results, run, summary
from released import rewrite_model

from lit_mssm import FitWarning, InputError, StateSpaceMixture
from lit_mssm.cli import main
from lit_mssm.fitting import fit_mixture, to_fit
from lit_mssm.runtime.signals import OutOfTime
from lit_mssm.settings import Settings
from lit_mssm.training.datamodule import SeriesDataModule
from lit_mssm.training.module import MixtureModule

pytestmark = pytest.mark.filterwarnings("ignore:::lightning", "ignore::lit_mssm.FitWarning")

SETTINGS = Settings.from_file(TINY)
QUIET = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}


class Record(Callback):
    def __init__(self):
        self.steps, self.metrics = [], []

    def on_train_epoch_end(self, trainer, module):
        self.steps.append(trainer.global_step)
        self.metrics.append({name: float(x) for name, x in trainer.callback_metrics.items()})


def impatient():
    """Stops after the second epoch of a fit."""
    return EarlyStopping("elbo", mode="max", min_delta=1e9, patience=1)


def fit_with(folder=None, **trainer):
    return fit_mixture(SETTINGS.updated({"trainer": trainer}), folder=folder, report=False)


@pytest.fixture(scope="module")
def plain():
    return fit_with()


def test_a_logger_and_callbacks_run_beside_ours_and_change_nothing(plain, tmp_path):
    logger, record = CSVLogger(tmp_path / "logs"), Record()
    record.lock = threading.Lock()  # cannot be copied
    best = ModelCheckpoint(tmp_path / "best", monitor="elbo", mode="max")
    fit = fit_with(tmp_path / "run", logger=logger, callbacks=[record, best])
    assert fit.summary == plain.summary
    assert record.steps == [3, 6, 9, 12, 15, 18, 21, 24, 25, 26]
    table = pd.read_csv(f"{logger.log_dir}/metrics.csv").groupby("step").first()
    history = pd.DataFrame(fit.history)
    for name in ("elbo", "log_likelihood", "ari", "learning_rate"):
        np.testing.assert_allclose(table[name], history[name], rtol=1e-6)
    objective = history["elbo"].fillna(history["log_likelihood"])
    np.testing.assert_allclose([seen["elbo"] for seen in record.metrics], objective, rtol=1e-6)
    assert f"epoch={objective.argmax()}-" in best.best_model_path and objective.argmax() >= 8
    assert any((tmp_path / "run").glob("tensorboard/events*"))
    assert Settings.from_file(tmp_path / "run" / "config.yaml").trainer == {}


def test_early_stopping_is_not_convergence_and_stays_stopped(tmp_path):
    fit = fit_with(tmp_path, callbacks=[impatient()])
    assert not fit.summary["converged"]
    assert f"stopped after 2 of {N_EPOCHS} epochs" in fit.summary["warnings"][0]
    assert not any("Refinement is off" in text for text in fit.summary["warnings"])
    (tmp_path / "summary.json").unlink()  # as if killed while scoring
    assert fit_with(tmp_path, callbacks=[impatient()]).summary == fit.summary


def test_the_estimator_keeps_the_users_objects_through_restarts_saving_and_pickling(tmp_path):
    record, logger = Record(), CSVLogger(tmp_path / "logs")
    callbacks = [record, impatient(), TQDMProgressBar()]
    overrides = {"trainer.logger": logger, "trainer.callbacks": callbacks}
    model = StateSpaceMixture(2, "stuart_landau", n_init=2, config=TINY, overrides=overrides)
    with pytest.warns(FitWarning, match="stopped after 2 of"):
        model.fit(SeriesDataModule(SETTINGS).series.values)
    assert record.steps == [3, 6, 3, 6] and not model.converged_
    assert b"MixtureModule" not in pickle.dumps(model)
    model.save(tmp_path / "run", report=False)
    for again in (pickle.loads(pickle.dumps(model)), StateSpaceMixture.load(tmp_path / "run")):
        np.testing.assert_array_equal(again.labels_, model.labels_)


def test_a_callback_whose_state_is_not_data_does_not_cost_the_checkpoint(plain, tmp_path):
    class Odd(Record):
        def state_dict(self):
            return {"array": np.zeros(2)}

    with pytest.warns(FitWarning, match="will not restore it"), pytest.raises(OutOfTime):
        fit_with(tmp_path, callbacks=[Odd()], max_time={"seconds": 0})
    assert fit_with(tmp_path, callbacks=[odd := Odd()]).summary == plain.summary
    assert len(odd.steps) == N_EPOCHS - 1


def test_max_time_leaves_a_run_to_resume(tmp_path):
    command = ("fit", "--config", TINY, "--out")
    for epoch in range(2):  # each attempt has the whole limit
        ended = run(*command, tmp_path / "cut", "--trainer.max_time=00:00:00:00", status=142)
        assert ended.err.endswith("at trainer.max_time; the same command resumes the run\n")
        assert max(tmp_path.glob("cut/*.ckpt")).name == f"epoch-{epoch:06d}.ckpt"
        assert not (tmp_path / "cut" / "summary.json").exists()
    run(*command, tmp_path / "cut", "--trainer.max_time=00:01:00:00")
    run(*command, tmp_path / "whole")
    assert results(tmp_path / "cut") == results(tmp_path / "whole")


def test_max_time_without_a_folder_is_told():
    found = fit_with(max_time={"seconds": 0}).summary
    assert not found["converged"] and "max_time" in found["warnings"][0]


def test_class_paths_in_a_sweep_and_never_on_opening(tmp_path, monkeypatch):
    logger = {"class_path": "CSVLogger", "init_args": {"save_dir": str(tmp_path / "logs")}}
    (tmp_path / "logger.yaml").write_text(yaml.safe_dump({"trainer": {"logger": logger}}))
    stopping = {"monitor": "elbo", "mode": "max", "min_delta": 1e9, "patience": 1}
    flag = [{"class_path": "lightning.pytorch.callbacks.EarlyStopping", "init_args": stopping}]
    command = ("sweep", "--config", TINY, "--config", tmp_path / "logger.yaml", "--clusters=2")
    out = tmp_path / "sweep"
    run(*command, "--restarts=2", f"--trainer.callbacks={json.dumps(flag)}", "--out", out)
    assert "stopped after 2 of" in summary(out / "best")["warnings"][0]
    assert {path.parts[-4] for path in tmp_path.rglob("metrics.csv")} == {"m2-r0", "m2-r1"}

    (tmp_path / "trap.py").write_text("open(__file__ + '.imported', 'w')")
    monkeypatch.syspath_prepend(tmp_path)
    # Releases of format versions 1 and 2 saved the logger, so a run may name any class.
    trap = {"logger": {"class_path": "trap.Logger"}}
    for path in out.rglob("*.yaml"):
        assert "CSVLogger" not in path.read_text()
    for cell in out.glob("m*-r*"):
        rewrite_model(cell, lambda header: header["settings"].update(trainer=trap))
    opened = StateSpaceMixture.load(out / "m2-r0")
    assert opened.result_.model.settings.trainer == {}
    assert main(["select", str(out)]) == 0
    assert main(["predict", "--run", str(out / "best"), "--out", str(tmp_path / "p.csv")]) == 0
    assert not (tmp_path / "trap.py.imported").exists()


@pytest.mark.parametrize(
    ("trainer", "message"),
    [
        ({"logger": "no.such.Logger"}, "trainer.logger: cannot build no.such.Logger"),
        ({"logger": {"save_dir": "logs"}}, "takes a Lightning Logger, or its class_path"),
        ({"callbacks": ["fractions.Fraction"]}, "trainer.callbacks: cannot build"),
        ({"callbacks": [EarlyStopping("val_loss")]}, "`val_loss` which is not available.*`elbo`"),
        ({"max_time": "soon"}, "not a valid duration"),
    ],
)
def test_mistakes_are_named(tmp_path, trainer, message):
    with pytest.raises(InputError, match=message):
        fit_with(tmp_path, **trainer)


@pytest.mark.parametrize("flag", ["--trainer.logger", "--trainer.logger.class_path"])
def test_every_dotted_flag_of_a_logger_arrives(flag, capsys):
    own = ["--trainer.logger.init_args.save_dir", "logs", "--trainer.logger.init_args.version=3"]
    with pytest.raises(SystemExit):
        main(["fit", "--trainer.devices=1", flag, "CSVLogger", *own, "--print_config"])
    logger = {"class_path": "CSVLogger", "init_args": {"save_dir": "logs", "version": 3}}
    assert yaml.safe_load(capsys.readouterr().out)["trainer"] == {"devices": 1, "logger": logger}


def test_the_users_own_trainer_gives_the_same_fit(plain, tmp_path):
    source = SeriesDataModule(SETTINGS)
    module = MixtureModule(source)
    every = ModelCheckpoint(tmp_path, "{epoch}", save_top_k=-1)
    Trainer(callbacks=[every], accelerator="cpu", **QUIET).fit(module, source)
    assert to_fit(module).summary == to_fit(module).summary == plain.summary

    last = MixtureModule.load_from_checkpoint(tmp_path / "epoch=9.ckpt", source=source)
    assert to_fit(last).summary == plain.summary and to_fit(last).history == plain.history
    resumed = MixtureModule(source)
    trainer = Trainer(enable_checkpointing=False, accelerator="cpu", **QUIET)
    trainer.fit(resumed, source, ckpt_path=tmp_path / "epoch=4.ckpt")
    assert to_fit(resumed).summary == plain.summary


def test_the_users_own_trainer_is_told_when_it_cuts_the_stages_short():
    source = SeriesDataModule(SETTINGS)
    module = MixtureModule(source)
    with pytest.warns(FitWarning, match=f"stops after 1 of the stages' {N_EPOCHS} epochs"):
        Trainer(max_epochs=1, enable_checkpointing=False, **QUIET).fit(module, source)
    assert "stopped after 1 of" in to_fit(module).summary["warnings"][0]
    with pytest.raises(InputError, match="precision"):
        Trainer(precision="64-true", **QUIET).fit(MixtureModule(source), source)
