"""The loops of the filter and the smoother in C, with the model and the proposal traced into them.

A trace runs the same Python code as torch's loop does, on one particle of one series. Whatever
cannot be traced, and any other device than the CPU, is left to that loop. The two draw from the
same distribution, but with different random numbers.
"""

import logging
from collections.abc import Callable

import torch
from torch import Tensor

from lit_mssm.data.batch import Batch
from lit_mssm.distributions.noise import LONGEST_ROW, noise_tables
from lit_mssm.inference.smc.step import (
    FilterState,
    Observation,
    Proposal,
    filter_step,
    new_log_weights,
    observations,
)
from lit_mssm.models.contract import StateSpaceModel, Step
from lit_mssm.models.densities import state_distribution, steps_of
from lit_mssm.native import library
from lit_mssm.native.graph import Node, Untraceable
from lit_mssm.native.program import Program, Stage, write_program
from lit_mssm.native.tracing import Trace

History = tuple[Tensor, Tensor, Tensor]  # states, parents and log weights, as in a `ParticleRun`


def filter_program(
    model: StateSpaceModel, batch: Batch, n_particles: int, proposal: Proposal
) -> Program | None:
    """Return the `traced_filter` if tracing it is worth the time."""
    return traced_filter(model, batch, proposal) if repays(batch, n_particles) else None


def traced_filter(model: StateSpaceModel, batch: Batch, proposal: Proposal) -> Program | None:
    """Ports: the old state, the new one, what is averaged, its average, log m and log w."""
    size = model.state_dim
    averaged, average, log_mass, log_weight = range(2 * size, 2 * size + 4)

    def stages(trace: Trace, own: StateSpaceModel, step: Step) -> list[Stage]:
        one = batch.values.new_ones(1, 1)
        before, now = (trace.port(port, one.expand(size, 1, 1) / 2) for port in (0, size))
        mask = None if batch.mask.all() else trace.load(batch.mask, 0, 1)
        seen = Observation(1, step, trace.load(batch.values, 0, 1), mask, None, None)
        entries = [trace.load(table, -2, 0)[0] for table in proposal.tables]
        mean, parents = trace.port(average, one), torch.zeros_like(one).long()
        first: dict[int, Node] = {}

        def averaging(logs: Tensor) -> Tensor:
            if first:
                raise Untraceable("a second average")
            (first[averaged],) = trace.nodes(logs)
            return mean

        with trace.recording():
            kernel = proposal.kernel(own, entries, step, before, averaging)
            drawn, logs = kernel.draw(parents), new_log_weights(own, kernel, seen, now, parents)
        mass = 0 * one if kernel.log_mass is None else kernel.log_mass
        second = {log_mass: _nodes(trace, mass, 1)[0]}
        known = trace.graph.needed_by([*first.values(), *second.values(), *trace.nodes(before)])
        results = _nodes(trace, drawn, size) + _nodes(trace, logs, 1)
        *states, weight = trace.graph.of_parents(results, known)
        return [first, second, dict(enumerate(states, size)), {log_weight: weight}]

    return _program(model, batch, log_weight + 1, stages)


def filter_on(
    program: Program,
    model: StateSpaceModel,
    batch: Batch,
    proposal: Proposal,
    start: FilterState,
    n_kept: int,
    retained: Tensor | None,
) -> tuple[Tensor, History]:
    """Run the filter; torch takes its first step. The log-likelihood lacks the last mean weight."""
    first_step = observations(batch.first_steps(1), retained)[0]
    first = filter_step(model, proposal, start, first_step)
    assert first.states is not None and first.parents is not None
    (size, n_series, n_particles), like = first.states.shape, batch.values
    states = like.new_empty(n_series, n_kept, size, n_particles)
    parents = like.new_empty(n_series, n_kept, n_particles, dtype=torch.int16)
    log_weights = like.new_empty(n_series, n_kept, n_particles)
    history = states.movedim(0, -2), parents.movedim(0, -2), log_weights.movedim(0, -2)
    history[0][0], history[1][0], history[2][0] = first.states, first.parents, first.log_weights
    total = first.log_likelihood.double().clone()
    library.run_on_series(
        "filter",
        program,
        noise_tables()[0],
        (n_series, n_particles),
        *(size, n_particles, batch.n_steps, n_kept, like.dtype == torch.float64),
        batch.lengths.long().contiguous(),
        None if retained is None else retained.to(like).contiguous(),
        first.follower.contiguous(),
        *(states, parents, log_weights, total),
    )
    return total.to(like), history


