"""When a sweep leaves its restarts out."""

import numpy as np
import pytest

from lit_mssm.results.selection import Candidate
from lit_mssm.sweep.grid import grid
from lit_mssm.sweep.stopping import is_settled

SERIES = np.arange(120)
HALVES = SERIES // 60
CUT_UP = {1: 0 * SERIES, 2: HALVES, 3: np.minimum(SERIES // 30, 2), 4: SERIES // 30}


def fits(partitions=CUT_UP, best=2, **changes):
    figures = {"log_likelihood": 0, "elbo": 0, "bic_paper": 0, "bic_error": 1, "converged": True}
    return [
        Candidate(
            f"m{m}-r0",
            figures | {"n_clusters": m, "n_parameters": m, "bic": 50 * abs(m - best)} | changes,
            clusters,
        )
        for m, clusters in partitions.items()
    ]


def test_larger_fits_that_only_cut_up_the_chosen_clusters_settle_it():
    assert is_settled(grid([1, 2, 3, 4], 3), fits())


@pytest.mark.parametrize(
    ("restarts", "finished"),
    [
        pytest.param(4, fits(), id="more restarts than witnesses"),
        pytest.param(2, fits(best=3), id="only two witnesses"),
        pytest.param(3, fits()[1:], id="a model has no fit"),
        pytest.param(3, fits(CUT_UP | {4: SERIES % 4}), id="a larger fit disagrees"),
        pytest.param(3, fits(CUT_UP | {2: 0 * SERIES}), id="an empty cluster"),
        pytest.param(3, fits(best=1), id="one cluster"),
        pytest.param(3, fits(converged=False), id="not converged"),
        pytest.param(3, fits(bic_error=0), id="an exact likelihood"),
    ],
)
def test_anything_less_does_not(restarts, finished):
    assert not is_settled(grid([1, 2, 3, 4], restarts), finished)
