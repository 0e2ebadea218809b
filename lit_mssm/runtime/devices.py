"""When a GPU is worth taking, and how much work it is given at a time."""

from collections.abc import Mapping
from typing import Any

import torch

MIN_GPU_STEPS = (
    2_000_000  # of all series; under this, starting CUDA and compiling outweigh the gain
)


def placed_by_size(
    trainer: Mapping[str, Any], n_steps: int, has_lstm: bool = False
) -> dict[str, Any]:
    """Return a Trainer's arguments, with the CPU for a small job unless they name the hardware.

    The paper's guide, with its LSTMs, is faster on a GPU at any size.

    >>> placed_by_size({}, 1000), placed_by_size({}, 10**7), placed_by_size({"devices": 2}, 1000)
    ({'accelerator': 'cpu'}, {}, {'devices': 2})
    """
    is_open = trainer.get("accelerator") in (None, "auto") and trainer.get("devices") in (None, 1)
    is_small = n_steps < MIN_GPU_STEPS and not has_lstm
    return {**trainer, "accelerator": "cpu"} if is_open and is_small else dict(trainer)


def room_on(device: torch.device) -> float:
    """Return how many times the CPU's chunk the device takes at once: one for every 5 GB."""
    if device.type != "cuda":
        return 1.0
    return max(1.0, torch.cuda.get_device_properties(device).total_memory / 5e9)
