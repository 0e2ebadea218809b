"""Starting values, from the data and the seed."""

import torch
from torch import Tensor

from lit_mssm.auto.expectation import ExpectationMaximisation
from lit_mssm.data.batch import Batch
from lit_mssm.errors import InputError
from lit_mssm.guides.guide import Guide
from lit_mssm.inference.backends import choose_backend
from lit_mssm.inference.subsample import trial_series
from lit_mssm.models.mixture import Mixture, per_cluster
from lit_mssm.optimize.grouping import first_groups
from lit_mssm.optimize.guesses import start_from_guesses
from lit_mssm.optimize.refinement import step_rule_for
from lit_mssm.settings import TrainingSettings

ANCHOR_STRENGTH = 5.0  # log odds of a series' first group against each other one
RANDOM_SPREAD = 0.1  # in unconstrained units
MAX_GUESSED_FROM = 2000  # series of each group
MAX_PARAMETERS = 6000  # their covariance is a dense matrix


@torch.no_grad()
def start_mixture(mixture: Mixture, data: Batch, settings: TrainingSettings) -> Tensor:
    """Set the parameters, and return the log q(z) that annealing leans towards."""
    if mixture.n_parameters > MAX_PARAMETERS:
        raise InputError(
            f"the mixture has {mixture.n_parameters:,} free parameters, and the limit is "
            f"{MAX_PARAMETERS:,}; lower model.n_clusters or model.options.state_dim"
        )
    log_anchor = torch.zeros(len(data), mixture.n_clusters)
    backend = choose_backend(mixture.family)
    rule = step_rule_for(backend)
    if settings.start == "data" and isinstance(rule, ExpectationMaximisation):  # it finds groups
        rule.fit_groups(mixture, backend, data, log_anchor.argmax(1), int(torch.randint(2**31, ())))
    elif settings.start == "data":
        groups = first_groups(mixture.family, data.clipped(), mixture.n_clusters)
        members = ((groups == group).nonzero()[:, 0] for group in range(mixture.n_clusters))
        samples = [data[rows[:MAX_GUESSED_FROM]].clipped().trimmed() for rows in members]
        clusters = start_from_guesses(mixture, samples)[groups]
        log_anchor.scatter_(1, clusters[:, None], ANCHOR_STRENGTH)
        mixture.logits.copy_(clusters.bincount(minlength=mixture.n_clusters).clamp(min=1).log())
        rule.fit_groups(mixture, backend, data, clusters, int(torch.randint(2**31, ())))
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
