"""The one place that decides how a family is filtered."""

from lit_mssm.inference.kalman.backend import KalmanBackend
from lit_mssm.inference.protocol import Backend
from lit_mssm.inference.smc.backend import ParticleBackend
from lit_mssm.models.contract import StateSpaceModel
from lit_mssm.models.linear_gaussian import LinearGaussian


def choose_backend(
    family: StateSpaceModel, n_particles: int | None = None, proposal: str | None = None
) -> Backend:
    """The Kalman filter where it is exact, and otherwise a particle filter."""
    if isinstance(family, LinearGaussian):
        return KalmanBackend()
    return ParticleBackend.of(family, n_particles, proposal)
