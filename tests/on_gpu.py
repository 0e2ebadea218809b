"""Whole fits on a real GPU. `test_gpu.py` runs this in a process that sees one."""

import pytest
import torch
from lightning.pytorch import Callback

from lit_mssm.fitting import fit_mixture
from lit_mssm.settings import Settings, find_config
from lit_mssm.training import graphs


class Replays(Callback):
    def on_train_batch_end(self, trainer, module, *_):
        self.found = module.graphs and (module.graphs.refusal, module.graphs.n_replays > 0)


def fitted(config, accelerator, *callbacks, **changes):
    settings = Settings.from_file(find_config(config))
    changes["data.simulation.sizes"] = [60] * len(settings.data.simulation.sizes)
    trainer = {"accelerator": accelerator, "callbacks": list(callbacks)}
    return fit_mixture(settings.updated({"trainer": trainer, **changes}), report=False)


@pytest.mark.parametrize("config", ["sl", "sir", "counts", "volatility"])
def test_a_fit_is_captured_and_compiled_and_finds_the_cpus_maximum(config):
    ours, theirs = (
        fitted(config, "cuda", replays := Replays()).summary,
        fitted(config, "cpu").summary,
    )
    assert replays.found == ("", True)
    assert ours["filter"] == {"compiled": True, "loop": "triton", "reason": None}
    noise = 4 * (ours["log_likelihood_error"] + theirs["log_likelihood_error"])
    assert ours["log_likelihood"] == pytest.approx(theirs["log_likelihood"], abs=noise)


@pytest.mark.parametrize("config", ["sl", "paper/sl"])
def test_replayed_steps_are_those_from_python(config, monkeypatch):
    short = {"training.steps_per_epoch": 3, "refine.max_epochs": 0}
    short["training"] = {"cyclical_epochs": 2, "decay_epochs": 1, "fine_tune_epochs": 1}
    replayed = fitted(config, "cuda", replays := Replays(), **short).model.mixture.vector()
    assert replays.found == ("", True)
    monkeypatch.setattr(graphs, "can_capture", lambda device: False)
    plain = fitted(config, "cuda", **short).model.mixture.vector()
    torch.testing.assert_close(replayed, plain, atol=0.02, rtol=0)
