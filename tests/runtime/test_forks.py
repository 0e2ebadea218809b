"""Chunks of work in copies of the process: the same results and errors, and nothing left behind."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest
import torch

from lit_mssm.errors import InputError
from lit_mssm.runtime import forks
from lit_mssm.runtime.parallel import map_chunks

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="forks are used on Linux alone")
CPU = torch.device("cpu")


@pytest.fixture(autouse=True)
def three_threads(monkeypatch):
    monkeypatch.setattr(forks, "owns_process", lambda: True)
    before = torch.get_num_threads()
    torch.set_num_threads(3)
    yield
    assert torch.get_num_threads() == 3
    torch.set_num_threads(before)


def noisy_gradient(size):
    point = torch.randn(size, 50_000, requires_grad=True)  # large enough for torch's threads
    (gradient,) = torch.autograd.grad(point.square().sum(), point)
    return gradient, torch.tensor([os.getpid()])


def test_copies_share_the_chunks_and_give_the_same_results():
    alone, _ = map_chunks(noisy_gradient, [1, 2, 3, 4], 0, CPU)
    found, workers = map_chunks(noisy_gradient, [1, 2, 3, 4], 0, CPU, fork=True)
    assert torch.equal(found, alone)
    assert len(set(workers.tolist())) == 3
    assert not any(Path(f"/proc/{pid}").exists() for pid in workers[1:3].tolist())


def test_a_host_program_is_not_forked(monkeypatch):
    monkeypatch.setattr(forks, "owns_process", lambda: False)
    assert map_chunks(noisy_gradient, [1, 1], 0, CPU, fork=True)[1].tolist() == [os.getpid()] * 2


@pytest.mark.parametrize("failing", [0, 1])
@pytest.mark.parametrize("kind", [InputError, ZeroDivisionError])
def test_an_error_in_any_chunk_is_raised_here(failing, kind):
    def work(chunk):
        if chunk == failing:
            raise kind("in a chunk")
        return [torch.zeros(1)]

    with pytest.raises(kind, match="in a chunk"):
        map_chunks(work, [0, 1], 0, CPU, fork=True)


def test_the_share_of_a_killed_copy_is_done_here():
    parent = os.getpid()

    def work(share):
        if os.getpid() != parent:
            os.kill(os.getpid(), signal.SIGKILL)
        return share

    assert forks.in_forks(work, 3) == [0, 1, 2]


def test_all_is_done_here_if_there_is_no_room_for_a_copy(monkeypatch):
    def refuse():
        raise OSError("Cannot allocate memory")

    monkeypatch.setattr(os, "fork", refuse)
    assert forks.in_forks(lambda share: share, 2) == [0, 1]


def test_a_copy_ends_with_its_parent():
    program = (
        "import time; from lit_mssm.runtime.forks import in_forks; "
        "in_forks(lambda share: (share and print(flush=True), time.sleep(600)), 2)"
    )
    with subprocess.Popen([sys.executable, "-c", program], stdout=subprocess.PIPE) as parent:
        parent.stdout.readline()
        parent.kill()
        assert parent.communicate(timeout=60)[0] == b""  # the copy has let go of the pipe
