"""Score the fits that contend for a choice at one fidelity, and then choose among them.

The logarithm of a particle filter's likelihood is too low, and less so with more particles. A fit
that ended with more of them would otherwise win by that alone.
"""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from lit_mssm.errors import FitWarning
from lit_mssm.inference.backends import choose_backend
from lit_mssm.results.fit import Fit
from lit_mssm.results.fitted import FittedMixture
from lit_mssm.results.selection import Candidate, choose


def choose_at_one_fidelity(
    candidates: Sequence[Candidate],
    load: Callable[[str], Fit],
    criterion: str = "bic",
    max_bias: float = 0.5,
) -> dict[str, Any]:
    """Return `selection.choose` of the candidates, with the contenders' likelihoods made alike.

    Args:
        candidates: Fits to the same series.
        load: Gives a candidate's fit by its name.
        criterion: As for `choose`.
        max_bias: In nats per series: a model that is further behind is out of contention.
    """
    selection = choose(candidates, criterion)
    limit = 2 * max_bias * len(candidates[0].clusters)
    names = [row["name"] for row in selection["rows"] if row["bic_error"] and row["behind"] < limit]
    if criterion == "bic_paper" or len(names) < 2:
        return selection
    fits = {name: load(name) for name in names}
    finest = max((fit.model for fit in fits.values()), key=_effort)
    gains = {name: _gain(fit, finest) for name, fit in fits.items()}
    return choose([_raised(one, gains.get(one.name, 0.0)) for one in candidates], criterion)


def _effort(model: FittedMixture) -> float:
    return choose_backend(model.mixture.family, model.n_particles, model.proposal).effort


def _gain(fit: Fit, finest: FittedMixture) -> float:
    """Return how much the mean log-likelihood of `fit` rises with the filter of `finest`."""
    model = replace(fit.model, n_particles=finest.n_particles, proposal=finest.proposal)
    if (model.n_particles, model.proposal) == (fit.model.n_particles, fit.model.proposal):
        return 0.0
    with warnings.catch_warnings(action="ignore", category=FitWarning):  # the fit has said them
        gains = (
            model.assign(fit.series, precise=True).log_likelihood - fit.assignment.log_likelihood
        )
    return float(np.nan_to_num(gains, nan=0.0, posinf=0.0, neginf=0.0).mean())


def _raised(candidate: Candidate, gain: float) -> Candidate:
    summary, change = candidate.summary, -2 * gain * len(candidate.clusters)
    criteria = {name: summary[name] + change for name in ("aic", "bic", "icl") if summary.get(name)}
    likelihood = {"log_likelihood": summary["log_likelihood"] + gain}
    return replace(candidate, summary=summary | criteria | likelihood)
