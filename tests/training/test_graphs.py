"""Training by replayed graphs equals training from Python. Here torch's operations are replayed."""

from contextlib import nullcontext

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from lit_mssm.fitting import fit_mixture
from lit_mssm.kernels.targets import SWITCH
from lit_mssm.settings import Settings, find_config
from lit_mssm.training import graphs


class Recording(TorchDispatchMode):
    """As a CUDA graph does, it repeats the operations on the same memory, with the same numbers."""

    def __init__(self):
        super().__init__()
        self.calls, self.n_replays = [], 0

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        result = operation(*args, **(kwargs or {}))
        if not operation.is_view and torch.Tag.inplace_view not in operation.tags:
            self.calls.append((operation, args, kwargs or {}, result))
        return result

    @torch.no_grad()
    def replay(self):
        self.n_replays += 1
        for operation, args, kwargs, result in self.calls:
            with torch.enable_grad(), torch._C._AutoDispatchBelowAutograd():  # LSTMs look at that
                again = operation(*args, **kwargs)
            for old, new in zip(tree_leaves(result), tree_leaves(again), strict=True):
                if torch.is_tensor(old) and old is not new:
                    old.data.copy_(new)


def trained(config):
    changes = {
        "data.simulation": {"sizes": [4, 4, 4], "length": 8},
        "guide": {"width": 4, "residual_blocks": 1},
        "training": {"cyclical_epochs": 3, "decay_epochs": 1, "fine_tune_epochs": 1},
        "training.steps_per_epoch": 3,
        "training.batch_size": 6,
        "training.skip_below": 0.0,
        "training.annealing": {"start": 1, "end": 3},
        "refine.max_epochs": 0,
    }
    fit = fit_mixture(Settings.from_file(find_config(config)).updated(changes), report=False)
    return fit.model.guide.state_dict(), fit.model.mixture.vector(), fit.summary["elbo"]


@pytest.fixture
def capturing(monkeypatch):
    monkeypatch.setenv(SWITCH, "0")  # a compiled loop would pass the recording by

    def begin(captured):
        monkeypatch.setattr(graphs, "can_capture", lambda device: True)
        monkeypatch.setattr(graphs, "refusing_to_wait", nullcontext)
        monkeypatch.setattr(graphs, "captured", captured)

    return begin


@pytest.mark.parametrize("config", ["sl", "paper/sl"])
def test_replays_follow_the_annealing_the_stages_and_the_batches(config, capturing):
    expected, recording = trained(config), Recording()

    def captured(step, device):
        with recording:
            return recording.replay, step()

    capturing(captured)
    torch.testing.assert_close(trained(config), expected, atol=1e-5, rtol=1e-5)
    assert recording.n_replays > 10


def test_a_step_that_cannot_be_captured_runs_from_python(capturing):
    expected, attempts = trained("sl"), []

    def refuse(step, device):
        attempts.append(step)
        raise RuntimeError("called a synchronizing CUDA operation")

    capturing(refuse)
    torch.testing.assert_close(trained("sl"), expected, atol=0, rtol=0)
    assert len(attempts) == 1