def smoother_program(
    model: StateSpaceModel, batch: Batch, n_draws: int, n_candidates: int
) -> Program | None:
    """Ports: a state, the next one, and the log density of that move."""
    size, n_options = model.state_dim, n_draws * (n_candidates + 1)
    if n_options > LONGEST_ROW or not repays(batch, n_options):
        return None

    def stages(trace: Trace, own: StateSpaceModel, step: Step) -> list[Stage]:
        if not n_candidates:
            return [{}]
        example = batch.values.new_full((1, 1, size), 0.5)
        before, now = trace.port(0, example), trace.port(size, example)
        with trace.recording():
            logs = state_distribution(own, before, step).log_prob(now)
        return [{2 * size: _nodes(trace, logs, 1)[0]}]

    return _program(model, batch, 2 * size + 1, stages)


def smooth(
    program: Program, batch: Batch, history: History, last: Tensor, n_candidates: int
) -> Tensor:
    """(draw, series, time, state), back from the particles `last`, (series, draw)."""
    n_steps, size, n_series, n_particles = history[0].shape
    paths = history[0].new_empty(size, last.shape[1], n_series, n_steps)
    normals, gumbels = noise_tables()
    library.run_on_series(
        "smooth",
        program,
        normals,
        (n_series, last.shape[1] * (n_candidates + 1)),
        *(size, n_particles, n_steps, n_series, paths.dtype == torch.float64),
        batch.lengths.long().contiguous(),
        *(part.movedim(-2, 0).contiguous() for part in history),
        *(last.shape[1], n_candidates + 1, gumbels, last.contiguous(), paths),
    )
    return paths.movedim(0, -1)


def repays(batch: Batch, n_particles: int, trace_steps: int = 30, step_size: int = 8000) -> bool:
    """A trace takes as long as `trace_steps` of torch's loop with very few particles.

    Each `step_size` particles add as much again to such a step.
    """
    size = len(batch) * n_particles
    return size > 0 and (batch.n_steps - 1) * (1 + size / step_size) >= trace_steps


def _program(
    model: StateSpaceModel,
    batch: Batch,
    n_ports: int,
    stages: Callable[[Trace, StateSpaceModel, Step], list[Stage]],
) -> Program | None:
    is_suited = batch.values.is_cpu and batch.values.dtype in (torch.float32, torch.float64)
    if not (is_suited and library.is_available()):
        return None
    trace, whole = Trace(), steps_of(batch)
    try:
        values = model.bound_values
        if any(v.shape[:2] not in ((len(batch), 1), (1, 1)) for v in values.values()):
            raise Untraceable("the parameters are not by series")
        values = {name: trace.load(value, 0) for name, value in values.items()}
        step = Step(*(trace.load(part, 0, 1) for part in (*whole, whole.dt)))
        with trace.recording():
            own = model.bind(values)
        program = write_program(trace, stages(trace, own, step), n_ports)
        return program if library.compiled(program.code) else None
    except Exception as error:  # if the fault is the family's, torch's loop will raise it
        logging.getLogger(__name__).debug("The filter is left to torch: %r", error)
        return None


def _nodes(trace: Trace, result: Tensor, count: int) -> list[Node]:
    if result.numel() != count:
        raise Untraceable("the result is not of one particle")
    return trace.nodes(result)
