"""Two gloo ranks on loopback."""

import csv
import errno
import json
import os
import subprocess
import sys
from functools import partial
from pathlib import Path
from signal import SIGKILL, SIGTERM, raise_signal

import numpy as np
import pytest
import torch
from processes import (
    FIRST_EPOCHS,
    PATIENCE,
    TINY,
    at,
    is_running,
    results,
    run,
    run_ranks,
    save_every,
    summary,
    untouched,
    wait_until,
)

from lit_mssm.io.containers import as_series

# 21 series in batches of 10 leave a last batch of one, and so one rank without a share.
FIT = ("fit", "--config", TINY, "--training.steps_per_epoch=null", "--training.batch_size=10")


def record(path):
    """Saves the first epoch's gradients, the series counted in each epoch and the last weights."""
    from lit_mssm import fitting
    from lit_mssm.training.module import MixtureModule

    seen = {"gradients": [], "counted": []}
    conclude = fitting.conclude

    def on_after_backward(module):
        if module.current_epoch == 0:
            gradients = [p.grad.flatten() for p in module.parameters() if p.grad is not None]
            seen["gradients"].append(torch.cat(gradients))
            module.zero_grad(set_to_none=False)  # so that each batch meets the same parameters

    def on_train_end(module):
        seen["parameters"] = torch.cat([p.detach().flatten() for p in module.parameters()])

    def on_train_batch_end(module, outputs, batch, step):
        if step == 2 or module.stage == "refine":
            seen["counted"].append(int(module.means.count))

    def saving_conclude(*arguments):
        torch.save(seen, path)
        return conclude(*arguments)

    MixtureModule.on_after_backward, MixtureModule.on_train_end = on_after_backward, on_train_end
    MixtureModule.on_train_batch_end, fitting.conclude = on_train_batch_end, saving_conclude


def forbid_writing(folder):
    def audit(event, arguments):
        changes = event in ("os.mkdir", "os.rename", "os.remove")
        writes = event == "open" and arguments[2] & (os.O_WRONLY | os.O_RDWR)
        assert not ((changes or writes) and str(arguments[0]).startswith(str(folder))), arguments

    sys.addaudithook(audit)


def force_a_reseed():
    """The last cluster is empty from the start."""
    from lit_mssm.training import module

    start = module.start_mixture

    def start_badly(mixture, data, settings):
        log_anchor = start(mixture, data, settings)
        mixture.logits.data[-1] = -1e4
        return log_anchor

    module.start_mixture = start_badly


def succeeded(ranks):
    assert [rank.status for rank in ranks] == [0, 0], ranks
    assert ranks[1].out == ranks[1].err == ""
    return ranks[0]


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    root = tmp_path_factory.mktemp("ddp")
    before = [[partial(record, root / f"{name}.pt")] for name in ("first", "second", "alone")]
    before[1].append(partial(forbid_writing, root / "two"))
    succeeded(run_ranks(*FIT, "--out", root / "two", before=before))
    run(*FIT, "--out", root / "one", before=before[2])
    return root, *(torch.load(root / f"{name}.pt") for name in ("first", "second", "alone"))


def test_the_gradient_is_that_of_one_process(fitted):
    gradients = [seen["gradients"] for seen in fitted[1:]]
    assert len(gradients[0]) == 3
    for ours, theirs, expected in zip(*gradients, strict=True):
        assert torch.equal(ours, theirs)
        assert (ours - expected).norm() < 1e-4 * expected.norm()


def test_the_ranks_end_with_the_same_parameters(fitted):
    _, first, second, _ = fitted
    assert torch.equal(first["parameters"], second["parameters"])


def test_metrics_count_each_series_once(fitted):
    root, first, second, alone = fitted
    assert np.add(first["counted"], second["counted"]).tolist() == alone["counted"] == [21] * 10
    two, one = (json.loads((root / name / "history.json").read_text()) for name in ("two", "one"))
    for metric in ("elbo", "ari"):
        assert two[0][metric] == pytest.approx(one[0][metric], rel=1e-5)


def read_rows(path):
    with path.open() as file:
        return list(csv.DictReader(file))


def test_each_series_is_assigned_once_and_in_order(fitted, tmp_path):
    run_folder, out = fitted[0] / "two", tmp_path / "out"
    own = read_rows(run_folder / "assignments.csv")
    assert [row["series"] for row in own] == [str(number) for number in range(21)]
    assert summary(run_folder)["ari"] == 1

    # Shuffled, so that the order shows in the clusters as well as in the names.
    order = np.random.default_rng(0).permutation(21)
    saved = np.load(run_folder / "series.npz")
    values = as_series(np.split(saved["row_values"], saved["lengths"].cumsum()[:-1])).values
    np.savez(tmp_path / "new.npz", y=values[order])
    predict = ("predict", "--run", run_folder, "--data.path", tmp_path / "new.npz")
    before = [[], [partial(forbid_writing, out)]]
    succeeded(run_ranks(*predict, "--out", out / "new.csv", before=before, nodes=2))
    new = read_rows(out / "new.csv")
    assert [row["series"] for row in new] == [row["series"] for row in own]
    assert [row["cluster"] for row in new] == [own[row]["cluster"] for row in order]


