"""The process itself: its place in a distributed job, and how it starts."""

import ctypes
import gc
import os
import platform
from collections.abc import Iterator
from contextlib import contextmanager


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


@contextmanager
def prepare_process() -> Iterator[None]:
    """Wrap a command's heavy imports, and tune the process. Not for a host program's process.

    The garbage collector would walk the libraries' million objects again and again, and glibc
    would hand each large tensor back to the system only to fault it in for the next step.
    """
    if platform.libc_ver()[0] == "glibc":
        trim_threshold, mmap_threshold = -1, -3
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(trim_threshold, 2**28)
        mallopt(mmap_threshold, 2**25)
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()
