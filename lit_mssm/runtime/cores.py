"""The cores that this process may use, and the threads that share a compiled loop among them."""

import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache

import torch


@cache
def usable_cores() -> int:
    """Return the number within the affinity mask, which SLURM sets, and the cgroup's quota."""
    from joblib import cpu_count

    return cpu_count()


@contextmanager
def within_usable_cores() -> Iterator[None]:
    """Give torch no more threads than there are cores to run them, for the block.

    torch does not know a container's quota. Its threads wait for each other by spinning, so each
    one too many spends the time of those that have work.
    """
    with at_most_threads(usable_cores() if torch.get_num_threads() > 1 else 1):
        yield


@contextmanager
def at_most_threads(count: int) -> Iterator[None]:
    if (before := torch.get_num_threads()) <= max(count, 1):
        yield
        return
    torch.set_num_threads(max(count, 1))
    try:
        yield
    finally:
        torch.set_num_threads(before)


def in_threads(
    work: Callable[[int, int], None], n_items: int, nanoseconds: float, least: float = 3e5
) -> None:
    """Call `work(first, end)` on shares of the items, in as many threads as torch has.

    Each item takes about `nanoseconds`, and a share at least `least`. `work` must release the GIL.
    """
    n_threads = torch.get_num_threads()
    n_shares = int(min(n_items, n_items * nanoseconds / least, 4 * n_threads))
    if min(n_threads, n_shares) < 2:
        return work(0, n_items)
    shares = iter(range(n_shares))

    def take_shares() -> None:
        for share in shares:
            work(n_items * share // n_shares, n_items * (share + 1) // n_shares)

    helpers = [_pool().submit(take_shares) for _ in range(min(n_threads, n_shares) - 1)]
    try:
        take_shares()
    finally:  # even after Ctrl-C, since they write into the caller's memory
        for helper in helpers:
            if not helper.cancel():
                helper.result()


@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(os.cpu_count(), "lit_mssm")
