"""The residuals of a sample of the series, and of simulated twins that are treated alike.

Whatever the filter or the draws of random effects get wrong, they get wrong for the twins too. So a
difference between the two is the model's.
"""

from dataclasses import dataclass, fields, replace

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from lit_mssm.data.batch import Batch, fill_gaps
from lit_mssm.data.series import SeriesSet
from lit_mssm.errors import FitError
from lit_mssm.inference.backends import choose_backend
from lit_mssm.inference.exact.backend import ExactBackend
from lit_mssm.models.densities import steps_of
from lit_mssm.models.mixture import Mixture
from lit_mssm.models.simulation import draw_paths
from lit_mssm.models.sub_steps import fitted_sub_steps
from lit_mssm.results.assignment import Assignment
from lit_mssm.results.fitted import FittedMixture
from lit_mssm.results.innovations import innovations
from lit_mssm.runtime.randomness import seeded


@dataclass(frozen=True)
class Residuals:
    """`real` and `simulated` are (series, time, channel), with NaN where there is none.

    Example:
        >>> zeros, one = np.zeros((1, 3, 1)), np.zeros(1, int)
        >>> Residuals(one, one, zeros[..., 0], zeros, zeros).n_values
        3
    """

    rows: NDArray[np.int64]  # of the fit's series
    clusters: NDArray[np.int64]  # drawn by their memberships
    times: NDArray[np.float64]  # (series, time): as recorded, or the step
    real: NDArray[np.float64]
    simulated: NDArray[np.float64]

    @property
    def n_values(self) -> int:
        return int(np.isfinite(self.real).sum())


def residuals_of(
    model: FittedMixture,
    series: SeriesSet,
    assignment: Assignment,
    max_values: int = 6000,
    max_series: int = 600,
    min_series: int = 24,
    max_steps: int = 500,
) -> Residuals:
    """Of the first steps of randomly chosen series, so the cost does not grow with the data.

    Args:
        model: The fitted mixture.
        series: As it saw them.
        assignment: Their memberships.
        max_values: Steps in all, or fewer with many channels or random effects. This many give an
            autocorrelation to within 0.02.
        max_series: Each may need a search for its random effects.
        min_series: Long series are cut short for the sake of this many.
        max_steps: Of one series, since filters loop over them.
    """
    mixture, seed = model.mixture, model.settings.seed_everything
    possible = np.flatnonzero(np.isfinite(assignment.log_likelihood))
    rows = np.random.default_rng(seed).permutation(possible)[:max_series]
    n_own = mixture.family.variation.size if mixture.family.variation else 0
    budget = max_values // max(1, len(series.channels) // 3, n_own // 2)
    backend = choose_backend(mixture.family, model.n_particles, model.proposal)
    if n_own and not isinstance(backend, ExactBackend):
        budget //= 2  # finding random effects takes many runs of a particle filter
    n_steps = int(np.clip(budget // min(min_series, len(rows)), 10, max_steps))
    rows = rows[: max(2, (series.lengths[rows].clip(max=n_steps).cumsum() <= budget).sum())]
    real = Batch.from_series(series.take(rows).cut(n_steps), mixture.family.dtype).first_steps(
        n_steps
    )
    device = mixture.logits.device
    with seeded(seed, "residuals", device=device), torch.no_grad():
        clusters = torch.tensor(assignment.memberships[rows]).multinomial(1).to(device)
        real = real.trimmed().to(device)
        twins, sound = simulated_like(mixture, real, clusters[:, 0])
        if not sound.any():
            raise FitError("all simulations of the fitted model diverge")
        found = innovations(backend, mixture.models(clusters.repeat(2, 1)), _joined(real, twins))
    found[len(rows) :][~sound] = torch.nan
    steps = torch.arange(real.n_steps).expand(len(rows), -1)
    times = (steps if real.times is None else real.times).double().cpu().numpy()
    return Residuals(rows, clusters[:, 0].cpu().numpy(), times, *np.split(found.cpu().numpy(), 2))


@torch.no_grad()
@fitted_sub_steps()
def simulated_like(mixture: Mixture, batch: Batch, clusters: Tensor) -> tuple[Batch, Tensor]:
    """With the same times, inputs, covariates and gaps; and which of them did not diverge."""
    values = draw_paths(mixture.drawn_models(clusters, batch.covariates), steps_of(batch))[1][:, 0]
    largest = min(1e30, torch.finfo(values.dtype).max ** 0.4)
    sound = ((values.abs() < largest) | ~batch.mask).flatten(1).all(1)
    values = fill_gaps(values.to(batch.values).masked_fill(~batch.mask, torch.nan), batch.mask)
    usable = sound[:, None, None] & batch.mask.any(1, keepdim=True)
    return batch.with_values(values.where(usable, batch.values)), sound


def _joined(first: Batch, second: Batch) -> Batch:
    pairs = {item.name: [getattr(b, item.name) for b in (first, second)] for item in fields(Batch)}
    both = Batch(**{name: torch.cat(two) for name, two in pairs.items() if two[0] is not None})
    return replace(both, index=torch.arange(len(both), device=both.index.device))
