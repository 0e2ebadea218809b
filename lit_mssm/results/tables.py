"""Results arranged as tables, for the report, its charts and the estimator."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from lit_mssm.agreement import matched_columns
from lit_mssm.data.series import SeriesSet, with_left_out
from lit_mssm.inference.prediction import Bands
from lit_mssm.io.layout import time_labels
from lit_mssm.results.estimates import Estimate, list_estimates
from lit_mssm.results.fit import Fit

MAX_LABELS = 20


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
        return self.counts / self.counts.sum(1, keepdims=True)


def confusion(fit: Fit) -> Confusion | None:
    """None without labels. The rarest of very many labels share a row."""
    if fit.series.labels is None:
        return None
    names, rows = np.unique(fit.series.labels, return_inverse=True)
    counts = np.zeros((len(names), fit.summary["n_clusters"]), dtype=np.int64)
    np.add.at(counts, (rows, fit.assignment.clusters), 1)
    labels = names.tolist()
    if len(labels) > MAX_LABELS:
        common, rare = np.split(np.argsort(-counts.sum(1), kind="stable"), [MAX_LABELS - 1])
        labels = [*names[common].tolist(), f"{len(rare):,} others"]
        counts = np.vstack([counts[common], counts[rare].sum(0)])
    order = matched_columns(counts)
    return Confusion(labels, order, counts[:, order])


def estimates_by_name(fit: Fit) -> dict[str, list[Estimate]]:
    """A row for each entry of a parameter, with an estimate a cluster."""
    rows: dict[str, list[Estimate]] = {}
    for estimate in list_estimates(fit.model.mixture, fit.model.errors):
        rows.setdefault(estimate.parameter, []).append(estimate)
    return rows


def band_columns(
    series: SeriesSet,
    bands: Bands,
    first_steps: NDArray[np.int64] | None,
    kind: str,
    names: list[str],
) -> dict[str, Any]:
    """A long table: a row for each series, step and coordinate. Forecasts have `first_steps`.

    A series that was left out has rows without times and numbers; if smoothed, for one step.
    """
    parts = {
        name: with_left_out(getattr(bands, name).numpy(), series.left_out)
        for name in ("mean", "median", "lower", "upper")
    }
    places = np.indices(parts["mean"].shape).reshape(3, -1)
    if first_steps is None:
        places = places[:, places[1] < with_left_out(series.lengths, series.left_out, 1)[places[0]]]
    rows, steps, coordinates = places
    own = with_left_out(np.arange(len(series)), series.left_out, -1)[rows]
    kept, times = own >= 0, np.full(len(rows), None)
    starts = 0 if first_steps is None else first_steps[own[kept]]
    times[kept] = time_labels(series, own[kept], steps[kept] + starts)
    columns = {"series": np.array(series.all_ids, dtype=object)[rows], "time": times.tolist()}
    if first_steps is not None:
        columns["horizon"] = steps + 1
    columns[kind] = np.array(names, dtype=object)[coordinates]
    return columns | {name: part[tuple(places)] for name, part in parts.items()}
