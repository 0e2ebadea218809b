"""How well two partitions agree, from their contingency table."""

import math

import numpy as np
from numpy.typing import ArrayLike, NDArray


def contingency(first: ArrayLike, second: ArrayLike) -> NDArray[np.int64]:
    """Counts, with the distinct values of `first` down the rows and of `second` across."""
    (rows, down), (columns, across) = (
        np.unique(side, return_inverse=True) for side in (first, second)
    )
    table = np.zeros((len(rows), len(columns)), dtype=np.int64)
    np.add.at(table, (down, across), 1)
    return table


def adjusted_rand_index(table: NDArray[np.int64]) -> float:
    """In Python's integers, since the products of pair counts overflow 64 bits on large sets."""

    def pairs(counts: NDArray[np.int64]) -> int:
        return sum(math.comb(count, 2) for count in counts.ravel().tolist())

    both, down, across, total = map(
        pairs, (table, table.sum(1), table.sum(0), table.sum(keepdims=True))
    )
    room = total * (down + across) - 2 * down * across
    return 2 * (total * both - down * across) / room if room else 1.0


def matched_columns(table: NDArray[np.int64]) -> list[int]:
    """The order of the columns that puts the most series on the diagonal."""
    from scipy.optimize import linear_sum_assignment

    matched = linear_sum_assignment(table, maximize=True)[1].tolist()
    return matched + [column for column in range(table.shape[1]) if column not in matched]


def cluster_sizes(clusters: NDArray[np.int64], n_clusters: int) -> list[int]:
    """Count each cluster's series. Those of cluster -1 belong to none."""
    return np.bincount(clusters[clusters >= 0], minlength=n_clusters).tolist()
