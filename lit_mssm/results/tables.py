"""Results arranged as tables, for the report, its charts and the estimator."""

import re
from collections import Counter
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from lit_mssm.agreement import matched_columns
from lit_mssm.results.contrasts import describe_clusters
from lit_mssm.results.derived import derived_estimates
from lit_mssm.results.estimates import Estimate, list_estimates
from lit_mssm.results.fit import Fit

MAX_LABELS = 20
_INPUT_EFFECTS = ("input_effect", "state_input", "obs_input")  # a column for each input


class Confusion(NamedTuple):
    """Series counted by label and cluster.

    Example:
        >>> Confusion(["ill", "well"], [1, 0], np.array([[3, 1], [0, 2]])).shares.tolist()
        [[0.75, 0.25], [0.0, 1.0]]
    """

    labels: list[str]
    clusters: list[int]  # in the order that puts the most series on the diagonal
    counts: NDArray[np.int64]  # (label, cluster)

    @property
    def shares(self) -> NDArray[np.float64]:
        return self.counts / self.counts.sum(1, keepdims=True).clip(min=1)


def confusion(fit: Fit) -> Confusion | None:
    """None without labels. The rarest of very many labels share a row."""
    if fit.series.labels is None:
        return None
    names, rows = np.unique(fit.series.labels, return_inverse=True)
    counts = np.zeros((len(names), fit.summary["n_clusters"]), dtype=np.int64)
    np.add.at(counts, (rows, fit.assignment.clusters), fit.assignment.clusters >= 0)
    labels = names.tolist()
    if len(labels) > MAX_LABELS:
        common, rare = np.split(np.argsort(-counts.sum(1), kind="stable"), [MAX_LABELS - 1])
        labels = [*names[common].tolist(), f"{len(rare):,} others"]
        counts = np.vstack([counts[common], counts[rare].sum(0)])
    order = matched_columns(counts)
    return Confusion(labels, order, counts[:, order])


def all_estimates(fit: Fit) -> list[Estimate]:
    """Of every cluster: its weight, parameters, spreads, correlations, effects and the derived."""
    weights = [cluster["weight"] for cluster in fit.summary["clusters"]]
    found = [*list_estimates(fit.model.mixture, fit.model.errors, weights), *_derived(fit)]
    return sorted(found, key=lambda estimate: estimate.cluster)


def _derived(fit: Fit) -> list[Estimate]:
    """A parameter keeps its name, should a derived quantity have it too."""
    found = derived_estimates(fit.summary["clusters"], not fit.model.errors.isnan().any())
    taken = {"weight", *fit.model.mixture.declared}
    return [one for one in found if one.parameter.partition("[")[0] not in taken]


def derived_names(fit: Fit) -> list[str]:
    return list(dict.fromkeys(estimate.parameter for estimate in _derived(fit)))


def estimates_by_name(fit: Fit) -> dict[str, list[Estimate]]:
    """A row for each entry, with an estimate a cluster: the weight, the derived, the others."""
    rows: dict[str, list[Estimate]] = {name: [] for name in ("weight", *derived_names(fit))}
    for estimate in all_estimates(fit):
        rows.setdefault(estimate.parameter, []).append(estimate)
    return rows


def separation(row: list[Estimate]) -> float:
    """The spread of the clusters' estimates, in standard errors."""
    known = np.array([(e.estimate, e.std_error) for e in row if e.status == "estimated"])
    return float(known[:, 0].std() / np.median(known[:, 1])) if len(known) else 0.0


def telling_rows(fit: Fit) -> dict[str, list[Estimate]]:
    """Without what would only crowd out the rest.

    That is a matrix's fixed zeros and ones, and coordinates in directions learned from the data.
    """
    rows, derived = estimates_by_name(fit), derived_names(fit)
    if derived and fit.model.mixture.family.data.learned:
        return {name: rows[name] for name in ("weight", *derived)}
    return {
        n: row for n, row in rows.items() if "[" not in n or any(e.status != "fixed" for e in row)
    }


def leading_names(fit: Fit, rows: dict[str, list[Estimate]], most: int) -> list[str]:
    """If not all fit: derived numbers, then what differs most, and entries of matrices last."""
    first = {"weight", *(name for name in derived_names(fit) if "[" not in name)}
    ranked = sorted(rows, key=lambda n: (n not in first, "," in n, -separation(rows[n])))
    return [name for name in rows if name in ranked[:most]]


def short_names(fit: Fit) -> dict[str, str]:
    """Each row's name as it is shown.

    A parameter's only entry has no index. A derived quantity with an entry for each channel has
    the channel's name, unless there are as many states, which it might count instead.
    The effect of a named input has that name.
    """
    names, channels = list(estimates_by_name(fit)), fit.series.channels
    counts = Counter(name.partition("[")[0] for name in names)
    derived = fit.summary["clusters"][0].get("derived", {})
    params, inputs = fit.summary["clusters"][0]["params"], fit.series.input_names
    by_channel = len(channels) not in (1, fit.model.mixture.family.state_dim)

    def shortened(entry: re.Match[str]) -> str:
        if entry[1] in _INPUT_EFFECTS and fit.series.named and "," in entry[2]:
            row, column = map(int, entry[2].split(","))
            if column < len(inputs) and np.shape(params.get(entry[1]))[-1:] == (len(inputs),):
                is_alone = np.shape(params[entry[1]])[0] == 1
                return f"{entry[1]}{'' if is_alone else f'[{row}]'} of {inputs[column]}"
        if by_channel and np.shape(derived.get(entry[1])) == (len(channels),):
            return f"{entry[1]} of {channels[int(entry[2])]}"
        return entry[1] if counts[entry[1]] == 1 and not entry[2].strip("0,") else entry[0]

    return {name: re.sub(r"(\w+)\[([\d,]+)\]", shortened, name) for name in names}


def descriptions(fit: Fit) -> list[str]:
    """What most sets each cluster apart; empty where there is nothing to compare."""
    sizes, short = [cluster["size"] for cluster in fit.summary["clusters"]], short_names(fit)
    rows = {short[name]: row for name, row in telling_rows(fit).items()}
    tiny = 1e-4 * min(1.0, *fit.model.mixture.family.data.spread)
    return describe_clusters(rows, [short[name] for name in derived_names(fit)], sizes, tiny)
