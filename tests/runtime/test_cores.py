"""Threads: no more than the cores allow, and every item done once."""

import threading
import time

import pytest
import torch

from lit_mssm.runtime import cores


@pytest.fixture
def four_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(4)
    yield
    torch.set_num_threads(before)


def test_torch_has_no_more_threads_than_the_quota_for_as_long_as_we_work(four_threads, monkeypatch):
    monkeypatch.setattr(cores, "usable_cores", lambda: 3)
    with cores.within_usable_cores():
        assert torch.get_num_threads() == 3
    assert torch.get_num_threads() == 4


@pytest.mark.parametrize(("nanoseconds", "is_shared"), [(1.0, False), (1e6, True)])
def test_each_item_is_done_once_and_only_long_work_is_shared(four_threads, nanoseconds, is_shared):
    items, threads = [], set()

    def work(first, end):
        time.sleep(0.01)
        items.extend(range(first, end)), threads.add(threading.get_ident())

    cores.in_threads(work, 101, nanoseconds)
    assert sorted(items) == list(range(101)) and (len(threads) > 1) == is_shared
