"""How devices are asked for and shared out. test_pretend_gpu.py computes on one."""

import numpy as np
import pytest
import torch

from lit_mssm.errors import InputError
from lit_mssm.inference.variational.elbo import cluster_bounds
from lit_mssm.io.containers import as_series
from lit_mssm.settings import Settings, find_config, read_config
from lit_mssm.sweep import hardware
from lit_mssm.sweep.hardware import share_out
from lit_mssm.training.datamodule import SeriesDataModule
from lit_mssm.training.module import MixtureModule
from lit_mssm.training.trainer import build_trainer, placed


@pytest.mark.parametrize("config", ["sl", "sir", "paper/sl", "paper/sir"])
def test_every_parameter_has_the_gradient_that_ddp_waits_for(config):
    settings = Settings.from_file(find_config(config))
    sizes = [3] * len(settings.data.simulation.sizes)
    source = SeriesDataModule(settings.updated({"data.simulation": {"length": 6, "sizes": sizes}}))
    module, batch = MixtureModule(source), next(source.batches(0))
    bounds = cluster_bounds(module.mixture, module.guide, batch, module.guide.draw_noise(2, batch))
    bounds.objective(bounds.log_memberships()).sum().backward()
    assert [name for name, p in module.named_parameters() if p.numel() and p.grad is None] == []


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


def test_a_sweep_gives_each_worker_a_mig_instance_without_starting_cuda(machine, monkeypatch):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "MIG-a1,MIG-b2")
    monkeypatch.setattr(torch.cuda, "device_count", lambda: pytest.fail("CUDA was started"))
    slots = share_out({}, None, 9)
    assert [slot.mig_name for slot in slots] == ["MIG-a1", "MIG-b2"]
    assert [slot.trainer["devices"] for slot in slots] == [[0], [0]]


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


@pytest.mark.parametrize(
    ("config", "trainer", "accelerator"),
    [("sl", {}, "cpu"), ("sl", {"accelerator": "cuda"}, "cuda"), ("paper/sl", {}, None)],
)
def test_a_small_job_takes_the_cpu_unless_a_gpu_is_named_or_pays(config, trainer, accelerator):
    settings = Settings.from_file(find_config(config)).updated({"trainer": trainer})
    assert placed(settings, as_series(np.zeros((900, 256)))).get("accelerator") == accelerator
    assert placed(Settings(), as_series(np.zeros((20_000, 100)))).get("accelerator") is None
