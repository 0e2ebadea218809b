"""A plain sentence on what most sets each cluster apart."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from lit_mssm.results.estimates import Estimate

MIN_DISTANCE = 3.0  # standard errors of a difference; among many rows, less is often chance


class Contrast(NamedTuple):
    """A quantity in which one cluster lies clearly on one side of some others."""

    name: str
    side: str  # higher, lower, or only if the others have no such quantity
    distances: dict[int, float]  # in standard errors, by other cluster
    is_tiny: bool = False  # sure as it may be, as between series that were standardised


def describe_clusters(
    rows: Mapping[str, list[Estimate]], derived: Sequence[str], sizes: list[int], tiny: float = 0.0
) -> list[str]:
    """Two contrasts each: the clearest, then the clearest from the clusters that it leaves.

    Args:
        rows: Each quantity, with an estimate for each cluster.
        derived: The names among them that a reader knows best, which are preferred in order.
        sizes: Of the clusters. An empty one, or an only one, gets no sentence.
        tiny: A difference below this, or below a thousandth of the value, is named last.

    Example:
        >>> row = [Estimate.of(0, "half_life", 3.0, 0.1), Estimate.of(1, "half_life", 1.0, 0.1)]
        >>> describe_clusters({"half_life": row}, ["half_life"], [5, 5])[0]
        'Cluster 0 has a higher half-life (3 against 1).'
    """
    occupied = {cluster for cluster, size in enumerate(sizes) if size}
    rows = {name: row for name, row in rows.items() if name != "weight"}
    has_errors = any(e.status == "estimated" for row in rows.values() for e in row)
    return [
        _sentence(cluster, occupied - {cluster}, rows, derived, tiny)
        if size and len(occupied) > 1 and has_errors
        else ""
        for cluster, size in enumerate(sizes)
    ]


def _sentence(
    cluster: int,
    others: set[int],
    rows: Mapping[str, list[Estimate]],
    derived: Sequence[str],
    tiny: float,
) -> str:
    def worth(contrast: Contrast, among: set[int]) -> float:
        """An entry of a matrix, or a correlation, is named only if little else differs."""
        weight = 0.3 if "," in contrast.name else 0.6
        if contrast.name in derived:
            weight = 1 - 0.3 * derived.index(contrast.name) / len(derived)
        weight /= 10 if contrast.is_tiny else 1
        return weight * sum(np.log(far) for k, far in contrast.distances.items() if k in among)

    found = [
        one for name, row in rows.items() for one in _contrasts(name, row, cluster, others, tiny)
    ]
    if not found:
        return f"No single estimate sets cluster {cluster} clearly apart."
    chosen = [max(found, key=lambda one: worth(one, others))]
    left = others - set(chosen[0].distances)
    if rest := [one for one in found if one is not chosen[0]]:
        chosen.append(max(rest, key=lambda one: (worth(one, left), worth(one, others))))
    clauses = [_clause(one, rows[one.name], cluster, others, one.name in derived) for one in chosen]
    return f"Cluster {cluster} has {' and '.join(clauses)}."


def _contrasts(
    name: str, row: list[Estimate], cluster: int, others: set[int], tiny: float
) -> Iterator[Contrast]:
    own = row[cluster]
    if own.status != "estimated":
        return
    gaps = {
        k: (own.estimate - row[k].estimate) / np.hypot(own.std_error, row[k].std_error)
        for k in sorted(others)
    }
    for side, sign in ("higher", 1), ("lower", -1):
        if clear := {k: sign * gap for k, gap in gaps.items() if sign * gap > MIN_DISTANCE}:
            widest = max(abs(own.estimate - row[k].estimate) for k in clear)
            yield Contrast(name, side, clear, widest < max(tiny, 1e-3 * abs(own.estimate)))
    sureness = abs(own.estimate) / own.std_error
    if sureness > MIN_DISTANCE and all(row[k].status == "none" for k in others):
        yield Contrast(name, "only", dict.fromkeys(others, sureness))


def _clause(
    contrast: Contrast, row: list[Estimate], cluster: int, others: set[int], in_words: bool
) -> str:
    name, side, apart, _ = contrast
    if in_words:
        quantity, of, channel = name.partition(" of ")
        name = quantity.replace("half_life", "half-life").replace("_", " ") + of + channel
    own, theirs = row[cluster].estimate, sorted(row[k].estimate for k in apart)
    if side == "only":
        return f"the only {name} ({own:.3g})"
    # Enough digits to show the difference.
    digits = max(3, 2 + int(np.log10(abs(own) / min(abs(own - t) for t in theirs) + 1)))
    own_text, low, high = (_rounded(value, digits) for value in (own, theirs[0], theirs[-1]))
    whose = "the others" if set(apart) == others else "those"
    figures = (
        f"({own_text} against {low})" if low == high else f"({own_text}; {whose} {low} to {high})"
    )
    if set(apart) == others:
        return f"{f'a {side}' if len(others) == 1 else f'the {side[:-2]}est'} {name} {figures}"
    *first, last = map(str, apart)
    whom = f"clusters {', '.join(first)} and {last}" if first else f"cluster {last}"
    return f"a {side} {name} than {whom} {figures}"


def _rounded(value: float, digits: int) -> str:
    return f"{float(f'{value:.{digits}g}'):.15g}"
