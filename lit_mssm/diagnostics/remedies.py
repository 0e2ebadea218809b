"""The warning for a model that fails a check of its residuals: what is amiss, and what to try."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from lit_mssm.data.series import SeriesSet
from lit_mssm.diagnostics.problem import Problem
from lit_mssm.models.contract import StateSpaceModel

# So many values within the 50% intervals mean that outliers have inflated the noise. A filter that
# follows outliers also leaves correlated residuals, which more states would not mend.
CROWDED = 0.65
# Causes come before what they also bring about.
FINDINGS = {
    "own_level": "some series lie above their predictions throughout, and others below",
    "own_scale": "some series are noisier than others throughout",
    "shape": "the series of a cluster share a course in time that the model lacks",
    "skewness": "the residuals are skewed ({real:.2f})",
    "autocorrelation": "the residuals are correlated ({real:.2f} at lag {lag})",
    "size_autocorrelation": "large residuals come in bursts",
    "within_50": "its 50% intervals hold {real:.0%} of the values",
    "within_99": "its 99% intervals hold {real:.1%} of the values",
}


def model_problems(
    checks: Mapping[str, Any],
    family: StateSpaceModel,
    series: SeriesSet,
    heterogeneity: list[Problem],
    most: int = 3,
) -> list[Problem]:
    """Return what `misfit.check_residuals` found, with advice for its likeliest cause alone.

    A wrong model also disperses the scores, and series that differ also spoil the residuals. So the
    problems of `heterogeneity`, which name the parameters, are merged in.
    """
    failed = [kind for kind in FINDINGS if kind in checks and checks[kind]["failed"]]
    if {"autocorrelation", "within_50"} <= set(failed) and checks["within_50"]["real"] > CROWDED:
        failed.remove("within_50")
        failed.insert(failed.index("autocorrelation"), "within_50")
    if not failed:
        return heterogeneity
    remedies = _general(family) | dict(family.remedies())
    if _suits_a_logarithm(checks, family, series):
        remedies |= dict.fromkeys(["skewness", "own_scale"], "--data.transform log")
    cause = next((kind for kind in failed if remedies.get(kind)), None)
    if (
        heterogeneity
        and cause in ("own_level", "own_scale")
        and not _suits_a_logarithm(checks, family, series)
    ):
        return heterogeneity
    findings = "; ".join(FINDINGS[kind].format(**checks[kind]) for kind in failed[:most])
    facts = (
        f"The model misses something: {findings}. The clusters may still be right, but errors, "
        "forecasts and the BIC are less sure."
    )
    advice = remedies[cause] if cause else "more clusters, or another family"
    both = " The misfit can also cause this: try each remedy, and keep that with the lower BIC."
    others = [problem._replace(remedy=problem.remedy + both) for problem in heterogeneity]
    return [Problem("misfit", facts, f"Try {advice}."), *others]


def _general(family: StateSpaceModel) -> dict[str, str]:
    """For a family whose `remedies` has nothing better."""
    remedies = {"autocorrelation": "more clusters, or a model with more states"}
    if family.data.learned:  # it has chosen its own structure
        return remedies
    more = "more parameters in --model.varying" if family.variation else "--model.varying all"
    remedies |= dict.fromkeys(["own_level", "own_scale"], more)
    remedies["shape"] = "more clusters, or --config auto, which gives them curves"
    if not family.observation_support.is_discrete:
        outliers = "an emission with heavy tails (docs/examples/outliers.py), if no value is faulty"
        remedies |= dict.fromkeys(["within_50", "within_99"], outliers)
    return remedies


def _suits_a_logarithm(
    checks: Mapping[str, Any], family: StateSpaceModel, series: SeriesSet
) -> bool:
    """Positive values that are skewed upwards, under a family that takes any real number."""
    skew = checks.get("skewness")
    takes_any = not hasattr(family.observation_support, "lower_bound")
    is_skewed = skew is not None and skew["failed"] and skew["real"] > skew["simulated"]
    return bool(
        is_skewed and takes_any and not series.transform and np.nanmin(series.row_values) > 0
    )
