"""Cut a data set into chunks whose filters fit in memory and in the processor's cache."""

import torch
from torch import Tensor

from lit_mssm.models.contract import StateSpaceModel
from lit_mssm.runtime.devices import room_on
from lit_mssm.runtime.parallel import split_by_cost


def chunks_to_filter(
    family: StateSpaceModel,
    device: torch.device,
    lengths: Tensor,
    n_runs: Tensor,
    n_particles: int,
    n_stored: int,
    max_bytes: float = 360e6,
    max_particles: int = 120_000,
    long_series: int = 800,
) -> list[Tensor]:
    """Positions in `lengths`, in chunks.

    Args:
        family: Gives the size of a particle.
        device: A GPU takes larger chunks.
        lengths: Of the series.
        n_runs: How often each is filtered.
        n_particles: In each run.
        n_stored: Of those, how many are kept at every step.
        max_bytes: A chunk's memory.
        max_particles: In a chunk; more would leave the cache.
        long_series: Each chunk pays for a loop over time, so beyond this many steps the memory
            grows with the length, up to threefold.
    """
    longest, itemsize = float(lengths.max()), family.dtype.itemsize
    step_bytes = (n_stored + 32) * ((family.state_dim + 1) * itemsize + 2)
    step_bytes += 4 * itemsize * (family.state_dim**2 + 8 * family.data.n_channels)
    room = max_bytes * min(max(longest / long_series, 1.0), 3.0)
    budget = min(room / step_bytes, max_particles / n_particles * longest)
    return split_by_cost(torch.arange(len(lengths)), n_runs, lengths, budget * room_on(device))
