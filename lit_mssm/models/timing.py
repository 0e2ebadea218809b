"""Whether a family takes times as they were recorded, or needs even steps."""

import torch
from torch import Tensor

from lit_mssm.distributions.gaussian import unvalidated
from lit_mssm.distributions.sampling import sample
from lit_mssm.models.contract import StateSpaceModel, Step
from lit_mssm.models.densities import at_defaults, state_distribution
from lit_mssm.models.linear_gaussian import LinearGaussian
from lit_mssm.runtime.randomness import seeded


@torch.no_grad()
@unvalidated()
def takes_uneven_times(family: StateSpaceModel) -> bool:
    """What it declares; or else whether it reads `step.dt`.

    Its three methods are called once and watched, so `dt` is found in whatever they call too.

    Example:
        >>> from lit_mssm.families.sir import SIR
        >>> from lit_mssm.models import DataProfile
        >>> takes_uneven_times(SIR(DataProfile.standard()))
        False
    """
    if family.uneven_times is not None:
        return family.uneven_times
    reads = []

    class Watched(Step):
        @property
        def dt(self) -> Tensor:
            reads.append(True)
            return super().dt

    model, state, plain = at_defaults(family)
    step = Watched(*plain)
    model.initial(step)
    model.transition(state, step)
    model.emission(state, step)
    return bool(reads)


@torch.no_grad()
@unvalidated()
def takes_ties(family: StateSpaceModel) -> bool:
    """Whether two steps may have one time. Particles need a density of the step between them."""
    if family.closed_form or not family.has_density or isinstance(family, LinearGaussian):
        return True
    model, _, step = at_defaults(family)
    with seeded(0):
        state = sample(
            state_distribution(model, None, step).expand(step.time.shape), step.time.device
        )
    try:
        dist = state_distribution(model, state, step._replace(dt=0 * step.time))
        return bool(dist.log_prob(state).isfinite().all())
    except torch.linalg.LinAlgError:
        return False
