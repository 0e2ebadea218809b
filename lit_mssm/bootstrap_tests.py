"""One replicate of a bootstrap test: simulate from a fit, and fit its size and a larger one."""

from dataclasses import replace

from lit_mssm.data.series import unpadded
from lit_mssm.fitting import fitted_likelihood
from lit_mssm.intervals.bootstrap import simulated_from
from lit_mssm.models.validation import checked_batch
from lit_mssm.results.fit import Fit
from lit_mssm.runtime.randomness import derive_seed, seeded


def replicate_statistic(fit: Fit, against: int, number: int) -> float:
    """Return twice the gain in log-likelihood from `against` clusters, on series like the fit's.

    Both fits start afresh and search as the data's did, or the replicates would gain too little.
    """
    model, series = fit.model, fit.model.prepared(fit.series)
    seed = derive_seed(model.settings.seed_everything, "replicate", against, number) % 2**32
    with seeded(seed):
        twins = simulated_from(model.mixture, checked_batch(model.mixture.family, series))[0]
    values = twins.values.double().masked_fill(~twins.mask, float("nan"))
    rows = [
        None if x is None else unpadded(x.double().numpy(), series.lengths)
        for x in (values, twins.sides)
    ]
    series = replace(series, row_values=rows[0], row_sides=rows[1], row_original=None, transform=())
    series = replace(series, labels=None, outcomes=None)
    settings = model.settings.updated({"seed_everything": seed, "data.transform": []})
    smaller, larger = (
        fitted_likelihood(
            settings.updated({"model.n_clusters": count}), series, type(model.mixture.family)
        )
        for count in (model.mixture.n_clusters, against)
    )
    return max(2 * (larger - smaller), 0.0)
