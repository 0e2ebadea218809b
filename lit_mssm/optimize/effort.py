"""Which filter refinement uses, and when it spends more within `refine.max_effort`."""

import math

from lit_mssm.inference.protocol import Backend
from lit_mssm.inference.subsample import trial_series
from lit_mssm.optimize.candidates import reopen_clusters
from lit_mssm.optimize.certify import is_small, sample_size, verify
from lit_mssm.optimize.objective import Objective
from lit_mssm.optimize.splitting import needless_clusters
from lit_mssm.optimize.state import Outcome, RefinementState
from lit_mssm.runtime.randomness import derive_seed
from lit_mssm.settings import RefineSettings

OPENING_STEPS = 300  # of each series: what a trial of filters, and the approach, look at


def choose_proposal(
    objective: Objective, state: RefinementState, settings: RefineSettings, seed: int
) -> Backend:
    """By a trial on the opening of some series."""
    mixture, data = objective.mixture, objective.data.first_steps(OPENING_STEPS)
    clusters = state.log_ratios.argmin(1)
    batch, own = trial_series(mixture, data, clusters, sample_size(objective), seed)
    backend = objective.backend.tuned(mixture, batch, own, seed, settings.particles is not None)
    state.n_particles, state.proposal = backend.n_particles, backend.proposal
    return backend


def adapt_filter(
    objective: Objective,
    state: RefinementState,
    variance: float,
    settings: RefineSettings,
    seed: int,
    max_variance: float = 2.5,
) -> None:
    """A noisy filter gets a better proposal, or else twice the particles.

    Beyond a `variance` of the log-likelihood of `max_variance` per 200 steps, particle Gibbs mixes
    slowly; a small set, or one of short series, can afford half that. This may spend a quarter of
    the effort; the rest is kept for a failed check.
    """
    backend, length = objective.backend, float(objective.data.lengths.double().mean())
    share = max(0.5, length / (400 if is_small(objective) else 200))
    if state.n_steps < 3 or variance <= share * max_variance:
        return
    can_grow = settings.particles is None and 8 * backend.effort <= settings.max_effort
    if not (can_grow or state.n_steps == 3):
        return
    if choose_proposal(objective, state, settings, seed) == backend and can_grow:
        state.n_particles = backend.with_particles(2 * backend.n_particles).n_particles


def confirm(
    objective: Objective, state: RefinementState, hidden: bool, settings: RefineSettings, seed: int
) -> Outcome:
    """Of steps that have settled: accept them, or go on with more effort, or fail.

    `hidden` says that Monte Carlo noise may be all that leaves a parameter unidentified. A needless
    cluster explains that as well, and a mixture that has one gets no more effort. Without guesses
    it is as likely the mark of a poor start, which further steps can mend.
    """
    go_on, can_go_on = Outcome(math.nan), state.n_steps < settings.max_epochs
    backend, mixture = objective.backend, objective.mixture
    is_too_large = mixture.family.has_guesses and bool(needless_clusters(mixture, state))
    hidden &= not is_too_large
    if (
        hidden
        and can_go_on
        and is_small(objective)
        and settings.particles is None
        and 1 < backend.effort <= settings.max_effort / 4
    ):
        # The filter has been found noisy before, so its lost series are the likely cause.
        state.n_particles = backend.with_particles(4 * backend.n_particles).n_particles
        state.start_over()
        return go_on
    if hidden and can_go_on and len(state.replicates) < settings.max_effort / 2:
        return go_on
    if not state.guide_screens and reopen_clusters(objective, state, derive_seed(seed, "all")):
        return go_on
    failure, careful = verify(objective, state, derive_seed(seed, "check"))
    if failure is None:
        noise = "Monte Carlo noise hides whether the data determine the parameters marked ± ?"
        return Outcome(math.nan, settled=True, failure=noise if hidden else None)
    if settings.particles is not None:
        careful = careful.with_particles(settings.particles)
    elif careful.proposal != state.proposal:  # another proposal may do at the same effort
        careful = careful.with_particles(careful.n_particles // 4)
    if is_too_large or not can_go_on or careful == backend or careful.effort > settings.max_effort:
        return Outcome(math.nan, failure=failure)
    state.n_particles, state.proposal = careful.n_particles, careful.proposal
    state.start_over()
    return go_on
