import pytest
import torch
from toy import toy_problem, toy_series

from lit_mssm.inference.backends import choose_backend
from lit_mssm.optimize.objective import Objective
from lit_mssm.optimize.plateau import leave_plateaus
from lit_mssm.optimize.state import RefinementState


@pytest.mark.parametrize(
    ("true", "variance", "moves"),
    [(0.6, 4.0, True), (0.6, 0.01, False), (0.99999, 4.0, False)],
    ids=["a plateau", "determined", "truly at the bound"],
)
def test_only_a_parameter_that_loses_nothing_leaves_its_bound(true, variance, moves):
    params = {"decay": true, "start": 1e4 * (true > 0.9)}
    mixture, batch = toy_problem(toy_series([12], 30, params=params))
    mixture.set_values(params | {"decay": 0.99999})
    mixture.adapt_units()
    backend, eye = choose_backend(mixture.family), torch.eye(len(mixture.vector())).double()
    state = RefinementState(torch.zeros(12, 1).double(), torch.zeros(12).double(), eye, 192)
    state.covariance = variance * eye
    leave_plateaus(Objective(mixture, backend, batch, torch.ones(1).bool()), state, seed=0)
    assert (mixture.values()["decay"].item() < 0.95) == moves
