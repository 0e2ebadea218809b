"""Hold a traced program against torch's own code, on the data that it is about to filter.

A trace sees only what passes through torch, so it takes a draw by SciPy or a number read through
NumPy for a constant. Here the compiled loop filters a few series. At times from all along them,
torch then repeats its step from the same parents: the weights must be equal, and the new states
must have the same distribution.
"""

import logging
import math
from functools import partial

import numpy as np
import torch
from torch import Tensor

from lit_mssm.data.batch import Batch
from lit_mssm.inference.smc import compiled
from lit_mssm.inference.smc.resampling import log_average
from lit_mssm.inference.smc.step import (
    FilterState,
    Observation,
    Proposal,
    new_log_weights,
    observations,
)
from lit_mssm.models.contract import StateSpaceModel
from lit_mssm.native.program import Program
from lit_mssm.runtime.randomness import seeded

_verdicts: dict[tuple[type, str, int], bool] = {}


def checked_program(
    model: StateSpaceModel, batch: Batch, n_particles: int, proposal: Proposal
) -> Program | None:
    """Return the compiled filter, or None if there is none that agrees with torch's.

    A process checks each program once, and again on series that are twice as long.
    """
    program = compiled.filter_program(model, batch, n_particles, proposal)
    if program is None:
        return None
    key = type(getattr(model, "model", model)), program.code, batch.n_steps.bit_length()
    if key not in _verdicts:
        with seeded(0, "trace check"):
            _verdicts[key] = _agrees(model, batch, proposal)
    if not _verdicts[key]:
        logging.getLogger(__name__).debug("The filter is left to torch, since its trace differs.")
    return program if _verdicts[key] else None


def _agrees(
    model: StateSpaceModel,
    batch: Batch,
    proposal: Proposal,
    n_series: int = 4,
    n_particles: int = 512,
    n_times: int = 12,
) -> bool:
    rows = torch.randperm(len(batch))
    rows = rows[batch.lengths[rows].argsort(descending=True, stable=True)][:n_series]
    model = model.bind(
        {
            name: value.expand(len(batch), *value.shape[1:])[rows]
            for name, value in model.bound_values.items()
        }
    )
    batch, proposal = batch[rows], proposal.take(rows)
    program, again = (compiled.traced_filter(model, batch, proposal) for _ in range(2))
    # Random numbers from outside torch show as constants that differ between two traces.
    if program is None or again is None or not np.array_equal(program.scalars, again.scalars, True):
        return False
    start = FilterState.before_any(batch, n_particles)
    _, history = compiled.filter_on(program, model, batch, proposal, start, batch.n_steps, None)
    seen, last = observations(batch, None), int(batch.lengths.max()) - 1
    # Random times, since evenly spaced ones could fall in step with a season.
    times = {last, *(1 + torch.randperm(last)[: n_times - 1]).tolist()} - {0}
    return all(
        _step_agrees(model, proposal, history, seen[time], batch.valid[:, time]) for time in times
    )


def _step_agrees(
    model: StateSpaceModel,
    proposal: Proposal,
    history: compiled.History,
    seen: Observation,
    running: Tensor,
) -> bool:
    states, parents, weights = (part[seen.time] for part in history)
    before, parents = history[0][seen.time - 1], parents.long()
    entries = [table[seen.time] for table in proposal.tables]
    average = partial(log_average, history[2][seen.time - 1])
    kernel = proposal.kernel(model, entries, seen.step, before, average)
    expected = new_log_weights(model, kernel, seen, states, parents)
    first, second = kernel.draw(parents), kernel.draw(parents)

    precision = torch.finfo(states.dtype).eps ** 0.5
    # Particles that have blown up, or that carry no weight, may be rounded in any way.
    counts = (expected > expected.amax(1, keepdim=True) - 20) | (
        weights > weights.amax(1, keepdim=True) - 20
    )
    is_sound = (
        running
        & (expected.amax(1).maximum(weights.amax(1)) > -1e4)
        & before.isfinite().all(2).all(0)
    )
    differs = (
        ~((weights - expected).abs() <= 1e-3 + 100 * precision * (1 + expected.abs())) & counts
    )
    if (differs.double().mean(1)[is_sound] > 0.01).any():
        return False
    slack = precision * first.abs().nanmedian(2, keepdim=True).values + 1e-5
    return _alike((states - first)[:, is_sound], (second - first)[:, is_sound], slack[:, is_sound])


def _alike(one: Tensor, other: Tensor, slack: Tensor, chance: float = 1e-12) -> bool:
    """Kolmogorov and Smirnov's test along the last axis, which allows a shift by `slack`."""
    count = one.shape[-1]
    ranks = math.ceil(math.sqrt(count * math.log(2 / chance)))
    one, other = one.sort().values, other.sort().values
    return not any(
        (a[..., ranks:] < b[..., :-ranks] - slack).any() for a, b in ((one, other), (other, one))
    )
