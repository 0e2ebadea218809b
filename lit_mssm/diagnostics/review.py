"""The last look at a fit: from what the model saw back to the data as they were given."""

from typing import Any

import numpy as np

from lit_mssm.data.series import SeriesSet
from lit_mssm.data.transforms import likelihood_of, log_jacobian, parse_transform
from lit_mssm.diagnostics.suitability import with_suitability
from lit_mssm.errors import InputError
from lit_mssm.results.assignment import Assignment
from lit_mssm.results.fitted import FittedMixture


def reviewed(
    model: FittedMixture, series: SeriesSet, assignment: Assignment, summary: dict[str, Any]
) -> tuple[Assignment, dict[str, Any]]:
    """With the series left out, a transform's Jacobian, and warnings of an unsuitable family."""
    if series.transform != parse_transform(model.settings.data.transform):
        raise InputError("data.transform is set, but the series were not `transformed` by it")
    assignment = assignment.for_input(series)
    if series.left_out:
        summary = summary | {"left_out": [name for _, name in series.left_out]}
    if series.transform:
        gain = float(np.mean(log_jacobian(series)))
        summary = summary | {
            **{name: summary[name] + gain for name in ("log_likelihood", "elbo", "bic_paper")},
            **{name: summary[name] - 2 * len(series) * gain for name in ("aic", "bic", "icl")},
            "likelihood_of": likelihood_of(series.transform),
        }
    return assignment, with_suitability(model, series, assignment, summary)
