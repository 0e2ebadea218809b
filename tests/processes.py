"""Run commands in processes that can be killed, without paying for the imports each time."""

import json
import multiprocessing
import os
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest
import torch

TINY = Path(__file__).parent / "fixtures" / "tiny.yaml"
FIRST_EPOCHS = {"cyclical": 0, "decay": 4, "fine-tune": 6, "refine": 8}  # in TINY
N_EPOCHS = 10
PATIENCE = 300  # seconds; it only keeps a hang from stalling the suite

_server = multiprocessing.get_context("forkserver")
_server.set_forkserver_preload(
    [
        "lit_mssm.sweep.running",
        "lit_mssm.cli.sweep",
        "lit_mssm.report.selection_plot",
        "torch._decomp.decompositions_for_jvp",
        "torch.utils.tensorboard",
    ]
)


class Ended(NamedTuple):
    status: int  # minus the signal's number, if one killed it
    out: str
    err: str


class Command:
    """`lit-mssm ARGV`, after calling each of `before` in its process."""

    def __init__(self, *argv: object, before=(), env=None, report: bool = False) -> None:
        self.streams = tempfile.TemporaryDirectory()
        before = [*before, *([] if report else [plain_report])]
        self.process = _server.Process(
            target=_main, args=([str(word) for word in argv], before, env or {}, self.streams.name)
        )
        self.process.start()

    def wait(self) -> Ended:
        self.process.join(PATIENCE)
        hung = self.process.is_alive()
        if hung:
            self.process.kill()
        with self.streams as folder:
            out, err = (Path(folder, name).read_text() for name in ("1", "2"))
        assert not hung, f"the command hung:\n{err}"
        assert "Traceback" not in err, err
        return Ended(self.process.exitcode, out, err)


def run(*argv: object, status: int = 0, **options) -> Ended:
    ended = Command(*argv, **options).wait()
    assert ended.status == status, ended
    return ended


def run_ranks(*argv: object, before=((), ()), nodes: int = 1) -> list[Ended]:
    """Two gloo ranks on loopback, on one node or as if on two."""
    shared = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": free_port(), "GLOO_SOCKET_IFNAME": "lo"}
    hardware = ["--trainer.accelerator=cpu", f"--trainer.devices={2 // nodes}"]
    commands = [
        Command(
            *argv,
            *hardware,
            f"--trainer.num_nodes={nodes}",
            before=before[rank],
            env=shared | {"LOCAL_RANK": rank * (nodes == 1), "NODE_RANK": rank * (nodes == 2)},
        )
        for rank in range(2)
    ]
    return [command.wait() for command in commands]


def srun_task(number: int, port: int) -> dict[str, object]:
    """What `srun --ntasks 2` on one node tells a task, and where the ranks meet."""
    step = {"JOB_ID": 7, "NTASKS": 2, "STEP_NUM_TASKS": 2, "STEP_NUM_NODES": 1, "NODEID": 0}
    step |= {"PROCID": number, "LOCALID": number}
    meeting = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": port, "GLOO_SOCKET_IFNAME": "lo"}
    return {f"SLURM_{name}": value for name, value in step.items()} | meeting


def run_tasks(*commands: tuple[object, ...]) -> list[Ended]:
    """Two commands, as the tasks of one srun."""
    port = free_port()
    started = [Command(*argv, env=srun_task(n, port)) for n, argv in enumerate(commands)]
    return [command.wait() for command in started]


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


def _main(argv: list[str], before: list[Callable], env: dict, streams: str) -> None:
    import torch

    from lit_mssm.cli import main

    for number in (1, 2):
        os.dup2(os.open(Path(streams, str(number)), os.O_WRONLY | os.O_CREAT), number)
    os.environ.update({"OMP_NUM_THREADS": "1"} | {name: str(value) for name, value in env.items()})
    torch.set_num_threads(1)
    # A shell starts background jobs, such as this test run may be, with Ctrl-C ignored.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    for prepare in before:
        prepare()
    sys.exit(main(argv))


def plain_report() -> None:
    """The real one takes as long to draw as these fits take to run."""
    from lit_mssm.report import page
    from lit_mssm.sweep import choice

    def write(fit, path, selection=None, backtest=None):
        path.write_text(json.dumps(selection))

    page.write_report = choice.write_report = write


def at(moment: int | str, action: Callable, *arguments: object, cell: str = "") -> Callable:
    """For `before`: act in the middle of an epoch, at "start" or at "scoring"."""
    return partial(_arm, moment, partial(action, *arguments), cell)


def _arm(moment: int | str, action: Callable, cell: str) -> None:
    from lit_mssm import fitting
    from lit_mssm.training.module import MixtureModule

    def due_in_training(module, batch, step):
        middle = step == 1 or module.stage == "refine"
        here = module.trainer.default_root_dir.endswith(cell)
        return module.current_epoch == moment and middle and here

    owner, name, due = {
        "start": (fitting, "join_ranks", lambda *_: True),
        "scoring": (fitting, "conclude", lambda *_: True),
    }.get(moment, (MixtureModule, "training_step", due_in_training))
    original = getattr(owner, name)

    def wrapped(*arguments):
        if due(*arguments):
            action()
        return original(*arguments)

    setattr(owner, name, wrapped)


def save_every(seconds: float) -> Callable:
    """For `before`: 0 saves after each epoch, whatever the machine's speed."""
    return partial(_save_every, seconds)


def _save_every(seconds: float) -> None:
    from lit_mssm.training import checkpoints

    checkpoints.SECONDS_BETWEEN = seconds


def hold(flag: Path) -> None:
    """Write this process's id to `flag`, and wait until somebody removes it."""
    flag.with_suffix(".new").write_text(str(os.getpid()))
    flag.with_suffix(".new").rename(flag)
    wait_until(lambda: not flag.exists())


def wait_until(condition: Callable[[], object], pause: float = 0.05) -> None:
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(pause)


def is_running(pid: int) -> bool:
    return Path(f"/proc/{pid}/exe").exists()  # false for a zombie too


def results(folder: Path) -> dict[str, object]:
    """All that a run found, down to the last bit."""
    with np.load(folder / "model.npz") as model:
        found = {name: model[name].tobytes() for name in model if name != "header"}
    texts = ("summary.json", "assignments.csv", "scores.csv", "history.json")
    return found | {name: (folder / name).read_text() for name in texts}


def summary(folder: Path) -> dict:
    return json.loads((folder / "summary.json").read_text())


@contextmanager
def untouched(folder: Path) -> Iterator[None]:
    def stamps() -> dict[Path, int]:
        files = [path for path in folder.rglob("*") if not path.name.endswith(".lock")]
        return {path: path.stat().st_mtime_ns for path in files if path.is_file()}

    before = stamps()
    yield
    assert before and stamps() == before


needs_gpu = pytest.mark.skipif(
    not (torch.backends.cuda.is_built() and shutil.which("nvidia-smi")), reason="there is no GPU"
)


def pytest_apart(path: Path, device: str, **variables: str) -> str:
    """Run a file of tests in a new process, which sees the GPUs. Returns pytest's last line."""
    variables |= {"LIT_MSSM_TEST_DEVICE": device}
    variables |= {"CUDA_VISIBLE_DEVICES": os.environ["LIT_MSSM_TEST_GPUS"] * (device == "cuda")}
    command = sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", str(path)
    ended = subprocess.run(command, env=os.environ | variables, capture_output=True, text=True)
    assert ended.returncode == 0, ended.stdout[-6000:] + ended.stderr[-2000:]
    return ended.stdout.splitlines()[-1]
