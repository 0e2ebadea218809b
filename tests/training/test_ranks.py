"""Which of the processes that srun starts are one job, and what happens when they are not."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace as Stub

import numpy as np
import pytest
import torch
from lightning.pytorch.accelerators import CUDAAccelerator
from lightning.pytorch.loggers import CSVLogger
from lightning.pytorch.utilities import rank_zero_only
from processes import PATIENCE, TINY, free_port, results, run, run_tasks, srun_task, summary

from lit_mssm import StateSpaceMixture
from lit_mssm.errors import InputError
from lit_mssm.runtime.launch import asks_for_ranks, declines_ranks
from lit_mssm.training import ranks
from lit_mssm.training.trainer import build_trainer

FIT = ("fit", "--config", TINY, "--trainer.max_epochs=4")
ALONE = ("--trainer.devices=1", "--trainer.num_nodes=1")


@pytest.fixture
def second_task(monkeypatch):
    for name, value in srun_task(1, free_port()).items():
        monkeypatch.setenv(name, str(value))
    monkeypatch.setenv("LIT_MSSM_JOIN_SECONDS", "1")
    monkeypatch.setattr(rank_zero_only, "rank", 1)  # as Lightning reads it when it is imported


def noise(path, seed):
    np.savez(path, y=np.random.default_rng(seed).normal(size=(6, 12)))
    return f"--data.path={path}"


def test_an_estimator_in_a_task_fits_its_own_data_and_logs(second_task, tmp_path, capsys):
    values = np.random.default_rng(0).normal(size=(20, 60))
    for step in range(1, 60):
        values[:, step] -= 0.6 * values[:, step - 1]
    logger = CSVLogger(tmp_path)
    options = {"options": {"state_dim": 1}, "overrides": {"trainer.logger": logger}}
    model = StateSpaceMixture(1, "linear", verbose=True, **options).fit(values)
    assert model.params_["dynamics"].item() == pytest.approx(-0.6, abs=0.1)
    assert any(tmp_path.rglob("metrics.csv")) and "BIC" in capsys.readouterr().out


def test_the_cells_of_a_sweep_run_alone_in_the_tasks_of_one_srun(tmp_path):
    sweep = ("sweep", *FIT[1:], "--clusters=1-2", "--restarts=1", "--out")
    for task in run_tasks(*[(*sweep, tmp_path / "tasks", f"--cell={n}") for n in range(2)]):
        assert task.status == 0 and "Results are in" in task.out
    run(*sweep, tmp_path / "plain", "--cell=1")
    assert results(tmp_path / "tasks" / "m1-r0") == results(tmp_path / "plain" / "m1-r0")


@pytest.mark.parametrize("part", ["the data's digest", "seed_everything", "the output"])
def test_ranks_of_unlike_jobs_all_stop_and_say_how_to_run_alone(tmp_path, part):
    command = (*FIT, noise(tmp_path / "first.npz", 0), "--out", tmp_path / "out")
    change = {
        "the data's digest": noise(tmp_path / "second.npz", 1),
        "seed_everything": "--seed_everything=1",
        "the output": f"--out={tmp_path / 'other'}",
    }[part]
    first, second = run_tasks(command, (*command, change))
    assert first.status == second.status == 1
    assert f"ranks 0 and 1 differ: {part} is" in first.err
    assert "--trainer.devices 1 --trainer.num_nodes 1" in first.err
    assert not (tmp_path / "out").exists()


def test_tasks_that_take_the_advice_each_write_their_own_run(tmp_path):
    sizes = [f"--data.simulation.sizes=[{size},3]" for size in (3, 4)]
    tasks = run_tasks(*[(*FIT, *ALONE, sizes[n], "--out", tmp_path / str(n)) for n in range(2)])
    assert all(task.status == 0 and "Results are in" in task.out for task in tasks), tasks
    assert [summary(tmp_path / str(n))["n_series"] for n in range(2)] == [6, 7]


@pytest.mark.parametrize("rank", [0, 1])
def test_a_rank_says_for_whom_it_waits_and_gives_up_with_advice(tmp_path, rank):
    env = srun_task(rank, free_port()) | {"LIT_MSSM_JOIN_SECONDS": 1}
    said = run(*FIT, "--out", tmp_path, env=env, status=1).err
    assert f"Rank {rank} is waiting for rank {1 - rank} of 2 at 127.0.0.1:" in said
    assert f"gave up waiting for rank {1 - rank} of 2" in said and "--trainer.devices 1" in said


def test_predict_on_shards_is_refused_as_one_job_and_right_alone(tmp_path):
    run(*FIT, "--out", tmp_path / "run")
    predict = ("predict", "--run", tmp_path / "run", "--scores")
    shards = [
        (*predict, noise(tmp_path / f"{n}.npz", n), f"--out={tmp_path}/{n}.csv") for n in (0, 1)
    ]
    first, second = run_tasks(*shards)
    assert first.status == second.status == 1 and "differ: the data's digest" in first.err
    assert [task.status for task in run_tasks(*[(*shard, *ALONE) for shard in shards])] == [0, 0]
    run(*shards[1], f"--out={tmp_path}/plain.csv")
    assert (tmp_path / "1.csv").read_text() == (tmp_path / "plain.csv").read_text()
    assert [task.status for task in run_tasks(shards[0], shards[0])] == [0, 0]


def test_torchrun_starts_one_job(tmp_path):
    launcher = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2"]
    launcher += ["--master-addr=127.0.0.1", f"--master-port={free_port()}", "-m", "lit_mssm"]
    command = [*launcher, *map(str, FIT), "--trainer.accelerator=cpu", f"--out={tmp_path}"]
    env = os.environ | {"GLOO_SOCKET_IFNAME": "lo"}
    done = subprocess.run(command, env=env, capture_output=True, text=True, timeout=PATIENCE)
    assert done.returncode == 0 and done.stdout.count("Results are in") == 1, done.stderr


@pytest.mark.filterwarnings("ignore:::lightning")
@pytest.mark.parametrize(("visible", "index"), [(1, 0), (2, 1)])
def test_a_task_takes_the_gpu_that_it_can_see(second_task, monkeypatch, visible, index):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: visible)
    monkeypatch.setattr(CUDAAccelerator, "is_available", staticmethod(lambda: True))
    trainer = build_trainer({"accelerator": "cuda", "devices": "auto"}, 1, [])
    assert (trainer.global_rank, trainer.world_size) == (1, 2)
    assert trainer.strategy.root_device == torch.device("cuda", index)


@pytest.mark.parametrize(
    ("trainer", "asks", "declines"),
    [
        ({}, False, False),
        ({"devices": 1}, False, True),
        ({"devices": [1], "num_nodes": 1}, False, True),
        ({"devices": 2}, True, False),
        ({"devices": "auto"}, True, False),
        ({"devices": 1, "num_nodes": 2}, True, False),
        ({"strategy": "ddp"}, True, False),
    ],
)
def test_what_asks_for_ranks(second_task, trainer, asks, declines):
    assert (asks_for_ranks(trainer), declines_ranks(trainer)) == (asks, declines)


def test_one_device_on_each_of_two_nodes_is_still_one_job(second_task, monkeypatch):
    monkeypatch.setenv("SLURM_STEP_NUM_NODES", "2")
    monkeypatch.setenv("SLURM_LOCALID", "0")
    assert not declines_ranks({"devices": 1}) and declines_ranks({"devices": 1, "num_nodes": 1})


@pytest.mark.parametrize("gpus", ["aab", "abc"])
def test_ranks_that_share_a_gpu_are_all_told_so(gpus, monkeypatch):
    store = torch.distributed.HashStore()
    monkeypatch.setattr(
        torch.cuda, "get_device_properties", lambda n: Stub(uuid=gpus[n], name="H100")
    )

    def outcome(rank):
        try:
            return ranks._check_own_gpu(
                store, Stub(world_size=lambda: 3, global_rank=lambda: rank), rank
            )
        except InputError as error:
            return str(error)[:33]

    with ThreadPoolExecutor(3) as pool:
        found = set(pool.map(outcome, range(3)))
    assert found == {"ranks 0 and 1 are on the same GPU" if gpus == "aab" else None}
