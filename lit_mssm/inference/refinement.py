"""One epoch of the refinement stage, by whichever method suits the family."""

import torch
from torch import Tensor

from lit_mssm.data.batch import Batch
from lit_mssm.inference import newton
from lit_mssm.inference.exact import is_exact
from lit_mssm.inference.exact_refinement import exact_step
from lit_mssm.inference.filtering import default_particles, is_twisted
from lit_mssm.inference.likelihood import filter_pairs
from lit_mssm.inference.survey import draw_survey
from lit_mssm.models.mixture import Mixture
from lit_mssm.randomness import derive_seed
from lit_mssm.settings import RefineSettings

OPENING_STEPS = 8
OPENING_SERIES = 300  # of each cluster
OPENING_EPOCHS = 8
CLEAR_GAIN = 8.0  # nats over a cluster's series


def refine(
    mixture: Mixture, data: Batch, progress: newton.Progress, settings: RefineSettings, seed: int
) -> float:
    """Move `mixture` and `progress` on. Returns the mean log-likelihood."""
    if is_exact(mixture.family):
        return exact_step(mixture, data, progress, settings, seed)
    approaching = not progress.final
    value = newton.newton_step(mixture, data, progress, settings, seed)
    if approaching and progress.final and len(mixture.initial_state) and is_twisted(mixture, data):
        _try_fresh_initial_state(mixture, data, progress, derive_seed(seed, "opening"))
    return value


def _try_fresh_initial_state(
    mixture: Mixture, data: Batch, progress: newton.Progress, seed: int
) -> None:
    """Fit the initial state afresh to the series' first steps, and keep it if that is better.

    A transition that folds gives a hidden initial state several modes, and the ELBO's bias may
    have chosen a wrong one. With the dynamics now right, a few steps tell them apart.
    """
    survey = draw_survey(mixture, data, progress.behind.argmin(1), OPENING_SERIES, 0, seed)
    members = torch.nn.functional.one_hot(survey.strata, mixture.n_clusters).bool()
    rival = _with_fixed_dynamics(mixture)
    for cluster in survey.strata.unique().tolist():
        guess = mixture.family.guess_parameters(data[survey.rows[members[:, cluster]]].trimmed())
        rival.set_values(guess, [cluster])

    openings = data.first_steps(OPENING_STEPS)[survey.rows]
    settings = RefineSettings(max_epochs=2 * OPENING_EPOCHS)
    rival_progress = newton.begin(
        rival, openings, torch.where(members, 0.0, -1e9).double(), settings
    )
    for _ in range(OPENING_EPOCHS):
        rival_progress.final = False
        newton.newton_step(rival, openings, rival_progress, settings, seed)

    rival.logits.copy_(mixture.logits)
    n_particles = 8 * default_particles(mixture, data)
    before, after = (
        filter_pairs(m, openings, members, n_particles, seed) for m in (mixture, rival)
    )
    gains: Tensor = (after - before).nan_to_num(0.0).clamp(-20, 20) @ members.double()
    for cluster in (gains > CLEAR_GAIN).nonzero()[:, 0].tolist():
        mixture.set_values(
            {name: value[cluster] for name, value in rival.values().items()}, [cluster]
        )
        progress.step = None


def _with_fixed_dynamics(mixture: Mixture) -> Mixture:
    """A copy in which only the initial state's own, unshared parameters are free."""
    values = mixture.values()
    free = mixture.unflatten(mixture.slots >= len(mixture.dynamics))
    held = mixture.unflatten(mixture.held)
    fixed = {
        name: (held[name] if free[name].any() and name not in mixture.shared else value).tolist()
        for name, value in values.items()
    }
    copy = Mixture(mixture.family, mixture.n_clusters, fixed).to(mixture.logits.device)
    copy.set_values(values)
    copy.logits.copy_(mixture.logits)
    return copy
