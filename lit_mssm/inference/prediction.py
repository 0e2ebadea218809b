"""Latent paths and forecasts, averaged over each series' memberships and the estimates' errors."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from lit_mssm.data.batch import Batch
from lit_mssm.errors import InputError
from lit_mssm.inference.chunks import chunks_to_filter
from lit_mssm.inference.finite import FiniteBackend, FiniteRun
from lit_mssm.inference.parameter_errors import ParameterErrors, linearised, moved_models
from lit_mssm.inference.predictive import (
    forecaster,
    has_gaussian_forecast,
    mixture_quantiles,
    predictive,
)
from lit_mssm.inference.protocol import Backend
from lit_mssm.inference.smc.resampling import systematic_draw
from lit_mssm.models.closed_form import Predictive
from lit_mssm.models.contract import StateSpaceModel, Step
from lit_mssm.models.densities import last_step
from lit_mssm.models.finite import n_states
from lit_mssm.models.linear_gaussian import LinearGaussian
from lit_mssm.models.mixture import Mixture
from lit_mssm.models.simulation import draw_paths
from lit_mssm.runtime.parallel import map_chunks

Undo = Callable[[Tensor, Tensor], Tensor]
"""Takes values, (row, draw, time, channel), and each row's series to other units."""

Draw = Callable[[StateSpaceModel, Batch, Backend, int], Tensor]
"""Gives that many draws for each series, as (series, draw, time, coordinate)."""

Mean = Callable[[Batch], Callable[[StateSpaceModel, Tensor], Tensor]]
"""Gives a function for `linearised`: the exact mean of such draws."""


class Bands(NamedTuple):
    """Each is (series, time, coordinate)."""

    mean: Tensor
    lower: Tensor
    median: Tensor
    upper: Tensor

    def put(self, rows: Tensor, new: "Bands") -> "Bands":
        return Bands(*(old.index_put((rows,), part) for old, part in zip(self, new, strict=True)))


