"""`sweep` and `select`, from the command line."""

import csv
import json
import os
import shutil
from dataclasses import asdict
from signal import SIGKILL, SIGTERM, raise_signal

import numpy as np
import pytest
from processes import (
    TINY,
    Command,
    at,
    hold,
    is_running,
    results,
    run,
    save_every,
    summary,
    untouched,
    wait_until,
)
from released import reseal

from lit_mssm.errors import InputError
from lit_mssm.results.manifest import Manifest
from lit_mssm.settings import Settings
from lit_mssm.sweep.grid import Cell, Plan, grid, parse_range

SWEEP = ("sweep", "--config", TINY, "--workers=2", "--out")
PAIR = ("--clusters=1-2", "--restarts=1")


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sweep") / "it's a sweep"
    run(*SWEEP, folder, *PAIR, report=True)
    return folder


@pytest.fixture
def copied(finished, tmp_path):
    return shutil.copytree(finished, tmp_path / "copy")


def selection_in(folder):
    return json.loads((folder / "selection.json").read_text())


def series_of(folder):
    return np.load(folder / "series.npz")["row_values"]


def test_the_choice_is_saved_with_a_complete_run(finished):
    from lit_mssm.results.storage import load_fit

    assert selection_in(finished)["best"] == "m2-r0"
    assert results(finished / "best") == results(finished / "m2-r0")
    assert load_fit(finished / "best").summary["ari"] == 1
    with (finished / "selection.csv").open() as file:
        rows = [
            (row["n_clusters"], float(row["bic"]), row["sizes"]) for row in csv.DictReader(file)
        ]
    bics = [summary(finished / name)["bic"] for name in ("m1-r0", "m2-r0")]
    assert rows == [("1", bics[0], "21"), ("2", bics[1], "11 10")]
    assert (finished / "selection.png").read_bytes().startswith(b"\x89PNG")
    assert (finished / "report.html").read_text() == (finished / "best/report.html").read_text()
    assert not (finished / "m2-r0" / "report.html").exists()


def test_a_cells_config_repeats_it(finished, tmp_path):
    run("fit", "--config", finished / "m2-r0" / "config.yaml", "--out", tmp_path)
    assert results(tmp_path) == results(finished / "m2-r0")


def test_a_finished_sweep_is_left_alone(finished):
    with untouched(finished):
        assert "already holds these fits" in run(*SWEEP, finished, *PAIR).out
        assert "Chosen by BIC: 2 clusters (m2-r0)" in run("select", finished).out
        refusal = run(*SWEEP, finished, *PAIR, "--guide.width=4", status=1).err
        assert "holds a sweep" in run("fit", "--config", TINY, "--out", finished, status=1).err
    assert "guide.width was 8, now 4" in refusal


def test_extending_fits_only_what_is_missing_and_survives_a_crash(copied):
    crash = at(1, raise_signal, SIGKILL, cell="m1-r1")
    with untouched(copied / "m1-r0"), untouched(copied / "m2-r0"):
        ended = run(*SWEEP, copied, "--clusters=1-2", "--restarts=2", before=[crash])
    assert "Fitting 2 of 4" in ended.out
    assert "m1-r1 failed: its process was killed by signal 9" in ended.err
    selection = selection_in(copied)
    assert [row["n_restarts"] for row in selection["rows"]] == [1, 2]
    assert "Left out m1-r1 (failed: its process was killed" in selection["warnings"][-1]
    assert results(copied / "best") == results(copied / selection["best"])

    assert "Fitting 1 of 4" in run(*SWEEP, copied, "--clusters=1-2", "--restarts=2").out
    assert not (copied / "m1-r1" / "failure.txt").exists()
    cells = sorted(copied.glob("m*-r*"))
    assert len({Settings.from_file(cell / "config.yaml").seed_everything for cell in cells}) == 4
    assert all(np.array_equal(series_of(cell), series_of(cells[0])) for cell in cells)


def test_needless_restarts_are_left_out_unless_asked_for(copied):
    found = summary(copied / "m2-r0") | {"converged": True, "bic_error": 0.1}
    run(*SWEEP, copied, "--clusters=3-4", "--restarts=1", "--plan")
    for count in 4, 3, 2:
        cell = copied / f"m{count}-r0"
        if count > 2:
            shutil.copytree(copied / "m2-r0", cell)
        changes = {"n_clusters": count, "bic": found["bic"] + count}
        (cell / "summary.json").write_text(json.dumps(found | changes))
        manifest = Manifest.read(cell)
        manifest.settings = asdict(Cell(count, None, 0).settings(Plan.read(copied).settings))
        manifest.write(cell)
        reseal(cell)
    wanted = (*SWEEP, copied, "--clusters=2-4", "--restarts=2")
    ended = run(*wanted)
    assert "3 restarts were not needed" in ended.out and "Left out" not in ended.out + ended.err
    assert selection_in(copied)["needless"] == ["m2-r1", "m3-r1", "m4-r1"]
    assert not (copied / "m2-r1").exists()
    run(*wanted, "--plan")  # a job array is about to run them
    assert "Left out m2-r1" in run("select", copied).out
    run(*SWEEP, copied, "--clusters=2", "--restarts=2", "--every_restart")
    assert summary(copied / "m2-r1")["n_clusters"] == 2


def test_a_model_that_always_fails_fails_the_command_but_not_the_choice(copied):
    ended = run(*SWEEP, copied, "--clusters=1,2,30", "--restarts=1", status=1)
    assert "m30-r0 failed: cannot find 30 clusters among 21 series" in ended.err
    assert selection_in(copied)["best"] == "m2-r0"


