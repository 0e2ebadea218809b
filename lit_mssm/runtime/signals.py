"""Requests to stop.

Every file is written atomically, so a signal may end the process at once. Only work that can save
something first puts that off, with `deferred_stop`.
"""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from lit_mssm.errors import Interrupted, LitMssmError

STOP_SIGNALS = [
    getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGUSR1") if hasattr(signal, name)
]


class OutOfTime(Interrupted):
    """The run has used up `trainer.max_time`, and saved a checkpoint.

    >>> print(OutOfTime())
    stopped unfinished at trainer.max_time; the same command resumes the run
    """

    def __init__(self, command: str = "the same command") -> None:
        message = f"stopped unfinished at trainer.max_time; {command} resumes the run"
        LitMssmError.__init__(self, message)
        self.signal_number = 14  # SIGALRM, a timer's, which Windows does not name


@dataclass
class StopRequest:
    """What `deferred_stop` has noted.

    >>> with deferred_stop() as stop:
    ...     signal.raise_signal(signal.SIGTERM)
    >>> stop.received == signal.SIGTERM
    True
    """

    received: int = 0  # the first signal's number


@contextmanager
def deferred_stop(request: StopRequest | None = None) -> Iterator[StopRequest]:
    """Note stop signals for the block to act on. A second Ctrl-C does not wait."""
    stop = request or StopRequest()

    def note(number: int, _: object) -> None:
        if stop.received and number == signal.SIGINT:
            raise KeyboardInterrupt
        stop.received = stop.received or number

    earlier = {}
    if threading.current_thread() is threading.main_thread():
        for number in STOP_SIGNALS:
            if signal.getsignal(number) not in (signal.SIG_IGN, None):
                earlier[number] = signal.signal(number, note)
    try:
        yield stop
    finally:
        for number, handler in earlier.items():
            signal.signal(number, handler)
