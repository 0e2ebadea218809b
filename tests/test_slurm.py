"""The scripts in slurm/, on a throwaway cluster of one node."""

import json
import os
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from processes import TINY, free_port, results, run, run_ranks, wait_until

ROOT = Path(__file__).parents[1]
CLUSTER = ROOT / ".ci" / "slurm-cluster"
NO_LOOPBACK = 3  # its exit status


def call(*command, env=None):
    done = subprocess.run(list(map(str, command)), env=env, capture_output=True, text=True)
    assert done.returncode == 0, done
    return done.stdout


def script(path, body):
    path.write_text(f"#!/bin/bash\n{body}\n")
    path.chmod(0o755)
    return path


def outside_slurm():
    return {name: value for name, value in os.environ.items() if not name.startswith("SLURM_")}


@pytest.fixture(scope="module")
def cluster():
    """The environment in which SLURM's commands reach it."""
    give_up = pytest.fail if os.environ.get("LIT_MSSM_REQUIRE_SLURM") else pytest.skip
    for program in ("slurmctld", "slurmd", "sbatch", "munged"):
        if not shutil.which(program, path=f"{os.environ['PATH']}:/usr/sbin"):
            give_up(f"SLURM is not installed: there is no {program}")
    if os.geteuid() != 0:
        give_up("starting a SLURM cluster needs root")
    started = subprocess.run([CLUSTER, "start"], capture_output=True, text=True)
    if started.returncode == NO_LOOPBACK:
        give_up(started.stderr)
    assert started.returncode == 0, started.stderr
    conf = started.stdout.strip()
    loopback = {"MASTER_ADDR": "127.0.0.1", "GLOO_SOCKET_IFNAME": "lo"}
    yield outside_slurm() | loopback | {"SLURM_CONF": conf, "MASTER_PORT": str(free_port())}
    call(CLUSTER, "stop", conf)


@pytest.fixture
def place(tmp_path):
    """A folder with an awkward name that holds the scripts and a config."""
    folder = tmp_path / """it's "100%j" $HOME"""
    shutil.copytree(ROOT / "slurm", folder / "slurm")
    shutil.copy(TINY, folder / "a config.yaml")
    stand_in = shlex.join([sys.executable, str(Path(__file__).with_name("slurm_python.py"))])
    script(folder / "python", f'exec {stand_in} "$@"')
    return folder


def submit(place, env, *words):
    common = ("--config", place / "a config.yaml", "--out", place / "out")
    return call(place / "slurm/submit", "--python", place / "python", *words, *common, env=env)


def drain(cluster):
    wait_until(lambda: not call("squeue", "--noheader", env=cluster), pause=0.5)


def log(place, pattern):
    (path,) = (place / "out" / "slurm").glob(pattern)
    return path.read_text()


def test_an_array_with_a_requeue_a_failure_and_select(cluster, place):
    grid = ("--clusters=1,2,30", "--restarts=1")
    submit(place, cluster, "--partition", "main", "--time=10", "sweep", *grid)
    drain(cluster)
    assert "cannot find 30 clusters" in log(place, "cell-*_0.log")
    before, after = log(place, "cell-*_1.log").split("Requeueing job")
    assert "stopped by a signal" in before and "cyclical" in before
    assert "Results are in" in after and "cyclical" not in after
    assert "Chosen by BIC: 2 clusters (m2-r0)" in log(place, "select-*.log")
    selection = json.loads((place / "out" / "selection.json").read_text())
    assert [row["n_clusters"] for row in selection["rows"]] == [1, 2]
    assert "Left out m30-r0 (failed" in selection["warnings"][-1]

    local = ("sweep", "--config", TINY, "--out")
    assert run(*local, place / "out", *grid, "--plan").out.startswith("0\n")
    run(*local, place / "local", "--clusters=2", "--restarts=1")
    assert results(place / "out" / "best") == results(place / "local" / "best")


def test_a_ddp_job_of_two_tasks_with_a_requeue(cluster, place):
    submit(place, cluster, "--tasks=2", "fit", "--trainer.accelerator=cpu")
    drain(cluster)
    before, after = log(place, "fit-*.log").split("Requeueing job")
    assert "stopped by a signal" in before
    assert after.count("Results are in") == 1 and "cyclical" not in after
    assert "Traceback" not in before + after
    run_ranks("fit", "--config", TINY, "--out", place / "local")
    assert results(place / "out") == results(place / "local")


def test_a_cancelled_job_stays_cancelled(cluster, place):
    script(place / "python", "[[ $* == *--print_config ]] || { echo started; exec sleep 300; }")
    job = submit(place, cluster, "fit").split()[-1]
    logs = place / "out" / "slurm"
    wait_until(lambda: any("started" in path.read_text() for path in logs.iterdir()))
    call("scancel", job, env=cluster)
    drain(cluster)
    assert "JobState=CANCELLED" in call("scontrol", "show", "job", job, env=cluster)
    assert "Requeueing" not in log(place, "fit-*.log")


def test_submit_passes_its_options_on(place, tmp_path):
    script(place / "python", r"printf '0,2\nbic_paper\nmy model.py:Mine\n'")
    script(tmp_path / "sbatch", '''printf '%s\\n' "$@" '' >>"$0.calls"; echo "7;cluster"''')
    env = outside_slurm() | {"PATH": f"{tmp_path}:{os.environ['PATH']}"}
    shared = ["--partition=gpu", "--account=a lab"]
    submit(place, env, *shared, "--gpus=a100:1", "--time", "2:00:00", "--at-once=4", "sweep")
    calls = (tmp_path / "sbatch.calls").read_text().strip().split("\n\n")
    array, select = (set(words.splitlines()) for words in calls)
    assert array >= {*shared, "--array=0,2%4", "--gres=gpu:a100:1", "--time=2:00:00"}
    assert select >= {*shared, "--dependency=afterany:7", "--criterion=bic_paper"}
    assert select >= {"--family=my model.py:Mine", str(place / "out")}
    assert "--gres=gpu:a100:1" not in select


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["sweep"], "give --out DIR"),
        (["--cpus", "two", "fit"], "--cpus must be a whole number"),
        (["--partition", "sweep"], "--partition needs a value"),
        (["fit", "--out=a", "--overwrite"], "would start over"),
    ],
)
def test_submit_refuses(words, message):
    done = subprocess.run([ROOT / "slurm" / "submit", *words], capture_output=True, text=True)
    assert done.returncode == 2 and message in done.stderr
