"""The process itself: its place in a distributed job, and how it starts."""

import ctypes
import gc
import os
import platform
import signal
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

# Set by a first rank that starts the others itself.
LAUNCHER_VARIABLE = "LIT_MSSM_LAUNCHER_PID"


def is_first_rank() -> bool:
    """Whether Lightning, torchrun or srun started this process as rank 0, or none of them did."""
    names = ["RANK", "LOCAL_RANK", "NODE_RANK"]
    if started_by_srun():
        names.append("SLURM_PROCID")
    return all(os.environ.get(name, "0") == "0" for name in names)


def started_by_srun() -> bool:
    """As one of several tasks. A task of an array, or a plain batch script, runs alone."""
    return int(os.environ.get("SLURM_STEP_NUM_TASKS", 1)) > 1


def external_ranks() -> dict[str, int]:
    """The Trainer's devices and num_nodes, if srun or torchrun started several ranks."""
    if "TORCHELASTIC_RUN_ID" in os.environ:
        total, local = int(os.environ["WORLD_SIZE"]), int(os.environ["LOCAL_WORLD_SIZE"])
        return {"devices": local, "num_nodes": total // local} if total > 1 else {}
    if started_by_srun():
        nodes = int(os.environ["SLURM_STEP_NUM_NODES"])
        return {"devices": int(os.environ["SLURM_STEP_NUM_TASKS"]) // nodes, "num_nodes": nodes}
    return {}


def follow_launcher() -> None:
    """End this rank when the one that started it ends, since it would wait for that one in vain."""
    if LAUNCHER_VARIABLE not in os.environ or os.environ.get("LOCAL_RANK", "0") == "0":
        return

    def watch() -> None:
        while os.getppid() == int(os.environ[LAUNCHER_VARIABLE]):
            time.sleep(0.2)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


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
        trim_threshold, most_mappings = -1, -4
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(trim_threshold, 2**30)
        mallopt(most_mappings, 0)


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
