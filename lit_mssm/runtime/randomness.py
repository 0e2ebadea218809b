"""Random streams that depend on what they are for, never on what ran before.

This is why a resumed run, or one on several ranks, draws what an unbroken single run draws.
"""

import zlib
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch


def derive_seed(*keys: int | str) -> int:
    """One seed for a path of keys, such as (user's seed, "batch", step)."""
    numbers = [zlib.crc32(key.encode()) if isinstance(key, str) else key for key in keys]
    return int(np.random.SeedSequence([len(numbers), *numbers]).generate_state(1)[0])


@contextmanager
def seeded(*keys: int | str, device: torch.device | None = None) -> Iterator[None]:
    """Seed torch's generators for the block, and put them back after it.

    Distributions sample from the global generators, so private ones would not do.
    """
    seed = derive_seed(*keys)
    if device is None or device.type == "cpu":
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(seed)
            yield
    else:
        with torch.random.fork_rng(devices=[device], device_type=device.type):
            torch.default_generator.manual_seed(seed)
            with torch.accelerator.device_index(device.index):  # which may not be the current one
                torch.get_device_module(device).manual_seed(seed)
            yield
