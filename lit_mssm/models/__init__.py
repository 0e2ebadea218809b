"""The model contract, its parameters and the mixture.

What a family of your own needs can be imported from here.
"""

from lit_mssm.distributions.gaussian import Gaussian, vector
from lit_mssm.models.continuous_linear import ContinuousLinear
from lit_mssm.models.contract import DataProfile, StateSpaceModel, Step
from lit_mssm.models.diffusion import Diffusion
from lit_mssm.models.linear_gaussian import LinearGaussian, System
from lit_mssm.models.parameters import parameter
from lit_mssm.models.simulator import Simulator
from lit_mssm.models.stateless import Stateless

__all__ = [
    "ContinuousLinear",
    "DataProfile",
    "Diffusion",
    "Gaussian",
    "LinearGaussian",
    "Simulator",
    "StateSpaceModel",
    "Stateless",
    "Step",
    "System",
    "parameter",
    "vector",
]
