"""One process at a time in a folder, by a lock that does not outlive its process."""

import errno
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import filelock

from lit_mssm.errors import FitWarning, InputError

LOCK = ".lock"
LEASE_SECONDS = 20.0  # ample for a busy holder to renew in, and short to wait after a kill


@contextmanager
def locked(folder: Path, name: str = LOCK, wait: bool = False) -> Iterator[None]:
    """The system releases the lock when its process dies, so a killed run can be resumed.

    Where the file system has no `flock`, the lock is a lease, which lapses unless it is renewed.
    """
    # A moment's patience even so: the workers of a sweep that was just killed are still dying.
    patience = 600.0 if wait else 1.0
    lock: filelock.BaseFileLock
    try:
        folder.mkdir(parents=True, exist_ok=True)
        if _has_flock(folder / name):
            lock = filelock.FileLock(folder / name)
        else:
            lapsed = f"The lock on {folder} has lapsed; another process may be working there."
            lock = filelock.SoftFileLease(
                folder / f".lease{name}",
                lease_duration=LEASE_SECONDS,
                on_compromise=lambda _: warnings.warn(lapsed, FitWarning, stacklevel=1),
            )
            patience += 1.5 * LEASE_SECONDS
        lock.acquire(timeout=patience)
    except filelock.Timeout as error:
        raise InputError(f"another process is working in {folder}") from error
    except OSError as error:
        raise InputError(f"cannot write to {folder}: {error.strerror}") from error
    try:
        yield
    finally:
        lock.release()


def _has_flock(path: Path) -> bool:
    """filelock would fall back to a file, which a process killed on another machine leaves."""
    if sys.platform == "win32":
        return True  # its own locks serve
    import fcntl

    with path.open("a+b") as file:
        try:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except OSError as error:
            return error.errno not in (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP)
    return True
