"""The filter as a compiled loop, with the model and the proposal traced into it.

A trace runs the same Python code as torch's loop does, on one particle of one series. The two draw
from the same distribution, but with different random numbers.
"""

import torch
from torch import Tensor

from lit_mssm.data.batch import Batch
from lit_mssm.inference.smc.step import (
    FilterState,
    Observation,
    Proposal,
    entries_at,
    filter_step,
    new_log_weights,
)
from lit_mssm.kernels.arguments import Arguments, laid_out
from lit_mssm.kernels.graph import Node, Pace, Untraceable
from lit_mssm.kernels.program import Filter, FilterArrays
from lit_mssm.kernels.targets import target
from lit_mssm.kernels.tracing import Trace
from lit_mssm.models.contract import StateSpaceModel
from lit_mssm.models.densities import steps_of

History = tuple[Tensor, Tensor, Tensor]  # states, parents and log weights, as in a `ParticleRun`


def repays(batch: Batch, n_particles: int, trace_steps: int = 30, step_size: int = 8000) -> bool:
    """A trace takes as long as `trace_steps` of torch's loop with very few particles.

    Each `step_size` particles add as much again to such a step.
    """
    size = len(batch) * n_particles
    return size > 0 and (batch.n_steps - 1) * (1 + size / step_size) >= trace_steps


def filter_arguments(
    model: StateSpaceModel, batch: Batch, proposal: Proposal, retained: Tensor | None = None
) -> Arguments:
    """Return all that the loop reads. Without a retained path it reads zeros, and ignores them."""
    if retained is None:
        retained = batch.values.new_zeros(()).expand(*batch.mask.shape[:2], model.state_dim)
    tensors = batch.values, batch.mask, retained.to(batch.values), *proposal.tables
    ranks = [0, 0, *(tensor.ndim - 2 for tensor in tensors)]
    arguments = Arguments([model, steps_of(batch), *tensors], ranks)
    if arguments.shape != batch.mask.shape[:2]:
        raise Untraceable("the parameters are not by series")
    return arguments


def traced_filter(arguments: Arguments, proposal: Proposal) -> Filter:
    trace, averaged = Trace(), list[Node]()
    tensors, inputs = arguments.stand_ins(trace)
    with trace.recording():
        model, step, values, mask, retained, *tables = arguments.rebuilt(tensors)
    one = values.new_ones(1, 1)
    before = trace.stand_in(one.expand(model.state_dim, 1, 1) / 2, Pace.PARTICLE)
    average, is_follower = trace.stand_in(one, Pace.STEP), trace.stand_in(0 * one, Pace.PARTICLE)
    seen, parents = Observation(1, step, values, mask, None, None), torch.zeros_like(one).long()

    def averaging(logs: Tensor) -> Tensor:
        if averaged:
            raise Untraceable("a proposal takes a second average")
        averaged.extend(_nodes(trace, logs, 1))
        return average

    with trace.recording():
        kernel = proposal.kernel(model, entries_at(tables, 0), step, before, averaging)
        states = torch.where(is_follower > 0, retained.movedim(-1, 0), kernel.draw(parents))
        logs = new_log_weights(model, kernel, seen, states.to(one), parents)
    (log_mass,) = _nodes(trace, 0 * one if kernel.log_mass is None else kernel.log_mass, 1)
    known = trace.graph.needed_by([*averaged, log_mass, *trace.nodes(before)])
    results = _nodes(trace, states, model.state_dim) + _nodes(trace, logs, 1)
    *moved, log_weight = trace.graph.of_parents(results, known)
    return Filter(
        trace.graph,
        inputs,
        before=trace.nodes(before),
        average=trace.nodes(average)[0],
        is_follower=trace.nodes(is_follower)[0],
        averaged=averaged[0] if averaged else None,
        log_mass=log_mass,
        states=moved,
        log_weight=log_weight,
    )


def filter_on(
    program: Filter,
    arguments: Arguments,
    batch: Batch,
    proposal: Proposal,
    n_particles: int,
    history: bool,
    is_conditional: bool = False,
) -> tuple[Tensor, History]:
    """Run the filter; torch takes its first step. The log-likelihood lacks the last mean weight."""
    model, _, like, mask, retained, *_ = arguments.rebuilt(arguments.tensors)
    runner, (n_series, n_steps) = target(like.device, "particles"), arguments.shape
    held = retained[:, 0] if is_conditional else None
    seen = Observation(0, steps_of(batch, slice(1)), like[:, :1], mask[:, :1], None, held)
    first = filter_step(model, proposal, FilterState.before_any(batch, n_particles), seen)
    assert first.states is not None and first.parents is not None

    n_kept, width = n_steps if history else 2, runner.row_length(program, n_particles)
    followers = first.follower[:, 0] if is_conditional else torch.full_like(batch.lengths, -1)
    arrays = FilterArrays(
        n_particles,
        batch.lengths.long().contiguous(),
        followers.long().contiguous(),
        torch.rand(n_series, n_steps, dtype=torch.float32, device=like.device),
        like.new_empty(n_series, n_kept, model.state_dim, width),
        like.new_empty(n_series, n_kept, width, dtype=torch.int16),
        like.new_empty(n_series, n_kept, width),
        first.log_likelihood.double().clone(),
    )
    states, parents, log_weights = (part.movedim(0, -2) for part in arrays[4:7])
    for kept, part in (states, first.states), (parents, first.parents), (log_weights, first[2]):
        kept[0, ..., :n_particles], kept[0, ..., n_particles:] = part, part[..., :1]
    pairs = zip(arguments.tensors, arguments.ranks, strict=True)
    inputs = [laid_out(tensor.detach(), rank, arguments.shape) for tensor, rank in pairs]
    runner.run(program, inputs, arrays, int(torch.randint(2**62, ())))
    rows = slice(None) if history else slice((n_steps - 1) % 2, (n_steps - 1) % 2 + 1)
    states, parents, log_weights = (
        x[rows, ..., :n_particles] for x in (states, parents, log_weights)
    )
    return arrays.log_likelihoods.to(like), (states, parents, log_weights)


def _nodes(trace: Trace, result: Tensor, count: int) -> list[Node]:
    if result.numel() != count:
        raise Untraceable("the result is not of one particle")
    return trace.nodes(result)