def test_a_killed_sweep_leaves_no_orphan_and_resumes(finished, tmp_path):
    folder, flag = tmp_path / "sweep", tmp_path / "held"
    for epoch, number, status in ((2, SIGKILL, -SIGKILL), (5, SIGTERM, 128 + SIGTERM)):
        before = [save_every(0), at(epoch, hold, flag, cell="m2-r0")]
        sweep = Command(*SWEEP, folder, *PAIR, before=before)
        wait_until(flag.exists)
        worker = int(flag.read_text())
        if number == SIGKILL:
            assert "another process is working" in run(*SWEEP, folder, *PAIR, status=1).err
        os.kill(sweep.process.pid, number)
        if number == SIGKILL:
            wait_until(lambda worker=worker: not is_running(worker))
        flag.unlink()
        assert sweep.wait().status == status
        assert not is_running(worker)
    run(*SWEEP, folder, *PAIR)
    assert selection_in(folder) == selection_in(finished)
    assert results(folder / "best") == results(finished / "best")


def test_a_cell_out_of_time_is_to_be_resumed_and_has_not_failed(tmp_path):
    command = (*SWEEP, tmp_path, "--clusters=1", "--restarts=1")
    told = run(*command, "--trainer.max_time=00:00:00:00", status=142).err
    assert "m1-r0 reached trainer.max_time" in told and "the same command resumes" in told
    assert "failed" not in told and not (tmp_path / "m1-r0" / "failure.txt").exists()
    run(*command)
    assert selection_in(tmp_path)["best"] == "m1-r0"


def test_select_passes_over_a_damaged_cell_and_replaces_best(copied):
    (copied / "m2-r0" / "series.npz").write_bytes(b"PK")
    (copied / "best" / "notes.txt").touch()
    assert "Left out m2-r0 (damaged" in run("select", copied, "--criterion=bic_paper").out
    assert selection_in(copied)["criterion"] == "bic_paper"
    assert results(copied / "best") == results(copied / "m1-r0")
    assert (copied / "best" / "notes.txt").exists()


FAMILY = """
from pathlib import Path
from lit_mssm.families.stuart_landau import StuartLandau

Path(__file__).with_name("imported").touch()

class Mine(StuartLandau):
    def __init__(self, data, state_dim=1):
        super().__init__(data)
        self.factor = state_dim

    def emission(self, state, step):
        return super().emission(state * self.factor, step)
"""


def test_state_dims_and_a_custom_family(tmp_path):
    (tmp_path / "mine.py").write_text(FAMILY)
    folder, family, mark = tmp_path / "sweep", f"{tmp_path}/mine.py:Mine", tmp_path / "imported"
    options = ("--clusters=1", "--restarts=1", "--state_dims=1-2", "--trainer.max_epochs=4")
    run(*SWEEP, folder, *options, "--model.family", family)
    rows = selection_in(folder)["rows"]
    assert [row["options"] for row in rows] == [{"state_dim": 1}, {"state_dim": 2}]
    assert Settings.from_file(folder / "m1-d2-r0/config.yaml").model.options == {"state_dim": 2}
    # The option changes what the family simulates, but not the cells' data.
    assert np.array_equal(series_of(folder / "m1-d1-r0"), series_of(folder / "m1-d2-r0"))

    mark.unlink()
    assert "name it yourself: --family" in run("select", folder, "--criterion=bic_paper").err
    assert (folder / "best" / "model.npz").exists()
    assert not mark.exists() and not (folder / "report.html").exists()
    run("select", folder, "--criterion=bic_paper", "--family", family)
    assert json.loads((folder / "report.html").read_text()) == selection_in(folder)


def test_changed_data_are_refused_until_overwritten(finished, tmp_path):
    data, folder = tmp_path / "data.npz", tmp_path / "sweep"
    command = (*SWEEP, folder, "--clusters=1", "--restarts=1", "--data.path", data)
    np.savez(data, y=series_of(finished / "best"))
    run(*command, "--trainer.max_epochs=2", "--cell=0")
    np.savez(data, y=series_of(finished / "best")[1:])
    assert "on other data" in run(*command, "--trainer.max_epochs=2", status=1).err
    assert run(*command, "--plan", "--overwrite").out == "0\nbic\nstuart_landau\n"
    assert "Left out m1-r0 (not finished)" in run("select", folder, status=1).err


@pytest.mark.parametrize(
    ("flag", "message"),
    [
        ("--restarts=0", "--restarts must be at least 1"),
        ("--workers=0", "--workers must be at least 1"),
        ("--model.n_clusters=3", "give the range with --clusters"),
        ("--state_dims=1-2", "state_dim"),
        ("--cell=15", "--cell must be from 0 to 14"),
        ("--data.path=absent.csv", "absent.csv"),
    ],
)
def test_mistakes_are_told_before_anything_is_written(tmp_path, flag, message):
    assert message in run(*SWEEP, tmp_path / "new", flag, status=1).err
    assert not (tmp_path / "new").exists()


def test_ranges():
    assert parse_range("5,1-3, 2", "--clusters") == [1, 2, 3, 5]
    assert [cell.name for cell in grid([1, 2], 2)] == ["m2-r0", "m1-r0", "m2-r1", "m1-r1"]
    for text in ("", "0-2", "5-2", "two", "1-", "1-1000"):
        with pytest.raises(InputError, match="--clusters takes numbers"):
            parse_range(text, "--clusters")