@dataclass(frozen=True)
class Prediction:
    """Central bands for some series.

    Attributes:
        mixture: At the estimates.
        errors: Of the estimates; None takes them as known.
        backend: With the fit's own effort.
        data: The series.
        memberships: (series, cluster). A series with NaN gets blank bands.
        level: The probability within a band.
        seed: Of any draws.
    """

    mixture: Mixture
    errors: ParameterErrors | None
    backend: Backend
    data: Batch
    memberships: Tensor
    level: float
    seed: int

    def states(self, fewest_draws: int = 256) -> Bands:
        """Return the states given all of each series, in natural units; NaN past its end."""

        def draw(model: StateSpaceModel, batch: Batch, backend: Backend, count: int) -> Tensor:
            paths = model.natural_states(backend.run(model, batch).paths(count, n_candidates=3))
            return paths.masked_fill(~batch.valid[..., None], torch.nan).transpose(0, 1)

        def mean(batch: Batch) -> Callable[[StateSpaceModel, Tensor], Tensor]:
            def of_pairs(model: StateSpaceModel, pairs: Tensor) -> Tensor:
                run: Any = self.backend.run(model, batch[pairs])
                paths = run.mean_paths()
                scale = paths.new_ones(*paths.shape[:2], model.state_dim - paths.shape[2])
                return model.natural_states(torch.cat([paths, scale], 2))

            return of_pairs

        family = self.mixture.family
        is_exact = isinstance(family, LinearGaussian) and family.is_linear and not family.variation
        count = self.data.n_steps
        bands = self._simulated(draw, mean if is_exact else None, count, fewest_draws, 1)
        return self._with_exact_mean(bands) if isinstance(self.backend, FiniteBackend) else bands

    def paths(self, n_draws: int) -> Tensor:
        """Return draws of whole paths at the estimates: (series, draw, time, state).

        Each draws its cluster first. A particle filter runs afresh for every few of them.
        """
        is_filtered = self.backend.proposal is not None and self.mixture.family.has_density
        n_runs = min(n_draws, 8) if is_filtered else 1
        backend, count = self.backend.finer(4 if is_filtered else 1), -(-n_draws // n_runs)

        def drawn(batch: Batch, weights: Tensor) -> Tensor:
            series, clusters = weights.nonzero(as_tuple=True)
            model = self.mixture.models(clusters[:, None])
            runs = (backend.run(model, batch[series]) for _ in range(n_runs))
            paths = model.natural_states(torch.cat([run.paths(count, 3) for run in runs]))
            pairs = _pair_numbers(weights).gather(1, weights.multinomial(n_draws, True))
            paths = paths[torch.arange(n_draws, device=pairs.device), pairs]
            return paths.masked_fill(~batch.valid[:, None, :, None], torch.nan)

        return self._in_chunks(drawn, self.data.n_steps, backend.n_particles + 3 * n_draws)

    def _with_exact_mean(self, bands: Bands) -> Bands:
        def mean(batch: Batch, weights: Tensor) -> Tensor:
            series, clusters = weights.nonzero(as_tuple=True)
            run = FiniteRun(self.mixture.models(clusters[:, None]), batch[series])
            means = run.smoothed() @ run.model.natural_states(run.states)
            means = means * weights[series, clusters, None, None].to(means)
            return means.new_zeros(len(batch), *means.shape[1:]).index_add(0, series, means)[
                :, None
            ]

        found = self._in_chunks(mean, self.data.n_steps, n_states(self.mixture.family))[:, 0]
        return bands._replace(mean=found.masked_fill(bands.mean.isnan(), torch.nan))

    def values(
        self,
        future: Step,
        undo: Undo | None = None,
        undo_mixes_steps: bool = False,
        fewest_draws: int = 1000,
    ) -> Bands:
        """Return the values at the `future` steps, (series, horizon), after each series' end.

        They are exact where the family allows it, unless `undo` sums values of several steps.
        """
        is_gaussian = has_gaussian_forecast(self.mixture.family, self.backend)
        if is_gaussian and not undo_mixes_steps:
            return self._exact(future, undo)

        def draw(model: StateSpaceModel, batch: Batch, backend: Backend, count: int) -> Tensor:
            run = backend.run(model, batch, history=False)
            if hasattr(run, "continuation"):  # each draw has random effects, which go on with it
                model, last = run.continuation(count)
            else:
                last = run.last_states(count)
            last = model.after_row(last, last_step(batch))
            return draw_paths(model, _steps_of(future, batch), last)[1]

        def mean(batch: Batch) -> Callable[[StateSpaceModel, Tensor], Tensor]:
            forecast = forecaster(self.backend, batch, _steps_of(future, batch))
            return lambda model, pairs: forecast(model, pairs)[:, 0]

        horizon = future.time.shape[1]
        stored = horizon / int(self.data.lengths.min())
        return self._simulated(
            draw, mean if is_gaussian else None, horizon, fewest_draws, stored, undo
        )

    def new_values(self, future: Step, undo: Undo | None, fewest_draws: int = 1000) -> Bands:
        """Return the values at the `future` steps of series that begin there, with none so far."""
        n_draws, horizon = self._n_draws(fewest_draws), future.time.shape[1]

        def summarise(batch: Batch, weights: Tensor) -> Tensor:
            sums = weights.cumsum(1)
            clusters = systematic_draw(sums / sums[:, -1:], n_draws).flatten()
            copies = batch[torch.arange(len(batch)).repeat_interleave(n_draws).to(clusters)]
            models = self.mixture.drawn_models(clusters, copies.covariates)
            draws = draw_paths(models, _steps_of(future, copies))[1][:, 0].unflatten(
                0, (-1, n_draws)
            )
            return self._summaries(draws if undo is None else undo(draws, batch.index))

        return self._by_chunks(summarise, horizon, 3 * n_draws * horizon)

    def _summaries(self, draws: Tensor) -> Tensor:
        """From (series, draw, ...) to (series, 4, ...), as in `Bands`."""
        draws = draws.movedim(1, -1)
        draws = draws.masked_fill(draws.isinf(), torch.nan).contiguous()
        return torch.stack(
            [draws.nanmean(-1), *_quantiles(draws, draws.new_tensor(self._levels))], 1
        )

    def of_rows(self, rows: Tensor) -> "Prediction":
        return replace(self, data=self.data[rows], memberships=self.memberships[rows])

    def _exact(self, future: Step, undo: Undo | None, n_nodes: int = 20) -> Bands:
        def summarise(batch: Batch, weights: Tensor) -> Tensor:
            clusters, series = weights.T.nonzero(as_tuple=True)  # a cluster's series share a filter
            forecast = forecaster(self.backend, batch[series], _steps_of(future, batch[series]))
            pairs = predictive(self.mixture, self.errors, clusters, forecast)
            blank = pairs.mean.new_zeros(*weights.shape, *pairs.mean.shape[1:])
            dists = Predictive(*(blank.index_put((series, clusters), part) for part in pairs))
            quantiles, means = mixture_quantiles(dists, weights, self._levels), pairs.mean
            if undo is not None:  # the mean of exp(t) is infinite, so that of a normal serves
                nodes, shares = map(means.new_tensor, np.polynomial.hermite_e.hermegauss(n_nodes))
                points = means[:, None] + pairs.variance.sqrt()[:, None] * nodes[:, None, None]
                means = undo(points, batch.index[series]).movedim(1, -1) @ shares / shares.sum()
                quantiles = undo(quantiles, batch.index)
            mean = (blank.index_put((series, clusters), means) * weights[..., None, None]).sum(1)
            return torch.cat([mean[:, None], quantiles], 1)

        family, horizon = self.mixture.family, future.time.shape[1]
        n_moves = 1 if self.errors is None else 1 + self.errors.axes(torch.zeros(1).long()).shape[1]
        n_copies = n_moves * (1 + (family.variation.size if family.variation else 0))
        cost = 3 * n_copies * (1 + horizon // int(self.data.lengths.min()))
        return self._by_chunks(summarise, horizon, cost)

    def _simulated(
        self,
        draw: Draw,
        mean: Mean | None,
        n_steps: int,
        fewest: int,
        stored: float,
        undo: Undo | None = None,
    ) -> Bands:
        """Draw under several sets of parameters, or else shift the draws as their `mean` moves.

        A draw takes the memory of `stored` times the length of its series.
        """
        mixture, errors, n_draws = self.mixture, self.errors, self._n_draws(fewest)
        has_no_filter = mixture.family.closed_form and mixture.family.variation is None
        n_moves = 0 if errors is None else errors.n_draws(mixture, 64 if has_no_filter else 4)
        n_runs = n_moves if n_moves and mean is None else 1
        n_draws += -n_draws % max(n_moves, 1)
        # The runs share four times the fit's effort, and more if the band reaches far out.
        effort = 4 * (n_draws // fewest if self.backend.proposal else 1) // n_runs
        backend = self.backend.finer(max(effort, 1))

        def draws_of(batch: Batch, clusters: Tensor) -> Tensor:
            if errors is not None and mean is None:
                model = moved_models(mixture, clusters, errors.draws(clusters, n_moves, True))
                copies = batch[torch.arange(len(batch), device=clusters.device).repeat(n_moves)]
                draws = draw(model, copies, backend, n_draws // n_moves)
                return draws.unflatten(0, (n_moves, -1)).movedim(0, 2).flatten(1, 2)
            draws = draw(mixture.models(clusters[:, None]), batch, backend, n_draws)
            if errors is None or mean is None:
                return draws
            shifts = linearised(
                mean(batch), mixture, clusters, errors.draws(clusters, n_moves, False)
            )[1]
            return (draws.unflatten(1, (-1, n_moves)) + shifts[:, None]).flatten(1, 2)

        def summarise(batch: Batch, weights: Tensor) -> Tensor:
            series, clusters = weights.nonzero(as_tuple=True)
            draws = draws_of(batch[series], clusters)
            draws = draws if undo is None else undo(draws, batch.index[series])
            sums = weights.cumsum(1)
            pairs = _pair_numbers(weights).gather(1, systematic_draw(sums / sums[:, -1:], n_draws))
            return self._summaries(draws[pairs, torch.arange(n_draws, device=pairs.device)])

        cost = n_runs * (backend.n_particles + 8) + 8 * n_moves + int(3 * n_draws * stored)
        return self._by_chunks(summarise, n_steps, cost)

    def _by_chunks(
        self, summarise: Callable[[Batch, Tensor], Tensor], n_steps: int, cost: int
    ) -> Bands:
        """`summarise` takes series and their clusters' weights; it gives (series, 4, time, ...)."""
        return Bands(*self._in_chunks(summarise, n_steps, cost).unbind(1))

    def _in_chunks(
        self, summarise: Callable[[Batch, Tensor], Tensor], n_steps: int, cost: int
    ) -> Tensor:
        device, data = self.mixture.logits.device, self.data
        shares = self.memberships.nan_to_num(1.0)
        candidates = shares > min(1e-3, self._levels[0] / 50)
        weights = shares * candidates
        weights = weights / weights.sum(1, keepdim=True)

        @torch.no_grad()
        def work(rows: Tensor) -> tuple[Tensor, ...]:
            bands = summarise(data[rows].trimmed().to(device), weights[rows].to(device)).double()
            padding = (0, 0, 0, n_steps - bands.shape[2])
            return rows, torch.nn.functional.pad(bands, padding, value=torch.nan)

        chunks = chunks_to_filter(
            self.mixture.family,
            self.mixture.logits.device,
            data.lengths,
            candidates.sum(1),
            cost + 1,
            cost,
        )
        rows, bands = map_chunks(work, chunks, self.seed, device)
        bands[self.memberships[rows].isnan().any(1)] = torch.nan
        return bands[rows.argsort()]

    @property
    def _levels(self) -> list[float]:
        return [(1 - self.level) / 2, 0.5, (1 + self.level) / 2]

    def _n_draws(self, fewest: int, beyond: int = 10, most: int = 100_000) -> int:
        """Return enough for `beyond` of them to lie past each bound."""
        count = max(fewest, math.ceil(beyond / self._levels[0] - 1e-6))
        if count > most:
            raise InputError(
                f"this family's bands are simulated, which allows a level of up to "
                f"{1 - 2 * beyond / most:g}; got {self.level}"
            )
        return count


def _pair_numbers(weights: Tensor) -> Tensor:
    """Return each (series, cluster)'s place among those that have weight."""
    return (weights > 0).flatten().cumsum(0).view_as(weights) - 1


def _steps_of(future: Step, batch: Batch) -> Step:
    return future.take(batch.index.cpu()).to(batch.values)


def _quantiles(draws: Tensor, levels: Tensor) -> Tensor:
    """Along the last axis, leaving out NaN. `torch.nanquantile` refuses large inputs."""
    ordered, counts = draws.sort(-1).values, (~draws.isnan()).sum(-1, keepdim=True)
    ranks = (levels * counts).long().minimum(counts - 1).clamp(min=0)
    return ordered.gather(-1, ranks).movedim(-1, 0)
