"""One replicate of a bootstrap test: simulate from a fit, and fit its size and a larger one."""

from dataclasses import replace

from lit_mssm.data.series import unpadded
from lit_mssm.fitting import fitted_likelihood
from lit_mssm.inference.backends import choose_backend
from lit_mssm.inference.exact.backend import ExactBackend
from lit_mssm.intervals.bootstrap import simulated_from
from lit_mssm.models.validation import checked_batch
from lit_mssm.results.fit import Fit
from lit_mssm.results.ratio_tests import Test
from lit_mssm.runtime.randomness import derive_seed, seeded


def replicate_statistic(fit: Fit, test: Test, number: int, brevity: int = 6) -> float:
    """Return twice the gain in log-likelihood from more clusters, on series like the fit's.

    Both fits start afresh and search as the data's did, or the replicates would gain too little.
    An exact likelihood's long search over starts is first cut by the factor `brevity`. That is
    enough if the gain is under half the data's, since only gains above the data's count.
    """
    model, series = fit.model, fit.model.prepared(fit.series)
    seed = derive_seed(model.settings.seed_everything, "replicate", test.against, number) % 2**32
    with seeded(seed):
        twins = simulated_from(model.mixture, checked_batch(model.mixture.family, series))[0]
    values = twins.values.double().masked_fill(~twins.mask, float("nan"))
    rows = unpadded(values.numpy(), series.lengths)
    sides = None if twins.sides is None else unpadded(twins.sides.double().numpy(), series.lengths)
    series = replace(series, row_values=rows, row_sides=sides, row_original=None, transform=())
    series = replace(series, labels=None, outcomes=None)
    settings = model.settings.updated({"seed_everything": seed, "data.transform": []})

    def likelihood(count: int, max_epochs: int = settings.refine.max_epochs) -> float:
        own = settings.updated({"model.n_clusters": count, "refine.max_epochs": max_epochs})
        return fitted_likelihood(own, series, type(model.mixture.family))

    smaller, brief = likelihood(test.n_clusters), 0.0
    is_exact = isinstance(choose_backend(model.mixture.family), ExactBackend)
    if is_exact and settings.refine.starts is None:
        larger = likelihood(test.against, -(-settings.refine.max_epochs // brevity))
        if (brief := max(2 * (larger - smaller), 0.0)) < test.statistic / 2:
            return brief
    return max(2 * (likelihood(test.against) - smaller), brief)
