"""Share chunks of work among copies of this process, one for each of torch's threads.

A filter is a long chain of small operations, which torch's threads hardly speed up. As in torch's
own data loaders, each copy has one thread, since a thread pool does not survive a fork.
"""

import ctypes
import os
import pickle
import signal
import sys
import warnings
from collections.abc import Callable
from contextlib import ExitStack, suppress
from typing import BinaryIO, TypeVar

import torch

from lit_mssm.runtime.launch import owns_process

Result = TypeVar("Result")

MAX_PROCESSES = 4  # each takes a chunk's memory
_SET_PARENT_DEATH_SIGNAL = 1  # of prctl


def n_processes(n_chunks: int, device: torch.device) -> int:
    """Forks are safe on Linux alone, and a host program might not expect them."""
    allowed = sys.platform == "linux" and device.type == "cpu" and owns_process()
    return min(torch.get_num_threads(), n_chunks, MAX_PROCESSES) if allowed else 1


def in_forks(work: Callable[[int], Result], count: int) -> list[Result]:
    """`work` of 0 to `count` - 1: the first here, and each other one in a copy.

    What a copy fails to do is done here, so errors come as they would without forks.
    """
    if count == 1:
        return [work(0)]
    with ExitStack() as stack:
        stack.callback(torch.set_num_threads, torch.get_num_threads())
        torch.set_num_threads(1)
        pipes = [_start(work, share, stack) for share in range(1, count)]
        results = [work(0)]
        for share, pipe in enumerate(pipes, start=1):
            try:
                results.append(pickle.load(pipe))
            except (EOFError, pickle.UnpicklingError):
                results.append(work(share))
    return results


def _start(work: Callable[[int], Result], share: int, stack: ExitStack) -> BinaryIO:
    """The `stack` ends the copy."""
    reader, writer = os.pipe()
    pipe, parent = stack.enter_context(os.fdopen(reader, "rb")), os.getpid()
    with os.fdopen(writer, "wb") as out, suppress(OSError):  # there may be no room for a copy
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DeprecationWarning)  # of threads that it does not use
            child = os.fork()
        if not child:
            try:
                # An orphan would keep the run folder locked.
                ctypes.CDLL(None).prctl(_SET_PARENT_DEATH_SIGNAL, signal.SIGKILL)
                if os.getppid() == parent:
                    pickle.dump(work(share), out)
                    out.flush()
            finally:
                os._exit(0)
        stack.callback(_end, child)
    return pipe


def _end(child: int) -> None:
    with suppress(ProcessLookupError, ChildProcessError):  # SIGCHLD may be ignored
        os.kill(child, signal.SIGKILL)
        os.waitpid(child, 0)
