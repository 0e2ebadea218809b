"""One process at a time in a folder, by a lock that does not outlive its process."""

import errno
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
    lock: filelock.BaseFileLock = filelock.FileLock(folder / name, fallback_to_soft=False)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        try:
            lock.acquire(timeout=patience)
        except OSError as error:
            # filelock's own fallback is a plain file, which a process killed elsewhere leaves.
            if error.errno not in (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP):
                raise
            lapsed = f"The lock on {folder} has lapsed; another process may be working there."
            lock = filelock.SoftFileLease(
                folder / f".lease{name}",
                lease_duration=LEASE_SECONDS,
                on_compromise=lambda _: warnings.warn(lapsed, FitWarning, stacklevel=1),
            )
            lock.acquire(timeout=patience + 1.5 * LEASE_SECONDS)
    except filelock.Timeout as error:
        raise InputError(f"another process is working in {folder}") from error
    except OSError as error:
        raise InputError(f"cannot write to {folder}: {error.strerror}") from error
    try:
        yield
    finally:
        lock.release()
