"""What can be checked about GPUs without one."""

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from lit_mssm.errors import InputError
from lit_mssm.inference.smc.filtering import run_filter
from lit_mssm.inference.variational.elbo import cluster_bounds
from lit_mssm.settings import Settings, find_config, read_config
from lit_mssm.sweep import hardware
from lit_mssm.sweep.hardware import share_out
from lit_mssm.training.datamodule import SeriesDataModule
from lit_mssm.training.module import MixtureModule
from lit_mssm.training.trainer import build_trainer


class OneDevice(TorchDispatchMode):
    """Refuses to mix devices, as CUDA does; by itself, meta lets much of that pass."""

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        tensors = [x for x in tree_leaves((args, kwargs)) if torch.is_tensor(x) and x.ndim]
        if operation.overloadpacket.__name__ in ("index", "index_put", "index_put_", "copy_"):
            tensors = tensors[:1]  # these take indices, or a source, from the CPU
        assert len({tensor.device for tensor in tensors}) <= 1, operation
        return operation(*args, **(kwargs or {}))


def on_meta(config):
    settings = Settings.from_file(find_config(config))
    sizes = [3] * len(settings.data.simulation.sizes)
    settings = settings.updated({"data.simulation": {"length": 6, "sizes": sizes}})
    source = SeriesDataModule(settings)
    return MixtureModule(source).to("meta"), next(source.batches(0)).to(torch.device("meta"))


@pytest.mark.parametrize("config", ["sl", "sir", "paper/sl", "paper/sir"])
def test_a_training_step_stays_on_its_device(config):
    module, batch = on_meta(config)
    with OneDevice():
        noise = module.guide.draw_noise(2, batch)
        bounds = cluster_bounds(module.mixture, module.guide, batch, noise)
        log_anchor = module.log_anchor[batch.index]
        objective = bounds.objective(bounds.log_memberships(1.0, log_anchor), 1.0, log_anchor)
        objective.sum().backward()
        for optimizer in module.configure_optimizers():
            optimizer.step()
    assert objective.is_meta and objective.shape == (len(batch),)
    # DDP waits for a gradient of every parameter.
    assert [name for name, p in module.named_parameters() if p.numel() and p.grad is None] == []


@pytest.mark.parametrize("config", ["sl", "sir"])
def test_the_particle_filter_stays_on_its_device(config):
    module, batch = on_meta(config)
    with OneDevice(), torch.no_grad():
        models = module.mixture.models(torch.zeros_like(batch.index)[:, None])
        assert run_filter(models, batch, 4, history=False).log_likelihood.is_meta


@pytest.fixture
def machine(monkeypatch):
    """12 cores and 3 GPUs."""
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    monkeypatch.setattr(hardware, "usable_cores", lambda: 12)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 3)


@pytest.mark.parametrize(
    ("trainer", "workers", "cells", "threads", "devices"),
    [
        ({}, None, 20, 4, [[0], [1], [2]]),
        (read_config(find_config("multi_gpu"))["trainer"], None, 20, 4, [[0], [1], [2]]),
        ({"devices": [2, 0]}, 4, 20, 3, [[2], [0], [2], [0]]),
        ({"devices": 2}, None, 20, 6, [[0], [1]]),
        ({"accelerator": "cpu"}, None, 20, 1, [1] * 12),
        ({"accelerator": "cpu"}, None, 5, 2, [1] * 5),
    ],
)
def test_a_sweep_shares_out_the_machine(machine, trainer, workers, cells, threads, devices):
    slots = share_out(trainer, workers, cells)
    assert [slot.trainer["devices"] for slot in slots] == devices
    assert {slot.n_threads for slot in slots} == {threads}
    assert all("strategy" not in slot.trainer for slot in slots)


def test_a_sweep_names_a_gpu_that_is_not_there(machine):
    with pytest.raises(InputError, match=r"devices is \[3\], but the GPUs here are \[0, 1, 2\]"):
        share_out({"devices": [3]}, None, 4)


def test_a_strategy_that_would_lose_the_result_is_refused():
    with pytest.raises(InputError, match="must be auto or ddp"):
        build_trainer({"strategy": "ddp_spawn", "devices": 2}, 1, [])


@pytest.mark.filterwarnings("ignore:The `srun` command")
def test_devices_must_match_the_ranks_that_were_started(monkeypatch):
    monkeypatch.setenv("SLURM_STEP_NUM_TASKS", "4")
    monkeypatch.setenv("SLURM_STEP_NUM_NODES", "2")
    monkeypatch.setenv("SLURM_NTASKS_PER_NODE", "2")
    with pytest.raises(InputError, match="devices is 1, but the job was started with 2"):
        build_trainer({"devices": 1}, 1, [])
