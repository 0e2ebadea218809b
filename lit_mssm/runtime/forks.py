"""Share chunks of work among copies of this process, one for each of torch's threads.

A filter is a long chain of small operations, which torch's threads hardly speed up. As in torch's
own data loaders, each copy has one thread, since a thread pool does not survive a fork.
"""

import ctypes
import multiprocessing
import os
import pickle
import signal
import sys
import warnings
from collections.abc import Callable
from contextlib import ExitStack, suppress
from multiprocessing.connection import Connection
from typing import TypeVar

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
                results.append(pickle.loads(pipe.recv_bytes()))
            except (EOFError, OSError):
                results.append(work(share))
    return results


def _start(work: Callable[[int], Result], share: int, stack: ExitStack) -> Connection:
    """Start a copy, which the `stack` ends. Returns the pipe for its result."""
    context, parent = multiprocessing.get_context("fork"), os.getpid()
    reader, writer = context.Pipe(duplex=False)

    def in_copy() -> None:
        # An orphan would keep the run folder locked.
        ctypes.CDLL(None).prctl(_SET_PARENT_DEATH_SIGNAL, signal.SIGKILL)
        with suppress(BaseException):
            if os.getppid() == parent:
                # Plainly pickled, since torch would send tensors through shared memory.
                writer.send_bytes(pickle.dumps(work(share)))

    copy = context.Process(target=in_copy)
    # There may be no room for a copy. The warning is of threads that it does not use.
    with writer, suppress(OSError), warnings.catch_warnings(action="ignore"):
        copy.start()
        stack.callback(copy.join)
        stack.callback(copy.kill)
    return stack.enter_context(reader)
