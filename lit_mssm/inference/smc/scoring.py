"""The likelihood of every series, from independent runs of a filter."""

import math

import torch
from torch import Tensor

from lit_mssm.data.batch import Batch
from lit_mssm.inference.likelihood import IMPOSSIBLE, NEGLIGIBLE, Likelihood, log_ratios, poor_fits
from lit_mssm.inference.protocol import Backend
from lit_mssm.models.mixture import Mixture
from lit_mssm.runtime.randomness import derive_seed


def repeated_likelihood(
    backend: Backend,
    mixture: Mixture,
    data: Batch,
    bounds: Tensor | None,
    seed: int,
    precise: bool,
    budget: float = 80_000,
    max_spread: float = 2.0,
    usual_length: int = 256,
) -> Likelihood:
    """Filter every cluster that a series could belong to, judging by `bounds` or by first runs.

    A precise estimate has two runs of twice the particles, and still more where they differ by
    over `max_spread` nats. Beyond `usual_length` steps that limit grows as a sound filter's noise
    does, by the square root. Small sets cannot average their errors out, so their particles grow
    until the effort times the steps times the state's size reaches `budget`.
    """
    if bounds is None:
        # Twice, since a run that lost a series would rule out its own cluster.
        everyone = torch.ones(2, len(data), mixture.n_clusters, dtype=torch.bool)
        first = Likelihood(backend.joint(mixture, data, everyone, derive_seed(seed)))
        if not precise:
            return Likelihood(first.joint[None])
        bounds = first.joint.clamp(min=IMPOSSIBLE)
    n_runs = 2 if precise else 1
    if precise:
        cost = backend.effort * float(data.lengths.sum()) * mixture.family.state_dim
        backend = backend.finer(min(max(int(budget / cost), 1), 16))
    runs = bounds.repeat(n_runs, 1, 1)
    noise_factor = (data.lengths / usual_length).clamp(min=1.0).sqrt()

    def fill(wanted: Tensor, boost: int, stream: int) -> None:
        wanted, own = wanted.expand_as(runs), backend.finer(boost)
        runs[wanted] = own.joint(mixture, data, wanted, derive_seed(seed, stream))[wanted]

    ratios = log_ratios(bounds)
    leading = ratios < NEGLIGIBLE
    fill(leading, n_runs, 0)
    # The looser the bound turned out for a series, the less it says about the other clusters.
    best = runs.amax(0).masked_fill(~leading, -math.inf).amax(1, keepdim=True)
    slack = (best - bounds.amax(1, keepdim=True)).abs()
    candidates = leading | (ratios < NEGLIGIBLE + 2 * slack)
    fill(candidates & ~leading, n_runs, 1)
    for stream, boost in enumerate((4, 16) if precise else (), start=2):
        estimate = Likelihood(runs)
        # At most about as much work again: hopeless data would otherwise take 16 times as long.
        spread = estimate.spread
        # Two runs that lose the same mode agree, but leave the series looking like an outlier.
        poor = poor_fits(estimate.per_series, data.lengths, estimate.joint.argmax(1))
        spread = spread + poor * (boost == 4) * 2 * max_spread * noise_factor
        worst = (spread / noise_factor).argsort(descending=True)[: max(8, len(data) // (2 * boost))]
        unsure = torch.zeros(len(data), dtype=torch.bool).index_fill(0, worst, True)
        unsure &= spread > max_spread * noise_factor
        near = log_ratios(estimate.joint) < NEGLIGIBLE + spread[:, None]
        fill(candidates & near & unsure[:, None], n_runs * boost, stream)
    return Likelihood.of(runs, noise_factor)
