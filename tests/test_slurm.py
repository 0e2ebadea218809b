"""The scripts in slurm/, on a throwaway cluster of one node."""

import json
import os
import pty
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from processes import PATIENCE, TINY, free_port, results, run, run_ranks, wait_until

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
    small_arrays = os.environ | {"MAX_ARRAY_SIZE": "2"}
    started = subprocess.run([CLUSTER, "start"], env=small_arrays, capture_output=True, text=True)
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
    first, third = sorted((place / "out" / "slurm").glob("cell-*_0.log"))  # of two arrays
    assert "cannot find 30 clusters" in first.read_text() and "m1-r0" in third.read_text()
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


def test_the_replicates_of_a_test_are_an_array_too(cluster, place):
    (place / "x.csv").write_text("\n".join(f"{n % 2 * 9},{n % 5},{n % 7}" for n in range(30)))
    config = {
        "model": {"family": "trajectory", "options": {"degree": 0}, "varying": []},
        "data": {"path": str(place / "x.csv"), "layout": "wide", "header": 0},
        "refine": {"starts": 2},
    }
    (place / "a config.yaml").write_text(json.dumps(config))
    grid = "--clusters=1-2", "--restarts=1", "--criterion=bootstrap", "--replicates=19"
    script(place / "python", f'exec {shlex.quote(sys.executable)} "$@"')
    submit(place, cluster, "sweep", *grid)
    drain(cluster)
    assert "test" in log(place, "replicates-*_1.log")
    (test,) = json.loads((place / "out" / "selection.json").read_text())["tests"]
    assert len(list(place.glob("out/replicates/*"))) >= test["replicates"] > 0


def test_a_ddp_job_of_two_tasks_with_a_requeue(cluster, place):
    submit(place, cluster, "--tasks=2", "fit", "--trainer.accelerator=cpu")
    drain(cluster)
    before, after = log(place, "fit-*.log").split("Requeueing job")
    assert "stopped by a signal" in before
    assert after.count("Results are in") == 1 and "cyclical" not in after
    assert "Traceback" not in before + after
    run_ranks("fit", "--config", TINY, "--out", place / "local")
    assert results(place / "out") == results(place / "local")


def test_a_command_typed_in_sruns_shell_is_alone_but_an_srun_typed_there_is_not(cluster, tmp_path):
    probe = tmp_path / "probe.py"
    probe.write_text(
        "import sys; from lit_mssm.runtime.launch import external_ranks\n"
        "print(external_ranks().get('devices'), file=open(sys.argv[1], 'a'))"
    )
    ask = shlex.join([sys.executable, str(probe)])
    typed = f"{ask} typed </dev/null; srun --overlap --ntasks=2 {ask} nested </dev/null; exit\n"
    keyboard, terminal = pty.openpty()
    os.write(keyboard, typed.encode())
    shell = ["srun", "--ntasks=2", "--pty", "bash", "--norc"]
    streams = dict.fromkeys(("stdin", "stdout", "stderr"), terminal)
    subprocess.run(shell, env=cluster, cwd=tmp_path, timeout=PATIENCE, **streams)
    os.close(keyboard)
    os.close(terminal)
    assert (tmp_path / "typed").read_text().split() == ["None"]
    assert (tmp_path / "nested").read_text().split() == ["2", "2"]


def test_a_cancelled_job_stays_cancelled(cluster, place):
    script(place / "python", "[[ $* == *--print_config ]] || { echo started; exec sleep 300; }")
    job = submit(place, cluster, "fit").split()[-1]
    logs = place / "out" / "slurm"
    wait_until(lambda: any("started" in path.read_text() for path in logs.iterdir()))
    call("scancel", job, env=cluster)
    drain(cluster)
    assert "JobState=CANCELLED" in call("scontrol", "show", "job", job, env=cluster)
    assert "Requeueing" not in log(place, "fit-*.log")


def submitted(place, tmp_path, cells, *words, verb="sweep"):
    """The words of each call of a stand-in for sbatch, on a cluster with arrays of 1000."""
    script(place / "python", rf"printf '{cells}\nbic_paper\nmy model.py:Mine\n'")
    note = """printf '%s\\n' "first=${LIT_MSSM_FIRST_CELL-}" "$@" '' >>"$0.calls\""""
    script(tmp_path / "sbatch", f'{note}; echo "$(grep -c ^first= "$0.calls");cluster"')
    script(tmp_path / "scontrol", "echo 'MaxArraySize            = 1000'")
    submit(place, outside_slurm() | {"PATH": f"{tmp_path}:{os.environ['PATH']}"}, *words, verb)
    calls = (tmp_path / "sbatch.calls").read_text().strip().split("\n\n")
    return [set(call.splitlines()) for call in calls]


def test_submit_passes_its_options_on(place, tmp_path):
    shared = ["--partition=gpu", "--account=a lab"]
    own = ["--gpus=a100_1g.5gb:1", "--time", "2:00:00", "--at-once=4"]
    array, select = submitted(place, tmp_path, "0,2", *shared, *own)
    assert array >= {*shared, "--array=0,2%4", "--gres=gpu:a100_1g.5gb:1", "--time=2:00:00"}
    assert select >= {*shared, "--dependency=afterany:1", "--criterion=bic_paper"}
    assert select >= {"--family=my model.py:Mine", str(place / "out")}
    assert "--gres=gpu:a100_1g.5gb:1" in select and "--time=2:00:00" not in select


@pytest.mark.parametrize(
    "gpus",
    ["--gpus=4", "--gpus-per-node=4", "--gpus-per-node=a100:4", "--gres=tmp:9,gpu:a100:3,gpu"],
)
def test_a_fit_has_a_rank_for_each_gpu(place, tmp_path, gpus):
    (job,) = submitted(place, tmp_path, "", gpus, verb="fit")
    assert "--ntasks-per-node=4" in job


def test_every_job_goes_to_the_named_cluster(place, tmp_path):
    array, select = submitted(place, tmp_path, "0", "--clusters=west", "--gres=gpu:1")
    assert "--clusters=west" in array & select


def test_the_selection_can_go_to_a_partition_without_gpus(place, tmp_path):
    options = ["--partition=gpu", "--qos=gpu", "--gpus=1", "--select-partition=short"]
    (select,) = submitted(place, tmp_path, "", *options)
    assert "--partition=short" in select
    assert not select & {"--partition=gpu", "--qos=gpu", "--gres=gpu:1"}


def test_a_grid_beyond_the_largest_array_takes_several(place, tmp_path):
    first, second, select = submitted(place, tmp_path, "5,999,2000,2999", "--at-once=4")
    assert first >= {"first=0", "--array=5,999%4"}
    assert second >= {"first=2000", "--array=0,999%4", "--dependency=afterany:1"}
    assert "--dependency=afterany:1:2" in select


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["sweep"], "give --out DIR"),
        (["--gres=gpu:4", "sweep", "--out=a"], "one GPU at most"),
        (["--gpus-per-node=2", "sweep", "--out=a"], "one GPU at most"),
        (["--gpus-per-task=2", "fit"], "must be 1"),
        (["--ntasks=4", "fit"], "give --tasks"),
        (["--cpus", "two", "fit"], "--cpus must be a whole number"),
        (["--partition", "sweep"], "--partition needs a value"),
        (["fit", "--out=a", "--overwrite"], "would start over"),
    ],
)
def test_submit_refuses(words, message):
    done = subprocess.run([ROOT / "slurm" / "submit", *words], capture_output=True, text=True)
    assert done.returncode == 2 and message in done.stderr
