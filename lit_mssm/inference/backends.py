"""The one place that decides how a family is filtered."""

from typing import cast

from torch import Tensor

from lit_mssm.inference.exact.backend import ExactBackend
from lit_mssm.inference.finite import FiniteBackend
from lit_mssm.inference.kalman.backend import KalmanBackend
from lit_mssm.inference.kalman.continuous import ContinuousBackend
from lit_mssm.inference.protocol import Backend, NoisyBackend
from lit_mssm.inference.random_effects.memory import SiteMemory
from lit_mssm.inference.random_effects.particles import HierarchicalParticles
from lit_mssm.inference.random_effects.quadrature import QuadratureBackend
from lit_mssm.inference.sites.backend import SiteBackend
from lit_mssm.inference.smc.backend import ParticleBackend
from lit_mssm.inference.sub_steps import SubStepBackend
from lit_mssm.models.continuous_linear import ContinuousLinear
from lit_mssm.models.contract import StateSpaceModel
from lit_mssm.models.finite import is_finite
from lit_mssm.models.linear_gaussian import LinearGaussian
from lit_mssm.models.own_curves import OwnCurves
from lit_mssm.models.process import Process


def choose_backend(
    family: StateSpaceModel,
    n_particles: int | None = None,
    proposal: str | None = None,
    sites: dict[str, Tensor] | None = None,
) -> Backend:
    """If series have values of their own, a backend that integrates over them around the plain one.

    It keeps what it learns of them in `sites`.
    """
    inner = plain_backend(family, n_particles, proposal)
    if isinstance(inner, SubStepBackend):
        stepped = choose_backend(cast(Process, family).in_sub_steps(), n_particles, proposal, sites)
        return SubStepBackend(cast(NoisyBackend, stepped))
    if family.variation is None:
        return inner
    if isinstance(inner, ParticleBackend):
        return HierarchicalParticles(inner.n_particles, inner.proposal, memory=SiteMemory(sites))
    return QuadratureBackend(cast(ExactBackend, inner), family, n_particles, sites=sites)


def plain_backend(
    family: StateSpaceModel, n_particles: int | None = None, proposal: str | None = None
) -> Backend:
    """Return a formula or a recursion where one is exact, and else a particle filter."""
    if isinstance(family, OwnCurves):
        return SiteBackend()
    if family.closed_form:
        return ExactBackend()
    if isinstance(family, Process):
        return SubStepBackend(ParticleBackend.of(family.in_sub_steps(), n_particles, proposal))
    if is_finite(family):
        return FiniteBackend()
    if isinstance(family, ContinuousLinear) and family.is_linear:
        return ContinuousBackend()
    if isinstance(family, LinearGaussian) and family.is_linear:
        return KalmanBackend()
    return ParticleBackend.of(family, n_particles, proposal)
