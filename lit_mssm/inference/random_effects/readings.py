"""Particle filters for pairs of a series and a cluster, at given own coordinates."""

from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from lit_mssm.data.batch import Batch
from lit_mssm.inference.chunks import chunks_to_filter
from lit_mssm.inference.random_effects.noisy_sites import Reading
from lit_mssm.inference.random_effects.posterior import Moments, Prior
from lit_mssm.inference.smc.backend import PROPOSALS, ParticleBackend
from lit_mssm.inference.smc.pair_models import PairModels
from lit_mssm.inference.smc.proposals.look_ahead import pilot_particles
from lit_mssm.inference.smc.scores import score_pairs
from lit_mssm.models.contract import StateSpaceModel
from lit_mssm.models.mixture import Mixture
from lit_mssm.runtime.parallel import map_chunks


@dataclass(frozen=True)
class Pairs:
    """The series and the results are on the CPU, and the models on their own device."""

    typical: PairModels  # at each series' covariates
    data: Batch
    series: Tensor  # of each pair, in `data`
    clusters: Tensor

    @classmethod
    def of(cls, mixture: Mixture, data: Batch, series: Tensor, clusters: Tensor) -> Self:
        variation, models = mixture.family.variation, PairModels.of(mixture, clusters)
        assert variation is not None
        given = torch.zeros(len(data), 0) if data.covariates is None else data.covariates

        def values(rows: Tensor, held: Tensor, covariates: Tensor) -> dict[str, Tensor]:
            known = covariates if covariates.shape[-1] else None
            return variation.given(mixture.constrain(rows, held), known)

        constants = *models.constants, given[series, None].to(models.rows)
        return cls(replace(models, values=values, constants=constants), data, series, clusters)

    @classmethod
    def of_prior(cls, prior: Prior) -> Self:
        """Each series is a pair, whose row has no entries."""
        names, constants = zip(*prior.model.bound_values.items(), strict=True)
        rows, series = prior.centre[:, :0].to(prior.model.dtype), torch.arange(len(prior.batch))
        models = PairModels(
            prior.model, lambda _, *parts: dict(zip(names, parts, strict=True)), rows, constants
        )
        return cls(models, prior.batch.to("cpu"), series, 0 * series)

    def take(self, pairs: Tensor) -> Self:
        return type(self)(self.typical[pairs], self.data, self.series[pairs], self.clusters[pairs])

    @property
    def rows(self) -> Tensor:
        return self.typical.rows.double().cpu()

    def prior(self, model: StateSpaceModel | None = None) -> Prior:
        """For its moments alone; `model` stands in for the typical ones."""
        return Prior(model or self.typical.bound(), self.data[:0])

    def moments(self) -> Moments:
        return Moments.of(self.prior())

    def log_likelihoods(self, backend: ParticleBackend, points: Tensor, seed: int) -> Tensor:
        """(pair, point), from own coordinates shaped (pair, point, own)."""

        def work(pairs: Tensor) -> tuple[Tensor, Tensor]:
            models, batch = self._at(pairs, points[pairs])
            run = backend.run(models.bound(), batch, history=False)
            return pairs, run.log_likelihood.double().view(len(pairs), -1)

        count, device = backend.n_particles, self.typical.rows.device
        chunks = self._chunks(points.shape[1], count, pilot_particles(count))
        pairs, values = map_chunks(work, chunks, seed, device)
        return values[pairs.argsort()]

    def read(self, backend: ParticleBackend, points: Tensor, precise: bool, seed: int) -> Reading:
        count, kind, n_points = backend.n_particles, PROPOSALS[backend.proposal], points.shape[1]
        device = self.typical.rows.device

        def work(pairs: Tensor) -> tuple[Tensor, ...]:
            models, batch = self._at(pairs, points[pairs])
            clusters = self.clusters[pairs].repeat_interleave(n_points).to(device)
            values, found = score_pairs(models, batch, clusters, kind, count, precise)
            values, halves, complete, filter_variances = (
                part.unflatten(0, (len(pairs), n_points)) for part in (values, *found[1:])
            )
            return pairs, values, halves, complete.mean(1), filter_variances.mean(1)

        pairs, *parts = map_chunks(work, self._chunks(n_points, count, count), seed, device)
        return Reading(*(part[pairs.argsort()] for part in parts))

    def _chunks(self, n_points: int, n_particles: int, n_stored: int) -> list[Tensor]:
        lengths = self.data.lengths[self.series]
        n_runs = torch.full_like(lengths, n_points)
        return chunks_to_filter(
            self.typical.family, self.typical.rows.device, lengths, n_runs, n_particles, n_stored
        )

    def _at(self, pairs: Tensor, points: Tensor) -> tuple[PairModels, Batch]:
        """Rows that end in the own coordinates, so that the other gradients hold those fixed."""
        pairs = pairs.repeat_interleave(points.shape[1])
        typical, variation = self.typical[pairs], self.typical.family.variation
        assert variation is not None
        n_entries = typical.rows.shape[1]

        def values(rows: Tensor, *constants: Tensor) -> dict[str, Tensor]:
            given = typical.values(rows[..., :n_entries], *constants)
            return variation.moved(given, rows[..., n_entries:] - variation.coordinates(given))

        rows = torch.cat([typical.rows, points.flatten(0, 1).to(typical.rows)], 1)
        batch = self.data[self.series[pairs]].trimmed().to(rows.device)
        return replace(typical, values=values, rows=rows), batch
