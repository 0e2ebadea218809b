"""Hold a traced program against torch's own code, on the data that it is about to filter.

A trace sees only what passes through torch, so it takes a draw by SciPy or a number read through
NumPy for a constant. Here the compiled loop filters a few series. At times from all along them,
torch then repeats its step from the same parents: the weights must be equal, and the new states
must have the same distribution.
"""

import math
from functools import partial

import torch
from torch import Tensor

from lit_mssm.data.batch import Batch
from lit_mssm.inference.smc import compiled
from lit_mssm.inference.smc.resampling import log_average
from lit_mssm.inference.smc.step import (
    Observation,
    Proposal,
    entries_at,
    new_log_weights,
    observations,
)
from lit_mssm.kernels.arguments import Arguments
from lit_mssm.kernels.graph import Untraceable
from lit_mssm.kernels.program import Filter
from lit_mssm.kernels.targets import program_for
from lit_mssm.models.contract import StateSpaceModel


def checked_program(
    arguments: Arguments, model: StateSpaceModel, batch: Batch, proposal: Proposal
) -> Filter:
    """Return the compiled filter, or raise `Untraceable` if none agrees with torch's.

    A process checks each program once, and again on series that are twice as long.
    """
    key = type(proposal), arguments.key(), batch.n_steps.bit_length()
    return program_for(key, arguments.device, partial(_checked, model, batch, proposal))


def _checked(
    model: StateSpaceModel,
    batch: Batch,
    proposal: Proposal,
    n_series: int = 4,
    n_particles: int = 512,
    n_times: int = 12,
) -> Filter:
    rows = torch.randperm(len(batch))
    rows = rows[batch.lengths[rows].argsort(descending=True, stable=True)][:n_series]
    model = model.bind(
        {
            name: value.expand(len(batch), *value.shape[1:])[rows]
            for name, value in model.bound_values.items()
        }
    )
    batch, proposal = batch[rows], proposal.take(rows)
    arguments = compiled.filter_arguments(model, batch, proposal)
    program, again = (compiled.traced_filter(arguments, proposal) for _ in range(2))
    # Random numbers from outside torch show as constants that differ between two traces.
    if [c.detail for c in program.constants] != [c.detail for c in again.constants]:
        raise Untraceable("the model draws random numbers outside torch")
    _, history = compiled.filter_on(program, arguments, batch, proposal, n_particles, True)
    seen, last = observations(batch, None), int(batch.lengths.max()) - 1
    # Random times, since evenly spaced ones could fall in step with a season.
    for time in {last, *(1 + torch.randperm(last)[: n_times - 1]).tolist()} - {0}:
        if not _step_agrees(model, proposal, history, seen[time], batch.valid[:, time]):
            raise Untraceable("the trace of the model differs from what torch computes")
    return program


def _step_agrees(
    model: StateSpaceModel,
    proposal: Proposal,
    history: compiled.History,
    seen: Observation,
    running: Tensor,
) -> bool:
    states, parents, weights = (part[seen.time] for part in history)
    before, parents = history[0][seen.time - 1], parents.long()
    entries = entries_at(proposal.tables, seen.time)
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
