"""A stratified sample of the series, topped up with simulated ones where a cluster is small."""

from typing import NamedTuple

import torch
from torch import Tensor

from lit_mssm.data.batch import Batch
from lit_mssm.inference.likelihood import NEGLIGIBLE
from lit_mssm.inference.protocol import Backend, Scores
from lit_mssm.models.densities import steps_of
from lit_mssm.models.mixture import Mixture
from lit_mssm.models.simulation import draw_paths
from lit_mssm.models.sub_steps import fitted_sub_steps
from lit_mssm.runtime.randomness import seeded


class Subsample(NamedTuple):
    """Real series first, then simulated ones, each with the gaps and inputs of a real one.

    Outer products of scores need several times more series than parameters. Simulated series
    supply them; they count towards the information and never towards the gradient.
    """

    rows: Tensor  # of each series, or of its template, in the data
    strata: Tensor  # the cluster that it was drawn for
    n_real: int
    expansion: Tensor  # how many real series each real one of its stratum stands for
    information_weights: Tensor
    simulated: Tensor  # (simulated series, time, channel)

    @property
    def gradient_weights(self) -> Tensor:
        return self.expansion[: self.n_real]

    def real(self) -> "Subsample":
        """Return the sample without its simulated series."""
        rows, strata, weights = (
            self.rows[: self.n_real],
            self.strata[: self.n_real],
            self.gradient_weights,
        )
        return Subsample(rows, strata, self.n_real, weights, weights, self.simulated[:0])

    def batch(self, data: Batch) -> Batch:
        return data[self.rows].with_last_values(self.simulated)

    def scores(
        self,
        backend: Backend,
        mixture: Mixture,
        data: Batch,
        log_ratios: Tensor,
        precise: bool,
        seed: int,
        copies: int = 1,
    ) -> Scores:
        """Under the clusters that `log_ratios` leave; of real series, the mean of `copies`."""
        counts = torch.where(torch.arange(len(self.rows)) < self.n_real, copies, 1)
        source = torch.repeat_interleave(counts)
        candidates, weights = log_ratios[self.rows] < NEGLIGIBLE, self.information_weights / counts
        batch = self.batch(data)[source]
        found = backend.scores(mixture, batch, candidates[source], weights[source], precise, seed)

        def mean(values: Tensor) -> Tensor:
            totals = values.new_zeros(*values.shape[:-2], len(counts), values.shape[-1])
            return totals.index_add(-2, source, values) / counts[:, None]

        return found._replace(joint=mean(found.joint), halves=mean(found.halves))

    def centered(self, values: Tensor) -> Tensor:
        """(..., series, column), less the mean of each stratum's real or simulated series."""
        groups = 2 * self.strata + (torch.arange(len(self.rows)) >= self.n_real)
        members = torch.nn.functional.one_hot(groups).to(values)
        return values - members @ ((members / members.sum(0).clamp(min=1)).T @ values)


def draw_subsample(
    mixture: Mixture, data: Batch, clusters: Tensor, most: int, fewest: int, seed: int
) -> Subsample:
    """At most `most` real series of each cluster, and at least `fewest` with simulated ones."""
    device = mixture.logits.device
    with seeded(seed, device=device):
        order = torch.randperm(len(data))
        members = [order[clusters[order] == cluster] for cluster in range(mixture.n_clusters)]
        real = torch.cat([rows[:most] for rows in members])
        templates = torch.cat([_repeated(rows, fewest - len(rows[:most])) for rows in members])
        simulated = data[templates].values
        if len(templates):
            batch = data[templates].to(device)
            model = mixture.drawn_models(clusters[templates].to(device), batch.covariates)
            with fitted_sub_steps():
                drawn = draw_paths(model, steps_of(batch))[1]
            simulated = torch.where(batch.mask, drawn[:, 0], batch.values).cpu()
            stable = (simulated.abs() < 1e15).flatten(1).all(1)
            templates, simulated = templates[stable], simulated[stable]
    rows = torch.cat([real, templates])
    sizes, n_real, n_all = (
        clusters[part].bincount(minlength=mixture.n_clusters).double()
        for part in (order, real, rows)
    )
    strata = clusters[rows]
    return Subsample(
        rows, strata, len(real), (sizes / n_real)[strata], (sizes / n_all)[strata], simulated
    )


def trial_series(
    mixture: Mixture, data: Batch, clusters: Tensor, count: int, seed: int
) -> tuple[Batch, Tensor]:
    """`count` random series, repeated if there are fewer, and a mask of their clusters."""
    with seeded(seed, "trial"):
        rows = _repeated(torch.randperm(len(data)), count)
    own = torch.nn.functional.one_hot(clusters[rows], mixture.n_clusters).bool()
    return data[rows].trimmed(), own


def _repeated(rows: Tensor, count: int) -> Tensor:
    return rows[torch.arange(max(count, 0)) % len(rows)] if len(rows) else rows
