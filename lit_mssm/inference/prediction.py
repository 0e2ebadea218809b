"""Latent paths and forecasts, averaged over each series' memberships."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from lit_mssm.data.batch import Batch
from lit_mssm.inference.chunks import chunks_to_filter
from lit_mssm.inference.protocol import Backend
from lit_mssm.inference.smc.resampling import systematic_draw
from lit_mssm.models.contract import StateSpaceModel, Step
from lit_mssm.models.mixture import Mixture
from lit_mssm.models.simulation import draw_paths
from lit_mssm.runtime.parallel import map_chunks


class Bands(NamedTuple):
    """Each is (series, time, coordinate)."""

    mean: Tensor
    lower: Tensor
    median: Tensor
    upper: Tensor


def smoothed_bands(
    mixture: Mixture,
    data: Batch,
    memberships: Tensor,
    level: float,
    backend: Backend,
    seed: int,
    n_draws: int = 256,
) -> Bands:
    """The states given all of each series, in natural units; NaN past its end."""

    def draw(model: StateSpaceModel, batch: Batch) -> Tensor:
        paths = backend.run(model, batch).paths(n_draws, n_candidates=3)
        return (
            model.natural_states(paths)
            .masked_fill(~batch.valid[..., None], torch.nan)
            .transpose(0, 1)
        )

    cost = backend.n_particles + 3 * n_draws
    return _bands(mixture, data, memberships, draw, level, data.n_steps, cost, seed)


def forecast_bands(
    mixture: Mixture,
    data: Batch,
    memberships: Tensor,
    inputs: Tensor,
    level: float,
    backend: Backend,
    seed: int,
    undo: Callable[[Tensor, Tensor], Tensor] = lambda draws, index: draws,
    n_draws: int = 1000,
    clock: Step | None = None,
) -> Bands:
    """The values after each series' end, for the future `inputs`, (series, horizon, input).

    They are the next steps, or have the `time` and `dt` of `clock`, (series, horizon).
    `undo` takes draws, (pair, draw, time, channel), of the series at `index` to other units.
    """
    horizon = inputs.shape[1]
    clock = clock or Step(inputs, (data.offset + data.lengths)[:, None] + torch.arange(horizon))

    def draw(model: StateSpaceModel, batch: Batch) -> Tensor:
        run = backend.run(model, batch, history=False)
        if hasattr(run, "continuation"):  # each draw has own values, which go on with it
            model, last = run.continuation(n_draws)
        else:
            last = run.last_states(n_draws)
        rows = batch.index.cpu()
        step = Step(*(part[rows].to(last) for part in (inputs, clock.time, clock.dt)))
        return undo(draw_paths(model, step, last)[1], batch.index)

    cost = backend.n_particles + 3 * n_draws * horizon // int(data.lengths.min())
    return _bands(mixture, data, memberships, draw, level, horizon, cost, seed)


def _bands(
    mixture: Mixture,
    data: Batch,
    memberships: Tensor,
    draw: Callable[[StateSpaceModel, Batch], Tensor],
    level: float,
    n_steps: int,
    cost: int,
    seed: int,
) -> Bands:
    """Summarise `draw`'s (pair, draw, time, coordinate), taking clusters by membership."""
    device, candidates = mixture.logits.device, memberships > 1e-3

    @torch.no_grad()
    def work(rows: Tensor) -> tuple[Tensor, ...]:
        own = candidates[rows].to(device)
        series, clusters = own.nonzero(as_tuple=True)
        draws = draw(mixture.models(clusters[:, None]), data[rows].trimmed().to(device)[series])
        n_draws, sums = draws.shape[1], (memberships[rows].to(device) * own).cumsum(1)
        pair_numbers = own.flatten().cumsum(0).view_as(own) - 1
        pairs = pair_numbers.gather(1, systematic_draw(sums / sums[:, -1:], n_draws))
        mixed = draws[pairs, torch.arange(n_draws, device=device)].movedim(1, -1).contiguous()
        mixed = mixed.masked_fill(mixed.isinf(), torch.nan)
        tails = mixed.new_tensor([(1 - level) / 2, 0.5, (1 + level) / 2])
        bands = torch.stack([mixed.nanmean(-1), *_quantiles(mixed, tails)], 1)
        return rows, torch.nn.functional.pad(
            bands, (0, 0, 0, n_steps - bands.shape[2]), value=torch.nan
        )

    chunks = chunks_to_filter(mixture.family, data.lengths, candidates.sum(1), cost + 1, cost)
    rows, bands = map_chunks(work, chunks, seed, device, fork=True)
    return Bands(*bands[rows.argsort()].double().unbind(1))


def _quantiles(draws: Tensor, levels: Tensor) -> Tensor:
    """Along the last axis, leaving out NaN. `torch.nanquantile` refuses large inputs."""
    ordered, counts = draws.sort(-1).values, (~draws.isnan()).sum(-1, keepdim=True)
    ranks = (levels * counts).long().minimum(counts - 1).clamp(min=0)
    return ordered.gather(-1, ranks).movedim(-1, 0)
