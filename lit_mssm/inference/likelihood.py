"""The true likelihood of a mixture, with its Monte Carlo error."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from lit_mssm.data.batch import Batch
from lit_mssm.inference.exact import is_exact
from lit_mssm.inference.smc.filtering import filter_chunks, run_filter
from lit_mssm.inference.smc.particle_filter import MOST_PARTICLES
from lit_mssm.inference.variational.elbo import IMPOSSIBLE, bounds_of_all
from lit_mssm.models.mixture import Mixture
from lit_mssm.runtime.parallel import map_chunks
from lit_mssm.runtime.randomness import derive_seed

NEGLIGIBLE = 20.0  # nats below the best cluster
DISAGREEMENT = 2.0  # nats between two runs that call for more particles
DEGENERATE = 5.0
USUAL_LENGTH = 256  # beyond it both limits grow as a sound filter's noise does, by the square root
UNEQUAL_BIAS = 0.25  # of the jackknife's correction; measured on duplicated oscillators


@dataclass(frozen=True)
class Likelihood:
    """Estimates of log p(Y, z) from independent runs: (run, series, cluster).

    A cluster that a series cannot belong to is not filtered, and holds a lower bound instead.
    """

    runs: Tensor
    leeway: Tensor | float = 1.0  # for each series, a factor on how far its runs may differ

    @classmethod
    def of(cls, runs: Tensor, leeway: Tensor | float = 1.0) -> "Likelihood":
        """From values in which `IMPOSSIBLE` stands for minus infinity."""
        return cls(runs.masked_fill(runs <= IMPOSSIBLE, -math.inf), leeway)

    @property
    def joint(self) -> Tensor:
        return self.runs.logsumexp(0) - math.log(len(self.runs))

    @property
    def per_series(self) -> Tensor:
        """log p(Y). The logarithm of an unbiased estimate is too low; a jackknife corrects that."""
        return self.joint.logsumexp(1) + self._correction

    @property
    def _correction(self) -> Tensor:
        pooled, single = self.joint.logsumexp(1), self.runs.logsumexp(2).mean(0)
        return (pooled - single).nan_to_num(0.0).clamp(max=0.5)

    @property
    def spread(self) -> Tensor:
        """How far apart the runs are, for each series."""
        totals = self.runs.logsumexp(2)
        return (totals.amax(0) - totals.amin(0)).nan_to_num(0.0, 1e3)

    @property
    def error(self) -> float:
        """The Monte Carlo standard error of the mean of `per_series`, given two runs."""
        return float(self.spread.norm()) / 2 / len(self.spread)

    @property
    def comparison_error(self) -> float:
        """`error`, with an allowance for bias, which more series do not average away.

        The jackknife leaves less of it where two clusters are alike and so filter a series twice.
        Without the allowance, that alone would win a redundant cluster its place in a large set.
        """
        return math.hypot(self.error, UNEQUAL_BIAS * float(self._correction.mean()))

    @property
    def degenerate(self) -> Tensor:
        return self.spread > DEGENERATE * self.leeway


def filter_pairs(
    mixture: Mixture, data: Batch, wanted: Tensor, n_particles: int, seed: int
) -> Tensor:
    """log p(Y, z) for each true entry of `wanted`, (..., series, cluster), in their order."""
    *_, series, clusters = wanted.nonzero(as_tuple=True)
    if not len(series):
        return torch.zeros(0, dtype=torch.float64)
    device = mixture.logits.device

    @torch.no_grad()
    def work(pairs: Tensor) -> tuple[Tensor, Tensor]:
        batch, chosen = data[series[pairs]].trimmed().to(device), clusters[pairs].to(device)
        run = run_filter(mixture.models(chosen[:, None]), batch, n_particles, history=False)
        return pairs, run.log_likelihood.double() + mixture.log_weights[chosen]

    lengths = data.lengths[series]
    chunks = filter_chunks(mixture, lengths, torch.ones_like(series), n_particles, history=False)
    pairs, values = map_chunks(work, chunks, seed, device)
    return values[pairs.argsort()]


def estimate_likelihood(
    mixture: Mixture, data: Batch, bounds: Tensor, n_particles: int, seed: int, precise: bool = True
) -> Likelihood:
    """Filter every cluster that a series could belong to, judging by the ELBO's `bounds`.

    A precise estimate has two runs of twice the particles, and still more where they disagree.
    """
    if is_exact(mixture.family):
        return Likelihood.of(bounds_of_all(mixture, None, data, seed).joint[None])
    n_particles *= 2 if precise else 1
    runs = bounds.repeat(2 if precise else 1, 1, 1)
    leeway = (data.lengths / USUAL_LENGTH).clamp(min=1.0).sqrt()

    def fill(wanted: Tensor, particles: int, stream: int) -> None:
        wanted = wanted.expand_as(runs)
        runs[wanted] = filter_pairs(mixture, data, wanted, particles, derive_seed(seed, stream))

    behind = bounds.amax(1, keepdim=True) - bounds
    leading = behind < NEGLIGIBLE
    fill(leading, n_particles, 0)
    # The looser the bound turned out for a series, the less it says about the other clusters.
    best = runs.amax(0).masked_fill(~leading, -math.inf).amax(1, keepdim=True)
    slack = (best - bounds.amax(1, keepdim=True)).abs()
    candidates = leading | (behind < NEGLIGIBLE + 2 * slack)
    fill(candidates & ~leading, n_particles, 1)
    for stream, boost in enumerate((4, 16) if precise else (), start=2):
        estimate = Likelihood(runs)
        # At most about as much work again: hopeless data would otherwise take 16 times as long.
        spread = estimate.spread
        worst = (spread / leeway).argsort(descending=True)[: max(8, len(data) // (2 * boost))]
        unsure = torch.zeros(len(data), dtype=torch.bool).index_fill(0, worst, True)
        unsure &= spread > DISAGREEMENT * leeway
        near = estimate.joint > estimate.joint.amax(1, keepdim=True) - NEGLIGIBLE - spread[:, None]
        fill(candidates & near & unsure[:, None], min(n_particles * boost, MOST_PARTICLES), stream)
    return Likelihood.of(runs, leeway)
