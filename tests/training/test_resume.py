"""A run that is killed, stopped or starved of disk ends as an unbroken one does."""

import math
import resource
import shutil
from functools import partial
from signal import SIGINT, SIGKILL, SIGTERM, SIGUSR1, raise_signal

import pytest
from processes import (
    FIRST_EPOCHS,
    N_EPOCHS,
    TINY,
    Command,
    at,
    hold,
    results,
    run,
    save_every,
    untouched,
    wait_until,
)

FIT = ("fit", "--config", TINY, "--out")


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    folder = tmp_path_factory.mktemp("unbroken")
    run(*FIT, folder, before=[save_every(0)])
    return folder


def saved_epochs(folder):
    return sorted(int(path.stem.removeprefix("epoch-")) for path in folder.glob("*.ckpt"))


def logged(folder):
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    log = EventAccumulator(str(folder / "tensorboard")).Reload()
    return {tag: [(e.step, e.value) for e in log.Scalars(tag)] for tag in log.Tags()["scalars"]}


def test_kill_in_every_stage(unbroken, tmp_path):
    folder = tmp_path / "a run's [folder]"
    for epoch in (first + 1 for first in FIRST_EPOCHS.values()):
        kill = at(epoch, raise_signal, SIGKILL)
        run(*FIT, folder, before=[save_every(0), kill], status=-SIGKILL)
        assert saved_epochs(folder)[-1] == epoch - 1
    run(*FIT, folder, before=[at("scoring", raise_signal, SIGKILL)], status=-SIGKILL)
    assert "cyclical" not in run(*FIT, folder).err
    assert results(folder) == results(unbroken)
    assert logged(folder) == logged(unbroken)
    assert [step for step, _ in logged(folder)["alpha"]] == list(range(N_EPOCHS))


def test_signals_save_and_exit_non_zero(unbroken, tmp_path):
    run(*FIT, tmp_path, before=[at("start", raise_signal, SIGTERM)], status=-SIGTERM)
    # The last epoch of each stage, so that each resume begins a new one.
    for epoch, number in ((0, SIGTERM), (3, SIGINT), (5, SIGUSR1), (7, SIGTERM), (8, SIGTERM)):
        before = [save_every(math.inf), at(epoch, raise_signal, number)]
        ended = run(*FIT, tmp_path, before=before, status=128 + number)
        assert ended.err.endswith("error: stopped by a signal; the same command resumes the run\n")
        assert saved_epochs(tmp_path)[-1] == epoch
    for number, status in ((SIGTERM, -SIGTERM), (SIGINT, 128 + SIGINT)):
        run(*FIT, tmp_path, before=[at("scoring", raise_signal, number)], status=status)
        assert not (tmp_path / "summary.json").exists()
    run(*FIT, tmp_path)
    assert results(tmp_path) == results(unbroken)
    assert logged(tmp_path) == logged(unbroken)


def test_the_exact_refinement_resumes(tmp_path):
    fit = ("fit", "--config=linear", "--data.simulation.sizes=[6,5]", "--data.simulation.length=24")
    fit += ("--refine.max_epochs=3", "--out")
    before = [partial(dictate_convergence, False), save_every(0)]
    run(*fit, tmp_path / "unbroken", before=before)
    kill = at(1, raise_signal, SIGKILL)  # in its second step
    run(*fit, tmp_path / "broken", before=[*before, kill], status=-SIGKILL)
    assert saved_epochs(tmp_path / "broken") == [0]
    run(*fit, tmp_path / "broken", before=before)
    assert results(tmp_path / "broken") == results(tmp_path / "unbroken")


def test_a_second_ctrl_c_does_not_wait(tmp_path):
    before = [at(0, raise_signal, SIGINT)] * 2
    assert run(*FIT, tmp_path, before=before, status=130).err == "error: interrupted\n"
    assert saved_epochs(tmp_path) == []


def test_a_converged_run_takes_no_more_steps_on_resuming(tmp_path):
    run(*FIT, tmp_path, before=[partial(dictate_convergence, True)])
    expected = results(tmp_path)
    assert saved_epochs(tmp_path)[-1] == FIRST_EPOCHS["refine"]
    (tmp_path / "summary.json").unlink()
    run(*FIT, tmp_path)
    assert results(tmp_path) == expected


def dictate_convergence(converged):
    from lit_mssm.training.module import MixtureModule

    step = MixtureModule._refine

    def dictated(module):
        value = step(module)
        module.progress = module.progress.but(status="converged" if converged else "climbing")
        return value

    MixtureModule._refine = dictated


def test_a_truncated_checkpoint_falls_back(unbroken, tmp_path):
    folder = shutil.copytree(unbroken, tmp_path / "run")
    (folder / "summary.json").unlink()
    newest = max(folder.glob("*.ckpt"))
    newest.write_bytes(newest.read_bytes()[:5000])
    ended = run(*FIT, folder)
    assert f"{newest} is damaged and was passed over" in ended.err
    assert "cyclical" not in ended.err
    assert results(folder) == results(unbroken)
    assert logged(folder) == logged(unbroken)  # the repeated epoch is there once


def fill_disk(room):
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, room))


def test_a_full_disk_leaves_the_last_files_whole(unbroken, tmp_path):
    # Too little room for a checkpoint, and then too little for the log as well.
    for epoch, room in ((2, 30_000), (4, 1000)):
        ended = run(*FIT, tmp_path, before=[save_every(0), at(epoch, fill_disk, room)], status=1)
        assert f"error: cannot write {'to ' * (room == 1000)}{tmp_path}" in ended.err
        assert saved_epochs(tmp_path) == [epoch - 2, epoch - 1]
        assert not list(tmp_path.glob(".*.partial"))
    assert "damaged" not in run(*FIT, tmp_path).err
    assert results(tmp_path) == results(unbroken)
    assert logged(tmp_path) == logged(unbroken)


def test_a_second_process_is_refused(unbroken, tmp_path):
    folder, flag = tmp_path / "run", tmp_path / "held"
    first = Command(*FIT, folder, before=[at(1, hold, flag)])
    wait_until(flag.exists)
    second = Command(*FIT, folder, "--overwrite").wait()
    flag.unlink()
    assert (second.status, second.err) == (1, f"error: another process is working in {folder}\n")
    assert first.wait().status == 0
    assert results(folder) == results(unbroken)


def test_a_finished_run_is_left_alone(unbroken):
    with untouched(unbroken):
        assert "already holds this run, finished" in run(*FIT, unbroken).out
        refusal = run(*FIT, unbroken, "--seed_everything=1", status=1).err
    assert "other settings (seed_everything was 0, now 1)" in refusal
