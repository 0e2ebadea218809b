"""Choose the number of clusters by bootstrap likelihood ratio tests (McLachlan 1987).

Each number is tested against the next, from the smallest up, until one is not rejected. Of b
replicates under the smaller model, let e have a statistic at least as large as the data's. Then
p = (e + 1) / (b + 1), or e / b where the test stops early on the e-th (Besag and Clifford 1991).
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

from lit_mssm.errors import InputError
from lit_mssm.results.selection import SIGNIFICANCE, Candidate, doubts

FAR_AFTER, FAR_FACTOR = 24, 5.0  # a statistic this far beyond that many replicates needs no more


class Test(NamedTuple):
    """Of the best fit with `n_clusters`, called `name`, against that with more."""

    name: str
    n_clusters: int
    against: int
    statistic: float

    def decided(self, statistics: Iterable[float], n_replicates: int) -> dict[str, Any] | None:
        """Return the result if the first replicates, in their order, settle it.

        Example:
            >>> Test("m1", 1, 2, 3.0).decided([4.0, 1.0] * 9, 99)["p_value"] == 5 / 9
            True
        """
        n_above, largest = 0, 0.0
        for count, statistic in enumerate(statistics, start=1):
            n_above, largest = n_above + (statistic >= self.statistic), max(largest, statistic)
            is_lost = (n_above + 1) / (n_replicates + 1) > SIGNIFICANCE
            is_far = count >= FAR_AFTER and self.statistic > FAR_FACTOR * max(largest, 1.0)
            if is_lost or is_far or count == n_replicates:
                p_value = (n_above + 1) / (count + 1)
                p_value = n_above / count if is_lost and count < n_replicates else p_value
                found = {"p_value": p_value, "replicates": count, "largest_replicate": largest}
                return {name: getattr(self, name) for name in self._fields[1:]} | found
        return None


def planned_tests(selection: dict[str, Any], n_series: int) -> Iterator[Test]:
    rows = selection["rows"]
    if len({row["n_clusters"] for row in rows}) < len(rows):
        raise InputError(
            "bootstrap tests compare numbers of clusters alone; leave out --state_dims"
        )
    for smaller, larger in pairwise(rows):
        gain = 2 * n_series * (larger["log_likelihood"] - smaller["log_likelihood"])
        yield Test(smaller["name"], smaller["n_clusters"], larger["n_clusters"], max(gain, 0.0))


def with_tests(
    selection: dict[str, Any],
    candidates: Sequence[Candidate],
    statistic: Callable[[Test, int], float],
    n_replicates: int,
) -> dict[str, Any]:
    """Return `selection.choose`'s result as the tests have it. `statistic` gives a replicate's."""
    tests: list[dict[str, Any]] = []
    for test in planned_tests(selection, len(candidates[0].clusters)):
        found = test.decided(map(partial(statistic, test), range(n_replicates)), n_replicates)
        assert found is not None
        tests.append(found)
        if found["p_value"] > SIGNIFICANCE:
            break
    place = sum(test["p_value"] <= SIGNIFICANCE for test in tests)
    rows = [row | {"chosen": at == place} for at, row in enumerate(selection["rows"])]
    chosen = rows[place]
    summary = next(one.summary for one in candidates if one.name == chosen["name"])
    return selection | {
        "criterion": "bootstrap",
        "best": chosen["name"],
        "n_clusters": chosen["n_clusters"],
        "rows": rows,
        "tests": tests,
        "warnings": doubts(chosen, rows, summary),
    }
