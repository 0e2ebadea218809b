"""Run jobs in processes of their own, so that a crash costs one job and no more."""

import multiprocessing
import os
import signal
import threading
import traceback
import warnings
from collections import deque
from collections.abc import Callable, Generator, Mapping
from dataclasses import dataclass
from multiprocessing.connection import Connection, wait
from multiprocessing.process import BaseProcess
from typing import Any, Literal, NamedTuple

from lit_mssm.errors import Interrupted, LitMssmError
from lit_mssm.runtime.signals import STOP_SIGNALS, OutOfTime, deferred_stop

Job = Callable[[int, Callable[[float], None]], Any]
"""Takes its slot's number, and a function to call with the share that is done."""

HEARTBEAT = 0.5  # seconds


class Event(NamedTuple):
    """News of a job.

    >>> Event("m2-r0", "progress", 0.5).value
    0.5
    """

    job: str
    kind: Literal["progress", "warning", "done", "failed", "stopped", "waiting"]
    value: Any = None  # the share done, the job's result, or a message
    details: str = ""  # the traceback of an unforeseen failure


@dataclass
class _Worker:
    job: str
    slot: int
    process: BaseProcess
    outcome: Event | None = None


def run_jobs(jobs: Mapping[str, Job], n_slots: int, fork: bool) -> Generator[Event, None, None]:
    """Each job ends in one "done", "failed" or, at its time limit, "stopped".

    A stop signal is passed on, and then raised.

    Args:
        jobs: By name, in the order in which they start.
        n_slots: How many run at once.
        fork: Save each worker the imports. Safe only on Linux, and if this process has not
            computed with torch, whose threads and CUDA context do not survive a fork.
    """
    context: Any = multiprocessing.get_context("fork" if fork else "spawn")
    waiting, told = deque(jobs), False
    running: dict[Any, _Worker] = {}
    try:
        with deferred_stop() as stop:
            while running or (waiting and not stop.received):
                if stop.received and not told:
                    told = True
                    for worker in running.values():
                        worker.process.terminate()
                while waiting and len(running) < n_slots and not stop.received:
                    name = waiting.popleft()
                    slot = min(set(range(n_slots)) - {other.slot for other in running.values()})
                    reader, writer = context.Pipe(duplex=False)
                    process = context.Process(target=_work, args=(name, jobs[name], slot, writer))
                    process.start()
                    writer.close()
                    running[reader] = _Worker(name, slot, process)
                for reader in wait(list(running), HEARTBEAT):
                    event = _receive(reader, running)
                    if event is not None and not (stop.received and event.kind == "failed"):
                        yield event
                yield Event("", "waiting")
        if stop.received:
            raise Interrupted(stop.received)
    finally:
        for worker in running.values():
            worker.process.kill()
            worker.process.join()


def _receive(reader: Any, running: dict[Any, _Worker]) -> Event | None:
    """An outcome is held back until its process has gone, and its locks and memory with it."""
    worker = running[reader]
    try:
        event: Event = reader.recv()
    except (EOFError, OSError):
        worker.process.join()
        del running[reader]
        reader.close()
        return worker.outcome or Event(worker.job, "failed", _death(worker.process.exitcode or 0))
    if event.kind not in ("done", "failed", "stopped"):
        return event
    worker.outcome = event
    return None


def _death(status: int) -> str:
    if status >= 0:
        return f"its process ended with status {status}"
    hint = ", perhaps for lack of memory" if status == -9 else ""  # Windows names no SIGKILL
    return f"its process was killed by signal {-status}{hint}"


def _work(name: str, job: Job, slot: int, pipe: Connection) -> None:
    for number in STOP_SIGNALS:
        # Ctrl-C reaches the whole group; the parent alone answers it.
        signal.signal(number, signal.SIG_IGN if number == signal.SIGINT else signal.SIG_DFL)
    threading.Thread(target=_end_with_parent, daemon=True).start()

    def send(kind: Any, value: Any, details: str = "") -> None:
        try:
            pipe.send(Event(name, kind, value, details))
        except BrokenPipeError:
            os._exit(1)

    warnings.showwarning = lambda message, *_, **__: send("warning", str(message))
    try:
        send("done", job(slot, lambda share: send("progress", share)))
    except OutOfTime:
        send("stopped", None)
    except LitMssmError as error:
        send("failed", str(error))
    except Exception as error:
        send("failed", f"{type(error).__name__}: {error}", traceback.format_exc())


def _end_with_parent() -> None:
    """An orphan would keep its cell locked against the sweep's next start."""
    parent = multiprocessing.parent_process()
    assert parent is not None
    parent.join()
    os._exit(1)
