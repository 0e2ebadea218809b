"""Locks on a file system without flock."""

import errno
import fcntl
import os
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from lit_mssm.errors import InputError
from lit_mssm.runtime import locks

DIES_HOLDING = """
import errno, fcntl, os, pathlib, socket, sys
socket.gethostname = lambda: "elsewhere"
from lit_mssm.runtime import locks
def refuse(*_):
    raise OSError(errno.ENOSYS, "no flock")
fcntl.flock, locks.LEASE_SECONDS = refuse, 1.0
with locks.locked(pathlib.Path(sys.argv[1])):
    os._exit(0)
"""


def without_flock(monkeypatch, code):
    def refuse(*_):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(fcntl, "flock", refuse)
    monkeypatch.setattr(locks, "LEASE_SECONDS", 1.0)


@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
def test_the_lock_of_a_process_killed_on_another_machine_lapses(tmp_path, monkeypatch, code):
    subprocess.run([sys.executable, "-c", DIES_HOLDING, tmp_path], check=True)
    (lease,) = tmp_path.glob(".lease*")
    assert "elsewhere" in lease.read_text()
    without_flock(monkeypatch, code)
    with locks.locked(tmp_path):
        assert socket.gethostname() in lease.read_text()


def test_a_living_holder_keeps_its_lease(tmp_path, monkeypatch):
    without_flock(monkeypatch, errno.ENOSYS)
    with locks.locked(tmp_path), ThreadPoolExecutor() as pool:
        second = pool.submit(locks.locked(tmp_path).__enter__)
        with pytest.raises(InputError, match="another process is working"):
            second.result()
