"""The process itself: its place in a distributed job, and how it starts."""

import ctypes
import gc
import os
import platform
import signal
import sys
import threading
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any

# Set by a first rank that starts the others itself.
LAUNCHER_VARIABLE = "LIT_MSSM_LAUNCHER_PID"
HOW_TO_RUN_ALONE = "To run each process by itself, add --trainer.devices 1 --trainer.num_nodes 1."

_alone: ContextVar[bool] = ContextVar("alone", default=False)


@contextmanager
def alone(enabled: bool = True) -> Iterator[None]:
    """In the block this process is a job of its own, whatever srun or torchrun started with it."""
    token = _alone.set(enabled)
    try:
        yield
    finally:
        _alone.reset(token)


def set_alone(enabled: bool) -> None:
    """For the rest of the enclosing `alone` block, in which a command also reports its errors."""
    _alone.set(enabled)


def asks_for_ranks(trainer: Mapping[str, Any]) -> bool:
    """Whether these arguments of a Trainer speak of more than one process."""
    devices = trainer.get("devices")
    one_device = (len(devices) if isinstance(devices, list | tuple) else devices) in (None, 1, "1")
    one_node = trainer.get("num_nodes") in (None, 1)
    return not (one_device and one_node and trainer.get("strategy") in (None, "auto"))


def declines_ranks(trainer: Mapping[str, Any]) -> bool:
    """Whether they name one process. One device on each of several nodes is still a joint job."""
    if trainer.get("devices") is None or asks_for_ranks(trainer):
        return False
    return trainer.get("num_nodes") == 1 or external_ranks().get("devices") != 1


def is_first_rank() -> bool:
    """Whether Lightning, torchrun or srun started this process as rank 0, or none of them did."""
    names = ["RANK", "LOCAL_RANK", "NODE_RANK"]
    if started_by_srun():
        names.append("SLURM_PROCID")
    return _alone.get() or all(os.environ.get(name, "0") == "0" for name in names)


def started_by_srun() -> bool:
    """As one of several tasks. A task of an array, or a plain batch script, runs alone."""
    several = int(os.environ.get("SLURM_STEP_NUM_TASKS", 1)) > 1
    return several and not _alone.get() and not _typed_in_srun_shell()


def _typed_in_srun_shell() -> bool:
    """The shell of `srun --pty bash` has the variables of a first task, whose peers have gone.

    The tasks of an srun that is typed there inherit them too, but not the terminal.
    """
    if "SLURM_PTY_PORT" not in os.environ or os.environ.get("SLURM_TASK_PID") == str(os.getpid()):
        return False
    try:
        os.close(os.open(os.ctermid(), os.O_RDONLY))
    except OSError:
        return False
    return True


def external_ranks() -> dict[str, int]:
    """The Trainer's devices and num_nodes, if srun or torchrun started several ranks."""
    if "TORCHELASTIC_RUN_ID" in os.environ and not _alone.get():
        total, local = int(os.environ["WORLD_SIZE"]), int(os.environ["LOCAL_WORLD_SIZE"])
        return {"devices": local, "num_nodes": total // local} if total > 1 else {}
    if started_by_srun():
        nodes = int(os.environ["SLURM_STEP_NUM_NODES"])
        per_node = -(-int(os.environ["SLURM_STEP_NUM_TASKS"]) // nodes)
        # Nodes may have unequal numbers of tasks.
        devices = max(per_node, int(os.environ.get("SLURM_LOCALID", 0)) + 1)
        return {"devices": devices, "num_nodes": nodes}
    return {}


def follow_launcher() -> None:
    """End this rank when the one that started it ends, since it would wait for that one in vain."""
    if LAUNCHER_VARIABLE not in os.environ or os.environ.get("LOCAL_RANK", "0") == "0":
        return

    def watch() -> None:
        _wait_for_parent(int(os.environ[LAUNCHER_VARIABLE]))
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def _wait_for_parent(pid: int) -> None:
    if sys.platform == "win32":
        # There getppid goes on naming a parent that has ended.
        import _winapi

        with suppress(OSError):  # it has ended already
            process = _winapi.OpenProcess(_winapi.SYNCHRONIZE, False, pid)
            _winapi.WaitForSingleObject(process, _winapi.INFINITE)
    else:
        while os.getppid() == pid:
            time.sleep(0.2)


def lost_contact(error: BaseException) -> bool:
    """Whether this is how torch says that another rank has gone or never came."""
    failure = getattr(sys.modules.get("torch.distributed"), "DistError", ())
    return isinstance(error, failure) or (
        isinstance(error, RuntimeError) and "gloo/transport" in str(error)
    )


def leave_ranks(status: int) -> None:
    """After a failure the process ends here: an orderly goodbye could wait on a missing rank."""
    distributed = sys.modules.get("torch.distributed")
    if distributed and distributed.is_available() and distributed.is_initialized():
        if status:
            sys.stdout.flush()
            sys.stderr.flush()
            os._exit(status)
        distributed.destroy_process_group()


def keep_freed_memory() -> None:
    """glibc would hand each large tensor back to the system, only to fault it in again."""
    if platform.libc_ver()[0] == "glibc":
        trim_threshold, max_mappings = -1, -4
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(trim_threshold, 2**30)
        mallopt(max_mappings, 0)


@contextmanager
def prepare_process() -> Iterator[None]:
    """Wrap a command's heavy imports, and tune the process. Not for a host program's process.

    The garbage collector would walk the libraries' million objects again and again.
    """
    keep_freed_memory()
    os.environ.setdefault("TORCH_CPP_LOG_LEVEL", "ERROR")
    # A KeyboardInterrupt in the middle of an import may be swallowed, or end in an abort.
    interruptible = (
        threading.current_thread() is threading.main_thread()
        and signal.getsignal(signal.SIGINT) is signal.default_int_handler
    )
    if interruptible:
        signal.signal(signal.SIGINT, signal.SIG_DFL)
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()
        if interruptible:
            signal.signal(signal.SIGINT, signal.default_int_handler)
