"""Starting values, from the data and the seed."""

import torch
from torch import Tensor

from lit_mssm.auto.expectation import ExpectationMaximisation
from lit_mssm.data.batch import Batch
from lit_mssm.errors import InputError
from lit_mssm.guides.guide import Guide
from lit_mssm.inference.backends import choose_backend
from lit_mssm.inference.exact.backend import ExactBackend
from lit_mssm.inference.sites.backend import SiteBackend
from lit_mssm.inference.sub_steps import SubStepBackend
from lit_mssm.inference.subsample import trial_series
from lit_mssm.models.contract import StateSpaceModel
from lit_mssm.models.mixture import Mixture, per_cluster
from lit_mssm.optimize.newton import StochasticNewton
from lit_mssm.optimize.objective import StepRule
from lit_mssm.optimize.quasi_newton import QuasiNewton
from lit_mssm.optimize.sub_steps import SUB_STEP_RULE
from lit_mssm.settings import TrainingSettings

ANCHOR_STRENGTH = 5.0  # log odds of a series' first group against each other one
RANDOM_SPREAD = 0.1  # in unconstrained units
MAX_PARAMETERS = 6000  # their covariance is a dense matrix
SIMULATOR_RULE = StochasticNewton(max_copies=36, damping=0.05, least_curvature=0.2)
"""Scores say nothing beyond the points that were probed, so a step along a ridge stays near."""


def step_rule_for(family: StateSpaceModel) -> StepRule:
    """Return the way to start and to climb that suits the family's backend."""
    backend = choose_backend(family)
    if isinstance(backend, SiteBackend):
        return ExpectationMaximisation()
    if not family.has_density:
        return SIMULATOR_RULE
    if isinstance(backend, SubStepBackend):
        return SUB_STEP_RULE
    return QuasiNewton() if isinstance(backend, ExactBackend) else StochasticNewton()


@torch.no_grad()
def start_mixture(mixture: Mixture, data: Batch, settings: TrainingSettings) -> Tensor:
    """Set the parameters, and return the log q(z) that annealing leans towards."""
    if mixture.n_parameters > MAX_PARAMETERS:
        raise InputError(
            f"the mixture has {mixture.n_parameters:,} free parameters, and the limit is "
            f"{MAX_PARAMETERS:,}; lower model.n_clusters or model.options.state_dim"
        )
    log_anchor = torch.zeros(len(data), mixture.n_clusters)
    if settings.start == "data":
        clusters = step_rule_for(mixture.family).start(mixture, data, int(torch.randint(2**31, ())))
        if clusters is not None:
            log_anchor.scatter_(1, clusters[:, None], ANCHOR_STRENGTH)
    mixture.check_names(settings.initial_values, "training.initial_values")
    for name, given in settings.initial_values.items():
        where = f"training.initial_values.{name}"
        mixture.set_values(
            {name: per_cluster(mixture.declared[name], given, mixture.n_clusters, where)}
        )
    if settings.start == "random":
        mixture.set_rows(mixture.rows() + RANDOM_SPREAD * torch.randn_like(mixture.rows()))
    return log_anchor.log_softmax(1)


@torch.no_grad()
def calibrate_without_guess(guide: Guide, mixture: Mixture, data: Batch, clusters: Tensor) -> None:
    """If the family has no rough path, take the guide's units from a filter's paths."""
    if mixture.family.guess_states(data[:1]) is None and guide.settings.state_unit is None:
        batch, own = trial_series(mixture, data.first_steps(300), clusters, 32, seed=0)
        model = mixture.models(own.nonzero()[:, 1:])
        guide.calibrate_states(
            choose_backend(mixture.family).run(model, batch).paths(1)[0][batch.valid]
        )
