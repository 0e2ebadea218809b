"""One epoch of the refinement stage, by whichever method suits the family."""

from lit_mssm.data.batch import Batch
from lit_mssm.inference.exact import is_exact
from lit_mssm.inference.smc.filtering import is_twisted
from lit_mssm.initialize.initial_state import try_fresh_initial_state
from lit_mssm.models.mixture import Mixture
from lit_mssm.optimize.exact_refinement import exact_step
from lit_mssm.optimize.newton import newton_step
from lit_mssm.optimize.progress import Progress
from lit_mssm.runtime.randomness import derive_seed
from lit_mssm.settings import RefineSettings


def refine(
    mixture: Mixture, data: Batch, progress: Progress, settings: RefineSettings, seed: int
) -> float:
    """Move `mixture` and `progress` on. Returns the mean log-likelihood."""
    if is_exact(mixture.family):
        return exact_step(mixture, data, progress, settings, seed)
    approaching = not progress.final
    value = newton_step(mixture, data, progress, settings, seed)
    arrived = approaching and progress.final
    if arrived and len(mixture.initial_state) and is_twisted(mixture, data):
        clusters = progress.behind.argmin(1)
        if try_fresh_initial_state(mixture, data, clusters, derive_seed(seed, "opening")):
            progress.step = None  # it no longer leads here
    return value
