"""Choose the number of clusters, and any family option, among fits to the same series."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from lit_mssm.agreement import adjusted_rand_index, cluster_sizes, contingency
from lit_mssm.errors import InputError

CRITERIA = ("bic", "bic_paper")
SIGNIFICANCE = 0.05  # of a bootstrap test
TIED_WITHIN = 2.0  # combined Monte Carlo errors

Row = dict[str, Any]

_CLUSTERS = "number of clusters"
_COPIED = ("n_clusters", "n_parameters", "log_likelihood", "elbo", "bic", "bic_paper")
_OPTIONAL = ("aic", "icl", "relative_entropy", "ari")  # older runs lack most of them


@dataclass(frozen=True)
class Candidate:
    """One fit. Those with the same number of clusters and options are restarts of one model.

    Example:
        >>> def candidate(m, bic):
        ...     figures = dict.fromkeys(["log_likelihood", "elbo", "bic_paper"], 0.0)
        ...     summary = {"n_clusters": m, "n_parameters": 3 * m, "bic": bic, **figures}
        ...     return Candidate(f"m{m}", summary, np.arange(6) % m)
        >>> choose([candidate(1, 90.0), candidate(2, 70.0), candidate(3, 75.0)])["best"]
        'm2'
    """

    name: str
    summary: dict[str, Any]  # as in summary.json
    clusters: np.ndarray  # of each series
    options: dict[str, Any] = field(default_factory=dict)  # those that vary, such as state_dim


def choose(candidates: Sequence[Candidate], criterion: str = "bic") -> dict[str, Any]:
    """Keep each model's best restart, and choose among the models. Labels play no part.

    Args:
        candidates: Fits to the same series.
        criterion: bic: the simplest model whose BIC is within Monte Carlo error of the lowest.
            bic_paper: the highest of the paper's BIC.

    Returns:
        Plain data: `criterion`; `best`, a candidate's name; its `n_clusters` and `options`;
        `warnings`; and `rows`, one per model. A row has its best restart's `name`, figures and
        cluster `sizes`; `chosen`; `behind`, its distance from the best score; `restarts`, the name
        and scores of each; and `agreement`, the mean ARI of the other restarts with the best.
    """
    check_criterion(criterion)
    criterion = criterion.replace("bootstrap", "bic")  # until `ratio_tests.with_tests` has decided
    if not candidates:
        raise InputError("there is no finished fit to choose from")
    models: dict[Any, list[Candidate]] = {}
    for candidate in candidates:
        _check(candidate, candidates[0])
        key = tuple(sorted(candidate.options.items())), candidate.summary["n_clusters"]
        models.setdefault(key, []).append(candidate)
    rows = [_row(models[key], criterion) for key in sorted(models)]

    clusters = {one.name: one.clusters for one in candidates}
    rivals = [row for row in rows if criterion != "bic" or not _repeats(row, rows, clusters)]
    lowest, leader = (min(some, key=lambda row: _loss(row, criterion)) for some in (rows, rivals))
    tied = [row for row in rivals if row is leader or (criterion == "bic" and _tied(row, leader))]
    chosen = min(tied, key=lambda row: (row["n_parameters"], _loss(row, criterion)))
    for row in rows:
        row.update(chosen=row is chosen, behind=_loss(row, criterion) - _loss(lowest, criterion))
    best = next(one for one in candidates if one.name == chosen["name"])
    return {
        "criterion": criterion,
        "best": chosen["name"],
        "n_clusters": chosen["n_clusters"],
        "options": chosen["options"],
        "rows": rows,
        "warnings": [
            *_passed_over(lowest, leader),
            *_close_calls(chosen, leader, tied),
            *doubts(chosen, rows, best.summary),
        ],
    }


def check_criterion(criterion: str, replicates: int = 99) -> None:
    if criterion not in (known := (*CRITERIA, "bootstrap")):
        raise InputError(f"the criterion must be one of {', '.join(known)}, got {criterion!r}")
    if criterion == "bootstrap" and not 1 / SIGNIFICANCE - 1 <= replicates <= 9999:
        raise InputError(f"a test at the 5% level takes 19 to 9,999 replicates, got {replicates}")


def describe_model(row: Mapping[str, Any]) -> str:
    """A row, or the selection itself, as in "3 clusters with state_dim 2"."""
    count = row["n_clusters"]
    options = describe_options(row["options"])
    return f"{count} cluster{'s' * (count != 1)}" + (f" with {options}" if options else "")


def describe_options(options: Mapping[str, Any]) -> str:
    return ", ".join(f"{name} {value}" for name, value in options.items())


def _check(candidate: Candidate, first: Candidate) -> None:
    for name in _COPIED:
        value = candidate.summary.get(name)
        if not (isinstance(value, int | float) and math.isfinite(value)):
            raise InputError(f"the summary of {candidate.name} has no finite {name}: {value!r}")
    own, other = (one.summary.get("likelihood_of", "the values") for one in (candidate, first))
    if own != other:
        raise InputError(
            f"the likelihood of {candidate.name} is of {own} and that of {first.name} of {other}, "
            "so their BICs do not compare; fit both with the same --data.transform"
        )
    if len(candidate.clusters) != len(first.clusters):
        raise InputError(
            f"{candidate.name} has {len(candidate.clusters)} series and {first.name} has "
            f"{len(first.clusters)}; only fits to the same series can be compared"
        )


def _loss(scores: Mapping[str, Any], criterion: str) -> float:
    return scores["bic"] if criterion == "bic" else -scores["bic_paper"]


def _margin(row: Row, other: Row) -> float:
    return TIED_WITHIN * math.hypot(row["bic_error"], other["bic_error"])


def _tied(row: Row, leader: Row) -> bool:
    return row["bic"] - leader["bic"] <= _margin(row, leader)


def _row(restarts: list[Candidate], criterion: str) -> Row:
    best, *others = ranked = sorted(restarts, key=lambda one: _loss(one.summary, criterion))
    summary = best.summary
    agreements = [adjusted_rand_index(contingency(best.clusters, one.clusters)) for one in others]
    return {
        "name": best.name,
        "options": dict(best.options),
        **{name: summary[name] for name in _COPIED},
        "bic_error": summary.get("bic_error") or 0.0,
        "sizes": cluster_sizes(best.clusters, summary["n_clusters"]),
        "converged": bool(summary.get("converged", True)),
        **{name: summary.get(name) for name in _OPTIONAL},
        "n_restarts": len(restarts),
        "agreement": sum(agreements) / len(agreements) if agreements else None,
        "restarts": [
            {"name": one.name, **{name: one.summary[name] for name in CRITERIA}} for one in ranked
        ],
    }


def _repeats(row: Row, rows: list[Row], clusters: Mapping[str, np.ndarray]) -> bool:
    """Whether it only adds empty clusters to a smaller fit's, and has a Monte Carlo error.

    Such a fit often ends with more particles, and so with less of the likelihood's downward bias.
    """
    n_filled = np.count_nonzero(row["sizes"])
    return row["bic_error"] > 0 and any(
        other["converged"]
        and other["options"] == row["options"]
        and np.count_nonzero(other["sizes"]) == n_filled == other["n_clusters"] < row["n_clusters"]
        and np.count_nonzero(contingency(clusters[row["name"]], clusters[other["name"]]))
        == n_filled
        for other in rows
    )


def doubts(chosen: Row, rows: list[Row], summary: Mapping[str, Any]) -> list[str]:
    """Return the warnings about a choice that hold for any criterion."""
    return [*_edges(chosen, rows, summary), *_flaws(chosen)]


def _passed_over(lowest: Row, leader: Row) -> Iterator[str]:
    if lowest is not leader:
        yield (
            f"The fit of {describe_model(lowest)} has the lowest BIC, but was passed over: it only "
            "adds empty clusters to those of a smaller fit. More refine.particles would sharpen "
            "the comparison."
        )


def _close_calls(chosen: Row, leader: Row, tied: list[Row]) -> Iterator[str]:
    others = [row for row in tied if row is not chosen]
    if others:
        closest = min(others, key=lambda row: row["bic"])
        yield (
            f"The BICs of {describe_model(chosen)} and {describe_model(closest)} differ by "
            f"{abs(chosen['bic'] - closest['bic']):.1f}, which is within Monte Carlo error "
            f"({_margin(chosen, closest):.1f}); the simpler model was taken"
            f"{'' if chosen is leader else ', though its BIC is higher'}. "
            "More refine.particles would sharpen the comparison."
        )


def _edges(chosen: Row, rows: list[Row], summary: Mapping[str, Any]) -> Iterator[str]:
    if len(rows) == 1:
        yield f"Only {describe_model(chosen)} was fitted, so nothing was compared."
        return
    points = [{_CLUSTERS: row["n_clusters"], **row["options"]} for row in rows]
    for axis, value in points[rows.index(chosen)].items():
        tried = {point[axis] for point in points if axis in point}
        if len(tried) == 1 or not isinstance(value, int):
            continue
        if value == max(tried) or value == min(tried) > 1:
            side = "largest" if value == max(tried) else "smallest"
            yield (
                f"The chosen {axis}, {value}, is the {side} that was tried, at the edge of the "
                "range; extend the range."
            ) + (_if_series_differ(summary) if (axis, side) == (_CLUSTERS, "largest") else "")


def _if_series_differ(summary: Mapping[str, Any]) -> str:
    varying = (summary.get("clusters") or [{}])[0].get("spreads")
    advice = (
        f"name more parameters than {', '.join(varying)} in --model.varying"
        if varying
        else "add --model.varying all, or name the parameters that differ"
    )
    return (
        " A BIC that keeps falling often means that series differ within clusters, and that "
        f"further clusters only stand in for that: {advice}."
    )


def _flaws(chosen: Row) -> Iterator[str]:
    if not chosen["converged"]:
        yield (
            f"The chosen fit, {chosen['name']}, did not converge, so the comparison is "
            "provisional. Its own warnings say what to try."
        )
    if 0 in chosen["sizes"]:
        yield (
            f"The chosen fit, {chosen['name']}, has an empty cluster, so the fits with fewer "
            "clusters probably missed their optimum. Add restarts."
        )
