"""Each series' memberships, likelihood and fit."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import chdtri
from torch import Tensor

from lit_mssm.data.batch import Batch
from lit_mssm.data.series import LeftOut, SeriesSet, with_left_out
from lit_mssm.data.transforms import log_jacobian
from lit_mssm.inference.likelihood import Likelihood
from lit_mssm.io.write import write_table
from lit_mssm.models.mixture import Mixture
from lit_mssm.results.fit_scores import fit_scores

OUTLIER_BELOW = -5.0


@dataclass(frozen=True)
class Assignment:
    """`fit_score` is in standard deviations: near zero for a series that is like its cluster's
    others, and far below for one that is too wild or too regular.

    Example:
        >>> shares, zeros = np.array([[0.1, 0.9], [0.8, 0.2]]), np.zeros(2)
        >>> found = Assignment(["a", "c"], shares, zeros, zeros, zeros > 0, left_out=((1, "b"),))
        >>> found.clusters.tolist(), found.columns()["cluster"].tolist()
        ([1, 0], [1, -1, 0])
    """

    ids: list[str]
    memberships: NDArray[np.float64]  # (series, cluster)
    log_likelihood: NDArray[np.float64]
    fit_score: NDArray[np.float64]
    degenerate: NDArray[np.bool_]  # independent filters disagree by several nats
    left_out: LeftOut = ()  # these have no entry above, but a row in `columns`

    @property
    def clusters(self) -> NDArray[np.int64]:
        """The likeliest cluster of each series, or -1 if no cluster can produce it."""
        return clusters_of(self.memberships, self.log_likelihood)

    @property
    def reported_memberships(self) -> NDArray[np.float64]:
        """With NaN for the series that no cluster can produce, in place of the bare weights."""
        return np.where(self.clusters[:, None] < 0, np.nan, self.memberships)

    def problems(self, n_values: NDArray[np.int64] | None = None) -> list[str]:
        """With each series' number of values, a short one needs a lower score to be named."""
        limit = OUTLIER_BELOW if n_values is None else outlier_limits(n_values)
        impossible = ~np.isfinite(self.log_likelihood)
        findings = (
            (impossible, "No cluster can produce {}: their cluster is -1."),
            (
                self.degenerate & ~impossible,
                "The particle filter degenerated on {}, so their likelihood is too low and "
                "uncertain. The model may not suit them; if it does, raise refine.particles.",
            ),
            (
                (self.fit_score < limit) & ~impossible,
                "Their own cluster explains {} far worse than its other members, or they are far "
                "more regular (see fit_score).",
            ),
        )
        return [text.format(name_some(self.ids, rows)) for rows, text in findings if rows.any()]

    def for_input(self, series: SeriesSet) -> "Assignment":
        """From the series as the model saw them to the series as they were given."""
        log_likelihood = self.log_likelihood + log_jacobian(series)
        return replace(self, log_likelihood=log_likelihood, left_out=series.left_out)

    def columns(self, memberships: bool = True, scores: bool = False) -> dict[str, Any]:
        """A row per series of the input. One that was left out has cluster -1, and NaN."""
        numbers = {
            f"p_{k}": column for k, column in enumerate(self.reported_memberships.T) if memberships
        }
        if scores:
            numbers |= {"log_likelihood": self.log_likelihood, "fit_score": self.fit_score}
        ids, others = np.array(self.ids, dtype=object), [name for _, name in self.left_out]
        return {
            "series": with_left_out(ids, self.left_out, others),
            "cluster": with_left_out(self.clusters, self.left_out, -1),
            **{name: with_left_out(column, self.left_out) for name, column in numbers.items()},
        }

    def write(self, path: str | Path, memberships: bool = True, scores: bool = False) -> None:
        write_table(path, self.columns(memberships, scores))


def clusters_of(
    memberships: NDArray[np.float64], log_likelihood: NDArray[np.float64]
) -> NDArray[np.int64]:
    return np.where(np.isfinite(log_likelihood), memberships.argmax(1), -1)


def outlier_limits(n_values: NDArray[np.int64], chance: float = 1e-5) -> NDArray[np.float64]:
    """The log-likelihood of n Gaussian values is -χ²(n) / 2, whose tail is long where n is small.

    Example:
        >>> outlier_limits(np.array([1, 5, 200])).round(1).tolist()
        [-13.1, -8.2, -5.0]
    """
    counts = n_values.clip(min=1)
    return np.minimum(OUTLIER_BELOW, (counts - chdtri(counts, chance)) / np.sqrt(2 * counts))


def name_some(ids: list[str], chosen: NDArray[np.bool_]) -> str:
    rows = np.flatnonzero(chosen)
    named = ", ".join(repr(ids[row]) for row in rows[:5])
    return f"series {named}" + (f" and {len(rows) - 5} more" if len(rows) > 5 else "")


def assignment_of(
    likelihood: Likelihood, mixture: Mixture, data: Batch, series: SeriesSet, typical: Tensor
) -> Assignment:
    is_possible = likelihood.joint.amax(1, keepdim=True).isfinite()
    joint = likelihood.joint.where(is_possible, mixture.log_weights_of(data).detach())
    return Assignment(
        ids=series.ids,
        memberships=joint.softmax(1).numpy(),
        log_likelihood=likelihood.per_series.numpy(),
        fit_score=fit_scores(likelihood, mixture, data, series, typical).numpy(),
        degenerate=likelihood.degenerate.numpy(),
    )
