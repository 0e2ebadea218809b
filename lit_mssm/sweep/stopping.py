"""Whether the first fit of each model settles a sweep, so that its restarts can be left out."""

from collections.abc import Sequence

from lit_mssm.agreement import contingency
from lit_mssm.results.selection import Candidate, choose
from lit_mssm.sweep.grid import Cell

# The default number of restarts; fewer fits are weak evidence against a local maximum.
MIN_AGREEING = 3
# The filter's noise moves the odd series that lies between two clusters.
MIN_SHARE_ALIKE = 0.99


def is_settled(cells: Sequence[Cell], finished: Sequence[Candidate]) -> bool:
    """Return whether as many fits as there are restarts have found just the chosen clusters.

    A fit with redundant clusters is a restart of the smaller model too, and a further search for a
    split. It agrees if it only cuts up the chosen clusters. One cluster is never settled so,
    since that is what failed searches find; nor is an exact likelihood, whose restarts are cheap.
    """
    names = {cell.name for cell in cells if cell.restart == 0}
    first = [one for one in finished if one.name in names]
    if not names or len(first) < len(names):
        return False
    name = choose(first)["best"]
    best = next(one for one in first if one.name == name)
    count = best.summary["n_clusters"]
    if not (best.summary.get("converged") and best.summary.get("bic_error")):
        return False
    if not 1 < count == len(set(best.clusters.tolist()) - {-1}):
        return False
    n_agreeing = sum(
        one.options == best.options
        and one.summary["n_clusters"] >= count
        and contingency(one.clusters, best.clusters).max(1).sum()
        >= MIN_SHARE_ALIKE * len(best.clusters)
        for one in first
    )
    return n_agreeing >= max(MIN_AGREEING, 1 + max(cell.restart for cell in cells))