def test_a_finished_or_foreign_run_is_told_once(fitted):
    folder = fitted[0] / "two"
    with untouched(folder):
        assert "finished" in succeeded(run_ranks(*FIT, "--out", folder)).out
        first, second = run_ranks(*FIT, "--out", folder, "--seed_everything=1")
    assert (first.status, second.status, second.err) == (1, 1, "")
    assert "holds a run with other settings" in first.err


def run_out_of_space():
    raise OSError(errno.ENOSPC, "No space left on device", "scratch")


def test_own_values_and_covariates_leave_the_ranks_alike(tmp_path):
    flags = "--model.varying=[b1]", "--model.shifted={a2: [age]}"
    flags += ("--data.simulation.covariates={age: [60, 10]}",)
    before = [[partial(record, tmp_path / f"{rank}.pt")] for rank in range(2)]
    succeeded(run_ranks(*FIT, *flags, "--out", tmp_path / "run", before=before))
    first, second = (torch.load(tmp_path / f"{rank}.pt")["parameters"] for rank in range(2))
    assert torch.equal(first, second)
    assert summary(tmp_path / "run")["clusters"][0]["spreads"]["b1"] > 0


def test_two_nodes_reseed_fail_and_resume(tmp_path):
    def attempt(name, first=(), second=()):
        before = [[force_a_reseed, save_every(0), *more] for more in (first, second)]
        return run_ranks(*FIT, "--out", tmp_path / name, before=before, nodes=2)

    succeeded(attempt("unbroken"))
    assert "re-seeded" in summary(tmp_path / "unbroken")["reseeds"][0]

    ranks = attempt("broken", second=[at(1, raise_signal, SIGTERM)])
    assert [rank.status for rank in ranks] == [128 + SIGTERM] * 2
    ranks = attempt("broken", second=[at(FIRST_EPOCHS["decay"], run_out_of_space)])
    assert [rank.status for rank in ranks] == [1, 1]
    assert "lost contact with another rank" in ranks[0].err
    assert "No space left on device" in ranks[1].err
    ranks = attempt("broken", first=[at(FIRST_EPOCHS["refine"] + 1, raise_signal, SIGKILL)])
    assert [rank.status for rank in ranks] == [-SIGKILL, 1]
    succeeded(attempt("broken"))
    assert results(tmp_path / "broken") == results(tmp_path / "unbroken")


def test_the_papers_guide_resumes_on_two_ranks(tmp_path):
    """Its spectral norms keep state of their own, and it changes optimiser on the way."""
    paper = ["--guide.encoder=bilstm", "--guide.flow=residual", "--guide.assignment=network"]
    paper += ["--guide.residual_blocks=1", "--training.optimizer=sgd", "--refine.max_epochs=0"]
    paper += ["--guide.normalise_classifier=true", "--training.max_momentum=0.9"]
    paper += ["--training.skip_below=1"]
    command = (*FIT, *paper, "--trainer.max_epochs=4", "--out")
    succeeded(run_ranks(*command, tmp_path / "unbroken"))
    run_ranks(*command, tmp_path / "broken", before=[[at(0, raise_signal, SIGTERM)], []])
    assert [path.name for path in tmp_path.glob("broken/*.ckpt")] == ["epoch-000000.ckpt"]
    succeeded(run_ranks(*command, tmp_path / "broken"))
    assert results(tmp_path / "broken") == results(tmp_path / "unbroken")


def test_the_first_rank_starts_the_other_and_takes_it_along(tmp_path):
    command = [sys.executable, "-m", "lit_mssm", *map(str, FIT), "--out", str(tmp_path)]
    command += ["--trainer.accelerator=cpu", "--trainer.devices=2", "--trainer.max_epochs=10000"]
    env = os.environ | {"OMP_NUM_THREADS": "1", "GLOO_SOCKET_IFNAME": "lo"}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, env=env, **pipes) as first:
        try:
            wait_until(lambda: any(tmp_path.glob("*.ckpt")) or first.poll() is not None)
            (second,) = (
                int(stat.parent.name)
                for stat in Path("/proc").glob("[0-9]*/stat")
                if parent_in(stat) == first.pid
            )
        finally:
            first.kill()
        out, err = first.communicate(timeout=PATIENCE)
    wait_until(lambda: not is_running(second))
    assert len(out.splitlines()) == 1  # the data, and nothing from gloo or Lightning
    # On a busy machine the second rank starts late enough for the first to say so.
    lines = err.splitlines()
    assert all("cyclical" in line or "is waiting for rank 1" in line for line in lines), err


def parent_in(stat):
    try:
        return int(stat.read_text().rpartition(")")[2].split()[1])
    except OSError:  # that process has ended since it was listed
        return None
